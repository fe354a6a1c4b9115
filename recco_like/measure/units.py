"""The units of temperature maps. They must be stated, and are never guessed."""

import re

from recco_like.constants import MICROKELVIN, T_CMB
from recco_like.data.maps import Maps
from recco_like.errors import InputError
from recco_like.measure.inputs import stated_unit

#: One unit of temperature in dT/T.
UNITS = {"K": 1 / T_CMB, "mK": 1e-3 / T_CMB, "uK": MICROKELVIN, "dT/T": 1.0}

_SPELLINGS = {"k": "K", "kelvin": "K", "mk": "mK", "dt/t": "dT/T", "deltat/t": "dT/T"}
_SPELLINGS |= dict.fromkeys(("uk", "µk", "μk", "muk", "microk", "microkelvin"), "uK")


def unit_named(text: str) -> str | None:
    """The key of `UNITS` for any usual spelling, such as "K_CMB"; None for anything else."""
    return _SPELLINGS.get(re.sub(r"[\s_{},$\\]|cmb|thermodynamic", "", text.lower()))


def unit_of(maps: Maps, given: str | None) -> str:
    """The unit of a temperature map, from its header or from the option `units`."""
    choices = ", ".join(UNITS)
    stated = stated_unit(maps)
    if given is not None and unit_named(given) is None:
        raise InputError(f"unknown temperature units '{given}'; the choices are {choices}")
    if re.search("rj|antenna|jy", stated.lower()):
        raise InputError(f"{maps.name} is in {stated}; convert it to CMB temperature")
    unit = unit_named(given or stated)
    if unit is None:
        cause = f"the units '{stated}' are not understood" if stated else "no units are stated"
        raise InputError(f"{maps.name}: {cause}; give the temperature units: {choices}")
    if unit_named(stated) not in (None, unit):
        raise InputError(
            f"{maps.name}: the header says {stated}, but the units were given as {given}"
        )
    return unit
