"""Redshift distributions, CMB noise curves, beams and band tables, checked for sense."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recco_like.constants import Z_TOP
from recco_like.errors import InputError
from recco_like.io import sacc_files
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array

#: Range of a real curve's lowest point, in µK² sr: white noise of 0.1 to 240 µK arcmin.
_PLAUSIBLE_NOISE = (1e-9, 5e-3)

_BAND_COLUMNS = {
    "frequency in GHz": ("freq|ghz|^nu", 1.0, 3000.0),
    "FWHM in arcmin": ("fwhm|beam", 0.0, 300.0),
    "white noise in µK arcmin": ("white|noise|depth", 1e-3, 1e7),
    "knee multipole": ("knee", 0.0, 1e5),
    "slope of the red noise": ("slope|alpha|index", 0.0, 10.0),
}


def read_nz(path: str | Path, columns: Sequence[int] | None) -> tuple[Array, Array]:
    """Increasing z and dN/dz (sample, z), each sample with unit integral.

    Redshift is column 0, or the leading low/high or low/mid/high columns. `columns` lists the
    samples, counted from 0, and may start with the redshift column; None takes them all. A SACC
    file reads as a table with one column for each galaxy tracer.
    """
    table = Table(sacc_files.read_nz(path), ()) if sacc_files.is_sacc(path) else read_table(path)
    _check_first_column(path, table, r"^z($|[_ \[(]|mid|low|min|cen)|redshift", "redshift")
    values = _increasing(path, table.values, "redshift")
    n_z = _redshift_columns(values)
    z = values[:, :n_z].mean(axis=1)
    if n_z > 1 and np.ptp(np.diff(z)) > 0.05 * np.diff(z).mean():
        raise InputError(
            f"{path}: the bins have unequal widths, so counts and dN/dz differ; "
            "give two columns, z and dN/dz"
        )
    errors = [name for name in table.names[n_z:] if re.search("err|sigma|std|unc", name.lower())]
    if errors and columns is None:
        raise InputError(f"{path}: '{errors[0]}' is not a sample; choose columns with nz_columns")
    chosen = list(range(values.shape[1]) if columns is None else columns)
    while chosen and 0 <= chosen[0] < n_z:
        chosen.pop(0)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{path}: nz_columns must name each dN/dz column once, counted from 0")
    if z[0] < 0:
        raise InputError(f"{path}: negative redshift {z[0]:g}")
    samples = [_column(path, values, "nz_columns", column, n_z) for column in chosen]
    return z, np.array([_normalised(path, z, n, c) for n, c in zip(samples, chosen, strict=True)])


def read_noise_curve(path: str | Path, column: int | None, ell_max: int) -> tuple[Array, Array]:
    """Increasing ℓ and the de-beamed noise C_ℓ in µK² sr, which must reach `ell_max`."""
    table = read_table(path)
    _check_first_column(path, table, r"^(ell|l|multipole)s?$", "ℓ")
    values = _increasing(path, table.values, "ℓ")
    if column is None and values.shape[1] > 2:
        raise InputError(f"{path}: {values.shape[1]} columns; choose one with cmb_noise_column")
    noise = _column(path, values, "cmb_noise_column", 1 if column is None else column, 1)
    ell = values[:, 0]
    if ell[-1] < ell_max:
        raise InputError(
            f"{path}: the curve stops at ℓ = {ell[-1]:g}, short of ell_max = {ell_max}; "
            "lower ell_max or extend the curve"
        )
    # Rows of zeros at the start are padding below the instrument's range.
    used = (ell >= 2) & (np.cumsum(noise != 0) > 0)
    ell, noise = ell[used], noise[used]
    if ell.size < 2 or ell[0] >= ell_max:
        raise InputError(f"{path}: the curve has no values below ell_max = {ell_max}")
    if (noise <= 0).any():
        raise InputError(f"{path}: the noise is not positive at ℓ = {ell[np.argmin(noise)]:g}")
    lowest = noise[ell >= min(500, ell[-1])].min()
    if not _PLAUSIBLE_NOISE[0] < lowest < _PLAUSIBLE_NOISE[1]:
        guess = "K² or (dT/T)²" if lowest < 1e-6 else "D_ℓ = ℓ(ℓ+1)C_ℓ/2π or µK arcmin"
        raise InputError(
            f"{path}: the lowest noise, {lowest:.3g}, suggests {guess}; the units must be "
            "C_ℓ in µK² sr"
        )
    return ell, noise


def read_beam(path: str | Path, ell_max: int) -> Array:
    """The beam b_ℓ for ℓ = 0 to ell_max, from a table of ℓ and b_ℓ, scaled to one at its start."""
    values = _increasing(path, read_table(path).values, "ℓ")
    if values.shape[1] != 2:
        raise InputError(f"{path}: {values.shape[1]} columns; a beam has two, ℓ and b_ℓ")
    ell, beam = values.T
    if ell[0] > 2 or ell[-1] < ell_max:
        raise InputError(
            f"{path}: the beam must cover ℓ = 2 to {ell_max}, not {ell[0]:g} to {ell[-1]:g}"
        )
    beam = np.interp(np.arange(ell_max + 1), ell, beam)
    if (beam <= 0).any():
        raise InputError(f"{path}: the beam is not positive at ℓ = {np.argmax(beam <= 0)}")
    return beam / beam[0]


def read_bands(path: str | Path) -> Array:
    """Rows of frequency (GHz), FWHM (arcmin), white noise (µK arcmin), ℓ_knee and red slope.

    The last two columns are optional: no red noise, and a slope of 3.5.
    """
    table = read_table(path)
    values = table.values
    if not 3 <= values.shape[1] <= 5:
        raise InputError(
            f"{path}: {values.shape[1]} columns; expected 3 to 5: {', '.join(_BAND_COLUMNS)}"
        )
    bands = np.tile([0.0, 0.0, 0.0, 0.0, 3.5], (len(values), 1))
    bands[:, : values.shape[1]] = values
    for i, (name, (pattern, low, high)) in enumerate(_BAND_COLUMNS.items()):
        headed = [j for j, head in enumerate(table.names) if re.search(pattern, head.lower())]
        if headed and i not in headed:
            raise InputError(f"{path}: the {name} must be column {i}, not {headed[0]}")
        wrong = bands[(bands[:, i] < low) | (bands[:, i] > high), i]
        if wrong.size:
            raise InputError(
                f"{path}: column {i} is the {name}, and {wrong[0]:g} is outside {low:g} to {high:g}"
            )
    if np.unique(bands[:, 0]).size < len(bands):
        raise InputError(f"{path}: a frequency is listed twice")
    return bands[np.argsort(bands[:, 0])]


def _check_first_column(path: str | Path, table: Table, pattern: str, name: str) -> None:
    headed = [i for i, head in enumerate(table.names) if re.search(pattern, head.lower())]
    if headed and headed[0] != 0:
        raise InputError(f"{path}: {name} must be the first column, not column {headed[0]}")


def _increasing(path: str | Path, values: Array, name: str) -> Array:
    if len(values) < 3 or values.shape[1] < 2:
        raise InputError(f"{path}: expected at least three rows, of {name} and a value")
    if values[0, 0] > values[-1, 0]:
        values = values[::-1]
    steps = np.diff(values[:, 0])
    if (steps <= 0).any():
        at = values[1:, 0][steps <= 0][0]
        raise InputError(f"{path}: {name} (the first column) repeats or turns back at {at:g}")
    return values


def _redshift_columns(values: Array) -> int:
    """How many leading columns hold redshifts: a bin's edges and middle lie within one step."""
    steps = np.diff(values[:, 0])
    reach = 1.05 * np.append(steps, 2 * steps[-1]).clip(min=np.insert(steps, 0, 0))
    count = 1
    while (
        count < min(3, values.shape[1] - 1)
        and (np.abs(values[:, count] - values[:, 0]) <= reach).all()
    ):
        count += 1
    return count


def _column(path: str | Path, values: Array, option: str, column: int, first: int) -> Array:
    if not first <= column < values.shape[1]:
        raise InputError(
            f"{path}: {option} asks for column {column}, but the values are in columns "
            f"{first} to {values.shape[1] - 1}, counted from 0"
        )
    return values[:, column]


def _normalised(path: str | Path, z: Array, n: Array, column: int) -> Array:
    if (n < 0).any():
        raise InputError(f"{path}: column {column} is negative at z = {z[np.argmin(n)]:g}")
    if not n.any():
        raise InputError(f"{path}: column {column} is zero everywhere")
    n = n / n.max()
    n = n / np.trapezoid(n, z)
    beyond = np.trapezoid(n * (z > Z_TOP), z)
    if beyond > 1e-3:
        raise InputError(
            f"{path}: {beyond:.1%} of column {column} lies beyond z = {Z_TOP:g}, where the model "
            "ends; is the first column really redshift?"
        )
    return n
