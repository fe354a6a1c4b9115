"""Tables of every format, as their columns' units, a header, and blocks of rows."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table, meta, represent_mixins_as_columns

from recco_like import log
from recco_like.errors import InputError, unknown_name
from recco_like.io import files, text
from recco_like.io.fits_maps import keywords

_BUFFER = 2**23  # bytes of a file that are held at once

Blocks = Iterator[list[Any]]
Sought = Callable[[str], Any]


@dataclass(frozen=True)
class Stream:
    """One table, of which only the header has been read."""

    units: dict[str, Any]  #: of every column, by name; an image has one column, named ""
    read: Callable[[list[str], int], Blocks]
    header: Mapping[str, Any] = field(default_factory=dict)  #: with keys in upper case
    aliases: tuple[str, ...] = ()  #: what chooses it in FILE:TABLE, in lower case
    label: str = "the catalogue"  #: for messages

    @property
    def names(self) -> list[str]:
        """Of the columns. Astropy keeps the mask of a column X beside it, as X.mask."""
        return [n for n in self.units if not (n.endswith(".mask") and n[:-5] in self.units)]

    def title(self, name: str) -> str:
        """The name of a column, followed by any unit in brackets."""
        unit = self.units[name]
        unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit).strip()
        return name if unit in ("", "None", "---") else f"{name} [{unit}]"

    def blocks(self, names: list[str], rows: int) -> Blocks:
        """These columns as masked arrays, at most `rows` rows at a time."""
        read = list(dict.fromkeys(n for x in names for n in (x, f"{x}.mask") if n in self.units))
        with files.damage(self.label):
            for block in self.read(read, rows):
                found = dict(zip(read, block, strict=True))
                yield [_masked(found[name], found.get(f"{name}.mask")) for name in names]


def open_stream(source: Any, sought: Sought) -> tuple[Stream, str | None]:
    """A table in memory, or that of FILE[:TABLE][:COLUMN], with the COLUMN.

    Of several tables, the one is taken that has a column with a `sought` name.
    """
    if not isinstance(source, str | Path):
        return _in_memory(source), None
    path, choices = files.split_choices(source)
    openers = {"fits": _fits, "hdf5": _hdf5, "parquet": _parquet, "votable": _votable}
    with files.damage(path), warnings.catch_warnings(action="ignore"):
        every = openers.get(files.format_of(path), partial(_text, sought=sought))(path)
    if not every:
        raise InputError(f"{path}: the file holds no table")
    every = [replace(s, label=f"{path}:{s.aliases[0]}" if every[1:] else str(path)) for s in every]
    if choices and (found := [s for s in every if choices[0].strip("/ ").lower() in s.aliases]):
        return found[0], ":".join(choices[1:]) or None
    if choices[1:] and every[1:]:
        known = [stream.aliases[0] for stream in every]
        raise InputError(f"{path}: {unknown_name('table', choices[0], known)}")
    tables = [stream for stream in every if stream.names != [""]] or every
    found = [stream for stream in tables if any(map(sought, stream.names))] or tables
    if len(found) > 1:
        labels = ", ".join(stream.label for stream in found)
        raise InputError(f"{path} holds several tables; choose among {labels}")
    if others := [stream.label for stream in every if stream is not found[0]]:
        log.inform(f"{found[0].label} is read, and not {', '.join(others)}")
    return found[0], ":".join(choices) or None


def is_plain_text(path: Path) -> bool:
    """Whether a file is text in none of the dialects that describe their own columns."""
    return files.format_of(path) == "text" and not _dialect(next(files.lines(path, 2000), []))


def _masked(column: Any, mask: Any) -> Any:
    own = getattr(column, "mask", np.ma.nomask)
    values = np.asarray(getattr(column, "unmasked", column))
    return np.ma.array(values, mask=own if mask is None else np.asarray(mask, bool) | own)


def _upper(header: Mapping[Any, Any]) -> dict[str, Any]:
    items = ((str(key).upper(), value) for key, value in header.items())
    return {key: x.decode(errors="replace") if isinstance(x, bytes) else x for key, x in items}


def _distinct(names: Iterable[str]) -> list[str]:
    """Columns that share a name are told apart by their numbers."""
    names = list(names)
    return [f"{n} (#{i})" if names.count(n) > 1 or not n else n for i, n in enumerate(names)]


def _sliced(table: Any, names: list[str], rows: int) -> Blocks:
    columns = [table[name] for name in names]
    columns = [
        c if hasattr(c, "shape") and not hasattr(c, "iloc") else np.array(c) for c in columns
    ]
    if len({column.shape[:1] for column in columns}) > 1 or not columns[0].shape:
        raise ValueError(f"the columns {', '.join(names)} differ in length")
    for start in range(0, len(columns[0]), rows):
        yield [column[start : start + rows] for column in columns]


def _unit(column: Any) -> Any:
    attributes = getattr(column, "attrs", {})
    return getattr(column, "unit", attributes.get("unit", attributes.get("units")))


def _in_memory(table: Any) -> Stream:
    names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None and not hasattr(table, "keys"):
        raise InputError(
            f"a catalogue is a file or a table with named columns, not a {type(table).__name__}"
        )
    described = table.columns if isinstance(table, fits.FITS_rec) else table
    units = {n: _unit(described[n]) for n in names or table.keys() if isinstance(n, str)}
    header = table.meta if isinstance(table, Table) else getattr(table, "attrs", {})
    return Stream(units, partial(_sliced, table), _upper(header))


def _described(stream: Stream, lines: Iterable[bytes]) -> Stream:
    """With the units and the header that astropy stores as YAML."""
    found = meta.get_header_from_yaml(line.decode() for line in lines)
    stated = {column["name"]: column.get("unit") for column in found["datatype"]}
    units = {name: stated.get(name) or unit for name, unit in stream.units.items()}
    return replace(stream, units=units, header=_upper(found.get("meta", {})))


def _fits(path: Path) -> list[Stream]:
    def whole(index: int, names: list[str], rows: int) -> Blocks:
        if names == [""]:
            return iter([[fits.getdata(path, index, memmap=False)]])
        return _sliced(Table.read(path, "fits", index, unit_parse_strict="silent"), names, rows)

    streams: list[Stream] = []
    with fits.open(path) as hdus:
        for index, hdu in enumerate(hdus):
            header, read = keywords(hdus, index), partial(whole, index)
            if hdu.is_image and hdu.size:
                units = {"": header.get("BUNIT")}
            elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image:
                names = _distinct(column.name or "" for column in hdu.columns)
                columns = dict(zip(names, hdu.columns, strict=True))
                units = {name: c.unit or c.coord_unit for name, c in columns.items()}
                if isinstance(hdu, fits.BinTableHDU):
                    place = hdu.fileinfo()["datLoc"], header["NAXIS1"], header["NAXIS2"]
                    read = partial(_fits_blocks, path, columns, *place)
            else:
                continue
            name = hdu.name.lower()
            name = name if name not in ("", *(s.aliases[0] for s in streams)) else str(index)
            own = () if hdu.is_image and name.isdecimal() else (name,)
            streams.append(Stream(units, read, header, (*own, f"hdu{index}")))
    return streams


def _fits_blocks(
    path: Path, columns: Any, offset: int, width: int, length: int, names: list[str], rows: int
) -> Blocks:
    """Plain reads, since every page of astropy's memory map stays with the process."""
    dtype = np.dtype([(name, c.dtype) for name, c in columns.items()]).newbyteorder(">")
    if dtype.itemsize != width:
        raise ValueError(f"its columns take {dtype.itemsize} bytes, and its rows {width}")
    step = min(rows, max(1, _BUFFER // width))
    with files.reading(path) as file:
        file.seek(offset)
        for start in range(0, length, rows):
            pieces: list[list[Any]] = []
            stop = min(start + rows, length)
            for row in range(start, stop, step):
                size = min(step, stop - row) * width
                if len(raw := file.read(size)) < size:
                    last = row + len(raw) // width
                    raise InputError(f"{path}: the file is cut short after row {last} of {length}")
                records = np.frombuffer(raw, dtype)
                pieces.append([records[name].copy() for name in names])
            joined = map(np.concatenate, zip(*pieces, strict=True))
            yield [_physical(x, columns[name]) for x, name in zip(joined, names, strict=True)]


def _physical(values: Any, column: Any) -> Any:
    """With the keywords TNULL, TSCAL and TZERO applied."""
    if column.format == "L":
        return np.ma.array(values == ord("T"), mask=values == 0)
    if column.format.p_format:
        raise ValueError(f"the rows of the column '{column.name}' vary in length")
    if column.null is not None and values.dtype.kind in "iu":
        values = np.ma.masked_equal(values, column.null)
    if column.bscale or column.bzero:
        return values.astype(float) * (column.bscale or 1) + (column.bzero or 0)
    return values


def _hdf5(path: Path) -> list[Stream]:
    """A table is a dataset with named fields, or a group with a dataset for each column."""
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)

    def read(name: str, names: list[str], rows: int) -> Blocks:
        with h5py.File(path) as file:
            table = file[name or "/"]
            grouped = isinstance(table, h5py.Group)
            sets = [table[n] if grouped else table for n in names]
            files.check_size(path, sets[0].shape[0], files.MAX_ROWS, "rows")
            for plist in (one.id.get_create_plist() for one in sets):
                filters = (plist.get_filter(i)[0] for i in range(plist.get_nfilters()))
                if not all(map(h5py.h5z.filter_avail, filters)):
                    raise InputError(f"{path}: its compression needs `pip install hdf5plugin`")
            fills = [one.attrs.get("_FillValue") for one in sets]
            starts = range(0, 0 if grouped else len(table), rows)
            records = (table.fields(names)[start : start + rows] for start in starts)
            fields = ([block[name] for name in names] for block in records)
            for block in _sliced(table, names, rows) if grouped else fields:
                pairs = zip(block, fills, strict=True)
                yield [x if fill is None else np.ma.array(x, mask=x == fill) for x, fill in pairs]

    found: dict[str, dict[str, Any]] = {}
    notes = "__table_column_meta__"

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.names:
            found[name] = dict.fromkeys(item.dtype.names)
        elif isinstance(item, h5py.Dataset) and item.ndim and not name.endswith(notes):
            group, _, column = name.rpartition("/")
            found.setdefault(group, {})[column] = _unit(item)

    streams = []
    with h5py.File(path) as file:
        file.visititems(visit)
        for name, units in found.items():
            header = _upper(file.attrs) | _upper(file[name or "/"].attrs)
            stream = Stream(units, partial(read, name), header, (name.lower(),))
            lines = file.get(f"{name}.{notes}", header.get(notes.upper()))
            streams.append(stream if lines is None else _described(stream, lines))
    return streams


def _parquet(path: Path) -> list[Stream]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path}: Parquet needs pyarrow; install recco_like[surveys]") from None

    def read(names: list[str], rows: int) -> Blocks:
        with parquet.ParquetFile(path, buffer_size=_BUFFER, pre_buffer=False) as file:
            # One reader for each group, which would otherwise keep all that it has read.
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(rows, [group], names, use_threads=False):
                    yield [
                        np.ma.array(c.to_numpy(False), mask=c.is_null().to_numpy(False))
                        for c in map(batch.column, names)
                    ]

    schema = parquet.read_schema(path)
    units = {f.name: (m := f.metadata or {}).get(b"unit", m.get(b"units")) for f in schema}
    header = _upper({key.decode(): x for key, x in (schema.metadata or {}).items()})
    stream, notes = Stream(units, read, header), (schema.metadata or {}).get(b"table_meta_yaml")
    return [_described(stream, notes.splitlines()) if notes else stream]


def _votable(path: Path) -> list[Stream]:
    from astropy.io import votable

    file, streams = votable.parse(io.BytesIO(files.read_bytes(path)), verify="ignore"), []
    systems = {system.ID: system for system in file.iter_coosys()}
    for index, table in enumerate(file.iter_tables(), 1):
        stream = _in_memory(table.to_table(use_names_over_ids=True))
        used, header = [systems[f.ref] for f in table.fields if f.ref in systems], {}
        if system := next(iter(used or systems.values()), None):
            name = str(system.system).removeprefix("eq_")
            header = {"FRAME": name, "RADESYS": name, "EQUINOX": system.equinox}
        aliases = (str(table.name or index).lower(), str(index))
        streams.append(replace(stream, header=header, aliases=aliases))
    return streams


def _dialect(head: list[str]) -> tuple[str, int] | None:
    """Astropy's name of a dialect that describes its columns, and the lines of its header."""
    filled = [(i, line) for i, line in enumerate(head, 1) if line.strip()]
    if filled and re.match(r"#\s*%ECSV", filled[0][1]):
        return "ecsv", next((i for i, line in filled if not line.startswith("#")), len(head))
    rules = [i for i, line in filled if re.fullmatch(r"[-=]{60,}\s*", line)]
    if rules and any(line.startswith("Byte-by-byte Description") for line in head):
        return "cds", rules[-1]
    rest = [(i, line) for i, line in filled if not line.startswith("\\")]
    bars = [i for i, _ in itertools.takewhile(lambda pair: pair[1].startswith("|"), rest)]
    types = r"(\|[\s-]*(d|do\w*|f|fl\w*|r|real|i|int\w*|l|long|c|char|date)[\s-]*)+\|\s*"
    return ("ipac", bars[-1]) if bars[1:] and re.fullmatch(types, rest[1][1]) else None


def _text(path: Path, sought: Sought) -> list[Stream]:
    head = next(files.lines(path, 2000), [])
    if dialect := _dialect(head):
        return [_astropy_text(path, head, *dialect)]
    layout = text.named_layout(head, sought) or text.find_layout(head, path)
    if not layout.names:
        raise InputError(f"{path}: expected a header that names each of the {layout.width} columns")
    columns = _distinct(layout.names)

    def read(names: list[str], rows: int) -> Blocks:
        places = [columns.index(name) for name in names]
        dtype = [(str(i), float if i in places else "S1") for i in range(layout.width)]
        first = layout.start + 1
        for lines in files.lines(path, min(rows, 100_000), layout.start):
            try:
                # NumPy is ten times faster, but knows only the plainest dialect.
                with warnings.catch_warnings(action="ignore"):
                    block = np.loadtxt(lines, dtype, None, layout.delimiter, ndmin=1)
                found = [block[str(i)] for i in places]
            except ValueError:
                cells = [row for _, row in layout.rows(lines, first, path)]
                found = [np.array([row[i] for row in cells]) for i in places]
            first += len(lines)
            if len(found[0]):
                yield found

    return [Stream(dict.fromkeys(columns), read)]


def _astropy_text(path: Path, head: list[str], form: str, start: int) -> Stream:
    """Each block of rows is parsed under a copy of the header."""

    def parsed(lines: list[str]) -> Table:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(head[:start] + lines, format=f"ascii.{form}", guess=False)
        return represent_mixins_as_columns(table)

    def read(names: list[str], rows: int) -> Blocks:
        for lines in files.lines(path, min(rows, 100_000), start):
            if any(map(str.strip, lines)):
                yield from _sliced(parsed(lines), names, rows)

    first = parsed(head[start : start + 10])
    cards = first.meta.get("keywords", {}) if form == "ipac" else {}
    cards = {key: card["value"] for key, card in cards.items()}
    stream = _in_memory(first)
    return replace(stream, read=read, header={**stream.header, **_upper(cards)})
