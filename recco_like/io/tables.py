"""Short tables of numbers, from a file of any format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from recco_like.errors import InputError, unknown_name
from recco_like.io import files, text
from recco_like.io.streams import Sought, Stream, is_plain_text, open_stream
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
    header: Mapping[str, Any] = field(default_factory=dict)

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
        return f"{'columns' if len(titles) > 1 else 'column'} {', '.join(titles)}"

    def name(self, index: int) -> str:
        """Of a column, with its unit; empty without a header."""
        return self.names[index] if self.names else ""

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


def read_table(source: str | Path, sought: Sought = bool) -> Table:
    """The table that FILE, FILE:TABLE, FILE:COLUMN or FILE:TABLE:COLUMN names.

    Of several tables in a file, the one is taken that has a `sought` column name.
    """
    path, choices = files.split_choices(source)
    if is_plain_text(path):
        return _from_text(path, ":".join(choices) or None)
    return _from_stream(*open_stream(source, sought))


def _from_text(path: Path, choice: str | None) -> Table:
    content = files.read_text(path)
    files.check_size(path, content.count("\n"), files.MAX_CELLS // 10, "lines")
    lines = content.split("\n")
    files.check_size(path, max(map(len, lines)), files.MAX_LINE, "characters in a line")
    files.check_size(path, sum(len(line.split()) for line in lines), files.MAX_CELLS, "cells")
    layout = text.find_layout(lines, path)
    files.check_size(path, layout.width * len(lines), files.MAX_CELLS, "cells")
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


def _from_stream(stream: Stream, choice: str | None) -> Table:
    blocks, cells = [], 0
    for block in stream.blocks(stream.names, 10**5):
        cells += sum(column.size for column in block)
        files.check_size(stream.label, cells, files.MAX_CELLS, "cells")
        blocks.append(block)
    if stream.names == [""]:
        # The longer axis of an image counts the rows.
        image = np.atleast_2d(np.squeeze(blocks[0][0].data)).astype(float)
        if image.ndim > 2:
            raise InputError(f"{stream.label}: the file holds no table")
        image = image if len(image) > image.shape[1] else image.T
        names = (stream.title(""),) * image.shape[1] if stream.title("") else ()
        return Table(stream.label, image, names, choice=choice, header=stream.header)
    columns: dict[str, Array] = {}
    for name, *pieces in zip(stream.names, *blocks, strict=True):
        values = np.ma.concatenate(pieces) if pieces else np.ma.zeros(0)
        # A row may hold a whole curve, or a value for each of several samples.
        values = values[0] if len(values) == 1 and values.ndim > 1 else values
        unit = stream.title(name).removeprefix(name)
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
            values = np.ma.array(np.array(parsed, dtype=float), mask=np.ma.getmask(values))
        numbers.append(np.ma.filled(values.astype(float), np.nan))
    table = np.column_stack(numbers)
    return Table(stream.label, table, tuple(columns), None, words, choice, stream.header)
