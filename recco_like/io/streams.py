"""Opens the tables in a file as streams, and chooses among them.

The binary formats are here: FITS, HDF5, Parquet, VOTable and NumPy's.
"""

import io
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import astropy.table
import numpy as np
from astropy.io import fits
from astropy.table.meta import get_header_from_yaml

from recco_like import log
from recco_like.errors import InputError, unknown_name
from recco_like.io import files
from recco_like.io.fits_maps import keywords
from recco_like.io.table_stream import (
    Blocks,
    NameTest,
    Stream,
    as_header,
    distinct_names,
    sliced,
    stream_in_memory,
    unit_of,
)
from recco_like.io.text_streams import describes_its_columns, open_text

# So many bytes of a file are held at once.
_BUFFER = 2**23

# Astropy's name, in HDF5, for its YAML that describes a table.
_HDF5_NOTES = "__table_column_meta__"


def open_stream(source: Any, sought: NameTest) -> tuple[Stream, str | None]:
    """A table in memory, or that of FILE[:TABLE][:COLUMN], with the COLUMN.

    Of several tables, the one is taken that has a column with a `sought` name.
    """
    if not isinstance(source, str | Path):
        return stream_in_memory(source), None
    path, choices = files.split_choices(source)
    streams = _streams_in(path, sought)
    if choices:
        for stream in streams:
            if choices[0].strip("/ ").lower() in stream.aliases:
                return stream, ":".join(choices[1:]) or None
    if len(choices) > 1 and len(streams) > 1:
        known = [stream.aliases[0] for stream in streams]
        raise InputError(f"{path}: {unknown_name('table', choices[0], known)}")

    tables = [stream for stream in streams if not stream.is_image] or streams
    candidates = [stream for stream in tables if any(map(sought, stream.names))] or tables
    if len(candidates) > 1:
        labels = ", ".join(stream.label for stream in candidates)
        raise InputError(f"{path} holds several tables; choose among {labels}")
    chosen = candidates[0]
    others = [stream.label for stream in streams if stream is not chosen]
    if others:
        log.inform(f"{chosen.label} is read, and not {', '.join(others)}")
    return chosen, ":".join(choices) or None


def is_plain_text(path: Path) -> bool:
    """Whether a file is text in none of the dialects that describe their own columns."""
    return files.format_of(path) == "text" and not describes_its_columns(path)


def _streams_in(path: Path, sought: NameTest) -> list[Stream]:
    """Every table of a file, with its label."""
    openers = {
        "fits": _open_fits,
        "hdf5": _open_hdf5,
        "parquet": _open_parquet,
        "votable": _open_votable,
        "npy": _open_npy,
        "npz": _open_npz,
    }
    with files.damage(path), warnings.catch_warnings(action="ignore"):
        file_format = files.format_of(path)
        streams = (
            openers[file_format](path) if file_format in openers else [open_text(path, sought)]
        )
    if not streams:
        raise InputError(f"{path}: the file holds no table")
    if len(streams) == 1:
        return [replace(streams[0], label=str(path))]
    return [replace(stream, label=f"{path}:{stream.aliases[0]}") for stream in streams]


def _with_astropy_notes(stream: Stream, lines: Iterable[bytes]) -> Stream:
    """With the units and the header that astropy stores as YAML."""
    notes = get_header_from_yaml(line.decode() for line in lines)
    stated = {column["name"]: column.get("unit") for column in notes["datatype"]}
    units = {name: stated.get(name) or unit for name, unit in stream.units.items()}
    return replace(stream, units=units, header=as_header(notes.get("meta", {})))


# FITS


def _open_fits(path: Path) -> list[Stream]:
    streams: list[Stream] = []
    with fits.open(path) as hdus:
        for index, hdu in enumerate(hdus):
            header = keywords(hdus, index)
            if hdu.is_image and hdu.size:
                stream = Stream({"": header.get("BUNIT")}, partial(_fits_image, path, index))
            elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image:
                stream = _fits_table(path, index, hdu)
            else:
                continue
            name = hdu.name.lower()
            if not name or any(name == earlier.aliases[0] for earlier in streams):
                name = str(index)
            aliases: tuple[str, ...] = (name, f"hdu{index}")
            if hdu.is_image and name.isdecimal():
                aliases = aliases[1:]  # After an image, a number chooses a column.
            streams.append(replace(stream, header=header, aliases=aliases))
    return streams


def _fits_image(path: Path, index: int, names: list[str], rows: int) -> Blocks:
    yield [fits.getdata(path, index, memmap=False)]


def _fits_table(path: Path, index: int, hdu: fits.BinTableHDU | fits.TableHDU) -> Stream:
    all_names = distinct_names(column.name or "" for column in hdu.columns)
    columns = dict(zip(all_names, hdu.columns, strict=True))
    units = {name: column.unit or column.coord_unit for name, column in columns.items()}
    if isinstance(hdu, fits.BinTableHDU):
        table = _BinaryTable(
            path=path,
            columns=columns,
            offset=hdu.fileinfo()["datLoc"],
            row_bytes=hdu.header["NAXIS1"],
            n_rows=hdu.header["NAXIS2"],
        )
        return Stream(units, table.blocks)

    def read_ascii(names: list[str], rows: int) -> Blocks:
        whole = astropy.table.Table.read(path, "fits", index, unit_parse_strict="silent")
        return sliced(whole, names, rows)

    return Stream(units, read_ascii)


@dataclass(frozen=True)
class _BinaryTable:
    """A FITS table that is read plainly. Astropy's memory map would keep every page it had read."""

    path: Path
    columns: dict[str, fits.Column]
    offset: int  #: of the first row, in bytes
    row_bytes: int
    n_rows: int

    def blocks(self, names: list[str], rows: int) -> Blocks:
        """See `Stream.read`."""
        fields = [(name, column.dtype) for name, column in self.columns.items()]
        dtype = np.dtype(fields).newbyteorder(">")
        if dtype.itemsize != self.row_bytes:
            raise ValueError(
                f"its columns take {dtype.itemsize} bytes, and its rows {self.row_bytes}"
            )
        # Rows may be far wider than the columns that are wanted, so a block takes several reads.
        rows_in_buffer = min(rows, max(1, _BUFFER // self.row_bytes))
        with files.reading(self.path) as file:
            file.seek(self.offset)
            for start in range(0, self.n_rows, rows):
                stop = min(start + rows, self.n_rows)
                pieces: dict[str, list[Any]] = {name: [] for name in names}
                for row in range(start, stop, rows_in_buffer):
                    raw = self._read_rows(file, row, min(rows_in_buffer, stop - row))
                    records = np.frombuffer(raw, dtype)
                    for name in names:
                        pieces[name].append(records[name].copy())
                yield [
                    _physical(np.concatenate(pieces[name]), self.columns[name]) for name in names
                ]

    def _read_rows(self, file: Any, first: int, count: int) -> bytes:
        raw = file.read(count * self.row_bytes)
        if len(raw) < count * self.row_bytes:
            last = first + len(raw) // self.row_bytes
            raise InputError(
                f"{self.path}: the file is cut short after row {last} of {self.n_rows}"
            )
        return raw


def _physical(values: Any, column: fits.Column) -> Any:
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


# HDF5


def _open_hdf5(path: Path) -> list[Stream]:
    """A table is a dataset with named fields, or a group with a dataset for each column."""
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)

    units_of_tables: dict[str, dict[str, Any]] = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        if item.dtype.names:
            units_of_tables[name] = dict.fromkeys(item.dtype.names)
        elif item.ndim and not name.endswith(_HDF5_NOTES):
            group, _, column = name.rpartition("/")
            units_of_tables.setdefault(group, {})[column] = unit_of(item)

    streams = []
    with h5py.File(path) as file:
        file.visititems(visit)
        for name, units in units_of_tables.items():
            header = as_header(file.attrs) | as_header(file[name or "/"].attrs)
            stream = Stream(units, partial(_hdf5_blocks, path, name), header, (name.lower(),))
            notes = file.get(f"{name}.{_HDF5_NOTES}", header.get(_HDF5_NOTES.upper()))
            streams.append(stream if notes is None else _with_astropy_notes(stream, notes))
    return streams


def _hdf5_blocks(path: Path, table_name: str, names: list[str], rows: int) -> Blocks:
    import h5py

    with h5py.File(path) as file:
        table = file[table_name or "/"]
        if isinstance(table, h5py.Group):
            datasets = [table[name] for name in names]
            blocks = sliced(table, names, rows)
        else:
            datasets = [table] * len(names)
            blocks = _hdf5_fields(table, names, rows)
        files.check_size(path, datasets[0].shape[0], files.MAX_ROWS, "rows")
        for dataset in datasets:
            properties = dataset.id.get_create_plist()
            filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
            if not all(map(h5py.h5z.filter_avail, filters)):
                raise InputError(f"{path}: its compression needs `pip install hdf5plugin`")
        fill_values = [dataset.attrs.get("_FillValue") for dataset in datasets]
        for block in blocks:
            yield [
                column if fill is None else np.ma.array(column, mask=column == fill)
                for column, fill in zip(block, fill_values, strict=True)
            ]


def _hdf5_fields(dataset: Any, names: list[str], rows: int) -> Blocks:
    for start in range(0, len(dataset), rows):
        records = dataset.fields(names)[start : start + rows]
        yield [records[name] for name in names]


# Parquet, VOTable and NumPy


def _open_parquet(path: Path) -> list[Stream]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path}: Parquet needs pyarrow; install recco_like[surveys]") from None

    def as_masked(column: Any) -> Any:
        mask = column.is_null().to_numpy(zero_copy_only=False)
        return np.ma.array(column.to_numpy(zero_copy_only=False), mask=mask)

    def read(names: list[str], rows: int) -> Blocks:
        with parquet.ParquetFile(path, buffer_size=_BUFFER, pre_buffer=False) as file:
            # One reader for each group, which would otherwise keep all that it has read.
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(rows, [group], names, use_threads=False):
                    yield [as_masked(batch.column(name)) for name in names]

    schema = parquet.read_schema(path)
    units = {}
    for column in schema:
        attributes = column.metadata or {}
        units[column.name] = attributes.get(b"unit", attributes.get(b"units"))
    metadata = {key.decode(): value for key, value in (schema.metadata or {}).items()}
    stream = Stream(units, read, as_header(metadata))
    if metadata.get("table_meta_yaml"):
        stream = _with_astropy_notes(stream, metadata["table_meta_yaml"].splitlines())
    return [stream]


def _open_votable(path: Path) -> list[Stream]:
    from astropy.io import votable

    file = votable.parse(io.BytesIO(files.read_bytes(path)), verify="ignore")
    systems = {system.ID: system for system in file.iter_coosys()}
    streams = []
    for number, table in enumerate(file.iter_tables(), 1):
        # The coordinate system that a column refers to, or else the file's first.
        referred = [systems[field.ref] for field in table.fields if field.ref in systems]
        candidates = [*referred, *systems.values()]
        header = {}
        if candidates:
            frame = str(candidates[0].system).removeprefix("eq_")
            header = {"FRAME": frame, "RADESYS": frame, "EQUINOX": candidates[0].equinox}
        stream = stream_in_memory(table.to_table(use_names_over_ids=True))
        aliases = (str(table.name or number).lower(), str(number))
        streams.append(replace(stream, header=header, aliases=aliases))
    return streams


def _open_npy(path: Path) -> list[Stream]:
    """A structured array is a table. A plain one has no names, like an image."""
    with files.reading(path) as file:
        is_compressed = not isinstance(file, io.BufferedReader)
    if is_compressed:
        array = np.load(io.BytesIO(files.read_bytes(path)), allow_pickle=False)
    else:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names:
        return [stream_in_memory(array)]

    def read(names: list[str], rows: int) -> Blocks:
        yield [array]

    return [Stream({"": None}, read)]


def _open_npz(path: Path) -> list[Stream]:
    """Each array of an archive is a column."""

    def read(names: list[str], rows: int) -> Blocks:
        with files.reading(path) as file, np.load(file, allow_pickle=False) as archive:
            yield from sliced(archive, names, rows)

    with files.reading(path) as file, np.load(file, allow_pickle=False) as archive:
        return [Stream(dict.fromkeys(archive.files), read)]
