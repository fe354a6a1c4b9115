"""Classes that users write, and name in an experiment by their dotted paths."""

import difflib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar

import numpy as np

from recco_like import log
from recco_like.errors import InputError, unknown_name
from recco_like.numerics import Array
from recco_like.parameters import Parameter

_Base = TypeVar("_Base")

#: The classes that were given as objects, by the path under which experiments hold them.
_given: dict[str, type] = {}


def dotted_path(value: Any) -> Any:
    """The name of a class that was given as an object, by which `load_class` then finds it.

    Two classes can have one name, if a function makes them or a notebook's cell is run again. Each
    experiment must keep the one that it was given, so the later ones become NAME#2, NAME#3, ...
    """
    if not isinstance(value, type):
        return value
    name = f"{value.__module__}.{value.__qualname__}"
    path = name
    number = 1
    while _given.setdefault(path, value) is not value:
        number += 1
        path = f"{name}#{number}"
    return path


def is_ours(cls: type) -> bool:
    """Whether a class is part of this package, and not a user's."""
    return cls.__module__.partition(".")[0] == __package__


def read_only(*things: Any) -> None:
    """Locks arrays, and those that are items or attributes of the things, before a user's class
    sees them. They are kept from one point to the next, so a change in place would add up."""
    for thing in things:
        if isinstance(thing, dict):
            members = list(thing.values())
        else:
            members = list(getattr(thing, "__dict__", {}).values())
        if isinstance(thing, tuple | list):
            members += thing
        for candidate in (thing, *members):
            if isinstance(candidate, np.ndarray):
                candidate.flags.writeable = False


def checked(result: Any, shape: tuple[int, ...], key: str, axes: str) -> Array:
    """What a user's class gave, broadcast to a shape. No axis may be left out."""
    sizes = np.shape(result)
    fits = len(sizes) == len(shape) and all(
        size in (1, wanted) for size, wanted in zip(sizes, shape, strict=True)
    )
    if not fits or not np.isfinite(np.sum(result)):
        raise InputError(f"{key}: the result must be finite, with the shape ({axes}) = {shape}")
    return np.broadcast_to(result, shape)


def named_class(key: str, name: str, known: Mapping[str, type[_Base]], base: Any) -> type[_Base]:
    """One of the `known` classes, or a user's subclass of `base` from its dotted path."""
    if "." in name:
        return load_class(key, name, base)
    if name not in known:
        raise InputError(f"{key}: {unknown_name('model', name, known)}")
    return known[name]


def load_class(key: str, path: str, *bases: Any) -> Any:
    """The subclass of one of the bases at module.Class. The working directory is searched last."""
    if path in _given:
        cls: Any = _given[path]
        _warn_if_defined_again(key, path, cls)
    else:
        cls = _imported(key, path)
    if not (isinstance(cls, type) and issubclass(cls, bases)):
        names = " or ".join(f"recco_like.{base.__name__}" for base in bases)
        raise InputError(f"{key}: '{path}' is not a subclass of {names}")
    for written, meant in _misspellings(cls):
        log.warn(f"{key}: nothing uses `{written}` of '{path}'; is it misspelt for `{meant}`?")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))  # type: ignore[attr-defined]
        raise InputError(f"{key}: '{path}' must define {missing}")
    declared = getattr(cls, "parameters", None)
    if not isinstance(declared, dict) or {type(x) for x in declared.values()} - {Parameter}:
        raise InputError(f"{key}: the parameters of '{path}' must be a dict of name: Parameter")
    return cls


def _imported(key: str, path: str) -> Any:
    module, _, name = path.rpartition(".")
    here = f"{Path.cwd()}{os.sep}"  # spelt unlike any entry that is already there
    sys.path.append(here)
    try:
        return getattr(import_module(module), name)
    except Exception as error:
        raise InputError(f"{key}: cannot import '{path}': {error}") from None
    finally:
        sys.path.remove(here)


def _warn_if_defined_again(key: str, path: str, cls: type) -> None:
    """A path that is typed as text cannot say which of two definitions it means."""
    module, _, name = path.rpartition(".")
    if getattr(sys.modules.get(module), name, cls) is not cls:
        log.warn(
            f"{key}: '{path}' has been defined again, and this experiment has the first "
            "definition; for the latest, pass the class itself to Experiment.load"
        )


def _misspellings(cls: type) -> Iterator[tuple[str, str]]:
    """The members of a user's class that nothing uses, each with the hook that it resembles.

    Python lets a subclass define any name, so a misspelt override leaves the default in force. A
    member is suspect if the class's own code never names it, and if its name or its arguments are
    like those of a member of our base class that the user has not overridden.
    """
    written: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for ancestor in reversed(cls.__mro__):
        members = inherited if is_ours(ancestor) else written
        for name in vars(ancestor):
            members[name] = getattr(ancestor, name, None)
    named = set()
    for member in written.values():
        function = inspect.unwrap(getattr(member, "fget", getattr(member, "func", member)))
        named |= _names_in(getattr(function, "__code__", None))
    hooks = [name for name in inherited if name not in written and not name.startswith("_")]

    for name, member in written.items():
        if name.startswith("_") or name in inherited or name in named or name == "name":
            continue
        alike = difflib.get_close_matches(name.lower(), hooks, n=1, cutoff=0.7)
        if _arguments(member):
            alike += [hook for hook in hooks if _arguments(inherited[hook]) == _arguments(member)]
        if alike:
            yield name, alike[0]


def _names_in(code: CodeType | None) -> set[str]:
    """The attributes and the strings that some code mentions, in its inner functions too."""
    if code is None:
        return set()
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_in(constant)
        elif isinstance(constant, str):
            names.add(constant)
    return names


def _arguments(member: Any) -> list[str]:
    """The names of a method's arguments after `self`; empty for anything else."""
    if not inspect.isfunction(member):
        return []
    return list(inspect.signature(member).parameters)[1:]
