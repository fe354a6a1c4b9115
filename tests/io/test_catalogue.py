import gzip
import tracemalloc

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from recco_like import InputError
from recco_like.data.record import Record
from recco_like.io.catalogue import read_catalogue, write_catalogue

RNG = np.random.default_rng(0)
TRUE = {
    "ra": RNG.uniform(0, 360, 50),
    "dec": RNG.uniform(-90, 90, 50),
    "z": RNG.uniform(0, 2, 50),
    "weight": RNG.uniform(0, 2, 50),
    "sample": RNG.integers(1, 5, 50),
}
FORMS = ["fits", "fits.gz", "hdf5", "groups.hdf5", "parquet", "csv", "txt", "txt.gz", "excel.csv"]


def released():
    """Other letter cases and another order, RA from -180, and columns that are not wanted."""
    return Table(
        {
            "Type": ["LRG", "ELG"] * 25,
            "Dec": TRUE["dec"],
            "pz_bin": TRUE["sample"],
            "RA": (TRUE["ra"] + 180) % 360 - 180,
            "WEIGHT": TRUE["weight"],
            "Z_ERR": np.full(50, np.nan),
            "z": TRUE["z"],
        }
    )


def save(table, folder, form):
    path = folder / f"catalogue.{form}"
    if form == "groups.hdf5":
        with h5py.File(path, "w") as file:
            for name in table.colnames:
                column = table[name]
                file[f"gold/{name}"] = column.astype("S") if name == "Type" else column
    elif form == "parquet":
        parquet = pytest.importorskip("pyarrow.parquet")
        columns = {name: table[name].tolist() for name in table.colnames}
        parquet.write_table(pytest.importorskip("pyarrow").table(columns), path, row_group_size=20)
    elif form.startswith("txt"):
        table.write(path, format="ascii.commented_header")
        if form == "txt.gz":
            path.write_bytes(gzip.compress(b"# The 2024 release\n" + path.read_bytes()))
    elif form == "excel.csv":
        table.write(path)
        cells = path.read_text().replace(",", ";").replace(".", ",")
        path.write_text(f"Galaxies of 2024\n\n{cells}", "utf-16", newline="\r\n")
    else:
        table.write(path, **({"path": "data"} if form == "hdf5" else {}))
    return path


def whole(*args, **options):
    chunks = list(read_catalogue(*args, rows=16, **options))
    assert max(chunk.ra.size for chunk in chunks) <= 16
    return {
        name: np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name in TRUE
        if getattr(chunks[0], name) is not None
    }


@pytest.mark.parametrize("form", [*FORMS, "table", "array", "mapping"])
def test_every_form_gives_the_same_rows(tmp_path, form):
    table = released()
    in_memory = {"table": table, "array": table.as_array(), "mapping": dict(table.columns)}
    source = in_memory[form] if form in in_memory else save(table, tmp_path, form)
    found = whole(source, {"sample": "PZ_BIN"})
    for name, values in TRUE.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-12)
    assert whole(source, {"sample": "type"})["sample"].tolist() == ["LRG", "ELG"] * 25


@pytest.mark.parametrize("form", FORMS)
def test_nan_and_missing_columns_are_named(tmp_path, form):
    table = released()
    table["z"][36] = np.nan
    path = save(table, tmp_path, form)
    with pytest.raises(InputError, match=rf"{form}, row 37: the column 'z' is NaN"):
        whole(path)
    with pytest.raises(InputError, match=r"no columns named 'Z_PHOT'.*pz_bin"):
        read_catalogue(path, {"z": "Z_PHOT"})


def test_several_files_must_agree_on_weights(tmp_path):
    north, south = tmp_path / "north.fits", tmp_path / "south.fits"
    write_catalogue(north, {k: TRUE[k][:20] for k in ("ra", "dec")}, Record("randoms"))
    write_catalogue(south, {k: TRUE[k][20:] for k in ("ra", "dec")}, Record("randoms"))
    found = whole([north, south], need_z=False)
    assert fits.getval(north, "RECCOFMT", 1) >= 1
    assert found["ra"].tolist() == TRUE["ra"].tolist() and (found["weight"] == 1).all()
    with pytest.raises(InputError, match="has the column 'WEIGHT'"):
        read_catalogue([north, {k: TRUE[k] for k in ("ra", "dec", "weight")}], need_z=False)


def test_fits_keywords_and_extensions(tmp_path):
    table, path = released(), tmp_path / "two.fits"
    table["RA"] = np.radians(TRUE["ra"]) * units.rad
    table["unsigned"] = TRUE["sample"].astype(np.uint16)
    table["gappy"] = MaskedColumn(TRUE["sample"], mask=np.arange(50) == 20)
    hdus = [fits.PrimaryHDU(), fits.table_to_hdu(table[:5]), fits.table_to_hdu(table)]
    hdus[1].name, hdus[2].name = "NORTH", "SOUTH"
    fits.HDUList(hdus).writeto(path)
    found = whole(f"{path}:south", {"sample": "unsigned"})
    np.testing.assert_allclose(found["ra"], TRUE["ra"])
    assert found["sample"].tolist() == TRUE["sample"].tolist()
    with pytest.raises(InputError, match="row 21: the column 'gappy' is NaN or has no value"):
        whole(f"{path}:south", {"sample": "gappy"})
    with pytest.raises(InputError, match=r"several tables.*two.fits:north"):
        whole(path)
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(InputError, match="cut short"):
        whole(f"{path}:south")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("1 2 0.5 1\n1 2 0.5\n1 2 0.5 1\n1 2 0.5 1", "line 3: 3 columns"),
        ("1x 2 0.5 1\n1 2 0.5 1\n1 2 0.5 1", "row 1: the column 'ra' holds '1x'"),
        ("1 2 0.5 1\n1 92 0.5 1", "row 2: the column 'dec' holds 92.0, outside"),
        ("1 2 0.5 -1", "'weight' holds -1.0"),
    ],
)
def test_damaged_rows(tmp_path, rows, cause):
    (tmp_path / "bad.txt").write_text(f"ra dec z weight\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        whole(tmp_path / "bad.txt")


def test_memory_does_not_grow_with_the_catalogue(tmp_path):
    path = tmp_path / "long.fits"
    write_catalogue(path, dict.fromkeys(("RA", "DEC", "Z"), np.ones(400_000)), Record())
    tracemalloc.start()
    assert sum(chunk.z.sum() for chunk in read_catalogue(path, rows=5000)) == 400_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 5


def test_numpy_files_are_read_if_they_name_their_columns(tmp_path):
    columns = {name.upper(): TRUE[name] for name in ("ra", "dec", "z")}
    rows = np.rec.fromarrays(list(columns.values()), names=list(columns))
    np.save(tmp_path / "structured.npy", rows)
    np.savez_compressed(tmp_path / "columns.npz", **columns)
    for name in ("structured.npy", "columns.npz"):
        chunks = list(read_catalogue(tmp_path / name, rows=7))
        np.testing.assert_array_equal(np.concatenate([c.dec for c in chunks]), TRUE["dec"])

    np.save(tmp_path / "plain.npy", np.column_stack(list(columns.values())))
    with pytest.raises(InputError, match=r"plain\.npy: .*columns have no names"):
        read_catalogue(tmp_path / "plain.npy")
    np.save(tmp_path / "pickled.npy", np.array([columns], dtype=object))
    with pytest.raises(InputError, match=r"pickled\.npy: .*Python objects"):
        read_catalogue(tmp_path / "pickled.npy")
