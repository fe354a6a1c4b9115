"""What each map is. No other module works out a map's bin or channel from its position."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from recco_like.data.survey_kinds import PHOTOZ, SURVEY_KINDS
from recco_like.numerics import Array


@dataclass(frozen=True, order=True)
class GalaxyLabel:
    """A map of the galaxies' overdensity."""

    bin: int  #: counted from the nearest, within its tracer
    tracer: str = ""  #: the population; a survey with only one leaves it unnamed


@dataclass(frozen=True, order=True)
class VelocityLabel:
    """A velocity map: one temperature map times one galaxy map, in one range of ℓ."""

    galaxies: GalaxyLabel  #: the galaxy map that it is made from
    bin: int  #: the bin whose velocity it aims at
    channel: int = 0  #: the temperature map that it is made from
    ell_range: int = 0  #: the range of ℓ that its filter keeps


@dataclass(frozen=True)
class MapIndex:
    """The labels of a set of maps, in the order of every array and matrix over them.

    The velocity maps come first, and then the galaxy maps. Two bins seen in two channels have
    four velocity maps, whose `bins` are 0, 1, 0, 1 and whose `channels` are 0, 0, 1, 1.
    """

    velocities: tuple[VelocityLabel, ...]
    galaxies: tuple[GalaxyLabel, ...]

    @classmethod
    @cache
    def regular(cls, n_bins: int, n_channels: int = 1, one_galaxy_map: bool = False) -> "MapIndex":
        """Every bin of the first channel, then every bin of the next, and so on."""
        if one_galaxy_map:
            sources = [GalaxyLabel(0)] * n_bins
        else:
            sources = [GalaxyLabel(number) for number in range(n_bins)]
        velocities = [
            VelocityLabel(galaxies=source, bin=number, channel=channel)
            for channel in range(n_channels)
            for number, source in enumerate(sources)
        ]
        return cls(tuple(velocities), tuple(dict.fromkeys(sources)))

    @classmethod
    def of_keys(cls, keys: Mapping[str, Any]) -> "MapIndex":
        """The index that an experiment's keys imply. Files before format 4 hold only those."""
        kind = SURVEY_KINDS[keys.get("survey", PHOTOZ.name)]
        n_channels = len(keys["channels"]) if keys.get("channels") else 1
        return cls.regular(keys["n_bins"], n_channels, kind.one_galaxy_map)

    @classmethod
    def of_counts(cls, n_velocities: int, n_channels: int, n_galaxies: int) -> "MapIndex":
        """The regular index with these numbers of maps."""
        n_bins = n_velocities // n_channels
        return cls.regular(n_bins, n_channels, one_galaxy_map=n_galaxies < n_bins)

    def to_columns(self) -> dict[str, dict[str, list[Any]]]:
        """Plain lists for a file: a table of the galaxy maps, and one of the velocity maps."""
        sources = self._sources
        return {
            "galaxies": {
                "tracer": [label.tracer for label in sources],
                "bin": [label.bin for label in sources],
            },
            "velocities": {
                "galaxies": self.samples.tolist(),
                "bin": self.bins.tolist(),
                "channel": self.channels.tolist(),
                "ell_range": [label.ell_range for label in self.velocities],
            },
        }

    @classmethod
    def from_columns(cls, tables: Mapping[str, Mapping[str, list[Any]]]) -> "MapIndex":
        """The inverse of `to_columns`."""
        table = tables["galaxies"]
        galaxies = [
            GalaxyLabel(bin=int(number), tracer=str(tracer))
            for number, tracer in zip(table["bin"], table["tracer"], strict=True)
        ]
        table = tables["velocities"]
        rows = zip(
            table["galaxies"], table["bin"], table["channel"], table["ell_range"], strict=True
        )
        velocities = [
            VelocityLabel(galaxies[sample], int(number), int(channel), int(ell_range))
            for sample, number, channel, ell_range in rows
        ]
        return cls(tuple(velocities), tuple(galaxies))

    def __len__(self) -> int:
        return self.n_velocities + self.n_galaxies

    @property
    def n_velocities(self) -> int:
        """The number of velocity maps."""
        return len(self.velocities)

    @property
    def n_galaxies(self) -> int:
        """The number of galaxy maps."""
        return len(self.galaxies)

    @property
    def n_channels(self) -> int:
        """The number of temperature maps that have velocity maps of their own."""
        return len({label.channel for label in self.velocities})

    @property
    def velocity_rows(self) -> slice:
        """Where the velocity maps are."""
        return slice(0, self.n_velocities)

    @property
    def galaxy_rows(self) -> slice:
        """Where the galaxy maps are."""
        return slice(self.n_velocities, len(self))

    @cached_property
    def bins(self) -> Array:
        """(velocity map,) the bin that each aims at."""
        return _frozen([label.bin for label in self.velocities])

    @cached_property
    def channels(self) -> Array:
        """(velocity map,) the channel of each."""
        return _frozen([label.channel for label in self.velocities])

    @cached_property
    def samples(self) -> Array:
        """(velocity map,) the number, among the galaxy maps, of the one that each is made from."""
        numbers = {label: number for number, label in enumerate(self._sources)}
        return _frozen([numbers[label.galaxies] for label in self.velocities])

    def of_channel(self, channel: int) -> Array:
        """(bin,) the rows of one channel's velocity maps."""
        return np.flatnonzero(self.channels == channel)

    def row(self, label: VelocityLabel | GalaxyLabel) -> int:
        """Where one map is."""
        return self._rows[label]

    def without_galaxies(self) -> "MapIndex":
        """The index of the velocity maps alone."""
        return replace(self, galaxies=())

    @property
    def _sources(self) -> tuple[GalaxyLabel, ...]:
        """The galaxy maps, with any that made velocity maps but are not in the index."""
        used = [label.galaxies for label in self.velocities]
        return tuple(dict.fromkeys([*self.galaxies, *used]))

    @cached_property
    def _rows(self) -> dict[VelocityLabel | GalaxyLabel, int]:
        labels: list[VelocityLabel | GalaxyLabel] = [*self.velocities, *self.galaxies]
        return {label: row for row, label in enumerate(labels)}


def index_of_maps(stored: MapIndex | None, n_maps: int) -> MapIndex:
    """The index of the maps that a file holds.

    Args:
        stored: All the maps of the estimator that made the file; see `Record.map_index`. A file
            holds the first of them, which are the velocities and perhaps the galaxies.
        n_maps: The number that it holds. Without a stored index that has so many, as in another
            software's file, each is taken for the velocity of one bin.
    """
    if stored is None or n_maps > len(stored):
        return MapIndex.regular(n_maps).without_galaxies()
    if n_maps == len(stored):
        return stored
    n_galaxies = max(n_maps - stored.n_velocities, 0)
    return MapIndex(stored.velocities[:n_maps], stored.galaxies[:n_galaxies])


def _frozen(numbers: list[int]) -> Array:
    array = np.array(numbers, dtype=int)
    array.flags.writeable = False
    return array
