"""Units as files state them: in a column's metadata, in brackets after its name, or in the name."""

import math
import re
import unicodedata
from typing import NamedTuple

from astropy.units import Unit, UnrecognizedUnit

from recco_like import log
from recco_like.errors import InputError

#: What follows a column's name: a unit or a note, in brackets.
BRACKETS = r"\s*[\[(].*"

_KELVIN = 1e6

# The size of each unit, by a pattern for its spellings, in µK, GHz and arcmin. Nothing that we
# read is in the units of the last kind, which are listed so that they can be refused.
_SIZES: dict[str, dict[str, float]] = {
    "temperature": {"k|kelvins?": _KELVIN, "mk": 1e3, "uk": 1, "nk": 1e-3},
    "frequency": {"hz": 1e-9, "mhz": 1e-3, "ghz": 1, "thz": 1e3},
    "angle": {
        r"a(rc)?min(ute)?s?": 1,
        r"arcsec\w*": 1 / 60,
        "mas": 1 / 6e4,
        "deg(ree)?s?": 60,
        "hourangle": 900,
        "rad(ian)?s?|sr|steradians?": 10800 / math.pi,
    },
    "other": {"[kmg]?pc|km|[mk]?jy|rj|antenna|pix(els?)?|rts": 1},
}

# A factor at the start of the brackets, as in [10^-3 uK], [1e6 K] or [0.001 deg].
_POWER_OF_TEN = re.compile(r"[\[(](?:(?:10(?:\*\*|\^|(?=[-+]))|1e)[({]?([-+]?\d+)|(0\.0*1) )")


class _Unit(NamedTuple):
    """One factor of a unit, such as the arcmin² of µK arcmin²."""

    kind: str  #: a key of `_SIZES`
    size: float
    power: int


def words(name: str) -> str:
    """A name in lower case, with blanks between its words and numbers, and with its unit."""
    name = unicodedata.normalize("NFKC", name).lower()
    name = re.sub(r"(?<![^\W\d_])(μ|u|mu|micro)[\W_]*k(elvin)?|μk", " uk", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+|±|\+/-", name))


def factor(label: str, name: str, to: str, value: float = 0, ceiling: float = math.inf) -> float:
    """What brings a column to another unit; one if its name states no unit.

    Args:
        label: The file, for messages.
        name: The column's, with any unit in it or in brackets after it.
        to: The unit that is wanted; empty for a plain number.
        value: One of the column's values.
        ceiling: A µ is easily lost on the way, so K is read as µK if it would take `value` above
            this.
    """
    wanted = {unit.kind: unit for unit in _units_in(to)}
    brackets = "".join(re.findall(BRACKETS, name))
    stated = _units_in(re.sub(r"(?i)[\[(](h|hr|hours?)[\])]", "[hourangle]", brackets))
    if not stated:
        by_astropy = _rare_factor(label, name, to)
        if by_astropy is not None:
            return by_astropy
    # Outside brackets a word is a unit only if it is of a kind that is wanted.
    stated |= {unit for unit in _units_in(name) if unit.kind in wanted}

    result = _leading_factor(name)
    for unit in sorted(stated):
        if unit.kind not in wanted and unit.kind not in ("angle", "other"):
            continue
        target = wanted.get(unit.kind, _Unit(unit.kind, size=0, power=0))
        is_ambiguous = sum(other.kind == unit.kind for other in stated) > 1
        if unit.size != target.size and (unit.power != target.power or is_ambiguous):
            cause = f"cannot be converted to {to}" if to else "has a unit, but must be a number"
            raise InputError(f"{label}: the column '{name}' {cause}")
        if unit.size == _KELVIN and value * result * unit.size**target.power > ceiling:
            log.warn(f"{label}: '{name}' is too large to be in K, and is read as µK; mend its unit")
        else:
            result *= (unit.size / target.size) ** target.power
    return result


def _rare_factor(label: str, name: str, to: str) -> float | None:
    """The factor for a unit in square brackets that only astropy knows; None if there is none."""
    brackets = re.search(r"\[(?![JB]\d{4}|ICRS)(.*[^\W\d].*)\]", name)
    if brackets is None:
        return None
    unit = Unit(brackets[1], parse_strict="silent")
    target = Unit(to.replace("²", "2"), parse_strict="silent")
    if unit.is_equivalent(target):
        return float(unit.to(target))
    # A note in brackets is no reason to refuse a file.
    if to or not isinstance(unit, UnrecognizedUnit):
        log.warn(f"{label}: '{name}' is read as {to or 'a plain number'}; check its unit")
    return None


def _leading_factor(name: str) -> float:
    match = _POWER_OF_TEN.search(name)
    if match is None:
        return 1.0
    exponent, decimal = match.groups()
    return 10.0 ** min(int(exponent), 99) if exponent else float(decimal)


def _units_in(text: str) -> set[_Unit]:
    text = words(re.sub(r"(?i)_?\{?cmb\}?|(?=rj\b)", " ", text))
    text = re.sub(r"sqrt s(ec)?\b", "rts", text)
    units = set()
    for kind, sizes in _SIZES.items():
        for spelling, size in sizes.items():
            for match in re.finditer(rf"\b(?:{spelling})\b(?: (?P<power>[24])\b)?", text):
                power = int(match["power"] or 1)
                is_steradian = match[0].startswith("s")
                units.add(_Unit(kind, size, 2 * power if is_steradian else power))
    return units
