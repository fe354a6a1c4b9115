"""All that is inferred from a map's values when the user has not said. Each guess is reported."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.region import Region, sampled
from recco_like.errors import InputError, unknown_name
from recco_like.numerics import Array
from recco_like.sky.masks import widened
from recco_like.sky.pixels import Healpix, Pixelisation, looked_up

KINDS = ("counts", "overdensity")

#: Fewer missing pixels than this share of the region are damage, not the edge of a survey.
STRAY_SHARE = 1e-3

#: A cell that should hold this many galaxies and has none was not observed.
EMPTY_CELL = 100


class Slope(NamedTuple):
    """How a density follows a mask."""

    power: float  #: d ln density / d ln mask: one for a coverage, and zero for a map of CMB hits
    rms: float  #: of the mask, over its mean


@dataclass(frozen=True)
class Guesses:
    """The options that replace the guesses; see `reconstruct`."""

    galaxy_kind: str | None = None
    divide_by_mask: bool | None = None
    find_fillers: bool = True

    def __post_init__(self) -> None:
        if self.galaxy_kind not in (None, *KINDS):
            raise InputError(unknown_name("galaxy_kind", str(self.galaxy_kind), KINDS))

    def holds_counts(self, name: str, values: Array, inside: Array | None) -> bool:
        """Whether a galaxy map is of counts: by default, if it is nowhere negative."""
        negative = _any_inside(values < 0, inside)
        if self.galaxy_kind is None:
            reading = "an overdensity, being" if negative else "counts, being nowhere"
            log.inform(f"{name} is taken for {reading} negative; galaxy_kind overrides this")
            return not negative
        if negative and self.galaxy_kind == "counts":
            raise InputError(f"{name} has negative values, so galaxy_kind cannot be counts")
        return self.galaxy_kind == "counts"

    def followed_mask(self, masks: list[Maps], slopes: list[list[Slope]], name: str) -> Maps | None:
        """The first mask that the galaxies are proportional to, from `slopes` (sample, mask)."""
        if self.divide_by_mask and not slopes:
            raise InputError("divide_by_mask needs counts, and a mask or a galaxy_mask in a file")
        if self.divide_by_mask:
            return masks[0]
        if self.divide_by_mask is not None or not slopes:
            return None
        for mask, (power, rms) in zip(masks, np.mean(slopes, axis=0), strict=True):
            doubt = min(abs(power), abs(power - 1))
            if doubt > 0.25 and doubt * rms > 0.02:
                log.warn(
                    f"{name}: the counts go as {mask.name} to the power {power:.2f}, so it is not "
                    "quite their coverage; give the completeness as galaxy_mask, or this as a "
                    "template"
                )
            if power > 0.5:
                log.inform(
                    f"{name}: the counts follow the coverage {mask.name}, which is divided out; "
                    "divide_by_mask overrides this"
                )
                return mask
        return None

    def temperature_filler(self, maps: Maps, values: Array, inside: Array | None) -> Array | None:
        """(pixel,) whether each stands for no data; None if none do."""
        if not self.find_fillers:
            return None
        if maps.quantised:
            # Rounding gives any one value to many scattered pixels.
            return runs_of_zeros(values, inside)
        return repeated_value(values, inside)

    def galaxy_filler(
        self, values: Array, grid: Pixelisation, inside: Array | None, counts: bool
    ) -> Array | None:
        """The same for galaxies, whose `values` may be `counts`."""
        if not self.find_fillers:
            return None
        lowest = sampled(values, inside).min()
        filler = None
        if not counts:
            # The overdensity of a sparse sample is near -1 in most pixels, and that is no filler.
            floor = lowest if -2 < lowest < -0.5 else -np.inf
            filler = repeated_value(values, inside, floor)
            if filler is None:
                filler = runs_of_zeros(values, inside)
        if filler is None and lowest in (0, -1):
            filler = empty_patches(values - lowest, grid, inside)
        return filler


def slope(density: Array, weights: Array) -> Slope:
    """From a straight line through a density against a mask's weights, in the same pixels."""
    pattern = weights / weights.mean(dtype=float) - 1
    if pattern.std() < 1e-4:
        return Slope(0, 0)
    power = np.mean(pattern * density) / density.mean() / pattern.var()
    return Slope(float(power), float(pattern.std()))


def repeated_value(values: Array, inside: Array | None, floor: float = -np.inf) -> Array | None:
    """The pixels that share one value, if they are too many for a continuous field.

    That is usually zero, but less the mean if that was taken out. Any up to `floor` is data.
    """
    distinct, counts = np.unique(sampled(values, inside), return_counts=True)
    commonest = np.argmax(counts)
    next_count = np.delete(counts, commonest).max(initial=0)
    if counts[commonest] <= 10 * next_count or distinct[commonest] <= floor:
        return None
    return values == distinct[commonest]


def runs_of_zeros(values: Array, inside: Array | None) -> Array | None:
    """The filler of a field with few distinct values: more zeros in a row than chance allows."""
    zero = values == 0
    nonzero = ~zero if inside is None else ~zero & inside
    chance = _chance_between(zero, nonzero)
    # Twice the length of a run that one map in a thousand would have by chance, made odd.
    length = int(min(2 * np.log(1e-3 / values.size) / np.log(chance), 1e3)) | 1
    runs = maximum_filter1d(minimum_filter1d(zero, length), length)
    if not _any_inside(runs, inside):
        return None
    return zero if chance < 1e-3 else runs


def empty_patches(counts: Array, grid: Pixelisation, inside: Array | None) -> Array | None:
    """Where counts are zero over a larger area than chance allows, if anywhere."""
    observed = ~np.isnan(counts)
    if inside is not None:
        observed &= inside
    empty = observed & (counts == 0)
    occupied = observed & (counts > 0)
    if not (empty.any() and occupied.any()):
        return None

    chance = _chance_between(empty, occupied)
    positive = sampled(counts, occupied)
    if chance < 1e-3 and positive.mean() > 5 * positive.std() > 0:
        return empty  # so dense that no pixel is empty by chance
    dense = chance < 0.05
    if not dense:
        chance = np.count_nonzero(empty) / np.count_nonzero(observed)

    # Poisson's law gives the galaxies in a pixel from the chance that it is empty.
    per_sr = -np.log(chance) / grid.largest_area
    cells = Healpix(2 ** max(0, int(np.log2(per_sr * 4 * np.pi / EMPTY_CELL / 12) // 2)))
    areas = np.zeros(cells.size)
    occupied_pixels = np.zeros(cells.size)
    for part in grid.slabs():
        cell = cells.locate(grid.vectors(part))
        areas += np.bincount(cell, np.where(observed[part], grid.areas(part), 0), cells.size)
        occupied_pixels += np.bincount(cell, occupied[part], cells.size)
    blank = (occupied_pixels == 0) & (areas * per_sr > EMPTY_CELL / 2)
    if not blank.any():
        return None
    # The edge runs through the cells next to the blank ones.
    near_blank = looked_up(widened(np.where(blank, 0.0, 1.0), 1) == 0, cells, grid)
    return near_blank & empty if dense else near_blank


def warn_of_zeros(name: str, empty: Array, inside: Array | None) -> None:
    """Says how much of the region is lost to pixels that were filled in."""
    share = _share_inside(empty, inside)
    if share:
        log.warn(
            f"{name}: {share:.2%} of the footprint is exactly zero, constant or empty, and is left "
            "out as unobserved; give a mask that excludes it"
        )


def with_data(region: Region, maps: Maps, values: Array, empty: Array | None) -> Region:
    """The region less where a map has no data: beyond an image, NaN, and the pixels `empty`."""
    inside = region.on(maps)
    missing = np.isnan(values)
    lost_share = _share_inside(missing, inside)
    if 0 < lost_share < STRAY_SHARE and not maps.masked:
        n_lost = np.count_nonzero(missing if inside is None else missing & inside)
        raise InputError(
            f"{maps.name}: {n_lost} pixels inside the footprint are UNSEEN or NaN; mask them"
        )
    if lost_share:
        message = (
            f"{maps.name}: {lost_share:.2%} of the footprint is UNSEEN, NaN or masked, and is left "
            "out; give the map's own mask to say so"
        )
        if inside is None or maps.masked:
            log.inform(message)
        else:
            log.warn(message)

    if empty is not None:
        missing |= empty
    has_edge = not isinstance(maps.grid, Healpix) and not maps.grid.full_sky
    if lost_share or empty is not None or has_edge:
        return region.within(~missing, maps.grid, region.turn(maps), maps.name)
    return region


def _chance_between(events: Array, data: Array) -> float:
    """How often a pixel is among the `events` when both its neighbours in the row hold `data`.

    Such a pixel is not in a filled-in area, so this is the chance of an event in the survey itself.
    """
    between = data[:-2] & data[2:]
    return float((np.count_nonzero(between & events[1:-1]) + 1) / (np.count_nonzero(between) + 2))


def _any_inside(flags: Array, inside: Array | None) -> bool:
    return bool(np.any(flags, where=True if inside is None else inside))


def _share_inside(flags: Array, inside: Array | None) -> float:
    if inside is None:
        return float(np.count_nonzero(flags) / flags.size)
    return float(np.count_nonzero(flags & inside) / np.count_nonzero(inside))
