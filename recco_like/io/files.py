"""Opening, decoding and safely writing files."""

import codecs
import gzip
import hashlib
import io
import itertools
import os
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, cast
from zipfile import BadZipFile

import yaml
from astropy.io.fits import VerifyError
from astropy.table.meta import YamlParseError

from recco_like.errors import InputError

# Limits, so that a damaged or a wrong file gives an error and does not exhaust the machine.
MAX_TEXT_BYTES = 2**28  #: of a text that is held whole
MAX_YAML_BYTES = 2**21
MAX_YAML_VALUES = 200_000  #: once its aliases are written out
MAX_YAML_DEPTH = 32
MAX_LINE = 2**17  #: characters in a line of text
MAX_ROWS = 10**11  #: of a catalogue
MAX_CELLS = 10**7  #: of a table that is held whole
MAX_PIXELS = 2**32  #: in one map
MAX_MAPS = 4096  #: in one file

# What starts the name of a file while it is being written.
_SCRATCH = ".partial-"

_GZIP_SIGNATURE = b"\x1f\x8b"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Patterns for the first bytes of each format.
_SIGNATURES = {
    "fits": b"SIMPLE  =",
    "hdf5": b"\x89HDF",
    "parquet": b"PAR1",
    "votable": rb"(?s)\W*<.*VOTABLE",
    "npy": b"\x93NUMPY",
    "npz": rb"(?s)PK\x03\x04.*\.npy",
}

# What libraries raise on a damaged file.
_SIGNS_OF_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    TypeError,
    LookupError,
    RecursionError,
    Warning,
    zlib.error,
    BadZipFile,
    VerifyError,
    YamlParseError,
)


def check_size(label: object, size: float, limit: int, what: str) -> None:
    """Refuses a size that would exhaust the time or the memory."""
    if size > limit:
        raise InputError(f"{label}: over the limit of {limit:,} {what}")


def existing(path: str | Path) -> Path:
    """The path of a file that must exist."""
    path = Path(path).expanduser()
    if os.path.isdir(path):  # noqa: PTH112 (pathlib raises on a name that is too long)
        raise InputError(f"{path}: this is a folder, not a file")
    if not os.access(path, os.F_OK):
        raise InputError(f"{path}: no such file")
    return path


def checksum(path: str | Path) -> str:
    """SHA-256 of a file's bytes."""
    with existing(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def split_choices(source: str | Path) -> tuple[Path, list[str]]:
    """The file that FILE, FILE:COLUMN or FILE:TABLE:COLUMN names, and what follows it."""
    parts = str(source).split(":")
    # A file's own name may hold colons, so the longest name that exists is taken.
    for count in range(len(parts), 0, -1):
        path = Path(":".join(parts[:count])).expanduser()
        if os.path.isfile(path):  # noqa: PTH113
            return path, parts[count:]
    return existing(source), []


@contextmanager
def reading(path: str | Path) -> Iterator[IO[bytes]]:
    """A file's bytes, through gzip if it is compressed, whatever its name."""
    with existing(path).open("rb") as file:
        if not file.peek(2).startswith(_GZIP_SIGNATURE):
            yield file
            return
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path}: the gzip file is damaged: {error}") from None


@contextmanager
def damage(label: object, what: str = "the table is damaged") -> Iterator[None]:
    """Turns what a library raises on a broken file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{label}: its contents do not fit in the memory") from None
    except _SIGNS_OF_DAMAGE as error:
        cause = re.split(r"\. |\n", str(error))[0]
        raise InputError(f"{label}: {what}: {cause}") from None


def format_of(path: str | Path) -> str:
    """From the first bytes: "fits", "hdf5", "parquet", "votable", "npy", "npz" or "text"."""
    with reading(path) as file:
        head = file.read(1024)
    for name, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return name
    return "text"


def encoding_of(head: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, from the start of a text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero in every other byte of ASCII.
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def plain(text: str) -> str:
    """Text without invisible marks, and with ASCII's blanks, minus signs and line ends."""
    text = re.sub("[\ufeff\u200b\x1a]", "", text).replace("\u2212", "-")
    text = re.sub("[\u00a0\u202f\u2009]", " ", text)
    return re.sub("\r+\n|\r", "\n", text)


def lines(path: str | Path, count: int, skip: int = 0) -> Iterator[list[str]]:
    """The plain lines of a text of any length, `count` at a time, without the first `skip`."""
    with reading(path) as file:
        encoding = encoding_of(file.read(4096))
        file.seek(0)
        stream = io.TextIOWrapper(file, encoding, errors="replace")
        all_lines = iter(partial(stream.readline, MAX_LINE + 1), "")
        remaining = itertools.islice(all_lines, skip, None)
        while batch := list(itertools.islice(remaining, count)):
            check_size(path, max(map(len, batch)), MAX_LINE, "characters in a line")
            block = "".join(batch)
            if not block.isascii():
                block = plain(block)
            yield block.removesuffix("\n").split("\n")


def read_bytes(path: str | Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    """A file that is held whole."""
    with reading(path) as file:
        raw = file.read(limit + 1)
    check_size(path, len(raw), limit, "bytes of text")
    return raw


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or a legacy code page, with plain line ends."""
    raw = read_bytes(path, limit)
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        # Numbers and keys are ASCII, so which code page it is affects only comments and titles.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, not text")
    return plain(text)


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key '{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+0123456789."),
)


@dataclass
class _OpenCollection:
    """A list or a mapping of YAML whose end has not been reached."""

    anchor: str
    values_before: int
    deepest: float = 0  #: the most levels in any of its entries so far


def _check_nesting(text: str, source: str | Path) -> None:
    """Counts the values and the levels of YAML from its events, which takes no recursion.

    An alias counts as all that it stands for, since a few lines of them can stand for gigabytes.
    """
    anchors: dict[str, tuple[int, float]] = {}  # the values and the levels of each
    around: list[_OpenCollection] = []
    count = 0
    for event in yaml.parse(text, _Loader):
        size = 1
        depth = 0.0
        if isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(str(event.anchor), (1, 0))
        elif isinstance(event, yaml.CollectionStartEvent):
            # An alias of a collection that is still open nests without end.
            anchors[event.anchor or ""] = 1, float("inf")
            around.append(_OpenCollection(event.anchor or "", values_before=count))
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = around.pop()
            size = 0
            depth = closed.deepest + 1
            anchors[closed.anchor] = count - closed.values_before, depth
        count += size
        if around:
            around[-1].deepest = max(around[-1].deepest, depth)
        check_size(source, len(around) + depth, MAX_YAML_DEPTH, "levels of nesting")
        check_size(source, count, MAX_YAML_VALUES, "values")


def parse_yaml(text: str, source: str | Path) -> Any:
    """Plain data from YAML text; `source` is named in errors."""
    try:
        _check_nesting(text.expandtabs(4), source)
        return yaml.load(text.expandtabs(4), _Loader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"{source}, line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_yaml(path: str | Path) -> dict[str, Any]:
    """A YAML file that holds one mapping."""
    content = parse_yaml(read_text(path, MAX_YAML_BYTES), path)
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected lines of the form 'key: value'")
    return content


def check_free(path: str | Path, overwrite: bool) -> Path:
    """The path of an output that can be written, and that exists only if `overwrite` is set."""
    path = Path(path).expanduser()
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a folder or a device; give a file name")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another name or pass --overwrite")
        # The file's folder is made when it is written, so the nearest one that exists is tried.
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        tempfile.NamedTemporaryFile(dir=folder, prefix=_SCRATCH, suffix=path.name).close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}; choose another name or folder"
        ) from None
    return path


def check_outputs(
    outputs: Iterable[str | Path | None], inputs: Iterable[Any], overwrite: bool
) -> list[Path]:
    """`check_free` for each output that is not None. None may be another, or one of the inputs.

    `inputs` may hold lists and FILE:COLUMN. Whatever is not a file, such as "so", is passed over.
    """
    paths = [Path(path).expanduser() for path in outputs if path is not None]
    for first, second in itertools.permutations(paths, 2):
        if second.resolve().is_relative_to(first.resolve()):
            raise InputError(f"{second} is the name of two outputs, or lies in one; rename one")
    input_files = list(_files_among(inputs))
    for path in filter(os.path.isfile, paths):
        if any(path.samefile(source) for source in input_files):
            raise InputError(f"{path} is both an input and an output; choose another name")
    return [check_free(path, overwrite) for path in paths]


def _files_among(sources: Iterable[Any]) -> Iterator[Path]:
    for source in sources:
        if isinstance(source, list | tuple):
            yield from _files_among(source)
        elif isinstance(source, str | Path):
            with suppress(InputError):
                yield split_choices(source)[0]


@contextmanager
def writing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` only if the block succeeds."""
    path = check_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{_SCRATCH}{os.getpid()}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str, overwrite: bool) -> None:
    """Writes UTF-8 text, whole or not at all."""
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
