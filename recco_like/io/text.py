"""The dialects of text tables: separators, numbers, headers, and where the data start.

The rules here are frozen. A new dialect is to be met with an explicit option, and not with one
more guess.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from recco_like import log
from recco_like.errors import InputError

# Fortran writes 1.0D-03, and drops the letter from three-digit exponents: 1.0-103.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)
# A cell that seems meant as a number, though it may be damaged.
_LIKE_A_NUMBER = re.compile(
    r"^(?![\[(])(\W{0,2}\d|.*\.\d)|^#|^[-+]?(nan|inf|n/?a|null|\?+)$", re.IGNORECASE
)
# A cell that a wrong delimiter has left with several numbers in it.
_TWO_NUMBERS = re.compile(r"""[-+\d.,eEdD]*\d["']?[\s;|]+["']?[-+]?\d[-+\d.,eEdD\s;|"']*""")
# A spreadsheet's error values start with # too, and must not hide the rest of their row.
_COMMENT = re.compile(r"(#(?!N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)|//|^\s*[%!]).*")
# A line that is only drawn, such as "-----+-----".
_RULE = re.compile(r"[\s|+:]*([-=]{3}[-=\s|+:]*|```\w*)")

# Names that mark a line as the header, whatever else is on it.
_AXIS = re.compile(
    r"(z(_?(mid|lo|min|max|hi|cen)\w*)?|redshift|bin_?start|ells?|l|ℓ|multipoles?|freq\w*|nu|ra)"
    r"(\s*[\[(].*)?",
    re.IGNORECASE,
)
# What is common in the names of columns, and words that only a sentence would have.
_LIKE_A_NAME = re.compile(
    r"^[nzl]$|d?n.?d?z|err|bin|beam|noise|fwhm|count|dens|[_\d]", re.IGNORECASE
)
_PROSE = re.compile(r"of|for|the|with|and|vs\.?|versus|in|from|is|are|then|at|by|=", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*[\])]|.*(hz|arc(min|sec)|deg|mpc|[uµμm]k).*|rad(ians?)?|h(ours?)?|km/s", re.IGNORECASE
)
_NOTES = re.compile("note|comment|remark|flag|label|name|descr|source$|ref", re.IGNORECASE)
# A line that describes one column, as in "Column 1: z".
_LISTED_COLUMN = re.compile(r"(?i)(?:col\w*\.?\s*)?\(?(\d+)[\s:.)=-]+(\S.*)")

# The delimiter and the columns of numbers are judged from about so many lines.
_SAMPLE_LINES = 50


@dataclass(frozen=True)
class TextFormat:
    """How a text table is written."""

    delimiter: str | None  #: None for runs of blanks
    start: int  #: the index of the first line of data
    filled: int  #: the columns up to the last that holds numbers; any others hold notes
    names: tuple[str, ...]  #: of every column, or empty

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.names) or self.filled

    def rows(self, lines: list[str], first: int, path: str | Path) -> Iterator[tuple[int, list]]:
        """The line number and the `width` cells of each row. `lines` start at line `first`."""
        for number, line in enumerate(lines, first):
            cells = _cells(line, self.delimiter)
            if not any(cells):
                continue
            if len(cells) < self.width:
                # A name or an address may hold the mark of a comment.
                with_comment = _cells(line, self.delimiter, drop_comment=False)
                if len(with_comment) == self.width:
                    cells = with_comment
            count = self._count(cells)
            if not self.filled <= count <= self.width:
                words = [cell for cell in cells if cell and to_float(cell) is None]
                cause = f" ('{words[0]}' is not a number)" if words else ""
                raise InputError(
                    f"{path}, line {number}: {count} columns{cause}, but the table has {self.width}"
                )
            yield number, cells[:count] + [""] * (self.width - count)

    def _count(self, cells: list[str]) -> int:
        """The number of columns in a row, without empty cells at its end."""
        count = len(cells)
        while count > self.filled and not cells[count - 1]:
            count -= 1
        # A note at the end of a row may have blanks in it.
        spills_over = self.delimiter is None and self.filled < self.width < count
        if spills_over and to_float(cells[self.width - 1]) is None:
            return self.width
        return count


def to_float(cell: str) -> float | None:
    """The number in a cell, which may be NaN or infinite, or None if it holds none."""
    match = _NUMBER.fullmatch(cell)
    if match:
        mantissa = match[1].replace(",", ".")
        exponent = match[2] or match[3] or 0
        return float(f"{mantissa}e{exponent}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def find_format(lines: list[str], path: str | Path) -> TextFormat:
    """Finds the delimiter, the header and the first row, which may be a damaged one.

    Cells are separated by blanks, tabs, commas, semicolons or bars. Comments, blank rows and
    titles above the numbers are passed over. The header may be a comment.
    """
    with_digits = [line for line in lines if re.search(r"\d", _COMMENT.sub("", line))]
    # Titles and headers are at the top, so the second half is surely data.
    sample = with_digits[len(with_digits) // 2 :]
    sample = sample[:: len(sample) // _SAMPLE_LINES + 1]
    delimiter = _find_delimiter(sample, with_digits)
    numeric = _usual_numeric_places(sample, with_digits[:_SAMPLE_LINES], delimiter)
    if not numeric:
        raise InputError(f"{path}: no rows of numbers")

    start = _first_row(lines, delimiter, numeric)
    filled = numeric[-1] + 1
    most_cells = max(len(_cells(line, delimiter)) for line in lines[start:])
    names, header_index = _find_header(lines[:start], delimiter, filled, most_cells)
    if any(map(_AXIS.fullmatch, names)):
        for index in range(header_index + 1, start):
            _warn_if_unused(_cells(lines[index], delimiter), names, f"{path}, line {index + 1}")
    return TextFormat(delimiter=delimiter, start=start, filled=filled, names=names)


def format_from_header(lines: list[str], sought: Callable[[str], Any]) -> TextFormat | None:
    """From a header with a `sought` name, if its delimiter cuts every row below into as many cells.

    Unlike `find_format`, this does not mind what the cells of the other columns hold.
    """
    for delimiter in "\t,;|":
        rows = {
            index: _cells(line, delimiter, drop_comment=False)
            for index, line in enumerate(lines)
            if _cells(line, delimiter)
        }
        start = next((i for i, cells in rows.items() if len(_numeric_places(cells)) > 1), 0)
        for index in reversed(range(start)):
            names = _cells(_uncommented(lines[index]), delimiter, drop_comment=False)
            if not any(map(sought, names)):
                continue
            widths_below = {len(cells) for i, cells in rows.items() if i > index}
            between = [cells for i, cells in rows.items() if index < i < start]
            if widths_below == {len(names)} and all(map(_is_row_of_units, between)):
                titles = _with_units(names, lines, index, delimiter)
                return TextFormat(delimiter, start, filled=len(names), names=titles)
    return None


def _cells(line: str, delimiter: str | None, drop_comment: bool = True) -> list[str]:
    """Without blanks or quotes around them. An empty line and a rule have none."""
    if drop_comment:
        line = _COMMENT.sub("", line)
    if not line.strip(" \t,;|\"'") or _RULE.fullmatch(line):
        return []
    if delimiter is None:
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', line)
    else:
        line = line.strip(" ").strip("|")
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _numeric_places(cells: list[str]) -> tuple[int, ...]:
    """The places of the numbers, up to any note. Blanks cut a note into words, and even numbers."""
    places = []
    words_in_a_row = 0
    for place, cell in enumerate(cells):
        if to_float(cell) is not None:
            places.append(place)
            words_in_a_row = 0
        elif cell:
            words_in_a_row += 1
        else:
            words_in_a_row = 0
        if words_in_a_row > 1 and len(places) > 1:
            break
    return tuple(places)


def _find_delimiter(sample: list[str], with_digits: list[str]) -> str | None:
    """From a sample of the data. The comma comes last, since it may be the decimal mark."""
    for delimiter in ";|,":
        if _separates(delimiter, sample):
            return delimiter
    if not _separates("\t", sample):
        return None
    # Tabs may only align the numbers, and matter once cells are empty or have blanks in them.
    rows = [_cells(line, None) for line in with_digits if "\t" in line.strip()]
    rows = [row for row in rows if any(map(_NUMBER.fullmatch, row))]
    for row in rows:
        if len(row) != len(rows[0]) or None in map(to_float, row):
            return "\t"
    return None


def _separates(delimiter: str, lines: list[str]) -> bool:
    """Whether this mark cuts most lines cleanly into several numbers."""
    n_clean = 0
    for line in lines:
        cells = _cells(line, delimiter)
        if len(_numeric_places(cells)) > 1 and not any(map(_TWO_NUMBERS.fullmatch, cells)):
            n_clean += 1
    return n_clean > 0 and 2 * n_clean >= len(lines)


def _usual_numeric_places(
    sample: list[str], top: list[str], delimiter: str | None
) -> tuple[int, ...]:
    """Where most lines of the sample have numbers. The lines at the `top` settle a tie."""
    in_sample = Counter(_numeric_places(_cells(line, delimiter)) for line in sample)
    at_top = Counter(_numeric_places(_cells(line, delimiter)) for line in top)

    def support(places: tuple[int, ...]) -> tuple[bool, int, int, int]:
        return bool(places), in_sample[places], at_top[places], len(places)

    return max(in_sample, key=support, default=())


def _first_row(lines: list[str], delimiter: str | None, numeric: tuple[int, ...]) -> int:
    """The first line that is a row of data, whole or damaged."""
    first_damaged = None
    under_header = False
    for index, line in enumerate(lines):
        cells = _cells(line, delimiter)
        if set(numeric) <= set(_numeric_places(cells)):
            return index if first_damaged is None else first_damaged
        if _names_an_axis(line, delimiter, n_columns=numeric[-1] + 1):
            # What stands above the header is a title, unless it is a whole row of numbers.
            first_damaged = None
            under_header = True
        elif first_damaged is None and _is_damaged_row(cells, len(numeric), under_header):
            first_damaged = index
    raise AssertionError("the numbers' pattern was taken from one of the lines")


def _names_an_axis(line: str, delimiter: str | None, n_columns: int) -> bool:
    """Whether a line, which may be a comment, is a header with a name such as z or ell."""
    if any(map(_AXIS.fullmatch, _cells(line, delimiter))):
        return True
    for names in _ways_to_split(_uncommented(line), delimiter):
        if len(names) >= n_columns and any(map(_AXIS.fullmatch, names)) and not _has_prose(names):
            return True
    return False


def _is_damaged_row(cells: list[str], n_numeric: int, under_header: bool) -> bool:
    """Whether a line is mostly numbers, and so is data that must not be taken for a title."""
    cells = [cell for cell in cells if cell]
    n_numbers = sum(bool(_LIKE_A_NUMBER.search(cell)) for cell in cells)
    if not n_numbers:
        return False
    n_words = len(cells) - n_numbers
    if not n_words:
        return True
    return 2 * n_numbers >= n_numeric and (under_header or n_numbers >= n_words)


class _HeaderCandidate(NamedTuple):
    """A line that could name the columns. As a tuple, it has the strongest evidence first."""

    names_axis: bool
    is_more_than_units: bool
    n_usual_names: int
    is_uncommented: bool
    line_index: int  #: the later line wins a tie; -1 if the names come from several lines
    names: list[str]


def _find_header(
    lines: list[str], delimiter: str | None, filled: int, most_cells: int
) -> tuple[tuple[str, ...], int]:
    """The names, with any units, in the lines above the data; and the index of their line."""
    texts = [_uncommented(line) for line in lines]
    candidates = []
    for index, text in enumerate(texts):
        names = _fitting_names(text, delimiter, filled, most_cells)
        if names is not None:
            candidate = _HeaderCandidate(
                names_axis=any(map(_AXIS.fullmatch, names)),
                is_more_than_units=not all(_UNIT.fullmatch(name) for name in names if name),
                n_usual_names=sum(1 for name in names if _LIKE_A_NAME.search(name)),
                is_uncommented=any(_cells(lines[index], None)),
                line_index=index,
                names=names,
            )
            candidates.append(candidate)

    listed = [match for match in map(_LISTED_COLUMN.match, texts) if match]
    numbers = [int(match[1]) for match in listed]
    if numbers in (list(range(filled)), list(range(1, filled + 1))):
        candidate = _HeaderCandidate(
            names_axis=True,
            is_more_than_units=True,
            n_usual_names=0,
            is_uncommented=False,
            line_index=-1,
            names=[match[2] for match in listed],
        )
        candidates.append(candidate)
    if not candidates:
        return (), -1
    best = max(candidates)
    return _with_units(best.names, lines, best.line_index, delimiter), best.line_index


def _fitting_names(
    text: str, delimiter: str | None, filled: int, most_cells: int
) -> list[str] | None:
    """The first way to cut a line into a name for each column, if it can be a header at all."""
    if not re.search(r"[^\W\d]", text):
        return None
    for names in _ways_to_split(text, delimiter):
        if len(names) < filled or _has_prose(names):
            continue
        # A column of notes may be empty in every row.
        if len(names) <= most_cells or all(map(_NOTES.search, names[filled:])):
            return names
    return None


def _with_units(
    names: list[str], lines: list[str], header_index: int, delimiter: str | None
) -> tuple[str, ...]:
    """The names of a header, with the units in the next line if it holds any."""
    below = lines[header_index + 1] if 0 <= header_index < len(lines) - 1 else ""
    for cells in [*_ways_to_split(_uncommented(below), delimiter), _cells(below, delimiter)]:
        has_units = any(map(_UNIT.fullmatch, cells)) and not _has_prose(cells)
        # "1" is the unit of a plain number.
        has_numbers = any(map(_NUMBER.fullmatch, set(cells) - {"1"}))
        if has_units and len(cells) == len(names) and not has_numbers:
            return tuple(
                f"{name} [{unit.strip('[]()')}]" if _UNIT.fullmatch(unit) else name
                for name, unit in zip(names, cells, strict=True)
            )
    return tuple(names)


def _warn_if_unused(cells: list[str], names: tuple[str, ...], where: str) -> None:
    """Of a line between the header and the data."""
    if not any(map(_UNIT.fullmatch, cells)) and len(cells) == len(names):
        log.warn(f"{where}: a row without numbers is passed over; mend or remove it")
    elif cells and all(map(_UNIT.fullmatch, cells)) and "[" not in "".join(names):
        log.warn(f"{where}: these units are not used; give one for each column")


def _is_row_of_units(cells: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, cells)) and not _numeric_places(cells)


def _uncommented(line: str) -> str:
    """The text of a line, without any mark of a comment at its start."""
    return re.sub(r"^[\s#%!/]+", "", line).rstrip()


def _has_prose(cells: list[str]) -> bool:
    return any(map(_PROSE.fullmatch, cells))


def _ways_to_split(text: str, delimiter: str | None) -> Iterator[list[str]]:
    """The ways to cut a header into names, the likeliest first. It need not use the delimiter."""
    text = re.sub(r"(?i)^(col(umn)?s?|fields|format)\s*[:=]\s*", "", text).replace("#", "no")
    # The names may be numbered, as in "1:z 2:dndz" or "(1) z (2) dndz".
    text = re.sub(r"(?<!\S)(\d+:|\(\d+\)|\[\d+\])\s*(?=[^\W\d])", "", text)
    for mark in dict.fromkeys([delimiter or "\t", *"\t;|,"]):
        if mark in text:
            names = _cells(text, mark)
            while names and not names[-1]:
                names.pop()
            # Only the data's own delimiter can leave a column without a name.
            yield names if mark == delimiter else [name for name in names if name]
    if re.fullmatch(r"(\[[^][]*\]\s*)+", text):
        yield re.findall(r"\[([^][]*)\]", text)
    # A unit in brackets belongs to the name before it.
    words = re.findall(r'"[^"]*"|\S+(?:\s+(?:\[[^]]*\]|\([^)]*\)))*', text)
    yield [word.strip("\"',;") for word in words]
    yield re.split(r"\s{2,}", text)
    yield text.split()
