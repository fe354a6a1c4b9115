"""The haloes' spikes, summed along the line of sight.

A spike is what one halo leaves in one estimator; see `estimator/spikes.py`. Below, x numbers the
kinds of spike: one for each estimator and each source of temperature, those of a sample together.
"""

import math
from dataclasses import dataclass

import numpy as np

from recco_like.numerics import Array, transposed
from recco_like.theory.estimator.spikes import Moments
from recco_like.theory.projection.grid import Grid
from recco_like.theory.spectra.fields import SkyFields


@dataclass(frozen=True, eq=False)
class Detrended:
    """One of the `Moments`, ready for the cells.

    Its size changes by orders of magnitude, and is interpolated in the logarithm. Straight lines
    for the rest keep every covariance positive.
    """

    ratio: Array  #: (z node, ...) the moment over its size
    size: Array  #: (cell,)


def detrended(moments: Moments, grid: Grid) -> dict[str, Detrended]:
    """Each moment, by its name."""
    table = {}
    for name, moment in vars(moments).items():
        size = np.abs(moment).reshape(len(moment), -1).sum(axis=1) + 1e-200
        ratio = moment / np.expand_dims(size, tuple(range(1, moment.ndim)))
        table[name] = Detrended(ratio, np.exp(grid.coarse.linear_interpolation @ np.log(size)))
    return table


class SpikeField:
    """The spikes as one more field of the halo model, on the coarse light cone.

    Sample a has the window W_a and N_a galaxies per steradian. Two spikes in one halo come from two
    galaxies or from the same one, and a galaxy is in only one sample, so

        ∫ dχ χ² ∫ dn ⟨w_a w_b⟩ = ∫ dχ y² [W_a W_b pairs / χ² + δ_ab W_a (single + scatter) / N_a]

    Args:
        fields: The sky at one point.
        moments: From `detrended`.
        weight: (cell,) y χ², which multiplies the temperature's profile; on the fine cells.

    Attributes:
        windows: (x, cell) F dχ. On large scales the spikes are ∫ F δ dχ, with δ the linear density.
    """

    def __init__(self, fields: SkyFields, moments: dict[str, Detrended], weight: Array) -> None:
        fine = fields.cone
        self.cone = fine.coarse
        self._moments = moments
        self._shot_noise = fields.samples.shot_noise
        self._galaxies = fine.grid.merged(fields.samples.windows)
        self._n_samples = len(self._galaxies)
        self._y = fine.grid.merged(weight * fine.dchi) / (self.cone.dchi * self.cone.chi**2)

        biased = moments["biased"]
        n_cells = self._y.size
        by_sample = (biased.ratio.T @ self.cone.grid.linear_interpolation.T).reshape(
            self._n_samples, -1, n_cells
        )
        by_sample *= (self._galaxies * (self._y * biased.size))[:, None]
        self.windows = by_sample.reshape(-1, n_cells)

    def of_pairs(self) -> Array:
        """(x, x) the shot noise of two galaxies in one halo."""
        pairs = self._moments["pairs"]
        overlap = self.overlap(self._galaxies, self._y**2 * pairs.size)
        reached = overlap.any(axis=(1, 2))
        per_sample = pairs.ratio.shape[1] // self._n_samples
        blocks = pairs.ratio.reshape(-1, self._n_samples, per_sample, self._n_samples, per_sample)
        summed = np.einsum("zab,zaibj->aibj", overlap[reached], blocks[reached])
        return summed.reshape(pairs.ratio.shape[1:])

    def of_each(self, name: str) -> Array:
        """(x, x) the shot noise of each galaxy with itself: "single" or "scatter"."""
        summed = self._within_samples(self._moments[name], self._y**2)
        per_sample = math.isqrt(summed.shape[1])
        blocks = summed.reshape(self._n_samples, per_sample, 1, per_sample)
        same_sample = np.eye(self._n_samples)[:, None, :, None]
        return (blocks * same_sample).reshape(self._n_samples * per_sample, -1)

    def with_other_galaxies(self) -> Array:
        """(sample, x) the shot noise between a galaxy's spike and the others in its halo."""
        counted = self._moments["counted"]
        overlap = self.overlap(self._galaxies, self._y * counted.size)
        # The samples share one HOD, or each has its own.
        n_nodes, n_hods, _ = counted.ratio.shape
        by_sample = counted.ratio.reshape(n_nodes, n_hods, self._n_samples, -1)
        return np.einsum("zab,zabi->abi", overlap, by_sample).reshape(self._n_samples, -1)

    def with_own_galaxy(self) -> Array:
        """(sample, x) the shot noise between a galaxy and its own spike."""
        summed = self._within_samples(self._moments["mean"], self._y)
        return (np.eye(self._n_samples)[..., None] * summed).reshape(self._n_samples, -1)

    def overlap(self, windows: Array, weight: Array | float = 1.0) -> Array:
        """(z node, map, map) each node's share of Limber's ∫ dχ weight W_a W_b / χ²."""
        cells, shares = self.cone.grid.cells_of_nodes
        weight = weight / (self.cone.chi**2 * self.cone.dchi)
        near_node = windows.T[cells]
        return transposed(near_node * (shares * weight[cells])[..., None]) @ near_node

    def _within_samples(self, moment: Detrended, weight: Array) -> Array:
        """∫ dχ weight W_a moment / N_a, as (sample, the rest of the moment's entries for it)."""
        shares = (self._galaxies * (weight * moment.size)) @ self.cone.grid.linear_interpolation
        ratio = moment.ratio.reshape(len(moment.ratio), self._n_samples, -1)
        return np.einsum("az,zai->ai", shares * self._shot_noise[:, None], ratio)
