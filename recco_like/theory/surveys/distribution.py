"""The galaxies' true redshifts, and the density that an HOD is matched to."""

import numpy as np
from scipy.interpolate import make_interp_spline

from recco_like.constants import ARCMIN
from recco_like.numerics import Array
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology.state import Cosmology

# Below this share of its peak, a dN/dz that is cut off somewhere is taken to hold no galaxies.
_EMPTY = 1e-3

# In ln z. A tail that falls from a half to a hundredth of the peak within the first of these is a
# cut, and within the second it is steep.
_CUT_WIDTH = 0.03
_STEEP_WIDTH = 0.25


class RedshiftDistribution:
    """The experiment's dN/dz: a shape for each sample, or one that the bins are cut from.

    Attributes:
        z: (z,) the redshifts of the table.
        counts: (shape,) galaxies per sr.
        means: (shape,) the mean redshifts.
        total: (z,) dN/dz per sr of all the shapes together.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.z, shapes = experiment.distribution
        self.counts = np.array(experiment.galaxy_density) / ARCMIN**2
        if self.counts.size == 1:
            self.counts = np.full(len(shapes), self.counts[0] / len(shapes))
        self.means = np.trapezoid(shapes * self.z, self.z)
        self.total = self.counts @ shapes
        self._cumulative = [make_interp_spline(self.z, n, k=1).antiderivative() for n in shapes]

    def shares_below(self, z: Array) -> Array:
        """(shape, z) cumulative distributions; `z` is shared, or (shape, z)."""
        rows = np.broadcast_to(z, (self.counts.size, z.shape[-1])).clip(self.z[0], self.z[-1])
        return np.array([share(row) for share, row in zip(self._cumulative, rows, strict=True)])

    def number_between(self, edges: Array) -> Array:
        """(edge - 1,) galaxies per sr between these redshifts."""
        return self.counts @ np.diff(self.shares_below(edges))

    def smoothed(self, z: Array) -> Array:
        """(shape, z) dN/dz per sr, averaged over ±0.02 (1 + z) to calm the noise of a table."""
        half = _half_width(z)
        shares = self.shares_below(z + half) - self.shares_below(z - half)
        return self.counts[:, None] * np.maximum(shares, 0) / (2 * half)

    def continued(self, z: Array, known: tuple[float, float], cosmology: Cosmology) -> Array:
        """(z,) the total `smoothed`, with a constant comoving density beyond the `known` range."""

        def volume(at: Array) -> Array:
            return cosmology.chi(at) ** 2 / cosmology.hubble(at)

        trial = np.linspace(*known, 400)
        low = trial - _half_width(trial)
        high = trial + _half_width(trial)
        populated = np.minimum(self._over_peak(low), self._over_peak(high)) > _EMPTY
        # These are the redshifts whose average does not reach over an edge.
        inside = trial[(low >= known[0]) & (high <= known[1]) & populated]
        if not inside.size:
            return np.full(z.shape, self.smoothed(trial).sum(axis=0).max())
        comoving = self.smoothed(inside).sum(axis=0) / volume(inside)
        return np.interp(z, inside, comoving) * volume(z)

    def is_cut_off(self) -> bool:
        """Whether dN/dz drops from over 3% of its peak to nothing within the smoothing's width."""
        z = np.arange(0.05, self.z[-1] + 0.02, 0.002)
        before = self._over_peak(z - _half_width(z) / 2)
        after = self._over_peak(z + _half_width(z) / 2)
        sharp = (np.minimum(before, after) < _EMPTY / 10) & (np.maximum(before, after) > 0.03)
        return bool(sharp.any())

    def has_steep_tail(self) -> bool:
        """Whether dN/dz dies away quickly at high redshift, without being cut off."""
        relative = self.total / self.total.max()
        half = self.z[relative > 0.5][-1]
        hundredth = self.z[relative > 0.01][-1]
        return bool(half * np.exp(_CUT_WIDTH) < hundredth < half * np.exp(_STEEP_WIDTH))

    def _over_peak(self, z: Array) -> Array:
        return np.interp(z, self.z, self.total / self.total.max(), left=0, right=0)


def _half_width(z: Array) -> Array:
    """Of the smoothing. It shrinks near z = 0, so as not to reach below it."""
    return np.minimum(0.02 * (1 + z), 0.1 * z)
