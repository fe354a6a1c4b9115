"""Text tables of any length, as streams: plain ones, and ECSV, IPAC and MRT."""

import itertools
import re
import warnings
from dataclasses import replace
from pathlib import Path

import astropy.table
import numpy as np

from recco_like.errors import InputError
from recco_like.io import files, text
from recco_like.io.table_stream import (
    Blocks,
    NameTest,
    Stream,
    as_header,
    distinct_names,
    sliced,
    stream_in_memory,
)
from recco_like.numerics import Array

# The dialect is judged from so many lines, and so many at most are parsed at once.
_HEAD_LINES = 2000
_LINES_AT_ONCE = 100_000

# The second line of an IPAC header, which gives the type of each column.
_IPAC_TYPES = r"(\|[\s-]*(d|do\w*|f|fl\w*|r|real|i|int\w*|l|long|c|char|date)[\s-]*)+\|\s*"


def describes_its_columns(path: Path) -> bool:
    """Whether a text file is in one of the dialects that astropy reads for us."""
    return _astropy_dialect(_head(path)) is not None


def open_text(path: Path, sought: NameTest) -> Stream:
    """The table in a text file, which must name its columns."""
    head = _head(path)
    dialect = _astropy_dialect(head)
    if dialect is not None:
        name, header_lines = dialect
        return _astropy_stream(path, head, name, header_lines)

    text_format = text.format_from_header(head, sought) or text.find_format(head, path)
    if not text_format.names:
        raise InputError(
            f"{path}: expected a header that names each of the {text_format.width} columns"
        )
    all_names = distinct_names(text_format.names)

    def read(names: list[str], rows: int) -> Blocks:
        places = [all_names.index(name) for name in names]
        first_line = text_format.start + 1
        for lines in files.lines(path, min(rows, _LINES_AT_ONCE), text_format.start):
            columns = _parse_columns(text_format, lines, places, first_line, path)
            first_line += len(lines)
            if len(columns[0]):
                yield columns

    return Stream(dict.fromkeys(all_names), read)


def _head(path: Path) -> list[str]:
    return next(files.lines(path, _HEAD_LINES), [])


def _parse_columns(
    text_format: text.TextFormat, lines: list[str], places: list[int], first_line: int, path: Path
) -> list[Array]:
    """The columns at these places: as floats if NumPy can read them, and otherwise as text."""
    dtype = [(str(i), float if i in places else "S1") for i in range(text_format.width)]
    try:
        # NumPy is ten times faster, but knows only the plainest dialect.
        with warnings.catch_warnings(action="ignore"):
            block = np.loadtxt(
                lines, dtype, comments=None, delimiter=text_format.delimiter, ndmin=1
            )
        return [block[str(place)] for place in places]
    except ValueError:
        rows = [cells for _, cells in text_format.rows(lines, first_line, path)]
        return [np.array([cells[place] for cells in rows]) for place in places]


def _astropy_dialect(head: list[str]) -> tuple[str, int] | None:
    """Astropy's name of a dialect that describes its columns, and the lines of its header."""
    filled = [(number, line) for number, line in enumerate(head, 1) if line.strip()]
    if filled and re.match(r"#\s*%ECSV", filled[0][1]):
        # Its header is comments, and then a line of names.
        uncommented = (number for number, line in filled if not line.startswith("#"))
        return "ecsv", next(uncommented, len(head))

    rules = [number for number, line in filled if re.fullmatch(r"[-=]{60,}\s*", line)]
    if rules and any(line.startswith("Byte-by-byte Description") for line in head):
        return "cds", rules[-1]

    # IPAC has keywords that start with a backslash, and then lines that start with a bar.
    below_keywords = [(number, line) for number, line in filled if not line.startswith("\\")]
    barred = list(itertools.takewhile(lambda pair: pair[1].startswith("|"), below_keywords))
    if len(barred) > 1 and re.fullmatch(_IPAC_TYPES, barred[1][1]):
        return "ipac", barred[-1][0]
    return None


def _astropy_stream(path: Path, head: list[str], dialect: str, header_lines: int) -> Stream:
    """Each block of rows is parsed under a copy of the header."""

    def parsed(lines: list[str]) -> astropy.table.Table:
        with warnings.catch_warnings(action="ignore"):
            table = astropy.table.Table.read(
                head[:header_lines] + lines, format=f"ascii.{dialect}", guess=False
            )
        return astropy.table.represent_mixins_as_columns(table)

    def read(names: list[str], rows: int) -> Blocks:
        for lines in files.lines(path, min(rows, _LINES_AT_ONCE), header_lines):
            if any(map(str.strip, lines)):
                yield from sliced(parsed(lines), names, rows)

    first_rows = parsed(head[header_lines : header_lines + 10])
    stream = stream_in_memory(first_rows)
    header = dict(stream.header)
    if dialect == "ipac":
        cards = first_rows.meta.get("keywords", {})
        header |= as_header({key: card["value"] for key, card in cards.items()})
    return replace(stream, read=read, header=header)
