"""The data that a likelihood is given: a file, a value in memory, or the model's own mean."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recco_like.data.filters import Origin
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import in_memory, sacc_files
from recco_like.io.band_powers import BandPowers
from recco_like.io.velocity_maps import VelocityMaps

#: In place of a file, this asks for data that equal the fiducial model, with no scatter.
ASIMOV = "asimov"


@dataclass(frozen=True, eq=False)
class DataSource:
    """Maps or spectra, and what to call them in messages."""

    name: str
    content: VelocityMaps | BandPowers | None  #: None for Asimov data

    @property
    def record(self) -> Record:
        """What the data say of themselves."""
        if self.content is None:
            return Record()
        return self.content.record

    @property
    def origins(self) -> tuple[Origin, ...]:
        """How the data were made. Asimov data are made by the theory itself, and have none."""
        if self.content is None:
            return ()
        return (self.content.origin(self.name),)


def open_data(data: Any) -> DataSource:
    """Reads a path, or takes maps or band powers that are in memory, or a result that has some."""
    if isinstance(data, DataSource):
        return data
    if not isinstance(data, str | Path):
        content = held_data(data)
        if isinstance(content, VelocityMaps):
            return DataSource("the set of maps", content)
        return DataSource("the set of band powers", content)
    name = str(data)
    if name == ASIMOV:
        return DataSource(name, None)
    if in_memory.is_in_memory(name):
        return DataSource(name, in_memory.recall(name))
    if sacc_files.is_sacc(name):
        return DataSource(name, BandPowers.read(name))
    return DataSource(name, VelocityMaps.read(name))


def held_data(result: Any) -> VelocityMaps | BandPowers:
    """The maps or the band powers that a value is, or that it holds."""
    for candidate in (result, getattr(result, "bands", None), getattr(result, "maps", None)):
        if isinstance(candidate, VelocityMaps | BandPowers):
            return candidate
    raise InputError(
        f"data must be a path, '{ASIMOV}', velocity maps or band powers, not a value of the type "
        f"{type(result).__name__}"
    )
