"""The splines, the outliers, the shifts that another sky causes, and the warning for real data."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cobaya import get_model, run
from helpers import SMALL, cobaya_info
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from recco_like import Experiment, InputError, Model, load_likelihood
from recco_like.cli import main
from recco_like.cobaya.chains import Chain
from recco_like.constants import ARCMIN
from recco_like.forecast import shifts
from recco_like.forecast.constraints import Forecast

KNOTS = [0.2, 0.6, 1.0, 1.6]
SPLINED = SMALL | {"knots": KNOTS}


@pytest.fixture(scope="module")
def splined():
    return Model(Experiment.load(SPLINED))


def spline(values, z):
    natural = CubicSpline(np.log1p(KNOTS), values, bc_type="natural")
    return natural(np.log1p(np.clip(z, KNOTS[0], KNOTS[-1])))


def at_knots(name, values):
    return {f"{name}_knot_{i}": value for i, value in enumerate(values)}


def test_the_bias_spline_multiplies_the_kernel(splined, small):
    values, plain = [0.3, 1.2, 0.6, 0.9], small.predict(5)
    np.testing.assert_allclose(splined.predict(5).total, plain.total)
    found = splined.predict(5, **at_knots("b_v", values)).kernel
    np.testing.assert_allclose(found, plain.kernel * spline(values, small.engine.fiducial.grid.z))


def test_photoz_splines_and_outliers_against_a_direct_integral(splined):
    scatter, offset, share = [0.3, 1.5, 0.8, 2.0], [0.01, -0.02, 0.0, 0.02], 0.1
    point = at_knots("photoz_sigma", scatter) | at_knots("photoz_bias", offset)
    samples = splined.fields(point | {"photoz_outliers": share}).samples
    z, grid = np.linspace(1e-5, 7, 100_000), splined.fiducial.grid
    n = 0
    for weight, width in ((1 - share, 0.05 * spline(scatter, z)), (share, 0.2)):
        observed = norm(z + spline(offset, z) * (1 + z), width * (1 + z))
        n += weight * np.diff(observed.cdf(grid.bin_edges[:, None]), axis=0) / observed.sf(0)
    n *= 40 / ARCMIN**2 / 0.6 * (z / 0.3) ** 2 * np.exp(-z / 0.3)
    np.testing.assert_allclose(1 / samples.shot_noise, np.trapezoid(n, z), rtol=3e-4)
    np.testing.assert_allclose(samples.windows @ grid.z**2, n @ z**2 / n.sum(axis=1), rtol=3e-4)


@pytest.mark.parametrize("knots", [[0.5], [0.5, 0.5], [1.0, 0.5], [-0.1, 1], [0.5, 9]])
def test_bad_knots_are_named(knots):
    with pytest.raises(InputError, match="knots"):
        Experiment.load(SMALL, knots=knots)


def test_every_knot_has_a_proper_prior_and_is_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    info = cobaya_info(experiment=SMALL | {"knots": [0.3, 1.0, 6.5]})
    info["params"] = Experiment.load(SMALL).cosmology | {"b_v_knot_1": 0.8}
    run(info | {"sampler": {"mcmc": {"max_samples": 150, "seed": 2}}, "output": "c"})
    chain = Chain("c")
    assert chain.samples.std("b_v_knot_2") > 0.03 and "photoz_sigma0" not in chain.sampled
    bias = chain.splines()["b_v"]
    np.testing.assert_allclose(bias.curves[:, 0], chain.samples["b_v_knot_0"])
    np.testing.assert_allclose(np.interp(1, bias.z, bias.posterior([50])[0]), 0.8, atol=0.01)
    assert np.ptp(bias.prior([16, 84])[:, 0]) > 1.5
    assert main(["plot", "c", "--params", "b_v_knot_0", "b_v_knot_2"]) == 0
    assert Path("c_splines.png").stat().st_size > 1e4


def test_a_large_shift_is_iterated_to_the_likelihoods_peak(small):
    forecast = Forecast(small, L_max=20, f_sky=0.5, parameters=["b_v"])
    best = shifts.fit_sky(forecast, *shifts.true_sky(small, {"gas_model": "ejected"}))
    # Ejected gas that ejects nothing makes the same weights.
    sky = Model(Experiment.load(SMALL, gas_model="ejected", gas_log_Mc=8))
    true = sky.predict(20, gas_log_Mc=Experiment.load().gas_log_Mc).total

    def chi_squared(b_v):
        ratio = np.linalg.solve(small.predict(20, b_v=b_v).total, true)
        each = np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - 3
        return 0.5 * (2 * np.arange(1, 21) + 1) @ each

    peak = minimize_scalar(chi_squared, bounds=(0.1, 1))
    assert best.values["b_v"] == pytest.approx(peak.x, abs=2e-3)
    assert best.shifts["b_v"] * best.constraints.errors["b_v"] == pytest.approx(
        peak.x - 1, rel=0.01
    )
    assert best.chi_squared == pytest.approx(peak.fun, rel=0.03)


def test_a_truth_that_the_fit_can_express_moves_nothing(small):
    forecast = Forecast(small, L_max=20, parameters=["logA", "electron_A"], galaxies=True)
    best = shifts.fit_sky(forecast, *shifts.true_sky(small, {"logA": 2.8, "electron_A": 2.0}))
    assert max(map(abs, best.shifts.values())) < 0.01 and best.chi_squared < 1e-3
    assert best.values["logA"] == pytest.approx(2.8, abs=1e-3)


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        ({"n_bins": 4}, "n_bins is a choice of the analysis"),
        ({"gas_log_Mc": 14}, "gas_model is battaglia"),
        ({"pressure_scale": 2}, "non_gaussian"),
        ({"b_vv": 2}, "did you mean 'b_v'"),
    ],
)
def test_a_truth_that_would_do_nothing_is_refused(small, truth, cause):
    with pytest.raises(InputError, match=cause):
        shifts.true_sky(small, truth)


def test_the_command_writes_the_shifts(tmp_path, capsys):
    keys = [f"{key}={value}" for key, value in SMALL.items() if key != "base"]
    words = ["forecast", "so_lsst", "--set", *keys, "--free", "b_v", "--L-max", "20"]
    assert main([*words, "--truth", "hod_completeness=0.3", "--output", str(tmp_path)]) == 0
    text = (tmp_path / "shifts.txt").read_text()
    assert "χ² left" in text and float(text.split()[-1]) < -0.5


@pytest.mark.parametrize(
    ("keys", "free", "simulated", "expected"),
    [
        ({}, "noise_scale", False, ["knots", "non_gaussian"]),
        ({}, "b_v_1", False, ["non_gaussian"]),
        ({"non_gaussian": True}, "noise_scale", False, ["knots"]),
        ({"non_gaussian": True, "knots": KNOTS}, "noise_scale", False, []),
        ({}, "noise_scale", True, []),
    ],
)
def test_real_data_get_one_warning(mock, tmp_path, caplog, keys, free, simulated, expected):
    truth = mock.record.truth if simulated else None
    replace(mock, record=replace(mock.record, truth=truth)).write(tmp_path / "v.fits")
    with caplog.at_level(logging.WARNING):
        get_model(cobaya_info({"data": str(tmp_path / "v.fits")}, [free], SMALL | keys))
    said = [record.getMessage() for record in caplog.records]
    assert len(said) == bool(expected)
    assert [word for word in ("knots", "non_gaussian") if f"`{word}" in "".join(said)] == expected


def test_the_fnl_nuisances(small):
    ln_like = load_likelihood(small, "asimov", galaxies=True, L_max=10)
    assert ln_like(b_phi_p=1.6) == ln_like() > ln_like(magnification_slope=0.5)
    keyed = Model(Experiment.load(SMALL, magnification_slope=[0.3, 0.8, 0.3], b_phi_p=1.6))
    moved = keyed.predict(5, magnification_slope_1=0.3, b_phi_p=1.0, fNL=30)
    np.testing.assert_allclose(moved.galaxy, small.predict(5, fNL=30).galaxy)
    # Where b = p, fNL leaves the galaxies alone.
    flat = Model(Experiment.load(SMALL, linear_bias=(1.6, 0)))
    none, some = (
        flat.predict(5, fNL=50, b_phi_p=p).galaxy / flat.predict(5).galaxy for p in (1.6, 1)
    )
    assert np.abs(none[1, 2, 2] - 1) < 0.02 * np.abs(some[1, 2, 2] - 1)
