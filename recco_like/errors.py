"""The two exceptions that the package raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file or an option is wrong. The message names it and gives the cause."""


class UnphysicalError(ValueError):
    """The model has no meaning at this parameter point. Samplers reject the point."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest right one or else the choices."""
    names = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    if nearest:
        return f"unknown {kind} '{name}'; did you mean '{names[nearest[0]]}'?"
    return f"unknown {kind} '{name}'; the choices are {', '.join(names.values())}"
