"""From a user's temperature and galaxy maps to harmonic coefficients."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from recco_like.constants import ARCMIN, MICROKELVIN, T_CMB
from recco_like.errors import InputError
from recco_like.io.curves import read_beam
from recco_like.io.healpix import open_maps
from recco_like.io.record import Record
from recco_like.numerics import Array
from recco_like.sphere import filtered, healpix_analysis, healpix_map, nside_of, truncated

#: A file of HEALPix maps or a RING array, or several of them.
MapSource = str | Path | Array | Sequence[str | Path | Array]

#: One unit of temperature in dT/T.
UNITS = {"K": 1 / T_CMB, "mK": 1e-3 / T_CMB, "uK": MICROKELVIN, "dT/T": 1.0}

_SPELLINGS = {"k": "K", "kelvin": "K", "mk": "mK", "dt/t": "dT/T", "deltat/t": "dT/T"}
_SPELLINGS |= dict.fromkeys(("uk", "µk", "μk", "muk", "microk", "microkelvin"), "uK")
_COLUMNS_AT_ONCE = 8


class MapSet:
    """Maps from files or arrays, fetched a few at a time."""

    def __init__(self, source: MapSource, label: str) -> None:
        parts = [source] if isinstance(source, str | Path | np.ndarray) else list(source)
        self.files = [open_maps(part) for part in parts if isinstance(part, str | Path)]
        self._arrays = [
            row for part in parts if isinstance(part, np.ndarray) for row in np.atleast_2d(part)
        ]
        self.name = ", ".join(str(file.path) for file in self.files) or label
        if bool(self.files) == bool(self._arrays):
            raise InputError(f"{label}: give either files or NumPy arrays")
        sizes = {12 * file.nside**2 for file in self.files} | {row.size for row in self._arrays}
        self.nside = round(np.sqrt(min(sizes) / 12))
        if sizes != {12 * self.nside**2}:
            raise InputError(f"{self.name}: the maps must be HEALPix maps of one nside")
        self.count = sum(len(file.columns) for file in self.files) + len(self._arrays)
        self.record = self.files[0].record if self.files else Record()

    def __iter__(self) -> Iterator[Array]:
        for row in self._arrays:
            yield np.where(np.abs(row) < 1e30, row, np.nan).astype(np.result_type(row, np.float32))
        for file in self.files:
            for start in range(0, len(file.columns), _COLUMNS_AT_ONCE):
                yield from file.read(range(len(file.columns))[start : start + _COLUMNS_AT_ONCE])


def common_frame(*sets: MapSet) -> str | None:
    """The frame that the headers state, if any do."""
    frames = {file.frame: file.path for maps in sets for file in maps.files if file.frame}
    if len(frames) > 1:
        listed = " and ".join(f"{path} is in {frame}" for frame, path in frames.items())
        raise InputError(f"the maps must share a frame, but {listed}")
    return next(iter(frames), None)


def temperature_map(maps: MapSet, units: str | None, inside: Array | None) -> Array:
    """The temperature in dT/T with zero mean. Its units must be stated, and are never guessed."""
    if maps.count != 1:
        raise InputError(f"{maps.name}: expected one temperature map, but found {maps.count}")
    stated = maps.files[0].units[0] if maps.files else ""
    in_header = _unit(stated)
    if units is not None and _unit(units) is None:
        raise InputError(f"unknown temperature units '{units}'; the choices are {', '.join(UNITS)}")
    unit = _unit(units or stated)
    if unit is None:
        found = (
            f"the header's units, '{stated}', are not understood"
            if stated
            else "no units are stated"
        )
        raise InputError(f"{maps.name}: {found}; give the temperature units: {', '.join(UNITS)}")
    if in_header not in (None, unit):
        raise InputError(
            f"{maps.name}: the header says {stated}, but the units were given as {units}"
        )
    values = next(iter(maps))
    seen = _observed(values, inside, maps.name)
    rms = np.std(seen, dtype=float) * UNITS[unit] / MICROKELVIN
    if not 0.3 < rms < 2e4:
        raise InputError(
            f"{maps.name}: in {unit}, the map's rms would be {rms:.2g} µK; check the units"
        )
    return _zero_outside((values - float(np.mean(seen, dtype=float))) * UNITS[unit], inside)


def overdensity(values: Array, inside: Array | None, name: str) -> tuple[Array, bool]:
    """δ with zero mean, and whether the map held counts: those are never negative."""
    seen = _observed(values, inside, name)
    mean, counts = float(np.mean(seen, dtype=float)), bool(seen.min() >= 0)
    if seen.min() == seen.max():
        raise InputError(f"{name}: a galaxy map is empty or constant")
    if not counts and abs(mean) > 0.3 + 0.1 * np.std(seen):
        raise InputError(
            f"{name}: a map has negative values and a mean of {mean:.3g}, so it holds neither "
            "counts nor an overdensity"
        )
    return _zero_outside((values - mean) / (mean if counts else 1), inside), counts


def beam_window(beam: float | str | Path | None, ell: Array) -> Array:
    """b_ℓ from a Gaussian's FWHM in arcmin, or from a table."""
    if isinstance(beam, str | Path):
        return read_beam(beam, int(ell[-1]))
    window = np.exp(-ell * (ell + 1) * ((beam or 0) * ARCMIN) ** 2 / (16 * np.log(2)))
    if (beam or 0) < 0 or window[-1] < 1e-6:
        raise InputError(f"a beam of {beam} arcmin cannot be removed up to ell_max = {ell[-1]}")
    return window


def inpainted(values: Array, inside: Array, ell_max: int) -> Array:
    """The map, continued smoothly into the masked region.

    A step at the edge would scatter the large-scale CMB into the small scales that the estimator
    weights most. Each masked pixel takes the mean of the nearest observed ones instead.
    """
    sums = [healpix_analysis(x, ell_max, 0) for x in (values, inside.astype(values.dtype))]
    fill = np.zeros_like(values)
    for lmax in sorted(ell_max // 4**step for step in range(4) if ell_max >= 4 ** (step + 1)):
        gaussian = np.exp(-8 * (np.arange(lmax + 1) / lmax) ** 2)
        total, weight = (
            healpix_map(filtered(truncated(x, lmax), gaussian), nside_of(values)) for x in sums
        )
        fill = (total + 0.02 * fill) / (np.maximum(weight, 0) + 0.02)
    return np.where(inside, values, fill)


def _unit(text: str) -> str | None:
    return _SPELLINGS.get(re.sub(r"[\s_{}]|cmb", "", text.lower()))


def _observed(values: Array, inside: Array | None, name: str) -> Array:
    seen = values if inside is None else values[inside]
    if bad := np.count_nonzero(np.isnan(seen)):
        raise InputError(f"{name}: {bad} pixels inside the footprint are UNSEEN or NaN; mask them")
    return seen


def _zero_outside(values: Array, inside: Array | None) -> Array:
    return values if inside is None else np.where(inside, values, 0)
