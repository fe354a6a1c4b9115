"""Classes that users write, and name in an experiment by their dotted paths."""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from recco_like.errors import InputError
from recco_like.parameters import Parameter

_Base = TypeVar("_Base")
_given: dict[str, type] = {}


def dotted_path(value: Any) -> Any:
    """The name of a class that was given as an object, by which `load_class` then finds it."""
    if not isinstance(value, type):
        return value
    path = f"{value.__module__}.{value.__qualname__}"
    _given[path] = value
    return path


def load_class(key: str, path: str, base: type[_Base]) -> type[_Base]:
    """The subclass of `base` at module.Class. The working directory is searched last."""
    module, _, name = path.rpartition(".")
    here = f"{Path.cwd()}{os.sep}"  # spelt unlike any entry that is already there
    sys.path.append(here)
    try:
        found: Any = _given.get(path) or getattr(import_module(module), name)
    except Exception as error:
        raise InputError(f"{key}: cannot import '{path}': {error}") from None
    finally:
        sys.path.remove(here)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{key}: '{path}' is not a subclass of recco_like.{base.__name__}")
    if missing := getattr(found, "__abstractmethods__", None):
        raise InputError(f"{key}: '{path}' must define {', '.join(sorted(missing))}")
    declared = getattr(found, "parameters", None)
    if not isinstance(declared, dict) or {type(p) for p in declared.values()} - {Parameter}:
        raise InputError(f"{key}: the parameters of '{path}' must be a dict of name: Parameter")
    return found
