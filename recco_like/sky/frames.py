"""The three frames of the sky, and the rotations between them."""

import re
from collections.abc import Mapping
from typing import Any

import healpy as hp
import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array

FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}

FRAME_CODES = dict.fromkeys(("C", "Q", "EQ", "EQU", "CEL", "ICR", "FK5", "J20", "RAD"), "C")
FRAME_CODES |= {"G": "G", "GAL": "G", "E": "E", "ECL": "E"}

_PRECESS = "convert the coordinates to ICRS"


def frame_named(name: object, source: object) -> str | None:
    """The code C, G or E from any usual spelling; None for an unknown frame."""
    text = str(name).strip().upper()
    if text in ("", "UNKNOWN", "NONE", "UNDEF"):
        return None
    if re.search(r"FK4|19\d\d", text):
        raise InputError(f"{source}: the frame '{name}' is not of the equinox J2000; {_PRECESS}")
    if text[:3] not in FRAME_CODES:
        raise InputError(f"{source}: the frame '{name}' is not equatorial, Galactic or ecliptic")
    return FRAME_CODES[text[:3]]


def stated_frame(header: Mapping[str, Any], source: object) -> str | None:
    """The frame in a header, under the keyword of HEALPix, of WMAP or of others."""
    for key in ("COORDSYS", "SKYCOORD", "COORDTYP", "COORD", "FRAME"):
        known = str(header.get(key)).upper()[:3] in (*FRAME_CODES, "FK4", "B19")
        if key in header and (known or key == "COORDSYS"):
            return frame_named(header[key], f"{source}, {key}")
    return None


def check_equinox(header: Mapping[str, Any], source: object) -> None:
    """Refuses equatorial or ecliptic coordinates that are neither ICRS nor of the equinox J2000.

    In the FITS standard EQUINOX counts unless RADESYS is ICRS, and EPOCH is its older name.
    """
    system = str(header.get("RADESYS", header.get("RADECSYS", ""))).strip().upper()
    named = f"{system} {header.get('COORDSYS')} {header.get('FRAME')}".upper()
    other = re.search(r"FK4|GAPPT|[BJ]19\d\d", named)
    if other:
        raise InputError(f"{source}: the coordinates are {other[0]}; {_PRECESS}")
    year = _equinox(header)
    if system != "ICRS" and abs(year - 2000) > 0.01:
        raise InputError(f"{source}: the equinox is {year:g}, and not J2000; {_PRECESS}")


def _equinox(header: Mapping[str, Any]) -> float:
    """The year that a header states, or else 2000."""
    key = "EQUINOX" if "EQUINOX" in header else "EPOCH"
    match = re.fullmatch(r"[JB]?(\d{4}(\.\d*)?)", str(header.get(key)).strip())
    if match is None:
        return 2000
    year = float(match[1])
    if key == "EPOCH" and year >= 1984:
        return 2000  # a later EPOCH is the date of the positions
    return year


def rotation(source: str | None, target: str | None) -> Array:
    """The matrix that takes vectors from one frame to another; no turn if either is unknown."""
    if source is None or target is None or source == target:
        return np.eye(3)
    return np.array(hp.Rotator(coord=[source, target]).mat)
