"""The terms that come from haloes, and the remedies for them."""

from dataclasses import replace

import numpy as np
import pytest
from cobaya import get_model
from helpers import SMALL, cobaya_info
from scipy.interpolate import CubicSpline
from scipy.special import j0

from recco_like import Experiment, InputError, Model
from recco_like.cli import main
from recco_like.constants import MICROKELVIN
from recco_like.data.filters import Origin
from recco_like.numerics import diagonals
from recco_like.theory.covariance.momentum import momentum_power
from recco_like.theory.covariance.prediction import joint_covariance, velocity_and_noise
from recco_like.theory.estimator import spike_filters
from recco_like.theory.halos import hod, profiles
from recco_like.theory.halos.mass_function import halo_population, nfw_mass
from recco_like.theory.spectra.fields import tsz_spectrum

NEAR = {"n_bins": 2, "z_max": 0.5, "ell_max": 4000, "non_gaussian": True, "foregrounds": ["tsz"]}
BOTH = SMALL | {"non_gaussian": True, "knots": [0.2, 0.7, 1.5], "gas_model": "ejected"}


@pytest.fixture(scope="module")
def both():
    return Model(Experiment.load(BOTH))


def placed_spikes(model, source, rng):
    """Shot noises ⟨w w⟩ and ⟨g w⟩, and the windows F and b W with their z and dχ, from haloes whose
    galaxies are placed and put in bins one by one."""
    fiducial, z = model.fiducial, np.arange(0.03, 0.85, 0.04)
    cosmology, samples, ell = fiducial.cosmology, fiducial.sky.samples, fiducial.estimator.ell
    halos = halo_population(cosmology, z, np.geomspace(1e10, 1e16, 37))
    chi, dchi = cosmology.chi(z), 0.04 / cosmology.hubble(z)
    per_mpc = samples.windows / fiducial.sky.fields.cone.dchi
    windows = np.array([np.interp(z, fiducial.grid.z, row) for row in per_mpc])
    density = fiducial.survey.density(z) * cosmology.hubble(z) / chi**2
    stellar = hod.log_stellar_mass(halos.mass, z)
    centrals, satellites = hod.occupation(
        hod.matched_threshold(halos, stellar, density), stellar, halos.mass, z
    )
    nodes, angles = np.geomspace(1, ell[-1] + 1, 60), np.geomspace(1e-5, 0.05, 160)
    k = nodes / chi[:, None]
    if source == "tsz":
        cleaned = fiducial.sky.ilc @ tsz_spectrum(model.experiment.bands.frequency)
        shape = profiles.compton_transform(halos, k)
    else:
        rate = 6.6524587e-29 * 0.88 * 11.230 * model.experiment.ombh2 * 3.0856776e22 * (1 + z) ** 2
        speed = np.sqrt(cosmology.velocity_variance(z))
        cleaned, shape = np.ones(ell.size), profiles.gas_transform(halos, k, "AGN", "R200m")
        shape *= -(rate * speed)[:, None, None] * halos.volume[:, None]
    to_ell = CubicSpline(np.log(nodes), np.eye(nodes.size))(np.log(ell + 0.5))
    weights = (fiducial.estimator.response_weights.T * cleaned)[:, None] * j0(angles[:, None] * ell)
    filtered = np.einsum("ajn,zmn->zmaj", weights @ to_ell, shape / chi[:, None, None] ** 2)

    ww, gw, F, bias = np.zeros((2, 2)), np.zeros((2, 2)), np.zeros((2, z.size)), np.zeros(z.size)
    s = np.linspace(0, 1, 400)
    for i, j in np.ndindex(centrals.shape):
        hosts, count = halos.number[i, j] * centrals[i, j], int(3000 / (1 + satellites[i, j] / 10))
        members = 1 + rng.poisson(satellites[i, j], count)
        halo = np.repeat(np.arange(count), members)
        inside = nfw_mass(halos.concentration[i, j] * s)
        r = np.interp(rng.random(halo.size) * inside[-1], inside, s) * halos.r200m[i, j] / chi[i]
        r *= np.sqrt(1 - rng.random(halo.size) ** 2) * (np.diff(halo, prepend=-1) == 0)
        chance = windows[:, i] / samples.shot_noise / (density[i] * chi[i] ** 2)
        sample = np.searchsorted(np.cumsum(chance), rng.random(halo.size))
        each = (sample == np.arange(2)[:, None]) * samples.shot_noise[:, None]
        g = np.array([np.bincount(halo, row) for row in each])
        t = [np.interp(r, angles, row) for row in filtered[i, j]]
        w = np.array([np.bincount(halo, row) for row in each * t])
        ww += hosts * chi[i] ** 2 * dchi[i] * w @ w.T / count
        gw += hosts * chi[i] ** 2 * dchi[i] * g @ w.T / count
        F[:, i] += hosts * halos.bias[i, j] * chi[i] ** 2 * w.mean(axis=1)
        bias[i] += hosts * halos.bias[i, j] * (1 + satellites[i, j]) / density[i]
    return ww, gw, F, bias * windows, z, dchi / chi**2


def test_both_terms_against_haloes_filled_one_by_one():
    keys = NEAR | {"redshift_space": False, "magnification_slope": 0.4, "cal_variance": 0}
    model, L, rng = Model(Experiment.load(keys)), 100, np.random.default_rng(4)
    cosmology, still = model.fiducial.cosmology, model.predict(L, b_v=0)

    ww, gw, F, galaxies, z, measure = placed_spikes(model, "tsz", rng)
    k = (L + 0.5) / cosmology.chi(z)[:, None]
    power = measure * cosmology.power(k, z)[:, 0]
    np.testing.assert_allclose(still.noise["foreground"][-1], ww + F * power @ F.T, rtol=0.05)
    np.testing.assert_allclose(still.galaxy_velocity[-1], gw + galaxies * power @ F.T, rtol=0.05)

    ww, _, F, *_ = placed_spikes(model, "ksz", rng)
    power = measure * momentum_power(cosmology, k, z, False)[:, 0] / cosmology.velocity_variance(z)
    np.testing.assert_allclose(model.predict(L).noise["n32"][-1], ww + F * power @ F.T, rtol=0.05)


@pytest.mark.parametrize("k", [0.003, 0.05, 0.5])
def test_momentum_power_against_the_unsymmetrised_integrals(small, k):
    cosmology, z = small.fiducial.cosmology, np.array([0.4])
    p, (mu, weights) = np.geomspace(1e-4, 20, 1500)[:, None], np.polynomial.legendre.leggauss(400)
    q = np.sqrt(k**2 + p**2 - 2 * k * p * mu)
    both = cosmology.power(p.T, z).T * cosmology.power(q.reshape(1, -1), z).reshape(q.shape)
    flow = cosmology.growth_rate(np.array([0.1]), z)[0] * cosmology.hubble(z) / (1 + z)
    across = k * (k - 2 * p * mu) * (1 - mu**2) / (p * q) ** 2 / 2
    along = mu / p * (mu / p + (k - p * mu) / q**2)
    for vertex, is_along in ((across, False), (along, True)):
        integral = np.trapezoid((p**2 * both * vertex) @ weights, p[:, 0]) / (4 * np.pi**2)
        found = momentum_power(cosmology, np.array([[k]]), z, is_along)
        assert found[0] == pytest.approx(flow**2 * integral, rel=0.02)


def test_the_terms_follow_their_parameters(both):
    plain = both.predict(20)
    np.testing.assert_allclose(both.predict(20, b_v=0.5).noise["n32"], plain.noise["n32"] / 4)
    halved = {f"b_v_knot_{i}": 0.5 for i in range(3)}
    np.testing.assert_allclose(both.predict(20, **halved).total, both.predict(20, b_v=0.5).total)
    own = both.predict(20, b_v=0).noise["foreground"]
    doubled = both.predict(20, pressure_scale=2, cib_scale=2)
    np.testing.assert_allclose(doubled.noise["foreground"], 2 * (plain.noise["foreground"] + own))
    knots = both.predict(20, **{f"foreground_knot_{i}": 2 for i in range(3)})
    np.testing.assert_allclose(joint_covariance(knots), joint_covariance(doubled), rtol=1e-8)
    assert (
        diagonals(both.predict(20, gas_log_Mc=13).noise["n32"] / plain.noise["n32"]) > 1.2
    ).all()
    assert both.predict(20, b_v=0, hod_satellites=0).noise["foreground"][9, 0, 0] < own[9, 0, 0] / 2


def test_without_foregrounds_only_n32_is_new(both):
    gaussian = Model(Experiment.load(BOTH, non_gaussian=False)).predict(20)
    clean = both.predict(20, pressure_scale=0, cib_scale=0)
    np.testing.assert_allclose(clean.total - clean.noise["n32"], gaussian.total)
    np.testing.assert_allclose(clean.galaxy_velocity, gaussian.galaxy_velocity)
    np.testing.assert_allclose(both.predict(20).galaxy, gaussian.galaxy)


@pytest.mark.parametrize("field", ["radial", "transverse"])
def test_the_covariance_stays_positive_with_a_shared_sample(field):
    model = Model(Experiment.load("so_unwise", non_gaussian=True, field=field, ell_max=3000))
    prediction, directions = model.predict(30), model.fiducial.directions
    noise = np.linalg.eigvalsh(directions @ velocity_and_noise(prediction)[1] @ directions.T)
    n0 = np.linalg.eigvalsh(directions @ prediction.noise["n0"] @ directions.T)
    assert (noise[:, 0] > 0.99 * n0[:, 0]).all() and (np.median(noise / n0, axis=1) < 3).all()


def test_the_moving_lens_scalar_against_the_full_sums():
    """A modulation of the galaxies is a spike whose profile is C^Tg."""
    keys = {"field": "transverse", "n_bins": 3, "z_min": 1.5, "z_max": 3, "ell_max": 4000}
    fiducial = Model(Experiment.load("so_lsst", **keys)).fiducial
    weights = spike_filters.foreground_filter(
        fiducial.estimator, fiducial.grid, fiducial.estimator.spectra.tg
    )
    found = np.diag(weights.centre.sum(axis=-1))
    np.testing.assert_allclose(found, fiducial.contamination([5])[0].calibration, rtol=0.05)


def test_the_scales_are_amplitude_steps():
    free = {"pressure_scale": 1.0, "cib_scale": 1.0, "gas_theta": 1.5}
    model = get_model(cobaya_info({"galaxies": True}, free, BOTH) | {"timing": True})
    stage, values = model.theory["recco_like.VelocityTheory.response"], [model.loglike(free)[0]]
    for name, reruns in (("pressure_scale", 0), ("cib_scale", 0), ("gas_theta", 1)):
        before = stage.timer.n
        values.append(model.loglike(free | {name: 0.5})[0])
        assert stage.timer.n - before == reruns
    assert len(set(values)) == 4


def test_the_terms_use_measured_weights(both):
    spectra = both.fiducial.sky.spectra
    tilted = spectra.temperature * np.linspace(1, 30, spectra.temperature.size)
    other = both.for_data(Origin(measured=replace(spectra, temperature=tilted)))
    for name in ("n32", "foreground"):
        ratio = other.predict(10).noise[name] / both.predict(10).noise[name]
        assert abs(ratio[9, 0, 0] - 1) > 0.03


def test_deprojection_nulls_and_costs():
    plain, nulled = (Model(Experiment.load(NEAR, deproject=x)) for x in ([], ["tsz", "cib"]))
    ilc = nulled.fiducial.sky.ilc
    np.testing.assert_allclose(ilc.sum(axis=1), 1)
    np.testing.assert_allclose(ilc @ tsz_spectrum(plain.experiment.bands.frequency), 0, atol=1e-6)
    before, after = (one.predict(20).noise for one in (plain, nulled))
    assert np.abs(after["foreground"]).max() < 1e-6 * np.abs(before["foreground"]).max()
    assert (diagonals(after["n0"] / before["n0"]) > 1.5).all()
    with pytest.raises(InputError, match=r"deproject.*at least 2 bands"):
        Experiment.load(NEAR, deproject="tsz", channel=145)


def test_the_forecast_shows_the_remedies(tmp_path, capsys):
    keys = [f"{key}={value}" for key, value in NEAR.items()]
    words = ["forecast", "so_lsst", "--set", *keys, "--free", "b_v", "--L-max", "20"]
    assert main([*words, "--output", str(tmp_path)]) == 0
    rows = {
        line.split()[0]: [float(x) for x in line.split()[-3:]]
        for line in capsys.readouterr().out.splitlines()
        if line.startswith(("none", "cut at", "deproject"))
    }
    assert rows["cut"][0] < rows["none"][0] / 10 and rows["deproject"][1] > 1.2


@pytest.mark.parametrize("preset", ["so_lsst_realistic", "act_desi_lrg_realistic"])
def test_the_realistic_tsz_has_the_measured_power(preset):
    keys = {"ell_max": 3100, "cluster_mass_cut": None, "instrument": "act_dr6"}
    keys |= {"n_bins": 2} if preset.startswith("so") else {}
    power = Model(Experiment.load(preset, **keys)).spectrum("tsz", "tsz")[3000, 1, 1]
    assert power * 3000 * 3001 / (2 * np.pi * MICROKELVIN**2) == pytest.approx(3.5, rel=0.03)
