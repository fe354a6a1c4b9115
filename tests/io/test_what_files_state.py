"""Frames, units, extensions, placeholders and limits: each is honoured, reported or refused."""

import gzip
import sys

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

from recco_like import InputError
from recco_like.data.record import Record
from recco_like.io import curves, map_files
from recco_like.io.band_tables import read_bands
from recco_like.io.catalogue import read_catalogue, write_catalogue
from recco_like.io.distributions import read_nz
from recco_like.io.map_files import open_any
from recco_like.io.masks import checked_weights
from recco_like.io.stacks import read_stack

ROWS = {"RA": [10.0, 200, 300], "DEC": [-20.0, 5, 60], "Z": [0.3, 0.5, 0.9]}
GALACTIC = {"GLON": [1.0, 20, 30], "GLAT": [40.0, 50, 60]}
CAR = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"}
ELL, SR = np.arange(2.0, 600), (np.pi / 10800) ** 2


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def only(*arguments, **options):
    (chunk,) = read_catalogue(*arguments, **options)
    return chunk


def saved(name, columns, **meta):
    options = {"path": "data", "serialize_meta": True} if name.endswith("hdf5") else {}
    Table(columns, meta=meta).write(name, overwrite=True, **options)
    return name


@pytest.mark.parametrize("name", ["c.fits", "c.ecsv", "c.hdf5"])
def test_the_frame_of_a_catalogue(name, caplog):
    stated = read_catalogue(saved(name, GALACTIC, COORDSYS="GALACTIC"), need_z=False)
    assert (stated.frame, next(iter(stated)).dec.tolist()) == ("G", GALACTIC["GLAT"])
    assert only(saved(name, ROWS | GALACTIC), frame="G").ra.tolist() == GALACTIC["GLON"]
    assert read_catalogue(saved(name, ROWS, RADESYS="ICRS", EQUINOX=2016.0)).frame == "C"
    assert not caplog.messages
    assert read_catalogue(saved(name, ROWS | GALACTIC), {"ra": "GLON", "dec": "GLAT"}).frame == "C"
    assert "its name says Galactic" in caplog.text
    with pytest.raises(InputError, match="equinox is 1950"):
        read_catalogue(saved(name, ROWS, EQUINOX="B1950"))


@pytest.mark.parametrize(
    "cards", [{"EQUINOX": 1950.0}, {"EPOCH": 1950}, {"RADESYS": "FK5", "EQUINOX": 2015.5}]
)
def test_maps_of_another_equinox(cards):
    fits.writeto("image.fits", np.ones((4, 4)), fits.Header(CAR | cards))
    for frame in "CG":
        hp.write_map(f"{frame}.fits", np.ones(12), coord=frame, extra_header=list(cards.items()))
    assert open_any("G.fits").frame == "G"
    for name in ("image.fits", "C.fits"):
        with pytest.raises(InputError, match="equinox"):
            open_any(name)


def test_the_frame_of_a_votable(tmp_path):
    Table(ROWS).write("c.xml", format="votable", tabledata_format="binary2")
    system = '<COOSYS ID="B1950" system="eq_FK4" equinox="B1950"/><RESOURCE'
    (tmp_path / "c.xml").write_text((tmp_path / "c.xml").read_text().replace("<RESOURCE", system))
    with pytest.raises(InputError, match="coordinates are FK4"):
        read_catalogue("c.xml")


def test_units_that_the_user_states_or_that_cannot_be_converted(caplog):
    bare = ROWS | {key: np.radians(ROWS[key]) for key in ("RA", "DEC")}
    np.testing.assert_allclose(only(bare, {"ra": "RA [rad]", "dec": "dec[rad]"}).dec, ROWS["DEC"])
    assert only(ROWS | {"RA": [1, 2, 3] * units.hourangle}).ra.tolist() == [15, 30, 45]
    rare = ROWS | {"DEC": (ROWS["DEC"] * units.deg).to("mrad")}
    np.testing.assert_allclose(only(rare).dec, ROWS["DEC"])
    assert not caplog.messages
    only(ROWS | {"RA": ROWS["RA"] * units.m})
    assert "'ra [m]' is read as deg" in caplog.text
    only(bare)
    assert "as if in radians" in caplog.text
    for key, unit in (("Z", "km/s"), ("Z", "Mpc"), ("RA", "pix")):
        with pytest.raises(InputError, match=key.lower()):
            only(ROWS | {key: ROWS[key] * units.Unit(unit)})


def test_redshifts_that_are_not_needed(caplog):
    for z in (-1.0, 0.0, np.nan):
        assert only(ROWS | {"Z": [z] * 3}, need_z=False).z is None
    assert "z" not in read_catalogue([ROWS, ROWS | {"Z": [-1] * 3}], need_z=False).roles
    assert only(ROWS, optional={"z": "Z_PHOT"}, need_z=False).z.tolist() == ROWS["Z"]
    assert not caplog.messages
    gappy = ROWS | {"Z": [-1, np.nan, 0.4], "BIN": [1, 2, 1]}
    np.testing.assert_array_equal(only(gappy, {"sample": "BIN"}).z, gappy["Z"])
    assert not caplog.messages
    only(gappy, need_z=False)
    assert "1 of 3 rows have no redshift" in caplog.text


@pytest.mark.parametrize(
    ("role", "value", "cause"),
    [("velocity_weight", -1, "cannot be negative"), ("z_error", 0, "must be positive")],
)
def test_weights_and_errors_out_of_range(role, value, cause):
    with pytest.raises(InputError, match=f"row 2: the column 'X' .*{cause}, so remove"):
        only(ROWS | {"X": [1, value, 1]}, {role: "X"})


def test_columns_that_are_not_needed_cannot_stop_a_run(tmp_path):
    columns = [fits.Column(name, "D", array=x) for name, x in ROWS.items()]
    odd = [
        fits.Column("SPECTRUM", "PE()", array=[[1.0], [1.0, 2.0], []]),
        fits.Column("BITS", "11X", array=np.ones((3, 11), bool)),
        fits.Column("STAMP", "4E", "furlongs", dim="(2,2)", array=np.ones((3, 2, 2))),
        fits.Column("NAME", "5A", array=["a", "b c", ""]),
    ]
    fits.BinTableHDU.from_columns(odd + columns).writeto("odd.fits")
    twice = (tmp_path / "odd.fits").read_bytes().replace(b"'NAME    '", b"'BITS    '")
    (tmp_path / "twice.fits").write_bytes(twice)
    rows = [f"{ra};{dec};GAL {z};12 00 00.0;http://x.y#{z};{z};1" for ra, dec, z in Table(ROWS)]
    (tmp_path / "odd.csv").write_text("\n".join(["RA;DEC;Name;RAhms;a;z;a", *rows]))
    for name in ("odd.fits", "twice.fits", "odd.csv"):
        assert only(name).z.tolist() == ROWS["Z"]


def test_our_own_catalogues_keep_their_record():
    record = Record("catalogue", seed=3, truth={"b_v": 0.5})
    write_catalogue("ours.fits", ROWS, record)
    assert read_catalogue(["ours.fits", ROWS]).records == (record, Record())


def test_blosc(monkeypatch):
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File("LRG.h5", "w") as file:
        for name, values in ROWS.items():
            file.create_dataset(f"LSS/{name}", data=np.tile(values, 999), **plugin.Blosc())
    assert only("LRG.h5").z.tolist() == ROWS["Z"] * 999
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda number: False)
    with pytest.raises(InputError, match="pip install hdf5plugin"):
        only("LRG.h5")


def test_every_extension_can_be_chosen_and_none_is_passed_over_in_silence(caplog):
    first = fits.PrimaryHDU(np.ones((3, 4, 6)), fits.Header(CAR | {"BUNIT": "uK"}))
    table = fits.table_to_hdu(Table({"A": np.arange(12.0)}, meta={"ORDERING": "RING"}))
    fits.HDUList([first, fits.ImageHDU(np.full((4, 6), 2.0), name="IVAR"), table]).writeto("m.fits")
    ivar = open_any("m.fits:ivar")
    assert (ivar.single("ivar").tolist(), ivar.units) == ([2] * 24, [""])
    assert open_any("m.fits:HDU2:a").single("a map").tolist() == list(range(12))
    assert open_any("m.fits:primary:Q").columns == {1: "Q"} and not caplog.messages
    open_any("m.fits")
    assert "PRIMARY is read, and not IVAR, HDU2" in caplog.text
    with pytest.raises(InputError, match="did you mean 'IVAR'"):
        open_any("m.fits:IVARS")


@pytest.mark.parametrize(("method", "rounded"), [(-1, True), (1, True), (2, False)])
def test_lossy_compression_is_flagged(method, rounded):
    image = np.random.default_rng(0).normal(size=(20, 40)).astype(np.float32)
    packed = fits.CompImageHDU(image, fits.Header(CAR), quantize_method=method, dither_seed=1)
    fits.HDUList([fits.PrimaryHDU(), packed]).writeto("packed.fits")
    assert open_any("packed.fits").quantised == rounded


def test_missing_healsparse_pixels_are_zeros_only_in_a_mask(monkeypatch):
    sparse = pytest.importorskip("healsparse").HealSparseMap.make_empty(1, 4, np.float32)
    sparse[np.arange(1, 16)] = np.full(15, 24, np.float32)
    sparse.write("depth.hsp")
    monkeypatch.setattr(map_files, "SPARSE_NSIDE", 2)
    maps, pixels = open_any("depth.hsp"), hp.nest2ring(2, np.arange(5))
    np.testing.assert_array_equal(maps.single("a template")[pixels], [24, 24, 24, 24, np.nan])
    assert checked_weights(maps, "a mask")[pixels].tolist() == [18, 24, 24, 24, 0]


def test_the_user_states_an_order_that_the_header_lacks(caplog):
    saved("props.fits", {"STARDENS": np.ones(48), "EBV": np.arange(48.0)})
    with pytest.raises(InputError, match=":ring or :nested"):
        open_any("props.fits:EBV")
    found = open_any("props.fits:EBV:nested").single("a template")
    assert found.tolist() == hp.ring2nest(2, np.arange(48)).tolist()
    assert len(open_any("props.fits:RING")) == 2 and not caplog.messages


def test_desis_densities_raise_no_warning(caplog):
    z, volume, counts = np.array([0.45, 0.55, 0.65]), np.array([2e7, 3e7, 4e7]), [5e3, 9e3, 4e3]
    header = "area is 5000 square degrees\nzmid zlow zhigh n(z) Number_in_bin Volume_of_bin"
    np.savetxt(
        "nz.txt", np.c_[z, z - 0.05, z + 0.05, counts / volume, counts, volume], header=header
    )
    np.testing.assert_allclose(read_nz("nz.txt", None)[1][0], counts / np.trapezoid(counts, z))
    assert not caplog.messages


def test_the_band_limit_of_synfast():
    hp.write_map("m.fits", np.ones(12), extra_header=[("MAX-LPOL", 2)])
    assert open_any("m.fits").record.band_limit == 2


@pytest.mark.parametrize(
    ("header", "count", "warned"),
    [
        ("z nz_E nz_W", 2, False),
        ("z lrg_W lrg_N", 2, False),
        ("z nz e_nz", 1, False),
        ("z dndz sigma_dndz", 1, False),
        ("z nz_main nz_upper", 2, False),
        ("z lrg high_bias", 1, True),
    ],
)
def test_no_sample_is_lost_to_its_name_in_silence(header, count, warned, caplog):
    np.savetxt("nz.txt", [[0.2, 1, 3], [0.4, 4, 2], [0.6, 2, 1]], header=header)
    assert len(read_nz("nz.txt", None)[1]) == count
    assert (header.split()[-1] in caplog.text) == warned


def test_bounds_of_a_sample_are_not_samples():
    np.savetxt(
        "nz.txt", [[0.2, 0, 1, 3], [0.4, 2, 4, 6], [0.6, 1, 2, 4]], header="z n_lower n n_upper"
    )
    assert len(read_nz("nz.txt", None)[1]) == 1


def test_a_sample_with_units_in_its_cells_is_reported(tmp_path, caplog):
    (tmp_path / "nz.csv").write_text("z,a,b\n0.2,1,3 /sr\n0.4,4,2 /sr\n0.6,2,1 /sr")
    assert len(read_nz("nz.csv", None)[1]) == 1 and "('b') not read" in caplog.text


def test_empty_bins_below_zero():
    np.savetxt("nz.txt", [[-0.2, 0], [0.2, 0], [0.4, 5], [0.6, 0]])
    z, n = read_nz("nz.txt", None)
    np.testing.assert_allclose([z, n[0]], [[0, 0.2, 0.4, 0.6], [0, 0, 5, 0]])


@pytest.mark.parametrize("name", ["t.fits", "t.ecsv", "t.hdf5"])
def test_units_of_short_tables(name):
    noise = np.full(ELL.size, 1e-5) * units.Unit("uK2 sr")
    for unit in ("K2 sr", "uK2 arcmin2", "mK2 deg2", "1e-12 K2 sr"):
        path = saved(name, {"ell": ELL, "noise": noise.to(unit)})
        np.testing.assert_allclose(curves.read_noise_curve(path, None, 500)[1], 1e-5)
    for unit in ("Jy2 / sr", "uK arcmin"):
        path = saved(name, {"ell": ELL, "noise": noise.value * units.Unit(unit)})
        with pytest.raises(InputError, match="cannot be converted"):
            curves.read_noise_curve(path, None, 500)
    band = {"freq": [1.5e11] * units.Hz, "fwhm": [84] * units.arcsec}
    band["noise"] = ([10] * units.Unit("uK arcmin")).to("K rad")
    np.testing.assert_allclose(read_bands(saved(name, band)), [[150, 1.4, 10, 0, 3.5]])
    with pytest.raises(InputError, match="has a unit"):
        read_nz(saved(name, {"z": [1, 2, 3] * units.Gpc, "n": [1, 2, 1]}), None)


def test_beams_that_start_late_or_are_profiles():
    beam = np.exp(-ELL * (ELL + 1) / 1e6)
    found = curves.read_beam(saved("b.fits", {"NOMINAL": beam}, LMIN=2), 500)
    np.testing.assert_allclose(found[2:], beam[:499] / beam[0])
    for header, step in (("", 0.05), ("theta beam", 1), ("x[arcsec] beam", 1)):
        np.savetxt("b.txt", np.c_[step * ELL, beam], header=header)
        with pytest.raises(InputError, match=r"profile in angle|has a unit"):
            curves.read_applied_beam("b.txt", 3000)


def test_stacks_in_two_files_and_in_steradians():
    radii, correlation = np.array([1.0, 2, 3]), np.eye(3) * 0.7 + 0.3
    covariance = correlation * np.outer(radii, radii) / 100
    header = "R[arcmin] T[uK*sr] error"
    np.savetxt("p.txt", np.c_[radii, SR * radii**2, SR * radii / 10], header=header)
    np.savetxt("one.txt", np.c_[radii, SR * radii**2, SR**2 * covariance], header=f"{header} b c")
    for name, matrix in {"cor": correlation, "cov": SR**2 * covariance, "bad": covariance}.items():
        np.savetxt(name, matrix)
    for source in (["p.txt", "cor"], ["p.txt", "cov"], "one.txt"):
        stack = read_stack(source)
        np.testing.assert_allclose(stack.signal, radii**2)
        np.testing.assert_allclose(stack.covariance, covariance)
    with pytest.raises(InputError, match="covariance that agrees"):
        read_stack(["p.txt", "bad"])


def test_sizes_past_the_limits(tmp_path):
    hp.write_map("giant.fits", np.ones(12))
    fits.setval("giant.fits", "NSIDE", value=2**20, ext=1)
    header = fits.PrimaryHDU(np.ones((1, 2, 2)), fits.Header(CAR)).header
    for name, key in (("wide.gz", "NAXIS1"), ("deep.gz", "NAXIS3")):
        claim = fits.Header(dict(header) | {key: 2**33}).tostring().encode()
        (tmp_path / name).write_bytes(gzip.compress(claim + bytes(2880)))
    (tmp_path / "line.gz").write_bytes(gzip.compress(b"RA DEC Z\n" + b"1 " * 2**20))
    with h5py.File("rows.h5", "w") as file:
        for name in ROWS:
            file.create_dataset(name, (10**12,), float, chunks=(100,))
    for read, names in (
        (open_any, ["giant.fits", "wide.gz", "deep.gz"]),
        (only, ["line.gz", "rows.h5"]),
        (lambda name: read_nz(name, None), ["line.gz", "rows.h5"]),
    ):
        for name in names:
            with pytest.raises(InputError, match=f"{name}: over the limit"):
                read(name)


def test_outside_data_raises_no_warning(outside, caplog):
    for path in outside.glob("desi_act/*profile*.npz"):
        assert read_stack(path).signal.max() > 0
    for path in outside.glob("desi_act/*dndz*"):
        assert len(read_nz(path, [3, 4, 5, 6])[1]) == 4
    for path in outside.glob("desi_act/*beam.txt"):
        assert 0 < curves.read_beam(path, 9000)[-1] < 1
    assert not caplog.messages
