"""The experiment: a CMB map, a galaxy survey, the bins, and the fiducial model."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from recco_like import log
from recco_like.constants import Z_TOP
from recco_like.data.filters import Origin
from recco_like.data.index import MapIndex
from recco_like.data.survey_kinds import SURVEY_KINDS, SurveyKind
from recco_like.errors import InputError, unknown_name
from recco_like.io import curves
from recco_like.io.distributions import read_nz
from recco_like.io.velocity_files import read_origin
from recco_like.numerics import Array
from recco_like.plugins import dotted_path
from recco_like.theory.config import records
from recco_like.theory.config.instrument import INSTRUMENTS, Instrument
from recco_like.theory.config.layers import PRESETS, merged
from recco_like.theory.config.stored import stored_table
from recco_like.theory.halos.gas import EjectedGas, gas_class

#: The keys that CAMB receives.
COSMOLOGICAL = ("H0", "ombh2", "omch2", "As", "ns", "tau", "mnu", "nnu", "w", "wa")

MAX_BINS = 128

#: In km/s. Redshift errors that are larger than this are photometric ones.
MAX_SIGMA_V = 3000.0


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def plain(value: Any) -> Any:
    """An option with NumPy's numbers and arrays, and any tuples, as Python's numbers and lists."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [plain(one) for one in value] if isinstance(value, list | tuple) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str | type) else value


_Real = Annotated[float, BeforeValidator(_number)]
_Whole = Annotated[int, BeforeValidator(_number)]
_Positive = Annotated[_Real, Field(gt=0)]
_NonNegative = Annotated[_Real, Field(ge=0)]
_Share = Annotated[_Real, Field(gt=0, le=1)]
_OneOrMore = BeforeValidator(_listed)
_ClassName = Annotated[str, BeforeValidator(dotted_path)]
_EJECTED = EjectedGas.parameters


class Experiment(BaseModel):
    """Everything that fixes the estimator. Make one with `Experiment.load`.

    docs/options.md describes each key. The defaults are the preset `so_lsst`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    field: Literal["radial", "transverse"] = "radial"
    n_bins: _Whole = Field(default=32, ge=1, le=MAX_BINS)
    z_min: _NonNegative = 0.2
    z_max: _Positive = Field(default=5.0, le=Z_TOP - 1)
    ell_min: _Whole = Field(default=2, ge=2)
    ell_max: _Whole = Field(default=6144, ge=16, le=12288)

    H0: _Real = Field(default=68.0, ge=20, le=200)
    ombh2: _Positive = 0.0226576
    omch2: _Positive = 0.1206864
    As: _Positive = Field(default=2.2e-9, lt=1e-7)
    ns: _Positive = 0.965
    tau: _Positive = 0.06
    mnu: _NonNegative = 0.06
    nnu: _Positive = 3.044
    w: _Real = -1.0
    wa: _Real = 0.0

    survey: Literal["photoz", "spectroscopic", "single", "tomographic"] = "photoz"
    nz_smail: tuple[_NonNegative, _Positive, _Positive] = (2.0, 1.0, 0.3)
    nz_gaussians: tuple[tuple[_Positive, _Positive], ...] | None = Field(default=None, min_length=1)
    nz_file: Path | Annotated[tuple[Path, ...], Field(min_length=1)] | None = None
    nz_columns: Annotated[tuple[_Whole | str, ...] | None, _OneOrMore] = None
    galaxy_density: Annotated[tuple[_Positive, ...], _OneOrMore] = (40.0,)
    photoz_sigma0: _NonNegative = Field(default=0.05, le=0.5)
    photoz_bias: _Real = Field(default=0.0, ge=-0.5, le=0.5)
    photoz_outliers: _NonNegative = Field(default=0.0, le=1)
    sigma_v: _NonNegative = Field(default=0.0, le=MAX_SIGMA_V)
    shot_noise_scale: _Positive = Field(default=1.0, le=100)
    galaxy_knots: bool = False
    weighted_windows: bool = True
    linear_bias: tuple[_Positive, _NonNegative] | None = None
    hod_completeness: _Share | tuple[_Share, ...] = 1.0
    hod_satellites: _NonNegative | tuple[_NonNegative, ...] = 1.0
    b_phi_p: _Real = 1.0
    magnification_slope: Annotated[tuple[_Real, ...], _OneOrMore] = (0.3,)
    redshift_space: bool = True
    cal_variance: _NonNegative = 1e-4

    gas_model: _ClassName = "battaglia"
    gas_profile: Literal["AGN", "SH"] = "AGN"
    gas_cut: Literal["R200m", "R200c"] = "R200m"
    gas_log_Mc: _Real = Field(default=_EJECTED["gas_log_Mc"].fiducial, ge=8, le=18)
    gas_theta: _Positive = Field(default=_EJECTED["gas_theta"].fiducial, le=20)
    gas_beta: _Positive = Field(default=_EJECTED["gas_beta"].fiducial, le=10)
    electron_A: _NonNegative = Field(default=1.0, le=10)
    electron_fraction: _Positive | None = None

    instrument: str = "so_baseline"
    instrument_file: Path | None = None
    channel: _Positive | Annotated[tuple[_Positive, ...], Field(min_length=1)] | None = None
    channels: Annotated[tuple[_Positive, ...] | None, _OneOrMore] = Field(
        default=None, min_length=1
    )
    cmb_noise_file: Path | None = None
    cmb_noise_column: _Whole | str | None = None
    foregrounds: Annotated[tuple[Literal["tsz", "cib"], ...], _OneOrMore] = ("tsz", "cib")
    cib_model: Literal["websky", "planck"] = "websky"
    cib_flux_cut: _Positive = 400.0
    cib_shot_noise: bool = True
    pressure_scale: _NonNegative = 1.0
    cib_scale: _NonNegative = 1.0
    deproject: Annotated[tuple[Literal["tsz", "cib"], ...], _OneOrMore] = ()
    cluster_mass_cut: _Real | None = Field(default=None, ge=1e13)
    reionisation_ksz: _NonNegative = 0.0

    non_gaussian: bool = False
    one_loop: bool = False
    remote_dipole: bool = False
    knots: tuple[Annotated[_NonNegative, Field(le=Z_TOP)], ...] | None = None
    relativistic: bool = False
    evolution_bias: _Real = 0.0
    bulk_flow_radius: _Positive | None = None
    hod_model: _ClassName = "threshold"
    pressure_model: _ClassName = "battaglia"
    covariance_terms: Annotated[tuple[_ClassName, ...], _OneOrMore] = ()
    estimator_file: Path | None = None

    @classmethod
    @log.call()
    def load(
        cls, source: "str | Path | Mapping[str, Any] | Experiment" = "so_lsst", /, **overrides: Any
    ) -> "Experiment":
        """An experiment from a preset, a YAML file, a mapping or a data file; keywords override.

        Files and mappings start from the preset or file named by their key `base`. Paths in a
        file are relative to that file. Velocity maps or band powers bring their own filters, and
        then only the keys of the sky may change. Raises `InputError` for anything wrong.
        """
        options, origins = merged(source, overrides)
        experiment = cls._validated(options, origins)
        samples = len(experiment.distribution[1])
        own = {key for key, origin in origins.items() if origin not in PRESETS}
        if samples > 1 and experiment.survey == "single" and experiment.nz_columns is None:
            raise InputError(f"dN/dz has {samples} samples; choose the survey's with nz_columns")
        if samples > 1 or experiment.survey == "tomographic":
            # One estimator and one bin for each sample.
            implied = {"survey": "tomographic", "n_bins": samples}
            for key in own & implied.keys():
                if options[key] != implied[key]:
                    raise InputError(
                        f"{key} is {options[key]}, but dN/dz has {samples} samples, which needs "
                        f"{key}: {implied[key]}; or choose one sample with nz_columns"
                    )
            experiment = cls._validated(options | implied, origins)
        experiment._check()
        experiment._warn_of_idle(own)
        return experiment

    @property
    def cosmology(self) -> dict[str, float]:
        """The fiducial cosmological parameters, with CAMB's names."""
        return {name: getattr(self, name) for name in COSMOLOGICAL}

    @property
    def extended(self) -> bool:
        """Whether it uses any key that format 1 did not have."""
        return any(map(self.changed, records.LATER_KEYS))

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
        """Whether the bins resolve the velocity along the line of sight."""
        return self.survey_kind.thin_bins

    @property
    def index(self) -> MapIndex:
        """What each of the experiment's velocity maps and galaxy maps is."""
        return MapIndex.regular(self.n_bins, self.n_channels, self.survey_kind.one_galaxy_map)

    @property
    def n_samples(self) -> int:
        """The number of galaxy maps."""
        return 1 if self.survey == "single" else self.n_bins

    @property
    def n_estimators(self) -> int:
        """The number of velocity maps: every bin of one channel, and then of the next."""
        return self.n_channels * self.n_bins

    @property
    def n_channels(self) -> int:
        """The number of temperature maps that have velocity maps of their own."""
        return len(self.channels or [None])

    @cached_property
    def distribution(self) -> tuple[Array, Array]:
        """z and dN/dz (sample, z) with unit integrals; one parent sample for a photo-z survey."""
        if (table := stored_table(self.nz_file, "nz_file")) is not None:
            return table[:, 0], table[:, 1:].T
        if self.nz_file is not None:
            return read_nz(self.nz_file, self.nz_columns)
        z = np.linspace(0, Z_TOP, 3501)
        if self.nz_gaussians is not None:
            n = np.array([np.exp(-0.5 * ((z - m) / width) ** 2) for m, width in self.nz_gaussians])
        else:
            alpha, beta, z0 = self.nz_smail
            n = (z**alpha * np.exp(-((z / z0) ** beta)))[None]
        if not (n.max(axis=1) > 100 * n[:, -1]).all():
            raise InputError(f"nz_smail or nz_gaussians: dN/dz must die away before z = {Z_TOP:g}")
        return z, n / np.trapezoid(n, z)[:, None]

    @cached_property
    def bands(self) -> Instrument:
        """The frequency channels in use."""
        bands = INSTRUMENTS[self.instrument]
        if self.instrument_file is not None:
            bands = Instrument(*self._band_table.T)
        key = "channel" if self.channels is None else "channels"
        return bands if getattr(self, key) is None else bands.only(getattr(self, key), key)

    @cached_property
    def noise_curve(self) -> tuple[Array, Array] | None:
        """ℓ and the noise of the cleaned map in µK² sr, if it comes from a file."""
        if self.cmb_noise_file is None:
            return None
        if (table := stored_table(self.cmb_noise_file, "cmb_noise_file")) is not None:
            return table[:, 0], table[:, 1]
        return curves.read_noise_curve(self.cmb_noise_file, self.cmb_noise_column, self.ell_max)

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
        return tables

    @cached_property
    def _band_table(self) -> Array:
        table = stored_table(self.instrument_file, "instrument_file")
        return curves.read_bands(Path(str(self.instrument_file))) if table is None else table

    def changed(self, key: str) -> bool:
        """Whether a key is away from its default."""
        return getattr(self, key) != type(self).model_fields[key].default

    def record(self) -> dict[str, Any]:
        """The options as plain data, with each file replaced by a digest of its numbers.

        Keys that format 1 did not have are left out while they are at their defaults.
        """
        unused = {key for key in records.LATER_KEYS if not self.changed(key)} | {"estimator_file"}
        record = self.model_dump(mode="json", exclude={"nz_columns", "cmb_noise_column", *unused})
        if self.nz_file is not None:
            record["nz_file"] = _digest(*self.distribution)
        if self.noise_curve is not None:
            record["cmb_noise_file"] = _digest(*self.noise_curve)
        if self.instrument_file is not None:
            record["instrument_file"] = _digest(self._band_table)
        return record

    def check_origin(self, origin: Origin) -> dict[str, Any]:
        """Refuses data that another estimator made. See `records.check_estimator`."""
        if (record := origin.record).experiment is None:
            return {}
        # If we combined the channels, the instrument and the foregrounds shaped the map itself.
        measured = origin.measured is not None and record.channels is None
        defaults = Experiment().model_dump(mode="json")
        ours, theirs = defaults | self.record(), defaults | record.experiment
        return records.check_estimator(ours, theirs, origin.name, measured)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Experiment) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(str(self.record()))

    @classmethod
    def _validated(cls, options: dict[str, Any], origins: dict[str, str]) -> "Experiment":
        try:
            return cls.model_validate({str(key): plain(value) for key, value in options.items()})
        except ValidationError as error:
            # A key that takes a number or a list fails as both; the form that was given tells why.
            errors = error.errors()
            about = [one for one in errors if one["loc"][0] == errors[0]["loc"][0]]
            first = max(about, key=lambda one: len(one["loc"]))
            key = str(first["loc"][0])
            problem = f"{key}: {first['msg'].lower()}, not {first['input']!r}"
            if first["type"] == "extra_forbidden":
                problem = unknown_name("key", key, [*cls.model_fields, "base"])
            raise InputError(f"{origins.get(key) or 'experiment'}: {problem}") from None

    def _check(self) -> None:
        """Checks what involves several options, and reads every file."""
        if self.z_min >= self.z_max:
            raise InputError(f"z_min ({self.z_min}) must be below z_max ({self.z_max})")
        if self.ell_min + 8 > self.ell_max:
            raise InputError(f"ell_min ({self.ell_min}) must be well below ell_max")
        if self.instrument not in INSTRUMENTS:
            raise InputError(unknown_name("instrument", self.instrument, INSTRUMENTS))
        for option, file in (("nz_columns", "nz_file"), ("cmb_noise_column", "cmb_noise_file")):
            if getattr(self, option) is not None and getattr(self, file) is None:
                raise InputError(f"{option} needs {file}")
        for option in ("instrument_file", "channel", "channels"):
            if self.cmb_noise_file is not None and getattr(self, option) is not None:
                raise InputError(f"{option} has no effect with cmb_noise_file; give only one")
        lengths = {
            "galaxy_density": len(self.distribution[1]),
            "magnification_slope": self.n_samples,
        }
        for option, length in lengths.items():
            if len(getattr(self, option)) not in (1, length):
                raise InputError(
                    f"{option} needs one value for the whole survey, or one for each of its "
                    f"{length} samples"
                )
        n_knots = self.knots and len(self.knots)
        for option in ("hod_completeness", "hod_satellites"):
            value = getattr(self, option)
            if isinstance(value, tuple) and len(value) not in (self.n_samples, n_knots):
                raise InputError(
                    f"{option} needs a number, or a list with one for each of the "
                    f"{self.n_samples} samples, or for each of the `knots`"
                )
        if self.galaxy_knots and self.knots is None:
            raise InputError("galaxy_knots needs the redshifts of the key `knots`")
        if self.knots is not None and (len(self.knots) < 2 or min(np.diff(self.knots)) < 1e-3):
            raise InputError(f"knots must be two or more rising redshifts, not {list(self.knots)}")
        if self.channels is not None and (self.channel is not None or self.deproject):
            raise InputError(
                "channels takes the place of the ILC, so leave out channel and deproject"
            )
        if (nulled := len(set(self.deproject))) >= self.bands.frequency.size:
            raise InputError(
                f"deproject: nulling {' and '.join(self.deproject)} needs at least {nulled + 1} "
                f"bands, but the instrument has {self.bands.frequency.size} in use"
            )
        _ = self.bands, self.noise_curve, gas_class(self.gas_model)
        if self.estimator_file is not None:
            self.check_origin(read_origin(self.estimator_file))

    def _warn_of_idle(self, given: set[str]) -> None:
        """Reports the keys that were given, but that other choices leave with nothing to do."""
        for key, reason in records.idle_keys(self.model_dump()).items():
            # Whether a map has foregrounds also tells a fit what to warn of.
            if key in given - {"foregrounds"}:
                log.warn(f"{key} has no effect: {reason}")


def _digest(*arrays: Array) -> str:
    """The same for the same numbers, however their file was formatted or normalised."""
    numbers = np.concatenate([array.ravel() for array in arrays]).astype("<f4")
    return "sha256:" + hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
