"""How haloes and galaxies follow a density field, with the right bias and no negative density.

Points that can only be in the peaks have more power than b² P on large scales, as white noise.
Among real haloes, exclusion cancels that (Baldauf et al. 2013, arXiv:1305.2917). Here it is kept
small instead: by a threshold on the 3D density, it would double the shot noise of clusters.
But any rule that is not local gives the points a velocity bias, so only the rarest get one.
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

# The bias is tabulated at so many thresholds, on a subsample of so many values of the field.
_N_THRESHOLDS = 200
_SUBSAMPLE = 300_000

_POINTS_AT_ONCE = 2**21


class Biasing:
    """The density λ of points with the linear bias b. It is never negative, and has a mean of one.

        λ = max(δ - t, 0) / ⟨max(δ - t, 0)⟩,  with t such that  ⟨λ δ_lin⟩ = b ⟨δ δ_lin⟩

    That is 1 + b δ wherever this is positive throughout. Merely clipping 1 + b δ would lower the
    bias and raise the number.

    Args:
        density: (n,) values of δ.
        linear: (n,) its large scales, δ_lin, at the same places.
        filling: The points fill at least this share of space, which limits their bias: in a
            Gaussian field, to 2.3 / σ for 0.05 and to 1.25 / σ for 0.5.
    """

    def __init__(self, density: Array, linear: Array, filling: float) -> None:
        subsample = np.arange(0, density.size, 1 + density.size // _SUBSAMPLE)
        subsample = subsample[np.argsort(density[subsample])]
        size = subsample.size
        density = density[subsample].astype(float)
        linear = linear[subsample] - linear[subsample].mean(dtype=float)

        # With the values sorted, a sum over δ > t is a cumulative sum from the top.
        count_above = _sums_above(np.ones(size))
        density_above = _sums_above(density)
        linear_above = _sums_above(linear)
        product_above = _sums_above(density * linear)

        ranks = np.unique(np.linspace(0, (1 - filling) * (size - 1), _N_THRESHOLDS).astype(int))
        t = density[ranks]
        means = (density_above[ranks] - t * count_above[ranks]) / size
        if product_above[0]:
            correlation = product_above[ranks] - t * linear_above[ranks]
            bias = correlation / product_above[0] / np.maximum(means, 1e-30)
        else:
            # A field with no power needs no threshold, whatever the bias.
            bias = np.full(ranks.size, np.inf)
        self._thresholds = t
        self._biases = np.maximum.accumulate(bias)
        self._sorted_density = density
        self._density_above = density_above

    def __call__(self, density: Array, bias: float) -> Array:
        """λ at these values of δ."""
        size = self._sorted_density.size
        if bias <= self._biases[0]:
            mean_density = np.float32(self._density_above[0] / size)
            return 1 + np.float32(bias) * (density - mean_density)
        t = np.interp(bias, self._biases, self._thresholds)
        rank = np.searchsorted(self._sorted_density, t)
        mean = (self._density_above[rank] - t * (size - rank)) / size
        return np.maximum(density - np.float32(t), 0) / np.float32(mean)


def _sums_above(values: Array) -> Array:
    """For each place, the sum of the values from there to the end."""
    return np.cumsum(values[::-1])[::-1]


class LayerBiasing:
    """The density of haloes in the cells of a layer, at the distance `chi` in Mpc.

    It is the `Biasing` of δ, except for the rarest haloes. For those the mean δ̄ of each radial
    column sets the number, and the rest of δ only shares that out:

        λ = λ(δ̄) exp(β δ) / ⟨exp(β δ)⟩_column,    with β such that δ - δ̄ has the same bias

    That has a third of the noise, but slows them by a tenth at k = 0.03/Mpc.
    """

    def __init__(self, cells: Cells, chi: float) -> None:
        column = Healpix(max(1, round(chi / cells.side))).locate(cells.position)
        cells_in_column = np.maximum(np.bincount(column), 1)

        def column_mean(values: Array) -> Array:
            return (np.bincount(column, values) / cells_in_column).astype(np.float32)[column]

        self._density = cells.density
        self._column_density = column_mean(cells.density)
        self._local_biasing = Biasing(cells.density, cells.linear, filling=0.05)
        self._column_biasing = Biasing(self._column_density, cells.linear, filling=0.05)

        residual = cells.density - self._column_density
        self._weights = []  # (cell,) for each β
        for slope in _SLOPES:
            weights = np.exp(np.minimum(slope * residual, 80))
            self._weights.append(weights / column_mean(weights))
        correlations = np.array([weights @ residual for weights in self._weights])
        self._biases = correlations / (residual @ residual + 1e-30)

    def __call__(self, bias: float) -> Array:
        """(cell,) λ."""
        if bias <= _HIGHEST_LOCAL_BIAS:
            return self._local_biasing(self._density, bias)
        position = np.interp(bias, self._biases, np.arange(len(_SLOPES))).item()
        step = int(position)
        weights = self._weights[step]
        if position > step:
            weights = weights + (position - step) * (self._weights[step + 1] - weights)
        return self._column_biasing(self._column_density, bias) * weights


class AngularField:
    """A Gaussian overdensity on the sphere, from its a_ℓm, that decides which points are kept.

    Candidates are drawn evenly, and each is kept with a chance in proportion to λ of `Biasing`.
    """

    def __init__(self, alm: Array, filling: float) -> None:
        lmax = band_limit(alm)
        self.grid = working_grid(lmax)
        # Points are even within a pixel, so the map is raised by the inverse of this window.
        self.values = working_map(filtered(alm, 1 / _pixel_window(lmax)), self.grid)
        subsample = self.values[:: 1 + self.values.size // _SUBSAMPLE]
        self._cap = np.array([subsample.mean() + _CAP * subsample.std()])
        self._biasing = Biasing(np.minimum(subsample, self._cap), subsample, filling)

    def excess(self, bias: float) -> float:
        """The candidates that must be drawn for each point that is wanted: the largest λ."""
        return self._biasing(self._cap, bias).item()

    def keeps(self, position: Array, bias: float, rng: np.random.Generator) -> Array:
        """(point,) which of the candidates at these vectors (point, 3) are kept."""
        density = self._biasing(self.values[self.grid.locate(position)], bias)
        return rng.random(len(position), np.float32) * self.excess(bias) < density

    def sample(self, mean: float, rng: np.random.Generator) -> Array:
        """(point, 2) the angles of a Poisson sample of `mean` points with a bias of one."""
        n_candidates = rng.poisson(mean * self.excess(1))
        batches = []
        for start in range(0, n_candidates + 1, _POINTS_AT_ONCE):
            candidates = directions(min(_POINTS_AT_ONCE, n_candidates - start), rng)
            batches.append(angles_of(candidates[self.keeps(candidates, 1, rng)]))
        return np.concatenate(batches)


@lru_cache(maxsize=1)
def _pixel_window(lmax: int) -> Array:
    return pixel_window(working_grid(lmax).nside, np.arange(lmax + 1))
