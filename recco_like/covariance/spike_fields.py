"""The haloes' spikes, summed along the line of sight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recco_like.estimator.spikes import Moments
from recco_like.numerics import Array
from recco_like.spectra.fields import SkyFields


@dataclass(frozen=True, eq=False)
class SpikeField:
    """The spikes as one more tracer of the halo model. Its maps x are those of `Moments`.

    Sample a has the window W_a and N_a galaxies per steradian. Each galaxy is in one sample, so

        ∫ dχ χ² ∫ dn ⟨w_a w_b⟩ = ∫ dχ y² [W_a W_b pairs / χ² + δ_ab W_a (single + scatter) / N_a]

    where y is the `weight` over χ².
    """

    fields: SkyFields
    moments: Moments
    weight: Array  #: (cell,) what multiplies the temperature's profile

    @cached_property
    def windows(self) -> Array:
        """(x, cell) F dχ: on large scales the spikes are ∫ F δ dχ, with δ the linear density."""
        ratio, trend = self._detrended(self.moments.biased)
        along = (self.fields.cone.grid.hats @ ratio).T * (self._y * trend)
        return self._per_x(self.fields.samples.windows) * along

    def of_pairs(self) -> Array:
        """(x, x) the shot noise of two galaxies in one halo."""
        ratio, trend = self._detrended(self.moments.pairs)
        overlap = self.overlap(self.fields.samples.windows, self._y**2 * trend)
        n = overlap.shape[-1]
        ratio = ratio.reshape(len(ratio), n, -1, n, ratio.shape[-1] // n)
        return np.einsum("zab,zaibj->aibj", overlap, ratio).reshape(self.moments.pairs.shape[1:])

    def of_each(self, blocks: Array) -> Array:
        """(x, x) the shot noise of each galaxy with itself, from `single` or `scatter`."""
        summed = self._of_each(blocks, self._y**2)
        n, size = summed.shape[:2]
        return (summed[:, :, None] * np.eye(n)[:, None, :, None]).reshape(n * size, n * size)

    def with_galaxies(self) -> Array:
        """(sample, x) the shot noise between the galaxies and the spikes."""
        windows, moments = self.fields.samples.windows, self.moments
        shape = (len(moments.mean), len(windows), -1)
        ratio, trend = self._detrended(moments.counted.reshape(shape))
        cross = np.einsum("zab,zbi->abi", self.overlap(windows, self._y * trend), ratio)
        cross += np.eye(len(windows))[..., None] * self._of_each(
            moments.mean.reshape(shape), self._y
        )
        return cross.reshape(len(windows), -1)

    def overlap(self, windows: Array, weight: Array) -> Array:
        """(z node, map, map) each node's share of Limber's ∫ dχ weight W_a W_b / χ²."""
        cone = self.fields.cone
        weight = weight / (cone.chi**2 * cone.dchi)
        return np.array(
            [
                (windows[:, cells] * (hat * weight[cells])) @ windows[:, cells].T
                for cells, hat in self.fields.cone.grid.hat_supports
            ]
        )

    @cached_property
    def _y(self) -> Array:
        return self.weight / self.fields.cone.chi**2

    def _per_x(self, of_samples: Array) -> Array:
        return np.repeat(of_samples, self.moments.mean.shape[1] // len(of_samples), axis=0)

    def _of_each(self, moment: Array, weight: Array) -> Array:
        samples, (ratio, trend) = self.fields.samples, self._detrended(moment)
        shares = (samples.windows * (weight * trend)) @ self.fields.cone.grid.hats
        return np.einsum("az,za...->a...", shares * samples.shot_noise[:, None], ratio)

    def _detrended(self, moment: Array) -> tuple[Array, Array]:
        """A moment (z node, ...) over its size, and that size on the cells.

        The size changes by orders of magnitude, so it is interpolated in the logarithm. Straight
        lines for the rest keep every covariance positive.
        """
        size = np.abs(moment).reshape(len(moment), -1).sum(axis=1) + 1e-200
        trend = np.exp(self.fields.cone.grid.hats @ np.log(size))
        return moment / size.reshape(-1, *[1] * (moment.ndim - 1)), trend
