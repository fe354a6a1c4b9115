import itertools
import logging
import shutil
from typing import ClassVar

import numpy as np
import pytest
from cobaya import Likelihood, LoggedError, get_model, run
from helpers import SMALL, cobaya_info, cobaya_model, error_over_diagonal, prepared

from recco_like import Experiment
from recco_like.likelihood.choose import make_fit
from recco_like.simulation.mock import mock_maps
from recco_like.theory.cosmology.camb_solver import solve
from recco_like.theory.cosmology.state import Z_POWER
from recco_like.theory.covariance.prediction import joint_covariance, velocity_and_noise
from recco_like.theory.parts import nuisances

THEORY = "recco_like.VelocityTheory"
CLASS_NAMES = {
    "H0": "H0",
    "ombh2": "omega_b",
    "omch2": "omega_cdm",
    "As": "A_s",
    "ns": "n_s",
    "mnu": "m_ncdm",
}


def covariance(model, point):
    assert np.isfinite(model.loglike(point)[0])
    return np.tensordot(
        model.theory[THEORY].pipeline.multipole_basis,
        model.provider.get_result("velocity_spectra"),
        1,
    )


def test_cobaya_agrees_with_the_direct_calls(small, mock_file):
    model = cobaya_model({"data": mock_file}, free=("b_v", "H0", "electron_A"))
    value, derived = model.loglike({"b_v": 1.2, "H0": 68.0, "electron_A": 0.5})
    direct = prepared(make_fit(mock_file, {"L_max": 12}), small)
    assert value == pytest.approx(direct(b_v=1.2, electron_A=0.5), abs=1e-4)
    derived = dict(zip(model.parameterization.derived_params(), derived, strict=True))
    prediction = small.predict(12, b_v=1.2, electron_A=0.5)
    traces = np.trace(
        np.linalg.solve(prediction.noise["n0"], velocity_and_noise(prediction)[0]), axis1=1, axis2=2
    )
    assert derived["snr_total"] == pytest.approx((2 * prediction.L + 1) @ traces, rel=1e-4)
    z = model.theory[THEORY].z_effective
    assert 0.3 < z < 1.2
    assert derived["fsigma8_eff"] == pytest.approx(
        solve(small.experiment.cosmology).fsigma8(z), rel=1e-5
    )
    moved = covariance(model, {"b_v": 1, "H0": 72.0, "electron_A": 1})
    assert error_over_diagonal(moved, small.predict(12, H0=72.0).total) < 1e-5


def test_each_step_reruns_only_what_it_must_and_nothing_is_stale():
    start = {"H0": 68.0, "ns": 0.96, "photoz_bias": 0.0, "b_v_1": 1.0, "fNL": 0.0, "b_g": 1.0}
    model = get_model(cobaya_info({"galaxies": True}, free=start) | {"timing": True})
    stages = ["camb.transfers", f"{THEORY}.structure", f"{THEORY}.response", THEORY]
    first = model.loglike(start)[0]
    point = dict(start)
    for name, skipped in {
        "fNL": 3,
        "b_g": 3,
        "b_v_1": 3,
        "photoz_bias": 2,
        "ns": 1,
        "H0": 0,
    }.items():
        before = [model.theory[stage].timer.n for stage in stages]
        point[name] += 0.01
        assert model.loglike(point)[0] != first
        assert [model.theory[s].timer.n - n for s, n in zip(stages, before, strict=True)] == [
            0
        ] * skipped + [1] * (4 - skipped)
    assert model.loglike(start, cached=False)[0] == first


def test_default_priors_give_finite_values_or_rejections():
    info = cobaya_info({"class": "recco_like.MaskedLikelihood", "mask": "so", "galaxies": True})
    info["params"] = Experiment.load(SMALL).cosmology | {
        "fNL": {"prior": {"min": -500, "max": 500}}
    }
    model = get_model(info)
    assert set(model.parameterization.sampled_params()) == {
        "fNL",
        "electron_A",
        "photoz_sigma0",
        "photoz_bias",
    }
    draws = model.prior.sample(200, random_state=np.random.default_rng(0))
    corners = itertools.product(*model.prior.bounds(confidence=0.999999))
    assert all(np.isfinite(model.loglike(np.array(point))[0]) for point in [*draws, *corners])


def test_only_unphysical_points_are_rejected():
    model = cobaya_model(free=("photoz_sigma0", "noise_scale"))
    assert model.loglike({"photoz_sigma0": -0.01, "noise_scale": 1})[0] == -np.inf
    assert model.loglike({"photoz_sigma0": 0.05, "noise_scale": -1})[0] == -np.inf
    model.likelihood["fit"].fit.log_likelihood = lambda terms: [][0]
    with pytest.raises(IndexError):
        model.loglike({"photoz_sigma0": 0.05, "noise_scale": 1})


@pytest.mark.parametrize(
    ("likelihood", "theory", "params", "cause"),
    [
        ({"data": "absent.fits"}, {}, {}, "absent.fits: no such file"),
        ({"data": None}, {}, {}, "data is required"),
        ({"L_max": "sixty"}, {}, {}, "L_max must be of type int"),
        ({"f_sky": 1.5}, {}, {}, "f_sky"),
        ({"class": "recco_like.MaskedLikelihood"}, {}, {}, "mask"),
        ({}, {"noise_terms": ["n0", "fien"]}, {}, "did you mean 'fine'"),
        ({}, {"noise_terms": ["fine"]}, {}, "must include n0"),
        ({}, {}, {"omk": 0.01}, "curvature"),
    ],
)
def test_bad_input_stops_at_start_up(likelihood, theory, params, cause):
    info = cobaya_info(likelihood, **theory)
    info["params"] |= params
    with pytest.raises(LoggedError, match=cause):
        get_model(info)


def test_an_idle_parameter_is_reported(caplog):
    with caplog.at_level(logging.WARNING):
        cobaya_model(free=("fNL",))
    assert "fNL is sampled" in caplog.text


def test_a_forgotten_cosmological_parameter_is_reported(caplog):
    info = cobaya_info()
    del info["params"]["ns"], info["params"]["w"]
    get_model(info)
    assert "does not give ns, so" in caplog.text


def test_other_parameterisations(small):
    info = cobaya_info()
    info["theory"]["camb"] = {"extra_args": {"dark_energy_model": "ppf"}}
    others = {"cosmomc_theta": 0.0104, "mnu": 0.3, "w": -0.9, "wa": -0.4}
    info["params"] |= others | {"sigma8": 0.75, "As": {"derived": True}, "H0": {"derived": True}}
    model = get_model(info)
    derived = model.loglikes({"b_v": 1}, as_dict=True)[1]
    assert (
        error_over_diagonal(
            covariance(model, {"b_v": 1}), small.predict(12, As=derived["As"], **others).total
        )
        < 1e-3
    )


@pytest.mark.parametrize(
    "changes",
    [{}, {"H0": 63.0, "ombh2": 0.026, "omch2": 0.11, "As": 2.5e-9, "ns": 0.92, "mnu": 0.2}],
)
def test_classy_agrees_with_camb(small, changes):
    pytest.importorskip("classy")
    info, cosmology = (
        cobaya_info({"galaxies": True, "L_max": 40}, free=("fNL",)),
        small.experiment.cosmology,
    )
    del info["theory"]["camb"]
    info["theory"]["classy"] = {"extra_args": {"N_ncdm": 1, "N_ur": 2.0308, "non_linear": "none"}}
    info["params"] = {
        name: value for name, value in info["params"].items() if name not in cosmology
    }
    info["params"] |= {theirs: (cosmology | changes)[ours] for ours, theirs in CLASS_NAMES.items()}
    expected = joint_covariance(small.predict(40, fNL=50, **changes))
    assert error_over_diagonal(covariance(get_model(info), {"fNL": 50}), expected) < 5e-3


class Neighbour(Likelihood):
    """Asks for P(k) at redshifts right beside ours, and to a higher k."""

    params: ClassVar = {}

    def get_requirements(self):
        return {"Pk_interpolator": {"z": Z_POWER[1:20] + 2e-5, "k_max": 3, "nonlinear": False}}

    def logp(self, **params):
        return 0.0


def test_beside_other_likelihoods_and_a_second_instance(small):
    info, second = cobaya_info(free=("b_v", "two_b_v")), SMALL | {"n_bins": 2}
    info["theory"]["second"] = {"class": THEORY, "experiment": second, "prefix": "two_"}
    info["params"] = {
        f"two_{p}": n.fiducial for p, n in nuisances(Experiment.load(second)).items()
    } | info["params"]
    info["likelihood"] |= {
        "other": {
            "class": "recco_like.PCLikelihood",
            "data": "asimov",
            "L_max": 8,
            "prefix": "two_",
        },
        "joint": {
            "class": "recco_like.PCLikelihood",
            "data": "asimov",
            "L_min": 13,
            "L_max": 15,
            "galaxies": True,
        },
        "gaussian": {"mean": [1.0], "cov": [[0.01]], "input_params": ["b_v"]},
        "neighbour": Neighbour,
    }
    model = get_model(info)
    base, moved = (model.loglikes({"b_v": 1, "two_b_v": x}, as_dict=True)[0] for x in (1, 0.5))
    assert [name for name in base if base[name] != moved[name]] == ["other"]
    assert (
        error_over_diagonal(
            covariance(model, {"b_v": 1, "two_b_v": 1}), joint_covariance(small.predict(15))
        )
        < 1e-3
    )
    assert base["fit"] == pytest.approx(
        prepared(make_fit("asimov", {"L_max": 12}), small)(), abs=1e-3
    )


def test_resume_minimize_and_post(small, mock_file, tmp_path):
    data, experiment = shutil.copy(mock_file, tmp_path / "v.fits"), tmp_path / "e.yaml"
    experiment.write_text(str(SMALL))

    def chain(samples, **options):
        info = cobaya_info({"data": str(data)}, experiment=str(experiment))
        info["params"]["b_v"] = {"prior": {"min": 0, "max": 3}}
        info |= {
            "sampler": {"mcmc": {"max_samples": samples, "seed": 1, "Rminus1_stop": 0}},
            "output": str(tmp_path / "c"),
        }
        return run(info, **options)[1]

    chain(100)
    samples = chain(400, resume=True).products()["sample"]
    assert len(samples) == 400
    best = chain(400, minimize=True).products()["minimum"]
    assert abs(best["b_v"] - samples.mean()[0]) < np.sqrt(samples.cov()[0, 0])
    added = {"likelihood": {"pull": "lambda b_v: -0.5 * ((b_v - 2) / 0.5) ** 2"}}
    reweighted = run({"output": str(tmp_path / "c"), "post": {"suffix": "p", "add": added}})[1]
    assert reweighted.products()["sample"][0].mean()[0] > samples.mean()[0]

    def refused(cause):
        with pytest.raises(LoggedError, match="Resuming not possible"):
            chain(500, resume=True)
        with pytest.raises(LoggedError, match=cause):
            run(str(tmp_path / "c.updated.yaml"), resume=True)

    mock_maps(small, {}, seed=9, nside=16).write(data, overwrite=True)
    refused("v.fits, or its mask, has changed")
    shutil.copy(mock_file, data)
    experiment.write_text(str(SMALL | {"gas_profile": "SH"}))
    refused("the experiment, or the option shortcut, has changed")


@pytest.mark.parametrize("case", ["unwise_8", "unwise_32", "lsst_y1"])
def test_real_inputs(outside, case):
    noise = next((outside / "cmb_noise").iterdir())
    experiment = {"cmb_noise_file": str(noise), "cmb_noise_column": 1}
    if case == "lsst_y1":
        experiment |= {"nz_file": str(outside / "nz" / "lens_lssty1.nz"), "galaxy_density": 18}
    else:
        experiment |= {"base": "so_unwise", "n_bins": int(case[7:]), "nz_columns": [0, 1]}
        experiment |= {"nz_file": str(outside / "nz" / "normalised_dndz_cosmos.txt")}
    model = cobaya_model(
        {"galaxies": case == "lsst_y1"}, free=("b_v", "nz_shift_0"), experiment=experiment
    )
    peak, *others = (
        model.loglike({"b_v": b, "nz_shift_0": dz})[0]
        for b, dz in ([1, 0], [0.8, 0], [1.2, 0], [1, 0.05])
    )
    assert all(-np.inf < value < peak for value in others)
