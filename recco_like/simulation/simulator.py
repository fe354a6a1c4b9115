"""What the Gaussian and the halo simulator share: the steps from harmonics to a survey's data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar

import ducc0
import numpy as np
from tqdm import tqdm

from recco_like import log
from recco_like.data.record import Record, SkyKind
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.parameters import Parameter, Role
from recco_like.simulation.observing import Observing, Telescope, check_sizes
from recco_like.simulation.points import GalaxyPoints, angles_of, directions
from recco_like.simulation.products import SimulatedSky
from recco_like.simulation.truth import truth_record
from recco_like.sky.harmonics import draw_modes, healpix_map, to_complex
from recco_like.sky.pixels import Cylinder, Healpix
from recco_like.theory.covariance.mean import names_flow
from recco_like.theory.covariance.noise import calibration_power
from recco_like.theory.model import Model

#: Velocities are simulated up to this L, and written at this nside.
VELOCITY_BAND_LIMIT = 128
VELOCITY_NSIDE = 64

# The galaxy survey's calibration error is drawn up to this L.
_CALIBRATION_BAND_LIMIT = 60

_RANDOMS_AT_ONCE = 2**22

# These parameters correct the model of a reconstruction, and have no counterpart on the sky.
_OF_RECONSTRUCTION = (
    Role.NOISE,
    Role.FOREGROUND_AMPLITUDE,
    Role.CHANNEL_GAIN,
    Role.VELOCITY_DAMPING,
)


@dataclass(frozen=True, eq=False)
class SkyHarmonics:
    """One sky before it is observed, as complex a_ℓm."""

    temperature: dict[str, Array]  #: (map, mode) each component, in dT/T
    galaxies: list[Array]  #: the overdensity of each sample
    velocity: Array  #: (bin, mode) true bin averages
    expected: Array  #: (estimator, mode) ∫ K v dχ
    points: GalaxyPoints | None = None  #: the rows of the catalogue


class SkySimulator(ABC):
    """Everything that the realisations of one set-up share.

    Args:
        model: The model of the experiment.
        nside: Of the galaxy maps.
        parameters: The true values that are not fiducial.
        options: How the sky is observed.
        settings: The subclass's own options, for the files' headers.
    """

    kind: ClassVar[SkyKind]

    #: Whether `draw` leaves the instrument's noise to the telescope.
    noise_apart = True

    def __init__(
        self,
        model: Model,
        nside: int,
        parameters: Mapping[str, float],
        options: Observing,
        settings: Mapping[str, Any],
    ) -> None:
        experiment = model.experiment
        fiducial = model.engine.fiducial
        if experiment.channels is not None:
            options = replace(options, channels=True)
        check_sizes(experiment, nside, options)
        self.values = model.engine.complete(parameters)[1]
        parameters = _parameters_of_sky(parameters, fiducial.nuisances)
        for name in model.engine.pipeline(1).means:
            log.warn(f"covariance_terms: a simulated sky does not have the mean '{name}'; mocks do")

        self.nside = nside
        self.options = options
        self.ell_max = experiment.ell_max
        self.L_max = min(VELOCITY_BAND_LIMIT, experiment.ell_max // 8)
        self.sky = fiducial.sky_at(model.engine.fields(parameters))
        kernel = fiducial.kernel(self.sky.fields)[experiment.index.of_channel(0)]
        #: (bin, cell) K dχ of the first channel's estimators, which only `expected` uses
        self.kernel = self.values["b_v"] * kernel
        self.telescope = Telescope(self.sky, nside, options, oriented=names_flow(parameters))
        self._seen = self.telescope.footprint(Healpix(nside))
        self._f_sky = 1 if self._seen is None else self._seen.mean()
        #: The share of the galaxies that the catalogue holds.
        self.share = self._catalogue_share() if options.catalogue else 0.0

        header = {"nside": nside, **options.record(), **settings, "velocity_band_limit": self.L_max}
        if options.channels:
            bands = experiment.bands
            header["channels"] = np.column_stack([bands.frequency, bands.fwhm]).tolist()
        record = truth_record(model, self.kind, parameters)
        self._record = replace(record, content="", band_limit=self.ell_max).with_options(header)

    @abstractmethod
    def draw(self, rng: np.random.Generator, progress: bool = False) -> SkyHarmonics:
        """One sky."""

    def record(self, seed: int, realisation: int) -> Record:
        """The header of one realisation."""
        return replace(self._record, seed=int(seed)).with_options({"realisation": int(realisation)})

    def run(self, seed: int, realisation: int = 0, progress: bool = False) -> SimulatedSky:
        """The sky of this seed and index, whatever else has been simulated."""
        rng = np.random.default_rng([seed, realisation])
        telescope = self.telescope
        harmonics = self.draw(rng, progress)
        calibration_error = self._calibration_error(rng)
        galaxies = self._galaxy_maps(harmonics.galaxies, calibration_error, progress)
        total = reduce(np.add, harmonics.temperature.values())
        temperature, splits = telescope.observe(total, rng, self.noise_apart)
        ivar = telescope.inverse_variance()

        catalogue = None
        randoms = None
        if harmonics.points is not None:
            catalogue = self._catalogue(harmonics.points, calibration_error)
            if self.options.randoms:
                randoms = self._randoms(catalogue, rng)

        image = telescope.grid if isinstance(telescope.grid, Cylinder) else None
        shape: tuple[int, ...] = (-1,) if image is None else image.shape
        if self.options.channels:
            shape = (len(total), *shape)
        return SimulatedSky(
            temperature=temperature.reshape(shape),
            galaxies=galaxies,
            velocity=_velocity_maps(harmonics.velocity),
            expected=_velocity_maps(harmonics.expected),
            record=self.record(seed, realisation),
            frame=telescope.frame,
            ivar=None if ivar is None else ivar.reshape(shape),
            splits=None if splits is None else splits.reshape(len(splits), *shape),
            catalogue=catalogue,
            randoms=randoms,
            image=image,
        )

    def _catalogue_share(self) -> float:
        """The share that `max_galaxies` allows, once the catalogue is known to fit in memory."""
        options = self.options
        n_galaxies = 4 * np.pi * np.sum(1 / self.sky.samples.shot_noise)
        share = min(1.0, options.max_galaxies / n_galaxies)
        n_rows = share * n_galaxies * (1 + options.randoms * self._f_sky)
        check_sizes(self.sky.fields.experiment, self.nside, options, n_rows)
        if 0 < share < 1:
            log.warn(
                f"The survey has {n_galaxies:.2g} galaxies on the whole sky, more than "
                f"max_galaxies. The maps have them all, but the catalogue only a random "
                f"{share:.2%}, so reconstruct from it with measured weights."
            )
        return share

    def _calibration_error(self, rng: np.random.Generator) -> Array:
        """(pixel,) the relative error ε of the galaxies' counts, which all samples share."""
        L = np.arange(1, _CALIBRATION_BAND_LIMIT + 1)
        power = self.values["cal_variance"] * calibration_power(L)
        modes = draw_modes(np.sqrt(power)[:, None, None], rng)[0].astype(np.float32)
        return healpix_map(to_complex(modes), self.nside)

    def _galaxy_maps(self, galaxies: list[Array], error: Array, progress: bool) -> list[Array]:
        """The observed overdensities, (1 + δ)(1 + ε) - 1.

        Each map replaces its a_ℓm in the list, which keeps only one copy of each in memory.
        """
        for sample in tqdm(range(len(galaxies)), desc="Galaxy maps", disable=not progress):
            galaxies[sample] = healpix_map(galaxies[sample], self.nside) * (1 + error) + error
            if self._seen is not None:
                galaxies[sample][~self._seen] = np.nan
        return galaxies

    def _catalogue(self, points: GalaxyPoints, error: Array) -> dict[str, Array]:
        """The columns. The calibration error enters as a systematic weight that is wrong."""
        pixels = _pixels(points.angles, self.nside)
        columns = _coordinates(points.angles)
        columns["Z"] = points.z
        columns["SAMPLE"] = points.sample
        columns["WEIGHT"] = np.maximum(1 + error[pixels], 0)
        if points.velocity is not None:
            columns["V_R"] = points.velocity
        if self._seen is None:
            return columns
        seen = self._seen[pixels]
        return {name: column[seen] for name, column in columns.items()}

    def _randoms(self, catalogue: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
        """Unclustered points in the mask, with the redshifts of random galaxies."""
        n_galaxies = catalogue["Z"].size
        on_whole_sky = round(self.options.randoms * n_galaxies / self._f_sky)
        batches = []
        for start in range(0, max(on_whole_sky, 1), _RANDOMS_AT_ONCE):
            angles = angles_of(directions(min(_RANDOMS_AT_ONCE, on_whole_sky - start), rng))
            if self._seen is not None:
                angles = angles[self._seen[_pixels(angles, self.nside)]]
            donors = rng.integers(max(n_galaxies, 1), size=len(angles))
            batch = _coordinates(angles)
            batch["Z"] = catalogue["Z"][donors]
            batch["SAMPLE"] = catalogue["SAMPLE"][donors]
            batches.append(batch)
        # Each column is freed from the batches as soon as it is joined.
        randoms = {}
        for name in list(batches[0]):
            randoms[name] = np.concatenate([batch.pop(name) for batch in batches])
        randoms["WEIGHT"] = np.ones_like(randoms["Z"])
        return randoms


def _parameters_of_sky(
    given: Mapping[str, float], nuisances: Mapping[str, Parameter]
) -> dict[str, float]:
    """The true values that a sky really takes, so that its record claims no others."""
    kept = {}
    for name, value in given.items():
        parameter = nuisances.get(name)
        if parameter is not None and _describes_reconstruction(parameter):
            raise InputError(f"{name} describes a reconstruction, so no sky can be given it")
        if parameter is not None and parameter.role is Role.SHOT_NOISE:
            log.warn(
                f"{name} has no effect on a simulated sky, whose shot noise is that of its number "
                "of galaxies; change galaxy_density, or make a mock"
            )
        else:
            kept[name] = value
    return kept


def _describes_reconstruction(parameter: Parameter) -> bool:
    """An overall `b_v` scales a sky's kSZ, but one that varies with redshift does not."""
    if parameter.role is Role.VELOCITY_BIAS:
        return parameter.scope != "overall"
    return parameter.role in _OF_RECONSTRUCTION


def _velocity_maps(alms: Array) -> Array:
    return np.array([healpix_map(alm, VELOCITY_NSIDE) for alm in alms], np.float32)


def _pixels(angles: Array, nside: int) -> Array:
    return ducc0.healpix.Healpix_Base(nside, "RING").ang2pix(angles)


def _coordinates(angles: Array) -> dict[str, Array]:
    theta, phi = angles.T
    return {"RA": np.degrees(phi).astype("f4"), "DEC": (90 - np.degrees(theta)).astype("f4")}
