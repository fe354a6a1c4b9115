"""Opening, decoding and safely writing files."""

import codecs
import gzip
import hashlib
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import yaml

from recco_like.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = ((b"SIMPLE  =", "fits"), (b"\x89HDF", "hdf5"), (b"PAR1", "parquet"))


def existing(path: str | Path) -> Path:
    """The path of a file that must exist."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, not a file")
    if not path.exists():
        raise InputError(f"{path}: no such file")
    return path


def checksum(path: str | Path) -> str:
    """SHA-256 of a file's bytes."""
    with existing(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def split_choices(source: str | Path) -> tuple[Path, list[str]]:
    """The file that FILE, FILE:COLUMN or FILE:TABLE:COLUMN names, and what follows it."""
    parts = str(source).split(":")
    for count in range(len(parts), 0, -1):
        if (path := Path(":".join(parts[:count])).expanduser()).is_file():
            return path, parts[count:]
    return existing(source), []


@contextmanager
def reading(path: str | Path) -> Iterator[IO[bytes]]:
    """A file's bytes, through gzip if it is compressed, whatever its name."""
    with existing(path).open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            yield file
            return
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path}: the gzip file is damaged: {error}") from None


def format_of(path: str | Path) -> str:
    """One of "fits", "hdf5", "parquet" and "text", from the first bytes."""
    with reading(path) as file:
        head = file.read(9)
    return next((name for mark, name in _SIGNATURES if head.startswith(mark)), "text")


def encoding_of(head: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, from the start of a text."""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def plain(text: str) -> str:
    """Text without invisible marks, and with ASCII's blanks, minus signs and line ends."""
    text = re.sub("[\ufeff\u200b\x1a]", "", text).replace("\u2212", "-")
    text = re.sub("[\u00a0\u202f\u2009]", " ", text)
    return re.sub("\r+\n|\r", "\n", text)


def read_text(path: str | Path) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or a legacy code page, with plain line ends."""
    with reading(path) as file:
        raw = file.read()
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


def parse_yaml(text: str, source: str | Path) -> Any:
    """Plain data from YAML text; `source` is named in errors."""
    try:
        return yaml.load(text.expandtabs(4), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(f"{source}, line {line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_yaml(path: str | Path) -> dict[str, Any]:
    """A YAML file that holds one mapping."""
    content = parse_yaml(read_text(path), path)
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected lines of the form 'key: value'")
    return content


def check_free(path: str | Path, overwrite: bool) -> Path:
    """The path of an output, which may exist only if `overwrite` is set."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; give a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name or pass --overwrite")
    return path


@contextmanager
def writing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` only if the block succeeds."""
    path = check_free(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str, overwrite: bool) -> None:
    """Writes UTF-8 text, whole or not at all."""
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
