"""The fast cosmology, against CAMB itself."""

import sys

import numpy as np
import pytest
from cobaya import Likelihood, LoggedError, get_model, run
from helpers import SMALL, cobaya_info, error_over_diagonal

from recco_like import Experiment, InputError, Model
from recco_like.theory.cosmology import camb_solver, emulator
from recco_like.theory.cosmology.fast import FastSolver
from recco_like.theory.cosmology.state import Z_POWER

pytest.importorskip("emu_pk")

FAST = "recco_like.FastCosmology"
FIDUCIAL = Experiment.load(SMALL).cosmology
MOVED = {"H0": 64.0, "omch2": 0.128, "ns": 0.93, "mnu": 0.25, "w": -0.85, "wa": -0.4}
K = np.geomspace(1e-4, 2, 60)


def fast(info, **options):
    others = {name: value for name, value in info["theory"].items() if name != "camb"}
    return info | {"theory": {FAST: options} | others}


def alone(solver, params, needs, **options):
    """A model of the solver and one likelihood that has these requirements."""

    class Needy(Likelihood):
        def get_requirements(self):
            return needs

        def logp(self, **params):
            return 0.0

    info = {"theory": {solver: options}, "likelihood": {"needy": Needy}, "params": params}
    return get_model(info | {"debug": 30})


def test_it_is_camb_at_the_reference_and_near_it_elsewhere():
    solver = FastSolver(FIDUCIAL)
    for point, tolerance in ((FIDUCIAL, 1e-12), (FIDUCIAL | MOVED, 5e-3)):
        found, expected = solver(point), camb_solver.solve(point)
        np.testing.assert_allclose(found.distances, expected.distances, rtol=1e-9)
        for method in ("power", "matter_power", "growth_rate"):
            pair = (getattr(one, method)(K[K > 1e-3], Z_POWER) for one in (found, expected))
            np.testing.assert_allclose(*pair, rtol=tolerance)


def test_a_model_takes_it_or_a_users_function(small):
    expected = small.predict(12, **MOVED).total
    found = Model(small.experiment, cosmology="fast").predict(12, **MOVED).total
    assert 0 < error_over_diagonal(found, expected) < 2e-3
    own = Model(small.experiment, cosmology=lambda point: camb_solver.solve(point | MOVED))
    np.testing.assert_allclose(own.predict(12).total, expected, rtol=1e-9)
    with pytest.raises(InputError, match="did you mean 'fast'"):
        Model(small.experiment, cosmology="fats")


@pytest.mark.parametrize(("change", "cause"), [({"H0": 90.0}, "H0 outside"), ({"nnu": 3.5}, "nnu")])
def test_points_that_it_does_not_cover_go_to_camb(change, cause, caplog):
    found = FastSolver(FIDUCIAL)(FIDUCIAL | change)
    np.testing.assert_allclose(found.cold_power, camb_solver.solve(FIDUCIAL | change).cold_power)
    assert cause in caplog.text


def test_products_and_derived_parameters_are_cambs():
    z, wide = np.array([0.0, 0.3, 1.0, 2.5]), {"prior": {"min": 0, "max": 1}}
    derived = ["H0", "As", "omegam", "rdrag", "age", "omegal", "YpBBN", "DH"]
    params = {"ombh2": 0.022, "ns": 0.95} | dict.fromkeys(
        ["omch2", "cosmomc_theta", "sigma8"], wide
    )
    found = []
    for solver in (FAST, "camb"):
        needs = {name: {"z": z} for name in ("Hubble", "angular_diameter_distance", "sigma8_z")}
        needs["Pk_interpolator"] = {"z": z, "k_max": 3, "nonlinear": False}
        model = alone(solver, params | dict.fromkeys(derived), needs)
        values, provider = model.loglike([0.125, 0.0104, 0.75])[1], model.provider
        power = provider.get_Pk_interpolator(nonlinear=False).P(0.3, [0.01, 0.1, 2.9])
        products = [getattr(provider, f"get_{name}")(z) for name in list(needs)[:3]]
        found.append((np.hstack([values, *products]), power))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=5e-4)
    np.testing.assert_allclose(found[0][1], found[1][1], rtol=3e-3)


def test_the_pivot_is_a_parameter_and_others_get_cambs_whole_background():
    model = alone(FAST, FIDUCIAL | {"pivot_scalar": 0.002}, {"CAMBdata": None})
    model.loglike({})
    results = model.provider.get_CAMBdata()
    assert results.Params.scalar_power(0.002) == pytest.approx(FIDUCIAL["As"])
    assert results.get_derived_params()["zstar"] == pytest.approx(1090, abs=2)


@pytest.mark.parametrize(
    ("needs", "options", "cause"),
    [
        ({"Cl": {"tt": 100}}, {}, "Cl needs camb itself"),
        ({"Pk_grid": {"z": [0], "k_max": 1, "nonlinear": True}}, {}, "non-linear"),
        ({"Pk_grid": {"z": [9], "k_max": 1, "nonlinear": False}}, {}, "z = 7"),
        ({"Hubble": {"z": [0]}}, {"reference": {"h0": 70}}, "did you mean 'H0'"),
    ],
)
def test_what_it_cannot_do_is_refused(needs, options, cause):
    with pytest.raises(LoggedError, match=cause):
        alone(FAST, FIDUCIAL, needs, **options)


def test_a_missing_emulator_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "emu_pk", None)
    with pytest.raises(InputError, match=r"recco_like\[fast\]"):
        emulator.weights.__wrapped__()


def test_post_corrects_a_fast_chain_to_camb(tmp_path):
    info, prefix = cobaya_info(free=()), str(tmp_path / "chain")
    info["params"] |= {"mnu": {"prior": {"min": 0.4, "max": 0.5}}, "sigma8": None}
    sampler = {"mcmc": {"max_samples": 2, "seed": 1, "measure_speeds": False}}
    before = run(fast(info) | {"sampler": sampler, "output": prefix})[1].products()["sample"]
    post = {
        "suffix": "camb",
        "remove": {"theory": {FAST: None}, "likelihood": {"fit": None}},
        "add": {"theory": {"camb": None}, "likelihood": info["likelihood"]},
    }
    after = run({"output": prefix, "post": post})[1].products()["sample"][0]
    expected = -2 * get_model(info).loglike([after["mnu"].iloc[-1]])[0]
    assert after["chi2"].iloc[-1] == pytest.approx(expected, abs=1e-6)
    assert 1e-5 < abs(before["chi2"].iloc[-1] - expected) < 0.2


def test_desis_dark_energy_is_emulated_but_a_phantom_is_not(caplog):
    solver = FastSolver(FIDUCIAL)
    point = FIDUCIAL | {"w": -0.65, "wa": -1.3}
    z = np.array([0.5, 1.0])
    emulated = solver(point).power(K[15:], z)
    assert not caplog.text
    np.testing.assert_allclose(emulated, camb_solver.solve(point).power(K[15:], z), rtol=3e-3)
    settings = camb_solver.settings(point | {"w": -1.4})
    assert solver._uncovered(FIDUCIAL, settings) == ["wa outside -1 to 0.6"]


def test_a_parameter_that_is_a_list_goes_to_camb():
    """A tabulated w(a) that happens to be constant must give that constant's distances."""
    table = {
        "dark_energy_model": "ppf",
        "use_tabulated_w": True,
        "wde_a_array": [1e-3, 0.3, 0.6, 1],
    }
    info = fast(cobaya_info(), extra_args=table)
    params = {name: x for name, x in info["params"].items() if name not in ("w", "wa")}
    params["early"] = {"prior": {"min": -2, "max": 1}, "drop": True}
    params["wde_w_array"] = {"value": "lambda early: [early] * 4", "derived": False}
    model = get_model(info | {"params": params})
    assert np.isfinite(model.loglike({"early": -0.8, "b_v": 1})[0])
    expected = camb_solver.settings(FIDUCIAL | {"w": -0.8})
    with camb_solver.running_camb() as camb:
        distance = camb.get_background(expected).comoving_radial_distance(Z_POWER[10])
    found = model.provider.get_comoving_radial_distance(Z_POWER[10:11])
    assert found[0] == pytest.approx(distance, rel=1e-4)
