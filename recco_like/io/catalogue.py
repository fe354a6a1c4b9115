"""Catalogues of galaxies or randoms, read a chunk at a time."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import astropy.table
import numpy as np
from astropy.io import fits

from recco_like import log
from recco_like.data.catalogue import Catalogue, Chunk
from recco_like.data.record import Record
from recco_like.errors import InputError, unknown_name
from recco_like.io import files, text, units
from recco_like.io.streams import open_stream
from recco_like.io.table_stream import Stream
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


# The unit of each column that has one.
_UNITS = {"ra": "deg", "dec": "deg", "z": "", "z_error": ""}

# Coordinates that all lie within these many degrees of zero may be in radians.
_RADIAN_REACH = (6.284, 1.571)


@dataclass(frozen=True)
class _Request:
    """The columns that a caller asks for, each by its role, which is a field of `Chunk`."""

    given: dict[str, str]  #: names that the table must have
    optional: dict[str, str]  #: names that are tried before the usual ones
    needed: set[str]  #: the roles that must have a column
    frame: str | None  #: of the coordinates, if the user states it


@dataclass(frozen=True)
class _Part:
    """One table of a catalogue."""

    table: Stream
    names: dict[str, str]  #: the column of each role
    titles: dict[str, str]  #: the same with the units that the file or the user states
    frame: str

    def without_redshifts(self) -> "_Part":
        """The same with no column for z."""
        return replace(self, names={role: name for role, name in self.names.items() if role != "z"})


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
    given = _by_role(columns)
    need_z = need_z and "sample" not in given
    needed = {"ra", "dec", *given}
    if need_z:
        needed.add("z")
    request = _Request(
        given=given,
        optional=_by_role(optional),
        needed=needed,
        frame=frame_named(frame, "the catalogue's frame"),
    )
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError("the list of catalogues is empty")

    parts = [_open_part(source, request) for source in sources]
    if not need_z and not all(map(_has_redshifts, parts)):
        parts = [part.without_redshifts() for part in parts]
    for part in parts[1:]:
        _check_alike(parts[0], part)

    def read() -> Iterator[Chunk]:
        for part in parts:
            yield from _chunks(part, rows, need_z)

    labels = [part.table.label for part in parts]
    if len(labels) > 3:
        labels = [*labels[:3], "..."]
    return Catalogue(
        name=", ".join(labels),
        read=read,
        roles=frozenset(parts[0].names),
        frame=parts[0].frame,
        records=tuple(_record_of(part.table) for part in parts),
    )


def write_catalogue(
    path: str | Path, columns: Mapping[str, Array], record: Record, overwrite: bool = False
) -> None:
    """Writes a FITS table of these columns. RA and DEC are in degrees."""
    hdu = fits.table_to_hdu(astropy.table.Table(dict(columns), copy=False))
    hdu.name = "CATALOGUE"
    for column in hdu.columns:
        if column.name.upper() in ("RA", "DEC"):
            column.unit = "deg"
    hdu.header.update(record.to_cards())
    with files.writing(path, overwrite) as scratch:
        hdu.writeto(scratch)


# Which column has which role.


def _by_role(columns: Mapping[str, str] | None) -> dict[str, str]:
    names = {str(role).lower(): str(name) for role, name in (columns or {}).items()}
    unknown = names.keys() - set(_ROLES)
    if unknown:
        raise InputError(f"catalogue columns: {unknown_name('column', min(unknown), _ROLES)}")
    return names


def _open_part(source: Any, request: _Request) -> _Part:
    """Each role goes to the first of its possible names that the table has."""
    table = _open_table(source, request)
    stated_in_header = None
    with suppress(InputError):
        stated_in_header = stated_frame(table.header, table.label)

    names = {}
    titles = {}
    for role in _ROLES:
        choices = _possible_names(role, request, stated_in_header)
        name, matches = _first_present(table, choices)
        if len(matches) == 1:
            names[role] = matches[0]
            titles[role] = table.title(matches[0]) + _brackets(name.removeprefix(matches[0]))
        elif role in request.needed or (matches and role != "z"):
            raise InputError(
                f"{table.label} has {len(matches) or 'no'} columns named '{name or choices[0]}'; "
                f"say which of these is {role}: {', '.join(table.names)}"
            )
    if "weight" not in names:
        _warn_of_unused_weights(table, used=list(names.values()))
    frame = _choose_frame(table, names["ra"], request.frame, stated_in_header)
    return _Part(table=table, names=names, titles=titles, frame=frame)


def _open_table(source: Any, request: _Request) -> Stream:
    """The table that has a longitude."""
    if "ra" in request.given:
        longitudes = [request.given["ra"]]
    else:
        longitudes = [request.optional.get("ra", "RA"), _AXES[request.frame or "C"][0], "RA"]

    def is_longitude(column: str) -> bool:
        return any(_is_named(column, name) for name in longitudes)

    table, choice = open_stream(source, is_longitude)
    if choice is not None:
        raise InputError(f"{table.label}: no table is named '{choice}'; name columns by their role")
    if table.is_image:
        raise InputError(
            f"{table.label}: this is a plain array, whose columns have no names; save a table or "
            "a structured array with the fields RA, DEC and Z"
        )
    return table


def _possible_names(role: str, request: _Request, stated_in_header: str | None) -> list[str]:
    """The names that a role's column may have, the preferred first."""
    if role in request.given:
        return [request.given[role]]
    frames = [request.frame, "C"] if request.frame else ["C", stated_in_header or "C"]
    usual = {
        "ra": [_AXES[frame][0] for frame in frames],
        "dec": [_AXES[frame][1] for frame in frames],
        "z": ["Z"],
        "weight": ["WEIGHT"],
    }
    preferred = [request.optional[role]] if role in request.optional else []
    return preferred + usual.get(role, [])


def _first_present(table: Stream, names: list[str]) -> tuple[str, list[str]]:
    """The first name that any column has, and those columns, by the strictest comparison."""
    for name in names:
        loose = [column for column in table.names if _is_named(column, name)]
        same_but_for_case = [column for column in loose if column.lower() == name.lower()]
        if name in table.names:
            return name, [name]
        if loose:
            return name, same_but_for_case or loose
    return "", []


def _is_named(column: str, name: str) -> bool:
    """Whether a column has this name, apart from letter case and from a unit in brackets."""
    column = column.lower()
    name = name.lower()
    return column in (name, _without_brackets(name)) or _without_brackets(column) == name


def _brackets(name: str) -> str:
    return "".join(re.findall(units.BRACKETS, name))


def _without_brackets(name: str) -> str:
    return re.sub(units.BRACKETS, "", name)


def _warn_of_unused_weights(table: Stream, used: list[str]) -> None:
    like_weights = [name for name in table.names if re.search("weight|^w(t|ei|_|$)", name.lower())]
    unused = [name for name in like_weights if name not in used]
    if unused:
        log.warn(
            f"{table.label} has no column WEIGHT, so its rows are not weighted; to use "
            f"{' or '.join(unused)}, name it as the weight column"
        )


def _choose_frame(
    table: Stream, longitude: str, users_frame: str | None, stated_in_header: str | None
) -> str:
    """The user's word counts, and then the header's. A column's name can only raise a doubt."""
    name = units.words(_without_brackets(longitude))
    by_name = next((key for key, pattern in _LONGITUDES.items() if re.search(pattern, name)), None)
    if users_frame:
        frame = users_frame
    elif stated_in_header and by_name != "C":
        frame = stated_in_header
    else:
        frame = "C"

    reading = f"{table.label}: '{longitude}' is read as {FRAME_NAMES[frame]}"
    try:
        if frame != "G":
            check_equinox(table.header, table.label)
    except InputError as error:
        if not users_frame:
            raise InputError(f"{error}, or overrule the header with --frame catalogue=C") from None
        log.warn(f"{reading} of J2000, as you say, although the header has another equinox")
    if "1950" in longitude:
        log.warn(f"{reading} of J2000, but its name says 1950; convert the coordinates to ICRS")
    for witness, other in (("its name", by_name), ("the header", stated_in_header)):
        if other not in (None, frame):
            log.warn(
                f"{reading}, but {witness} says {FRAME_NAMES[other]}; see --frame catalogue={other}"
            )
    return frame


def _has_redshifts(part: _Part) -> bool:
    """Whether any row has a redshift above zero. DESI's imaging randoms all have -1."""
    if "z" not in part.names:
        return False
    try:
        _unit_factor(part, "z")
    except InputError as error:
        log.warn(f"{error}; the redshifts are not used")
        return False
    for (z,) in part.table.blocks([part.names["z"]], 2**17):
        if z.ndim == 1 and (_as_floats(z) > 0).any():
            return True
    log.inform(f"{part.table.label}: '{part.names['z']}' is a placeholder, and not a redshift")
    return False


def _check_alike(first: _Part, other: _Part) -> None:
    """The tables of one catalogue must have the same roles and the same frame."""
    both = f"{first.table.label} and {other.table.label}"
    in_only_one = first.names.keys() ^ other.names.keys()
    if in_only_one:
        name = (first.names | other.names)[min(in_only_one)]
        raise InputError(f"only one of {both} has the column '{name.upper()}'")
    if first.frame != other.frame:
        raise InputError(f"{both} state different frames; convert one of them")


def _record_of(table: Stream) -> Record:
    """Another program's LMAX is no band limit of a catalogue, so only our own headers count."""
    if "RECCOFMT" not in table.header:
        return Record()
    return Record.from_cards(table.header, table.label)


# The rows.


def _chunks(part: _Part, rows: int, need_z: bool) -> Iterator[Chunk]:
    """The checked rows of one table. What only the whole table can show is reported at its end."""
    factors = {role: _unit_factor(part, role) for role in part.names}
    n_rows = 0
    n_without_z = 0
    reach = np.zeros(2)  # the largest |ra| and |dec|
    for block in part.table.blocks(list(part.names.values()), rows):
        arrays = {}
        for role, column in zip(part.names, block, strict=True):
            cells = _Cells(part.table.label, part.names[role], column, rows_before=n_rows)
            if role == "sample":
                arrays[role] = cells.samples()
            elif role == "z" and not need_z:
                arrays[role] = cells.numbers_or_nan()
                n_without_z += int(np.isnan(arrays[role]).sum())
            else:
                arrays[role] = cells.numbers_in_range(role, factors[role])
        ra = arrays["ra"]
        n_rows += ra.size
        reach = np.maximum(reach, [np.abs(arrays[role]).max(initial=0) for role in ("ra", "dec")])
        ra[ra < 0] += 360
        defaults: dict[str, Any] = {"z": None, "weight": np.ones(ra.size)}
        yield Chunk(**defaults | arrays)
    _report(part, n_rows, n_without_z, reach)


def _report(part: _Part, n_rows: int, n_without_z: int, reach: Array) -> None:
    label = part.table.label
    if not n_rows:
        raise InputError(f"{label}: the catalogue has no rows")
    if n_without_z and "sample" not in part.names:
        log.warn(
            f"{label}: {n_without_z} of {n_rows} rows have no redshift; any binning by z drops them"
        )
    if not _brackets(part.titles["ra"]) and (reach <= _RADIAN_REACH).all():
        log.warn(
            f"{label}: every row lies within 6.3° and ±1.6°, as if in radians; state the unit, as "
            f"in --columns ra='{part.names['ra']} [rad]' dec='{part.names['dec']} [rad]', or [deg]"
        )
    used = ", ".join(f"{role} from '{part.titles[role]}'" for role in part.names)
    log.inform(f"{label}: {n_rows} rows, with {used}")


def _unit_factor(part: _Part, role: str) -> float:
    """What brings a column to our unit. Only brackets count: RA_K is a position in the K band."""
    if role not in _UNITS:
        return 1
    return units.factor(part.table.label, f"{role}{_brackets(part.titles[role])}", _UNITS[role])


def _holds_text(values: Array) -> bool:
    return values.dtype.kind in "OSU"


def _as_floats(column: Any) -> Array:
    """A masked column as floats, with NaN for every cell that holds no number."""
    values = column.data
    if _holds_text(values):
        values = np.array([text.to_float(cell.strip()) for cell in values.astype(str)], float)
    values = values.astype(float)
    if np.ma.is_masked(column):
        values[column.mask] = np.nan
    return values


class _Cells:
    """One masked column of a block of rows. Its methods convert it, or name its first bad row."""

    def __init__(self, label: str, name: str, column: Any, rows_before: int) -> None:
        self._label = label
        self._name = name
        self._column = column
        self._rows_before = rows_before
        if column.ndim != 1 or column.dtype.kind not in "biufOSU":
            raise InputError(f"{label}: the column '{name}' has several values in each row")

    def numbers_or_nan(self) -> Array:
        """Floats, with NaN for whatever is no finite number."""
        values = _as_floats(self._column)
        return np.where(np.isfinite(values), values, np.nan)

    def numbers_in_range(self, role: str, factor: float) -> Array:
        """Floats, times the factor of their unit, in the range of their role."""
        values = self._present()
        if _holds_text(values):
            numbers = _as_floats(self._column)
            self._refuse(np.isnan(numbers), values, "holds '{}', which is not a number")
            values = numbers
        values = self._finite(values)

        low, high, remedy = _RANGES[role]
        if factor != 1:
            values *= factor
            # π in single precision is a little over 180°.
            nearest = values.clip(low, high)
            values = np.where(np.abs(values - nearest) < 1e-4, nearest, values)
        span = f", outside {low:g} to {high:g}" if np.isfinite(high) else ""
        self._refuse((values < low) | (values > high), values, f"holds {{}}{span}; {remedy}")
        return values

    def samples(self) -> Array:
        """Integers, or else names."""
        values = self._present()
        if _holds_text(values):
            are_numbers = all(re.fullmatch(r"[-+]?\d+(\.0*)?", word) for word in np.unique(values))
            return values.astype(float).astype(int) if are_numbers else values
        if values.dtype.kind not in "iu":
            values = self._finite(values)
            cause = "holds {}, which is neither a whole number nor a name"
            self._refuse(values != np.round(values), values, cause)
        return values.astype(int)

    def _present(self) -> Array:
        """The values, of which none may be masked or empty. Text loses its blanks."""
        values = self._column.data
        self._refuse(np.ma.getmask(self._column), values, f"is NaN or has no value; {_DROP}")
        if _holds_text(values):
            values = np.char.strip(values.astype(str))
            is_empty = np.isin(np.char.lower(values), ["", "nan", "none"])
            self._refuse(is_empty, values, f"is NaN or empty; {_DROP}")
        return values

    def _finite(self, values: Array) -> Array:
        values = values.astype(float)
        self._refuse(~np.isfinite(values), values, f"is NaN or infinite; {_DROP}")
        return values

    def _refuse(self, bad: Any, values: Array, cause: str) -> None:
        """Raises for the first bad row, if there is one. Its value goes in any {} of the cause."""
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"{self._label}, row {self._rows_before + row + 1}: the column '{self._name}' "
                f"{cause.format(values[row])}"
            )
