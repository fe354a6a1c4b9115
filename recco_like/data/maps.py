"""Maps of the sky, with their pixels, frame and units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.sky.pixels import Pixelisation

# Several maps of a file are read in one pass, up to so many pixels and so many maps.
_PIXELS_AT_ONCE = 2**29
_MAPS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Maps:
    """Maps that share their pixels. Iterating reads them a few at a time, with NaN for no data."""

    name: str  #: for messages
    grid: Pixelisation
    columns: dict[int, str]  #: the name of each map, by the number that `read` knows it by
    read: Callable[[Sequence[int]], Array]  #: gives (map, pixel) of the maps with these numbers
    frame: str | None = None  #: "C", "G" or "E", if the maps state one
    units: Sequence[str] = ()  #: of each map, by the same numbers
    record: Record = field(default_factory=Record)
    in_memory: bool = False
    masked: bool = False  #: whether it is an array with a mask of its own
    #: Whether lossy compression or scaled integers rounded its values, some of them to zero.
    quantised: bool = False
    #: For a mask, in place of `read`, if that averages finer pixels and leaves out the missing.
    read_weights: Callable[[Sequence[int]], Array] | None = None

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[Array]:
        numbers = list(self.columns)
        count = 1
        if not self.in_memory:
            count = int(np.clip(_PIXELS_AT_ONCE // self.grid.size, 1, _MAPS_AT_ONCE))
        for start in range(0, len(numbers), count):
            yield from self.read(numbers[start : start + count])

    def only(self, number: int) -> "Maps":
        """One of the maps."""
        return replace(self, columns={number: self.columns[number]})

    def single(self, role: str) -> Array:
        """The one map that a file in this role must hold."""
        if len(self) != 1:
            raise InputError(
                f"{self.name}: {role} is one map, but this has {len(self)}; choose among "
                f"{', '.join(self.columns.values())} with FILE:COLUMN"
            )
        return self.read(list(self.columns))[0]
