"""Maps of any kind behind one interface: HEALPix tables, images, healsparse files and arrays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from recco_like.data.maps import Maps
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import files, fits_maps, healpix
from recco_like.io.images import image_geometry, is_quantised, read_planes
from recco_like.numerics import Array
from recco_like.sky.frames import check_equinox, stated_frame
from recco_like.sky.pixels import Healpix, Pixelisation

#: FILE[:EXTENSION][:COLUMN][:ORDER], a RING array or a pixell map.
OneSource = str | Path | Array

#: healsparse maps are averaged down to this nside.
SPARSE_NSIDE = 4096


def open_any(source: OneSource, label: str = "an array") -> Maps:
    """Reads and checks the header. `label` names an array in messages."""
    if not isinstance(source, str | Path):
        return _from_array(source, label)
    path, column = fits_maps.split_column(source)
    with fits_maps.opened(path) as hdus:
        if str(hdus[0].header.get("PIXTYPE", "")).upper() == "HEALSPARSE":
            maps = _from_healsparse(path, hdus)
        else:
            index, column = fits_maps.choose_extension(hdus, source)
            if not hdus[index].is_image:
                return _from_table(str(source), healpix.describe(source, hdus, index, column))
            maps = _from_image(path, hdus, index)
    if column is not None:
        maps = maps.only(fits_maps.column_index(path, column, list(maps.columns.values())))
    return replace(maps, name=str(source))


def _from_table(name: str, file: healpix.MapFile) -> Maps:
    return Maps(
        name=name,
        grid=Healpix(file.nside),
        columns=dict(enumerate(file.columns)),
        read=file.read,
        frame=file.frame,
        units=file.units,
        record=file.record,
        quantised=file.quantised,
    )


def _from_image(path: Path, hdus: fits.HDUList, index: int) -> Maps:
    cards = fits_maps.keywords(hdus, index)
    shape = hdus[index].shape
    n_planes = math.prod(shape[:-2])
    fits_maps.check_map_size(path, math.prod(shape[-2:]), n_planes)
    # An extension with no coordinates of its own has those of a primary image of its size.
    wcs_header = hdus[index].header
    if "CTYPE2" not in wcs_header and hdus[0].shape[-2:] == shape[-2:]:
        wcs_header = hdus[0].header
    grid, frame = image_geometry(wcs_header, shape, path, cards)
    may_be_stokes = str(wcs_header.get("CTYPE3", "")).upper() in ("", "STOKES") or len(shape) > 3
    return Maps(
        name=str(path),
        grid=grid,
        columns=_plane_names(n_planes, may_be_stokes),
        read=partial(read_planes, path, index),
        frame=frame,
        units=[fits_maps.unit_of(cards)] * n_planes,
        record=Record.from_cards(cards, path),
        quantised=is_quantised(path, index),
    )


def _plane_names(count: int, may_be_stokes: bool = True) -> dict[int, str]:
    if count == 3 and may_be_stokes:
        return dict(enumerate("IQU"))
    return {number: str(number) for number in range(count)}


def _from_array(source: Array, label: str) -> Maps:
    array = np.asanyarray(source)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{label}: a map must hold real numbers, not {array.dtype}")
    grid: Pixelisation
    frame = None
    if hasattr(source, "wcs") and array.ndim >= 2:
        grid, frame = image_geometry(source.wcs.to_header(), array.shape, label)
    elif array.ndim in (1, 2) and array.size and hp.isnpixok(array.shape[-1]):
        grid = Healpix(hp.npix2nside(array.shape[-1]))
    else:
        raise InputError(f"{label}: an array of shape {array.shape} is not a HEALPix map")

    # The arrays of astropy may have a unit and a mask.
    unit = str(getattr(array, "unit", None) or "")
    mask = getattr(array, "mask", np.ma.nomask)
    values = np.asarray(getattr(array, "unmasked", array))
    rows = np.ma.array(values, mask=mask).reshape(-1, grid.size)

    def read(numbers: Sequence[int]) -> Array:
        maps = np.array([rows.data[i] for i in numbers], np.result_type(array.dtype, np.float32))
        fits_maps.blank_out(maps, [])
        maps[np.ma.getmaskarray(rows)[list(numbers)]] = np.nan
        return maps

    return Maps(
        name=label,
        grid=grid,
        columns=_plane_names(len(rows)),
        read=read,
        frame=frame,
        units=[unit] * len(rows),
        in_memory=True,
        masked=np.ma.is_masked(rows),
    )


def _from_healsparse(path: Path, hdus: fits.HDUList) -> Maps:
    header = fits_maps.keywords(hdus, 1)
    if header.get("WIDEMASK"):
        raise InputError(f"{path}: a wide mask holds flags; save the good pixels as a boolean map")
    # A map of records has several named fields. A plain one has one field, with no name.
    fields = hdus[1].columns.names if "PRIMARY" in header else [""]
    grid = Healpix(min(int(header["NSIDE"]), SPARSE_NSIDE))
    # The format's own coordinates are RA and Dec.
    frame = stated_frame(header, path) or "C"
    if frame != "G":
        check_equinox(header, path)

    read = partial(_read_healsparse, path, fields, grid)
    return Maps(
        name=str(path),
        grid=grid,
        columns={number: name or "0" for number, name in enumerate(fields)},
        # Where the sentinel is zero, as in maps of counts, that is a value like any other.
        read=partial(read, absent_is_zero=header.get("SENTINEL") == 0),
        frame=frame,
        units=[fits_maps.unit_of(header)] * len(fields),
        record=Record.from_cards(header, path),
        read_weights=partial(read, absent_is_zero=True),
    )


def _read_healsparse(
    path: Path, fields: list[str], grid: Healpix, numbers: Sequence[int], absent_is_zero: bool
) -> Array:
    """(map, pixel) the fields with these numbers, averaged into the RING pixels of the grid.

    The mean is over the fine pixels that have data, or over all of them if `absent_is_zero`.
    """
    try:
        from healsparse import HealSparseMap
    except ImportError:
        raise InputError(f"{path} needs healsparse: pip install 'recco_like[surveys]'") from None
    with files.damage(path, "not a readable healsparse file"):
        sparse = HealSparseMap.read(str(path))
    fine_in_coarse = (sparse.nside_sparse // grid.nside) ** 2
    maps = np.full((len(numbers), grid.size), np.nan, np.float32)
    for fine_pixels in sparse.iter_valid_pixels_by_covpix():
        coarse_pixels, members = np.unique(fine_pixels // fine_in_coarse, return_inverse=True)
        ring_pixels = hp.nest2ring(grid.nside, coarse_pixels)
        records = sparse.get_values_pix(fine_pixels)
        for row, number in zip(maps, numbers, strict=True):
            values = np.array(records[fields[number]] if fields[number] else records, float)
            fits_maps.blank_out(values, [])
            total = np.bincount(members, np.nan_to_num(values))
            n_known = np.bincount(members, ~np.isnan(values))
            count = fine_in_coarse if absent_is_zero else n_known
            row[ring_pixels] = total / np.where(n_known > 0, count, np.nan)
    return maps
