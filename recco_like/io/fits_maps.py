"""What the FITS files of all kinds of map share: opening them, their extensions and nulls."""

import gzip
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import healpy as hp
import numpy as np
from astropy.io import fits

from recco_like import log
from recco_like.errors import InputError, unknown_name
from recco_like.io import files
from recco_like.numerics import Array

# HEALPix's UNSEEN is -1.6375e30, and other software fills with ±1e30 or more.
_NO_DATA = 1e29

#: Other software's names for the keywords of HEALPix, such as those of DESI.
_SYNONYMS = {"HPXNSIDE": "NSIDE", "HPXNEST": "NEST", "NESTED": "NEST"}


def split_column(source: str | Path) -> tuple[Path, str | None]:
    """The file of FILE:COLUMN or FILE:EXTENSION:COLUMN, and all that follows it."""
    path, choices = files.split_choices(source)
    return path, ":".join(choices).strip() if choices else None


def split_order(source: str | Path) -> tuple[str | Path, str]:
    """A source without any :RING or :NESTED at its end, and that order."""
    rest, _, order = str(source).rpartition(":")
    # The ending is no order if it is part of the file's own name.
    if order.upper() in ("RING", "NESTED") and files.split_choices(source)[1]:
        return rest, order.upper()
    return source, ""


def column_index(path: Path, column: str, names: list[str]) -> int:
    """The position of a column that is given by name, in any case, or by number from 0."""
    upper = [name.upper() for name in names]
    if column.upper() in upper:
        return upper.index(column.upper())
    if not column.isdecimal():
        raise InputError(f"{path}: {unknown_name('column', column, names)}")
    if int(column) >= len(names):
        raise InputError(f"{path}: no column {column}; counted from 0, they are {', '.join(names)}")
    return int(column)


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[fits.HDUList]:
    """The file's HDUs. Whatever goes wrong in reading them becomes an `InputError`."""
    with files.damage(path, "not a readable HEALPix or image FITS file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(path, lazy_load_hdus=False, **options) as hdus:
            yield hdus


def keywords(hdus: fits.HDUList, index: int) -> dict[str, Any]:
    """The header of one HDU, with what only the primary states, unless that is of its own image."""
    header = _defined_cards(hdus[0].header)
    if index != 0:
        if hdus[0].size:
            header.pop("BUNIT", None)
            header.pop("BLANK", None)
        header |= _defined_cards(hdus[index].header)
    translated = {ours: header[other] for other, ours in _SYNONYMS.items() if other in header}
    return translated | header


def _defined_cards(header: fits.Header) -> dict[str, Any]:
    """The keywords that have a value which can be read."""
    cards = {}
    for card in header.cards:
        with suppress(fits.VerifyError):
            if card.value not in (None, "", fits.card.UNDEFINED):
                cards[card.keyword.upper()] = card.value
    return cards


class _Evidence(NamedTuple):
    """The signs that an HDU holds the map that is meant. As a tuple, the strongest comes first."""

    has_coordinates: bool = False  #: it is an image with a WCS
    has_column: bool = False  #: it is a table with the column that the user named
    has_healpix_keywords: bool = False
    like_healpix: bool = False  #: it has those, or as many values as some nside has pixels
    is_table: bool = False


def choose_extension(hdus: fits.HDUList, source: str | Path) -> tuple[int, str | None]:
    """The HDU and the column that FILE[:EXTENSION][:COLUMN] means.

    An extension goes by its name, or as HDU2. By default it is the first image with coordinates,
    or the first table with the column, or with HEALPix's keywords. The others are reported.
    """
    path, choices = files.split_choices(split_order(source)[0])
    first_choice = choices[0].strip().upper() if choices else None
    evidence = _candidates(hdus, first_choice)
    if not evidence:
        raise InputError(f"{path}: the file holds neither an image nor a table of pixels")
    labels = _extension_labels(hdus, list(evidence))
    best = max(evidence, key=evidence.__getitem__)

    has_two_choices = len(choices) > 1
    names_column = evidence[best].has_column or str(first_choice).isdecimal()
    if has_two_choices or (choices and not names_column):
        for index, label in labels.items():
            if first_choice in (label, f"HDU{index}"):
                return index, ":".join(choices[1:]).strip() or None
        names_plane = first_choice in ("I", "Q", "U") and evidence[best].has_coordinates
        if has_two_choices or (len(evidence) > 1 and not names_plane):
            known = list(labels.values())
            if evidence[best].is_table:
                known += _column_names(hdus[best])
            raise InputError(f"{path}: {unknown_name('extension or column', choices[0], known)}")

    # Our own files have extensions that are read in their own way.
    if len(evidence) > 1 and "RECCOFMT" not in keywords(hdus, best):
        _report_others(path, hdus, best, evidence, labels)
    return best, ":".join(choices).strip() or None


def _candidates(hdus: fits.HDUList, column: str | None) -> dict[int, _Evidence]:
    """The HDUs that hold an image or a binary table, by their number."""
    evidence = {}
    for index, hdu in enumerate(hdus):
        if hdu.is_image and hdu.size:
            has_coordinates = "CTYPE2" in hdu.header and len(hdu.shape) > 1
            evidence[index] = _Evidence(has_coordinates=has_coordinates)
        elif isinstance(hdu, fits.BinTableHDU) and not hdu.is_image:
            names = _column_names(hdu)
            n_values = hdu.header["NAXIS2"] * hdu.columns[0].format.repeat if names else 0
            has_keywords = any(key in hdu.header for key in ("NSIDE", "ORDERING", "HPXNSIDE"))
            evidence[index] = _Evidence(
                has_column=column in names,
                has_healpix_keywords=has_keywords,
                like_healpix=has_keywords or bool(n_values and hp.isnpixok(n_values)),
                is_table=True,
            )
    return evidence


def _column_names(hdu: fits.BinTableHDU) -> list[str]:
    return [str(name).upper() for name in hdu.columns.names]


def _extension_labels(hdus: fits.HDUList, indices: list[int]) -> dict[int, str]:
    """Each HDU's name, or its number if the name would not tell it from the others."""
    names = [hdus[index].name.upper() for index in indices]
    return {
        index: name if name and names.count(name) == 1 else f"HDU{index}"
        for index, name in zip(indices, names, strict=True)
    }


def _report_others(
    path: Path,
    hdus: fits.HDUList,
    chosen: int,
    evidence: dict[int, _Evidence],
    labels: dict[int, str],
) -> None:
    """Warns of other HDUs that might have been meant. Any others are only mentioned."""

    def might_be_meant(index: int) -> bool:
        other = evidence[index]
        if evidence[chosen].has_column:
            return other.has_column
        if other.has_coordinates or other.like_healpix:
            return True
        both_images = evidence[chosen].has_coordinates and not other.is_table
        return both_images and hdus[index].shape[-2:] == hdus[chosen].shape[-2:]

    others = [index for index in evidence if index != chosen]
    rivals = [index for index in others if might_be_meant(index)]
    listed = ", ".join(labels[index] for index in rivals or others)
    message = f"{path}: the extension {labels[chosen]} is read, and not {listed}"
    if rivals:
        log.warn(f"{message}; choose one as {path}:{labels[chosen]}, or join any tiles")
    else:
        log.inform(message)


def check_map_size(path: Path, pixels: float, count: float) -> None:
    """Refuses more pixels or maps than the limits."""
    files.check_size(path, pixels, files.MAX_PIXELS, "pixels in a map")
    files.check_size(path, count, files.MAX_MAPS, "maps in a file")


def unit_of(header: Mapping[str, Any], column_unit: str | None = None) -> str:
    """The unit of a map: that of its column, or else that of the header."""
    unit = str(column_unit or header.get("BUNIT", "")).strip()
    if str(header.get("TEMPTYPE", "")).strip().upper() == "ANTENNA":
        return f"{unit} (antenna)"
    return unit


def null_values(header: Mapping[str, Any], scale: float, zero: float, *keys: str) -> list[float]:
    """The values that mean no data. FITS states its own, `keys`, before they are scaled."""
    nulls = [float(header[key]) * scale + zero for key in keys if key in header]
    return nulls + [float(header[key]) for key in ("BAD_DATA", "BADVAL") if key in header]


def blank_out(values: Array, nulls: list[float]) -> None:
    """Puts NaN wherever floating-point values mean no data."""
    missing = ~(np.abs(values) < _NO_DATA)
    for null in nulls:
        # A header holds fewer digits than the pixels may.
        missing |= np.abs(values - values.dtype.type(null)) <= 2e-7 * abs(null)
    values[missing] = np.nan


@contextmanager
def compressing(path: Path) -> Iterator[Path]:
    """Yields the path to write plain bytes to; they reach `path` gzipped if it ends in .gz."""
    if path.suffix != ".gz":
        yield path
        return
    plain = path.with_suffix("")
    try:
        yield plain
        with (
            plain.open("rb") as source,
            path.open("wb") as raw,
            gzip.GzipFile("", "wb", fileobj=raw, mtime=0) as target,
        ):
            shutil.copyfileobj(source, target)
    finally:
        plain.unlink(missing_ok=True)
