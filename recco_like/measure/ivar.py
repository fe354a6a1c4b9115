"""Maps of the temperature's inverse variance, and the cut of the pixels that are too noisy."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recco_like import log
from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.data.maps import Maps
from recco_like.data.region import Region, sampled
from recco_like.errors import InputError
from recco_like.io.masks import checked_weights
from recco_like.measure import inputs
from recco_like.measure.units import UNITS, unit_named
from recco_like.numerics import Array
from recco_like.sky.pixels import resampled

#: By default, pixels whose noise is over three times the median are cut.
MAX_NOISE = "3x"

NoiseLimits = float | str | Sequence[float | str] | None


@dataclass(frozen=True, eq=False)
class Depth:
    """A map of the pixels' inverse variance, and the noise above which they are cut."""

    ivar: Maps
    unit: str  #: of the temperature that it describes
    limit: float  #: in µK arcmin, or over the median if `relative`
    relative: bool


def open_depths(
    ivar: inputs.MapSource | None, max_noise: NoiseLimits, units: Sequence[str]
) -> tuple[Depth, ...]:
    """None, one, or one for each of the temperature maps, whose `units` these are."""
    ivars = inputs.intensities(inputs.open_all(ivar, "ivar"))
    limits = inputs.listed(max_noise)
    if limits and not ivars:
        raise InputError("max_noise needs ivar")
    if len(ivars) not in (0, 1, len(units)) or len(limits) not in (0, 1, len(ivars)):
        raise InputError(
            f"ivar and max_noise: give one, or one for each of the {len(units)} temperature maps; "
            "choose a map in a file with FILE:COLUMN"
        )
    if len(limits) < len(ivars):
        limits = (limits or [MAX_NOISE]) * len(ivars)
    return tuple(
        Depth(maps, unit, _number_in(limit), relative=str(limit).endswith("x"))
        for maps, unit, limit in zip(ivars, units, limits, strict=False)
    )


def deep_enough(region: Region, depth: Depth) -> tuple[Region, Array]:
    """The part of a region that is not too noisy, and the variance (output pixel,) over its
    median."""
    ivar = depth.ivar
    variance, keep = _noise_variance(depth)
    inside = region.on(ivar)
    observed = sampled(variance, keep if inside is None else keep & inside)
    if not observed.size:
        raise InputError(f"{ivar.name} is zero all over the mask; check their frames")

    median = np.sqrt(np.median(observed))
    limit = depth.limit * median if depth.relative else depth.limit
    lost = np.mean(observed > limit**2)
    summary = f"{ivar.name}: the median noise is {median:.3g} µK arcmin"
    if lost > 0.99:
        raise InputError(f"{summary}, so a max_noise of {limit:.3g} leaves almost nothing")
    log.inform(f"{summary}; {lost:.1%} of the pixels are above {limit:.3g}, and are cut")
    keep &= variance <= limit**2
    variance[~keep] = 0

    turn = region.turn(ivar)
    total = resampled(variance, ivar.grid, region.output.nside, turn)
    share = resampled(keep, ivar.grid, region.output.nside, turn)
    relative_variance = np.where(share > 0, total / np.maximum(share, 1e-9) / median**2, 1)
    if not keep.all():
        region = region.within(keep, ivar.grid, turn, ivar.name)
    return region, relative_variance


def _noise_variance(depth: Depth) -> tuple[Array, Array]:
    """(pixel,) the pixel's area over its ivar, in (µK arcmin)²; and whether it was observed."""
    grid = depth.ivar.grid
    scale = (UNITS[_stated_unit(depth.ivar) or depth.unit] / MICROKELVIN / ARCMIN) ** 2
    values = checked_weights(depth.ivar, "an inverse variance")
    observed = values > 0
    with np.errstate(over="ignore"):
        for part in grid.slabs():
            areas = scale * grid.areas(part)
            np.divide(areas, values[part], out=values[part], where=observed[part])
    return values, observed


def _stated_unit(ivar: Maps) -> str | None:
    """The temperature unit in a header's "1/uK^2" or "K**-2"."""
    stated = inputs.stated_unit(ivar)
    unit = unit_named(re.sub(r"^1\s*/|[()]|(\^|\*\*)?[{(]?-?2[})]?$", "", stated))
    is_inverse = re.search(r"^1\s*/|-2", stated)
    if unit and not is_inverse:
        if "2" in stated:
            raise InputError(f"{ivar.name} is in {stated}, so it is a variance; give its inverse")
        log.warn(f"{ivar.name} is in {stated}, but is read as an inverse variance, not as an rms")
    return unit


def _number_in(limit: float | str) -> float:
    try:
        number = float(str(limit).removesuffix("x"))
    except ValueError:
        number = 0
    if not number > 0:
        raise InputError(
            f"max_noise is in µK arcmin, or like 3x for the median's multiple: '{limit}'"
        )
    return number
