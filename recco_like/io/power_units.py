"""The units of tables of three-dimensional spectra: Mpc or Mpc/h, and c or km/s."""

import re
import unicodedata
from pathlib import Path

from recco_like.constants import SPEED_OF_LIGHT
from recco_like.errors import InputError
from recco_like.io import files
from recco_like.io.tables import Table

MPC = "Mpc"
MPC_OVER_H = "Mpc/h"
LIGHT = "c"
KM_PER_S = "km/s"

LENGTH_UNITS = (MPC, MPC_OVER_H)
VELOCITY_UNITS = (LIGHT, KM_PER_S)

# How each unit may be spelt, in text that `_plain` has made.
_SPELLINGS = {
    MPC_OVER_H: r"mpc[-\d/ ]*h(?![a-z])|(?<![a-z])h[-\d/ ]*(inv ?)?mpc",
    KM_PER_S: r"km[\d/ ]*s(ec)?(?![a-z])",
}

# All that the brackets of a unit may hold: the units themselves, and their powers.
_UNDERSTOOD = r"(mpc|km|sec|[hsc]|[123](?!\d)|[-/= ])*"


def length_in_mpc(unit: str, h: float) -> float:
    """The size of one of the `LENGTH_UNITS`."""
    return 1 / h if unit == MPC_OVER_H else 1.0


def velocity_over_c(unit: str) -> float:
    """The size of one of the `VELOCITY_UNITS`."""
    return 1 / SPEED_OF_LIGHT if unit == KM_PER_S else 1.0


def stated_length(table: Table, index: int) -> str | None:
    """The unit of length that a column's name states, as in "k [h/Mpc]"; None if it has none."""
    name = _checked_name(table, index)
    if re.search(_SPELLINGS[MPC_OVER_H], name):
        return MPC_OVER_H
    return MPC if "mpc" in name else None


def stated_velocity(table: Table, index: int) -> str | None:
    """The unit of velocity that the name of a spectrum states. A bare volume means c = 1."""
    name = _checked_name(table, index)
    if re.search(_SPELLINGS[KM_PER_S], name):
        return KM_PER_S
    return LIGHT if "mpc" in name else None


def comments_mention(table: Table, unit: str) -> bool:
    """Whether a text file speaks of Mpc/h, or of km/s, anywhere."""
    if table.lines is None:
        return False
    lines = files.read_text(Path(table.label)).split("\n")
    # A Hubble constant is no velocity.
    text = re.sub(r"km[/ ]*s[-1/ ]*mpc", "", "\n".join(map(_plain, lines)))
    return re.search(_SPELLINGS[unit], text) is not None


def _checked_name(table: Table, index: int) -> str:
    """A column's name as plain text. A unit that we could only misread is refused."""
    name = table.name(index)
    brackets = re.search(r"\[.*|\s\(.*(pc|km).*", name)
    if brackets and not re.fullmatch(_UNDERSTOOD, _plain(brackets[0])):
        raise InputError(
            f"{table.label}: the unit of {table.title(index)} is not understood; use Mpc or Mpc/h, "
            "and c or km/s, with no factor"
        )
    return _plain(name)


def _plain(text: str) -> str:
    """In lower case, with blanks for the marks of powers, products and brackets."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    text = re.sub(r"\\(mathrm|rm|text|,)", " ", text)
    return re.sub(r"[][(){}^*$_.·\s]+", " ", text)
