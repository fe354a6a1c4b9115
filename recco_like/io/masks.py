"""Masks as users have them, brought to the resolution and the frame of their maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from recco_like.data.maps import Maps
from recco_like.errors import InputError
from recco_like.io.map_files import open_any
from recco_like.numerics import Array
from recco_like.sky.frames import rotation
from recco_like.sky.masks import so_footprint, widened
from recco_like.sky.pixels import Healpix, Pixelisation, looked_up, resampled


def load_mask(
    source: str | Path,
    nside: int,
    frame: str | None,
    threshold: float | None = None,
    widen: int = 0,
) -> Array:
    """Weights in [0, 1] for the RING pixels of maps with this nside and frame.

    `source` is a map file or "so". Values are divided by their maximum, so hit counts will do;
    pixels with no data count as zero. With `threshold`, weights above it become one and the rest
    zero. The masked region then grows by `widen` pixels.
    """
    check_threshold(threshold)
    weights = read_mask(source, Healpix(nside), frame).astype(float)
    if threshold is not None:
        weights = (weights > threshold).astype(float)
    weights = widened(weights, widen)
    if not weights.any():
        raise InputError(f"{source}: the mask is empty at nside {nside}, after any widening")
    return weights


def check_threshold(threshold: float | None) -> None:
    """Refuses a threshold that is no share of the maximum."""
    if threshold is not None and not 0 <= threshold < 1:
        raise InputError(f"the mask threshold must be at least 0 and below 1, not {threshold}")


def mask_frame(source: str | Path) -> str | None:
    """The frame that a mask states, if any."""
    return "C" if source == "so" else open_any(source).frame


def read_mask(source: str | Path, grid: Pixelisation, frame: str | None) -> Array:
    """`mask_weights` of a map file or "so", on pixels in this frame."""
    if source == "so":
        return mask_weights(None, grid, rotation("C", frame))
    maps = open_any(source)
    return mask_weights(maps, grid, rotation(maps.frame, frame))


def mask_weights(maps: Maps | None, grid: Pixelisation, turn: Array) -> Array:
    """Weights in [0, 1] on any pixels; None is the mask "so". `turn` is from its frame."""
    if maps is None:
        return so_footprint(grid, turn)
    weights = checked_weights(maps, "a mask")
    weights /= weights.max()
    if isinstance(grid, Healpix):
        return resampled(weights, maps.grid, grid.nside, turn)
    return looked_up(weights, maps.grid, grid, turn)


def checked_weights(maps: Maps, role: str) -> Array:
    """The one map of a mask or of inverse variances: zero for no data, and never negative."""
    weights = replace(maps, read=maps.read_weights or maps.read).single(role)
    weights[np.isnan(weights)] = 0
    if not weights.any():
        raise InputError(f"{maps.name}: the map is empty, so it cannot be {role}")
    # Apodising in harmonic space leaves rounding errors of either sign.
    if weights.min() < -1e-6 * weights.max():
        raise InputError(f"{maps.name}: {role} has negative weights, down to {weights.min():g}")
    return np.maximum(weights, 0, out=weights)
