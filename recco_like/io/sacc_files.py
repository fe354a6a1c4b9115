"""SACC files of velocity and galaxy spectra.

Galaxy samples are the tracers g_0, g_1, ... and velocity estimators are v_0, v_1, ...
"""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sacc

from recco_like.errors import InputError
from recco_like.io.files import existing, writing
from recco_like.io.record import Record
from recco_like.numerics import Array

#: A tracer: "v" or "g", and its index.
Tracer = tuple[str, int]

_TRACER_NAME = re.compile(r"(v|g)(?:el|elocity|al|alaxy|alaxies)?_?(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class BandPowers:
    """Measured spectra, one row for each pair of tracers and band."""

    pairs: list[tuple[Tracer, Tracer]]
    ell: Array  #: (row,) nominal multipole
    values: Array  #: (row,)
    windows: Array | None  #: (row, L) weights of L = 0, 1, ...; None for unbinned spectra
    covariance: Array | None  #: (row, row)
    nz: dict[int, tuple[Array, Array]]  #: z and dN/dz of each galaxy tracer that has them
    record: Record


def is_sacc(path: str | Path) -> bool:
    """Whether this is a FITS file with SACC's tables."""
    with existing(path).open("rb") as file:
        head = file.read(40 * 2880)
    return head.startswith(b"SIMPLE") and b"SACCTYPE" in head


def read_band_powers(path: str | Path) -> BandPowers:
    """Every row of a SACC file, in the file's order."""
    data = _load(path)
    if not data.data:
        raise InputError(f"{path}: the file holds no spectra")
    pairs = []
    for point in data.data:
        if len(point.tracers) != 2 or point.get_tag("ell") is None:
            raise InputError(f"{path}: '{point.data_type}' is not an angular power spectrum")
        pairs.append((_tracer(path, point.tracers[0]), _tracer(path, point.tracers[1])))
    values = np.array(data.mean, dtype=float)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: row {np.argmin(np.isfinite(values))} is not a finite number")
    return BandPowers(
        pairs=pairs,
        ell=np.array([point.get_tag("ell") for point in data.data], dtype=float),
        values=values,
        windows=_windows(path, data),
        covariance=None if data.covariance is None else np.array(data.covariance.dense),
        nz=_distributions(path, data),
        record=Record.from_cards(data.metadata, path),
    )


def read_nz(path: str | Path) -> Array:
    """A table (z, 1 + sample) of z and the dN/dz of the galaxy tracers."""
    nz = _distributions(path, _load(path))
    if not nz or sorted(nz) != list(range(len(nz))):
        raise InputError(f"{path}: expected n(z) tracers named g_0, g_1, ... with none missing")
    z = np.unique(np.concatenate([z for z, _ in nz.values()]))
    return np.column_stack([z, *(np.interp(z, *nz[i], left=0, right=0) for i in sorted(nz))])


def write_band_powers(path: str | Path, bands: BandPowers, overwrite: bool) -> None:
    """Writes a file that the plain `sacc` package opens."""
    data = sacc.Sacc()
    data.metadata.update(bands.record.to_cards())
    for index, (z, n) in bands.nz.items():
        data.add_tracer("NZ", f"g_{index}", z, n, quantity="galaxy_density")
    for index in sorted({i for pair in bands.pairs for kind, i in pair if kind == "v"}):
        data.add_tracer("Misc", f"v_{index}", quantity="generic")
    tags: list[dict[str, object]] = [{} for _ in bands.pairs]
    if bands.windows is not None:
        distinct, which = np.unique(bands.windows, axis=0, return_inverse=True)
        window = sacc.BandpowerWindow(np.arange(distinct.shape[1]), distinct.T)
        tags = [{"window": window, "window_ind": int(i)} for i in which.ravel()]
    for pair, ell, value, tag in zip(bands.pairs, bands.ell, bands.values, tags, strict=True):
        names = tuple(f"{kind}_{index}" for kind, index in pair)
        data.add_data_point("cl_00", names, float(value), ell=float(ell), **tag)
    if bands.covariance is not None:
        data.add_covariance(bands.covariance)
    with writing(path, overwrite) as scratch:
        data.save_fits(str(scratch))


def _load(path: str | Path) -> sacc.Sacc:
    if not is_sacc(path):
        raise InputError(f"{path}: not a SACC file in FITS format")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated")
            return sacc.Sacc.load_fits(str(existing(path)))
    except (OSError, ValueError, KeyError, TypeError, Warning) as error:
        raise InputError(f"{path}: the SACC file is damaged: {error}") from None


def _tracer(path: str | Path, name: str) -> Tracer:
    match = _TRACER_NAME.fullmatch(name)
    if match is None:
        raise InputError(
            f"{path}: cannot place the tracer '{name}'; name galaxy samples g_0, g_1, ... "
            "and velocity estimators v_0, v_1, ..."
        )
    return match[1].lower(), int(match[2])


def _distributions(path: str | Path, data: sacc.Sacc) -> dict[int, tuple[Array, Array]]:
    found = {}
    for name, tracer in data.tracers.items():
        if hasattr(tracer, "nz") and _tracer(path, name)[0] == "g":
            order = np.argsort(tracer.z)
            found[_tracer(path, name)[1]] = (tracer.z[order].astype(float), tracer.nz[order])
    return found


def _windows(path: str | Path, data: sacc.Sacc) -> Array | None:
    windows = [point.get_tag("window") for point in data.data]
    if all(window is None for window in windows):
        return None
    if not all(isinstance(window, sacc.BandpowerWindow) for window in windows):
        raise InputError(f"{path}: every row needs a BandpowerWindow, or none may have one")
    dense = np.zeros((len(windows), int(max(window.values.max() for window in windows)) + 1))
    for row, (point, window) in enumerate(zip(data.data, windows, strict=True)):
        ell = np.asarray(window.values)
        if (np.diff(ell) != 1).any() or ell[0] != int(ell[0]):
            raise InputError(f"{path}: windows must be given at every integer multipole")
        dense[row, ell.astype(int)] = window.weight[:, point.get_tag("window_ind")]
    if not np.isfinite(dense).all():
        raise InputError(f"{path}: a window has weights that are not finite")
    return dense
