"""Operations on masks, and the built-in one."""

import healpy as hp
import numpy as np
from scipy import sparse

from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.sky.frames import rotation
from recco_like.sky.pixels import SLAB, Healpix, Pixelisation, resampled

#: Two skies are taken as independent if they share no more than this of the smaller.
MOST_OVERLAP = 0.02

#: Half-width in degrees of the Galactic cut of the built-in mask; it removes 30% of the sky.
_GALACTIC_CUT = 17.5


def widened(weights: Array, pixels: int) -> Array:
    """The mask with every pixel within `pixels` steps of a masked one set to zero."""
    if pixels < 0:
        raise InputError(f"the mask cannot be widened by a negative number of pixels, {pixels}")
    weights = weights.copy()
    nside = hp.npix2nside(weights.size)
    # No two pixels are more than 8 nside steps apart.
    for _ in range(min(pixels, 8 * nside)):
        masked = np.flatnonzero(weights == 0)
        for start in range(0, masked.size, SLAB):
            near = hp.get_all_neighbours(nside, masked[start : start + SLAB])
            weights[near[near >= 0]] = 0
    return weights


def patch_numbers(inside: Array) -> Array:
    """(pixel,) a number that neighbouring pixels share if both are inside a RING mask."""
    members = np.flatnonzero(inside)
    neighbours = hp.get_all_neighbours(hp.npix2nside(inside.size), members).ravel()
    joined = (neighbours >= 0) & inside[neighbours]
    pairs = (np.tile(members, 8)[joined], neighbours[joined])
    links = sparse.coo_array((np.ones(joined.sum()), pairs), (inside.size, inside.size))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def so_footprint(grid: Pixelisation, turn: Array) -> Array:
    """(pixel,) one at declinations from -70° to +20°, away from the Galactic plane.

    `turn` takes equatorial vectors to the frame of the pixels.
    """
    poles = turn @ np.array([[0, 0, 1], rotation("C", "G")[2]]).T
    weights = np.empty(grid.size, np.float32)
    for part in grid.slabs():
        latitudes = np.degrees(np.arcsin(np.clip(grid.vectors(part) @ poles, -1, 1)))
        declination = latitudes[:, 0]
        off_the_plane = np.abs(latitudes[:, 1]) > _GALACTIC_CUT
        weights[part] = (declination > -70) & (declination < 20) & off_the_plane
    return weights


def coarse_sky(weights: Array, frame: str | None) -> Array:
    """Where a RING map is above zero, in equatorial pixels of 2°, to tell if two skies overlap."""
    grid = Healpix(hp.npix2nside(weights.size))
    shares = resampled((weights > 0).astype(float), grid, 32, rotation(frame, "C"))
    return (shares > 0.5).astype(float)


def shared_share(first: Array | None, second: Array | None) -> float:
    """The share of the smaller `coarse_sky` that is in the other too; zero if one is unknown."""
    if first is None or second is None:
        return 0.0
    return float(first @ second / max(min(first.sum(), second.sum()), 1))
