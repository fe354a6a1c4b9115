"""How a simulated sky is observed: its pixels, channels, noise and footprint."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.errors import InputError
from recco_like.io.files import checksum
from recco_like.io.fits_maps import split_column
from recco_like.io.masks import mask_frame, read_mask
from recco_like.numerics import Array, outer_products, sandwich
from recco_like.simulation.points import correlated_alms
from recco_like.simulation.truth import MAX_NSIDE, check_memory, check_whole
from recco_like.sky.harmonics import check_resolution, filtered
from recco_like.sky.pixels import Cylinder, Healpix, Pixelisation
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.spectra.sky import Sky

# Red noise is held level below this ℓ, or below a tenth of ell_max. The largest scales of a pure
# power law would leak into every ℓ once the depth varies.
_NOISE_PLATEAU = 300

_RANGES = {"splits": (1, 64), "randoms": (0, 1000), "max_galaxies": (0, 1e12)}

_COLUMNS_OF_CATALOGUE = 5


@dataclass(frozen=True)
class Observing:
    """The keywords of `simulate` that both simulators take; its docstring describes them."""

    mask: str | Path | None = None
    car: float | None = None
    dec_range: tuple[float, float] | None = None
    channels: bool = False
    depth: str | Path | None = None
    splits: int = 1
    catalogue: bool = False
    randoms: float = 2.0
    max_galaxies: int = 30_000_000

    def __post_init__(self) -> None:
        if self.car is not None and not 0.1 <= self.car <= 600:
            raise InputError(f"car is the pixel size in arcmin, from 0.1 to 600, not {self.car}")
        if self.dec_range is not None:
            if self.car is None:
                raise InputError("dec_range cuts a CAR image, so it needs car")
            if len(self.dec_range) != 2 or not -90 <= self.dec_range[0] < self.dec_range[1] <= 90:
                raise InputError(f"dec_range must rise within ±90 degrees, not {self.dec_range}")
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if not low <= value <= high:
                raise InputError(f"{name} must be at least {low} and at most {high:g}, not {value}")
        for name in ("randoms", "max_galaxies"):
            if name in self.changed() and not self.catalogue:
                raise InputError(f"{name} has no effect without a catalogue")

    def changed(self) -> dict[str, Any]:
        """The choices that are not the defaults."""
        choices = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if np.any(value != field.default):
                choices[field.name] = value
        return choices

    def record(self) -> dict[str, Any]:
        """Those choices as plain data, with a digest in place of each file."""
        record: dict[str, Any] = {"mask": None}
        for name, value in self.changed().items():
            if name in ("mask", "depth") and value != "so":
                record[name] = _file_digest(value)
            else:
                record[name] = np.array(value).tolist()
        return record


def _file_digest(source: str | Path) -> str:
    path, column = split_column(source)
    digest = checksum(path)[:16]
    return digest if column is None else f"{digest}:{column}"


def check_sizes(experiment: Experiment, nside: int, options: Observing, rows: float = 0) -> None:
    """Refuses a sky whose maps, with so many `rows` of catalogues, would not fit in memory."""
    check_whole("nside", nside, 1, MAX_NSIDE)
    check_resolution(nside, experiment.ell_max)
    maps_of_channel = 1
    if options.splits > 1:
        maps_of_channel += options.splits
    if options.depth is not None:
        maps_of_channel += 1
    n_channels = experiment.bands.frequency.size if options.channels else 1
    n_pixels = _temperature_grid(nside, options, experiment.ell_max).size
    n_numbers = n_channels * maps_of_channel * n_pixels
    n_numbers += (experiment.n_samples + 1) * 12 * int(nside) ** 2
    n_numbers += _COLUMNS_OF_CATALOGUE * round(rows)
    remedy = "lower nside, splits, max_galaxies or randoms, or raise car"
    check_memory("the simulation", 4 * n_numbers, remedy)


class Telescope:
    """Turns the harmonics of the sky into temperature maps: one cleaned map, or one a channel.

    Attributes:
        grid: The pixels of the temperature.
        frame: Theirs, and the galaxies'.
        mixing: (ℓ, map, channel) what each map takes of each channel's foregrounds.
        noise: (ℓ, map, map) the power of the noise, de-beamed, in dT/T.
        detailed: Whether the noise is more than one even part of one map.
        seen: (pixel,) where there are data; None for everywhere.
    """

    def __init__(self, sky: Sky, nside: int, options: Observing, oriented: bool) -> None:
        """A sky that is `oriented` is equatorial if nothing else gives it a frame."""
        experiment = sky.fields.experiment
        self._options = options
        self.frame = _frame(options, oriented)
        self.grid = _temperature_grid(nside, options, experiment.ell_max)

        ell = np.arange(experiment.ell_max + 1)
        bands = experiment.bands
        n_bands = bands.frequency.size
        # (ℓ, map) b_ℓ; a cleaned map is de-beamed. And (map,) the white noise in µK rad.
        self._beams = np.ones((ell.size, 1))
        self._white: Array
        if experiment.noise_curve is not None:
            if options.channels:
                raise InputError("channels: cmb_noise_file describes only the cleaned map")
            nodes, curve = experiment.noise_curve
            power = np.exp(np.interp(ell, nodes, np.log(curve))) * MICROKELVIN**2
            self.mixing = np.zeros((ell.size, 1, n_bands))
            self.noise = power[:, None, None]
            self._white = np.sqrt(curve.min(keepdims=True))
        else:
            if options.channels:
                self.mixing = np.tile(np.eye(n_bands), (ell.size, 1, 1))
                self._beams = _gaussian_beams(ell, bands.fwhm)
                self._white = bands.white * ARCMIN
            else:
                self.mixing = sky.ilc[:, None]
                self._white = np.array([np.sum((bands.white * ARCMIN) ** -2)]) ** -0.5
            self.noise = sandwich(self.mixing, bands.noise(np.maximum(ell, 1)))

        self.detailed = options.channels or options.depth is not None or options.splits > 1
        self.seen = self.footprint(self.grid)
        self._depth = None
        if options.depth is not None:
            self.seen, self._depth = self._read_depth(options.depth)

    def footprint(self, grid: Pixelisation) -> Array | None:
        """(pixel,) where the mask is open; None without a mask."""
        if self._options.mask is None:
            return None
        seen = read_mask(self._options.mask, grid, self.frame) > 0
        if not seen.any():
            raise InputError(f"{self._options.mask}: the mask is empty on the pixels ({grid})")
        return seen

    def observe(
        self, alms: Array, rng: np.random.Generator, add_noise: bool
    ) -> tuple[Array, Array | None]:
        """Maps (map, pixel) in µK of a_ℓm (map, mode) in dT/T, and splits (split, map, pixel)."""
        smoothed = (filtered(alm, beam) for alm, beam in zip(alms, self._beams.T, strict=True))
        maps = np.array([self.grid.synthesis(alm) for alm in smoothed])
        n_splits = self._options.splits
        if n_splits == 1:
            if add_noise:
                maps += self._draw_noise(rng)
            return self._masked_microkelvin(maps), None
        # Each split has so much more noise that their mean has the experiment's.
        splits = np.array([maps + n_splits**0.5 * self._draw_noise(rng) for _ in range(n_splits)])
        maps = splits.mean(axis=0)
        return self._masked_microkelvin(maps), self._masked_microkelvin(splits)

    def inverse_variance(self) -> Array | None:
        """(map, pixel) in 1/µK², of the white noise in one pixel; None for an even depth."""
        if self._depth is None:
            return None
        exposure = self._depth * self.grid.areas(slice(0, self.grid.size))
        return np.array([(exposure / white**2).astype(np.float32) for white in self._white])

    def _masked_microkelvin(self, maps: Array) -> Array:
        """Converts maps from dT/T and masks them, in place."""
        maps /= MICROKELVIN
        if self.seen is not None:
            maps[..., ~self.seen] = np.nan
        return maps

    def _draw_noise(self, rng: np.random.Generator) -> Array:
        """(map, pixel) in dT/T."""
        power = self.noise * outer_products(self._beams)
        if self.detailed:
            plateau = min(_NOISE_PLATEAU, len(power) // 10)
            power[:plateau] = power[plateau]
        power[:2] = 0
        maps = np.array([self.grid.synthesis(alm) for alm in correlated_alms(power, rng)])
        if self._depth is not None:
            maps /= np.sqrt(np.where(self._depth > 0, self._depth, 1))
        return maps

    def _read_depth(self, source: str | Path) -> tuple[Array, Array]:
        """The footprint less the pixels of no depth, and the inverse variance over its mean."""
        depth = read_mask(source, self.grid, self.frame).astype(np.float32)
        seen = depth > 0
        if self.seen is not None:
            seen &= self.seen
        if not seen.any():
            raise InputError(f"{source}: the depth is zero on all the pixels that are observed")
        area = np.where(seen, self.grid.areas(slice(0, self.grid.size)), 0)
        return seen, np.where(seen, depth, 0) / np.float32(np.average(depth, weights=area))


def _frame(options: Observing, oriented: bool) -> str | None:
    """Catalogues and images are equatorial. Other maps take the frame of the mask or the depth."""
    if options.catalogue or options.car is not None:
        return "C"
    for source in (options.mask, options.depth):
        frame = None if source is None else mask_frame(source)
        if frame is not None:
            return frame
    return "C" if oriented else None


def _gaussian_beams(ell: Array, fwhm: Array) -> Array:
    """(ℓ, channel) b_ℓ for these widths in arcmin, with a floor so that it can be divided by."""
    exponent = np.outer(ell * (ell + 1), (fwhm * ARCMIN) ** 2 / (16 * np.log(2)))
    return np.exp(-np.minimum(exponent, 30))


def _temperature_grid(nside: int, options: Observing, ell_max: int) -> Pixelisation:
    if options.car is None:
        return Healpix(nside)
    rows_on_whole_sky = round(180 * 60 / options.car)
    if rows_on_whole_sky < ell_max + 2:
        raise InputError(
            f"car: pixels of {options.car:g}' cannot hold ell_max = {ell_max}; use "
            f"{180 * 60 / (ell_max + 2):.3g}' or less"
        )
    south, north = options.dec_range or (-90, 90)
    if (north - south) * 60 < 2 * options.car:
        raise InputError(f"dec_range must span two rows of pixels or more, not {options.dec_range}")
    return Cylinder.band(rows_on_whole_sky, south, north)
