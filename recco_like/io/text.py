"""The dialects of text tables: separators, numbers, headers, and where the data start."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recco_like import log
from recco_like.errors import InputError

# Fortran writes 1.0D-03, and drops the letter from three-digit exponents: 1.0-103.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)
# A cell that seems meant as a number, though it may be damaged.
_LIKE_A_NUMBER = re.compile(
    r"^(?![\[(])(\W{0,2}\d|.*\.\d)|^#|^[-+]?(nan|inf|n/?a|null|\?+)$", re.IGNORECASE
)
_TWO_NUMBERS = re.compile(r"""[-+\d.,eEdD]*\d["']?[\s;|]+["']?[-+]?\d[-+\d.,eEdD\s;|"']*""")
# A spreadsheet's error values start with # too, and must not hide the rest of their row.
_COMMENT = re.compile(r"(#(?!N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)|//|^\s*[%!]).*")
_RULE = re.compile(r"[\s|+:]*([-=]{3}[-=\s|+:]*|```\w*)")

#: Names that mark a line as the header, whatever else is on it.
_AXIS = re.compile(
    r"(z(_?(mid|lo|min|max|hi|cen)\w*)?|redshift|bin_?start|ells?|l|ℓ|multipoles?|freq\w*|nu|ra)"
    r"(\s*[\[(].*)?",
    re.IGNORECASE,
)
_KNOWN = re.compile(r"^[nzl]$|d?n.?d?z|err|bin|beam|noise|fwhm|count|dens|[_\d]", re.IGNORECASE)
_PROSE = re.compile(r"of|for|the|with|and|vs\.?|versus|in|from|is|are|then|at|by|=", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*[\])]|.*(hz|arc(min|sec)|deg|mpc|[uµμm]k).*|rad(ians?)?|h(ours?)?|km/s", re.I
)
_NOTES = re.compile("note|comment|remark|flag|label|name|descr|source$|ref", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """How a text table is laid out."""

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
            if len(cells) < self.width == len(whole := _cells(line, self.delimiter, False)):
                cells = whole  # a name or an address may hold the mark of a comment
            count = len(cells)
            while count > self.filled and not cells[count - 1]:
                count -= 1
            # A note at the end of a row may have blanks in it.
            spills = self.delimiter is None and self.filled < self.width < count
            if spills and to_float(cells[self.width - 1]) is None:
                count = self.width
            if not self.filled <= count <= self.width:
                words = [cell for cell in cells if cell and to_float(cell) is None]
                cause = f" ('{words[0]}' is not a number)" if words else ""
                raise InputError(
                    f"{path}, line {number}: {count} columns{cause}, but the table has {self.width}"
                )
            yield number, cells[:count] + [""] * (self.width - count)


def to_float(cell: str) -> float | None:
    """The number in a cell, which may be NaN or infinite, or None if it holds none."""
    if match := _NUMBER.fullmatch(cell):
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def find_layout(lines: list[str], path: str | Path) -> Layout:
    """Finds the delimiter, the header and the first row, which may be a damaged one.

    Cells are separated by blanks, tabs, commas, semicolons or bars. Comments, blank rows and
    titles above the numbers are passed over. The header may be a comment.
    """
    with_digits = [line for line in lines if re.search(r"\d", _COMMENT.sub("", line))]
    sample = with_digits[len(with_digits) // 2 :]
    sample = sample[:: len(sample) // 50 + 1]
    delimiter = next((mark for mark in ";|," if _separates(mark, sample)), None)
    # Tabs may only align the numbers, and matter once cells are empty or have blanks in them.
    if delimiter is None and _separates("\t", sample):
        tabbed = [_cells(line, None) for line in with_digits if "\t" in line.strip()]
        tabbed = [row for row in tabbed if any(map(_NUMBER.fullmatch, row))]
        if any(len(row) != len(tabbed[0]) or None in map(to_float, row) for row in tabbed):
            delimiter = "\t"
    patterns = Counter(_numeric(_cells(line, delimiter)) for line in sample)
    above = Counter(_numeric(_cells(line, delimiter)) for line in with_digits[:50])
    numeric = max(patterns, key=lambda p: (bool(p), patterns[p], above[p], len(p)), default=())
    if not numeric:
        raise InputError(f"{path}: no rows of numbers")
    start, filled = _start(lines, delimiter, numeric), numeric[-1] + 1
    most = max(len(_cells(line, delimiter)) for line in lines[start:])
    names, index = _header(lines[:start], delimiter, filled, most)
    for number, line in enumerate(lines[index + 1 : start], index + 2):
        cells = _cells(line, delimiter)
        if not any(map(_AXIS.fullmatch, names)):
            break
        if not any(map(_UNIT.fullmatch, cells)) and len(cells) == len(names):
            log.warn(
                f"{path}, line {number}: a row without numbers is passed over; mend or remove it"
            )
        elif cells and all(map(_UNIT.fullmatch, cells)) and "[" not in "".join(names):
            log.warn(f"{path}, line {number}: these units are not used; give one for each column")
    return Layout(delimiter, start, filled, names)


def named_layout(lines: list[str], sought: Callable[[str], Any]) -> Layout | None:
    """From a header with a `sought` name, if its delimiter cuts every row below into as many cells.

    Unlike `find_layout`, this does not mind what the cells of the other columns hold.
    """
    for mark in "\t,;|":
        rows = {i: _cells(line, mark, False) for i, line in enumerate(lines) if _cells(line, mark)}
        start = next((i for i, cells in rows.items() if len(_numeric(cells)) > 1), 0)
        for index in reversed(range(start)):
            names = _cells(_uncommented(lines[index]), mark, False)
            between = [cells for i, cells in rows.items() if index < i < start]
            if (
                any(map(sought, names))
                and {len(cells) for i, cells in rows.items() if i > index} == {len(names)}
                and all(any(map(_UNIT.fullmatch, x)) and not _numeric(x) for x in between)
            ):
                return Layout(mark, start, len(names), _with_units(names, lines, index, mark))
    return None


def _cells(line: str, delimiter: str | None, comments: bool = True) -> list[str]:
    line = _COMMENT.sub("", line) if comments else line
    if not line.strip(" \t,;|\"'") or _RULE.fullmatch(line):
        return []
    if delimiter is None:
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', line)
    else:
        line = line.strip(" ").strip("|")
        cells = line.split(delimiter)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _numeric(cells: list[str]) -> tuple[int, ...]:
    """The places of the numbers. Blanks cut a note into words, which may be numbers too."""
    places, words = [], 0
    for i, cell in enumerate(cells):
        if to_float(cell) is not None:
            places.append(i)
        words = words + 1 if cell and i not in places else 0
        if words > 1 and len(places) > 1:
            break
    return tuple(places)


def _separates(mark: str, lines: list[str]) -> bool:
    """Whether this mark cuts most lines cleanly into several numbers."""
    rows = [_cells(line, mark) for line in lines]
    clean = [len(_numeric(row)) > 1 and not any(map(_TWO_NUMBERS.fullmatch, row)) for row in rows]
    return any(clean) and 2 * sum(clean) >= len(clean)


def _start(lines: list[str], delimiter: str | None, numeric: tuple[int, ...]) -> int:
    """The first line that is a row of data, whole or damaged."""
    first, under_header = None, False
    for index, line in enumerate(lines):
        cells = [cell for cell in _cells(line, delimiter) if cell]
        if set(numeric) <= set(_numeric(_cells(line, delimiter))):
            return index if first is None else first
        if any(map(_AXIS.fullmatch, cells)) or any(
            len(names) > numeric[-1]
            and any(map(_AXIS.fullmatch, names))
            and not any(map(_prose, names))
            for names in _splits(_uncommented(line), delimiter)
        ):
            # What stands above the header is a title, unless it is a whole row of numbers.
            first, under_header = None, True
        elif first is None and (count := sum(bool(_LIKE_A_NUMBER.search(x)) for x in cells)):
            words = 0 if under_header else len(cells) - count
            if count == len(cells) or (2 * count >= len(numeric) and count >= words):
                first = index
    raise AssertionError("the numbers' pattern was taken from one of the lines")


def _header(
    lines: list[str], delimiter: str | None, filled: int, most: int
) -> tuple[tuple[str, ...], int]:
    """The names in the lines above rows of `filled` to `most` cells, with any units; and where."""
    texts = list(map(_uncommented, lines))
    found = []
    for index, text in enumerate(texts):
        bare = any(_cells(lines[index], None))
        for names in _splits(text, delimiter):
            extra = names[filled:]
            fits = len(names) >= filled and (
                all(map(_NOTES.search, extra))
                or (len(names) <= most and not any(map(_prose, extra)))
            )
            if fits and not any(map(_prose, names)) and re.search(r"[^\W\d]", text):
                units = all(map(_UNIT.fullmatch, filter(None, names)))
                axis = any(map(_AXIS.fullmatch, names))
                known = sum(1 for name in names if _KNOWN.search(name))
                found.append((axis, not units, known, bare, index, names))
                break
    # One line for each column, as in "Column 1: z".
    listed = [re.match(r"(?i)(?:col\w*\.?\s*)?\(?(\d+)[\s:.)=-]+(\S.*)", text) for text in texts]
    numbers = [int(match[1]) for match in listed if match]
    if numbers in (list(range(filled)), list(range(1, filled + 1))):
        names = [match[2] for match in listed if match]
        found.append((True, True, 0, False, -1, names))
    if not found:
        return (), -1
    *_, index, names = max(found)
    return _with_units(names, lines, index, delimiter), index


def _with_units(names: list[str], lines: list[str], at: int, mark: str | None) -> tuple[str, ...]:
    """The names of the header in line `at`, with the units in the next line if it holds any."""
    below = lines[at + 1] if 0 <= at < len(lines) - 1 else ""
    for cells in [*_splits(_uncommented(below), mark), _cells(below, mark)]:
        has_units = any(map(_UNIT.fullmatch, cells)) and not any(map(_prose, cells))
        has_numbers = any(map(_NUMBER.fullmatch, set(cells) - {"1"}))
        if has_units and len(cells) == len(names) and not has_numbers:
            pairs = zip(names, cells, strict=True)
            return tuple(f"{n} [{u.strip('[]()')}]" if _UNIT.fullmatch(u) else n for n, u in pairs)
    return tuple(names)


def _uncommented(line: str) -> str:
    return re.sub(r"^[\s#%!/]+", "", line).rstrip()


def _prose(cell: str) -> bool:
    return bool(_PROSE.fullmatch(cell))


def _splits(text: str, delimiter: str | None) -> Iterator[list[str]]:
    """The ways to cut a header into names. It need not use the data's delimiter."""
    text = re.sub(r"(?i)^(col(umn)?s?|fields|format)\s*[:=]\s*", "", text).replace("#", "no")
    text = re.sub(r"(?<!\S)(\d+:|\(\d+\)|\[\d+\])\s*(?=[^\W\d])", "", text)
    for mark in dict.fromkeys([delimiter or "\t", *"\t;|,"]):
        if mark in text:
            names = _cells(text, mark)
            while names and not names[-1]:
                names.pop()
            yield names if mark == delimiter else [name for name in names if name]
    if re.fullmatch(r"(\[[^][]*\]\s*)+", text):
        yield re.findall(r"\[([^][]*)\]", text)
    # A unit in brackets belongs to the name before it.
    words = re.findall(r'"[^"]*"|\S+(?:\s+(?:\[[^]]*\]|\([^)]*\)))*', text)
    yield [word.strip("\"',;") for word in words]
    yield re.split(r"\s{2,}", text)
    yield text.split()
