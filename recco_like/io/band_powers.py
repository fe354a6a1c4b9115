"""Band powers: in multipole for each pair of maps, or in wavenumber for all maps together.

They are stored in SACC files, in whose words every map is a "tracer". The galaxy maps are g_0,
g_1, ... and the velocity maps are v_0, v_1, ..., each numbered as in the index of the maps.
"""

import re
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from recco_like.data.compression import GALAXIES, K_SPECTRA, Compression, KSpectrum
from recco_like.data.filters import Origin
from recco_like.data.index import GalaxyLabel, MapIndex, VelocityLabel
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import files, sacc_files, sacc_rows
from recco_like.io.sacc_rows import MapNumber
from recco_like.numerics import Array

if TYPE_CHECKING:
    import sacc

MapLabel = VelocityLabel | GalaxyLabel

# The tags of a row's level of noise, and of a band in wavenumber.
_LEVEL_TAG = "noise_level"
_K_TAGS = ("k", "k_min", "k_max")

# Many bins make filters of more numbers than this, for which single precision changes no result.
_LARGE_ARRAY = 10**5

# No experiment has more maps of one kind than this.
_MOST_MAPS = 4096


@dataclass(frozen=True, eq=False, kw_only=True)
class BandPowers(ABC):
    """Measured spectra, with their noise left in. Each row is one band of one spectrum."""

    values: Array  #: (row,)
    covariance: Array | None  #: (row, row)
    index: MapIndex  #: all the maps of the experiment, whether or not a row uses them
    record: Record
    arrays: dict[str, Array] = field(default_factory=dict)  #: see `Origin.arrays`

    @property
    @abstractmethod
    def kinds(self) -> Array:
        """(row,) "vv", "gv" or "gg"; in wavenumber, any of `K_SPECTRA`."""

    @property
    @abstractmethod
    def nominal(self) -> Array:
        """(row,) the middle of its band: a multipole, or a wavenumber in 1/Mpc."""

    @property
    @abstractmethod
    def channels(self) -> Array:
        """(row, 2) the channels of its two maps, the lower first. Galaxies have `GALAXIES`."""

    @property
    def pair_kinds(self) -> Array:
        """(row,) the kinds of map that it joins: "vv", "gv" or "gg"."""
        return np.array([K_SPECTRA[kind] for kind in self.kinds])

    @property
    def sky(self) -> Array | None:
        """The `coarse_sky` that the maps covered, if it is known."""
        return self.arrays.get("sky")

    def origin(self, name: object) -> Origin:
        """How the maps were made; `name` is for messages."""
        return Origin.of(name, self.record, self.arrays)

    def write(self, path: str | Path, overwrite: bool = False) -> None:
        """Writes a SACC file, which the likelihoods and the plain `sacc` package read."""
        import sacc

        data = sacc.Sacc()
        data.metadata.update(self.record.to_cards())
        arrays = dict(self.arrays)
        archives = {}
        if isinstance(self, MultipoleBands):
            _add_multipole_rows(data, self)
        if isinstance(self, WavenumberBands):
            _add_wavenumber_rows(data, self)
            archives[sacc_files.COMPRESSION] = self.compression.arrays
            for name, array in self.arrays.items():
                if array.size > _LARGE_ARRAY:
                    arrays[name] = array.astype(np.float32)
        if arrays:
            archives[sacc_files.ARRAYS] = arrays
        if self.covariance is not None:
            data.add_covariance(self.covariance)
        with files.writing(path, overwrite) as scratch:
            sacc_files.save(data, archives, scratch)

    @staticmethod
    def read(path: str | Path) -> "BandPowers":
        """The rows of a SACC file that are our signal, in the file's order."""
        data = sacc_files.load(path)
        if sacc_files.COMPRESSION in data.metadata:
            return _read_wavenumber_bands(path, data)
        return _read_multipole_bands(path, data)

    def __str__(self) -> str:
        lines = [f"{self.values.size} band powers"]
        for kind in dict.fromkeys(self.kinds.tolist()):
            centres = self.nominal[self.kinds == kind]
            lines.append(f"  {kind}: {centres.size}, at {centres.min():.3g} to {centres.max():.3g}")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, kw_only=True)
class MultipoleBands(BandPowers):
    """Angular spectra, with one row for each band in L and each pair of maps."""

    positions: Array  #: (row, 2) where its two maps are in the `index`
    ell: Array  #: (row,) its nominal multipole
    windows: Array | None  #: (row, L) weights of L = 0, 1, ...; None for unbinned spectra
    #: z and dN/dz of the galaxy maps that have them, by their number among the galaxy maps
    nz: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    #: (row,) the noise in the row, over what its window makes of uniform noise
    noise_levels: Array | None = None

    @property
    def labels(self) -> list[tuple[MapLabel, MapLabel]]:
        """The two maps of each row."""
        labels: list[MapLabel] = [*self.index.velocities, *self.index.galaxies]
        return [(labels[first], labels[second]) for first, second in self.positions.tolist()]

    @property
    def is_galaxies(self) -> Array:
        """(row, 2) whether each of its maps is of the galaxies."""
        return self.positions >= self.index.n_velocities

    @property
    def bins(self) -> Array:
        """(row, 2) the bin of each of its maps."""
        galaxy_bins = [label.bin for label in self.index.galaxies]
        return np.array([*self.index.bins, *galaxy_bins])[self.positions]

    @property
    def kinds(self) -> Array:
        """See `BandPowers`."""
        return np.array(["vv", "gv", "gg"])[self.is_galaxies.sum(axis=1)]

    @property
    def nominal(self) -> Array:
        """See `BandPowers`."""
        return self.ell

    @property
    def channels(self) -> Array:
        """See `BandPowers`."""
        of_maps = np.array([*self.index.channels, *[GALAXIES] * self.index.n_galaxies])
        return np.sort(of_maps[self.positions])

    def with_index(self, index: MapIndex, name: object) -> "MultipoleBands":
        """The same rows among the maps of an experiment; `name` is for messages.

        Another program's file only numbers its maps, as v_0, v_1, ... and g_0, g_1, ... It is
        the experiment that says which bin and which channel each number is.
        """
        numbers = self.positions - np.where(self.is_galaxies, self.index.n_velocities, 0)
        for letter, used, count in (
            ("v", numbers[~self.is_galaxies], index.n_velocities),
            ("g", numbers[self.is_galaxies], index.n_galaxies),
        ):
            if used.size and used.max() >= count:
                raise InputError(
                    f"{name} has the tracer {letter}_{used.max()}, but the experiment's run from "
                    f"{letter}_0 to {letter}_{count - 1}"
                )
        positions = numbers + np.where(self.is_galaxies, index.n_velocities, 0)
        return replace(self, index=index, positions=positions)


@dataclass(frozen=True, eq=False, kw_only=True)
class WavenumberBands(BandPowers):
    """Three-dimensional spectra in Mpc³. Each row is a fixed sum of the maps' angular spectra."""

    spectra: list[KSpectrum]  #: (row,) its spectrum in the `compression`
    bands: Array  #: (row,) the number of its band there
    k: Array  #: (3, row) the nominal k, and the band's two edges, in 1/Mpc
    z: float  #: the redshift that the spectra are quoted at
    compression: Compression

    @property
    def kinds(self) -> Array:
        """See `BandPowers`."""
        return np.array([spectrum.kind for spectrum in self.spectra])

    @property
    def nominal(self) -> Array:
        """See `BandPowers`."""
        return self.k[0]

    @property
    def channels(self) -> Array:
        """See `BandPowers`."""
        return np.array([spectrum.channels for spectrum in self.spectra])

    def compress(self, pseudo: Array) -> Array:
        """(row,) these bands of any pseudo-spectra (B, map, map), measured or predicted."""
        powers = self.compression(pseudo, self.index)
        rows = zip(self.spectra, self.bands, strict=True)
        return np.array([powers[spectrum][band] for spectrum, band in rows])

    def only(self, rows: Array) -> "WavenumberBands":
        """The rows with these numbers, without the weights that they do not need."""
        spectra = [self.spectra[row] for row in rows]
        rounded = {spectrum: self.compression.rounded[spectrum] for spectrum in spectra}
        covariance = self.covariance
        if covariance is not None:
            covariance = covariance[np.ix_(rows, rows)]
        return replace(
            self,
            values=self.values[rows],
            covariance=covariance,
            spectra=spectra,
            bands=self.bands[rows],
            k=self.k[:, rows],
            compression=replace(self.compression, rounded=rounded),
        )


def _read_multipole_bands(path: str | Path, data: "sacc.Sacc") -> MultipoleBands:
    numbers = sacc_rows.map_numbers(data)
    rows = sacc_rows.signal_rows(path, data, numbers)
    points = [data.data[row] for row in rows]
    used = {name: numbers[name] for point in points for name in point.tracers}
    if len(set(used.values())) < len(used):
        raise InputError(f"{path}: two of the tracers {', '.join(used)} are the same sample")
    ell = np.array([point.get_tag("ell") for point in points], float)
    values = np.array([point.value for point in points], float)
    finite = np.isfinite(values + ell)
    if not finite.all():
        raise InputError(f"{path}: row {rows[np.argmin(finite)]} is not a finite number")
    covariance = None
    if data.covariance is not None:
        covariance = np.array(data.covariance.dense)[np.ix_(rows, rows)]

    index = _numbered_index(path, list(used.values()))
    first_row = {"v": index.velocity_rows.start, "g": index.galaxy_rows.start}
    position = {name: first_row[letter] + number for name, (letter, number) in used.items()}
    samples = [name for name in used if used[name].letter == "g"]
    curves = sacc_rows.distributions(path, data, samples)
    record = Record.from_cards(data.metadata, path)
    bands = MultipoleBands(
        values=values,
        covariance=covariance,
        index=index,
        record=record,
        arrays=sacc_files.unpacked(path, data.metadata, sacc_files.ARRAYS),
        positions=np.array([[position[name] for name in point.tracers] for point in points]),
        ell=ell,
        windows=sacc_rows.windows(path, points),
        nz={used[name].number: curve for name, curve in curves.items()},
        noise_levels=np.array([point.get_tag(_LEVEL_TAG, 1.0) for point in points], dtype=float),
    )
    if record.map_index is None:
        return bands
    return bands.with_index(record.map_index, path)


def _numbered_index(path: str | Path, used: list[MapNumber]) -> MapIndex:
    """For a file that says no more of its maps than their numbers: each number is a bin."""
    counts = {"v": 0, "g": 0}
    for letter, number in used:
        if number >= _MOST_MAPS:
            raise InputError(f"{path}: no experiment has a map {letter}_{number}; count from 0")
        counts[letter] = max(counts[letter], number + 1)
    velocities = [VelocityLabel(GalaxyLabel(number), number) for number in range(counts["v"])]
    galaxies = [GalaxyLabel(number) for number in range(counts["g"])]
    return MapIndex(tuple(velocities), tuple(galaxies))


def _add_multipole_rows(data: "sacc.Sacc", bands: MultipoleBands) -> None:
    import sacc

    names = [f"v_{number}" for number in range(bands.index.n_velocities)]
    names += [f"g_{number}" for number in range(bands.index.n_galaxies)]
    for number, (z, density) in bands.nz.items():
        data.add_tracer("NZ", f"g_{number}", z, density, quantity="galaxy_density")
    for position in np.unique(bands.positions):
        if names[position] not in data.tracers:
            data.add_tracer("Misc", names[position], quantity="generic")

    tags: list[dict[str, object]] = [{"ell": float(ell)} for ell in bands.ell]
    if bands.windows is not None:
        distinct, choices = np.unique(bands.windows, axis=0, return_inverse=True)
        window = sacc.BandpowerWindow(np.arange(distinct.shape[1]), distinct.T)
        for row_tags, choice in zip(tags, choices.ravel(), strict=True):
            row_tags.update(window=window, window_ind=int(choice))
    if bands.noise_levels is not None:
        for row_tags, level in zip(tags, bands.noise_levels, strict=True):
            row_tags[_LEVEL_TAG] = float(level)
    for (first, second), value, row_tags in zip(bands.positions, bands.values, tags, strict=True):
        data.add_data_point("cl_00", (names[first], names[second]), float(value), **row_tags)


def _read_wavenumber_bands(path: str | Path, data: "sacc.Sacc") -> WavenumberBands:
    spectra = []
    for point in data.data:
        channels = re.findall(r"\d+", " ".join(point.tracers))
        spectra.append(KSpectrum.named(":".join([point.data_type.removeprefix("pk_"), *channels])))
    try:
        compression = Compression.of(
            sacc_files.unpacked(path, data.metadata, sacc_files.COMPRESSION)
        )
        k = np.array([[point.tags[tag] for point in data.data] for tag in _K_TAGS])
        band_numbers = np.array([point.tags["band"] for point in data.data], int)
        redshifts = [point.tags["z"] for point in data.data]
        for spectrum, number in zip(spectra, band_numbers, strict=True):
            if not 0 <= number < len(compression.scales.get(spectrum, ())):
                raise KeyError(f"band {number} of {spectrum.name}")
    except KeyError as error:
        raise InputError(
            f"{path}: its bands in wavenumber are damaged at {error}; keep only the rows of "
            f"{', '.join(f'pk_{kind}' for kind in K_SPECTRA)} that `bandpowers` wrote"
        ) from None
    if not spectra or not np.isfinite(data.mean).all():
        raise InputError(f"{path}: there must be rows, and each must be a finite number")
    covariance = None
    if data.covariance is not None:
        covariance = np.array(data.covariance.dense)
    record = Record.from_cards(data.metadata, path)
    if record.map_index is None:
        raise InputError(f"{path}: its bands in wavenumber lack the record of their experiment")
    return WavenumberBands(
        values=data.mean,
        covariance=covariance,
        index=record.map_index,
        record=record,
        arrays=sacc_files.unpacked(path, data.metadata, sacc_files.ARRAYS),
        spectra=spectra,
        bands=band_numbers,
        k=k,
        z=float(redshifts[0]),
        compression=compression,
    )


def _add_wavenumber_rows(data: "sacc.Sacc", bands: WavenumberBands) -> None:
    names = {channel: f"velocity_{channel}" for channel in np.unique(bands.channels).tolist()}
    if GALAXIES in names:
        names[GALAXIES] = "galaxies"
    for name in names.values():
        data.add_tracer("Misc", name, quantity="generic")
    for row, spectrum in enumerate(bands.spectra):
        tags = dict(zip(_K_TAGS, bands.k[:, row].tolist(), strict=True))
        tags.update(band=int(bands.bands[row]), z=bands.z)
        tracers = (names[spectrum.first], names[spectrum.second])
        with warnings.catch_warnings(action="ignore"):  # sacc knows no such type
            data.add_data_point(f"pk_{spectrum.kind}", tracers, float(bands.values[row]), **tags)
