"""Tables of an instrument's frequency bands."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io import columns as heads
from recco_like.io import units
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array


@dataclass(frozen=True)
class _Quantity:
    """One of the numbers that describe a band."""

    name: str  #: for messages
    pattern: str  #: the words that mark its column
    unit: str
    low: float
    high: float


# Where each is in the result, and in a table with no header.
_FREQUENCY, _FWHM, _WHITE, _KNEE, _SLOPE = range(5)
_REQUIRED = {_FREQUENCY, _FWHM, _WHITE}
_DEFAULT_SLOPE = 3.5

# In the order in which they claim columns, so that "noise_knee" is the knee and not the noise.
_QUANTITIES = {
    _SLOPE: _Quantity("slope of the red noise", r"slope|alpha|α|index|exponent", "", 0.0, 10.0),
    _KNEE: _Quantity("knee multipole", r"knee", "", 0.0, 1e5),
    _FWHM: _Quantity("FWHM in arcmin", r"fwhm|beam|resolution|theta|θ", "arcmin", 0.0, 300.0),
    _WHITE: _Quantity(
        name="white noise in µK arcmin",
        pattern=r"white|noise|depth|sens|rms|sigma|σ|delta|δ|\buk",
        unit="µK arcmin",
        low=1e-3,
        high=1e7,
    ),
    _FREQUENCY: _Quantity("frequency in GHz", r"freq|[gm]hz|^(nu|ν)", "GHz", 1.0, 3000.0),
}

_ASIDES = (
    rf"{heads.ERRORS}|\b(weights?|f ?sky|area|notes?|comments?|flags?|band ?width)\b"
    rf"|{heads.POLARISATION}"
)


def read_bands(source: str | Path) -> Array:
    """(band, 5) frequency (GHz), FWHM (arcmin), white noise (µK arcmin), ℓ_knee and red slope.

    The last two are optional: no red noise, and a slope of 3.5. The rows rise in frequency.
    """
    table = read_table(source)
    if table.choice is not None:
        raise InputError(f"{table.label}: a table of bands is read whole; drop ':{table.choice}'")
    bands = np.zeros((len(table.numbers), len(_QUANTITIES)))
    bands[:, _SLOPE] = _DEFAULT_SLOPE
    account = []
    for role, index in sorted(_columns_by_role(table).items()):
        factor = _unit_factor(table, index, role)
        bands[:, role] = factor * table.column(index)
        _check_range(table, index, _QUANTITIES[role], bands[:, role])
        scaled = "" if factor == 1 else f" times {factor:g}"
        account.append(f"{_QUANTITIES[role].name} from {table.title(index)}{scaled}")
    if np.unique(bands[:, _FREQUENCY]).size < len(bands):
        raise InputError(f"{table.label}: a frequency is listed twice")
    log.inform(f"{table.label}: {'; '.join(account)}")
    return bands[np.argsort(bands[:, _FREQUENCY])]


def _unit_factor(table: Table, index: int, role: int) -> float:
    """What brings a column to our unit."""
    name = units.words(table.name(index))
    if role == _FWHM and re.search("sigma|σ", name) and "fwhm" not in name:
        raise heads.doubt(table, "the beam must be its FWHM, not σ", "multiply by 2.355")
    largest = table.column(index).max()
    unit = _QUANTITIES[role].unit
    return units.factor(table.label, table.name(index), unit, value=largest, ceiling=1e4)


def _check_range(table: Table, index: int, quantity: _Quantity, values: Array) -> None:
    outside = values[(values < quantity.low) | (values > quantity.high)]
    if outside.size:
        raise InputError(
            f"{table.label}: {table.title(index)} is the {quantity.name}, and {outside[0]:g} is "
            f"outside {quantity.low:g} to {quantity.high:g}"
        )


def _columns_by_role(table: Table) -> dict[int, int]:
    """The column of each quantity: by its name, or else by its place among the numbers."""
    candidates = heads.value_columns(table, [], _ASIDES)
    by_name = _named_columns(table, candidates)
    if len(by_name) == len(_QUANTITIES):
        return by_name

    unnamed = [i for i in candidates if i not in by_name.values()]
    missing = _REQUIRED - by_name.keys()
    if len(missing) == 1 and len(unnamed) == 1 and by_name.keys() <= _REQUIRED:
        return by_name | {missing.pop(): unnamed[0]}

    in_usual_order = all(candidates.index(i) == role for role, i in by_name.items())
    if unnamed and in_usual_order and len(_REQUIRED) <= len(candidates) <= len(_QUANTITIES):
        guessed = [i for i in unnamed if i in candidates[len(_REQUIRED) :]]
        if by_name and guessed:
            log.warn(
                f"{table.label}: {table.title(*guessed)} taken for the red noise by place; name "
                "its columns 'ell_knee' and 'slope', and remove any others"
            )
        return dict(enumerate(candidates))

    if unnamed or missing:
        expected = ", ".join(_QUANTITIES[role].name for role in sorted(_QUANTITIES))
        remedy = "name them freq, fwhm, noise, ell_knee and slope"
        raise heads.doubt(table, f"expected 3 to 5 columns: {expected}", remedy)
    return by_name


def _named_columns(table: Table, candidates: list[int]) -> dict[int, int]:
    """The column of each quantity that the header names."""
    by_name: dict[int, int] = {}
    for role, quantity in _QUANTITIES.items():
        free = [i for i in candidates if i not in by_name.values()]
        matches = [i for i in free if re.search(quantity.pattern, units.words(table.name(i)))]
        if len(matches) > 1:
            raise heads.doubt(table, f"several columns might be the {quantity.name}", "keep one")
        if matches:
            by_name[role] = matches[0]
    return by_name
