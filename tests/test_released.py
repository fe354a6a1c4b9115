"""What release 49b7039 computed and stored. released/pins.py made the files with that release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cobaya import run
from released import pins

from recco_like import Experiment, Model, load_likelihood

FOLDER = Path(pins.__file__).parent
PINNED = json.loads((FOLDER / "pins.json").read_text())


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


@pytest.mark.parametrize("preset", pins.PRESETS)
def test_presets_keep_their_numbers(preset, tmp_path):
    model, likelihoods = Model(Experiment.load(preset)), pins.likelihoods(preset, tmp_path)
    found = pins.spectra(model)
    assert found.keys() == PINNED[preset]["spectra"].keys()
    for name, values in PINNED[preset]["spectra"].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, err_msg=name)
    check_cobaya(pins.through_cobaya(preset, likelihoods), PINNED[preset])
    check_direct(model, likelihoods, PINNED[preset])


def test_stored_maps_are_fitted_with_their_measured_weights(stored):
    check_cobaya(pins.through_cobaya(pins.SKY, pins.STORED), PINNED["stored"])
    check_direct(Model(Experiment.load(pins.SKY)), pins.STORED, PINNED["stored"])


def test_an_old_chain_resumes(stored):
    before = np.loadtxt("chain/c.1.txt")
    run(pins.chain_input(14), resume=True)
    after = np.loadtxt("chain/c.1.txt")
    assert len(after) == 14
    np.testing.assert_array_equal(after[: len(before)], before)
