"""Galaxy samples along the line of sight."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

from recco_like.config.experiment import Experiment
from recco_like.config.parameters import per_index
from recco_like.constants import ARCMIN
from recco_like.cosmology.state import Cosmology
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array

# The paper's windows are uniform in observed distance: this many steps in each bin.
_STEPS_PER_BIN = 4

# A photo-z error of this many σ has a chance of 1e-12, and larger ones are left out.
_TAIL = 7.0


@dataclass(frozen=True, eq=False)
class Samples:
    """The galaxy maps at one parameter point."""

    windows: Array  #: (sample, cell) share of each sample in each cell; rows sum to one
    shot_noise: Array  #: (sample,) in sr


def bin_edges(experiment: Experiment, fiducial: Cosmology) -> Array:
    """Edges in observed redshift of bins that have equal widths in fiducial distance."""
    ends = np.array([experiment.z_min, experiment.z_max])
    near, far = fiducial.chi(ends)
    edges = fiducial.redshift(np.linspace(near, far, experiment.n_bins + 1))
    edges[[0, -1]] = ends
    return edges


class Survey:
    """The samples of an experiment, on cells with fixed edges in redshift."""

    def __init__(self, experiment: Experiment, fiducial: Cosmology, cell_edges: Array) -> None:
        self._experiment = experiment
        self._cell_edges = cell_edges
        z, shapes = experiment.distribution
        self._z = z
        self._means = np.trapezoid(shapes * z, z)
        self._cumulative = [make_interp_spline(z, n, k=1).antiderivative() for n in shapes]
        density = np.array(experiment.galaxy_density) / ARCMIN**2
        self._counts = (
            density if density.size > 1 else np.repeat(density / len(shapes), len(shapes))
        )
        self._parent = self._counts @ np.diff(self._shares_below(cell_edges))
        self._edges = bin_edges(experiment, fiducial)
        chi = fiducial.chi(self._edges[[0, -1]])
        steps = np.linspace(chi[0], chi[1], experiment.n_bins * _STEPS_PER_BIN + 1)
        self._step_edges = fiducial.redshift(steps)
        self._step_edges[::_STEPS_PER_BIN] = self._edges
        self._photoz_bins = lru_cache(maxsize=1)(self._new_photoz_bins)

    def density(self, z: Array) -> Array:
        """dN/dz per sr of all samples together, which sets the HOD threshold.

        It is averaged over ±0.02 (1 + z), or less near z = 0, to calm the noise of a table.
        The thin tails of a tabulated sample are galaxies that scattered in, not rarer haloes, so
        there the density has a floor of 3% of its peak.
        """
        half = np.minimum(0.02 * (1 + z), 0.1 * z)
        shares = self._shares_below(z + half) - self._shares_below(z - half)
        density = self._counts @ np.maximum(shares, 0) / (2 * half)
        if self._experiment.survey == "photoz":
            return density
        return np.hypot(density, 0.03 * np.max(self._counts @ self._experiment.distribution[1]))

    def samples(self, values: Mapping[str, float]) -> Samples:
        """Windows and shot noise for these photo-z, or shift and stretch, parameters."""
        if self._experiment.survey == "photoz":
            windows, counts = self._photoz_bins(values["photoz_sigma0"], values["photoz_bias"])
        else:
            count = len(self._means)
            shift, stretch = (
                per_index(values, s, count)[:, None] for s in ("nz_shift", "nz_stretch")
            )
            means = self._means[:, None]
            windows = np.diff(
                self._shares_below(means + (self._cell_edges - means - shift) / stretch)
            )
            counts = self._counts
        windows = np.maximum(windows, 0)
        totals = windows.sum(axis=1)
        empty = np.flatnonzero((totals <= 0) | (counts < 1))
        if empty.size:
            raise UnphysicalError(f"galaxy sample {empty[0]} is empty")
        return Samples(windows / totals[:, None], 1 / counts)

    def _shares_below(self, z: Array) -> Array:
        """(sample, z) cumulative distributions; `z` is shared, or (sample, z)."""
        rows = np.clip(np.broadcast_to(z, (len(self._means), z.shape[-1])), *self._z[[0, -1]])
        return np.array([share(row) for share, row in zip(self._cumulative, rows, strict=True)])

    def _new_photoz_bins(self, sigma0: float, bias: float) -> tuple[Array, Array]:
        """Unnormalised windows (bin, cell), and galaxies per sr in each bin."""
        if self._experiment.weighted_windows:
            windows = self._parent * _chance_of_bin(self._edges, self._cell_edges, sigma0, bias)
            return windows, windows.sum(axis=1)
        chance = _chance_of_bin(self._step_edges, self._cell_edges, sigma0, bias)
        steps = chance * np.diff(self._cell_edges) / np.diff(self._step_edges)[:, None]
        windows = steps.reshape(-1, _STEPS_PER_BIN, steps.shape[1]).sum(axis=1)
        return windows, self._counts @ np.diff(self._shares_below(self._edges))


def _chance_of_bin(edges: Array, cell_edges: Array, sigma0: float, bias: float) -> Array:
    """P(bin | z) averaged over each cell, (bin, cell).

    Observed redshifts are Gaussian about z + bias (1 + z) with width sigma0 (1 + z), and are not
    negative. Averaging the error function in closed form keeps this continuous down to no scatter.
    """
    observed = np.insert(edges, 0, 0.0)[:, None]
    width = max(sigma0, 1e-9)
    t = (1 + observed) / width * (1 / (1 + cell_edges)) - (1 + bias) / width
    integral = np.maximum(t, 0)
    near = np.abs(t) < _TAIL
    x = t[near]
    integral[near] = x * ndtr(x) + np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
    below = np.diff(integral) / np.diff(t)
    return np.diff(below[1:], axis=0) / np.maximum(1 - below[0], 1e-12)
