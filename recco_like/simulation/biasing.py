"""How tracers follow a density field, with the right linear bias and no negative density.

A tracer that can only be in the peaks has more power than b² P on large scales, as white noise.
Among real haloes, exclusion cancels that (Baldauf et al. 2013, arXiv:1305.2917). Here it is kept
small instead: by a threshold on the 3D density, it would double the shot noise of clusters.
But any rule that is not local gives the tracer a velocity bias, so only the rarest get one.
"""

from functools import lru_cache

import numpy as np

from recco_like.numerics import Array
from recco_like.simulation.box import Cells
from recco_like.simulation.points import angles_of, directions, working_grid, working_map
from recco_like.sky.harmonics import band_limit, filtered, pixel_window
from recco_like.sky.pixels import Healpix

# A Gaussian field is capped at this many σ, to bound the candidates that are drawn and rejected.
_CAP = 3.5

# Above this bias, the noise of a threshold on the 3D density nears the haloes' own shot noise.
_HIGHEST_LOCAL_BIAS = 4.5

# The values of β at which `LayerBiasing` tabulates its weights.
_SLOPES = (0, 1, 2, 4, 8, 16)

# A threshold is set on a sample of this many values, and points are drawn this many at a time.
_SAMPLE, _BATCH = 300_000, 2**21


class Biasing:
    """The density of a tracer with linear bias b. It is never negative, and has a mean of one.

        λ = max(δ - t, 0) / ⟨max(δ - t, 0)⟩,  with t such that  ⟨λ δ_lin⟩ = b ⟨δ δ_lin⟩

    That is 1 + b δ wherever this is positive throughout. Merely clipping 1 + b δ would lower the
    bias and raise the number. `density` (n,) holds values of δ, and `linear` (n,) the large scales
    δ_lin at the same places. The tracer fills at least the share `filling` of space, which limits
    its bias: in a Gaussian field, to 2.3 / σ for 0.05 and to 1.25 / σ for 0.5.
    """

    def __init__(self, density: Array, linear: Array, filling: float) -> None:
        some = np.arange(0, density.size, 1 + density.size // _SAMPLE)
        some = some[np.argsort(density[some])]
        density, linear = density[some].astype(float), linear[some] - linear[some].mean(dtype=float)
        count, mass, weight, moment = (
            np.cumsum(x[::-1])[::-1]
            for x in (np.ones(some.size), density, linear, density * linear)
        )
        ranks = np.unique(np.linspace(0, (1 - filling) * (some.size - 1), 200).astype(int))
        self._thresholds = t = density[ranks]
        means = (mass[ranks] - t * count[ranks]) / some.size
        bias = np.full(ranks.size, np.inf)  # a field with no power leaves any tracer even
        if moment[0]:
            bias = (moment[ranks] - t * weight[ranks]) / moment[0] / np.maximum(means, 1e-30)
        self._biases = np.maximum.accumulate(bias)
        self._density, self._mass = density, mass

    def __call__(self, density: Array, bias: float) -> Array:
        """λ at these values of δ."""
        if bias <= self._biases[0]:
            return 1 + np.float32(bias) * (density - np.float32(self._mass[0] / self._mass.size))
        t = np.interp(bias, self._biases, self._thresholds)
        first = np.searchsorted(self._density, t)
        mean = (self._mass[first] - t * (self._mass.size - first)) / self._mass.size
        return np.maximum(density - np.float32(t), 0) / np.float32(mean)


class LayerBiasing:
    """The density of a tracer in the cells of a layer, at the distance `chi` in Mpc.

    It is the `Biasing` of δ, except for the rarest haloes. For those the mean δ̄ of each radial
    column sets the number, and the rest of δ only shares that out:

        λ = λ(δ̄) exp(β δ) / ⟨exp(β δ)⟩_column,    with β such that δ - δ̄ has the same bias

    That has a third of the noise, but slows them by a tenth at k = 0.03/Mpc.
    """

    def __init__(self, cells: Cells, chi: float) -> None:
        column = Healpix(max(1, round(chi / cells.side))).locate(cells.position)
        size = np.maximum(np.bincount(column), 1)

        def mean(values: Array) -> Array:
            return (np.bincount(column, values) / size).astype(np.float32)[column]

        self._density, self._mean = cells.density, mean(cells.density)
        self._local = Biasing(cells.density, cells.linear, filling=0.05)
        self._biasing = Biasing(self._mean, cells.linear, filling=0.05)
        rest = cells.density - self._mean
        self._weights = [x / mean(x) for x in (np.exp(np.minimum(b * rest, 80)) for b in _SLOPES)]
        self._biases = np.array([x @ rest for x in self._weights]) / (rest @ rest + 1e-30)

    def __call__(self, bias: float) -> Array:
        """(cell,) λ."""
        if bias <= _HIGHEST_LOCAL_BIAS:
            return self._local(self._density, bias)
        step, part = divmod(np.interp(bias, self._biases, np.arange(len(_SLOPES))).item(), 1)
        low, high = self._weights[int(step)], self._weights[int(step) + (part > 0)]
        return self._biasing(self._mean, bias) * (low + part * (high - low))


class AngularField:
    """A Gaussian overdensity on the sphere, from its a_ℓm, that decides which points are kept."""

    def __init__(self, alm: Array, filling: float) -> None:
        lmax = band_limit(alm)
        self.grid = working_grid(lmax)
        # Points are even within a pixel, so the map is raised by the inverse of this window.
        self.values = working_map(filtered(alm, 1 / _window(lmax)), self.grid)
        sample = self.values[:: 1 + self.values.size // _SAMPLE]
        self._cap = np.array([sample.mean() + _CAP * sample.std()])
        self._biasing = Biasing(np.minimum(sample, self._cap), sample, filling)

    def excess(self, bias: float) -> float:
        """The candidates that must be drawn for each point that is wanted."""
        return self._biasing(self._cap, bias).item()

    def keeps(self, position: Array, bias: float, rng: np.random.Generator) -> Array:
        """(point,) which of the candidates at these vectors (point, 3) make a biased tracer."""
        density = self._biasing(self.values[self.grid.locate(position)], bias)
        return rng.random(len(position), np.float32) * self.excess(bias) < density

    def sample(self, mean: float, rng: np.random.Generator) -> Array:
        """(point, 2) the angles of a Poisson sample of `mean` points with a bias of one."""
        count = rng.poisson(mean * self.excess(1))
        batches = (directions(min(_BATCH, count - i), rng) for i in range(0, count + 1, _BATCH))
        return np.concatenate([angles_of(one[self.keeps(one, 1, rng)]) for one in batches])


@lru_cache(maxsize=1)
def _window(lmax: int) -> Array:
    return pixel_window(working_grid(lmax).nside, np.arange(lmax + 1))
