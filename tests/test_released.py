"""What the releases computed and stored. The scripts in released/ made the files with them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cobaya import run
from released import pins
from released import pins_aec22e4 as second
from released import pins_b1a0660 as third

from recco_like import Experiment, Model, load_likelihood
from recco_like.data.velocity import VelocityMaps

FOLDER = Path(pins.__file__).parent
PINNED = json.loads((FOLDER / "pins.json").read_text())
SECOND = json.loads((FOLDER / "aec22e4" / "pins.json").read_text())
THIRD = json.loads((FOLDER / "b1a0660" / "pins.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def check_cobaya(found, pinned):
    assert found["sampled"] == pinned["sampled"]
    assert found["derived"] == pytest.approx(pinned["derived"], rel=1e-4)
    assert found["ln L"] == pytest.approx(pinned["ln L"], rel=1e-4)


def check_direct(model, likelihoods, pinned):
    for name, options in likelihoods.items():
        options = {key: value for key, value in options.items() if key != "class"}
        found = load_likelihood(model, **options)(**pins.POINT)
        assert found == pytest.approx(pinned["ln L"][name], rel=1e-4)


def check_differences(model, preset):
    found = third.differences(model, "asimov", third.ASIMOV, third.PRESET_STEPS)
    assert found == pytest.approx(THIRD["differences"][preset], abs=0.01)


def check_resumes(info, chain, length):
    """The old rows stay, and the resumed model gives them the ln P that they were stored with."""
    before = np.loadtxt(chain)
    model = run(info, resume=True)[1].model
    after = np.loadtxt(chain)
    assert len(after) == length
    np.testing.assert_array_equal(after[: len(before)], before)
    last_point = before[-1, 2 : 2 + model.prior.d()]
    assert -model.logpost(last_point) == pytest.approx(before[-1, 1], abs=0.01)


@pytest.mark.parametrize("preset", pins.PRESETS)
def test_presets_keep_their_numbers(preset, tmp_path):
    model, likelihoods = Model(Experiment.load(preset)), pins.likelihoods(preset, tmp_path)
    found = pins.spectra(model)
    assert found.keys() == PINNED[preset]["spectra"].keys()
    for name, values in PINNED[preset]["spectra"].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, err_msg=name)
    check_cobaya(pins.through_cobaya(preset, likelihoods), PINNED[preset])
    check_direct(model, likelihoods, PINNED[preset])
    check_differences(model, preset)


def test_stored_maps_are_fitted_with_their_measured_weights(stored):
    check_cobaya(pins.through_cobaya(pins.SKY, pins.STORED), PINNED["stored"])
    check_direct(Model(Experiment.load(pins.SKY)), pins.STORED, PINNED["stored"])


def test_an_old_chain_resumes(stored):
    check_resumes(pins.chain_input(14), "chain/c.1.txt", 14)


@pytest.fixture
def stored_second(stored, monkeypatch):
    monkeypatch.chdir("aec22e4")


@pytest.mark.parametrize("preset", second.PRESETS)
def test_realistic_presets_keep_their_numbers(preset):
    point = second.point_for(preset)
    model = Model(Experiment.load(preset))
    check_differences(model, preset)
    found = pins.spectra(model, point)
    for name, values in SECOND[preset]["spectra"].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, err_msg=name)
    check_cobaya(pins.through_cobaya(preset, second.ASIMOV, point), SECOND[preset])


def test_users_classes_keep_their_numbers():
    check_cobaya(pins.through_cobaya(second.USERS, second.ASIMOV), SECOND["users"])


def test_files_of_format_2_are_fitted_as_before(stored_second):
    check_cobaya(pins.through_cobaya(second.SURVEY, second.STORED), SECOND["stored"])
    check_direct(Model(Experiment.load("maps.fits.gz")), second.STORED, SECOND["stored"])


def test_images_and_a_catalogue_reconstruct_as_before(stored_second):
    found = second.reconstructed(Model(Experiment.load(second.SURVEY)))
    pinned = VelocityMaps.read("maps.fits.gz")
    scale = np.nanstd(pinned.maps, axis=1)[:, None]
    np.testing.assert_allclose(found.maps / scale, pinned.maps / scale, atol=1e-3)
    for name in ("footprint", "noise_level", "shot_level", "templates"):
        np.testing.assert_allclose(getattr(found, name), getattr(pinned, name), atol=1e-4)
    np.testing.assert_allclose(found.record.options["shot_noise"], pinned.record.shot_noise, 1e-6)
    assert found.record.rows == pinned.record.rows


def test_a_chain_of_the_second_release_resumes(stored_second):
    check_resumes(second.chain_input(9), "chain/c.1.txt", 9)


@pytest.fixture
def stored_third(stored, monkeypatch):
    monkeypatch.chdir("b1a0660")


@pytest.mark.parametrize("preset", third.PRESETS)
def test_desi_presets_keep_their_numbers(preset):
    model = Model(Experiment.load(preset))
    check_differences(model, preset)
    found = pins.spectra(model)
    for name, values in THIRD[preset]["spectra"].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, err_msg=name)
    check_cobaya(pins.through_cobaya(preset, second.ASIMOV), THIRD[preset])


@pytest.mark.parametrize("name", third.FITS)
def test_files_of_every_format_keep_their_differences_of_ln_L(name):
    found = third.file_differences(name, FOLDER)
    assert found == pytest.approx(THIRD["differences"][name], abs=0.01)


def test_every_kind_of_users_class_keeps_its_differences_of_ln_L():
    model = Model(Experiment.load(third.USERS))
    found = third.differences(model, "asimov", third.ASIMOV, third.USERS_STEPS)
    assert found == pytest.approx(THIRD["users"], abs=0.01)


def test_two_channels_reconstruct_galaxy_by_galaxy_as_before(stored_third):
    found = third.reconstructed(Model(Experiment.load(third.SURVEY)))
    pinned = VelocityMaps.read("maps.fits.gz")
    scale = np.nanstd(pinned.maps, axis=1)[:, None]
    np.testing.assert_allclose(found.maps / scale, pinned.maps / scale, atol=1e-3)
    np.testing.assert_array_equal(found.footprint, pinned.footprint)


@pytest.mark.parametrize("name", ["k", "mock"])
def test_a_fast_chain_from_the_command_input_resumes(stored_third, name):
    check_resumes(third.chain_input(name, 15), f"chains/{name}.1.txt", 15)
