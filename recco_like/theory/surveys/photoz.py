"""One parent sample, cut into bins by photometric redshift (arXiv:2111.11526, section III D)."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.numerics import Array, lagrange_matrix
from recco_like.parameters import Parameter, Splines, Values
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.projection.grid import Grid
from recco_like.theory.surveys.base import GalaxySurvey, bin_edges

# The paper's windows are uniform in observed distance: this many steps in each bin.
_STEPS_PER_BIN = 4

# A photo-z error of this many σ has a chance of 1e-12, and larger ones are left out.
_TAIL = 7.0

#: The scatter of outliers, over 1 + z.
OUTLIER_SCATTER = 0.2


class PhotoZSurvey(GalaxySurvey):
    """W_a(z) ∝ n(z) P(bin a | z), or without n(z) if `weighted_windows` is off."""

    def __init__(
        self,
        experiment: Experiment,
        fiducial: Cosmology,
        grid: Grid,
        selection: CatalogueWeights | None = None,
    ) -> None:
        super().__init__(experiment, fiducial, grid, selection)
        self._parent = self.parent(grid.cell_edges)
        self._step_edges = bin_edges(experiment, fiducial, _STEPS_PER_BIN)
        self._step_edges[::_STEPS_PER_BIN] = grid.bin_edges
        self._edge_splines = Splines(experiment.knots, grid.cell_edges)
        self._from_coarse = sparse.csr_array(lagrange_matrix(grid.coarse.z, grid.z, points=2))
        self.mean_redshifts = (grid.bin_edges[1:] + grid.bin_edges[:-1]) / 2

    @classmethod
    def typical_scatter(cls, experiment: Experiment) -> float:
        """The scatter over 1 + z that the grids are made for."""
        return experiment.photoz_sigma0

    @classmethod
    def extents(cls, experiment: Experiment, fiducial: Cosmology, edges: Array) -> Array:
        """See `GalaxySurvey`."""
        chi = fiducial.chi(edges)
        z = edges[1:]
        # A Gaussian of width σ has the ∫ W² of a top hat of width σ √4π.
        blur = np.sqrt(4 * np.pi) * cls.typical_scatter(experiment) * (1 + z) / fiducial.hubble(z)
        return np.array([chi[:-1], chi[1:], np.hypot(np.diff(chi), blur)])

    @classmethod
    def redshift_parameters(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The scatter, the offset and the outliers. Knots take over from the first two."""
        sigma = experiment.photoz_sigma0
        prior = (0.0, max(0.1, 2 * sigma))
        scatter = Parameter(sigma, 0.002, r"\sigma_0", uniform=prior, physical=(0, 0.5))
        bias = experiment.photoz_bias
        offset = Parameter(bias, 0.002, "b_z", gaussian=0.003, physical=(-0.5, 0.5))
        if experiment.knots is not None:
            scatter = scatter.fixed()
            offset = offset.fixed()
        share = experiment.photoz_outliers
        outliers = Parameter(share, 0.003, r"f_{\rm out}", physical=(0, 1))
        if share > 0:
            outliers = replace(outliers, uniform=(0, max(0.2, share)))
        table = {"photoz_sigma0": scatter, "photoz_bias": offset, "photoz_outliers": outliers}
        return table | cls.spline_parameters(experiment, sampled=True)

    def parent(self, edges: Array) -> Array:
        """Galaxies per sr between these true redshifts."""
        return self.distribution.number_between(edges)

    def errors(
        self, values: Values, z: Array, catalogue_error: float = 0.0
    ) -> tuple[Array, Array, float]:
        """The scatter (z,) and the offset (z,) over 1 + z, and the share of outliers.

        A galaxy's `catalogue_error`, over 1 + z, takes the place of the key `photoz_sigma0`. The
        parameter then scales it, by its ratio to the key.
        """
        splines = self._edge_splines
        if z is not self.grid.cell_edges:
            splines = Splines(self.experiment.knots, z)
        key = self.experiment.photoz_sigma0
        scatter = values["photoz_sigma0"]
        if catalogue_error > 0 and key > 0:
            scatter = catalogue_error * scatter / key
        elif catalogue_error > 0:
            scatter = np.hypot(catalogue_error, scatter)
        total = np.hypot(scatter * splines(values, "photoz_sigma"), self.random_scatter(values))
        offset = values["photoz_bias"] + splines(values, "photoz_bias", 0.0)
        return total, offset, values["photoz_outliers"]

    def _windows(self, values: Values) -> tuple[Array, Array]:
        if self.selection is not None and self.selection.z_edges.size:
            windows = self._catalogue_windows(self.selection, values)
            return windows, windows[0].sum(axis=1)
        if self.experiment.weighted_windows or not self.experiment.survey_kind.photometric:
            windows = self._parent * self._chance(self.grid.bin_edges, values)
            return windows, windows.sum(axis=1)
        widths = np.diff(self.grid.cell_edges) / np.diff(self._step_edges)[:, None]
        steps = self._chance(self._step_edges, values) * widths
        windows = steps.reshape(-1, _STEPS_PER_BIN, steps.shape[1]).sum(axis=1)
        return windows, self.distribution.number_between(self.grid.bin_edges)

    def _catalogue_windows(self, selection: CatalogueWeights, values: Values) -> Array:
        """(2, bin, cell) for the velocity and the density. With H the weight that the catalogue has
        in step s of observed redshift and class c of error, Bayes's theorem gives

            W_a(z) = Σ_c Σ_(s in a) H_cs n(z) P(s | z, σ_c) / ∫ n(z) P(s | z, σ_c) dz
        """
        # The floor places the galaxies that the experiment's dN/dz does not expect.
        parent = self._parent + 1e-6 * self._parent.sum() * np.diff(self.grid.cell_edges)
        steps = np.zeros((2, selection.z_edges.size - 1, parent.size))
        for number, error in enumerate(selection.errors):
            weights = np.array([selection.velocity[number], selection.density[number]])
            joint = parent * np.maximum(self._chance(selection.z_edges, values, error), 0)
            evidence = np.maximum(joint.sum(axis=1), 1e-100)
            steps += (weights / evidence)[..., None] * joint
        return steps.reshape(2, self.experiment.n_bins, -1, parent.size).sum(axis=2)

    def _chance(self, edges: Array, values: Values, catalogue_error: float = 0.0) -> Array:
        """(edge - 1, cell) that a galaxy in each cell is observed between these redshifts."""
        cells = self.grid.cell_edges
        scatter, offset, outlier_share = self.errors(values, cells, catalogue_error)
        chance = chance_of_bin(edges, cells, scatter, offset)
        if outlier_share == 0:
            return chance
        # The outliers' errors are far wider than the coarse cells, whose centres will do.
        z = self.grid.coarse.z
        observed = np.insert(edges, 0, 0.0)[:, None]
        error = (1 + observed) / (1 + z) - 1 - np.interp(z, cells, offset)
        of_outliers = (self._from_coarse @ _between_edges(ndtr(error / OUTLIER_SCATTER)).T).T
        return (1 - outlier_share) * chance + outlier_share * of_outliers


def chance_of_bin(
    edges: Array, cell_edges: Array, scatter: Array | float, offset: Array | float
) -> Array:
    """P(bin | z) for Gaussian errors, with observed redshifts that are not negative.

        P = [Φ(t_high) - Φ(t_low)] / [1 - Φ(t_0)],    t_i = ((z_i - z) / (1 + z) - offset) / scatter

    Φ is averaged over each cell in closed form, which keeps P continuous down to no scatter.

    Args:
        edges: (bin + 1,) observed redshifts.
        cell_edges: (cell + 1,) true redshifts.
        scatter: The errors' width over 1 + z; one number, or one at each cell edge.
        offset: Their mean over 1 + z, likewise.

    Returns:
        (bin, cell).
    """
    observed = np.insert(edges, 0, 0.0)[:, None]
    width = np.maximum(scatter, 1e-9)
    t = (1 + observed) * (1 / (1 + cell_edges) / width) - (1 + offset) / width
    # ∫ Φ dt = t Φ(t) + φ(t), which is max(t, 0) far from the edge.
    integral = np.maximum(t, 0)
    near = np.abs(t) < _TAIL
    x = t[near]
    integral[near] = x * ndtr(x) + np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
    step = np.diff(t)
    flat = np.abs(step) < 1e-7  # where a scatter that changes with z turns t around
    step[flat] = 1
    below = np.diff(integral) / step
    below[flat] = ndtr(t[:, 1:][flat])
    return _between_edges(below)


def _between_edges(below: Array) -> Array:
    """P(bin | z) from the chances (1 + edge, cell) of lying below zero and below each edge."""
    return np.diff(below[1:], axis=0) / np.maximum(1 - below[0], 1e-12)
