"""One parent sample, cut into bins by photometric redshift (arXiv:2111.11526, section III D)."""

import numpy as np
from scipy.special import ndtr

from recco_like.config.experiment import Experiment
from recco_like.cosmology.state import Cosmology
from recco_like.numerics import Array
from recco_like.parameters import Parameter, Values
from recco_like.projection.grid import Grid
from recco_like.surveys.base import GalaxySurvey, bin_edges

# The paper's windows are uniform in observed distance: this many steps in each bin.
_STEPS_PER_BIN = 4

# A photo-z error of this many σ has a chance of 1e-12, and larger ones are left out.
_TAIL = 7.0


class PhotoZSurvey(GalaxySurvey):
    """W_a(z) ∝ n(z) P(bin a | z), or without n(z) if `weighted_windows` is off."""

    def __init__(self, experiment: Experiment, fiducial: Cosmology, grid: Grid) -> None:
        super().__init__(experiment, fiducial, grid)
        self._parent = self._counts @ np.diff(self._shares_below(grid.cell_edges))
        self._step_edges = bin_edges(experiment, fiducial, _STEPS_PER_BIN)
        self._step_edges[::_STEPS_PER_BIN] = grid.bin_edges

    @classmethod
    def parameters(cls, experiment: Experiment) -> dict[str, Parameter]:
        """The scatter and the offset."""
        sigma, bias = experiment.photoz_sigma0, experiment.photoz_bias
        wide = (0.0, max(0.1, 2 * sigma))
        return {
            "photoz_sigma0": Parameter(sigma, 0.002, r"\sigma_0", uniform=wide, physical=(0, 0.5)),
            "photoz_bias": Parameter(bias, 0.002, "b_z", gaussian=0.003, physical=(-0.5, 0.5)),
        }

    def _windows(self, values: Values) -> tuple[Array, Array]:
        if self.experiment.weighted_windows:
            windows = self._parent * self._chance(self.grid.bin_edges, values)
            return windows, windows.sum(axis=1)
        widths = np.diff(self.grid.cell_edges) / np.diff(self._step_edges)[:, None]
        steps = self._chance(self._step_edges, values) * widths
        windows = steps.reshape(-1, _STEPS_PER_BIN, steps.shape[1]).sum(axis=1)
        return windows, self._counts @ np.diff(self._shares_below(self.grid.bin_edges))

    def _chance(self, edges: Array, values: Values) -> Array:
        cells = self.grid.cell_edges
        return chance_of_bin(edges, cells, values["photoz_sigma0"], values["photoz_bias"])


def chance_of_bin(edges: Array, cell_edges: Array, scatter: float, offset: float) -> Array:
    """P(bin | z) for Gaussian errors, with observed redshifts that are not negative.

        P = [Φ(t_high) - Φ(t_low)] / [1 - Φ(t_0)],    t_i = ((z_i - z) / (1 + z) - offset) / scatter

    Φ is averaged over each cell in closed form, which keeps P continuous down to no scatter.

    Args:
        edges: (bin + 1,) observed redshifts.
        cell_edges: (cell + 1,) true redshifts.
        scatter: The errors' width over 1 + z.
        offset: Their mean over 1 + z.

    Returns:
        (bin, cell).
    """
    observed = np.insert(edges, 0, 0.0)[:, None]
    width = max(scatter, 1e-9)
    t = (1 + observed) / width * (1 / (1 + cell_edges)) - (1 + offset) / width
    integral = np.maximum(t, 0)
    near = np.abs(t) < _TAIL
    x = t[near]
    integral[near] = x * ndtr(x) + np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
    below = np.diff(integral) / np.diff(t)
    return np.diff(below[1:], axis=0) / np.maximum(1 - below[0], 1e-12)
