"""The sky that a reconstruction can use."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from recco_like.data.maps import Maps
from recco_like.data.region import Footprint, Observed, Region
from recco_like.errors import InputError
from recco_like.io.masks import check_threshold, mask_weights
from recco_like.measure import inputs, nulls
from recco_like.measure.catalogue import Catalogues
from recco_like.measure.galaxies import GalaxyMaps
from recco_like.measure.temperature import Temperature, with_temperature
from recco_like.numerics import Array
from recco_like.sky.pixels import Healpix, Pixelisation, looked_up

#: The edges of images and catalogues are followed on HEALPix pixels of at most this nside.
_FINEST_EDGE = 4096


def find_footprint(
    temperature: Temperature,
    galaxies: GalaxyMaps | Catalogues,
    *,
    nside: int = 64,
    frame: str | None = None,
    galaxy_masks: inputs.MapSource | None = None,
    other_masks: inputs.MapSource | None = None,
    mask_threshold: float = 0.0,
    mask_widen: int = 1,
    min_coverage: float | None = None,
    turned: bool = False,
) -> Observed:
    """Where every input has data and every mask allows. See `reconstruct` for the options.

    Only `galaxy_masks` may be taken for the galaxies' completeness, and only `other_masks` may
    list "so". `frame` is the output's: by default, the temperature's. `turned` is for the null
    test "rotated".
    """
    if not 1 <= nside <= 256:
        raise InputError(f"the nside of the output must be from 1 to 256, not {nside}")
    if min_coverage is not None and not 0.5 <= min_coverage <= 1:
        raise InputError(f"min_coverage must be from 0.5 to 1, not {min_coverage}")
    check_threshold(mask_threshold)
    others = [other_masks] if isinstance(other_masks, np.ndarray) else inputs.listed(other_masks)
    files = [one for one in others if not (isinstance(one, str) and one == "so")]
    coverages = inputs.open_all(galaxy_masks, "galaxy_mask")
    built_in = [None] if len(files) < len(others) else []
    masks = [*built_in, *coverages, *inputs.open_all(files, "mask")]
    if mask_threshold and not masks:
        raise InputError("mask_threshold needs a mask")

    mapped = [*temperature.maps, *(galaxies.files if isinstance(galaxies, GalaxyMaps) else ())]
    region = Region(_edge_grid(mapped), Healpix(nside), frame or temperature.maps[0].frame)
    for mask in masks:
        turn, name = region.turn(mask), "so" if mask is None else mask.name
        if mask is None or isinstance(mask.grid, Healpix):
            region = region.where(partial(_above, mask, turn, mask_threshold), name)
        else:
            keep = _above(mask, turn, mask_threshold, mask.grid, turn)
            region = region.within(keep, mask.grid, turn, name)
    region, variances = with_temperature(region, temperature, galaxies.guesses)
    region, completeness = galaxies.restricted(region, coverages)
    turn = np.eye(3)
    if turned:
        region, turn = nulls.half_turn(region)
        variances = tuple(looked_up(x, region.output, region.output, turn) for x in variances)
    if min_coverage not in (None, 1) and region.on() is None:
        raise InputError("min_coverage needs a mask")
    footprint = Footprint.of(region, min_coverage, mask_widen)
    return Observed(region, footprint, completeness, variances, turn)


def _above(
    mask: Maps | None, own_turn: Array, threshold: float, grid: Pixelisation, turn: Array
) -> Array:
    return mask_weights(mask, grid, turn.T @ own_turn) > threshold


def _edge_grid(files: Sequence[Maps]) -> Healpix:
    """Pixels as fine as those of the finest input."""
    sizes = [maps.grid.nside for maps in files if isinstance(maps.grid, Healpix)]
    images = [maps.grid.nside for maps in files if not isinstance(maps.grid, Healpix)]
    return Healpix(max(sizes + [min(2 ** int(np.ceil(np.log2(x))), _FINEST_EDGE) for x in images]))
