"""SACC files: how they are opened and saved, and the arrays that ours keep in their metadata."""

import base64
import io
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from recco_like.data.filters import Origin
from recco_like.data.record import Record
from recco_like.errors import InputError
from recco_like.io import files, sacc_rows
from recco_like.numerics import Array

if TYPE_CHECKING:
    import sacc

#: The metadata that hold `BandPowers.arrays` and the `Compression`, each as an .npz archive.
ARRAYS = "WEIGHTS"
COMPRESSION = "KWEIGHTS"

# Every part of a FITS file is a whole number of blocks of this many bytes.
_FITS_BLOCK = 2880


def is_sacc(source: str | Path) -> bool:
    """Whether this is a FITS or HDF5 file with SACC's tables, compressed or not."""
    path = files.split_choices(source)[0]
    form = files.format_of(path)
    with files.reading(path) as file:
        if form != "hdf5":
            return form == "fits" and b"SACCTYPE" in file.read(400 * _FITS_BLOCK)
        import h5py

        with files.damage(path, "the file is damaged"), h5py.File(file) as groups:
            # The visit ends at the first item for which the function gives anything but None.
            return bool(groups.visititems(lambda _, item: "SACCTYPE" in item.attrs or None))


def read_origin(path: str | Path) -> Origin:
    """How the file was made, without its rows."""
    metadata = load(path).metadata
    return Origin.of(path, Record.from_cards(metadata, path), unpacked(path, metadata, ARRAYS))


def read_distributions(path: str | Path) -> tuple[dict[str, tuple[Array, Array]], list[str]]:
    """z and dN/dz of every tracer that has them, and the names of the galaxy samples in order.

    The samples come first. Their list is empty if it has gaps, or if one of them has no dN/dz.
    """
    data = load(path)
    numbers = sacc_rows.map_numbers(data)
    galaxies = [name for name in numbers if numbers[name].letter == "g"]
    galaxies.sort(key=numbers.__getitem__)
    every_tracer = sorted(data.tracers, key=sacc_rows.natural_order)
    curves = sacc_rows.distributions(path, data, [*galaxies, *every_tracer])
    if not curves:
        raise InputError(f"{path}: no tracer has an n(z)")
    consecutive = (np.diff([numbers[name].number for name in galaxies]) == 1).all()
    if consecutive and curves.keys() >= set(galaxies):
        return curves, galaxies
    return curves, []


def save(data: "sacc.Sacc", archives: Mapping[str, Mapping[str, Array]], path: Path) -> None:
    """Writes a FITS file, whose metadata also hold some archives of arrays, as base 64.

    SACC's metadata must be numbers or text. But astropy writes text one character at a time, which
    takes four seconds for each megabyte. So each archive is first saved as a short placeholder.
    """
    texts = {}
    for key, arrays in archives.items():
        archive = io.BytesIO()
        np.savez_compressed(archive, **arrays)  # type: ignore[arg-type]
        texts[key] = base64.b64encode(archive.getvalue())
        data.metadata[key] = "placeholder"
    data.save_fits(str(path))
    _replace_texts(path, texts)


def load(path: str | Path) -> "sacc.Sacc":
    """The content of a file in FITS or HDF5 format, compressed or not."""
    import sacc

    if not is_sacc(path):
        raise InputError(f"{path}: not a SACC file in FITS or HDF5 format")
    form = files.format_of(path)
    read = {"fits": sacc.Sacc.load_fits, "hdf5": sacc.Sacc.load_hdf5}[form]
    # The library goes by a file's name, so it is given a copy whose name tells the truth.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "File may have been truncated")
        copy = Path(folder, f"copy.{form}")
        with files.reading(path) as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        try:
            return read(str(copy))
        except (ImportError, RuntimeError) as error:
            raise InputError(f"{path}: the sacc package cannot read it: {error}") from None
        except (OSError, ValueError, LookupError, TypeError, Warning) as error:
            raise InputError(f"{path}: the SACC file is damaged: {error}") from None


def unpacked(path: str | Path, metadata: Mapping[str, Any], key: str) -> dict[str, Array]:
    """The arrays of one archive. Format 3 holds it as bytes, and the others as text."""
    if "RECCOFMT" not in metadata or key not in metadata:
        return {}
    with files.damage(path, "the metadata are damaged"):
        if isinstance(metadata[key], str):
            archive = base64.b64decode(metadata[key])
        else:
            archive = np.asarray(metadata[key]).tobytes()
        arrays = dict(np.load(io.BytesIO(archive), allow_pickle=False))
    # In files that an earlier release wrote with NumPy 2.0, this keyword became an array.
    arrays.pop("allow_pickle", None)
    for name, array in arrays.items():
        if array.dtype == np.float32:
            arrays[name] = array.astype(float)
    return arrays


def _replace_texts(path: Path, texts: Mapping[str, bytes]) -> None:
    """Rewrites the table of metadata, which has one row and a column for each key."""
    with fits.open(path) as hdus:
        (table,) = (hdu for hdu in hdus if hdu.header.get("SACCTYPE") == "metadata")
        header = table.header.copy()
        place = table.fileinfo()
        columns = table.columns.dtype
    content = path.read_bytes()

    row = b""
    for number, name in enumerate(columns.names, start=1):
        if name in texts:
            row += texts[name]
            header[f"TFORM{number}"] = f"{len(texts[name])}A"
        else:
            start = place["datLoc"] + columns.fields[name][1]
            row += content[start : start + columns[name].itemsize]
    header["NAXIS1"] = len(row)
    with path.open("wb") as file:
        file.write(content[: place["hdrLoc"]])
        file.write(header.tostring().encode("ascii"))
        file.write(row + bytes(-len(row) % _FITS_BLOCK))
        file.write(content[place["datLoc"] + place["datSpan"] :])
