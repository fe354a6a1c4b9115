"""What our Cobaya classes share: option checks, errors, and the guard on resuming."""

import inspect
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from types import UnionType
from typing import Any, get_args, get_origin

from cobaya.log import LoggedError

from recco_like.errors import InputError

#: What a theory provides, after its prefix.
PRODUCT = "velocity_spectra"


@contextmanager
def stopping(log: logging.Logger) -> Iterator[None]:
    """Turns bad input into the error that stops Cobaya without a traceback."""
    try:
        yield
    except InputError as error:
        raise LoggedError(log, "%s", error) from None


def check_types(component: object) -> None:
    """Checks a component's options against the annotations of its classes in this package."""
    for cls in type(component).__mro__:
        if cls.__module__.startswith(__package__):
            for name, annotation in inspect.get_annotations(cls).items():
                value = getattr(component, name)
                if not name.startswith("_") and not _is_instance(value, annotation):
                    kind = getattr(annotation, "__name__", annotation)
                    raise InputError(f"the option {name} must be of type {kind}, not {value!r}")


def check_unchanged(stored: str | None, current: str, what: str) -> None:
    """Guards runs that start from a chain's updated.yaml, which holds the old checksum.

    Cobaya itself notices the new checksum when a chain is resumed from its original input.
    """
    if stored not in (None, current):
        raise InputError(
            f"{what} has changed since this chain was started, so it cannot be resumed; restore "
            "it, or start afresh with --force (and without any 'checksum' option)"
        )


def _is_instance(value: Any, annotation: Any) -> bool:
    if isinstance(annotation, UnionType):
        return any(_is_instance(value, member) for member in get_args(annotation))
    if annotation is Any:
        return True
    if isinstance(value, bool):
        return annotation is bool
    kinds = {float: (int, float), str: (str, PathLike)}
    return isinstance(value, kinds.get(annotation, get_origin(annotation) or annotation))
