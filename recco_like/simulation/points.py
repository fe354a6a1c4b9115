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
class PointSet:
    """Points whose fields are arrays with one entry for each point. A field may be None."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The points of all the parts."""
        columns = {}
        for name, column in vars(parts[0]).items():
            if column is not None:
                columns[name] = np.concatenate([getattr(part, name) for part in parts])
        return cls(**columns)

    def where(self, rows: Array) -> Self:
        """Some of the points, by index or by mask."""
        columns = {name: column[rows] for name, column in vars(self).items() if column is not None}
        return type(self)(**columns)


@dataclass(frozen=True, eq=False)
class GalaxyPoints(PointSet):
    """Galaxies that are drawn one by one."""

    angles: Array  #: (galaxy, 2) colatitude and longitude, in radians
    z: Array  #: as measured
    sample: Array
    velocity: Array | None = None  #: the true v_r of its halo, with c = 1
    listed: Array | None = None  #: whether it is in the catalogue, if some are not


def working_grid(lmax: int) -> Healpix:
    """Pixels whose plain sum gives the a_ℓm of a nearly white map, with an error power of 1e-7."""
    return Healpix(ducc0.fft.good_size((lmax + 1) // 2, True))


def working_map(alm: Array, grid: Healpix) -> Array:
    """`grid.synthesis`, by way of fewer rings."""
    return Pixels.healpix(grid.nside, resample=True).synthesis(alm)[0]


def gaussian_alm(power: Array, rng: np.random.Generator) -> Array:
    """Single-precision a_ℓm with the spectrum `power`, which starts at ℓ = 0."""
    n_ell = power.size
    alm = rng.standard_normal(n_ell * (n_ell + 1), np.float32).view(np.complex64)
    # The modes with m = 0 come first. They are real, so their one part has all the variance.
    alm[:n_ell] = 2**0.5 * alm[:n_ell].real
    return filtered(alm, np.sqrt(power / 2))


def correlated_alms(power: Array, rng: np.random.Generator) -> Array:
    """(map, mode) the same for several maps, with the spectra (ℓ, map, map)."""
    n_ell, n_maps, _ = power.shape
    root = matrix_root(power).astype(np.float32)
    alms = np.array([gaussian_alm(np.ones(n_ell), rng) for _ in range(n_maps)])
    # healpy's order has a block for each m, in which ℓ runs from m upwards.
    ends_of_blocks = np.cumsum(np.arange(n_ell, 1, -1))
    for m, block in enumerate(np.split(alms, ends_of_blocks, axis=-1)):
        block[:] = np.einsum("lab,bl->al", root[m:], block)
    return alms


def directions(count: int, rng: np.random.Generator) -> Array:
    """(count, 3) isotropic unit vectors."""
    uniform = rng.random((2, count))
    z = 2 * uniform[0] - 1
    phi = 2 * np.pi * uniform[1]
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(phi), radius * np.sin(phi), z])


def poisson_indices(weights: Array, mean: float, rng: np.random.Generator) -> Array:
    """Increasing indices of a Poisson sample of `mean` points, in proportion to the weights."""
    cumulative = np.cumsum(weights, dtype=float)
    quantiles = np.sort(rng.random(rng.poisson(mean)))
    return np.searchsorted(cumulative, quantiles * cumulative[-1])


def angles_of(position: Array) -> Array:
    """(point, 2) colatitude and longitude of vectors (point, 3)."""
    x, y, z = position.T
    angles = np.empty((len(position), 2))
    # π in single precision is a little over π, which the harmonic transforms would refuse.
    angles[:, 0] = np.minimum(np.arctan2(np.hypot(x, y), z).astype(float), np.pi)
    angles[:, 1] = np.maximum(np.pi - np.arctan2(y, -x).astype(float), 0)
    return angles


def painted(
    profiles: Array, to_ell: Array, angles: Array, kinds: Array, amplitudes: Array
) -> Array:
    """The a_ℓm of the round profiles of many haloes, in a few transforms whatever their number.

        a_ℓm = Σ_h A_h p_ℓ(kind of h) Y*_ℓm(n̂_h),  with  p_ℓ(kind) = Σ_r U_r(kind) V_r(ℓ)

    Convolving points with a round profile multiplies their a_ℓm by a function of ℓ. That would
    take one transform for each kind of halo, but the profiles of all kinds are combinations of a
    few shapes V. Those are the leading singular vectors of p, with each kind weighted by the power
    of its haloes, and each needs one transform of the points with the weights A U.

    Args:
        profiles: (kind, ℓ node) p.
        to_ell: (ℓ, ℓ node) interpolates to every ℓ.
        angles: (halo, 2) colatitude and longitude.
        kinds: (halo,) rows of `profiles`.
        amplitudes: (halo,) A.
    """
    power_of_kinds = np.bincount(kinds, np.square(amplitudes, dtype=float), len(profiles))
    profiles = profiles * (power_of_kinds > 0)[:, None]
    # Each ℓ is scaled to unit power, so that all count alike in the choice of shapes.
    rms = np.sqrt(power_of_kinds @ profiles**2)
    scaled = profiles / np.where(rms > 0, rms, 1)
    power, shapes = np.linalg.eigh(scaled.T * power_of_kinds @ scaled)
    needed = np.cumsum(power) > _PAINT_TOLERANCE * power.sum()

    lmax = len(to_ell) - 1
    total = np.zeros(Alm.getsize(lmax), np.complex64)
    for shape in shapes.T[needed]:
        weights = (scaled @ shape).astype(np.float32)[kinds] * amplitudes
        total += filtered(point_alm(angles, weights, lmax), to_ell @ (rms * shape))
    return total
