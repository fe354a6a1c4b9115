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

# The usual names of a column of pixel numbers.
_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "HPIX", "HPXPIXEL", "HEALPIX")

# What the first letter of the keyword NEST says.
_NEST_FLAGS = {"T": "NEST", "1": "NEST", "F": "RING", "0": "RING"}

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

    @property
    def n_pixels(self) -> int:
        """Of the whole sky."""
        return 12 * self.nside**2

    def read(self, columns: Sequence[int] | None = None) -> Array:
        """Maps (column, pixel) in RING order, with NaN for no data and for absent pixels."""
        names = [self.columns[i] for i in columns] if columns else list(self.columns)
        with opened(self.path) as hdus:
            table = hdus[self.hdu].data
            header = keywords(hdus, self.hdu)
            n_rows = len(table)
            # Each slice of astropy's table copies the description of every column, so few are made.
            first_row = table[:1]
            samples = [first_row[name] for name in names]
            precision = np.result_type(np.float32, *(sample.dtype for sample in samples))
            if precision.kind != "f":
                raise InputError(f"{self.path}: the maps must hold real numbers")
            maps = np.full((len(names), self.n_pixels), np.nan, dtype=precision)
            all_names = table.columns.names
            nulls = [_null_values(all_names.index(name) + 1, header) for name in names]
            listed_pixels = self._listed_pixels(table)
            per_row = self._pixels_per_row(samples, n_rows, listed_pixels, header)
            if hdus.fileinfo(self.hdu)["file"].compression or not n_rows:
                rows_at_once = n_rows + 1
            else:
                rows_at_once = max(1, 4 * _SLAB_BYTES // table.itemsize)
            del table, first_row, samples

        is_whole_sky = n_rows * per_row == self.n_pixels
        first_pixel = 0 if is_whole_sky else int(header.get("FIRSTPIX", 0))
        for start in range(0, n_rows, rows_at_once):
            stop = min(start + rows_at_once, n_rows)
            pixels: slice | Array
            if listed_pixels is None:
                pixels = slice(first_pixel + start * per_row, first_pixel + stop * per_row)
            else:
                pixels = listed_pixels[start * per_row : stop * per_row]
            # Reopening releases the pages that were mapped for the last slab.
            with opened(self.path) as hdus:
                slab = hdus[self.hdu].data[start:stop]
                for row, name, map_nulls in zip(maps, names, nulls, strict=True):
                    values = slab[name].astype(precision).ravel()
                    fits_maps.blank_out(values, map_nulls)
                    row[pixels] = values
        if self.nested:
            for row in maps:
                row[:] = hp.reorder(row, n2r=True)
        return maps

    def extension(self, name: str) -> Array:
        """One of the arrays stored after the maps."""
        return self.read_extensions([name])[name]

    def read_extensions(self, names: Sequence[str]) -> dict[str, Array]:
        """Several of those arrays, for the cost of opening the file once."""
        if not names:
            return {}
        with opened(self.path) as hdus:
            return {name: np.array(hdus[name].data, dtype=float) for name in names}

    def _pixels_per_row(
        self,
        samples: list[Array],
        n_rows: int,
        listed_pixels: Array | None,
        header: Mapping[str, Any],
    ) -> int:
        """From each map's first row, once the table is known to fit NSIDE."""
        allowed = [self.n_pixels]
        first = int(header.get("FIRSTPIX", -1))
        last = int(header.get("LASTPIX", -1))
        if listed_pixels is not None:
            allowed = [listed_pixels.size]
        elif 0 <= first <= last < self.n_pixels and (first > 0 or _is_partial(header)):
            allowed.append(last + 1 - first)
        sizes = {sample.size for sample in samples}
        per_row = min(sizes)
        if len(sizes) > 1 or per_row * n_rows not in allowed:
            raise InputError(
                f"{self.path}: a map has {per_row * n_rows} values, but nside {self.nside} "
                f"needs {allowed[0]}"
            )
        return per_row

    def _listed_pixels(self, table: fits.FITS_rec) -> Array | None:
        if self.index_column is None:
            return None
        pixels = np.ravel(table[self.index_column]).astype(np.int64)
        outside = ((pixels < 0) | (pixels >= self.n_pixels)).any()
        if outside or (np.diff(np.sort(pixels)) == 0).any():
            raise InputError(f"{self.path}: pixel numbers repeat or do not fit nside {self.nside}")
        return pixels


def open_maps(source: str | Path) -> MapFile:
    """Reads and checks the header of the HEALPix maps in FILE[:EXTENSION][:COLUMN][:ORDER]."""
    path, _ = split_choices(source)
    with opened(path) as hdus:
        hdu, column = fits_maps.choose_extension(hdus, source)
        return describe(source, hdus, hdu, column)


def describe(source: str | Path, hdus: fits.HDUList, hdu: int, chosen: str | None) -> MapFile:
    """The maps in one table of an open file, or the one in the `chosen` column."""
    path, _ = split_choices(source)
    _, users_order = fits_maps.split_order(source)
    if hdus[hdu].is_image:
        raise InputError(f"{path}: not a HEALPix file: it has no table of pixels")
    header = keywords(hdus, hdu)
    columns = list(hdus[hdu].columns)
    index_column = _index_column(columns, header)
    columns = [column for column in columns if column.name != index_column]
    if chosen is not None:
        names = [column.name for column in columns]
        columns = [columns[fits_maps.column_index(path, chosen, names)]]
    if not columns:
        raise InputError(f"{path}: the table lists pixels, but holds no map")

    # Only a map of the whole sky tells its nside by its length.
    n_pixels = 0 if index_column else header["NAXIS2"] * columns[0].format.repeat
    nside = _nside(header, n_pixels, path)
    nested = _is_nested(header, users_order, path)
    if nested and not hp.isnsideok(nside, nest=True):
        raise InputError(f"{path}: NESTED order needs a power of 2 for NSIDE, not {nside:g}")
    fits_maps.check_map_size(path, 12 * nside**2, len(columns))
    frame = stated_frame(header, path)
    if frame != "G":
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
        index_column=index_column,
        quantised=any(_holds_integers(column) and _is_scaled(column) for column in columns),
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
    n_pixels = arrays[0].size
    dtype = arrays[0].dtype.newbyteorder(">")
    code = "E" if dtype.itemsize == 4 else "D"
    columns = [fits.Column(name, code, unit) for name in maps]
    header = fits.BinTableHDU.from_columns(columns).header
    header.update(NAXIS2=n_pixels, PIXTYPE="HEALPIX", ORDERING="RING", INDXSCHM="IMPLICIT")
    header.update(NSIDE=hp.npix2nside(n_pixels), FIRSTPIX=0, LASTPIX=n_pixels - 1)
    header.update(record.to_cards())
    if frame:
        header["COORDSYS"] = frame

    # astropy would hold a second copy of all the maps, so the table's bytes are written here.
    rows_at_once = _SLAB_BYTES // (dtype.itemsize * len(arrays))
    with writing(path, overwrite) as scratch, fits_maps.compressing(scratch) as plain:
        with plain.open("wb") as file:
            file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
            for start in range(0, n_pixels, rows_at_once):
                slab = np.stack([array[start : start + rows_at_once] for array in arrays], axis=1)
                file.write(np.where(np.isnan(slab), hp.UNSEEN, slab).astype(dtype).tobytes())
            padding = -file.tell() % _FITS_BLOCK
            file.write(bytes(padding))
        for name, array in (extensions or {}).items():
            fits.append(plain, array, fits.Header({"EXTNAME": name}), verify=False)


def _word(header: Mapping[str, Any], keyword: str, default: str = "") -> str:
    """A keyword's value, in capitals."""
    return str(header.get(keyword, default)).strip().upper()


def _is_partial(header: Mapping[str, Any]) -> bool:
    return _word(header, "OBJECT").startswith("PARTIAL")


def _holds_integers(column: fits.Column) -> bool:
    return column.dtype.base.kind in "iu"


def _is_scaled(column: fits.Column) -> bool:
    return column.bscale not in (None, 1)


def _index_column(columns: list[fits.Column], header: Mapping[str, Any]) -> str | None:
    """INDXSCHM decides. Without it, OBJECT does, or a column of integers with a telling name."""
    scheme = _word(header, "INDXSCHM")
    named = [
        column.name
        for column in columns
        if column.name.upper() in _INDEX_NAMES and _holds_integers(column)
    ]
    if scheme == "IMPLICIT" and not (named and _is_partial(header)):
        return None
    if named and len(columns) > 1:
        return named[0]
    if scheme == "EXPLICIT" or _is_partial(header):
        return columns[0].name
    return None


def _nside(header: Mapping[str, Any], n_pixels: int, path: Path) -> int:
    """From NSIDE; or from ORDER, if that is its logarithm; or else from the number of pixels."""
    if _word(header, "PIXTYPE", "HEALPIX") not in ("HEALPIX", "HPX"):
        raise InputError(f"{path}: not a HEALPix file: PIXTYPE is {header['PIXTYPE']}")
    if _stated_order(header) == "NUNIQ" or _word(header, "INDXSCHM") in ("SPARSE", "LOCAL"):
        raise InputError(f"{path}: a multi-order or local HEALPix map; give it at one nside")
    if "NSIDE" in header:
        nside = float(header["NSIDE"])
    elif _word(header, "ORDER").isdecimal():
        nside = 2.0 ** min(int(_word(header, "ORDER")), 99)
    else:
        nside = np.sqrt(n_pixels / 12)
    if nside < 1 or nside % 1:
        raise InputError(f"{path}: not a HEALPix file: the header has no NSIDE, or a wrong one")
    return int(nside)


def _stated_order(header: Mapping[str, Any]) -> str:
    """ORDERING, or ORDER where that is a word."""
    order = _word(header, "ORDER")
    return _word(header, "ORDERING", "" if order.isdecimal() else order)


def _is_nested(header: Mapping[str, Any], users_order: str, path: Path) -> bool:
    """The user's word counts, then that of ORDERING, and then the flag NEST."""
    flag = _NEST_FLAGS.get(str(header.get("NEST")).upper()[:1], "")
    claims = [claim for claim in (users_order, _stated_order(header), flag) if claim]
    if not claims or claims[0] not in ("RING", "NESTED", "NEST"):
        raise InputError(
            f"{path}: the header must state ORDERING as RING or NESTED; or end the file's name "
            "and any column with :ring or :nested"
        )
    order = claims[0]
    contrary = [claim[:4] for claim in claims if claim[:4] != order[:4]]
    if contrary:
        log.warn(f"{path}: the order is taken to be {order}, but a keyword says {contrary[0]}")
    return order != "RING"


def _null_values(number: int, header: Mapping[str, Any]) -> list[float]:
    """Of the column with this number, counted from 1."""
    scale = header.get(f"TSCAL{number}", 1)
    zero = header.get(f"TZERO{number}", 0)
    return fits_maps.null_values(header, scale, zero, f"TNULL{number}", "BLANK")
