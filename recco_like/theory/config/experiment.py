"""The experiment: a CMB map, a galaxy survey, the bins, and the fiducial model."""

import hashlib
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PrivateAttr, ValidationError

from recco_like import log
from recco_like.constants import SPEED_OF_LIGHT, Z_TOP
from recco_like.data.filters import Origin
from recco_like.data.index import MapIndex
from recco_like.data.survey_kinds import SURVEY_KINDS, SurveyKind
from recco_like.errors import InputError, unknown_name
from recco_like.io import curves
from recco_like.io.band_tables import read_bands
from recco_like.io.distributions import read_nz
from recco_like.io.reference_power import read_reference_power
from recco_like.numerics import Array
from recco_like.theory.config import checks, records
from recco_like.theory.config.instrument import INSTRUMENTS, Instrument
from recco_like.theory.config.keys import Part
from recco_like.theory.config.layers import PRESETS, Layer, MergedKeys, merged
from recco_like.theory.config.schema import COSMOLOGICAL, KEYS, ExperimentKeys, keys_of
from recco_like.theory.config.stored import stored_table

__all__ = ["COSMOLOGICAL", "PRESETS", "Experiment", "plain"]

#: In Mpc. Shallower bins hold radial wavenumbers, up to π over their depth, beyond 0.03/Mpc.
THIN_BIN_DEPTH = 100.0


def plain(value: Any) -> Any:
    """An option with NumPy's numbers and arrays, and any tuples, as Python's numbers and lists."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


class Experiment(ExperimentKeys):
    """Everything that fixes the estimator. Make one with `Experiment.load`.

    docs/options-experiment.md describes each key. The defaults are the preset `so_lsst`.
    """

    _stated: frozenset[str] | None = PrivateAttr(default=None)

    @classmethod
    @log.call()
    def load(cls, source: Any = "so_lsst", /, **overrides: Any) -> "Experiment":
        """An experiment from a preset, a YAML file, a mapping, another experiment, or data.

        Data are a file of ours, or velocity maps or band powers in memory. Keywords override.

        Files and mappings start from the preset or file named by their key `base`. Paths in a
        file are relative to that file. Velocity maps or band powers bring their own filters, and
        then only the keys of the sky may change. Raises `InputError` for anything wrong.
        """
        keys = merged(source, overrides)
        experiment = cls._validated(keys)
        implied = checks.implied_keys(experiment, keys.typed)
        if implied:
            keys.add(Layer("experiment", implied))
            experiment = cls._validated(keys)
        checks.check(experiment)
        if checks.needs_separate_hods(experiment, keys.typed):
            experiment = experiment.model_copy(update={"separate_hods": True})
        experiment._stated = keys.stated
        checks.warn_of_idle(experiment, keys.typed)
        return experiment

    # What the keys imply.

    @property
    def cosmology(self) -> dict[str, float]:
        """The fiducial cosmological parameters, with CAMB's names."""
        return {name: getattr(self, name) for name in COSMOLOGICAL}

    @property
    def has_loop(self) -> bool:
        """Whether `one_loop` is on, and has something to correct."""
        return self.one_loop and self.field == "radial" and self.redshift_space

    @property
    def survey_kind(self) -> SurveyKind:
        """What the key `survey` implies."""
        return SURVEY_KINDS[self.survey]

    @property
    def has_thin_bins(self) -> bool:
        """Whether the model treats the bins as thin: the key `thin_bins`, or else the survey's."""
        if self.thin_bins is None or not self.survey_kind.sorts_by_redshift:
            return self.survey_kind.thin_bins
        return self.thin_bins

    @property
    def bin_depth(self) -> float:
        """The comoving depth of each bin, in Mpc, to the per cent: matter and Λ alone are used."""
        omega_matter = (self.ombh2 + self.omch2) / (self.H0 / 100) ** 2
        z = np.linspace(self.z_min, self.z_max, 200)
        hubble = self.H0 / SPEED_OF_LIGHT * np.sqrt(1 + omega_matter * ((1 + z) ** 3 - 1))
        return float(np.trapezoid(1 / hubble, z)) / self.n_bins

    @property
    def bins_are_thin(self) -> bool:
        """Whether the galaxies are in fact sorted into bins of under `THIN_BIN_DEPTH`."""
        return self.survey_kind.sorts_by_redshift and self.bin_depth < THIN_BIN_DEPTH

    @property
    def has_separate_hods(self) -> bool:
        """Whether each sample has an HOD of its own at every redshift."""
        has_hod = self.linear_bias is None
        return bool(self.separate_hods) and has_hod and self.survey_kind.separate_samples

    @property
    def index(self) -> MapIndex:
        """What each of the experiment's velocity maps and galaxy maps is."""
        return MapIndex.regular(self.n_bins, self.n_channels, self.survey_kind.one_galaxy_map)

    @property
    def n_samples(self) -> int:
        """The number of galaxy maps."""
        return self.index.n_galaxies

    @property
    def n_estimators(self) -> int:
        """The number of velocity maps."""
        return self.index.n_velocities

    @property
    def n_channels(self) -> int:
        """The number of temperature maps that have velocity maps of their own."""
        if self.channels is None:
            return 1
        return len(self.channels)

    # The numbers in its files.

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        """z and dN/dz (sample, z) with unit integrals; one parent sample for a photo-z survey."""
        table = stored_table(self.nz_file, "nz_file")
        if table is not None:
            return table[:, 0], table[:, 1:].T
        if self.nz_file is not None:
            return read_nz(self.nz_file, self.nz_columns)
        z = np.linspace(0, Z_TOP, 3501)
        if self.nz_gaussians is not None:
            means, widths = np.transpose(self.nz_gaussians)
            shapes = np.exp(-0.5 * ((z - means[:, None]) / widths[:, None]) ** 2)
        else:
            alpha, beta, z0 = self.nz_smail
            shapes = (z**alpha * np.exp(-((z / z0) ** beta)))[None]
        if not (shapes.max(axis=1) > 100 * shapes[:, -1]).all():
            raise InputError(f"nz_smail or nz_gaussians: dN/dz must die away before z = {Z_TOP:g}")
        return z, shapes / np.trapezoid(shapes, z)[:, None]

    @cached_property
    def bands(self) -> Instrument:
        """The frequency channels in use."""
        instrument = INSTRUMENTS[self.instrument]
        if self.instrument_file is not None:
            instrument = Instrument(*self._band_table.T)
        if self.channels is not None:
            return instrument.only(self.channels, "channels")
        if self.channel is not None:
            return instrument.only(self.channel, "channel")
        return instrument

    @cached_property
    def noise_curve(self) -> tuple[Array, Array] | None:
        """ℓ and the noise of the cleaned map in µK² sr, if it comes from a file."""
        if self.cmb_noise_file is None:
            return None
        table = stored_table(self.cmb_noise_file, "cmb_noise_file")
        if table is not None:
            return table[:, 0], table[:, 1]
        return curves.read_noise_curve(self.cmb_noise_file, self.cmb_noise_column, self.ell_max)

    @cached_property
    def reference_table(self) -> Array | None:
        """(row, 2 or 3) k in 1/Mpc, then P_ge and any P_gg of `reference_power`, in Mpc³."""
        if self.reference_power is None:
            return None
        table = stored_table(self.reference_power, "reference_power")
        if table is not None:
            return table
        return read_reference_power(self.reference_power, self.H0 / 100)

    @property
    def tables(self) -> dict[str, Array]:
        """(row, column) the numbers in each of its files, by key."""
        tables = {}
        if self.nz_file is not None:
            tables["nz_file"] = np.vstack(self.distribution).T
        if self.noise_curve is not None:
            tables["cmb_noise_file"] = np.column_stack(self.noise_curve)
        if self.instrument_file is not None:
            tables["instrument_file"] = self._band_table
        if self.reference_table is not None:
            tables["reference_power"] = self.reference_table
        return tables

    @cached_property
    def _band_table(self) -> Array:
        table = stored_table(self.instrument_file, "instrument_file")
        if table is not None:
            return table
        return read_bands(Path(str(self.instrument_file)))

    # Records, and comparisons.

    @property
    def stated_keys(self) -> tuple[str, ...]:
        """The keys whose values a user chose, even if those equal a preset's or the default.

        They come from keywords, mappings and YAML files, and from a data file that records them.
        """
        stated = self.model_fields_set if self._stated is None else self._stated
        return tuple(name for name in KEYS if name in stated)

    @property
    def extended(self) -> bool:
        """Whether it uses any key that format 1 did not have."""
        return any(not KEYS[name].original for name in self._recorded_keys())

    def changed(self, key: str) -> bool:
        """Whether a key is away from its default."""
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    def record(self) -> dict[str, Any]:
        """The options as plain data, with each file replaced by a digest of its numbers.

        Keys that format 1 did not have are left out while they are at their defaults.
        """
        record = self.model_dump(mode="json", include=self._recorded_keys())
        if self.nz_file is not None:
            record["nz_file"] = _digest(*self.distribution)
        if self.noise_curve is not None:
            record["cmb_noise_file"] = _digest(*self.noise_curve)
        if self.instrument_file is not None:
            record["instrument_file"] = _digest(self._band_table)
        if self.reference_table is not None:
            record["reference_power"] = _digest(self.reference_table)
        return record

    def record_of(self, *parts: Part) -> dict[str, Any]:
        """The keys of some parts as in `record`, with those at their defaults too."""
        record = records.completed(self.record())
        return {name: record[name] for name in keys_of(*parts)}

    def sky_record(self) -> dict[str, Any]:
        """`record_of` all that exists before anyone observes it: cosmology, sky and tracer."""
        return self.record_of(Part.COSMOLOGY, Part.SKY, Part.TRACER)

    def check_origin(self, origin: Origin) -> dict[str, Any]:
        """Refuses data that another estimator made. See `records.check_estimator`."""
        stored = origin.record.experiment
        if stored is None:
            return {}
        # If we combined the channels, the instrument and the foregrounds shaped the map itself.
        measured = origin.measured is not None and origin.record.channels is None
        return records.check_estimator(self.record(), stored, origin.name, measured)

    def as_layer(self) -> Layer:
        """Its keys, as the base of another experiment."""
        return Layer("experiment", self.model_dump(), stated=frozenset(self.stated_keys))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Experiment) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(str(self.record()))

    def _recorded_keys(self) -> set[str]:
        # The digests stand for the choice of columns, and a file does not name itself.
        left_out = {"nz_columns", "cmb_noise_column", "estimator_file"}
        return {name for name, key in KEYS.items() if key.original or self.changed(name)} - left_out

    @classmethod
    def _validated(cls, keys: MergedKeys) -> "Experiment":
        """Checks each key's type and range, and names the source of the first that is wrong."""
        options = {str(key): plain(value) for key, value in keys.options.items()}
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            failures = error.errors()
        key = str(failures[0]["loc"][0])
        # A key that takes a number or a list fails as both; the form that was given tells why.
        of_key = [failure for failure in failures if str(failure["loc"][0]) == key]
        deepest = max(of_key, key=lambda failure: len(failure["loc"]))
        if deepest["type"] == "extra_forbidden":
            problem = unknown_name("key", key, [*KEYS, "base"])
        else:
            problem = f"{key}: {deepest['msg'].lower()}, not {deepest['input']!r}"
        sources = {str(name): layer.name for name, layer in keys.layers.items()}
        raise InputError(f"{sources[key]}: {problem}")


def _digest(*arrays: Array) -> str:
    """The same for the same numbers, however their file was formatted or normalised."""
    numbers = np.concatenate([array.ravel() for array in arrays]).astype("<f4")
    return "sha256:" + hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
