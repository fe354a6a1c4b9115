"""Tables of points, random fields, and the harmonics of the profiles that points carry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import ducc0
import numpy as np
from healpy import Alm

from recco_like.numerics import Array, matrix_root
from recco_like.sky.harmonics import Pixels, filtered
from recco_like.sky.pixels import Healpix
from recco_like.sky.points import point_alm

# The share of the power at a typical ℓ that painted profiles may get wrong.
_PAINT_TOLERANCE = 1e-4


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


def working_grid(lmax: int) -> Healpix:
    """Pixels whose plain sum gives the a_ℓm of a nearly white map, with an error power of 1e-7."""
    return Healpix(ducc0.fft.good_size((lmax + 1) // 2, True))


def working_map(alm: Array, grid: Healpix) -> Array:
    """`grid.synthesis`, by way of fewer rings."""
    return Pixels.healpix(grid.nside, resample=True).synthesis(alm)[0]


def gaussian_alm(power: Array, rng: np.random.Generator) -> Array:
    """Single-precision a_ℓm with the spectrum `power`, which starts at ℓ = 0."""
    alm = rng.standard_normal(power.size * (power.size + 1), np.float32).view(np.complex64)
    alm[: power.size] = 2**0.5 * alm[: power.size].real
    return filtered(alm, np.sqrt(power / 2))


def correlated_alms(power: Array, rng: np.random.Generator) -> Array:
    """(map, mode) the same, with the spectra (ℓ, map, map)."""
    root = matrix_root(power).astype(np.float32)
    alms = np.array([gaussian_alm(np.ones(len(power)), rng) for _ in power[0]])
    ends_of_each_m = np.cumsum(np.arange(len(power), 1, -1))
    for m, block in enumerate(np.split(alms, ends_of_each_m, axis=-1)):
        block[:] = np.einsum("lab,bl->al", root[m:], block)
    return alms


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


def painted(
    profiles: Array, to_ell: Array, angles: Array, kinds: Array, amplitudes: Array
) -> Array:
    """Sums the round profiles of many haloes, in a few transforms whatever their number.

        a_ℓm = Σ_h A_h p_ℓ(kind of h) Y*_ℓm(n̂_h),  with  p_ℓ(kind) = Σ_r U_r(kind) V_r(ℓ)

    `profiles` (kind, ℓ node) are p, and `to_ell` is (ℓ, ℓ node). U and V are the leading singular
    vectors of p, with each kind weighted by the power of its haloes. The haloes are at `angles`
    (halo, 2), with these `kinds` and `amplitudes` A.
    """
    weights = np.bincount(kinds, np.square(amplitudes, dtype=float), len(profiles))
    profiles = profiles * (weights > 0)[:, None]
    scale = np.sqrt(weights @ profiles**2)
    scaled = profiles / np.where(scale > 0, scale, 1)
    power, shapes = np.linalg.eigh(scaled.T * weights @ scaled)
    lmax = len(to_ell) - 1
    total = np.zeros(Alm.getsize(lmax), np.complex64)
    for shape in shapes.T[np.cumsum(power) > _PAINT_TOLERANCE * power.sum()]:
        amounts = (scaled @ shape).astype(np.float32)[kinds] * amplitudes
        total += filtered(point_alm(angles, amounts, lmax), to_ell @ (scale * shape))
    return total
