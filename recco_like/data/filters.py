"""What an estimator is made of, and how a data file carries it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from recco_like.data.index import MapIndex
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals, ell_interpolation

# Two sets of filters are the same if their arrays differ by less than this share.
_MODEL_ACCURACY = 1e-3

_FILTER_PREFIX = "filter_"


@dataclass(frozen=True, eq=False, init=False)
class MapSpectra:
    """The total spectra of the maps that enter the estimator, noise included, in dT/T.

    There is always an axis of channels. A single cleaned temperature map is a list of one.
    """

    tt: Array  #: (ℓ, channel, channel) from ℓ = 0
    tg: Array  #: (ℓ, channel, sample) temperature with galaxies
    ell_nodes: Array  #: (ℓ node,) from 1 to ell_max
    galaxy: Array  #: (ℓ node, sample, sample); kept on nodes because it is large

    def __init__(
        self,
        tt: Array | None = None,
        tg: Array | None = None,
        ell_nodes: Array | None = None,
        galaxy: Array | None = None,
        *,
        temperature: Array | None = None,
        cross: Array | None = None,
    ) -> None:
        """The spectra of one map may also be given as `temperature` (ℓ,) and `cross` (ℓ, sample),
        or in those shapes, which is how files before format 4 hold them."""
        tt = np.asarray(tt if temperature is None else temperature)
        tg = np.asarray(tg if cross is None else cross)
        if tt.ndim == 1:
            tt = tt[:, None, None]
        if tg.ndim == 2:
            tg = tg[:, None]
        vars(self).update(tt=tt, tg=tg, ell_nodes=ell_nodes, galaxy=galaxy)

    @property
    def n_channels(self) -> int:
        """The number of temperature maps."""
        return self.tt.shape[1]

    @cached_property
    def galaxy_auto(self) -> Array:
        """(ℓ, sample) each sample's own spectrum, at every ℓ."""
        return ell_interpolation(self.ell_nodes) @ diagonals(self.galaxy)

    @cached_property
    def channels(self) -> tuple["MapSpectra", ...]:
        """The spectra of each temperature map alone."""
        if self.n_channels == 1:
            return (self,)
        return tuple(
            replace(self, tt=self.tt[:, channel, channel], tg=self.tg[:, channel])
            for channel in range(self.n_channels)
        )

    @property
    def temperature(self) -> Array:
        """(ℓ,) the temperature's power, for one of the `channels`."""
        return self.tt.squeeze(axis=(1, 2))

    @property
    def cross(self) -> Array:
        """(ℓ, sample) the temperature with the galaxies, for one of the `channels`."""
        return self.tg.squeeze(axis=1)

    def with_white(self, change: Array) -> "MapSpectra":
        """With this (sample, sample) added to the galaxies' shot noise, in sr."""
        return replace(self, galaxy=self.galaxy + change)

    def to_arrays(self, prefix: str = "") -> dict[str, Array]:
        """The arrays by their names in a file."""
        return {
            f"{prefix}temperature": self.tt,
            f"{prefix}cross": self.tg,
            f"{prefix}ell_nodes": self.ell_nodes,
            f"{prefix}galaxy": self.galaxy,
        }

    @classmethod
    def taken_from(cls, arrays: dict[str, Array], prefix: str = "") -> "MapSpectra":
        """The inverse of `to_arrays`. It removes from `arrays` those that it uses."""
        return cls(
            tt=arrays.pop(f"{prefix}temperature"),
            tg=arrays.pop(f"{prefix}cross"),
            ell_nodes=arrays.pop(f"{prefix}ell_nodes").astype(int),
            galaxy=arrays.pop(f"{prefix}galaxy"),
        )


@dataclass(frozen=True, eq=False)
class Filters:
    """The weights that made some velocity maps. Any sky can be fitted through them."""

    target: Array  #: (ℓ, estimator) the coupling of temperature and galaxies that they aim at
    spectra: MapSpectra  #: that they assume, and that N0 is computed from
    ell_min: int
    cleaning: Array  #: (ℓ, band) the weights of the ILC
    #: What each estimator and each sample is. Left empty, it is the regular one of these shapes.
    index: MapIndex = field(default=MapIndex((), ()), repr=False)

    def __post_init__(self) -> None:
        if not self.index:
            index = MapIndex.of_counts(
                n_velocities=self.target.shape[1],
                n_channels=self.spectra.n_channels,
                n_galaxies=self.spectra.galaxy.shape[-1],
            )
            object.__setattr__(self, "index", index)

    def matches(self, other: "Filters") -> bool:
        """Whether the two differ by no more than the accuracy of the model."""
        return (
            self.ell_min == other.ell_min
            and self.index == other.index
            and _nearly_equal(self.target, other.target)
            and _nearly_equal(self.spectra.tt, other.spectra.tt)
            and _nearly_equal(self.spectra.galaxy_auto, other.spectra.galaxy_auto)
        )


def _nearly_equal(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    return bool(np.abs(first - second).sum() <= _MODEL_ACCURACY * np.abs(first).sum())


@dataclass(frozen=True, eq=False)
class Origin:
    """All that a data file holds of how it was made: the header's record, and the arrays."""

    name: str = ""  #: for messages
    record: Record = field(default_factory=Record)
    measured: MapSpectra | None = None  #: the spectra in the weights, if not the model's
    filters: Filters | None = None  #: None before format 3
    tables: dict[str, Array] = field(default_factory=dict)  #: the experiment's, and any others

    @property
    def index(self) -> MapIndex | None:
        """All the maps of the estimator that made the data. None for another software's file."""
        if self.filters is not None:
            return self.filters.index
        return self.record.map_index

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays by name, for a file. Measured spectra are the filters' too, so go in once."""
        arrays = dict(self.tables)
        if self.measured is not None:
            arrays |= self.measured.to_arrays()
        if self.filters is None:
            return arrays
        if self.measured is None:
            arrays |= self.filters.spectra.to_arrays(_FILTER_PREFIX)
        arrays["filter_target"] = self.filters.target
        arrays["filter_cleaning"] = self.filters.cleaning
        arrays["filter_ell_min"] = np.array([self.filters.ell_min], float)
        return arrays

    @classmethod
    def of(cls, name: object, record: Record, arrays: Mapping[str, Array]) -> "Origin":
        """The inverse of `arrays`. Whatever is not part of the weights is a table."""
        tables = dict(arrays)
        measured = None
        filters = None
        try:
            if "temperature" in tables:
                measured = MapSpectra.taken_from(tables)
            if any(key.startswith(_FILTER_PREFIX) for key in tables):
                filters = Filters(
                    target=tables.pop("filter_target"),
                    spectra=measured or MapSpectra.taken_from(tables, _FILTER_PREFIX),
                    ell_min=int(tables.pop("filter_ell_min")[0]),
                    cleaning=tables.pop("filter_cleaning"),
                )
        except KeyError as error:
            raise InputError(f"{name}: its weights are damaged, and lack {error}") from None
        if filters is not None and record.index is not None:
            if record.index.n_velocities != filters.target.shape[1]:
                raise InputError(f"{name}: its filters do not fit its own index of maps")
            filters = replace(filters, index=record.index)
        return cls(str(name), record, measured, filters, tables)
