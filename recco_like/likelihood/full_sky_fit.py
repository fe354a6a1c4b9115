"""The fit behind `PCLikelihood`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from recco_like import log
from recco_like.data.filters import Origin
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError
from recco_like.io import sacc_files
from recco_like.likelihood.band_fit import unbinned_power
from recco_like.likelihood.fit import Fit, Request, check_f_sky
from recco_like.likelihood.goodness import FitReport
from recco_like.likelihood.statistics import CutSkyStatistic, FullSky
from recco_like.likelihood.wishart import Mean, Mixing, Wishart
from recco_like.numerics import Array, diagonals, matrix_root, sandwich
from recco_like.sky.harmonics import modes_to_maps
from recco_like.sky.masks import coarse_sky
from recco_like.theory.covariance.mean import BulkFlow
from recco_like.theory.covariance.pipeline import Pipeline
from recco_like.theory.estimator.principal import principal_components

ASIMOV = "asimov"


@dataclass(frozen=True)
class MapOptions:
    """The options that `PCLikelihood` and `MaskedLikelihood` share; see docs/options.md."""

    data: str
    L_min: int = 1
    L_max: int = 60
    map_lmax: int | None = None
    n_components: int | None = None
    galaxies: bool = False


class FullSkyFit(Fit):
    """The Wishart likelihood of complete maps or unbinned spectra, with (2L + 1) f_sky modes."""

    def __init__(self, options: MapOptions, f_sky: float = 1.0) -> None:
        super().__init__(options.L_min, options.L_max)
        check_f_sky(f_sky)
        self.options = options
        self._f_sky = f_sky
        self._data: VelocityMaps | None = None
        self._spectra: sacc_files.BandPowers | None = None
        origins = []
        if options.data != ASIMOV and sacc_files.is_sacc(options.data):
            self._spectra = sacc_files.read_band_powers(options.data)
            self.record = self._spectra.record
            origins.append(Origin.of(options.data, self.record, self._spectra.arrays))
        elif options.data != ASIMOV:
            self._data = VelocityMaps.read(options.data)
            self.record = self._data.record
            origins.append(self._data.origin(options.data))
        self._set_resolution()
        if self.record.f_sky not in (None, f_sky):
            raise InputError(
                f"{options.data} was drawn with f_sky = {self.record.f_sky}, not {f_sky}"
            )
        L_range = options.L_min, options.L_max, options.L_max
        self.request = Request(*L_range, options.galaxies, tuple(origins))

    def area(self) -> Array | None:
        """See `Fit`."""
        return super().area() if self._data is None else coarse_sky(np.ones(12), None)

    def report(self, terms: Array, simulations: int, rng: np.random.Generator) -> FitReport:
        """Compares the data with the model of these terms, and with skies drawn from it."""
        wishart, terms = self.wishart, self.own(terms)
        skies = self._simulated_powers(terms, simulations, rng)
        simulated = [diagonals(sandwich(wishart.components, power)) for power in skies]
        expected = diagonals(wishart.covariance(terms))
        bands, measured = wishart.bands, np.sum(np.square(wishart.roots(terms)), axis=-1)
        return FitReport(bands.L, bands.counts, measured, expected, np.array(simulated))

    def covariances(self, terms: Array) -> tuple[Array, Array] | None:
        """The modes in each band, and the model's covariance. `FastSampler` learns from them."""
        return self.wishart.bands.counts, self.wishart.covariance(self.own(terms))

    @cached_property
    def mean(self) -> Mean | None:
        """The theory's mean on these maps. None if it has none, or `check_mean` would refuse."""
        pipeline, frame = self._pipeline, self._frame()
        if not pipeline.means or frame is None or self._spectra is not None:
            return None
        modes = pipeline.mean_patterns(self.request.L_top, frame)
        maps = self._as_estimators(modes), modes_to_maps(modes, self.nside)
        removed = pipeline.mean_amplitudes(self._fiducial) if self._data is None else 0.0
        return Mean(pipeline.mean_columns, *maps, self._experiment.n_estimators, removed)

    def _frame(self) -> str | None:
        return "C" if self._data is None else self._data.frame

    def _as_estimators(self, modes: Array) -> Array:
        return modes_to_maps(modes, self.nside)

    def _blind_to(self, mean: str) -> str | None:
        if self._spectra is not None:
            return super()._blind_to(mean)
        if self._frame() is None:
            owner = "the mask" if self._data is None else self.options.data
            return f"{owner} states no frame; set its COORDSYS"
        if mean == BulkFlow.name and self.options.L_min > 1:
            return "it is a dipole, and this fit has no L = 1; use L_min: 1, without remove_dipole"
        return None

    def _set_resolution(self) -> None:
        """Sets the nside and the band limit, and checks L_max against them."""
        options, L_max = self.options, self.options.L_max
        self.band_limit = self.record.band_limit if options.map_lmax is None else options.map_lmax
        recorded = self.record.band_limit
        if recorded is not None and recorded != self.band_limit:
            log.warn(f"{options.data}: map_lmax overrides the header's band limit, {recorded}")
        if self._data is None:
            needed = max(32, L_max, (self.band_limit or 0) / 2)
            self.nside = int(2 ** np.ceil(np.log2(needed)))
        else:
            self.nside = self._data.nside
        if self.band_limit is None and L_max > 2 * self.nside:
            raise InputError(
                f"L_max = {L_max} is too high for {options.data}, whose nside is {self.nside}; "
                f"lower it to {2 * self.nside}"
            )
        limit = min((x for x in (self.band_limit, recorded) if x is not None), default=L_max)
        if L_max > limit:
            raise InputError(
                f"L_max = {L_max} is above the band limit of {options.data}, {limit}; lower L_max"
            )
        if (self.band_limit or 0) >= 3 * self.nside:
            raise InputError(f"map_lmax = {self.band_limit} is too high for nside {self.nside}")

    def _prepare(self, pipeline: Pipeline) -> None:
        self._load(pipeline)
        if self._data is not None:
            if self._data.footprint is not None:
                raise InputError(
                    f"{self.options.data} is masked, or has uneven noise or templates; use "
                    "MaskedLikelihood"
                )
            self._check_pixels(np.ones(self._data.maps.shape[1], dtype=bool))
        _ = self.wishart

    def _load(self, pipeline: Pipeline) -> None:
        """Checks the data against the experiment, and fetches the fiducial model."""
        fiducial, options = pipeline.fiducial, self.options
        self._pipeline, self._experiment = pipeline, fiducial.experiment
        if self._data is not None:
            self._data = self._data.selected(self._experiment, options.galaxies, options.data)
        self._basis = pipeline.multipole_basis
        self._fiducial, self._fiducial_noise = (self.own(x) for x in pipeline.fiducial_terms)
        self._directions = fiducial.directions
        most = len(self._directions)
        if options.n_components is not None and not 1 <= options.n_components <= most:
            raise InputError(
                f"n_components must be from 1 to {most}, the number of independent estimators, "
                f"not {options.n_components}"
            )

    def _check_pixels(self, inside: Array) -> None:
        assert self._data is not None
        maps, path = self._data.maps[:, inside], self.options.data
        # Real maps are never exactly zero, so pixels that are zero in all of them were masked.
        blank = ~maps.any(axis=0)
        bad = np.isnan(maps).any(axis=0) | (blank if blank.mean() > 1e-3 else False)
        if bad.any():
            raise InputError(
                f"{path}: {bad.sum()} pixels inside the footprint are UNSEEN, NaN or blank, the "
                f"first at RING pixel {np.flatnonzero(inside)[bad][0]}; use MaskedLikelihood with "
                "a mask that excludes them"
            )
        velocities = maps[: self._experiment.n_estimators]
        if self._experiment.field == "radial" and np.std(velocities, axis=1).min() > 3:
            raise InputError(f"{path}: the velocities must be in units of c; are these km/s?")

    @cached_property
    def statistic(self) -> FullSky | CutSkyStatistic:
        """How maps are reduced to the power in bands."""
        return FullSky(self.options.L_min, self.options.L_max, self.band_limit, self._f_sky)

    @cached_property
    def wishart(self) -> Wishart:
        """The likelihood of those bands, in the fiducial principal components."""
        bands, n = self.statistic.bands, self._experiment.n_estimators
        mixing = self._mixing()
        total, noise = mixing(self._fiducial), mixing(self._fiducial_noise)
        components = principal_components(
            (total - noise)[:, :n, :n], noise[:, :n, :n], self._directions
        )[1]
        components = components[:, : self.options.n_components]
        if self.options.galaxies:
            whitening = np.linalg.inv(np.linalg.cholesky(total[:, n:, n:]))
            components = np.array(
                [block_diag(*pair) for pair in zip(components, whitening, strict=True)]
            )
        power = total
        if (mean := self.mean) is not None:
            t, blank = len(mean.patterns), np.zeros((self._size, mean.patterns.shape[1]))
            maps = blank if self._data is None else self._data.maps
            power = self.measure(np.vstack([mean.patterns, maps, mean.for_galaxies]), t)
            if self._data is None:
                power[:, t:-t, t:-t] = total
        elif self._data is not None:
            power = self.measure(self._data.maps)
        elif self._spectra is not None:
            power = unbinned_power(
                self._spectra, self.options.data, self._experiment, self._size, bands.L
            )
        return Wishart(bands, mixing, components, power, mean)

    def measure(self, maps: Array, extra: int = 0) -> Array:
        """The power (band, map, map) of RING maps, which start with so many `extra` estimators."""
        return self.statistic.measure(maps)

    def _mixing(self) -> Mixing:
        return Mixing(self.statistic.bands.mixed(self._basis))

    def _root(self, terms: Array) -> Array:
        return matrix_root(np.tensordot(self._basis[: self.request.L_top], terms, 1))

    def _simulated_powers(
        self, terms: Array, count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Ĉ of skies with the nearest whole number of modes to that of each band."""
        bands, root = self.statistic.bands, self._root(terms)
        counts = np.maximum(1, bands.counts.round().astype(int))
        for _ in range(count):
            modes = (
                root[L - 1] @ rng.standard_normal((root.shape[1], size))
                for L, size in zip(bands.L, counts, strict=True)
            )
            yield np.array([a @ a.T / a.shape[1] for a in modes])

    def _log_likelihood(self, terms: Array) -> float:
        return self.wishart.log_likelihood(terms)
