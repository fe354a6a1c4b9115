"""Catalogues of galaxies or randoms, read a chunk at a time."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from recco_like import log
from recco_like.data.catalogue import Catalogue, Chunk
from recco_like.data.record import Record
from recco_like.errors import InputError, unknown_name
from recco_like.io import files, text, units
from recco_like.io.streams import Stream, open_stream
from recco_like.numerics import Array
from recco_like.sky.frames import FRAME_NAMES, check_equinox, frame_named, stated_frame

_DROP = "remove such rows, or name another column"

#: The range of each column of numbers, and the remedy. The caller counts redshifts beyond the bins.
_RANGES = {
    "ra": (-180, 360, "state its unit, as in ra='RA [arcsec]'"),
    "dec": (-90, 90, "check that it is a latitude in degrees"),
    "z": (-np.inf, np.inf, ""),
    "weight": (0, np.inf, f"a weight cannot be negative, so {_DROP}"),
    "velocity_weight": (0, np.inf, f"a weight cannot be negative, so {_DROP}"),
    "z_error": (np.finfo(float).tiny, np.inf, f"an error must be positive, so {_DROP}"),
}
_ROLES = (*_RANGES, "sample")

#: The usual names of each frame's coordinates, and what a name of its longitude looks like.
_AXES = {"C": ("RA", "DEC"), "G": ("GLON", "GLAT"), "E": ("ELON", "ELAT")}
_LONGITUDES = {
    "C": r"\b(raj?|right|alpha)\b",
    "G": r"\bglon|\bgal\w* l(on\w*)?\b|\bl(ii)?$|^l gal",
    "E": r"\belon|\becl",
}


@dataclass(frozen=True)
class _Part:
    """One table of a catalogue."""

    table: Stream
    names: dict[str, str]  #: the column of each role
    titles: dict[str, str]  #: the same with the units that the file or the user states
    frame: str


def read_catalogue(
    sources: Any,
    columns: Mapping[str, str] | None = None,
    *,
    need_z: bool = True,
    optional: Mapping[str, str] | None = None,
    frame: str | None = None,
    rows: int = 1_000_000,
) -> Catalogue:
    """A catalogue whose columns have been checked, and whose chunks have at most `rows` rows.

    A source is a file of any table format (FILE:TABLE if it holds several catalogues), a mapping
    of arrays, a structured array, or an astropy or pandas table. `sources` is one or a list.

    `columns` names the column of any field of `Chunk`, in any letter case. A unit may follow, as
    in "RA [rad]". `optional` is the same, but those columns may be absent: randoms take the
    galaxies' names in this way. `frame` is that of the coordinates, if the user states it.

    A redshift that is not needed, as beside a "sample" column, may be NaN. If no row of a
    table has a positive one, the catalogue has none. Errors count rows from 1.
    """
    given, optional = (
        {str(k).lower(): str(x) for k, x in (m or {}).items()} for m in (columns, optional)
    )
    if unknown := (given | optional).keys() - set(_ROLES):
        raise InputError(f"catalogue columns: {unknown_name('column', min(unknown), _ROLES)}")
    need_z = need_z and "sample" not in given
    needed = {"ra", "dec", *given, *(["z"] if need_z else [])}
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError("the list of catalogues is empty")
    frame = frame_named(frame, "the catalogue's frame")
    parts = [_part(source, given, optional, needed, frame) for source in sources]
    if not need_z and not all(map(_has_redshifts, parts)):
        parts = [replace(p, names={k: x for k, x in p.names.items() if k != "z"}) for p in parts]
    for part in parts:
        both = f"{parts[0].table.label} and {part.table.label}"
        if odd := part.names.keys() ^ parts[0].names.keys():
            name = (parts[0].names | part.names)[min(odd)]
            raise InputError(f"only one of {both} has the column '{name.upper()}'")
        if part.frame != parts[0].frame:
            raise InputError(f"{both} state different frames; convert one of them")

    def read() -> Iterator[Chunk]:
        return itertools.chain.from_iterable(_chunks(part, rows, need_z) for part in parts)

    tables = [part.table for part in parts]
    name = ", ".join(table.label for table in tables[:3]) + (", ..." if tables[3:] else "")
    ours = [(t.header if "RECCOFMT" in t.header else {}, t.label) for t in tables]
    records = tuple(itertools.starmap(Record.from_cards, ours))
    return Catalogue(name, read, frozenset(parts[0].names), parts[0].frame, records)


def write_catalogue(
    path: str | Path, columns: Mapping[str, Array], record: Record, overwrite: bool = False
) -> None:
    """Writes a FITS table of these columns. RA and DEC are in degrees."""
    hdu = fits.table_to_hdu(Table(dict(columns), copy=False))
    hdu.name = "CATALOGUE"
    for column in hdu.columns:
        if column.name.upper() in ("RA", "DEC"):
            column.unit = "deg"
    hdu.header.update(record.to_cards())
    with files.writing(path, overwrite) as scratch:
        hdu.writeto(scratch)


def _is_named(column: str, name: str) -> bool:
    """Whether a column has this name, apart from letter case and from a unit in brackets."""
    bare = [re.sub(units.BRACKETS, "", x).lower() for x in (column, name)]
    return column.lower() in (name.lower(), bare[1]) or bare[0] == name.lower()


def _part(
    source: Any, given: dict[str, str], optional: dict[str, str], needed: set[str], told: str | None
) -> _Part:
    """Each role goes to the first of its possible names that the table has."""
    sought = [(optional | given).get("ra", "RA"), _AXES[told or "C"][0], "RA"]
    sought = sought[:1] if "ra" in given else sought
    table, choice = open_stream(source, lambda name: any(_is_named(name, x) for x in sought))
    if choice is not None:
        raise InputError(f"{table.label}: no table is named '{choice}'; name columns by their role")
    stated = None
    with suppress(InputError):
        stated = stated_frame(table.header, table.label)
    axes = [_AXES[frame] for frame in ((told, "C") if told else ("C", stated or "C"))]
    usual = {"ra": [x for x, _ in axes], "dec": [y for _, y in axes]}
    usual |= {"z": ["Z"], "weight": ["WEIGHT"]}
    names, titles = {}, {}
    for role in _ROLES:
        choices = [optional[role]] if role in optional else []
        choices = [given[role]] if role in given else choices + usual.get(role, [])
        name, found = next(((x, c) for x in choices if (c := _columns(table, x))), ("", []))
        if len(found) == 1:
            names[role] = found[0]
            titles[role] = table.title(found[0]) + _brackets(name.removeprefix(found[0]))
        elif role in needed or (found and role != "z"):
            raise InputError(
                f"{table.label} has {len(found) or 'no'} columns named '{name or choices[0]}'; "
                f"say which of these is {role}: {', '.join(table.names)}"
            )
    unused = [c for c in table.names if re.search("weight|^w(t|ei|_|$)", c.lower())]
    if (unused := [c for c in unused if c not in names.values()]) and "weight" not in names:
        log.warn(
            f"{table.label} has no column WEIGHT, so its rows are not weighted; to use "
            f"{' or '.join(unused)}, name it as the weight column"
        )
    return _Part(table, names, titles, _frame(table, names["ra"], told, stated))


def _columns(table: Stream, name: str) -> list[str]:
    """Those of this name, by the strictest comparison that finds any."""
    loose = [column for column in table.names if _is_named(column, name)]
    close = [column for column in loose if column.lower() == name.lower()]
    return [name] if name in table.names else close or loose


def _brackets(name: str) -> str:
    return "".join(re.findall(units.BRACKETS, name))


def _frame(table: Stream, longitude: str, told: str | None, stated: str | None) -> str:
    """The user's word counts, and then the header's. A column's name can only raise a doubt."""
    name = units.words(re.sub(units.BRACKETS, "", longitude))
    named = next((f for f, pattern in _LONGITUDES.items() if re.search(pattern, name)), None)
    frame = told or (stated if stated and named != "C" else "C")
    read = f"{table.label}: '{longitude}' is read as {FRAME_NAMES[frame]}"
    try:
        if frame != "G":
            check_equinox(table.header, table.label)
    except InputError as error:
        if not told:
            raise InputError(f"{error}, or overrule the header with --frame catalogue=C") from None
        log.warn(f"{read} of J2000, as you say, although the header has another equinox")
    if "1950" in longitude:
        log.warn(f"{read} of J2000, but its name says 1950; convert the coordinates to ICRS")
    for source, other in (("its name", named), ("the header", stated)):
        if other not in (None, frame):
            log.warn(
                f"{read}, but {source} says {FRAME_NAMES[other]}; see --frame catalogue={other}"
            )
    return frame


def _has_redshifts(part: _Part) -> bool:
    """Whether any row has a redshift above zero. DESI's imaging randoms all have -1."""
    if (name := part.names.get("z")) is None:
        return False
    try:
        _scale(part, "z")
    except InputError as error:
        log.warn(f"{error}; the redshifts are not used")
        return False
    if any(z.ndim == 1 and (_numbers(z) > 0).any() for (z,) in part.table.blocks([name], 2**17)):
        return True
    log.inform(f"{part.table.label}: '{name}' is a placeholder, and not a redshift")
    return False


def _scale(part: _Part, role: str) -> float:
    """What brings a column to our unit. Only brackets count: RA_K is a position in the K band."""
    unit = {"ra": "deg", "dec": "deg", "z": "", "z_error": ""}.get(role)
    name = f"{role}{_brackets(part.titles[role])}"
    return 1 if unit is None else units.factor(part.table.label, name, unit)


def _numbers(column: Any) -> Array:
    """Floats, with NaN for every cell that holds no number."""
    values = column.data
    if values.dtype.kind in "OSU":
        values = np.array([text.to_float(cell.strip()) for cell in values.astype(str)], float)
    values = values.astype(float)
    if np.ma.is_masked(column):
        values[column.mask] = np.nan
    return values


def _chunks(part: _Part, rows: int, need_z: bool) -> Iterator[Chunk]:
    label, done, unknown, reach = part.table.label, 0, 0, np.zeros(2)
    scales = {role: _scale(part, role) for role in part.names}
    for block in part.table.blocks(list(part.names.values()), rows):
        arrays = {
            role: _checked(part, role, column, done, scales[role], role == "z" and not need_z)
            for role, column in zip(part.names, block, strict=True)
        }
        ra = arrays["ra"]
        done += ra.size
        unknown += int(np.isnan(arrays.get("z", 0)).sum())
        reach = np.maximum(reach, [np.abs(arrays[x]).max(initial=0) for x in ("ra", "dec")])
        ra[ra < 0] += 360
        absent: dict[str, Any] = {"z": None, "weight": np.ones(ra.size)}
        yield Chunk(**absent | arrays)
    if not done:
        raise InputError(f"{label}: the catalogue has no rows")
    if unknown and "sample" not in part.names:
        log.warn(f"{label}: {unknown} of {done} rows have no redshift; any binning by z drops them")
    if not _brackets(part.titles["ra"]) and (reach <= [6.284, 1.571]).all():
        log.warn(
            f"{label}: every row lies within 6.3° and ±1.6°, as if in radians; state the unit, as "
            f"in --columns ra='{part.names['ra']} [rad]' dec='{part.names['dec']} [rad]', or [deg]"
        )
    used = ", ".join(f"{role} from '{part.titles[role]}'" for role in part.names)
    log.inform(f"{label}: {done} rows, with {used}")


def _checked(part: _Part, role: str, column: Any, done: int, scale: float, gaps: bool) -> Array:
    """The values of one column in a block of rows. With `gaps`, some may be NaN."""
    where, values = part.table.label, column.data

    def refuse(bad: Array, cause: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            what = f"the column '{part.names[role]}' {cause.format(values[row])}"
            raise InputError(f"{where}, row {done + row + 1}: {what}")

    if values.ndim != 1 or values.dtype.kind not in "biufOSU":
        raise InputError(f"{where}: the column '{part.names[role]}' has several values in each row")
    if gaps:
        return np.where(np.isfinite(values := _numbers(column)), values, np.nan)
    refuse(np.ma.getmask(column), f"is NaN or has no value; {_DROP}")
    if values.dtype.kind in "OSU":
        values = np.char.strip(values.astype(str))
        refuse(np.isin(np.char.lower(values), ["", "nan", "none"]), f"is NaN or empty; {_DROP}")
        if role == "sample":
            numbered = all(re.fullmatch(r"[-+]?\d+(\.0*)?", x) for x in np.unique(values))
            return values.astype(float).astype(int) if numbered else values
        refuse(np.isnan(numbers := _numbers(column)), "holds '{}', which is not a number")
        values = numbers
    if role == "sample" and values.dtype.kind in "iu":
        return values.astype(int)
    values = values.astype(float)
    refuse(~np.isfinite(values), f"is NaN or infinite; {_DROP}")
    if role == "sample":
        refuse(values != np.round(values), "holds {}, which is neither a whole number nor a name")
        return values.astype(int)
    low, high, remedy = _RANGES[role]
    if scale != 1:
        # π in single precision is a little over 180°.
        values *= scale
        nearest = values.clip(low, high)
        values = np.where(np.abs(values - nearest) < 1e-4, nearest, values)
    span = f", outside {low:g} to {high:g}" if np.isfinite(high) else ""
    refuse((values < low) | (values > high), f"holds {{}}{span}; {remedy}")
    return values
