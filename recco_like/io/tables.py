"""Short tables of numbers, from text, FITS, HDF5 or Parquet files."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from recco_like.errors import InputError, unknown_name
from recco_like.io import files, text
from recco_like.io.streams import Stream, damage, open_streams
from recco_like.numerics import Array


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose cells are checked when their column is asked for."""

    label: str  #: for messages
    numbers: Array  #: (row, column), NaN where a cell holds no number
    names: tuple[str, ...] = ()  #: of every column, with any unit in brackets; or empty
    lines: list[int] | None = None  #: of each row, in a text file
    words: dict[tuple[int, int], str] = field(default_factory=dict)  #: the cells without a number
    choice: str | None = None  #: the COLUMN of FILE:COLUMN

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.numbers.shape[1]

    @property
    def values(self) -> Array:
        """(row, column) of a table that must hold nothing but finite numbers."""
        return np.column_stack([self.column(i) for i in range(self.width)])

    def column(self, index: int, padding: Array | bool = False) -> Array:
        """Finite numbers. In the rows of `padding`, NaN, infinite and empty cells become zero."""
        values = self.numbers[:, index]
        spared = np.broadcast_to(padding, values.shape)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            word = self.words.get((row, index))
            if word or not spared[row]:
                where = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
                cause = "empty cell" if word == "" else f"'{word or values[row]}' is not a number"
                raise InputError(f"{self.label}, {where}: {cause}, in {self.title(index)}")
        return np.where(np.isfinite(values), values, 0)

    def is_text(self, index: int) -> bool:
        """Whether a column holds words, and no number."""
        words = [word for (_, i), word in self.words.items() if i == index]
        return len(words) == len(self.numbers) and any(words)

    def title(self, *indices: int) -> str:
        """These columns, as messages name them."""
        titles = [f"{i} ('{self.names[i]}')" if self.names else str(i) for i in indices]
        return f"column{'s' * (len(titles) > 1)} {', '.join(titles)}"

    def find(self, column: int | str, option: str) -> int:
        """The index of a column that is given by its name, or by its number from 0."""
        wanted = str(column).strip().lower()
        for names in (self.names, [re.sub(r"\s+[\[(].*", "", name) for name in self.names]):
            if len(found := [i for i, name in enumerate(names) if name.lower() == wanted]) == 1:
                return column if isinstance(column, int) else found[0]
        if not re.fullmatch(r"-?\d+", wanted):
            cause = unknown_name("column", str(column), self.names)
            raise InputError(f"{self.label}: {cause if self.names else 'no header names columns'}")
        if not 0 <= int(wanted) < self.width:
            raise InputError(
                f"{self.label}: {option} asks for column {column}, but the columns are 0 to "
                f"{self.width - 1}"
            )
        return int(wanted)


def read_table(source: str | Path, sought: Callable[[str], Any] = bool) -> Table:
    """The table that FILE, FILE:TABLE, FILE:COLUMN or FILE:TABLE:COLUMN names.

    Of several tables in a file, the one is taken that has a `sought` column name.
    """
    path, choices = files.split_choices(source)
    form = files.format_of(path)
    if form == "text":
        return _from_text(path, ":".join(choices) or None)
    if form == "fits" and (image := _image(path)) is not None:
        return Table(str(path), image, choice=":".join(choices) or None)
    streams = open_streams(path)
    if choices and (named := [s for s in streams if s.name == choices[0].strip("/").lower()]):
        streams, choices = named, choices[1:]
    streams = [stream for stream in streams if any(map(sought, stream.units))] or streams
    if len(streams) > 1:
        labels = ", ".join(stream.label for stream in streams)
        raise InputError(f"{path} holds several tables; choose among {labels}")
    return _from_stream(streams[0], ":".join(choices) or None)


def _from_text(path: Path, choice: str | None) -> Table:
    lines = files.read_text(path).split("\n")
    layout = text.find_layout(lines, path)
    rows = list(layout.rows(lines[layout.start :], layout.start + 1, path))
    numbers = np.full((len(rows), layout.width), np.nan)
    words, marks = {}, {}
    for row, (line, cells) in enumerate(rows):
        for index, cell in enumerate(cells):
            if (number := text.to_float(cell)) is None:
                words[row, index] = cell
                continue
            numbers[row, index] = number
            for mark in ",.":
                if mark in cell and mark not in marks:
                    marks[mark] = f"'{cell}' on line {line}"
    if len(marks) > 1:
        raise InputError(
            f"{path}: {marks[',']} has a comma and {marks['.']} a point; use one decimal mark "
            "and no thousands separators"
        )
    return Table(str(path), numbers, layout.names, [line for line, _ in rows], words, choice)


def _image(path: Path) -> Array | None:
    """(row, column) from a FITS file that has no table: the longer axis of its image is rows."""
    with damage(path), files.reading(path) as file, fits.open(file) as hdus:
        if any(isinstance(hdu, fits.BinTableHDU | fits.TableHDU) for hdu in hdus):
            return None
        images = [np.atleast_2d(np.squeeze(hdu.data)).astype(float) for hdu in hdus if hdu.size]
    if len(images) != 1 or images[0].ndim > 2:
        raise InputError(f"{path}: the file holds no table")
    return images[0] if len(images[0]) > images[0].shape[1] else images[0].T


def _from_stream(stream: Stream, choice: str | None) -> Table:
    blocks = list(stream.blocks(list(stream.units), 10**6))
    columns: dict[str, Array] = {}
    for (name, unit), *pieces in zip(stream.units.items(), *blocks, strict=True):
        values = np.ma.concatenate(pieces) if pieces else np.ma.zeros(0)
        # A row may hold a whole curve, or a value for each of several samples.
        values = values[0] if len(values) == 1 and values.ndim > 1 else values
        unit = "" if unit in (None, "", "None") else f" [{unit}]"
        if values.ndim == 1:
            columns[name + unit] = values
        else:
            parts = values.reshape(len(values), -1).T
            columns |= {f"{name}_{i}{unit}": part for i, part in enumerate(parts)}
    if len({len(values) for values in columns.values()}) != 1 or not blocks:
        raise InputError(f"{stream.label}: the columns are empty, or differ in length")
    numbers = []
    words: dict[tuple[int, int], str] = {}
    for index, values in enumerate(columns.values()):
        if values.dtype.kind in "OSU":
            cells = np.char.strip(np.asarray(values).astype(str)).tolist()
            parsed = [text.to_float(cell) for cell in cells]
            words |= {(row, index): cells[row] for row, x in enumerate(parsed) if x is None}
            values = np.array(parsed, dtype=float)
        numbers.append(np.ma.filled(values.astype(float), np.nan))
    return Table(stream.label, np.column_stack(numbers), tuple(columns), None, words, choice)
