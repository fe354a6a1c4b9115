"""`reconstruct` on the forms that surveys release, and on maps that are not as it assumes."""

import logging
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.special import sph_harm_y

from recco_like import Experiment, InputError, Model, load_likelihood, reconstruct, simulate
from recco_like.cli import main
from recco_like.constants import ARCMIN
from recco_like.data.record import Record
from recco_like.data.velocity import VelocityMaps
from recco_like.io.images import write_image
from recco_like.sky.pixels import Cylinder, Healpix

NSIDE, ELL_MAX, WHITE = 64, 128, 20000.0
GRID = Healpix(NSIDE)
RA, DEC = hp.pix2ang(NSIDE, np.arange(GRID.size), lonlat=True)
SIGMA = WHITE * ARCMIN / np.sqrt(GRID.largest_area)


def experiment(folder, bands=((150, 1.0, WHITE),), **keys):
    """Noise dominates, as it really does at the multipoles that matter."""
    np.savetxt(folder / "bands.txt", bands)
    keys = {"n_bins": 2, "z_max": 0.8, "ell_min": 10, "ell_max": ELL_MAX} | keys
    return Experiment.load("so_lsst", instrument_file=folder / "bands.txt", **keys)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return Model(experiment(tmp_path_factory.mktemp("bands")))


@pytest.fixture(scope="module")
def sky(model):
    return simulate(model, NSIDE, 1, slice_width=500)


@pytest.fixture(scope="module")
def run(model, sky):
    def run(temperature=sky.temperature, galaxies=None, **options):
        galaxies = sky.galaxies if galaxies is None and "catalogue" not in options else galaxies
        return reconstruct(model, temperature, galaxies, **{"units": "uK", "nside": 16} | options)

    return run


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(seed):
    return SIGMA * np.random.default_rng(seed).normal(size=GRID.size)


def saved(name, values, **options):
    hp.write_map(name, values, dtype=float, overwrite=True, **options)
    return name


def difference(found, expected):
    return np.nanstd(found.maps - expected.maps) / np.nanstd(expected.maps)


def warnings(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)


def scattered(count, seed, density=lambda ra, dec: 1.0):
    """Unclustered points, thinned to a density of at most one."""
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform(-180, 180, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    keep = rng.random(count) < density(ra, dec)
    columns = {"ra": ra, "Dec": dec, "z": rng.uniform(0.2, 0.8, count)}
    return {k: x[keep] for k, x in (columns | {"weight": rng.uniform(0.2, 2, count)}).items()}


@pytest.mark.parametrize(
    "grid",
    [
        Cylinder.band(180),
        Cylinder((181, 360), (-90, 180), (1, -1)),
        Cylinder((400, 360), (-199.5 * 0.9 / np.pi, 0), (0.9 / np.pi, 1), 1.0),
        Cylinder.band(180, -80, 30),
    ],
    ids=["Fejer", "Clenshaw-Curtis", "CEA", "cut"],
)
def test_images_give_the_velocity_of_healpix_maps(run, sky, grid):
    values = grid.synthesis(hp.map2alm(sky.temperature.astype(float), ELL_MAX))
    write_image("t.fits", values.astype(np.float32), grid, Record())
    found, expected = run("t.fits", mask="so", frame="C"), run(mask="so")
    assert found.frame == "C" and difference(found, expected) < 0.05


def test_inputs_are_rotated_to_one_frame(run, sky):
    alm = hp.Rotator(coord="CG").rotate_alm(hp.map2alm(sky.temperature.astype(float), ELL_MAX))
    turned, galaxies = hp.alm2map(alm, NSIDE), saved("g.fits", sky.galaxies, coord="C")
    for temperature, frame in [
        (saved("t.fits", turned, coord="G"), None),
        (turned, {"temperature": "G"}),
    ]:
        found = run(temperature, galaxies, frame=frame)
        assert found.frame == "C" and difference(found, run()) < 1e-3
    north = hp.Rotator(coord="CG")(RA, DEC, lonlat=True)[1] > -30
    masks = {"temperature_mask": saved("a.fits", DEC > -30, coord="G"), "galaxy_mask": DEC < 40}
    kept = run(galaxies=galaxies, frame="C", mask_widen=0, **masks).footprint
    share = hp.ud_grade(1.0 * (north & (DEC < 40)), 16)
    assert share[kept > 0].min() > 0.8 and kept.mean() > 0.85 * share.mean()


def test_channels_lose_their_beams_and_the_deprojected_tsz(sky, tmp_path):
    bands = [(93, 60, WHITE), (145, 30, WHITE)]
    model = Model(experiment(tmp_path, bands, deproject=["tsz"]))
    x = np.array([93, 145]) / 56.790
    tsz, y = x / np.tanh(x / 2) - 4, 3e4 * sky.galaxies[0]
    channels = [
        hp.smoothing(sky.temperature + f * y.astype(float), fwhm * ARCMIN, lmax=ELL_MAX)
        for f, fwhm in zip(tsz, (60, 30), strict=True)
    ]
    options = {"galaxies": sky.galaxies, "units": "uK", "nside": 16}
    found = reconstruct(model, channels, beam=[60, 30], **options)
    assert difference(found, reconstruct(model, sky.temperature, **options)) < 3e-3
    with pytest.raises(InputError, match="one for each of 93, 145 GHz"):
        reconstruct(model, channels * 2, **options)


def test_a_catalogue_gives_the_sum_over_its_rows(run, model, caplog):
    caplog.set_level(logging.INFO)
    galaxies, randoms = scattered(3000, 1), scattered(9000, 2)
    galaxies["z"][:7] = 0.9
    found = run(catalogue=galaxies, randoms=randoms, keep_galaxies=True, measured_weights=True)
    assert "of 3000 galaxies, 7 are outside the bins" in caplog.text
    expected = 0
    for sign, rows in ((1, galaxies), (-1, randoms)):
        weight = rows["weight"] * (rows["z"] < model.fiducial.grid.bin_edges[1])
        harmonic = sph_harm_y(20, 7, np.radians(90 - rows["Dec"]), np.radians(rows["ra"]))
        expected += sign * 4 * np.pi * np.average(harmonic.conj(), weights=weight)
    alm = hp.map2alm(found.maps[2], 32, iter=10)
    assert alm[hp.Alm.getidx(32, 20, 7)] == pytest.approx(expected, rel=1e-3)
    shot_noise = np.diag(found.record.options["shot_noise"])
    np.testing.assert_allclose(found.measured.galaxy_auto[30:].mean(axis=0), shot_noise, rtol=0.04)


def test_rows_on_the_seam_and_the_poles_count(run):
    """Single precision rounds some RA up to 360, which is RA = 0."""
    found = []
    for ra in ([360, 360, -1e-15, -180, 360], [0, 0, 0, 180, 0]):
        galaxies = scattered(3000, 1)
        galaxies["ra"][:5], galaxies["Dec"][:5] = ra, [-55, 90, 60, -50, -90]
        found.append(run(catalogue=galaxies, measured_weights=True))
    assert difference(*found) < 1e-3


@pytest.mark.parametrize("given", ["randoms", "randoms without z", "mask"])
def test_a_catalogues_completeness_and_shot_noise_reach_the_likelihood(run, model, given):
    def density(ra, dec):
        return (0.7 + 0.3 * np.sin(np.radians(dec))) * (dec > -40)

    options = {"randoms": scattered(400000, 4, density)}
    if given == "randoms without z":
        del options["randoms"]["z"]
    elif given == "mask":
        options = {"galaxy_mask": density(RA, DEC)}
    found = run(
        noise(1), catalogue=scattered(60000, 3, density), keep_galaxies=True, frame="C", **options
    )
    dec, kept = hp.pix2ang(16, np.arange(3072), lonlat=True)[1], found.footprint > 0
    assert dec[kept].min() > -40 and kept.mean() > 0.7
    assert abs(np.polyfit(density(0, dec[kept]), found.maps[2, kept], 1)[0]) < 0.1
    assert np.std(found.shot_level[kept] * density(0, dec[kept])) < 0.06
    # The points do not cluster, so their power is the shot noise that was stored.
    power = np.mean(found.maps[2:, kept] ** 2, axis=1) * 4 * np.pi / 33**2
    np.testing.assert_allclose(power, np.diag(found.record.options["shot_noise"]), rtol=0.15)


def test_counted_shot_noise_replaces_the_models(run, model, sky):
    rng, edges = np.random.default_rng(0), model.fiducial.grid.bin_edges
    pixels = [np.repeat(np.arange(GRID.size), rng.poisson(0.3 * (1 + x))) for x in sky.galaxies]
    z = np.repeat(edges[:2] + 0.01, list(map(len, pixels)))
    table = {"RA": RA[np.concatenate(pixels)], "DEC": DEC[np.concatenate(pixels)], "Z": z}
    run(catalogue=table, keep_galaxies=True).write("v.fits")
    ln_like = load_likelihood(model, "v.fits", galaxies=True, L_max=20)
    assert ln_like() > max(ln_like(noise_scale=0.7), ln_like(noise_scale=1.4), ln_like(b_g=2))


def test_a_column_names_the_samples(run, model):
    table = scattered(4000, 5)
    near = table["z"] < model.fiducial.grid.bin_edges[1]
    named = {"alpha": table["ra"], "DEC": table["Dec"], "w": table["weight"], "Z": table["z"]}
    named["kind"] = np.where(near, "near", "far")
    found = run(catalogue=named, columns={"ra": "alpha", "weight": "w", "sample": "kind"})
    assert difference(found, run(catalogue=table)) < 1e-4


@pytest.mark.parametrize("field", ["radial", "transverse"])
def test_uneven_noise_is_stored_and_fitted(sky, tmp_path, field, caplog):
    model = Model(experiment(tmp_path, field=field))
    variance = np.where(DEC < 60, 2 + 1.7 * np.cos(np.radians(RA)), 1e3)
    options = {"units": "uK", "nside": 16, "keep_galaxies": True, "ivar": 1 / variance / SIGMA**2}
    found = reconstruct(
        model, noise(2) * variance**0.5, sky.galaxies, max_noise=3 * WHITE, **options
    )
    kept, expected = found.footprint > 0, hp.ud_grade(variance, 16)
    assert not warnings(caplog) and kept.mean() > 0.85
    ratio = found.noise_level[kept] / expected[kept]
    assert ratio.std() < 0.05 * ratio.mean()
    found.write("v.fits")
    assert fits.getval("v.fits", "RECCOFMT", 1) == 4
    np.testing.assert_array_equal(VelocityMaps.read("v.fits").noise_level, found.noise_level)
    ln_like = load_likelihood(model, "v.fits", L_max=20, galaxies=True)
    assert ln_like() > max(ln_like(noise_scale=x) for x in (0.7, 1.4))


def test_templates_are_projected_out(run, model, sky):
    dust = np.cos(np.radians(3 * RA)) * np.cos(np.radians(DEC)) ** 3
    changes = []
    for amount, templates in ((0, dust), (0.3, dust), (0.3, None)):
        galaxies = [x + amount * dust for x in sky.galaxies]
        run(galaxies=galaxies, templates=templates, mask="so", keep_galaxies=True).write(
            "v.fits", True
        )
        ln_like = load_likelihood(model, "v.fits", L_max=12, galaxies=True)
        changes.append(ln_like(fNL=100) - ln_like())
    assert changes[1] == pytest.approx(changes[0], abs=0.01) and changes[2] > changes[0] + 10
    with pytest.raises(InputError, match="repeat the others"):
        run(templates=[dust, 2 * dust + 1])


def test_null_tests_pass_and_a_tsz_fails_one(run, sky):
    """The temperature follows the galaxies, which every one of these tests must undo."""
    tsz = 0.2 * SIGMA * sky.galaxies[0] / sky.galaxies[0].std()
    tables = {"catalogue": scattered(20000, 6), "randoms": scattered(60000, 7)}
    rows = tables["catalogue"]
    # Hot at the near galaxies and cold at the far ones, so only their own samples correlate.
    pixels = hp.ang2pix(NSIDE, rows["ra"], rows["Dec"], lonlat=True)
    spots = np.bincount(pixels, np.where(rows["z"] < 0.5, 0.3, -0.3) * SIGMA, GRID.size)
    signal = run(spots + noise(3), **tables, measured_weights=True, keep_galaxies=True)
    correlation = signal.measured.cross[50:] ** 2 / signal.measured.galaxy_auto[50:]
    assert (correlation.mean(axis=0) > 0.005 * signal.measured.temperature[50:].mean()).all()
    for null, temperature, options in [
        ("difference", [tsz + noise(3), tsz + noise(4)], {}),
        ("rotated", tsz + noise(3), {"mask": "so"}),
        ("shuffled", spots + noise(3), tables),
        ("randoms", spots + noise(3), tables),
    ]:
        assert 0.01 < run(temperature, null=null, **options).null["p_value"] < 0.99
    assert run([tsz + noise(3), noise(4)], null="difference").null["p_value"] < 1e-6


def test_the_command_takes_survey_files(model, sky, capsys):
    grid = Cylinder.band(180, -60, 40)
    for name in ("a", "b"):
        values = np.random.default_rng(ord(name)).normal(size=(3, *grid.shape)) * WHITE / 60
        write_image(f"{name}.fits", values[0], grid, Record(), unit="uK")
    write_image("ivar.fits", np.ones(grid.size), grid, Record())
    Table(scattered(20000, 1)).write("g.fits")
    Table(scattered(40000, 2)).write("r.fits")
    words = f"""reconstruct so_lsst --set n_bins=2 z_max=0.8 ell_max=128 --temperature a.fits b.fits
        --beam 1 2 --ivar ivar.fits --max-noise 2x --catalogue g.fits --randoms r.fits --nside 16
        --columns weight=weight --templates {saved("d.fits", DEC)} --frame G templates=C
        --temperature-mask so --null difference --output v.fits"""
    assert main(words.split()) == 0
    result = VelocityMaps.read("v.fits")
    assert f"p = {result.null['p_value']:.3g}" in capsys.readouterr().out
    assert result.frame == "G" and Path("v.check.png").stat().st_size > 20000


@pytest.mark.parametrize("filler", ["masked", "nan", "zero"])
@pytest.mark.parametrize("which", ["temperature", "overdensity", "counts"])
def test_every_way_of_saying_no_data_gives_one_footprint(run, sky, filler, which):
    outside = DEC > 25
    counts = [np.random.default_rng(0).poisson(50 * (1 + x)).astype(float) for x in sky.galaxies]
    whole = {"temperature": [sky.temperature], "overdensity": sky.galaxies, "counts": counts}[which]
    cut = [
        np.ma.masked_array(x + 1e6 * outside, outside)
        if filler == "masked"
        else np.where(outside, {"nan": np.nan, "zero": 0}[filler], x)
        for x in whole
    ]
    role = "temperature" if which == "temperature" else "galaxies"
    found, expected = run(**{role: cut}), run(**{role: whole}, mask=~outside)
    np.testing.assert_array_equal(found.footprint, expected.footprint)
    assert difference(found, expected) < 1e-3


@pytest.mark.parametrize("mean", [0.05, 3, 3.1])
def test_fillers_among_few_distinct_values(run, mean, caplog):
    """An overdensity made from counts is often -1, and may be exactly zero by chance."""
    deltas = np.random.default_rng(0).poisson(mean, (2, GRID.size)) / mean - 1
    assert run(galaxies=deltas, measured_weights=True).footprint is None and not warnings(caplog)
    outside = (np.abs(RA - 180) < 60) & (np.abs(DEC) < 50)
    expected = run(galaxies=deltas, mask=~outside).footprint
    assert np.mean(run(galaxies=deltas * ~outside).footprint != expected) < 0.02
    np.testing.assert_array_equal(run(noise(1) * ~outside - 7).footprint, expected)


def test_counts_lose_their_coverage_but_not_the_cmbs_hits(run, sky):
    pattern = 0.75 + 0.25 * np.cos(np.radians(2 * RA))
    counts = [1e4 * (1 + x) for x in sky.galaxies]
    options = {"mask": pattern, "keep_galaxies": True}
    plain = run(galaxies=counts, keep_galaxies=True).maps[2:]
    for galaxies in ([x * pattern for x in counts], counts):
        assert np.std(run(galaxies=galaxies, **options).maps[2:] - plain) < 0.1 * plain.std()


def test_small_holes_keep_the_survey(run):
    holes = np.random.default_rng(0).random(GRID.size) > 0.03
    found = run(mask=holes, keep_galaxies=True)
    assert found.footprint.mean() > 0.9
    assert found.shot_level == pytest.approx(1 / 0.97, rel=0.005)


def test_doubtful_maps_are_named(run, sky, caplog):
    sources = noise(1)
    sources[::9000] += 100 * SIGMA
    taper = np.clip((40 - np.abs(DEC)) / 30, 0, 1)
    for word, options in {
        "beam": {"temperature": hp.smoothing(noise(1), np.radians(1.2), iter=0)},
        "sources": {"temperature": sources},
        "not uniform": {"temperature": noise(1) * np.where(DEC > 0, 1.5, 0.7)},
        "apodised": {"galaxies": [x * taper for x in sky.galaxies], "mask": taper},
        "follows the coverage": {
            "galaxies": [(1 + x) * (1 + taper) / 1.3 - 1 for x in sky.galaxies],
            "mask": 1 + taper,
        },
        "states no frame": {"temperature": saved("t.fits", sky.temperature, coord="G")},
    }.items():
        caplog.clear()
        run(measured_weights=True, **options)
        assert word in warnings(caplog)
    caplog.clear()
    run(mask="so")
    run(0.6 * noise(1), measured_weights=True)
    assert not warnings(caplog)


def test_maps_that_are_unlike_the_model_end_in_numbers_or_an_error(run):
    randoms = np.random.default_rng(0).poisson(0.02, (2, GRID.size)).astype(float)
    assert np.isfinite(run(galaxies=randoms, measured_weights=True).maps).all()
    same = noise(1) / SIGMA / 10
    assert np.isfinite(run(noise(1), [same, same], measured_weights=True).maps).all()
    table = scattered(2000, 1)
    for options, cause in [
        ({"catalogue": table, "randoms": table, "measured_weights": True}, "are the same"),
        ({"catalogue": table, "galaxies": randoms}, "either galaxies"),
        ({"catalogue": table, "mask": DEC > 90}, "empty"),
        ({"temperature_mask": DEC > 10, "galaxy_mask": DEC < 0}, "no part of the sky"),
        ({"null": "shuffled"}, "needs a catalogue"),
        ({"null": "difference"}, "needs two maps"),
        ({"max_noise": 10}, "needs ivar"),
        ({"ivar": 1 + 0 * DEC, "max_noise": 1}, "leaves almost nothing"),
        ({"beam": np.nan}, "cannot be removed"),
        ({"frame": {"catalog": "C"}}, "unknown input"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(**options)
