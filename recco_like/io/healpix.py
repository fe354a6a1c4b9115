"""HEALPix maps in FITS files, read and written a slab at a time so that big files fit in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from recco_like import log
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import fits_maps
from recco_like.io.files import split_choices, writing
from recco_like.io.fits_maps import keywords, opened
from recco_like.numerics import Array
from recco_like.sky.frames import check_equinox, stated_frame

_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "HPIX", "HPXPIXEL", "HEALPIX")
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
    record: Record
    extensions: tuple[str, ...]  #: names of the arrays stored after the maps
    hdu: int
    index_column: str | None  #: holds the pixel numbers, if the file lists them
    quantised: bool  #: whether any map is stored as scaled integers

    def read(self, columns: Sequence[int] | None = None) -> Array:
        """Maps (column, pixel) in RING order, with NaN for no data and for absent pixels."""
        names = [self.columns[i] for i in columns or range(len(self.columns))]
        with opened(self.path) as hdus:
            table, header = hdus[self.hdu].data, keywords(hdus, self.hdu)
            precision = np.result_type(np.float32, *(table[:1][name].dtype for name in names))
            if precision.kind != "f":
                raise InputError(f"{self.path}: the maps must hold real numbers")
            maps = np.full((len(names), 12 * self.nside**2), np.nan, dtype=precision)
            n_rows, nulls = len(table), [_nulls(table.columns, name, header) for name in names]
            per_row = self._per_row({table[:1][name].size for name in names}, table, header)
            pixels = self._listed_pixels(table)
            whole = hdus.fileinfo(self.hdu)["file"].compression or not n_rows
            step = n_rows + 1 if whole else max(1, 4 * _SLAB_BYTES // table.itemsize)
        first = 0 if n_rows * per_row == maps.shape[1] else int(header.get("FIRSTPIX", 0))
        for start in range(0, n_rows, step):
            low, high = start * per_row, min(start + step, n_rows) * per_row
            at = slice(first + low, first + high) if pixels is None else pixels[low:high]
            # Reopening releases the pages that were mapped for the last slab.
            with opened(self.path) as hdus:
                slab = hdus[self.hdu].data[start : start + step]
                for row, name, own in zip(maps, names, nulls, strict=True):
                    values = slab[name].astype(precision).ravel()
                    fits_maps.blank_out(values, own)
                    row[at] = values
        if self.nested:
            for row in maps:
                row[:] = hp.reorder(row, n2r=True)
        return maps

    def extension(self, name: str) -> Array:
        """One of the arrays stored after the maps."""
        with opened(self.path) as hdus:
            return np.array(hdus[name].data, dtype=float)

    def _per_row(self, found: set[int], table: fits.FITS_rec, header: Mapping[str, Any]) -> int:
        """The number of pixels in a row of the table, once the table is known to fit NSIDE."""
        allowed = [12 * self.nside**2]
        first, last = (int(header.get(key, -1)) for key in ("FIRSTPIX", "LASTPIX"))
        if self.index_column:
            allowed = [table[:1][self.index_column].size * len(table)]
        elif 0 <= first <= last < allowed[0] and (first or _is_partial(header)):
            allowed.append(last + 1 - first)
        if len(found) > 1 or min(found) * len(table) not in allowed:
            raise InputError(
                f"{self.path}: a map has {min(found) * len(table)} values, but nside {self.nside} "
                f"needs {allowed[0]}"
            )
        return min(found)

    def _listed_pixels(self, table: fits.FITS_rec) -> Array | None:
        if self.index_column is None:
            return None
        pixels = np.ravel(table[self.index_column]).astype(np.int64)
        outside = ((pixels < 0) | (pixels >= 12 * self.nside**2)).any()
        if outside or (np.diff(np.sort(pixels)) == 0).any():
            raise InputError(f"{self.path}: pixel numbers repeat or do not fit nside {self.nside}")
        return pixels


def open_maps(source: str | Path) -> MapFile:
    """Reads and checks the header of the HEALPix maps in FILE[:EXTENSION][:COLUMN][:ORDER]."""
    with opened(split_choices(source)[0]) as hdus:
        return describe(source, hdus, *fits_maps.choose_extension(hdus, source))


def describe(source: str | Path, hdus: fits.HDUList, hdu: int, chosen: str | None) -> MapFile:
    """The maps in one table of an open file, or the one in the `chosen` column."""
    path, told = split_choices(source)[0], fits_maps.split_order(source)[1]
    if hdus[hdu].is_image:
        raise InputError(f"{path}: not a HEALPix file: it has no table of pixels")
    header, columns = keywords(hdus, hdu), list(hdus[hdu].columns)
    index = _index_column(columns, header)
    columns = [column for column in columns if column.name != index]
    if chosen is not None:
        columns = [columns[fits_maps.column_index(path, chosen, [c.name for c in columns])]]
    if not columns:
        raise InputError(f"{path}: the table lists pixels, but holds no map")
    nside, nested = _layout(header, header["NAXIS2"] * columns[0].format.repeat, index, path, told)
    fits_maps.check_map_size(path, 12 * nside**2, len(columns))
    if (frame := stated_frame(header, path)) != "G":
        check_equinox(header, path)
    return MapFile(
        path=path,
        nside=nside,
        columns=tuple(column.name for column in columns),
        units=tuple(fits_maps.unit_of(header, column.unit) for column in columns),
        frame=frame,
        nested=nested,
        record=Record.from_cards(header, path),
        extensions=tuple(later.name for later in hdus[hdu + 1 :]),
        hdu=hdu,
        index_column=index,
        quantised=any(c.bscale not in (None, 1) and c.dtype.base.kind in "iu" for c in columns),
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
    with writing(path, overwrite) as scratch, fits_maps.compressing(scratch) as plain:
        with plain.open("wb") as file:
            file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
            for start in range(0, n_pixels, rows):
                slab = np.stack([array[start : start + rows] for array in arrays], axis=1)
                file.write(np.where(np.isnan(slab), hp.UNSEEN, slab).astype(dtype).tobytes())
            file.write(bytes(-file.tell() % _FITS_BLOCK))
        for name, array in (extensions or {}).items():
            fits.append(plain, array, fits.Header({"EXTNAME": name}), verify=False)


def _is_partial(header: Mapping[str, Any]) -> bool:
    return str(header.get("OBJECT", "")).strip().upper().startswith("PARTIAL")


def _index_column(columns: list[fits.Column], header: Mapping[str, Any]) -> str | None:
    """INDXSCHM decides. Without it, OBJECT does, or a column of integers with a telling name."""
    scheme = str(header.get("INDXSCHM", "")).strip().upper()
    named = [
        c.name for c in columns if c.name.upper() in _INDEX_NAMES and c.dtype.base.kind in "iu"
    ]
    if scheme == "IMPLICIT" and not (named and _is_partial(header)):
        return None
    if named and len(columns) > 1:
        return named[0]
    return columns[0].name if scheme == "EXPLICIT" or _is_partial(header) else None


def _layout(
    header: Mapping[str, Any], size: int, index: str | None, path: Path, told: str
) -> tuple[int, bool]:
    """nside, and whether the order is NESTED. The user may have `told` the order."""
    if str(header.get("PIXTYPE", "HEALPIX")).strip().upper() not in ("HEALPIX", "HPX"):
        raise InputError(f"{path}: not a HEALPix file: PIXTYPE is {header['PIXTYPE']}")
    order = str(header.get("ORDER", "")).strip().upper()
    stated = str(header.get("ORDERING", "" if order.isdecimal() else order)).strip().upper()
    if stated == "NUNIQ" or str(header.get("INDXSCHM")).strip().upper() in ("SPARSE", "LOCAL"):
        raise InputError(f"{path}: a multi-order or local HEALPix map; give it at one nside")
    whole = 0 if index else np.sqrt(size / 12)
    nside = float(header.get("NSIDE", 2 ** min(int(order), 99) if order.isdecimal() else whole))
    if nside < 1 or nside % 1:
        raise InputError(f"{path}: not a HEALPix file: the header has no NSIDE, or a wrong one")
    nested = str(header.get("NEST")).upper()[:1]
    flag = {"T": "NEST", "1": "NEST", "F": "RING", "0": "RING"}.get(nested)
    if (ordering := told or stated or flag) not in ("RING", "NESTED", "NEST"):
        raise InputError(
            f"{path}: the header must state ORDERING as RING or NESTED; or end the file's name "
            "and any column with :ring or :nested"
        )
    if other := {stated[:4], flag} - {"", None, ordering[:4]}:
        log.warn(f"{path}: the order is taken to be {ordering}, but a keyword says {other.pop()}")
    if ordering != "RING" and not hp.isnsideok(int(nside), nest=True):
        raise InputError(f"{path}: NESTED order needs a power of 2 for NSIDE, not {nside:g}")
    return int(nside), ordering != "RING"


def _nulls(columns: fits.ColDefs, name: str, header: Mapping[str, Any]) -> list[float]:
    n = columns.names.index(name) + 1
    scale, zero = header.get(f"TSCAL{n}", 1), header.get(f"TZERO{n}", 0)
    return fits_maps.null_values(header, scale, zero, f"TNULL{n}", "BLANK")
