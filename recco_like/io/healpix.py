"""HEALPix maps in FITS files, read and written a slab at a time so that big files fit in memory."""

import gzip
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from recco_like.errors import InputError
from recco_like.io.files import existing, writing
from recco_like.io.record import Record
from recco_like.numerics import Array

_FRAMES = {"C": "C", "Q": "C", "EQU": "C", "CEL": "C", "ICR": "C", "FK5": "C"}
_FRAMES |= {"G": "G", "GAL": "G", "E": "E", "ECL": "E"}
_SLAB_BYTES = 2**26
_FITS_BLOCK = 2880


@dataclass(frozen=True)
class MapFile:
    """The header of a file of HEALPix maps. `read` fetches the pixels."""

    path: Path
    nside: int
    columns: tuple[str, ...]
    units: tuple[str, ...]
    frame: str | None  #: "C" (equatorial), "G" or "E", if the header states one
    nested: bool
    partial: bool
    record: Record
    extensions: tuple[str, ...]  #: names of the arrays stored after the maps

    def read(self, columns: Sequence[int] | None = None) -> Array:
        """Maps (column, pixel) in RING order, with NaN for UNSEEN and for absent pixels."""
        names = [self.columns[i] for i in columns or range(len(self.columns))]
        maps = self._read_partial(names) if self.partial else self._read_whole(names)
        for row in maps:
            row[~(np.abs(row) < 0.99 * abs(hp.UNSEEN))] = np.nan
            if self.nested:
                row[:] = hp.reorder(row, n2r=True)
        return maps

    def extension(self, name: str) -> Array:
        """One of the arrays stored after the maps."""
        with _opened(self.path) as hdus:
            return np.array(hdus[name].data, dtype=float)

    def _read_whole(self, names: list[str]) -> Array:
        with _opened(self.path) as hdus:
            table = hdus[1].data
            maps, n_rows = self._blank(table, names), len(table)
            per_row = {table[:1][name].size for name in names}
            compressed = hdus.fileinfo(1)["file"].compression
            step = n_rows if compressed else max(1, 4 * _SLAB_BYTES // table.itemsize)
        if per_row != {maps.shape[1] / max(n_rows, 1)}:
            raise InputError(
                f"{self.path}: a map has {min(per_row) * n_rows} values, but nside {self.nside} "
                f"needs {maps.shape[1]}"
            )
        for start in range(0, n_rows, step):
            # Reopening releases the pages that were mapped for the last slab.
            with _opened(self.path) as hdus:
                slab = hdus[1].data[start : start + step]
                for row, name in zip(maps, names, strict=True):
                    row.reshape(n_rows, -1)[start : start + step] = slab[name].reshape(
                        len(slab), -1
                    )
        return maps

    def _read_partial(self, names: list[str]) -> Array:
        with _opened(self.path) as hdus:
            table = hdus[1].data
            maps, pixels = self._blank(table, names), np.ravel(table.field(0)).astype(np.int64)
            if ((pixels < 0) | (pixels >= maps.shape[1])).any() or np.unique(
                pixels
            ).size < pixels.size:
                raise InputError(
                    f"{self.path}: pixel numbers repeat or do not fit nside {self.nside}"
                )
            for row, name in zip(maps, names, strict=True):
                row[pixels] = np.ravel(table[name])
        return maps

    def _blank(self, table: fits.FITS_rec, names: list[str]) -> Array:
        precision = np.result_type(np.float32, *(table[:1][name].dtype for name in names))
        if precision.kind != "f":
            raise InputError(f"{self.path}: the maps must hold real numbers")
        return np.full((len(names), hp.nside2npix(self.nside)), np.nan, dtype=precision)


def open_maps(path: str | Path) -> MapFile:
    """Reads and checks the header of a HEALPix file: RING or NESTED, whole or partial, gzip."""
    path = existing(path)
    with _opened(path) as hdus:
        if len(hdus) < 2 or not isinstance(hdus[1], fits.BinTableHDU):
            raise InputError(f"{path}: not a HEALPix file: it has no table of pixels")
        header, columns = hdus[1].header, list(hdus[1].columns)
        nside = header.get("NSIDE")
        if not isinstance(nside, int) or nside < 1:
            raise InputError(f"{path}: not a HEALPix file: the header has no NSIDE")
        ordering = str(header.get("ORDERING", "")).strip().upper()
        if ordering not in ("RING", "NESTED", "NEST"):
            raise InputError(f"{path}: the header must state ORDERING as RING or NESTED")
        if ordering != "RING" and not hp.isnsideok(nside, nest=True):
            raise InputError(f"{path}: NESTED order needs a power of 2 for NSIDE, not {nside}")
        partial = "EXPLICIT" in str(header.get("INDXSCHM", "")) or (
            "PARTIAL" in str(header.get("OBJECT", ""))
        )
        columns = columns[partial:]
        return MapFile(
            path=path,
            nside=nside,
            columns=tuple(column.name for column in columns),
            units=tuple(str(column.unit or header.get("BUNIT", "")).strip() for column in columns),
            frame=_frame(path, header.get("COORDSYS", "")),
            nested=ordering != "RING",
            partial=partial,
            record=Record.from_cards(header, path),
            extensions=tuple(hdu.name for hdu in hdus[2:]),
        )


def write_maps(
    path: str | Path,
    maps: Mapping[str, Array],
    record: Record,
    *,
    unit: str = "",
    frame: str | None = None,
    extensions: Mapping[str, Array] | None = None,
    overwrite: bool = False,
) -> None:
    """Writes named RING maps of one size and precision; NaN becomes UNSEEN."""
    arrays = list(maps.values())
    n_pixels, dtype = arrays[0].size, arrays[0].dtype.newbyteorder(">")
    code = "E" if dtype.itemsize == 4 else "D"
    header = fits.BinTableHDU.from_columns([fits.Column(n, code, unit) for n in maps]).header
    header.update(NAXIS2=n_pixels, PIXTYPE="HEALPIX", ORDERING="RING", INDXSCHM="IMPLICIT")
    header.update(NSIDE=hp.npix2nside(n_pixels), FIRSTPIX=0, LASTPIX=n_pixels - 1)
    header.update(record.to_cards() | ({"COORDSYS": frame} if frame else {}))
    rows = _SLAB_BYTES // (dtype.itemsize * len(arrays))
    with writing(path, overwrite) as scratch, _compressing(scratch) as plain:
        with plain.open("wb") as file:
            file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
            for start in range(0, n_pixels, rows):
                slab = np.stack([array[start : start + rows] for array in arrays], axis=1)
                file.write(np.where(np.isnan(slab), hp.UNSEEN, slab).astype(dtype).tobytes())
            file.write(bytes(-file.tell() % _FITS_BLOCK))
        for name, array in (extensions or {}).items():
            fits.append(plain, array, fits.Header({"EXTNAME": name}), verify=False)


@contextmanager
def _compressing(path: Path) -> Iterator[Path]:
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


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated")
            with fits.open(path, lazy_load_hdus=False) as hdus:
                yield hdus
    except InputError:
        raise
    except (OSError, EOFError, ValueError, TypeError, Warning) as error:
        cause = str(error).split(". ")[0]
        raise InputError(f"{path}: not a readable HEALPix FITS file: {cause}") from None


def _frame(path: Path, stated: object) -> str | None:
    name = str(stated).strip().upper()
    if name in ("", "UNKNOWN", "NONE"):
        return None
    if name[:3] not in _FRAMES:
        raise InputError(f"{path}: COORDSYS '{stated}' is not equatorial, Galactic or ecliptic")
    return _FRAMES[name[:3]]
