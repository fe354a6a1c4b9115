"""What all inputs of a reconstruction share: opening them, and bringing them to one frame."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.errors import InputError, unknown_name
from recco_like.io.map_files import OneSource, open_any
from recco_like.numerics import Array
from recco_like.sky.frames import FRAME_NAMES, frame_named
from recco_like.sky.harmonics import check_resolution
from recco_like.sky.pixels import Healpix

MapSource = OneSource | Maps | Sequence[OneSource | Maps]

_HELD_PIXELS = 2**24

_INTENSITY = re.compile(r"(I|T|TEMP|TEMPERATURE|SIGNAL|INTENSITY|I_STOKES|STOKES_I)")


def listed(value: Any) -> list[Any]:
    """One thing or several as a list; nothing as an empty one."""
    if value is None:
        return []
    numbers = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.names is None
    return list(value) if numbers or isinstance(value, list | tuple) else [value]


def open_all(source: MapSource | None, label: str) -> list[Maps]:
    """Each file or array of an input. Files that are small enough are read only once."""
    parts = [source] if isinstance(source, np.ndarray) else listed(source)
    return [_held(part if isinstance(part, Maps) else open_any(part, label)) for part in parts]


def _held(maps: Maps) -> Maps:
    if maps.in_memory or len(maps) * maps.grid.size > _HELD_PIXELS:
        return maps
    every = cache(lambda: maps.read(list(maps.columns)))
    rows = {number: row for row, number in enumerate(maps.columns)}
    return replace(maps, read=lambda numbers: every()[[rows[i] for i in numbers]])


def intensities(files: list[Maps]) -> list[Maps]:
    """One entry for each map, without the polarisation or whatever else goes with an intensity."""
    single = []
    for maps in files:
        named = [i for i, name in maps.columns.items() if _INTENSITY.fullmatch(name.upper())]
        if len(named) == 1 < len(maps):
            log.inform(f"{maps.name}: took {maps.columns[named[0]]} of its {len(maps)} maps")
        single += [maps.only(i) for i in (named if len(named) == 1 else maps.columns)]
    return single


def check_pixels(maps: Maps, ell_max: int, needed: int | None = None) -> None:
    """Refuses maps that are too coarse, or that state a band limit below the highest ℓ needed."""
    if (limit := maps.record.band_limit) is not None and limit < min(ell_max, needed or ell_max):
        raise InputError(
            f"{maps.name} states that it ends at ℓ = {limit}; set the experiment's ell_max to that"
        )
    if not isinstance(maps.grid, Healpix):
        if ell_max > 3 * maps.grid.nside + 2:
            raise InputError(
                f"ell_max = {ell_max} is too high for {maps.name} ({maps.grid}); set the "
                f"experiment's ell_max to {3 * maps.grid.nside} or less"
            )
        return
    check_resolution(maps.grid.nside, ell_max, maps.name)
    if ell_max > 2.25 * maps.grid.nside:
        log.warn(
            f"{maps.name}: multipoles above 2 nside are aliased, which adds noise; lower ell_max"
        )


def given_frames(given: str | Mapping[str, str] | None, roles: list[str]) -> dict[str, str | None]:
    """The option `frame`, as the frames of "output" and of any of these inputs."""
    named = {"output": given} if isinstance(given, str) else dict(given or {})
    named = {role.replace("-", "_"): frame for role, frame in named.items()}
    if unknown := named.keys() - {"output", *roles}:
        raise InputError(f"frame: {unknown_name('input', min(unknown), ['output', *roles])}")
    return {role: frame_named(frame, "frame") for role, frame in named.items()}


def assign_frames(
    inputs: dict[str, list[Maps]], frames: dict[str, str | None], catalogue: str | None
) -> tuple[dict[str, list[Maps]], str | None]:
    """The inputs, each with a frame if any has one, and the frame of the output.

    `frames` is from `given_frames`, and `catalogue` is the frame of a catalogue. Unless "output"
    is given, the first input that states a frame decides.
    """
    chosen = frames.get("output")
    inputs = {r: [_told(maps, frames.get(r)) for maps in files] for r, files in inputs.items()}

    sky = [(maps.name, maps.frame) for maps in inputs["galaxies"] + inputs["temperature"]]
    sky = [(name, frame) for name, frame in [*sky, ("the catalogue", catalogue)] if frame]
    every = [maps for files in inputs.values() for maps in files]
    stated = sky + [(maps.name, maps.frame) for maps in every if maps.frame]
    if not (chosen or stated):
        return inputs, None
    output = chosen or str(stated[0][1])
    for maps in every:
        assumed = f"{maps.name} states no frame, and is taken to be {FRAME_NAMES[output]}"
        if maps.frame not in (None, output):
            log.inform(
                f"{maps.name} is rotated from {maps.frame} to {FRAME_NAMES[output]} coordinates"
            )
        elif maps.frame is None and (chosen or (not sky and _frameless(maps))):
            log.inform(assumed)
        elif maps.frame is None:
            log.warn(
                f"{assumed} like {stated[0][0]}; say which it is with --frame, or set COORDSYS"
            )
    return {
        role: [replace(maps, frame=maps.frame or output) for maps in files]
        for role, files in inputs.items()
    }, output


def centred(values: Array, maps: Maps, inside: Array | None) -> float:
    """Takes the mean over the region from a map, zeroes the rest, and returns that mean."""
    total = area = 0.0
    for part in maps.grid.slabs():
        seen = np.ones(part.stop - part.start, bool) if inside is None else inside[part]
        total += np.sum(np.where(seen, values[part], 0) * maps.grid.areas(part), dtype=float)
        area += np.sum(seen * maps.grid.areas(part))
    values -= values.dtype.type(total / area)
    if inside is not None:
        values[~inside] = 0
    return float(total / area)


def _frameless(maps: Maps) -> bool:
    """Arrays cannot state a frame, and our simulations are alike in all."""
    return maps.in_memory or maps.record.truth is not None


def _told(maps: Maps, frame: str | None) -> Maps:
    if frame is None:
        return maps
    if maps.frame not in (None, frame):
        log.warn(f"{maps.name} says its frame is {maps.frame}, but --frame makes it {frame}")
    return replace(maps, frame=frame)
