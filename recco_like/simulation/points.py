"""Points that sample a density field, and the harmonics of the profiles that they carry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import ducc0
import numpy as np

from recco_like.io.pixelisation import Healpix
from recco_like.numerics import Array, matrix_root
from recco_like.sphere import Pixels, band_limit, filtered, pixel_window, point_sum

# The share of the power at a typical ℓ that painted profiles may get wrong.
_PAINT_TOLERANCE = 1e-4

# A Gaussian field is capped at this many σ, to bound the candidates that are drawn and rejected.
_CAP = 3.5

# A tracer fills at least this share of space, which limits its bias to 2.6 / σ in a Gaussian field.
_LEAST_FILLING = 0.03

_BATCH = 2**21


@dataclass(frozen=True, eq=False)
class Rows:
    """A table whose fields are its columns. A column may be None."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The rows of all the parts."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(None if one[0] is None else np.concatenate(one) for one in columns))

    def where(self, rows: Array) -> Self:
        """Some rows, by index or by mask."""
        return type(self)(*(None if one is None else one[rows] for one in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Galaxies(Rows):
    """Galaxies that are points."""

    angles: Array  #: (galaxy, 2) colatitude and longitude
    z: Array  #: as measured
    sample: Array
    velocity: Array | None = None  #: the true v_r of its halo
    listed: Array | None = None  #: whether it is in the catalogue, if some are not


class Biasing:
    """The density of a tracer with linear bias b. It is never negative, and has a mean of one.

        λ = max(δ - t, 0) / ⟨max(δ - t, 0)⟩,  with t such that  ⟨λ δ_lin⟩ = b ⟨δ δ_lin⟩

    That is 1 + b δ wherever this is positive throughout. Merely clipping 1 + b δ would lower the
    bias and raise the number. `density` (n,) holds increasing values of δ, and `linear` (n,) the
    large scales δ_lin at the same places.
    """

    def __init__(self, density: Array, linear: Array) -> None:
        density, linear = density.astype(float), linear - np.mean(linear, dtype=float)
        count, mass, weight, moment = (
            np.cumsum(x[::-1])[::-1]
            for x in (np.ones(density.size), density, linear, density * linear)
        )
        # Thresholds at these ranks resolve the tail, which is all that clusters see.
        ranks = (
            density.size
            - np.unique(
                np.geomspace(_LEAST_FILLING * density.size + 2, density.size, 200)
                .round()
                .astype(int)
            )[::-1]
        )
        self._thresholds = t = density[ranks]
        self._means = (mass[ranks] - t * count[ranks]) / density.size
        bias = (moment[ranks] - t * weight[ranks]) / moment[0] / np.maximum(self._means, 1e-30)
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


class AngularField:
    """A Gaussian overdensity on the sphere, from its a_ℓm, that decides which points are kept."""

    def __init__(self, alm: Array) -> None:
        lmax = band_limit(alm)
        self.grid = working_grid(lmax)
        # Points are even within a pixel, so the map is raised by the inverse of this window.
        self.values = working_map(filtered(alm, 1 / _window(lmax)), self.grid)
        sample = np.sort(self.values[:: 1 + self.values.size // 300_000])
        self._cap = np.array([sample.mean() + _CAP * sample.std()])
        self._biasing = Biasing(np.minimum(sample, self._cap), sample)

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


def working_grid(lmax: int) -> Healpix:
    """Pixels whose plain sum gives the a_ℓm of a nearly white map, with an error power of 1e-7."""
    return Healpix(ducc0.fft.good_size((lmax + 1) // 2, True))


def working_map(alm: Array, grid: Healpix) -> Array:
    """`grid.synthesis`, by way of fewer rings."""
    return Pixels.healpix(grid.nside, resample=True).synthesis(alm)[0]


@lru_cache(maxsize=1)
def _window(lmax: int) -> Array:
    return pixel_window(working_grid(lmax).nside, np.arange(lmax + 1))


def gaussian_alm(power: Array, rng: np.random.Generator) -> Array:
    """Single-precision a_ℓm with the spectrum `power`, which starts at ℓ = 0."""
    alm = rng.standard_normal(power.size * (power.size + 1), np.float32).view(np.complex64)
    alm[: power.size] = 2**0.5 * alm[: power.size].real
    return filtered(alm, np.sqrt(power / 2))


def correlated_alms(power: Array, rng: np.random.Generator) -> Array:
    """(map, mode) the same, with the spectra (ℓ, map, map)."""
    root = matrix_root(power).astype(np.float32)
    alms = np.array([gaussian_alm(np.ones(len(power)), rng) for _ in power[0]])
    for m, block in enumerate(_blocks(alms)):
        block[:] = np.einsum("lab,bl->al", root[m:], block)
    return alms


def padded(alm: Array, lmax: int) -> Array:
    """The a_ℓm with zeros up to this band limit, if it is higher than theirs."""
    lmax = max(lmax, band_limit(alm))
    wider = np.zeros((*alm.shape[:-1], (lmax + 1) * (lmax + 2) // 2), alm.dtype)
    for block, own in zip(_blocks(wider), _blocks(alm), strict=False):
        block[..., : own.shape[-1]] = own
    return wider


def _blocks(alm: Array) -> list[Array]:
    """Views of the coefficients of each m."""
    return np.split(alm, np.cumsum(np.arange(band_limit(alm) + 1, 1, -1)), axis=-1)


def directions(count: int, rng: np.random.Generator) -> Array:
    """(count, 3) isotropic unit vectors."""
    height, turn = rng.random((2, count))
    z, phi = 2 * height - 1, 2 * np.pi * turn
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(phi), radius * np.sin(phi), z])


def poisson_indices(weights: Array, mean: float, rng: np.random.Generator) -> Array:
    """Increasing indices of a Poisson sample of `mean` points, in proportion to the weights."""
    cumulative = np.cumsum(weights, dtype=float)
    return np.searchsorted(cumulative, np.sort(rng.random(rng.poisson(mean))) * cumulative[-1])


def angles_of(position: Array) -> Array:
    """(point, 2) colatitude and longitude of vectors (point, 3)."""
    x, y, z = position.T
    angles = np.empty((len(position), 2))
    angles[:, 0] = np.minimum(np.arctan2(np.hypot(x, y), z).astype(float), np.pi)
    angles[:, 1] = np.maximum(np.pi - np.arctan2(y, -x).astype(float), 0)
    return angles


def point_alm(angles: Array, weights: Array, lmax: int) -> Array:
    """a_ℓm = Σ w Y*_ℓm(n̂) of points at exact positions, of which there may be none."""
    if not weights.size:
        return np.zeros((lmax + 1) * (lmax + 2) // 2, np.complex64)
    return point_sum(angles, weights, lmax)


class Painter:
    """Sums the round profiles of many haloes, in a few transforms whatever their number.

        a_ℓm = Σ_h A_h p_ℓ(kind of h) Y*_ℓm(n̂_h),  with  p_ℓ(kind) = Σ_r U_r(kind) V_r(ℓ)

    `profiles` (kind, ℓ node) are p, and `to_ell` is (ℓ, ℓ node). U and V are the leading singular
    vectors of p, with each kind weighted by the power of its haloes.
    """

    def __init__(self, profiles: Array, to_ell: Array) -> None:
        self._profiles, self._to_ell = profiles, to_ell

    def __call__(self, angles: Array, kinds: Array, amplitudes: Array) -> Array:
        """The a_ℓm of haloes at `angles` (halo, 2), with these kinds and amplitudes A."""
        weights = np.bincount(kinds, np.square(amplitudes, dtype=float), len(self._profiles))
        profiles = self._profiles * (weights > 0)[:, None]
        scale = np.sqrt(weights @ profiles**2)
        scaled = profiles / np.where(scale > 0, scale, 1)
        power, shapes = np.linalg.eigh(scaled.T * weights @ scaled)
        lmax = len(self._to_ell) - 1
        total = point_alm(angles[:0], amplitudes[:0], lmax)
        for shape in shapes.T[np.cumsum(power) > _PAINT_TOLERANCE * power.sum()]:
            amounts = (scaled @ shape).astype(np.float32)[kinds] * amplitudes
            total += filtered(point_alm(angles, amounts, lmax), self._to_ell @ (scale * shape))
        return total
