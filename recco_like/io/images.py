"""CAR and CEA images in FITS files, as ACT and SO release them."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning

from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io.files import writing
from recco_like.io.fits_maps import blank_out, compressing, keywords, null_values, opened
from recco_like.numerics import Array
from recco_like.sky.frames import check_equinox, stated_frame
from recco_like.sky.pixels import SLAB, Cylinder

_AXES = {"C": ("RA--", "DEC-"), "G": ("GLON", "GLAT"), "E": ("ELON", "ELAT")}


def image_geometry(
    header: fits.Header, shape: Sequence[int], name: object, cards: Mapping[str, Any] | None = None
) -> tuple[Cylinder, str]:
    """The pixels and the frame of an image, whose last two axes are its rows and columns.

    `cards` are the header's keywords together with those that it inherits.
    """
    if "CTYPE2" not in header or len(shape) < 2:
        raise InputError(
            f"{name}: not a HEALPix file, and its image has no coordinates (the WCS keywords "
            "CTYPE, CRVAL, CRPIX and CDELT)"
        )
    axes = [str(header.get(f"CTYPE{i}", "")).upper() for i in (1, 2)]
    frame = _frame_of_axes(axes, name)
    if frame == "C":
        # pixell labels its axes RA and DEC in every frame.
        frame = stated_frame(cards or header, name) or frame
    if frame != "G":
        check_equinox(cards or header, name)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        wcs = WCS(header, naxis=2, fix=False)
        wcs.wcs.unitfix()
        wcs.wcs.set()
    if not _rows_follow_latitude(wcs, shape):
        raise InputError(
            f"{name}: the rows do not follow the latitude (CRVAL2 is not 0, or the image is "
            "rotated); reproject it"
        )
    # In degrees, with the longitude first. FITS counts pixels from 1.
    step = np.diag(wcs.pixel_scale_matrix)
    first = wcs.wcs.crval + (1 - wcs.wcs.crpix) * step
    grid = Cylinder(
        shape=(shape[-2], shape[-1]),
        first=(float(first[1]), float(first[0])),
        step=(float(step[1]), float(step[0])),
        equal_area=float(header.get("PV2_1", 1)) if axes[0].endswith("CEA") else None,
    )
    return grid, frame


def _frame_of_axes(axes: list[str], name: object) -> str:
    """The frame that CTYPE1 and CTYPE2 name, if they are of a projection that we read."""
    coordinates = (axes[0][:4], axes[1][:4])
    for frame, names in _AXES.items():
        if coordinates == names and axes[0][4:] in ("-CAR", "-CEA"):
            return frame
    raise InputError(
        f"{name}: the axes are {' and '.join(axes)}; an image must be in the CAR or CEA "
        "projection, with the longitude first"
    )


def _rows_follow_latitude(wcs: WCS, shape: Sequence[int]) -> bool:
    """Whether the projection's equator is the frame's, and the image is not rotated."""
    matrix = wcs.pixel_scale_matrix
    off_diagonal = np.abs(matrix[[0, 1], [1, 0]]).max()
    drift_in_pixels = off_diagonal * max(shape) / np.abs(np.diag(matrix)).min()
    if abs(wcs.wcs.crval[1]) > 1e-9 or drift_in_pixels > 1e-3:
        return False
    return not (wcs.wcs.lonpole % 360 or wcs.wcs.latpole < 0)


def read_planes(path: Path, index: int, planes: Sequence[int]) -> Array:
    """(plane, pixel) of the image in one HDU, with NaN for no data. Leading axes count as one."""
    with opened(path, memmap=False, do_not_scale_image_data=True) as hdus:
        hdu = hdus[index]
        scale = hdu.header.get("BSCALE", 1)
        zero = hdu.header.get("BZERO", 0)
        nulls = null_values(keywords(hdus, index), scale, zero, "BLANK")
        *leading, n_rows, n_columns = hdu.shape
        # Double precision is kept until it would cost a gigabyte.
        double = hdu.header["BITPIX"] in (-64, 32, 64) and n_rows * n_columns < 2**27
        maps = np.empty((len(planes), n_rows, n_columns), float if double else np.float32)
        rows_at_once = max(1, SLAB // n_columns)
        if hdus.fileinfo(index)["file"].compression:
            # Each section of a gzipped file is unpacked from the start of the file.
            rows_at_once = n_rows

        for image, plane in zip(maps, planes, strict=True):
            place = tuple(map(int, np.unravel_index(plane, leading))) if leading else ()
            for start in range(0, n_rows, rows_at_once):
                rows = slice(start, start + rows_at_once)
                slab = image[rows]
                with np.errstate(over="ignore"):
                    slab[:] = hdu.section[(*place, rows)]
                if (scale, zero) != (1, 0):
                    slab[:] = slab.astype(float) * scale + zero
                blank_out(slab, nulls)
    return maps.reshape(len(planes), -1)


def is_quantised(path: Path, index: int) -> bool:
    """Whether an image's values were rounded, so that a zero may have been any small number."""
    with opened(path, disable_image_compression=True) as hdus:
        header = hdus[index].header
        holds_integers = header.get("ZBITPIX", header["BITPIX"]) > 0
        if holds_integers:
            return header.get("BSCALE", 1) != 1
        # Tile compression rounds floats to a scale, which is a keyword or a column of the tiles.
        # One way of doing that keeps exact zeros apart.
        tile_columns = [header[key] for key in header["TTYPE*"]]
        scaled = "ZSCALE" in header or "ZSCALE" in tile_columns
        return scaled and header.get("ZQUANTIZ") != "SUBTRACTIVE_DITHER_2"


def write_image(
    path: str | Path,
    values: Array,
    grid: Cylinder,
    record: Record,
    *,
    unit: str = "",
    frame: str = "C",
    overwrite: bool = False,
) -> None:
    """Writes one map, flat or (row, column), as an image that pixell reads too."""
    header = fits.Header(record.to_cards())
    if unit:
        header["BUNIT"] = unit
    # The reference pixel lies on the equator and in the middle of a row, as WCS libraries need.
    first_latitude, first_longitude = grid.first
    latitude_step, longitude_step = grid.step
    middle_column = (grid.shape[1] - 1) / 2
    reference_pixel = (middle_column, -first_latitude / latitude_step)
    reference_value = (first_longitude + middle_column * longitude_step, 0)
    projection = "-CAR" if grid.equal_area is None else "-CEA"
    for axis, step in enumerate((longitude_step, latitude_step)):
        header[f"CTYPE{axis + 1}"] = _AXES[frame][axis] + projection
        header[f"CRPIX{axis + 1}"] = reference_pixel[axis] + 1
        header[f"CRVAL{axis + 1}"] = float(reference_value[axis])
        header[f"CDELT{axis + 1}"] = step
        header[f"CUNIT{axis + 1}"] = "deg"
    if grid.equal_area is not None:
        header["PV2_1"] = grid.equal_area
    with writing(path, overwrite) as scratch, compressing(scratch) as plain:
        fits.writeto(plain, values.reshape(grid.shape), header)
