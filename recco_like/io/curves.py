"""CMB noise curves, beams and band tables, checked for sense."""

import re
from pathlib import Path

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io import columns as heads
from recco_like.io import units
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array

#: Range of a real curve's lowest point, in µK² sr: white noise of 0.1 to 240 µK arcmin.
_PLAUSIBLE_NOISE = (1e-9, 5e-3)

#: A beam whose start is this close to one is normalised.
_UNITY = 1e-3

_TEMPERATURE = r"\b(tt?|i|temp\w*|int|intensity|nominal|[ncb] ?(l|ell) ?tt?|[nb]tt?)\b"
_POLARISATION = (
    r"\b(pol\w*|pp?|ee|bb|te|tb|eb|gradient|curl|[gc] [tg]|[ncb](l|ell)?(ee|bb))\b|^e$| [eb]$"
)
_CURVE = r"beam|noise|transfer|window|^[ncdbw] ?(l|ell)\b|^[nb]$"
_ANGLE = r"^(theta|θ|angle|radius|arcmin|arcsec|deg)"
_SQUARED = r"(\^|\*\*)\{?2|²|squared|^b_?(l|ell)2$"

# The name, the words that mark it, and its range. Earlier words win: "noise_knee" is the knee.
_BAND_COLUMNS = {
    4: ("slope of the red noise", r"slope|alpha|α|index|exponent", 0.0, 10.0),
    3: ("knee multipole", r"knee", 0.0, 1e5),
    1: ("FWHM in arcmin", r"fwhm|beam|resolution|theta|θ", 0.0, 300.0),
    2: ("white noise in µK arcmin", r"white|noise|depth|sens|rms|sigma|σ|delta|δ|\buk", 1e-3, 1e7),
    0: ("frequency in GHz", r"freq|[gm]hz|^(nu|ν)", 1.0, 3000.0),
}
_BAND_UNITS = {0: "GHz", 1: "arcmin", 2: "µK arcmin"}


def read_noise_curve(
    source: str | Path, column: int | str | None, ell_max: int
) -> tuple[Array, Array]:
    """Increasing ℓ and the de-beamed noise C_ℓ in µK² sr, which must reach `ell_max`."""
    table, axis = _multipoles(source)
    index = _curve(table, axis, column, "cmb_noise_column", r"^(beam|b ?(l|ell))$")
    ell, noise = _unpadded(table, axis, index, ell_max)
    name, how = units.words(table.name(index)), ""
    ell, noise = ell[ell >= 2], noise[ell >= 2]
    if re.search(r"^d ?(l|ell)\b", name):
        noise, how = noise * 2 * np.pi / (ell * (ell + 1)), ", converted from D_ℓ"
    scale = units.factor(table.label, table.name(index), "µK² sr", noise.min(initial=1), 1e3)
    if scale != 1:
        noise, how = noise * scale, f"{how}, converted to µK² sr"
    if ell.size < 2 or ell[0] >= ell_max:
        raise InputError(f"{table.label}: the curve has no values below ell_max = {ell_max}")
    if ell[-1] < ell_max:
        raise InputError(
            f"{table.label}: the curve stops at ℓ = {ell[-1]:g}, short of ell_max = {ell_max}; "
            "lower ell_max or extend the curve"
        )
    if (noise <= 0).any():
        at = ell[np.argmin(noise)]
        raise InputError(f"{table.label}: the noise is not positive at ℓ = {at:g}")
    lowest = noise[ell >= min(500, ell[-1])].min()
    if not _PLAUSIBLE_NOISE[0] < lowest < _PLAUSIBLE_NOISE[1]:
        guess = "K² or (dT/T)²" if lowest < 1e-6 else "D_ℓ = ℓ(ℓ+1)C_ℓ/2π or µK arcmin"
        raise InputError(
            f"{table.label}: the lowest noise, {lowest:.3g}, suggests {guess}; the units must be "
            "C_ℓ in µK² sr"
        )
    log.inform(
        f"{table.label}: {axis.account}; noise from {table.title(index)}{how}, for ℓ = "
        f"{ell[0]:g} to {ell[-1]:g}"
    )
    return ell, noise


def read_beam(source: str | Path, ell_max: int, ell_min: int = 2) -> Array:
    """b_ℓ for ℓ = 0 to ell_max, to be divided out of a map: so it is positive."""
    label, ell, beam = _beam(source, ell_max, ell_min)
    if ell[-1] < ell_max:
        raise InputError(
            f"{label}: the beam must cover ℓ = 2 to {ell_max}, not {ell[0]:g} to {ell[-1]:g}"
        )
    beam = np.interp(np.arange(ell_max + 1), ell, beam)
    if (beam <= 0).any():
        raise InputError(f"{label}: the beam is not positive at ℓ = {np.argmax(beam <= 0)}")
    return beam


def read_applied_beam(source: str | Path, ell_max: int) -> Array:
    """b_ℓ for ℓ = 0 to ell_max, to smooth a model with. It may reach zero, or dip below.

    A table that ends early is continued by the Gaussian through its last value.
    """
    label, ell, beam = _beam(source, 0, 2)
    wanted, last = np.arange(ell_max + 1), max(beam[-1], 0)
    if ell[-1] < ell_max and last > 0.1:
        cause = f"{label}: the beam is still {last:.2f} at its end, ℓ = {ell[-1]:g}"
        if last > 0.9:
            raise InputError(f"{cause}; extend the table towards ℓ = {ell_max}")
        log.warn(f"{cause}, and is continued as a Gaussian; extend it towards ℓ = {ell_max}")
    tail = min(last, 1) ** ((wanted / ell[-1]) ** 2)
    return np.where(wanted <= ell[-1], np.interp(wanted, ell, beam), tail)


def read_bands(source: str | Path) -> Array:
    """Rows of frequency (GHz), FWHM (arcmin), white noise (µK arcmin), ℓ_knee and red slope.

    The last two are optional: no red noise, and a slope of 3.5.
    """
    table = read_table(source)
    if table.choice is not None:
        raise InputError(f"{table.label}: a table of bands is read whole; drop ':{table.choice}'")
    bands, account = np.tile([0.0, 0.0, 0.0, 0.0, 3.5], (len(table.numbers), 1)), []
    for role, index in sorted(_band_columns(table).items()):
        name, _, low, high = _BAND_COLUMNS[role]
        head = units.words(table.name(index))
        if role == 1 and re.search("sigma|σ", head) and "fwhm" not in head:
            raise heads.doubt(table, "the beam must be its FWHM, not σ", "multiply by 2.355")
        unit, largest = _BAND_UNITS.get(role, ""), table.column(index).max()
        factor = units.factor(table.label, table.name(index), unit, largest, 1e4)
        values = bands[:, role] = factor * table.column(index)
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(
                f"{table.label}: {table.title(index)} is the {name}, and {wrong[0]:g} is outside "
                f"{low:g} to {high:g}"
            )
        scaled = "" if factor == 1 else f" times {factor:g}"
        account.append(f"{name} from {table.title(index)}{scaled}")
    if np.unique(bands[:, 0]).size < len(bands):
        raise InputError(f"{table.label}: a frequency is listed twice")
    log.inform(f"{table.label}: {'; '.join(account)}")
    return bands[np.argsort(bands[:, 0])]


def _band_columns(table: Table) -> dict[int, int]:
    """The column of each quantity: by its name, or else by its place among the numbers."""
    asides = rf"{heads.ERRORS}|\b(weights?|f ?sky|area|notes?|comments?|flags?|band ?width)\b"
    offered = heads.value_columns(table, [], f"{asides}|{_POLARISATION}")
    found: dict[int, int] = {}
    for role, (name, pattern, _, _) in _BAND_COLUMNS.items():
        free = [i for i in offered if i not in found.values() and table.names]
        matches = [i for i in free if re.search(pattern, units.words(table.names[i]))]
        if len(matches) > 1:
            raise heads.doubt(table, f"several columns might be the {name}", "keep one")
        if matches:
            found[role] = matches[0]
    unnamed = [i for i in offered if i not in found.values()]
    if len(found) == 5:
        return found
    if len(found) == 2 and len(unnamed) == 1 and max(found) < 3:
        return found | {3 - sum(found): unnamed[0]}
    in_place = all(offered.index(i) == role for role, i in found.items())
    if unnamed and in_place and 3 <= len(offered) <= 5:
        if found and (extra := [i for i in unnamed if i in offered[3:]]):
            log.warn(
                f"{table.label}: {table.title(*extra)} taken for the red noise by place; name "
                "its columns 'ell_knee' and 'slope', and remove any others"
            )
        return dict(enumerate(offered))
    if unnamed or not {0, 1, 2} <= found.keys():
        expected = ", ".join(_BAND_COLUMNS[role][0] for role in range(5))
        remedy = "name them freq, fwhm, noise, ell_knee and slope"
        raise heads.doubt(table, f"expected 3 to 5 columns: {expected}", remedy)
    return found


def _multipoles(source: str | Path) -> tuple[Table, heads.Axis]:
    """A table of curves. HEALPix and Planck write no ℓ: their rows count from ℓ = 0."""
    table = heads.without_title(read_table(source, _of_a_curve), heads.MULTIPOLE)
    first = table.numbers[:, 0]
    has_axis = any(heads.place(name, heads.MULTIPOLE) for name in table.names)
    counts_up = first[-1] > 8 and (np.diff(first) > 0).all()
    if has_axis or counts_up or (table.width > 1 and table.lines):
        axis = heads.read_axis(table, heads.MULTIPOLE, "ℓ")
        if np.diff(axis.points).max() < 0.9 or heads.named(table, _ANGLE, axis.columns):
            raise InputError(
                f"{table.label}: {table.title(*axis.columns)} cannot be ℓ; if this is a profile "
                "in angle, transform it, as healpy.beam2bl does"
            )
        return table, axis
    if table.lines:
        log.warn(f"{table.label}: the rows are taken to be ℓ = 0, 1, ...; add a column of ℓ")
    start = table.header.get("LMIN", 0)
    if not isinstance(start, int | float) or table.header.get("LMAX") == first.size - 1:
        start = 0
    ell = start + np.arange(float(first.size))
    return table, heads.Axis(ell, slice(None), [], None, f"ℓ from {start}")


def _of_a_curve(name: str) -> bool:
    return bool(heads.place(name, heads.MULTIPOLE) or re.search(_CURVE, heads.stem(name)))


def _curve(
    table: Table, axis: heads.Axis, column: int | str | None, option: str, other: str
) -> int:
    """The column that the user chose, or the only one that can be the temperature's curve.

    Names that match `other` are those of the other kind of curve.
    """
    if table.choice is not None and column is not None:
        raise InputError(f"{table.label}: give either FILE:{table.choice} or {option}")
    if (column := column if table.choice is None else table.choice) is not None:
        if (index := table.find(column, option)) in axis.columns:
            raise InputError(f"{table.label}: {option} asks for {table.title(index)}, which is ℓ")
        return index
    offered = heads.value_columns(table, axis.columns)
    offered = [i for i in offered if i not in heads.named(table, _POLARISATION, offered)]
    rest = [i for i in range(table.width) if i not in axis.columns]
    if not offered and len(rest) == 1:
        log.warn(f"{table.label}: {table.title(*rest)} is read for want of another; check its name")
        return rest[0]
    offered = heads.named(table, _TEMPERATURE, offered) or offered
    offered = [i for i in offered if i not in heads.named(table, other, offered)] or offered
    if len(offered) > 1 and option == "FILE:COLUMN":
        # ACT's beams are followed by their error modes.
        values = np.abs(np.nan_to_num(table.numbers[:, offered]))
        peaks = values.max(axis=0)
        if peaks[1:].max() < 0.05 * peaks[0] or not np.ptp(values, axis=1).any():
            return offered[0]
    if len(offered) != 1:
        raise heads.doubt(table, f"{len(offered)} columns could be meant", f"choose with {option}")
    return offered[0]


def _unpadded(table: Table, axis: heads.Axis, index: int, ell_max: int) -> tuple[Array, Array]:
    """A curve without the zeros at its ends. Below ℓ = 2 and above ell_max, NaN may pad it too."""
    ell, raw = axis.points, table.numbers[axis.order, index]
    filled = np.flatnonzero(np.isfinite(raw) & (raw != 0))
    if not filled.size:
        table.column(index)
        raise InputError(f"{table.label}: {table.title(index)} is zero everywhere")
    padding = (ell < 2) | (ell > max(ell_max, ell[filled[-1]]))
    kept = slice(filled[0], filled[-1] + 1)
    return ell[kept], table.column(index, padding[axis.order])[axis.order][kept]


def _beam(source: str | Path, ell_max: int, ell_min: int) -> tuple[str, Array, Array]:
    """The file's name, ℓ and the normalised beam."""
    table, axis = _multipoles(source)
    label, index = table.label, _curve(table, axis, None, "FILE:COLUMN", r"^(noise|n ?(l|ell))$")
    ell, beam = _unpadded(table, axis, index, ell_max)
    if ell[-1] < axis.points[-1] and not ell_max:
        ell, beam = np.append(ell, axis.points[axis.points > ell[-1]][0]), np.append(beam, 0)
    how = ""
    if table.names and re.search(_SQUARED, table.names[index].lower()):
        beam, how = np.sqrt(beam.clip(min=0)), ", as the square of the beam"
    start, peak = beam[0], beam.max()
    if ell[0] > max(2, ell_min) and abs(start - 1) > _UNITY:
        raise InputError(f"{label}: the beam must cover ℓ = 2 and up, but starts at {ell[0]:g}")
    if start <= 0:
        raise InputError(f"{label}: the beam is not positive at ℓ = {ell[0]:g}")
    if abs(start - 1) <= _UNITY:
        beam = beam / start
    elif abs(peak - 1) <= 10 * _UNITY and start < peak:
        how += f", not normalised again: it rises from {start:.3g} to one"
    elif start >= (1 - 10 * _UNITY) * peak:
        log.warn(
            f"{label}: the beam starts at {start:.4g}, and is divided by that; normalise it to "
            "one, and put any calibration into the map"
        )
        beam = beam / start
    else:
        cause = f"{label}: the beam rises from {start:.3g} to {peak:.3g}"
        if not 0.5 < peak < 1.2:
            raise InputError(f"{cause}, so its normalisation is unknown; scale it to one")
        log.warn(f"{cause}, and is used as it is; check its normalisation")
    log.inform(f"{label}: {axis.account}; beam from {table.title(index)}{how}")
    return label, ell, beam
