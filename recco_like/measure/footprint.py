"""The sky that a reconstruction can use."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.region import Footprint, Observed, Region
from recco_like.errors import InputError
from recco_like.io.masks import check_threshold, mask_weights
from recco_like.measure import inputs, nulls
from recco_like.measure.catalogue import Catalogues
from recco_like.measure.galaxies import GalaxyMaps
from recco_like.measure.temperature import Temperature, with_temperature
from recco_like.numerics import Array
from recco_like.sky.masks import patch_numbers, widened
from recco_like.sky.pixels import Healpix, Pixelisation, looked_up
from recco_like.theory.covariance.pipeline import MAX_COUPLED_L

#: Where sources are masked all over a survey, an output pixel needs this observed share.
HOLED_COVERAGE = 0.8

#: The kept pixels must hold at least this share of the observed area.
_LEAST_KEPT = 0.4

#: Galaxy by galaxy, wholly observed pixels are used only if they hold this share of it.
_LEAST_KEPT_BY_GALAXY = 0.9

#: In sr: a disc with a radius of 7°. The rim of a larger gap is an edge of the footprint.
_LARGEST_HOLE = 0.05

#: Holes that take less than this share of the area change no amplitude by as much.
_NEGLIGIBLE_HOLES = 1e-3

#: The edges of images and catalogues are followed on HEALPix pixels of at most this nside.
_FINEST_EDGE = 4096


def band_limit_of(ell_max: int, nside: int) -> int:
    """The L_max of a reconstruction whose output has this nside."""
    return min(2 * nside, MAX_COUPLED_L, ell_max // 4)


def find_footprint(
    temperature: Temperature,
    galaxies: GalaxyMaps | Catalogues,
    *,
    nside: int = 64,
    frame: str | None = None,
    galaxy_masks: inputs.MapSource | None = None,
    other_masks: inputs.MapSource | None = None,
    mask_threshold: float = 0.0,
    mask_widen: int | None = None,
    min_coverage: float | None = None,
    turned: bool = False,
) -> Observed:
    """Where every input has data and every mask allows. See `reconstruct` for the other options.

    Args:
        frame: Of the output. By default it is that of the first input that states one.
        galaxy_masks: Masks that may be taken for the galaxies' completeness.
        other_masks: Masks that never are. Only these may list "so".
        turned: For the null test "rotated".
    """
    if not 1 <= nside <= 256:
        raise InputError(f"the nside of the output must be from 1 to 256, not {nside}")
    if min_coverage is not None and not 0.5 <= min_coverage <= 1:
        raise InputError(f"min_coverage must be from 0.5 to 1, not {min_coverage}")
    check_threshold(mask_threshold)
    coverages = inputs.open_all(galaxy_masks, "galaxy_mask")
    masks = _all_masks(coverages, other_masks)
    if mask_threshold and not masks:
        raise InputError("mask_threshold needs a mask")

    galaxy_maps = galaxies.files if isinstance(galaxies, GalaxyMaps) else ()
    region = Region(
        grid=_edge_grid([*temperature.maps, *galaxy_maps]),
        output=Healpix(nside),
        frame=frame or _first_frame(temperature, galaxies, masks),
    )
    for mask in masks:
        region = _within_mask(region, mask, mask_threshold)
    region, variances = with_temperature(region, temperature, galaxies.guesses)
    region, completeness = galaxies.restricted(region, coverages)

    turn = np.eye(3)
    if turned:
        region, turn = nulls.half_turn(region)
        grid = region.output
        variances = tuple(looked_up(variance, grid, grid, turn) for variance in variances)
    if min_coverage not in (None, 1) and region.on() is None:
        raise InputError("min_coverage needs a mask")

    by_galaxy = isinstance(galaxies, Catalogues) and galaxies.by_galaxy
    return Observed(
        region=region,
        footprint=_kept_pixels(region, min_coverage, mask_widen, by_galaxy),
        completeness=completeness,
        variances=variances,
        turn=turn,
        ell_max=temperature.ell_max,
        L_max=band_limit_of(temperature.ell_max, nside),
    )


def _all_masks(coverages: list[Maps], others: inputs.MapSource | None) -> list[Maps | None]:
    """None stands for the built-in mask."""
    sources = [others] if isinstance(others, np.ndarray) else inputs.listed(others)
    files = [source for source in sources if not inputs.is_built_in_mask(source)]
    masks: list[Maps | None] = [*coverages, *inputs.open_all(files, "mask")]
    if len(files) < len(sources):
        masks.insert(0, None)
    return masks


def _first_frame(
    temperature: Temperature, galaxies: GalaxyMaps | Catalogues, masks: list[Maps | None]
) -> str | None:
    """In the order of `inputs.assign_frames`."""
    frames = [maps.frame for maps in temperature.maps]
    if isinstance(galaxies, GalaxyMaps):
        frames = [maps.frame for maps in galaxies.files] + frames
    else:
        frames.append(galaxies.galaxies.catalogue.frame)
    frames += [depth.ivar.frame for depth in temperature.depths]
    frames += [mask.frame for mask in masks if mask is not None]
    return next(filter(None, frames), None)


def _within_mask(region: Region, mask: Maps | None, threshold: float) -> Region:
    mask_turn = region.turn(mask)
    is_observed = partial(_above_threshold, mask, mask_turn, threshold)
    if mask is None:
        return region.where(is_observed, "so")
    if isinstance(mask.grid, Healpix):
        return region.where(is_observed, mask.name)
    return region.within(is_observed(mask.grid, mask_turn), mask.grid, mask_turn, mask.name)


def _above_threshold(
    mask: Maps | None, mask_turn: Array, threshold: float, grid: Pixelisation, turn: Array
) -> Array:
    return mask_weights(mask, grid, turn.T @ mask_turn) > threshold


def _edge_grid(files: Sequence[Maps]) -> Healpix:
    """Pixels as fine as those of the finest input."""
    nsides = []
    for maps in files:
        if isinstance(maps.grid, Healpix):
            nsides.append(maps.grid.nside)
        else:
            nsides.append(min(2 ** int(np.ceil(np.log2(maps.grid.nside))), _FINEST_EDGE))
    return Healpix(max(nsides))


def _kept_pixels(
    region: Region, min_coverage: float | None, widen: int | None, by_galaxy: bool
) -> Footprint:
    """The pixels that are observed to `min_coverage`, less `widen` pixels at the edge.

    By default they are wholly observed, unless small holes would leave too few of those.
    """
    shares = region.shares
    if widen is None:
        widen = 0 if by_galaxy else 1

    def observed_to(least: float) -> Array:
        return widened((shares >= least - 1e-9).astype(float), widen)

    least = min_coverage or 1
    kept = observed_to(least)
    enough = _LEAST_KEPT_BY_GALAXY if by_galaxy else _LEAST_KEPT
    if min_coverage is None and kept.mean() < enough * shares.mean():
        least = HOLED_COVERAGE
        kept = observed_to(least)
    if kept.mean() < _LEAST_KEPT * shares.mean():
        raise InputError(
            f"only {kept.mean() / shares.mean():.0%} of the mask's area is left at nside "
            f"{region.output.nside}; if the mask has many small holes, lower min_coverage or "
            "mask_widen, and if it is small, raise nside"
        )
    if region.cuts:
        log.inform(
            f"{shares.mean():.1%} of the sky is observed; {kept.mean():.1%} is kept, in pixels "
            f"that are at least {least:.0%} observed"
        )
    return Footprint(shares, kept, whole=not region.cuts, has_holes=_has_holes(shares))


def _has_holes(shares: Array) -> bool:
    """Whether area is missing more than two pixels away from the footprint's large gaps."""
    in_gap = shares < 0.5
    gap = patch_numbers(in_gap)
    gap_areas = np.bincount(gap) * 4 * np.pi / shares.size
    in_large_gap = in_gap & (gap_areas[gap] > _LARGEST_HOLE)
    interior = widened(np.where(in_large_gap, 0.0, 1.0), 2) > 0
    return bool(np.sum(1 - shares[interior]) > _NEGLIGIBLE_HOLES * shares.sum())
