"""`recco-like input`: that Cobaya runs what it writes, and with the right ln L."""

import logging
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file

from recco_like import Experiment, Model, load_likelihood
from recco_like.cli import main
from recco_like.io.velocity_maps import VelocityMaps

SMALL = "so_lsst --set n_bins=2 z_max=0.8 ell_max=3000 gas_model=ejected"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, dec = tmp_path_factory.mktemp("input"), hp.pix2ang(16, range(3072), lonlat=True)[1]
    for seed, (name, seen) in enumerate(
        {"north": dec > 5, "south": dec < -5, "both": dec < 40}.items()
    ):
        hp.write_map(mask := folder / f"{name}_mask.fits", seen, coord="C", dtype=float)
        more = f"--nside 16 --galaxies --seed {seed} --mask {mask} --output {folder}/{name}.fits"
        assert main(f"mock {SMALL} {more}".split()) == 0
    return folder


@pytest.fixture
def folder(made, monkeypatch):
    monkeypatch.chdir(made)


def written(*words):
    assert main(["input", *words, "--output", "run.yaml", "--overwrite"]) == 0
    info = yaml_load_file("run.yaml")
    return {key: info[key] for key in ("theory", "likelihood", "params")}


def fiducial(model, **changes):
    info = model.parameterization.sampled_params_info()
    return {p: x["ref"]["loc"] for p, x in info.items()} | changes


def test_a_sacc_file_alone_gives_a_model_with_its_own_cosmology(
    folder, tmp_path, monkeypatch, caplog
):
    assert main(f"bandpowers both.fits --L-max 20 --output {tmp_path}/b.sacc".split()) == 0
    monkeypatch.chdir(tmp_path)
    model = get_model(written("b.sacc", "--fnl"))
    sampled = set(model.parameterization.sampled_params())
    assert {"fNL", "b_v_knot_1", "b_g_knot_0", "shot_noise_scale", "noise_scale"} <= sampled
    assert not {"b_v", "gas_log_Mc", "H0"} & sampled
    own = Model(Experiment.load("b.sacc"))
    ln_L, derived = model.loglike(fiducial(model))
    assert ln_L == pytest.approx(load_likelihood(own, "b.sacc")(), abs=0.05)
    assert not [one for one in caplog.records if one.levelno >= logging.WARNING]

    # The same filters, on Battaglia's gas, give the unit.
    unit = Model(Experiment.load("b.sacc", gas_model="battaglia")).predict(2)
    each = own.predict(2).kernel @ np.gradient(unit.chi) / (unit.kernel @ np.gradient(unit.chi))
    found = dict(zip(model.parameterization.derived_params(), derived, strict=True))
    assert each.min() < found["b_v_battaglia"] < each.max() < 0.5


def test_b_v_battaglia_is_the_bias_for_battaglias_gas(folder):
    info = written("both.fits", "--set", "gas_model=battaglia")
    model = get_model(info | {"params": info["params"] | {"b_v_battaglia_1": None}})
    found = model.logposterior(fiducial(model, b_v_knot_0=0.4, b_v_knot_1=0.4), as_dict=True)[
        "derived"
    ]
    assert [found["b_v_battaglia"], found["b_v_battaglia_1"]] == pytest.approx([0.4, 0.4], rel=2e-3)


def test_two_patches_share_the_gas_and_fnl(folder):
    info = written("north.fits", "south.fits", "--fnl")
    model = get_model(info)
    sampled = set(model.parameterization.sampled_params())
    assert {"fNL", "b_v_knot_0", "north_noise_scale", "south_b_g_knot_0"} <= sampled
    assert not {"north_fNL", "south_b_v_knot_0"} & sampled
    point = {"fNL": 30, "b_v_knot_0": 0.7}
    found = model.loglikes(fiducial(model, **point))[0]
    for name, ln_L in zip(("north", "south"), found, strict=True):
        own = Model(Experiment.load(info["theory"][f"{name}_theory"]["experiment"]))
        options = {"mask": f"{name}_mask.fits", "galaxies": True, "L_min": 2, "L_max": 32}
        assert ln_L == pytest.approx(
            load_likelihood(own, f"{name}.fits", **options)(**point), abs=0.1
        )

    info["theory"]["south_theory"]["experiment"]["knots"] = [0.1, 0.9]
    with pytest.raises(LoggedError, match="b_v_knot_0"):
        get_model(info)
    info["theory"]["south_theory"]["shared"] = ["gaz_*"]
    with pytest.raises(LoggedError, match=r"shared: unknown parameter 'gaz_\*'"):
        get_model(info)


def test_skies_that_overlap_are_refused_or_warned_of(folder, capsys, caplog):
    assert main(["input", "north.fits", "both.fits", "--output", "other.yaml"]) == 1
    assert "overlap on 6" in capsys.readouterr().err and not Path("other.yaml").exists()
    info = written("north.fits", "south.fits")
    info["likelihood"]["south_fit"]["data"] = "both.fits"
    get_model(info | {"params": info["params"] | {"b_v": {"prior": {"min": 0, "max": 2}}}})
    assert "not independent" in caplog.text and "b_v and b_v_knot_* are degenerate" in caplog.text


def test_real_data_get_all_the_physics_and_planck(folder):
    maps = VelocityMaps.read("north.fits")
    replace(maps, record=replace(maps.record, truth=None)).write("real.fits")
    info = written("real.fits", "--cosmology")
    experiment = Experiment.load(info["theory"]["recco_like.VelocityTheory"]["experiment"])
    assert experiment.relativistic and experiment.non_gaussian and experiment.galaxy_knots
    assert experiment.one_loop and experiment.own_loops and experiment.cal_variance == 0
    assert "radio" in experiment.foregrounds and experiment.beam_error > 0
    assert info["likelihood"]["planck"]["mean"][2] == info["params"]["H0"]["ref"] == 67.36


def test_a_mock_of_maps_has_their_sky(folder, tmp_path):
    assert main(f"mock north.fits --output {tmp_path}/mock.fits".split()) == 0
    ours, theirs = (VelocityMaps.read(x).maps[0] for x in (tmp_path / "mock.fits", "north.fits"))
    np.testing.assert_array_equal(np.isfinite(ours), np.isfinite(theirs))


def test_a_fixed_fnl_of_zero_changes_only_the_cost(folder):
    keys = "north.fits", "--set", "non_gaussian=true"
    fixed, free = get_model(written(*keys)), get_model(written(*keys, "--fnl"))
    ln_L = [one.loglike(fiducial(one, b_g_knot_0=1.1))[0] for one in (fixed, free)]
    assert ln_L[0] == pytest.approx(ln_L[1], abs=1e-6)
    assert not fixed.provider.get_result("velocity_response").response.fnl
