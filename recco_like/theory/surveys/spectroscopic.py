"""One sample with precise redshifts, cut into thin bins."""

import numpy as np

from recco_like.numerics import Array
from recco_like.parameters import Parameter, Values
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.surveys.photoz import PhotoZSurvey


class SpectroscopicSurvey(PhotoZSurvey):
    """Bins in observed redshift, whose edges only the galaxies' random velocity blurs.

    A measured dN/dz often stops at z_min and z_max, but the galaxies do not. So it is continued
    from the first and the last bin, whatever the table says beyond them.
    """

    narrow = True

    @classmethod
    def redshift_parameters(cls, experiment: Experiment) -> dict[str, Parameter]:
        """None."""
        return {}

    @classmethod
    def typical_scatter(cls, experiment: Experiment) -> float:
        """None, since a chain may take `sigma_v` to zero."""
        return 0.0

    def errors(
        self, values: Values, z: Array, catalogue_error: float = 0.0
    ) -> tuple[Array, Array, float]:
        """See `PhotoZSurvey`. There is no offset, and there are no outliers."""
        scatter = np.hypot(catalogue_error, self.random_scatter(values))
        return np.full(z.shape, scatter), np.zeros(z.shape), 0.0

    def parent(self, edges: Array) -> Array:
        """See `PhotoZSurvey`."""
        bins = self.grid.bin_edges
        per_redshift = super().parent(bins) / np.diff(bins)
        inside = super().parent(np.clip(edges, bins[0], bins[-1]))
        before = per_redshift[0] * np.diff(np.minimum(edges, bins[0]))
        after = per_redshift[-1] * np.diff(np.maximum(edges, bins[-1]))
        return inside + before + after

    def _known_range(self) -> tuple[float, float] | None:
        return self.experiment.z_min, self.experiment.z_max
