"""A table of any format, as its columns' units, a header, and blocks of rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import astropy.table
import numpy as np
from astropy.io import fits

from recco_like.errors import InputError
from recco_like.io import files

#: Blocks of consecutive rows. Each is a list of the columns that were asked for.
Blocks = Iterator[list[Any]]

#: Says whether a column's name is one that the reader is looking for.
NameTest = Callable[[str], Any]

# Astropy keeps the mask of a column X beside it, under this ending.
_MASK = ".mask"


@dataclass(frozen=True)
class Stream:
    """One table, of which only the header has been read."""

    units: dict[str, Any]  #: of every column, by name; an image has one column, named ""
    read: Callable[[list[str], int], Blocks]  #: takes the names, and the most rows in a block
    header: Mapping[str, Any] = field(default_factory=dict)  #: with keys in upper case
    aliases: tuple[str, ...] = ()  #: what chooses it in FILE:TABLE, in lower case
    label: str = "the catalogue"  #: for messages

    @property
    def names(self) -> list[str]:
        """Of the columns, without those that are another's mask."""
        masks = {name + _MASK for name in self.units}
        return [name for name in self.units if name not in masks]

    @property
    def is_image(self) -> bool:
        """Whether it is a plain array, with no named columns."""
        return self.names == [""]

    def title(self, name: str) -> str:
        """The name of a column, followed by any unit in brackets."""
        unit = self.units[name]
        unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit).strip()
        return name if unit in ("", "None", "---") else f"{name} [{unit}]"

    def blocks(self, names: list[str], rows: int) -> Blocks:
        """These columns as masked arrays, at most `rows` rows at a time."""
        masks = [name + _MASK for name in names if name + _MASK in self.units]
        needed = list(dict.fromkeys([*names, *masks]))
        with files.damage(self.label):
            for block in self.read(needed, rows):
                columns = dict(zip(needed, block, strict=True))
                yield [_masked(columns[name], columns.get(name + _MASK)) for name in names]


def stream_in_memory(table: Any) -> Stream:
    """Of a mapping of arrays, a structured array, or an astropy or pandas table."""
    names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None and not hasattr(table, "keys"):
        raise InputError(
            f"a catalogue is a file or a table with named columns, not a {type(table).__name__}"
        )
    columns = table.columns if isinstance(table, fits.FITS_rec) else table
    units = {
        name: unit_of(columns[name]) for name in names or table.keys() if isinstance(name, str)
    }
    header = table.meta if isinstance(table, astropy.table.Table) else getattr(table, "attrs", {})
    return Stream(units, partial(sliced, table), as_header(header))


def sliced(table: Any, names: list[str], rows: int) -> Blocks:
    """The blocks of anything that gives its columns by name."""
    columns = []
    for name in names:
        column = table[name]
        # A list has no shape, and pandas would slice a column by its labels.
        if not hasattr(column, "shape") or hasattr(column, "iloc"):
            column = np.array(column)
        columns.append(column)
    if len({column.shape[:1] for column in columns}) > 1 or not columns[0].shape:
        raise ValueError(f"the columns {', '.join(names)} differ in length")
    for start in range(0, len(columns[0]), rows):
        yield [column[start : start + rows] for column in columns]


def unit_of(column: Any) -> Any:
    """The unit that a column states as astropy does, or as an attribute of HDF5 or pandas."""
    attributes = getattr(column, "attrs", {})
    return getattr(column, "unit", attributes.get("unit", attributes.get("units")))


def as_header(metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """With keys in upper case, as FITS has them, and text in place of bytes."""
    header = {}
    for key, value in metadata.items():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        header[str(key).upper()] = value
    return header


def distinct_names(names: Iterable[str]) -> list[str]:
    """Columns that share a name, or have none, are told apart by their numbers."""
    names = list(names)
    return [
        name if name and names.count(name) == 1 else f"{name} (#{number})"
        for number, name in enumerate(names)
    ]


def _masked(column: Any, stored_mask: Any) -> Any:
    mask = getattr(column, "mask", np.ma.nomask)
    if stored_mask is not None:
        mask = np.asarray(stored_mask, bool) | mask
    return np.ma.array(np.asarray(getattr(column, "unmasked", column)), mask=mask)
