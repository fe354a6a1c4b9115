"""From temperature maps, their beams and their depths to one cleaned set of coefficients."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
from tqdm import tqdm

from recco_like import log
from recco_like.constants import ARCMIN, MICROKELVIN, T_CMB
from recco_like.data.maps import Maps
from recco_like.data.region import Observed, Region, sampled
from recco_like.errors import InputError
from recco_like.io.curves import read_beam
from recco_like.io.masks import checked_weights
from recco_like.measure import inputs
from recco_like.measure.guesses import Guesses, warn_of_zeros, with_data
from recco_like.numerics import Array
from recco_like.sky.harmonics import Pixels, filtered, rotated, truncated
from recco_like.sky.pixels import Healpix, resampled
from recco_like.theory.model import Model

#: One unit of temperature in dT/T.
UNITS = {"K": 1 / T_CMB, "mK": 1e-3 / T_CMB, "uK": MICROKELVIN, "dT/T": 1.0}

#: Least-squares iterations of the temperature's analysis, whose spectrum is steep. The galaxies
#: are nearly white, and for them the plain pixel sum has an error power of 1e-7 up to 2 nside.
ITERATIONS = 5

#: By default, pixels whose noise is over three times the median are cut.
MAX_NOISE = "3x"

Beam = float | str | Path | None

_SPELLINGS = {"k": "K", "kelvin": "K", "mk": "mK", "dt/t": "dT/T", "deltat/t": "dT/T"}
_SPELLINGS |= dict.fromkeys(("uk", "µk", "μk", "muk", "microk", "microkelvin"), "uK")
_SMALLEST_BEAM = 1e-6
_FREQUENCY = re.compile(r"(?i)(?:f|_)(\d{2,3})(?:ghz)?(?=[_.])")


@dataclass(frozen=True, eq=False)
class Depth:
    """A map of the pixels' inverse variance, and the noise above which they are cut."""

    ivar: Maps
    unit: str  #: of the temperature that it describes
    limit: float  #: in µK arcmin, or over the median if `relative`
    relative: bool


@dataclass(frozen=True, eq=False)
class Temperature:
    """Temperature maps, and the fields that are made of them:  T_ℓm = Σ_c F_cℓ T_cℓm.

    A field is a cleaned map, the ILC of channels, one channel, or half a difference of two maps.
    """

    name: str
    maps: tuple[Maps, ...]
    units: tuple[str, ...]
    beams: tuple[Beam, ...]
    filters: Array  #: (field, map, ℓ) F: the weights over the beams
    depths: tuple[Depth, ...] = ()
    averaged: bool = False  #: whether the pixel window is to be removed
    difference: bool = False


def open_temperature(
    model: Model,
    sources: inputs.MapSource,
    *,
    units: str | None = None,
    beam: Beam | Sequence[Beam] = None,
    ivar: inputs.MapSource | None = None,
    max_noise: float | str | Sequence[float | str] | None = None,
    averaged: bool = False,
    difference: bool = False,
) -> Temperature:
    """Checks the maps against the experiment; no pixel is read. See `reconstruct` for the rest."""
    files, beams = inputs.open_all(sources, "temperature"), inputs.listed(beam)
    if not files:
        raise InputError("temperature: give at least one map")
    name, three = ", ".join(maps.name for maps in files), len(files) == 1 and len(files[0]) == 3
    # Three maps in one file or array are I, Q and U, unless each has a beam.
    channels = three and len(beams) == 3
    every = [files[0].only(i) for i in files[0].columns] if channels else inputs.intensities(files)
    count = len(every)
    if three and count == 1 and files[0].in_memory and model.experiment.bands.frequency.size == 3:
        log.warn("temperature: an array of three maps is taken for IQU; give channels as a list")
    weights = _weights(model, every, name, difference)
    for maps, own in zip(every, np.abs(weights).max(axis=0), strict=True):
        needed = int(np.flatnonzero(own > 1e-3).max(initial=2))
        inputs.check_pixels(maps, model.experiment.ell_max, needed)
    found = tuple(_unit_of(maps, units) for maps in every)

    beams = beams or [maps.record.beam for maps in every]
    beams *= count if difference and len(beams) == 1 else 1
    if len(beams) != count:
        raise InputError(f"beam: give one for each of the {count} maps, not {len(beams)}")
    for own, one in zip(weights.swapaxes(0, 1), beams, strict=True):
        own *= _over_beam(np.abs(own).max(axis=0), one, model.engine.fiducial.estimator.ell_min)

    ivars, limits = inputs.intensities(inputs.open_all(ivar, "ivar")), inputs.listed(max_noise)
    if limits and not ivars:
        raise InputError("max_noise needs ivar")
    if len(ivars) not in (0, 1, count) or len(limits) not in (0, 1, len(ivars)):
        raise InputError(
            f"ivar and max_noise: give one, or one for each of the {count} temperature maps; "
            "choose a map in a file with FILE:COLUMN"
        )
    rows = zip(ivars, found, (limits or [MAX_NOISE]) * len(ivars), strict=False)
    depths = tuple(Depth(maps, unit, *_limit(limit)) for maps, unit, limit in rows)
    return Temperature(
        name, tuple(every), found, tuple(beams), weights, depths, averaged, difference
    )


def with_temperature(
    region: Region, temperature: Temperature, guesses: Guesses
) -> tuple[Region, tuple[Array, ...]]:
    """The part of a region where the temperature is usable, and `Observed.variances`."""
    variances = []
    for depth in temperature.depths:
        region, variance = _deep_enough(region, depth)
        variances.append(variance)
    for maps in temperature.maps:
        values, inside = maps.single("a temperature"), region.on(maps)
        if not sampled(values, inside).any():
            raise InputError(f"{maps.name}: the map is zero or has no data in the footprint")
        if (zeros := guesses.temperature_filler(maps, values, inside)) is not None:
            warn_of_zeros(maps.name, zeros, inside)
        region = with_data(region, maps, values, zeros)
        del values, zeros
    return region, tuple(variances)


def temperature_alms(
    temperature: Temperature, observed: Observed, progress: bool = False
) -> list[Array]:
    """The complex coefficients of each field up to ell_max: in dT/T, without beams, and in the
    output's frame."""
    region, filters = observed.region, temperature.filters
    totals: list[dict[str | None, Array]] = [{} for _ in filters]
    for i, maps in enumerate(tqdm(temperature.maps, "Temperature", disable=not progress)):
        unit, lmax = temperature.units[i], filters.shape[-1] - 1
        alm = _analysis(maps, unit, region.on(maps), lmax, temperature.averaged)
        for total, weights in zip(totals, filters[:, i], strict=True):
            if weights.any():
                total[maps.frame] = filtered(alm, weights) + total.get(maps.frame, 0)
        del alm
    turns = {maps.frame: observed.turn @ region.turn(maps) for maps in temperature.maps}
    return [reduce(np.add, (rotated(x, turns[f]) for f, x in total.items())) for total in totals]


def _weights(model: Model, every: list[Maps], name: str, difference: bool) -> Array:
    """(field, map, ℓ)"""
    experiment, count = model.experiment, len(every)
    ones, channels = np.ones(experiment.ell_max + 1), experiment.bands.frequency
    listed = ", ".join(f"{x:g}" for x in channels)
    if difference:
        if count != 2:
            raise InputError(f"the null test 'difference' needs two maps, not {count}")
        if experiment.n_channels > 1:
            raise InputError("the null test 'difference' makes one field, so set channels=null")
        return np.array([[ones, -ones]]) / 2
    if experiment.channels is not None and count != channels.size:
        raise InputError(f"{name}: channels needs one map for each of {listed} GHz, not {count}")
    if count == 1:
        return ones[None, None]
    if experiment.noise_curve is not None or count != channels.size:
        each = "" if experiment.noise_curve else f", or one for each of {listed} GHz"
        raise InputError(
            f"{name}: expected one temperature map{each}, but found {count}; choose a map with "
            "FILE:COLUMN, or list the maps' frequencies in the key `channel`"
        )
    found = [_FREQUENCY.findall(Path(maps.name).name) for maps in every]
    if all(found) and (np.argsort([int(x[-1]) for x in found]) != np.argsort(channels)).any():
        log.warn(f"{name}: by their names, these are not in the order of the channels")
    pairs = ", ".join(f"{maps.name} as {x:g} GHz" for maps, x in zip(every, channels, strict=True))
    if experiment.channels is not None:
        log.inform(f"The channels are {pairs}")
        return np.eye(count)[..., None] * ones
    log.inform(f"The ILC combines {pairs}")
    return model.engine.fiducial.sky.ilc.T[None].copy()


def _deep_enough(region: Region, depth: Depth) -> tuple[Region, Array]:
    """The noise in µK arcmin is √(pixel area / ivar)."""
    ivar, grid = depth.ivar, depth.ivar.grid
    stated = ivar.units[next(iter(ivar.columns))] if ivar.units else ""
    unit = _unit(re.sub(r"^1\s*/|[()]|(\^|\*\*)?[{(]?-?2[})]?$", "", stated))
    if unit and not re.search(r"^1\s*/|-2", stated):
        if "2" in stated:
            raise InputError(f"{ivar.name} is in {stated}, so it is a variance; give its inverse")
        log.warn(f"{ivar.name} is in {stated}, but is read as an inverse variance, not as an rms")
    variance = checked_weights(ivar, "an inverse variance")
    scale, keep = (UNITS[unit or depth.unit] / MICROKELVIN / ARCMIN) ** 2, variance > 0
    with np.errstate(over="ignore"):
        for part in grid.slabs():
            np.divide(scale * grid.areas(part), variance[part], variance[part], where=keep[part])
    inside = region.on(ivar)
    observed = sampled(variance, keep if inside is None else keep & inside)
    if not observed.size:
        raise InputError(f"{ivar.name} is zero all over the mask; check their frames")
    median = np.sqrt(np.median(observed))
    limit = depth.limit * (median if depth.relative else 1)
    lost = np.mean(observed > limit**2)
    summary = f"{ivar.name}: the median noise is {median:.3g} µK arcmin"
    if lost > 0.99:
        raise InputError(f"{summary}, so a max_noise of {limit:.3g} leaves almost nothing")
    log.inform(f"{summary}; {lost:.1%} of the pixels are above {limit:.3g}, and are cut")
    keep &= variance <= limit**2
    variance[~keep] = 0
    turn = region.turn(ivar)
    total, share = (resampled(x, grid, region.output.nside, turn) for x in (variance, keep))
    local = np.where(share > 0, total / np.maximum(share, 1e-9) / median**2, 1)
    return region if keep.all() else region.within(keep, grid, turn, ivar.name), local


def _analysis(maps: Maps, unit: str, inside: Array | None, lmax: int, averaged: bool) -> Array:
    values, grid = maps.single("a temperature"), maps.grid
    inputs.centred(values, maps, inside)
    rms = np.std(sampled(values, inside), dtype=float) * UNITS[unit] / MICROKELVIN
    if not 0.3 < rms < 2e4:
        raise InputError(
            f"{maps.name}: in {unit}, the map's rms would be {rms:.2g} µK; check the units"
        )
    values *= UNITS[unit]
    if inside is None:
        if isinstance(grid, Healpix):
            return grid.analysis(values, lmax, averaged, ITERATIONS)
        return grid.analysis(values, lmax, averaged)
    sums = [grid.analysis(x, lmax) for x in (values, inside.astype(values.dtype))]
    if isinstance(grid, Healpix):
        values = np.where(
            inside, values, _continuation(sums[0], sums[1], Pixels.healpix(grid.nside), lmax)
        )
        return grid.analysis(values, lmax, averaged, ITERATIONS)
    # An image ends, so the continuation beyond it is held as coefficients.
    sphere = Pixels.gauss_legendre(2 * lmax)
    smooth = sphere.integrate(_continuation(sums[0], sums[1], sphere, lmax)[None], lmax)
    del sums
    values[~inside] = np.nan
    return grid.analysis(values, lmax, averaged, known=smooth)


def _continuation(total: Array, weight: Array, pixels: Pixels, ell_max: int) -> Array:
    """A map that is the mean of the nearest observed pixels, from the coefficients of the masked
    map and of the mask.

    A step at the edge would scatter the large-scale CMB into the small scales that the estimator
    weights most, so masked pixels take these values.
    """
    fill = np.zeros(pixels.size, total.real.dtype)
    for lmax in sorted(ell_max // 4**step for step in range(4) if ell_max >= 4 ** (step + 1)):
        gaussian = np.exp(-8 * (np.arange(lmax + 1) / lmax) ** 2)
        fill *= 0.02
        fill += pixels.synthesis(filtered(truncated(total, lmax), gaussian))[0]
        near = pixels.synthesis(filtered(truncated(weight, lmax), gaussian))[0]
        np.maximum(near, 0, out=near)
        near += 0.02
        fill /= near
    return fill


def _over_beam(weights: Array, beam: Beam, ell_min: int) -> Array:
    """1 / b_ℓ, for a Gaussian's FWHM in arcmin or a table. It may fade where `weights` do."""
    ell = np.arange(weights.size)
    used = ell[np.abs(weights) > _SMALLEST_BEAM].max(initial=2)
    if isinstance(beam, str | Path):
        window = read_beam(beam, int(used), ell_min)
    else:
        sigma = (beam or 0) * ARCMIN / np.sqrt(8 * np.log(2))
        window = np.exp(-ell * (ell + 1) * sigma**2 / 2)[: used + 1]
        if not (sigma >= 0 and np.all(window > _SMALLEST_BEAM * np.abs(weights[: used + 1]))):
            raise InputError(f"a beam of {beam} arcmin cannot be removed up to ell_max = {ell[-1]}")
    return np.pad(1 / window, (0, ell[-1] - used))


def _limit(text: float | str) -> tuple[float, bool]:
    """The number in `max_noise`, and whether it multiplies the median."""
    try:
        limit = float(str(text).removesuffix("x"))
    except ValueError:
        limit = 0
    if not limit > 0:
        raise InputError(
            f"max_noise is in µK arcmin, or like 3x for the median's multiple: '{text}'"
        )
    return limit, str(text).endswith("x")


def _unit_of(maps: Maps, units: str | None) -> str:
    """The units must be stated, and are never guessed."""
    stated = maps.units[next(iter(maps.columns))] if maps.units else ""
    if units is not None and _unit(units) is None:
        raise InputError(f"unknown temperature units '{units}'; the choices are {', '.join(UNITS)}")
    if re.search("rj|antenna|jy", stated.lower()):
        raise InputError(f"{maps.name} is in {stated}; convert it to CMB temperature")
    unit = _unit(units or stated)
    if unit is None:
        found = f"the units '{stated}' are not understood" if stated else "no units are stated"
        raise InputError(f"{maps.name}: {found}; give the temperature units: {', '.join(UNITS)}")
    if _unit(stated) not in (None, unit):
        raise InputError(
            f"{maps.name}: the header says {stated}, but the units were given as {units}"
        )
    return unit


def _unit(text: str) -> str | None:
    return _SPELLINGS.get(re.sub(r"[\s_{},$\\]|cmb|thermodynamic", "", text.lower()))
