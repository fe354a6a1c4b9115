"""Data files hold their experiment and their filters, so any sky can be fitted to them."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from released import pins_aec22e4 as second

from recco_like import Experiment, InputError, Model, load_likelihood
from recco_like.cli import main
from recco_like.data.record import Record
from recco_like.data.velocity import VelocityMaps
from recco_like.simulation.mock import mock_maps

KEYS = {"n_bins": 2, "z_max": 0.8, "ell_max": 3000, "gas_model": "ejected", "non_gaussian": True}
JOINT = {"galaxies": True, "L_max": 20}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Maps and band powers whose experiment had two tables, which are gone."""
    folder = tmp_path_factory.mktemp("alone")
    z = np.linspace(0, 2, 101)
    np.savetxt(folder / "nz.txt", np.c_[z, z**2 * np.exp(-z / 0.15)])
    np.savetxt(folder / "bands.txt", [[90, 2, 10], [150, 1.4, 12]])
    tables = {"nz_file": folder / "nz.txt", "instrument_file": folder / "bands.txt"}
    model = Model(Experiment.load(KEYS | tables))
    mock_maps(model, {}, 1, 16, galaxies=True).write(folder / "v.fits")
    np.save(folder / "ln_L.npy", load_likelihood(model, folder / "v.fits", **JOINT)(b_v=0.8))
    for path in tables.values():
        path.unlink()
    assert main(f"bandpowers {folder}/v.fits --L-max 20 --output {folder}/b.sacc".split()) == 0
    return folder


def test_a_file_is_its_own_experiment(folder):
    experiment = Experiment.load(folder / "v.fits")
    assert experiment == Experiment.load(folder / "b.sacc")
    found = load_likelihood(Model(experiment), folder / "v.fits", **JOINT)(b_v=0.8)
    assert found == pytest.approx(np.load(folder / "ln_L.npy"), rel=1e-9)


def test_another_gas_is_seen_through_the_same_filters(folder):
    path = folder / "b.sacc"
    ejected = load_likelihood(Model(Experiment.load(path)), path)
    model = Model(Experiment.load(path, gas_model="battaglia"))
    assert load_likelihood(model, path)() == pytest.approx(ejected(gas_log_Mc=8, gas_beta=3))
    assert abs(ejected() - ejected(gas_log_Mc=8)) > 10
    # The weights were made for the fainter gas, so the response is well above one.
    assert (model.predict(4).response[0].sum(axis=1) > 1.3).all()


@pytest.mark.parametrize("key", [{"n_bins": 3}, {"ell_min": 500}, {"channel": 90}, {"H0": 70}])
def test_a_key_that_would_change_the_estimator_is_refused(folder, key):
    with pytest.raises(InputError, match=f"v.fits was made for another experiment: {min(key)}"):
        Experiment.load(folder / "v.fits", **key)


def test_each_realisation_has_the_noise_of_its_own_file(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    maps = VelocityMaps.read(folder / "v.fits")
    for name, coverage in (("0000", 1.0), ("0001", 0.8)):
        replace(maps, record=replace(maps.record, coverage=coverage)).write(f"v{name}.fits")
    assert main(["mock", "v{}.fits", "--nside=4", "--realisations=2", "--output=m{}.fits"]) == 0
    assert main(["mock", "v0001.fits", "--nside=4", "--seed=1", "--output=alone.fits"]) == 0
    assert Path("m0001.fits").read_bytes() == Path("alone.fits").read_bytes()


def test_an_old_file_has_its_filters_made_again(folder, tmp_path):
    maps = VelocityMaps.read(folder / "v.fits")
    replace(maps, filters=None).write(tmp_path / "old.fits")
    found = [
        load_likelihood(Model(Experiment.load(path, gas_theta=3, cib_scale=2)), path, **JOINT)()
        for path in (tmp_path / "old.fits", folder / "v.fits")
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_an_old_file_keeps_the_filters_of_a_distribution_that_is_cut_off(tmp_path):
    z = np.linspace(0.37, 0.83, 200)
    np.savetxt(tmp_path / "nz.txt", np.c_[z, z**1.5], header="z dndz")
    keys = {"photoz_sigma0": 0, "z_min": 0.4, "z_max": 0.8, "n_bins": 4, "ell_max": 600}
    keys |= {"nz_file": tmp_path / "nz.txt", "galaxy_density": 0.2, "foregrounds": []}
    model = Model(Experiment.load(keys))
    old = replace(model.origin(Record("velocity")), filters=None)
    released = [3.961494e-6, 3.403704e-6, 3.031938e-6, 2.696206e-6]  # by aec22e4
    np.testing.assert_allclose(np.diag(model.for_data(old).fiducial.n0), released, rtol=1e-4)
    assert model.fiducial.n0[0, 0] < 0.95 * released[0]


def test_old_band_powers_need_their_tables_again(tmp_path):
    shutil.copytree(Path(second.__file__).parent / "aec22e4", tmp_path, dirs_exist_ok=True)
    with pytest.raises(InputError, match=r"bands\.sacc has only a digest of its instrument_file"):
        Experiment.load(tmp_path / "bands.sacc")
    found = Experiment.load(tmp_path / "bands.sacc", instrument_file=tmp_path / "bands.txt")
    assert found == Experiment.load(tmp_path / "maps.fits.gz")


def test_a_data_file_never_causes_an_import(folder, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("planted.py").write_text("open('imported', 'w')")
    maps = VelocityMaps.read(folder / "v.fits")
    keys = maps.record.experiment | {"gas_model": "planted.A", "covariance_terms": ["planted.B"]}
    maps = replace(maps, record=replace(maps.record, experiment=keys))
    maps.write("new.fits")
    replace(maps, filters=None).write("old.fits")
    with pytest.raises(InputError, match=r"gas_model planted\.A, which is not ours"):
        Experiment.load("new.fits")
    assert Model(Experiment.load("new.fits", gas_model="ejected")).experiment.covariance_terms == ()
    assert "planted.B" in caplog.text
    with pytest.raises(InputError, match="cannot be made again without its gas_model"):
        Model(Experiment.load("old.fits", gas_model="ejected"))
    assert not Path("imported").exists()


def test_a_file_that_is_not_ours_is_refused(tmp_path):
    import healpy as hp

    hp.write_map(tmp_path / "other.fits", np.ones(12), dtype=float)
    with pytest.raises(InputError, match=r"other\.fits does not record its experiment"):
        Experiment.load(tmp_path / "other.fits")
