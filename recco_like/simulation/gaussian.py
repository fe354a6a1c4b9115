"""Gaussian simulations of the cleaned CMB and the galaxies, as in section 5 of the paper."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from recco_like.constants import MICROKELVIN
from recco_like.cosmology import camb_solver
from recco_like.covariance.noise import calibration_power
from recco_like.errors import InputError
from recco_like.estimator.coupling import COUPLINGS
from recco_like.io.files import check_free, checksum
from recco_like.io.healpix import open_maps, write_maps
from recco_like.io.masks import load_mask, mask_frame
from recco_like.io.record import Record
from recco_like.model import Model
from recco_like.numerics import Array, serial_blas
from recco_like.simulation import slices
from recco_like.simulation.mock import truth_record
from recco_like.sphere import (
    Pixels,
    check_resolution,
    draw_modes,
    healpix_map,
    modes_of,
    modes_to_maps,
    to_complex,
)

#: The files of one realisation, and what their headers call them.
FILES = {"temperature": "temperature", "galaxies": "galaxy", "velocity": "true velocity"}

#: Velocities are simulated up to this L, and written at this nside.
VELOCITY_BAND_LIMIT = 128
VELOCITY_NSIDE = 64

_SLICES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class SimulatedSky:
    """RING maps; NaN marks masked pixels."""

    temperature: Array  #: (pixel,) de-beamed, in µK
    galaxies: list[Array]  #: overdensity of each sample
    velocity: Array  #: (bin, pixel) true bin averages, at nside 64
    expected: Array  #: (estimator, pixel) ∫ K v dχ: the reconstruction without its noise
    record: Record
    frame: str | None

    def write(self, folder: str | Path, overwrite: bool = False) -> None:
        """Writes temperature.fits, galaxies.fits and velocity.fits."""
        paths = [check_free(Path(folder) / f"{name}.fits", overwrite) for name in FILES]
        contents = [
            {"TEMPERATURE": self.temperature},
            {f"GALAXY_{i}": one for i, one in enumerate(self.galaxies)},
            {f"VELOCITY_{i}": one for i, one in enumerate(self.velocity)},
        ]
        for path, content, maps in zip(paths, FILES.values(), contents, strict=True):
            record, extensions = replace(self.record, content=content), {}
            if content == FILES["velocity"]:
                limit = (record.options or {})["velocity_band_limit"]
                record, extensions = replace(record, band_limit=limit), {"EXPECTED": self.expected}
            unit = "uK_CMB" * (content == "temperature")
            write_maps(
                path,
                maps,
                record,
                unit=unit,
                frame=self.frame,
                extensions=extensions,
                overwrite=overwrite,
            )


class Simulator:
    """Everything that the realisations of one set-up share."""

    def __init__(
        self,
        model: Model,
        nside: int,
        parameters: Mapping[str, float],
        mask: str | Path | None = None,
        slice_width: float = 55.0,
        both_effects: bool = False,
    ) -> None:
        experiment, fiducial = model.experiment, model.fiducial
        check_resolution(nside, experiment.ell_max)
        cosmology, self._values = model.complete(parameters)
        for name in parameters:
            if name == "noise_scale" or name.startswith("b_v_"):
                raise InputError(f"{name} describes a reconstruction, so no sky can be given it")
        if not 20 <= slice_width <= 2000:
            raise InputError(f"the slice width must be from 20 to 2000 Mpc, not {slice_width}")
        self._nside, self._ell_max = nside, experiment.ell_max
        self._frame = None if mask is None else mask_frame(mask)
        self._masked = None if mask is None else load_mask(mask, nside, self._frame) == 0
        self._L_max = min(VELOCITY_BAND_LIMIT, experiment.ell_max // 8)
        options = {
            "nside": nside,
            "mask": mask if mask in (None, "so") else checksum(str(mask))[:16],
            "slice_width": slice_width,
            "both_effects": both_effects,
            "velocity_band_limit": self._L_max,
        }
        self._record = replace(
            truth_record(model, "", 0, parameters, self._ell_max), options=options
        )

        fields = fiducial.fields(camb_solver.solve(cosmology), self._values)
        self._sky = fiducial.sky_at(fields)
        self._couplings = list(COUPLINGS.values()) if both_effects else [fiducial.coupling]
        self._own = self._couplings.index(fiducial.coupling)
        membership = slices.slice_membership(fields.cone, fields.samples.windows, slice_width)
        self._to_bins = fields.cone.top_hats @ membership.T
        self.slice_response = self._values["b_v"] * fiducial.kernel(fields) @ membership.T
        self._small = slices.SmallScales.of(self._sky, self._couplings, membership)
        self._large = slices.LargeScaleModel(
            self._sky, self._couplings, membership, self._values, self._L_max
        )

    def record(self, seed: int, realisation: int) -> Record:
        """The header of one realisation."""
        options = {**(self._record.options or {}), "realisation": realisation}
        return replace(self._record, seed=seed, options=options)

    def run(self, seed: int, realisation: int = 0, progress: bool = False) -> SimulatedSky:
        """The sky of this seed and index, whatever else has been simulated."""
        rng = np.random.default_rng([seed, realisation])
        large = self._large.draw(rng)
        galaxies = [np.zeros((self._ell_max + 1) ** 2, np.float32) for _ in large.galaxies]
        for modes, low in zip(galaxies, large.galaxies, strict=True):
            modes[: low.size] = low
        temperature = self._temperature(large, galaxies, rng, progress)

        calibration = self._values["cal_variance"] * calibration_power(np.arange(1, 61))
        error = self._map(draw_modes(np.sqrt(calibration)[:, None, None], rng)[0])
        for i in tqdm(range(len(galaxies)), desc="Galaxy maps", disable=not progress):
            # Replacing each set of modes by its map keeps only one copy of each in memory.
            galaxies[i] = self._map(galaxies[i]) * (1 + error) + error
        if self._masked is not None:
            for values in (temperature, *galaxies):
                values[self._masked] = np.nan
        velocity, expected = (
            modes_to_maps(matrix @ large.velocities[self._own], VELOCITY_NSIDE).astype(np.float32)
            for matrix in (self._to_bins, self.slice_response)
        )
        return SimulatedSky(
            temperature, galaxies, velocity, expected, self.record(seed, realisation), self._frame
        )

    def _temperature(
        self,
        large: slices.LargeScales,
        galaxies: list[Array],
        rng: np.random.Generator,
        progress: bool,
    ) -> Array:
        """The map in µK. This also completes the galaxies' modes."""
        small, gain = self._small, self._values["b_v"]
        rest = slices.remaining_power(self._sky, small, self._couplings, gain**2 * large.variances)
        grid = Pixels.gauss_legendre(2 * self._ell_max + self._L_max)
        products = np.zeros((1, grid.size), np.float32)
        count = large.velocities.shape[1]
        with tqdm(total=count, desc="Slices", disable=not progress) as bar:
            for start in range(0, count, _SLICES_AT_ONCE):
                batch = slice(start, start + _SLICES_AT_ONCE)
                for i, effects in enumerate(self._draw_slices(batch, large, galaxies, rng), start):
                    for coupling, field, velocity in zip(
                        self._couplings, effects, large.velocities, strict=True
                    ):
                        products += _product(grid, field, gain * velocity[i], coupling.spin)
                    bar.update()

        gaussian, lensing = np.zeros((2, galaxies[0].size), np.float32)
        for ell in range(1, self._ell_max + 1):
            modes = modes_of(ell)
            if ell > self._L_max:
                _add(galaxies, modes, small.rest[ell] @ _normal(rng, len(galaxies), ell))
            own = np.array([one[modes] for one in galaxies])
            gaussian[modes] = (
                small.temperature[ell] @ own + np.sqrt(rest[ell]) * _normal(rng, 1, ell)[0]
            )
            lensing[modes] = small.lensing[ell] @ own
        # Only the lensing of the largest scales by the surveyed matter reaches the estimators.
        primary = np.sqrt(self._sky.primary.unlensed[1 : self._L_max + 1])[:, None, None]
        products += _product(grid, lensing, draw_modes(primary, rng)[0], spin=1)
        alm = grid.integrate(products, self._ell_max) + to_complex(gaussian)
        return healpix_map(alm, self._nside) / MICROKELVIN

    def _draw_slices(
        self,
        batch: slice,
        large: slices.LargeScales,
        galaxies: list[Array],
        rng: np.random.Generator,
    ) -> Array:
        """B (slice, effect, mode) of a few slices. Their share is added to the galaxies."""
        roots, shares = self._small.fields[:, batch], self._small.galaxies[:, :, batch]
        fields = np.empty((*roots.shape[1:3], galaxies[0].size), np.float32)
        fields[..., : large.fields.shape[-1]] = large.fields[:, batch].swapaxes(0, 1)
        for ell in range(self._L_max + 1, self._ell_max + 1):
            unit = _normal(rng, fields.shape[0] * fields.shape[1], ell)
            fields[..., modes_of(ell)] = roots[ell].astype(np.float32) @ unit.reshape(
                *fields.shape[:2], -1
            )
            _add(
                galaxies,
                modes_of(ell),
                shares[ell].reshape(len(galaxies), -1).astype(np.float32) @ unit,
            )
        return fields

    def _map(self, modes: Array) -> Array:
        return healpix_map(to_complex(modes.astype(np.float32, copy=False)), self._nside)


@serial_blas()
def simulate(
    model: Model,
    nside: int,
    seed: int,
    *,
    parameters: Mapping[str, float] | None = None,
    mask: str | Path | None = None,
    slice_width: float = 55.0,
    both_effects: bool = False,
    progress: bool = False,
) -> SimulatedSky:
    """One simulated sky, band-limited at the experiment's ell_max.

    `parameters` are the true values where they differ from the fiducial ones; `cal_variance=0`
    removes the calibration error. `mask` is a HEALPix file or "so". The effect of the experiment's
    field is a sum of products over slices at most `slice_width` Mpc thick. The other effect is
    Gaussian noise, unless `both_effects` is set.
    """
    simulator = Simulator(model, nside, parameters or {}, mask, slice_width, both_effects)
    return simulator.run(seed, progress=progress)


def is_finished(folder: Path, record: Record) -> bool:
    """Whether this very realisation is all there. Files of any other are refused."""
    paths = [folder / f"{name}.fits" for name in FILES]
    for path in filter(Path.exists, paths):
        found = open_maps(path).record
        if replace(found, content=record.content, band_limit=record.band_limit) != record:
            raise InputError(
                f"{path} is from another simulation; choose another folder or pass --overwrite"
            )
    return all(path.exists() for path in paths)


def _normal(rng: np.random.Generator, count: int, ell: int) -> Array:
    return rng.standard_normal((count, 2 * ell + 1), dtype=np.float32)


def _add(galaxies: list[Array], modes: slice, amounts: Array) -> None:
    for one, amount in zip(galaxies, amounts, strict=True):
        one[modes] += amount


def _product(grid: Pixels, small: Array, large: Array, spin: int) -> Array:
    """The product of two fields, or of their gradients, from their real modes."""
    first, second = (
        grid.derivative(to_complex(x.astype(np.float32, copy=False)), spin) for x in (small, large)
    )
    first *= second
    return first.sum(axis=0) if spin else first
