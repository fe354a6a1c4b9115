"""The one reader of numeric text tables."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recco_like.errors import InputError
from recco_like.io.files import read_text
from recco_like.numerics import Array

# Fortran writes 1.0D-03, and drops the letter from three-digit exponents: 1.0-103.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)
# A spreadsheet's error values start with # too, and must not hide the rest of their row.
_COMMENT = re.compile(r"(#(?!N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)|//|^\s*[%!]).*")
_STARTS_WITH_NUMBER = re.compile(r"""[\s"'|]*[-+]?[.,]?\d""")


@dataclass(frozen=True)
class Table:
    """Finite numbers (row, column), and the header's names if there is one for each column."""

    values: Array
    names: tuple[str, ...]


def read_table(path: str | Path) -> Table:
    """Reads a rectangular table of numbers, or says which line prevents it.

    Comments, blank rows and titles or headers above the numbers are passed over. Cells are
    separated by blanks, tabs, commas, semicolons or bars, and decimals by points or commas.
    """
    lines = [_COMMENT.sub("", line) for line in read_text(path).split("\n")]
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]
    numeric = [line for _, line in numbered if _STARTS_WITH_NUMBER.match(line)]
    if not numeric:
        raise InputError(f"{path}: no rows of numbers")
    delimiter = _delimiter(numeric[len(numeric) // 2 :])
    rows = [(n, _cells(line, delimiter)) for n, line in numbered]

    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, len(rows[-1][1]))), 0)
    body = rows[start:]
    width = len(body[0][1])
    for n, cells in body:
        _check_row(f"{path}, line {n}", cells, width)
    _check_decimal_marks(path, body)
    values = np.array([[_to_float(cell) for cell in cells] for _, cells in body])
    if not np.isfinite(values).all():
        line = body[int(np.argmin(np.isfinite(values).all(axis=1)))][0]
        raise InputError(f"{path}, line {line}: a number is too large")
    header = rows[start - 1][1] if start else []
    if delimiter and len(header) > width and lines[body[0][0] - 1].rstrip().endswith(delimiter):
        raise InputError(f"{path}: the column '{header[width]}' has no values")
    return Table(values, tuple(header) if len(header) == width else ())


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter of these rows of numbers, or None for runs of blanks."""
    text = "\n".join(line.strip() for line in lines)
    for mark in ";|":
        if mark in text:
            return mark
    # Blanks between two digits separate cells, so any comma is a decimal mark.
    if "," in text and not re.search(r"""[\d"'][ \t]+["']?[-+]?\d""", text):
        return ","
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = line.split()
    else:
        line = line.strip().strip("|")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """A row of numbers, or one as wide as the last row in which only a single cell is damaged."""
    words = sum(not _NUMBER.fullmatch(cell) for cell in cells)
    return bool(cells) and (words == 0 or (words == 1 and len(cells) == width > 1))


def _check_row(where: str, cells: list[str], width: int) -> None:
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"{where}: " + (f"'{cell}' is not a number" if cell else "empty cell"))
    if len(cells) != width:
        raise InputError(f"{where}: {len(cells)} columns, but the first row has {width}")


def _check_decimal_marks(path: str | Path, body: list[tuple[int, list[str]]]) -> None:
    comma, point = (
        next(((n, cell) for n, cells in body for cell in cells if mark in cell), None)
        for mark in ",."
    )
    if comma and point:
        raise InputError(
            f"{path}: '{comma[1]}' on line {comma[0]} has a comma and '{point[1]}' on line "
            f"{point[0]} a point; use one decimal mark and no thousands separators"
        )


def _to_float(cell: str) -> float:
    match = _NUMBER.fullmatch(cell)
    assert match is not None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
