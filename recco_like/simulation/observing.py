"""How a simulated sky is observed: its pixels, channels, noise and footprint."""

import os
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
from recco_like.sky.harmonics import check_resolution, filtered
from recco_like.sky.pixels import Cylinder, Healpix, Pixelisation
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.spectra.sky import Sky

# Red noise is held level below this ℓ, or below a tenth of ell_max. The largest scales of a pure
# power law would leak into every ℓ once the depth varies.
_NOISE_PLATEAU = 300

_MAX_NSIDE = 8192
_RANGES = {"splits": (1, 64), "randoms": (0, 1000), "max_galaxies": (0, 1e12)}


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
            if not low <= (x := getattr(self, name)) <= high:
                raise InputError(f"{name} must be at least {low} and at most {high:g}, not {x}")
        for name in self.changed().keys() & {"randoms", "max_galaxies"}:
            if not self.catalogue:
                raise InputError(f"{name} has no effect without a catalogue")

    def changed(self) -> dict[str, Any]:
        """The choices that are not the defaults."""
        chosen = {one.name: (getattr(self, one.name), one.default) for one in fields(self)}
        return {name: x for name, (x, default) in chosen.items() if np.any(x != default)}

    def record(self) -> dict[str, Any]:
        """Those choices as plain data, with a digest in place of each file."""
        record = {"mask": None} | {k: np.array(x).tolist() for k, x in self.changed().items()}
        for name in ("mask", "depth"):
            if (source := getattr(self, name)) not in (None, "so"):
                path, column = split_column(source)
                record[name] = checksum(path)[:16] + ("" if column is None else f":{column}")
        return record


def check_sizes(experiment: Experiment, nside: int, options: Observing, rows: float = 0) -> None:
    """Refuses a sky whose maps, with so many `rows` of catalogues, would not fit in memory."""
    if not (isinstance(nside, int | np.integer) and 1 <= nside <= _MAX_NSIDE):
        raise InputError(f"nside must be a whole number from 1 to {_MAX_NSIDE}, not {nside}")
    check_resolution(nside, experiment.ell_max)
    planes = experiment.bands.frequency.size if options.channels else 1
    planes *= options.splits + (options.splits > 1) + (options.depth is not None)
    numbers = planes * _pixels(nside, options, experiment.ell_max).size
    numbers += (experiment.n_samples + 1) * 12 * nside**2 + 5 * round(rows)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if 4 * numbers > memory:
        raise InputError(
            f"the simulation needs over {4e-9 * numbers:.3g} GB, but this machine has "
            f"{1e-9 * memory:.3g}; lower nside, splits, max_galaxies or randoms, or raise car"
        )


class Telescope:
    """Turns the harmonics of the sky into temperature maps: one cleaned map, or one a channel."""

    def __init__(self, sky: Sky, nside: int, options: Observing, oriented: bool) -> None:
        """A sky that is `oriented` is equatorial if nothing else gives it a frame."""
        experiment, self._options = sky.fields.experiment, options
        bands, ell = experiment.bands, np.arange(experiment.ell_max + 1)
        sources = [one for one in (options.mask, options.depth) if one is not None]
        equatorial = options.catalogue or options.car is not None
        self.frame = "C" if equatorial else next(filter(None, map(mask_frame, sources)), None)
        self.frame = self.frame or ("C" if oriented else None)
        self.grid = _pixels(nside, options, experiment.ell_max)
        self._beams = np.ones((ell.size, 1))
        if experiment.noise_curve is not None:
            if options.channels:
                raise InputError("channels: cmb_noise_file describes only the cleaned map")
            #: (ℓ, map, channel) what each map takes of each channel's foregrounds
            self.mixing = np.zeros((ell.size, 1, bands.frequency.size))
            nodes, curve = experiment.noise_curve
            level = np.exp(np.interp(ell, nodes, np.log(curve))) * MICROKELVIN**2
            self.noise = level[:, None, None]  #: (ℓ, map, map), de-beamed
            white = np.sqrt(curve.min(keepdims=True))
        else:
            self.mixing, white = sky.ilc[:, None], bands.white * ARCMIN
            if options.channels:
                self.mixing = np.tile(np.eye(white.size), (ell.size, 1, 1))
                exponent = np.outer(ell * (ell + 1), (bands.fwhm * ARCMIN) ** 2 / (16 * np.log(2)))
                self._beams = np.exp(-np.minimum(exponent, 30))
            else:
                white = np.sum(white**-2, keepdims=True) ** -0.5
            self.noise = sandwich(self.mixing, bands.noise(np.maximum(ell, 1)))
        self._white = white  # µK rad
        #: Whether the noise is more than one even part of one map.
        self.detailed = options.channels or options.depth is not None or options.splits > 1
        self.seen = self.footprint(self.grid)
        self._depth = None if options.depth is None else self._relative_depth(options.depth)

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
        maps = np.array(
            [self.grid.synthesis(filtered(x, b)) for x, b in zip(alms, self._beams.T, strict=True)]
        )
        splits, count = None, self._options.splits
        if count > 1:
            splits = np.array([maps + count**0.5 * self._noise(rng) for _ in range(count)])
            maps = splits.mean(axis=0)
        elif add_noise:
            maps += self._noise(rng)
        for values in (maps,) if splits is None else (maps, splits):
            values /= MICROKELVIN
            if self.seen is not None:
                values[..., ~self.seen] = np.nan
        return maps, splits

    def inverse_variance(self) -> Array | None:
        """(map, pixel) in 1/µK², of the white noise in one pixel; None for an even depth."""
        if self._depth is None:
            return None
        per_white = self._depth * self.grid.areas(slice(0, self.grid.size))
        return np.array([(per_white / white**2).astype(np.float32) for white in self._white])

    def _noise(self, rng: np.random.Generator) -> Array:
        power = self.noise * outer_products(self._beams)
        if self.detailed:
            plateau = min(_NOISE_PLATEAU, len(power) // 10)
            power[:plateau] = power[plateau]
        power[:2] = 0
        maps = np.array([self.grid.synthesis(alm) for alm in correlated_alms(power, rng)])
        if self._depth is not None:
            maps /= np.sqrt(np.where(self._depth > 0, self._depth, 1))
        return maps

    def _relative_depth(self, source: str | Path) -> Array:
        """The inverse variance over its mean in the footprint, which its zeros are cut from."""
        depth = read_mask(source, self.grid, self.frame).astype(np.float32)
        self.seen = (depth > 0) & (True if self.seen is None else self.seen)
        if not self.seen.any():
            raise InputError(f"{source}: the depth is zero on all the pixels that are observed")
        area = self.seen * self.grid.areas(slice(0, self.grid.size))
        return self.seen * depth / np.float32(np.average(depth, weights=area))


def _pixels(nside: int, options: Observing, ell_max: int) -> Pixelisation:
    if options.car is None:
        return Healpix(nside)
    rows = round(180 * 60 / options.car)
    if rows < ell_max + 2:
        raise InputError(
            f"car: pixels of {options.car:g}' cannot hold ell_max = {ell_max}; use "
            f"{180 * 60 / (ell_max + 2):.3g}' or less"
        )
    south, north = options.dec_range or (-90, 90)
    if (north - south) * 60 < 2 * options.car:
        raise InputError(f"dec_range must span two rows of pixels or more, not {options.dec_range}")
    return Cylinder.band(rows, south, north)
