"""Short tables of numbers, from a file of any format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from recco_like.errors import InputError, unknown_name
from recco_like.io import files, text
from recco_like.io.streams import is_plain_text, open_stream
from recco_like.io.table_stream import NameTest, Stream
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
        is_padding = np.broadcast_to(padding, values.shape)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            word = self.words.get((row, index))
            if is_padding[row] and not word:
                continue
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
        without_units = [re.sub(r"\s+[\[(].*", "", name) for name in self.names]
        if not isinstance(column, int):
            for names in (self.names, without_units):
                matches = [i for i, name in enumerate(names) if name.lower() == wanted]
                if len(matches) == 1:
                    return matches[0]
        if not re.fullmatch(r"-?\d+", wanted):
            if not self.names:
                raise InputError(f"{self.label}: no header names columns")
            raise InputError(f"{self.label}: {unknown_name('column', str(column), self.names)}")
        if not 0 <= int(wanted) < self.width:
            raise InputError(
                f"{self.label}: {option} asks for column {column}, but the columns are 0 to "
                f"{self.width - 1}"
            )
        return int(wanted)


def read_table(source: str | Path, sought: NameTest = bool) -> Table:
    """The table that FILE, FILE:TABLE, FILE:COLUMN or FILE:TABLE:COLUMN names.

    Of several tables in a file, the one is taken that has a `sought` column name.
    """
    path, choices = files.split_choices(source)
    if is_plain_text(path):
        return _from_text(path, ":".join(choices) or None)
    stream, choice = open_stream(source, sought)
    blocks = _all_blocks(stream)
    if stream.is_image:
        return _from_image(stream, blocks[0][0].data, choice)
    return _from_columns(stream, _whole_columns(stream, blocks), choice)


def _from_text(path: Path, choice: str | None) -> Table:
    content = files.read_text(path)
    files.check_size(path, content.count("\n"), files.MAX_CELLS // 10, "lines")
    lines = content.split("\n")
    files.check_size(path, max(map(len, lines)), files.MAX_LINE, "characters in a line")
    files.check_size(path, sum(len(line.split()) for line in lines), files.MAX_CELLS, "cells")
    text_format = text.find_format(lines, path)
    files.check_size(path, text_format.width * len(lines), files.MAX_CELLS, "cells")

    rows = list(text_format.rows(lines[text_format.start :], text_format.start + 1, path))
    numbers = np.full((len(rows), text_format.width), np.nan)
    words = {}
    first_with_mark = {}  # the first number with a decimal comma, and the first with a point
    for row, (line, cells) in enumerate(rows):
        for index, cell in enumerate(cells):
            number = text.to_float(cell)
            if number is None:
                words[row, index] = cell
                continue
            numbers[row, index] = number
            for mark in ",.":
                if mark in cell and mark not in first_with_mark:
                    first_with_mark[mark] = f"'{cell}' on line {line}"
    if len(first_with_mark) > 1:
        raise InputError(
            f"{path}: {first_with_mark[',']} has a comma and {first_with_mark['.']} a point; use "
            "one decimal mark and no thousands separators"
        )
    return Table(
        label=str(path),
        numbers=numbers,
        names=text_format.names,
        lines=[line for line, _ in rows],
        words=words,
        choice=choice,
    )


def _all_blocks(stream: Stream) -> list[list[Any]]:
    """Every block of rows, as long as they stay within the limit of a table."""
    blocks = []
    n_cells = 0
    for block in stream.blocks(stream.names, 10**5):
        n_cells += sum(column.size for column in block)
        files.check_size(stream.label, n_cells, files.MAX_CELLS, "cells")
        blocks.append(block)
    return blocks


def _from_image(stream: Stream, image: Array, choice: str | None) -> Table:
    """An array with no named columns. Its longer axis counts the rows."""
    image = np.atleast_2d(np.squeeze(image)).astype(float)
    if image.ndim > 2:
        raise InputError(f"{stream.label}: the file holds no table")
    if len(image) <= image.shape[1]:
        image = image.T
    unit = stream.title("")
    names = (unit,) * image.shape[1] if unit else ()
    return Table(stream.label, image, names, choice=choice, header=stream.header)


def _whole_columns(stream: Stream, blocks: list[list[Any]]) -> dict[str, Array]:
    """Masked columns of one length, by their names with any units."""
    columns: dict[str, Array] = {}
    for name, *pieces in zip(stream.names, *blocks, strict=True):
        values = np.ma.concatenate(pieces) if pieces else np.ma.zeros(0)
        if len(values) == 1 and values.ndim > 1:
            values = values[0]  # The one row holds a whole curve.
        unit = stream.title(name).removeprefix(name)
        if values.ndim == 1:
            columns[name + unit] = values
        else:
            # Each row holds a value for each of several samples.
            for number, part in enumerate(values.reshape(len(values), -1).T):
                columns[f"{name}_{number}{unit}"] = part
    if len({len(values) for values in columns.values()}) != 1 or not blocks:
        raise InputError(f"{stream.label}: the columns are empty, or differ in length")
    return columns


def _from_columns(stream: Stream, columns: dict[str, Array], choice: str | None) -> Table:
    numbers = []
    words: dict[tuple[int, int], str] = {}
    for index, values in enumerate(columns.values()):
        holds_text = values.dtype.kind in "OSU"
        if holds_text:
            cells = np.char.strip(np.asarray(values).astype(str)).tolist()
            parsed = [text.to_float(cell) for cell in cells]
            for row, number in enumerate(parsed):
                if number is None:
                    words[row, index] = cells[row]
            values = np.ma.array(np.array(parsed, dtype=float), mask=np.ma.getmask(values))
        numbers.append(np.ma.filled(values.astype(float), np.nan))
    return Table(
        label=stream.label,
        numbers=np.column_stack(numbers),
        names=tuple(columns),
        words=words,
        choice=choice,
        header=stream.header,
    )
