import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from recco_like import InputError
from recco_like.data.record import Record
from recco_like.io import healpix
from recco_like.io.map_files import open_any
from recco_like.io.masks import load_mask
from recco_like.sky.harmonics import (
    healpix_analysis,
    healpix_map,
    pixel_window,
    to_complex,
    to_real,
)


def cap(nside, frame_of_pole="C", frame="C"):
    pole = hp.Rotator(coord=[frame_of_pole, frame])(np.array([0.0, 0, 1]))
    return 1.0 * (pole @ np.array(hp.pix2vec(nside, np.arange(12 * nside**2))) > 0.3)


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(
    nside=st.sampled_from([4, 8, 16]),
    nest=st.booleans(),
    partial=st.booleans(),
    suffix=st.sampled_from([".fits", ".fits.gz"]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_files_from_healpy(tmp_path_factory, nside, nest, partial, suffix, dtype):
    maps = np.random.default_rng(nside).normal(size=(2, 12 * nside**2)).astype(dtype)
    maps[:, ::5] = hp.UNSEEN
    path = tmp_path_factory.mktemp("maps") / f"maps{suffix}"
    stored = hp.reorder(maps, r2n=True) if nest else maps
    hp.write_map(path, stored, nest=nest, partial=partial, dtype=dtype, coord="G")
    file = healpix.open_maps(path)
    assert (file.nside, file.frame) == (nside, "G")
    np.testing.assert_array_equal(file.read(), np.where(maps < -1e29, np.nan, maps))


@pytest.mark.parametrize("name", ["maps.fits", "maps.fits.gz"])
def test_our_files_round_trip_in_slabs(tmp_path, monkeypatch, name):
    monkeypatch.setattr(healpix, "_SLAB_BYTES", 400)
    maps = np.random.default_rng(0).normal(size=(2, 768)).astype(np.float32)
    record = Record("velocity", 12, 3, {"note": "it's long, " * 40}, {"b_v": 0.4})
    healpix.write_maps(
        tmp_path / name, {"A": maps[0], "B": maps[1]}, record, extensions={"X": np.eye(2)}
    )
    file = healpix.open_maps(tmp_path / name)
    assert file.record == record
    np.testing.assert_array_equal(file.read(), maps)
    np.testing.assert_array_equal(file.extension("X"), np.eye(2))
    np.testing.assert_array_equal(hp.read_map(tmp_path / name, field=None), maps)


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(
    storage=st.sampled_from(["TNULL", "scaled", "unsigned", "BAD_DATA", "BLANK", "1e30"]),
    layout=st.sampled_from(["whole", "no NSIDE", "listed", "listed last", "unmarked", "range"]),
    ordering=st.sampled_from(["RING", "ring ", "NESTED", "nest"]),
    frame=st.sampled_from([("COORDSYS", "galactic"), ("COORDSYS", "g"), ("SKYCOORD", "Galactic")]),
    in_primary=st.booleans(),
    later=st.booleans(),
    column=st.sampled_from([":1", ":signal", ":SIGNAL"]),
    nside=st.sampled_from([4, 4.0, "4"]),
)
def test_every_spelling_of_a_file_gives_one_map(
    tmp_path_factory, storage, layout, ordering, frame, in_primary, later, column, nside
):
    values = np.random.default_rng(0).integers(1, 99, 192).astype(float)
    values[::7] = values[:24] = values[-12:] = np.nan
    expected = values if "ring" in ordering.lower() else hp.reorder(values, n2r=True)
    raw, code, null, cards = {
        "TNULL": (values, "B", 255, {"TNULL#": 255}),
        "scaled": (2 * values - 20, "I", -99, {"TNULL#": -99, "TSCAL#": 0.5, "TZERO#": 10}),
        "unsigned": (values - 32768, "I", 32767, {"TNULL#": 32767, "TZERO#": 32768}),
        "BAD_DATA": (values, "E", -999.9, {"BAD_DATA": -999.9}),
        "BLANK": (values, "J", -1, {"BLANK": -1}),
        "1e30": (values, "D", -1e30, {}),
    }[storage]
    rows = np.arange(192) if layout in ("whole", "no NSIDE") else np.arange(24, 180)
    rows = rows[::-1] if "listed" in layout else rows
    stored = np.where(np.isnan(raw), null, raw)[rows]
    columns = [fits.Column("OTHER", "E", array=rows), fits.Column("Signal", code, array=stored)]
    if layout in ("listed", "listed last", "unmarked"):
        columns.insert(2 * (layout == "listed last"), fits.Column("PIXEL", "K", array=rows))
    table, primary = fits.BinTableHDU.from_columns(columns), fits.PrimaryHDU()
    shared = {"ORDERING": ordering, frame[0]: frame[1]} | {
        "whole": {"NSIDE": nside, "OBJECT": "FULLSKY"},
        "no NSIDE": {},
        "listed": {"NSIDE": nside, "OBJECT": "partial"},
        "listed last": {"NSIDE": nside, "INDXSCHM": "explicit"},
        "unmarked": {"NSIDE": nside},
        "range": {"NSIDE": nside, "INDXSCHM": "IMPLICIT", "FIRSTPIX": 24, "LASTPIX": 179},
    }[layout]
    (primary if in_primary else table).header.update(shared)
    notes = fits.BinTableHDU.from_columns([fits.Column("NOTE", "E", array=[1.0])])
    later = later and not (in_primary and column == ":1" and rows.size != 192)
    path = tmp_path_factory.mktemp("maps") / "map.fits"
    fits.HDUList([primary, *[notes] * later, table]).writeto(path)
    number = str(table.columns.names.index("Signal") + 1)
    with fits.open(path, "update") as hdus:
        hdus[-1].header.update({key.replace("#", number): x for key, x in cards.items()})
    file = healpix.open_maps(f"{path}{column}")
    assert (file.nside, file.frame) == (4, "G")
    np.testing.assert_array_equal(file.read()[0], expected)


def test_bad_files_name_the_cause(tmp_path):
    path = tmp_path / "bad.fits"

    def refused(cause):
        with pytest.raises(InputError, match=f"bad.fits.*{cause}"):
            load_mask(path, 8, None)

    path.write_text("1 2 3")
    refused("not a readable HEALPix")
    fits.writeto(path, np.ones((4, 4)), overwrite=True)
    refused("not a HEALPix file")
    for values, cause in [(0 * cap(8), "empty"), (-cap(8), "negative"), ([cap(8)] * 2, "has 2")]:
        hp.write_map(path, values, overwrite=True, dtype=float)
        refused(cause)
    for key, value, cause in [
        ("NSIDE", 16, "needs 3072"),
        ("ORDERING", "", "ORDERING"),
        ("RECCOFMT", 99, "newer"),
    ]:
        hp.write_map(path, cap(8), overwrite=True, dtype=float)
        fits.setval(path, key, value=value, ext=1)
        refused(cause)
    hp.write_map(path, cap(32), overwrite=True, dtype=float)
    path.write_bytes(path.read_bytes()[:20000])
    refused("truncated")


@pytest.mark.parametrize("nside", [8, 96, 128])
def test_masks_take_the_resolution_and_frame_of_the_maps(tmp_path, nside):
    hp.write_map(
        tmp_path / "m.fits", np.where(cap(nside, "G", "G"), 300, np.nan), coord="G", dtype=float
    )
    rotated, plain = (load_mask(tmp_path / "m.fits", 16, frame) for frame in ("C", None))
    assert np.abs(rotated - cap(16, "G", "C")).mean() < 0.04
    assert np.abs(plain - cap(16)).mean() < 0.04
    assert rotated.max() == 1


def test_threshold_and_widening(tmp_path):
    weights = np.full(768, 1.0)
    weights[400] = 0.2
    hp.write_map(tmp_path / "m.fits", weights, dtype=float)
    masked = np.flatnonzero(load_mask(tmp_path / "m.fits", 8, None, threshold=0.5, widen=1) == 0)
    assert set(masked) == {400, *hp.get_all_neighbours(8, 400)}


def test_the_so_footprint():
    equatorial, galactic = (load_mask("so", 64, frame) for frame in (None, "G"))
    declination = hp.pix2ang(64, np.flatnonzero(equatorial), lonlat=True)[1]
    assert -70 < declination.min() < -69 and 19 < declination.max() < 20
    assert np.abs(hp.pix2ang(64, np.flatnonzero(galactic), lonlat=True)[1]).min() > 17
    np.testing.assert_allclose([equatorial.mean(), galactic.mean()], 0.45, atol=0.015)


def test_real_masks_load(outside, caplog):
    shares = []
    for path in sorted((outside / "masks").iterdir()):
        columns = open_any(path).columns
        sources = [f"{path}:{number}" for number in columns] if len(columns) > 1 else [path]
        shares += [np.mean(load_mask(source, 32, "C") > 0) for source in sources]
    assert len(shares) >= 5 and all(0.02 < share < 0.9 for share in shares)
    assert not caplog.messages


def test_real_modes_are_orthonormal():
    modes = np.random.default_rng(1).normal(size=21**2)
    values = healpix_map(to_complex(modes), 32)
    np.testing.assert_allclose(values, hp.alm2map(to_complex(modes), 32), atol=1e-10)
    assert 4 * np.pi * np.mean(values**2) == pytest.approx(modes @ modes, rel=1e-3)
    np.testing.assert_allclose(to_real(healpix_analysis(values, 20, 20)), modes, atol=1e-10)


def test_the_pixel_window_is_that_of_averaging():
    alm = to_complex(np.random.default_rng(2).normal(size=65**2))
    averaged = healpix_analysis(hp.ud_grade(healpix_map(alm, 512), 32), 64, 10)
    ell = np.arange(8, 65)
    measured = np.sqrt(hp.alm2cl(averaged) / hp.alm2cl(alm))[ell]
    assert np.abs(np.mean(measured[-20:] / pixel_window(32, ell)[-20:]) - 1) < 3e-3
    np.testing.assert_allclose(measured, pixel_window(32, ell), rtol=0.02)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 1e-12)])
def test_a_large_analysis_on_fewer_rings_equals_healpy(dtype, tolerance):
    values = np.random.default_rng(4).standard_normal(12 * 256**2).astype(dtype)
    expected = hp.map2alm(values.astype(float), 400, iter=0)
    assert np.std(healpix_analysis(values, 400, 0) - expected) < tolerance * np.std(expected)
