"""Names for maps and band powers that are in memory, so that they can stand where a file would.

A Cobaya input is copied, compared and written as YAML, so it can hold only plain values. Data that
were never written to a file therefore appear in it under a name such as "in-memory-3f2a...", which
is a digest of their numbers. The process that made the name can look the data up by it.
"""

import hashlib
import re
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recco_like.errors import InputError

_PREFIX = "in-memory-"
_NAME = re.compile(_PREFIX + "[0-9a-f]{16}")

_named: dict[str, Any] = {}


def name_in_memory(data: Any) -> str:
    """Keeps velocity maps or band powers for the life of this process, and returns their name."""
    digest = hashlib.sha256()
    _add_to_digest(digest, data)
    name = _PREFIX + digest.hexdigest()[:16]
    _named[name] = data
    return name


def is_in_memory(name: object) -> bool:
    """Whether this is such a name. Any folder in front of it is ignored."""
    return isinstance(name, str | Path) and _NAME.fullmatch(Path(name).name) is not None


def recall(name: str | Path) -> Any:
    """The data that `name_in_memory` gave this name."""
    key = Path(name).name
    if key not in _named:
        raise InputError(
            f"{key}: these data were only in the memory of another process; write them to a file, "
            "and give that in their place"
        )
    return _named[key]


def _add_to_digest(digest: "hashlib._Hash", value: Any) -> None:
    if isinstance(value, np.ndarray):
        digest.update(repr(value.shape).encode())
        digest.update(value.tobytes())
    elif is_dataclass(value):
        for field in fields(value):
            _add_to_digest(digest, getattr(value, field.name))
    elif isinstance(value, dict):
        _add_to_digest(digest, list(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            _add_to_digest(digest, item)
    else:
        digest.update(repr(value).encode())
