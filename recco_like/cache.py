"""Tables that are kept on disk between runs; see docs/performance.md.

An entry is one file: a checksum, then NumPy arrays. It appears whole, by renaming, so processes
share the folder without locks. Whatever goes wrong with an entry, it is computed again.
"""

import hashlib
import io
import os
import re
import sys
import uuid
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from recco_like import log
from recco_like.errors import InputError
from recco_like.numerics import Array

_DEFAULT_MEGABYTES = 2000
_CHECKSUM_BYTES = 4

# The folder may be one that the user chose, so files with other names are never touched.
_ENTRY = re.compile(r"[a-z_]+-[0-9a-f]{40}\.table(\.[0-9a-f]{32})?")


@dataclass(frozen=True)
class CacheSummary:
    """What is kept on disk."""

    folder: Path | None  #: None if the cache is switched off
    n_tables: int
    megabytes: float
    limit_megabytes: float

    def __str__(self) -> str:
        if self.folder is None:
            return "No tables are kept; set RECCO_LIKE_CACHE to a folder to keep them."
        return (
            f"{self.folder}: {self.n_tables} tables, "
            f"{self.megabytes:.0f} of at most {self.limit_megabytes:.0f} MB"
        )


def table_cache(clear: bool = False) -> CacheSummary:
    """The tables that are kept between runs. With `clear`, every one is removed first."""
    if clear:
        trim(0)
    sizes = entries().values()
    return CacheSummary(
        folder=folder(),
        n_tables=len(sizes),
        megabytes=sum(sizes) / 1e6,
        limit_megabytes=limit() / 1e6,
    )


def stored(kind: str, key: Any, compute: Callable[[], Mapping[str, Any]]) -> dict[str, Array]:
    """The named arrays that `compute` gives, from the disk if they are there.

    `key` holds all that they depend on, as numbers, text, arrays, sequences and mappings. That
    includes the `digest` of the code and of any file that is read.
    """
    home = folder()
    capacity = limit()
    versions = (np.__version__, scipy.__version__, digest(Path(__file__)))
    name = f"{kind}-{hashlib.sha256(_spelt((key, versions)).encode()).hexdigest()[:40]}.table"
    if home is not None:
        kept_tables = _read(home / name)
        if kept_tables is not None:
            return kept_tables
    # A copy in C order has the layout of an array from the disk, so later sums round alike.
    tables = {label: np.array(table, order="C") for label, table in compute().items()}
    if home is not None:
        try:
            _write(home / name, tables, capacity)
        except OSError as error:
            log.inform(f"{home}: tables are not kept ({error.strerror}); set RECCO_LIKE_CACHE")
    return tables


def code(*names: str) -> str:
    """The digest of files or folders of this package, such as "halos" or "numerics.py"."""
    return "".join(digest(Path(__file__).parent / name) for name in names)


@cache
def digest(path: Path) -> str:
    """SHA-256 of a file, or of a package's files. Read once, as the code that they hold is."""
    if not path.is_dir():
        return hashlib.sha256(path.read_bytes()).hexdigest()
    members = [
        (member.name, digest(member))
        for member in sorted(path.iterdir())
        if member.name != "__pycache__" and member.exists()
    ]
    return hashlib.sha256(_spelt(members).encode()).hexdigest()


def folder() -> Path | None:
    """Where the tables are kept, or None if they are not."""
    chosen = os.environ.get("RECCO_LIKE_CACHE", "")
    if chosen.lower() in ("off", "0", "no", "none", "false"):
        return None
    try:
        if chosen:
            return Path(chosen).expanduser()
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        if not base.is_absolute():
            base = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    except RuntimeError:  # There is no home folder.
        return None
    return base / "recco_like"


def limit() -> float:
    """The most bytes that are kept."""
    text = os.environ.get("RECCO_LIKE_CACHE_MB") or _DEFAULT_MEGABYTES
    with suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise InputError(f"RECCO_LIKE_CACHE_MB must be a number of megabytes, not {text!r}")


def entries() -> dict[Path, int]:
    """The size of each entry, those that a killed run left half written too; latest used first."""
    home = folder()
    if home is None or not home.is_dir():
        return {}
    by_last_use = []
    for path in home.iterdir():
        if _ENTRY.fullmatch(path.name):
            with suppress(FileNotFoundError):  # Another process has just removed it.
                status = path.stat()
                by_last_use.append((status.st_mtime_ns, path, status.st_size))
    return {path: size for _, path, size in sorted(by_last_use, reverse=True)}


def trim(capacity: float) -> None:
    """Removes the entries that were used longest ago, until the rest fit in so many bytes."""
    total = 0
    for path, size in entries().items():
        total += size
        if total >= capacity:
            path.unlink(missing_ok=True)


def _spelt(key: Any) -> str:
    """Text that differs whenever the key does; `repr` would round and shorten arrays."""
    if isinstance(key, np.ndarray) and not key.dtype.hasobject:
        return f"{key.dtype}{key.shape}{hashlib.sha256(key.tobytes()).hexdigest()}"
    if isinstance(key, Mapping):
        return "{" + ",".join(sorted(map(_spelt, key.items()))) + "}"
    if isinstance(key, list | tuple):
        return "[" + ",".join(map(_spelt, key)) + "]"
    if isinstance(key, np.generic):
        return repr(key.item())
    if isinstance(key, str | int | float | None):
        return repr(key)
    raise TypeError(f"a {type(key).__name__} cannot be part of the key of a table")


def _checksum(path: Path, payload: bytes | memoryview) -> bytes:
    """It covers the name too, so one entry cannot pass for another."""
    return zlib.crc32(payload, zlib.crc32(path.name.encode())).to_bytes(_CHECKSUM_BYTES)


def _read(path: Path) -> dict[str, Array] | None:
    """The tables of an entry, which is marked as just used. None if it is absent or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if content[:_CHECKSUM_BYTES] != _checksum(path, memoryview(content)[_CHECKSUM_BYTES:]):
        return None
    with suppress(OSError):
        os.utime(path)
    stream = io.BytesIO(content)
    stream.seek(_CHECKSUM_BYTES)
    labels = np.load(stream, allow_pickle=False).tolist()
    return {label: np.load(stream, allow_pickle=False) for label in labels}


def _write(path: Path, tables: Mapping[str, Array], capacity: float) -> None:
    """An entry is the checksum, an array of the tables' labels, and then each table."""
    stream = io.BytesIO()
    for table in (np.array(list(tables)), *tables.values()):
        np.save(stream, table, allow_pickle=False)
    payload = stream.getbuffer()
    if len(payload) > capacity:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("wb") as file:
            file.writelines([_checksum(path, payload), payload])
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    # Listing a full cache takes as long as making a table, so it is done for about each 1% added.
    # The name's hash decides when, so that processes need share no counter.
    uniform_number = zlib.crc32(path.name.encode()) / 2**32
    if uniform_number < 100 * len(payload) / capacity:
        trim(capacity)
