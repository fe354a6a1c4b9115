"""All that is inferred from a map's values when the user has not said. Each guess is reported."""

from dataclasses import dataclass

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
        negative = np.any(values < 0, where=True if inside is None else inside)
        if self.galaxy_kind is None:
            found = "an overdensity, being" if negative else "counts, being nowhere"
            log.inform(f"{name} is taken for {found} negative; galaxy_kind overrides this")
        elif negative and self.galaxy_kind == "counts":
            raise InputError(f"{name} has negative values, so galaxy_kind cannot be counts")
        return self.galaxy_kind == "counts" or (self.galaxy_kind is None and not negative)

    def followed_mask(
        self, masks: list[Maps], slopes: list[list[tuple[float, float]]], name: str
    ) -> Maps | None:
        """The mask that the galaxies are proportional to, if any, from `slope` (sample, mask).

        A fractional coverage has a slope of one, and a map of CMB hits has none.
        """
        if self.divide_by_mask and not slopes:
            raise InputError("divide_by_mask needs counts, and a mask or a galaxy_mask in a file")
        if self.divide_by_mask is not None:
            return masks[0] if self.divide_by_mask else None
        for mask, (found, rms) in zip(masks, np.mean(slopes, 0) if slopes else (), strict=False):
            doubt = min(abs(found), abs(found - 1))
            if doubt > 0.25 and doubt * rms > 0.02:
                log.warn(
                    f"{name}: the counts go as {mask.name} to the power {found:.2f}, so it is not "
                    "quite their coverage; give the completeness as galaxy_mask, or this as a "
                    "template"
                )
            if found > 0.5:
                log.inform(
                    f"{name}: the counts follow the coverage {mask.name}, which is divided out; "
                    "divide_by_mask overrides this"
                )
                return mask
        return None

    def temperature_filler(self, maps: Maps, values: Array, inside: Array | None) -> Array | None:
        """The pixels that stand for no data. Rounding gives any value to many scattered ones."""
        if not self.find_fillers:
            return None
        return (runs_of_zeros if maps.quantised else filler)(values, inside)

    def galaxy_filler(
        self, values: Array, grid: Pixelisation, inside: Array | None, counts: bool
    ) -> Array | None:
        """The same for galaxies. A sparse sample is -1 in most pixels, and that is no filler."""
        if not self.find_fillers:
            return None
        lowest, found = sampled(values, inside).min(), None
        if not counts:
            found = filler(values, inside, lowest if -2 < lowest < -0.5 else -np.inf)
            found = runs_of_zeros(values, inside) if found is None else found
        if found is None and lowest in (0, -1):
            return empty_patches(values - lowest, grid, inside)
        return found


def slope(density: Array, weights: Array) -> tuple[float, float]:
    """d ln density / d ln weights by a straight line, and the weights' relative rms."""
    pattern = weights / weights.mean(dtype=float) - 1
    if pattern.std() < 1e-4:
        return 0, 0
    return float(np.mean(pattern * density) / density.mean() / pattern.var()), float(pattern.std())


def filler(values: Array, inside: Array | None, floor: float = -np.inf) -> Array | None:
    """The pixels that share one value, if they are too many for a continuous field.

    That is usually zero, but less the mean if that was taken out. Any up to `floor` is data.
    """
    distinct, counts = np.unique(sampled(values, inside), return_counts=True)
    top = np.argmax(counts)
    if counts[top] <= 10 * np.delete(counts, top).max(initial=0) or distinct[top] <= floor:
        return None
    return values == distinct[top]


def runs_of_zeros(values: Array, inside: Array | None) -> Array | None:
    """The filler of a field with few distinct values: more zeros in a row than chance allows."""
    zero, other = values == 0, (values != 0) & (True if inside is None else inside)
    between = other[:-2] & other[2:]
    chance = (np.count_nonzero(between & zero[1:-1]) + 1) / (np.count_nonzero(between) + 2)
    length = int(min(2 * np.log(1e-3 / values.size) / np.log(chance), 1e3)) | 1
    runs = maximum_filter1d(minimum_filter1d(zero, length), length)
    if not np.any(runs, where=True if inside is None else inside):
        return None
    return zero if chance < 1e-3 else runs


def empty_patches(counts: Array, grid: Pixelisation, inside: Array | None) -> Array | None:
    """Where counts are zero over a larger area than chance allows, if anywhere."""
    seen = ~np.isnan(counts) if inside is None else inside & ~np.isnan(counts)
    empty, full = seen & (counts == 0), seen & (counts > 0)
    if not (empty.any() and full.any()):
        return None
    # Poisson's law gives the galaxies in a pixel from the chance that it is empty.
    between = full[:-2] & full[2:]
    chance = (np.count_nonzero(between & empty[1:-1]) + 1) / (np.count_nonzero(between) + 2)
    dense = chance < 0.05
    positive = sampled(counts, full)
    if dense and positive.mean() > 5 * positive.std() > 0 and chance < 1e-3:
        return empty
    rate = -np.log(chance if dense else np.count_nonzero(empty) / np.count_nonzero(seen))
    per_sr = rate / grid.largest_area
    cells = Healpix(2 ** max(0, int(np.log2(per_sr * 4 * np.pi / EMPTY_CELL / 12) // 2)))
    area, occupied = np.zeros((2, cells.size))
    for part in grid.slabs():
        cell = cells.locate(grid.vectors(part))
        area += np.bincount(cell, seen[part] * grid.areas(part), cells.size)
        occupied += np.bincount(cell, full[part], cells.size)
    blank = (occupied == 0) & (area * per_sr > EMPTY_CELL / 2)
    if not blank.any():
        return None
    # The edge runs through the cells next to the blank ones.
    near = looked_up(widened(1.0 * ~blank, 1) == 0, cells, grid)
    return near & empty if dense else near


def warn_of_zeros(name: str, empty: Array, inside: Array | None) -> None:
    """Says how much of the region is lost to pixels that were filled in."""
    share = empty.mean() if inside is None else np.count_nonzero(empty & inside) / inside.sum()
    if share:
        log.warn(
            f"{name}: {share:.2%} of the footprint is exactly zero, constant or empty, and is left "
            "out as unobserved; give a mask that excludes it"
        )


def with_data(region: Region, maps: Maps, values: Array, empty: Array | None) -> Region:
    """The region less where a map has no data: beyond an image, NaN, and the pixels `empty`."""
    inside, missing = region.on(maps), np.isnan(values)
    claimed = values.size if inside is None else np.count_nonzero(inside)
    lost = np.count_nonzero(missing if inside is None else missing & inside)
    if 0 < lost < STRAY_SHARE * claimed and not maps.masked:
        raise InputError(
            f"{maps.name}: {lost} pixels inside the footprint are UNSEEN or NaN; mask them"
        )
    if lost:
        (log.inform if inside is None or maps.masked else log.warn)(
            f"{maps.name}: {lost / claimed:.2%} of the footprint is UNSEEN, NaN or masked, "
            "and is left out; give the map's own mask to say so"
        )
    if empty is not None:
        missing |= empty
    partial = not isinstance(maps.grid, Healpix) and not maps.grid.full_sky
    if lost or empty is not None or partial:
        return region.within(~missing, maps.grid, region.turn(maps), maps.name)
    return region
