"""What `reconstruct` returns: its summary, its record and its components."""

import hashlib
from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from recco_like import Experiment, InputError, Model, measure, reconstruct, simulate
from recco_like.io.velocity_maps import VelocityMaps

WHITE = 20000.0
HEIGHT = hp.pix2vec(64, np.arange(12 * 64**2))[2]
NOISE = np.random.default_rng(0).normal(0, WHITE / hp.nside2resol(64, arcmin=True), HEIGHT.size)
KEYS = {"survey": "spectroscopic", "n_bins": 2, "z_min": 0.2, "z_max": 0.3, "foregrounds": []}
KEYS |= {"ell_min": 72, "ell_max": 128, "galaxy_density": 2e-3, "nz_smail": [0.0, 4.0, 0.8]}
USUAL = {"units": "uK", "nside": 16, "frame": "C"}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("band") / "band.txt"
    np.savetxt(path, [[150, 1, WHITE]])
    return Model(Experiment.load(KEYS, instrument_file=path))


def rows(count, seed):
    rng = np.random.default_rng(seed)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return {"RA": rng.uniform(0, 360, count), "DEC": dec, "Z": rng.uniform(0.2, 0.3, count)}


@pytest.mark.parametrize(
    ("loudness", "options"),
    [
        (3, {"measured_weights": True}),
        (1, {}),
        (1, {"estimator": "maps"}),
        (3, {"ivar": np.ones(HEIGHT.size)}),
    ],
    ids=["measured", "fewer galaxies", "counted shot noise", "deep as the ivar says"],
)
def test_components_of_noise_have_unit_power(model, loudness, options):
    """There are 30 times fewer galaxies than in the model."""
    maps = reconstruct(model, loudness * NOISE, catalogue=rows(5000, 1), **USUAL, **options)
    power = [hp.anafast(values, lmax=32)[8:] for values in maps.principal_components(model).maps]
    assert np.mean(power) == pytest.approx(1, abs=0.15)


def test_the_steps_have_the_defaults_of_reconstruct_galaxy_by_galaxy(model):
    tables = {"catalogue": rows(9000, 1), "randoms": rows(30000, 2)}
    mask = 1.0 * (HEIGHT > -0.4)
    cmb = measure.open_temperature(model, NOISE, units="uK")
    survey = measure.open_catalogues(model, **tables)
    observed = measure.find_footprint(cmb, survey, nside=16, other_masks=mask)
    templates = measure.open_templates(HEIGHT, observed)
    galaxies = measure.list_galaxies(model, survey, observed)
    alms = measure.temperature_alms(cmb, observed)
    estimate = measure.estimate_by_galaxy(model, observed, cmb, alms, galaxies, templates)
    by_steps = measure.velocity_maps(model, estimate)
    whole = reconstruct(model, NOISE, **tables, temperature_mask=mask, templates=HEIGHT, **USUAL)
    np.testing.assert_array_equal(by_steps.maps, whole.maps)
    assert by_steps.frame == whole.frame
    assert "of 9000 galaxies" in str(whole).lower() and "galaxy by galaxy" in str(whole)


def test_a_file_records_its_options_its_inputs_and_its_sky(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sky_model = Model(Experiment.load(model.experiment, gas_model="ejected"))
    simulate(sky_model, 64, 1, slice_width=500).write("sky")
    maps = reconstruct(model, "sky/temperature.fits", "sky/galaxies.fits", mask="so", nside=8)
    maps.write("v.fits")
    record = VelocityMaps.read("v.fits").record
    assert record.sky.keys["gas_model"] == "ejected" != record.experiment.get("gas_model")
    assert record.reconstruction.items() >= {"mask": "so", "nside": 8, "estimator": "maps"}.items()
    digest = hashlib.sha256(Path("sky/galaxies.fits").read_bytes()).hexdigest()
    assert record.inputs["galaxies"] == [{"name": "galaxies.fits", "sha256": digest}]
    texts = [text.get_text() for text in maps.plot().subfigs[0].texts]
    assert "sky/temperature.fits" in texts[0]


@pytest.mark.parametrize("kind", ["maps", "survey"])
def test_a_sky_in_memory_gives_what_its_files_give(model, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    observing = {"mask": "so"}
    files = {"temperature": "temperature.fits", "galaxies": "galaxies.fits"}
    if kind == "survey":
        hp.write_map("depth.fits", 2 + HEIGHT, coord="C", dtype=float)
        observing = {"car": 60, "channels": True, "depth": "depth.fits", "catalogue": True}
        observing |= {"max_galaxies": 9000, "randoms": 3}
        files = {"temperature": "temperature_150.fits", "ivar": "ivar_150.fits"}
        files |= {"catalogue": "catalogue.fits", "randoms": "randoms.fits"}
    sky = simulate(model, 64, 1, slice_width=500, **observing)
    sky.write(".")
    options = {"nside": 16, "measured_weights": True, "keep_galaxies": True}
    in_memory = reconstruct(model, sky, **options)
    from_files = reconstruct(model, **files, **options)
    scale = np.nanstd(from_files.maps, axis=1, keepdims=True)
    np.testing.assert_allclose(in_memory.maps / scale, from_files.maps / scale, atol=1e-4)
    assert in_memory.frame == from_files.frame
    for name in ("seed", "truth", "rows", "reconstruction"):
        assert getattr(in_memory.record, name) == getattr(from_files.record, name)
    assert in_memory.record.sky.terms == from_files.record.sky.terms
    assert len(in_memory.plot_against_truth(sky).axes) > 3


def test_tables_in_memory_have_checksums_of_their_values(model):
    table = rows(2000, 1)
    changed = table | {"Z": table["Z"][::-1]}
    first, same, other = (
        reconstruct(model, NOISE, catalogue=catalogue, **USUAL).record.inputs
        for catalogue in (table, dict(table), changed)
    )
    assert first == same
    assert first["catalogue"] != other["catalogue"]


def test_degenerate_templates_are_named(model):
    templates = [HEIGHT, np.roll(HEIGHT, 9000), HEIGHT**2, 3 * HEIGHT - HEIGHT**2]
    cause = "template 0, template 2, template 3 are degenerate.*leave out template 3"
    with pytest.raises(InputError, match=cause):
        reconstruct(model, NOISE, catalogue=rows(2000, 1), templates=templates, **USUAL)
