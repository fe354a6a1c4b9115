"""What the Gaussian and the halo simulator share: the steps from harmonics to a survey's data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import ducc0
import numpy as np
from tqdm import tqdm

from recco_like import log
from recco_like.data.record import Record, SkyKind
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.simulation.mock import truth_record
from recco_like.simulation.observing import Observing, Telescope, check_sizes
from recco_like.simulation.points import Galaxies, angles_of, directions
from recco_like.simulation.products import SimulatedSky
from recco_like.sky.harmonics import draw_modes, healpix_map, to_complex
from recco_like.sky.pixels import Cylinder, Healpix
from recco_like.theory.covariance.mean import names_flow
from recco_like.theory.covariance.noise import calibration_power
from recco_like.theory.model import Model

#: Velocities are simulated up to this L, and written at this nside.
VELOCITY_BAND_LIMIT = 128
VELOCITY_NSIDE = 64

_ROWS = 2**22


@dataclass(frozen=True, eq=False)
class Harmonics:
    """One sky before it is observed, as complex a_ℓm."""

    temperature: dict[str, Array]  #: (map, mode) each component, in dT/T
    galaxies: list[Array]  #: the overdensity of each sample
    velocity: Array  #: (bin, mode) true bin averages
    expected: Array  #: (estimator, mode) ∫ K v dχ
    points: Galaxies | None = None  #: the rows of the catalogue


class SkySimulator(ABC):
    """Everything that the realisations of one set-up share."""

    #: Whether `draw` leaves the instrument's noise to the telescope.
    noise_apart = True

    def __init__(
        self,
        model: Model,
        nside: int,
        parameters: Mapping[str, float],
        options: Observing,
        recorded: Mapping[str, Any],
    ) -> None:
        experiment, fiducial = model.experiment, model.engine.fiducial
        options = replace(options, channels=options.channels or experiment.channels is not None)
        check_sizes(experiment, nside, options)
        self.values = model.engine.complete(parameters)[1]
        for name in parameters:
            if name.startswith(("noise_scale", "b_v_", "foreground_", "calibration_", "velocity_")):
                raise InputError(f"{name} describes a reconstruction, so no sky can be given it")
        self.nside, self.ell_max, self.options = nside, experiment.ell_max, options
        self.L_max = min(VELOCITY_BAND_LIMIT, experiment.ell_max // 8)
        self.sky = fiducial.sky_at(model.engine.fields(parameters))
        #: (estimator, cell) K dχ, which only `expected` uses
        self.kernel = self.values["b_v"] * fiducial.kernel(self.sky.fields)[: experiment.n_bins]
        self.telescope = Telescope(self.sky, nside, options, names_flow(parameters))
        for name in model.engine.pipeline(1).means:
            log.warn(f"covariance_terms: a simulated sky does not have the mean '{name}'; mocks do")
        self._seen = self.telescope.footprint(Healpix(nside))
        self._f_sky = 1 if self._seen is None else self._seen.mean()

        number = 4 * np.pi * np.sum(1 / self.sky.samples.shot_noise)
        #: The share of the galaxies that the catalogue holds.
        self.share = min(1.0, options.max_galaxies / number) if options.catalogue else 0.0
        rows = self.share * number * (1 + options.randoms * self._f_sky)
        check_sizes(experiment, nside, options, rows)
        if 0 < self.share < 1:
            log.warn(
                f"The survey has {number:.2g} galaxies on the whole sky, more than max_galaxies. "
                f"The maps have them all, but the catalogue only a random {self.share:.2%}, so "
                "reconstruct from it with measured weights."
            )
        header = {"nside": nside, **options.record(), **recorded, "velocity_band_limit": self.L_max}
        if options.channels:
            bands = experiment.bands
            header["channels"] = np.column_stack([bands.frequency, bands.fwhm]).tolist()
        kind: SkyKind = "haloes" if recorded.get("haloes") else "gaussian"
        record = truth_record(model, "", 0, parameters, self.ell_max, kind)
        self._record = record.with_options(header)

    @abstractmethod
    def draw(self, rng: np.random.Generator, progress: bool = False) -> Harmonics:
        """One sky."""

    def record(self, seed: int, realisation: int) -> Record:
        """The header of one realisation."""
        return replace(self._record, seed=seed).with_options({"realisation": realisation})

    def run(self, seed: int, realisation: int = 0, progress: bool = False) -> SimulatedSky:
        """The sky of this seed and index, whatever else has been simulated."""
        rng, telescope = np.random.default_rng([seed, realisation]), self.telescope
        drawn = self.draw(rng, progress)
        calibration = self.values["cal_variance"] * calibration_power(np.arange(1, 61))
        modes = draw_modes(np.sqrt(calibration)[:, None, None], rng)[0].astype(np.float32)
        error, galaxies = healpix_map(to_complex(modes), self.nside), drawn.galaxies
        for i in tqdm(range(len(galaxies)), desc="Galaxy maps", disable=not progress):
            # Replacing each set of modes by its map keeps only one copy of each in memory.
            galaxies[i] = healpix_map(galaxies[i], self.nside) * (1 + error) + error
            if self._seen is not None:
                galaxies[i][~self._seen] = np.nan
        total = reduce(np.add, drawn.temperature.values())
        temperature, splits = telescope.observe(total, rng, self.noise_apart)
        ivar = telescope.inverse_variance()
        image = telescope.grid if isinstance(telescope.grid, Cylinder) else None
        shape: tuple[int, ...] = (len(total),) if self.options.channels else ()
        shape += (-1,) if image is None else image.shape
        velocity, expected = (
            np.array([healpix_map(alm, VELOCITY_NSIDE) for alm in alms], np.float32)
            for alms in (drawn.velocity, drawn.expected)
        )
        catalogue = None if drawn.points is None else self._catalogue(drawn.points, error)
        return SimulatedSky(
            temperature.reshape(shape),
            galaxies,
            velocity,
            expected,
            self.record(seed, realisation),
            telescope.frame,
            ivar=None if ivar is None else ivar.reshape(shape),
            splits=None if splits is None else splits.reshape(len(splits), *shape),
            catalogue=catalogue,
            randoms=self._randoms(catalogue, rng) if catalogue and self.options.randoms else None,
            image=image,
        )

    def _catalogue(self, points: Galaxies, error: Array) -> dict[str, Array]:
        """The calibration error enters as a systematic weight that is wrong."""
        pixels = _pixels(points.angles, self.nside)
        kept = slice(None) if self._seen is None else self._seen[pixels]
        columns = _coordinates(points.angles) | {"Z": points.z, "SAMPLE": points.sample}
        columns["WEIGHT"] = np.maximum(1 + error[pixels], 0)
        if points.velocity is not None:
            columns["V_R"] = points.velocity
        return {name: column[kept] for name, column in columns.items()}

    def _randoms(self, catalogue: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
        """Unclustered points in the mask, with the redshifts of random galaxies."""
        count, parts = round(self.options.randoms * catalogue["Z"].size / self._f_sky), []
        for start in range(0, max(count, 1), _ROWS):
            angles = angles_of(directions(min(_ROWS, count - start), rng))
            if self._seen is not None:
                angles = angles[self._seen[_pixels(angles, self.nside)]]
            rows = rng.integers(max(catalogue["Z"].size, 1), size=len(angles))
            parts.append(_coordinates(angles) | {k: catalogue[k][rows] for k in ("Z", "SAMPLE")})
        randoms = {name: np.concatenate([part.pop(name) for part in parts]) for name in [*parts[0]]}
        return randoms | {"WEIGHT": np.ones_like(randoms["Z"])}


def _pixels(angles: Array, nside: int) -> Array:
    return ducc0.healpix.Healpix_Base(nside, "RING").ang2pix(angles)


def _coordinates(angles: Array) -> dict[str, Array]:
    theta, phi = angles.T
    return {"RA": np.degrees(phi).astype("f4"), "DEC": (90 - np.degrees(theta)).astype("f4")}
