"""Curves in ℓ: CMB noise, beams and transfer functions, each checked for sense."""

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

# What the names of columns say that they hold.
_TEMPERATURE = r"\b(tt?|i|temp\w*|int|intensity|nominal|[ncb] ?(l|ell) ?tt?|[nb]tt?)\b"
_ANY_CURVE = r"beam|noise|transfer|window|^[ncdbw] ?(l|ell)\b|^[nb]$"
_BEAM = r"^(beam|b ?(l|ell))$"
_NOISE = r"^(noise|n ?(l|ell))$"
_ANGLE = r"^(theta|θ|angle|radius|arcmin|arcsec|deg)"
_SQUARED = r"(\^|\*\*)\{?2|²|squared|^b_?(l|ell)2$"

# How the user chooses the column of a curve that has no option for that.
_IN_THE_PATH = "FILE:COLUMN"


def read_noise_curve(
    source: str | Path, column: int | str | None, ell_max: int
) -> tuple[Array, Array]:
    """Increasing ℓ and the de-beamed noise C_ℓ in µK² sr, which must reach `ell_max`."""
    table, axis = _read_curves(source)
    index = _choose_curve(table, axis, column, "cmb_noise_column", unwanted=_BEAM)
    ell, noise = _unpadded(table, axis, index, ell_max)
    noise = noise[ell >= 2]
    ell = ell[ell >= 2]

    conversions = ""
    if re.search(r"^d ?(l|ell)\b", units.words(table.name(index))):
        noise = noise * 2 * np.pi / (ell * (ell + 1))
        conversions += ", converted from D_ℓ"
    scale = units.factor(
        table.label, table.name(index), "µK² sr", value=noise.min(initial=1), ceiling=1e3
    )
    if scale != 1:
        noise = noise * scale
        conversions += ", converted to µK² sr"

    _check_noise(table.label, ell, noise, ell_max)
    log.inform(
        f"{table.label}: {axis.account}; noise from {table.title(index)}{conversions}, for ℓ = "
        f"{ell[0]:g} to {ell[-1]:g}"
    )
    return ell, noise


def _check_noise(label: str, ell: Array, noise: Array, ell_max: int) -> None:
    if ell.size < 2 or ell[0] >= ell_max:
        raise InputError(f"{label}: the curve has no values below ell_max = {ell_max}")
    if ell[-1] < ell_max:
        raise InputError(
            f"{label}: the curve stops at ℓ = {ell[-1]:g}, short of ell_max = {ell_max}; "
            "lower ell_max or extend the curve"
        )
    if (noise <= 0).any():
        raise InputError(f"{label}: the noise is not positive at ℓ = {ell[np.argmin(noise)]:g}")
    lowest = noise[ell >= min(500, ell[-1])].min()
    if not _PLAUSIBLE_NOISE[0] < lowest < _PLAUSIBLE_NOISE[1]:
        guess = "K² or (dT/T)²" if lowest < 1e-6 else "D_ℓ = ℓ(ℓ+1)C_ℓ/2π or µK arcmin"
        raise InputError(
            f"{label}: the lowest noise, {lowest:.3g}, suggests {guess}; the units must be "
            "C_ℓ in µK² sr"
        )


def read_beam(source: str | Path, ell_max: int, ell_min: int = 2) -> Array:
    """b_ℓ for ℓ = 0 to ell_max, to be divided out of a map: so it is positive."""
    label, ell, beam = _read_normalised_beam(source, ell_max, ell_min)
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
    label, ell, beam = _read_normalised_beam(source, ell_max=0, ell_min=2)
    last_value = max(beam[-1], 0)
    if ell[-1] < ell_max and last_value > 0.1:
        cause = f"{label}: the beam is still {last_value:.2f} at its end, ℓ = {ell[-1]:g}"
        if last_value > 0.9:
            raise InputError(f"{cause}; extend the table towards ℓ = {ell_max}")
        log.warn(f"{cause}, and is continued as a Gaussian; extend it towards ℓ = {ell_max}")
    every_ell = np.arange(ell_max + 1)
    gaussian_tail = min(last_value, 1) ** ((every_ell / ell[-1]) ** 2)
    return np.where(every_ell <= ell[-1], np.interp(every_ell, ell, beam), gaussian_tail)


def read_transfer_function(source: str | Path, ell_max: int) -> Array:
    """t_ℓ for ℓ = 0 to ell_max: the share of the sky's amplitude that a filtered map keeps.

    Unlike a beam it is never normalised, and it is zero below the table's first row.
    """
    table, axis = _read_curves(source)
    index = _choose_curve(table, axis, None, _IN_THE_PATH, unwanted=f"{_BEAM}|{_NOISE}")
    ell, transfer = _unpadded(table, axis, index, ell_max)
    if ell[-1] < ell_max:
        raise InputError(
            f"{table.label}: the transfer function stops at ℓ = {ell[-1]:g}, short of "
            f"ell_max = {ell_max}; lower ell_max or extend the table"
        )
    conversions = ""
    if _is_squared(table, index):
        transfer = np.sqrt(transfer.clip(min=0))
        conversions = ", as its square"
    if not 0.25 < transfer.max() < 1.5:
        raise InputError(
            f"{table.label}: the transfer function peaks at {transfer.max():.3g}; give the share "
            "of the amplitude that is kept, which is near one"
        )
    log.inform(
        f"{table.label}: {axis.account}; transfer function from {table.title(index)}{conversions}"
    )
    # A table that starts with zeros rises from the last of them, and not in a step.
    zero_rows = axis.points[axis.points < ell[0]]
    if zero_rows.size:
        ell = np.insert(ell, 0, zero_rows[-1])
        transfer = np.insert(transfer, 0, 0)
    return np.interp(np.arange(ell_max + 1), ell, transfer, left=0)


def _read_curves(source: str | Path) -> tuple[Table, heads.Axis]:
    """A table of curves. HEALPix and Planck write no ℓ: their rows count from ℓ = 0."""
    table = heads.without_title(read_table(source, _names_a_curve), heads.MULTIPOLE)
    first_column = table.numbers[:, 0]
    names_ell = any(heads.place(name, heads.MULTIPOLE) for name in table.names)
    counts_up = first_column[-1] > 8 and (np.diff(first_column) > 0).all()
    is_text = bool(table.lines)
    if names_ell or counts_up or (is_text and table.width > 1):
        axis = heads.read_axis(table, heads.MULTIPOLE, "ℓ")
        if np.diff(axis.points).max() < 0.9 or heads.named(table, _ANGLE, axis.columns):
            raise InputError(
                f"{table.label}: {table.title(*axis.columns)} cannot be ℓ; if this is a profile "
                "in angle, transform it, as healpy.beam2bl does"
            )
        return table, axis

    if is_text:
        log.warn(f"{table.label}: the rows are taken to be ℓ = 0, 1, ...; add a column of ℓ")
    n_rows = first_column.size
    start = table.header.get("LMIN", 0)
    if not isinstance(start, int | float) or table.header.get("LMAX") == n_rows - 1:
        start = 0
    axis = heads.Axis(
        points=start + np.arange(float(n_rows)),
        order=slice(None),
        columns=[],
        widths=None,
        account=f"ℓ from {start}",
    )
    return table, axis


def _names_a_curve(name: str) -> bool:
    return bool(heads.place(name, heads.MULTIPOLE) or re.search(_ANY_CURVE, heads.bare_name(name)))


def _is_squared(table: Table, index: int) -> bool:
    return bool(re.search(_SQUARED, table.name(index).lower()))


def _choose_curve(
    table: Table, axis: heads.Axis, column: int | str | None, option: str, unwanted: str
) -> int:
    """The column that the user chose, or the only one that can be the temperature's curve.

    Args:
        table: The curves.
        axis: Their multipoles.
        column: The value of the option, if there is one.
        option: Its name, for messages.
        unwanted: A pattern for the names of other kinds of curve.
    """
    if table.choice is not None:
        if column is not None:
            raise InputError(f"{table.label}: give either FILE:{table.choice} or {option}")
        column = table.choice
    if column is not None:
        index = table.find(column, option)
        if index in axis.columns:
            raise InputError(f"{table.label}: {option} asks for {table.title(index)}, which is ℓ")
        return index

    candidates = heads.not_named(
        table, heads.POLARISATION, heads.value_columns(table, axis.columns)
    )
    beside_ell = [i for i in range(table.width) if i not in axis.columns]
    if not candidates and len(beside_ell) == 1:
        log.warn(
            f"{table.label}: {table.title(*beside_ell)} is read for want of another; check its name"
        )
        return beside_ell[0]
    candidates = heads.named(table, _TEMPERATURE, candidates) or candidates
    candidates = heads.not_named(table, unwanted, candidates) or candidates
    if len(candidates) > 1 and option == _IN_THE_PATH and _only_first_counts(table, candidates):
        return candidates[0]
    if len(candidates) != 1:
        question = f"{len(candidates)} columns could be meant"
        raise heads.doubt(table, question, f"choose with {option}")
    return candidates[0]


def _only_first_counts(table: Table, columns: list[int]) -> bool:
    """Whether the later columns are copies of the first, or small, as ACT's error modes are."""
    values = np.abs(np.nan_to_num(table.numbers[:, columns]))
    peaks = values.max(axis=0)
    return bool(peaks[1:].max() < 0.05 * peaks[0] or not np.ptp(values, axis=1).any())


def _unpadded(table: Table, axis: heads.Axis, index: int, ell_max: int) -> tuple[Array, Array]:
    """A curve without the zeros at its ends. Below ℓ = 2 and above ell_max, NaN may pad it too."""
    ell = axis.points
    raw_values = table.numbers[axis.order, index]
    filled = np.flatnonzero(np.isfinite(raw_values) & (raw_values != 0))
    if not filled.size:
        table.column(index)  # A cell that holds no number is the better thing to report.
        raise InputError(f"{table.label}: {table.title(index)} is zero everywhere")
    padding = (ell < 2) | (ell > max(ell_max, ell[filled[-1]]))
    values = table.column(index, padding[axis.order])[axis.order]
    kept = slice(filled[0], filled[-1] + 1)
    return ell[kept], values[kept]


def _read_normalised_beam(
    source: str | Path, ell_max: int, ell_min: int
) -> tuple[str, Array, Array]:
    """The file's name, ℓ and b_ℓ. With no `ell_max` to reach, the first zero at its end is kept."""
    table, axis = _read_curves(source)
    index = _choose_curve(table, axis, None, _IN_THE_PATH, unwanted=_NOISE)
    ell, beam = _unpadded(table, axis, index, ell_max)
    if ell[-1] < axis.points[-1] and not ell_max:
        ell = np.append(ell, axis.points[axis.points > ell[-1]][0])
        beam = np.append(beam, 0)
    conversions = ""
    if _is_squared(table, index):
        beam = np.sqrt(beam.clip(min=0))
        conversions = ", as the square of the beam"
    if ell[0] > max(2, ell_min) and abs(beam[0] - 1) > _UNITY:
        raise InputError(
            f"{table.label}: the beam must cover ℓ = 2 and up, but starts at {ell[0]:g}"
        )
    divisor, reason = _beam_normalisation(table.label, ell, beam)
    log.inform(
        f"{table.label}: {axis.account}; beam from {table.title(index)}{conversions}{reason}"
    )
    return table.label, ell, beam / divisor


def _beam_normalisation(label: str, ell: Array, beam: Array) -> tuple[float, str]:
    """What to divide a beam by, and any remark on that for the log."""
    start = beam[0]
    peak = beam.max()
    if start <= 0:
        raise InputError(f"{label}: the beam is not positive at ℓ = {ell[0]:g}")
    if abs(start - 1) <= _UNITY:
        return start, ""
    if abs(peak - 1) <= 10 * _UNITY and start < peak:
        return 1.0, f", not normalised again: it rises from {start:.3g} to one"
    if start >= (1 - 10 * _UNITY) * peak:
        if _starts_at_solid_angle(ell, beam):
            return start, f", divided by {start:.4g}, which goes with its solid angle"
        log.warn(
            f"{label}: the beam starts at {start:.4g}, and is divided by that; normalise it to "
            "one, and put any calibration into the map"
        )
        return start, ""
    cause = f"{label}: the beam rises from {start:.3g} to {peak:.3g}"
    if not 0.5 < peak < 1.2:
        raise InputError(f"{cause}, so its normalisation is unknown; scale it to one")
    log.warn(f"{cause}, and is used as it is; check its normalisation")
    return 1.0, ""


def _starts_at_solid_angle(ell: Array, beam: Array) -> bool:
    """Whether this is the transform of a profile whose centre is one, as ACT DR6's beams are.

    Such a transform starts at the solid angle Ω, or in ACT's convention at Ω / 2π. That is no
    calibration, so dividing by it loses nothing. A Gaussian, exp(-ℓ(ℓ+1) σ² / 2), has Ω = 2π σ².
    So σ² is found from where the curve has fallen by half, and a factor of two is allowed for the
    wings of a real beam.
    """
    relative = beam / beam[0]
    row = np.argmin(np.abs(relative - 0.5))
    if not 0 < relative[row] < 1:
        return False
    sigma_squared = -2 * np.log(relative[row]) / (ell[row] * (ell[row] + 1))
    return any(0.5 < beam[0] / (factor * sigma_squared) < 2 for factor in (1, 2 * np.pi))
