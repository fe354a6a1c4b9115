"""Masks as users have them, brought to the resolution and the frame of their maps."""

from collections.abc import Iterator
from pathlib import Path

import healpy as hp
import numpy as np

from recco_like.errors import InputError
from recco_like.io.healpix import open_maps
from recco_like.numerics import Array

#: Half-width in degrees of the Galactic cut of the built-in mask; it removes 30% of the sky.
_GALACTIC_CUT = 17.5
_SLAB = 2**22


def load_mask(
    source: str | Path,
    nside: int,
    frame: str | None,
    threshold: float | None = None,
    widen: int = 0,
) -> Array:
    """Weights in [0, 1] for the RING pixels of maps with this nside and frame.

    `source` is a HEALPix file or "so". Values are divided by their maximum, so hit counts will
    do; UNSEEN and NaN count as zero. With `threshold`, weights above it become one and the rest
    zero. The masked region then grows by `widen` pixels.
    """
    if threshold is not None and not 0 <= threshold < 1:
        raise InputError(f"the mask threshold must be at least 0 and below 1, not {threshold}")
    weights = _so_footprint(nside, frame) if source == "so" else _from_file(source, nside, frame)
    if threshold is not None:
        weights = (weights > threshold).astype(float)
    weights = widened(weights, widen)
    if not weights.any():
        raise InputError(f"{source}: the mask is empty at nside {nside}, after any widening")
    return weights


def mask_frame(source: str | Path) -> str | None:
    """The frame that a mask states, if any."""
    return "C" if source == "so" else open_maps(source).frame


def widened(weights: Array, pixels: int) -> Array:
    """The mask with every pixel within `pixels` steps of a masked one set to zero."""
    if pixels < 0:
        raise InputError(f"the mask cannot be widened by a negative number of pixels, {pixels}")
    weights = weights.copy()
    for _ in range(pixels):
        masked = np.flatnonzero(weights == 0)
        for start in range(0, masked.size, _SLAB):
            near = hp.get_all_neighbours(hp.npix2nside(weights.size), masked[start : start + _SLAB])
            weights[near[near >= 0]] = 0
    return weights


def resampled(weights: Array, nside: int, frames: tuple[str, str] | None = None) -> Array:
    """The mean of a RING map in each pixel of another nside; `frames` is (its own, the new)."""
    own = hp.npix2nside(weights.size)
    if own == nside and frames is None:
        return weights
    # Look up a grid at least as fine as the input, then average it into the new pixels.
    fine = nside * 2 ** max(0, int(np.ceil(np.log2(own / nside))))
    total, count = np.zeros((2, hp.nside2npix(nside)))
    for pixels, vectors in _pixel_vectors(fine):
        target = pixels if fine == nside else hp.vec2pix(nside, *vectors)
        if frames is not None:
            vectors = _rotation(frames[1], frames[0]) @ vectors
        low, high = target.min(), target.max() + 1
        total[low:high] += np.bincount(target - low, weights[hp.vec2pix(own, *vectors)])
        count[low:high] += np.bincount(target - low)
    return total / count


def _from_file(path: str | Path, nside: int, frame: str | None) -> Array:
    file = open_maps(path)
    if len(file.columns) != 1:
        raise InputError(f"{path}: a mask is one map, but this file has {len(file.columns)}")
    weights = np.nan_to_num(file.read()[0]).astype(float)
    if not weights.any():
        raise InputError(f"{path}: the mask is empty")
    # Apodising in harmonic space leaves rounding errors of either sign.
    if weights.min() < -1e-6 * weights.max():
        raise InputError(f"{path}: the mask has negative weights, down to {weights.min():g}")
    rotate = file.frame and frame and file.frame != frame
    frames = (str(file.frame), str(frame)) if rotate else None
    return resampled(np.maximum(weights, 0) / weights.max(), nside, frames)


def _so_footprint(nside: int, frame: str | None) -> Array:
    """Declination -70 to +20 degrees less the Galactic plane; equatorial unless told otherwise."""
    poles = [_rotation(frame or "C", system)[2] for system in "CG"]
    weights = np.empty(hp.nside2npix(nside))
    for pixels, vectors in _pixel_vectors(nside):
        dec, b = (np.degrees(np.arcsin(np.clip(pole @ vectors, -1, 1))) for pole in poles)
        weights[pixels] = (dec > -70) & (dec < 20) & (np.abs(b) > _GALACTIC_CUT)
    return weights


def _rotation(source: str, target: str) -> Array:
    return np.array(hp.Rotator(coord=[source, target]).mat)


def _pixel_vectors(nside: int) -> Iterator[tuple[Array, Array]]:
    """Slabs of pixel numbers and their unit vectors (3, pixel)."""
    for start in range(0, hp.nside2npix(nside), _SLAB):
        pixels = np.arange(start, min(start + _SLAB, hp.nside2npix(nside)))
        yield pixels, np.array(hp.pix2vec(nside, pixels))
