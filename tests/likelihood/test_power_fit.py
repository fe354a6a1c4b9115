"""The flat-sky likelihood, against closed forms that take P(k), f and H from CAMB itself."""

from itertools import pairwise

import camb
import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from scipy.integrate import quad

from recco_like import Experiment, InputError, LinearSignal, Model, load_likelihood
from recco_like.theory.covariance.derived import DerivedParameters

Z = 0.55
KEYS = {"survey": "tomographic", "nz_gaussians": [[Z, 0.03]], "z_min": 0.4, "z_max": 0.7}
KEYS |= {"galaxy_density": 0.02, "ell_min": 500, "ell_max": 3000, "foregrounds": []}
KEYS |= {"gas_model": "ejected"}
K = np.array([0.004, 0.01, 0.02, 0.04])
STATED = {"length_unit": "Mpc", "velocity_unit": "c", "multipole_factor": False}
C = 299792.458


@pytest.fixture(scope="module")
def model():
    return Model(Experiment.load(KEYS))


@pytest.fixture(scope="module")
def linear(model):
    """P(k), f, aH and the bias at Z."""
    settings = camb.set_params(**model.experiment.cosmology, redshifts=[0.6, Z, 0.5], kmax=1)
    settings.WantCls = False
    results = camb.get_results(settings)
    k, _, power = results.get_linear_matter_power_spectrum("delta_nonu", "delta_nonu", False, False)
    rate = np.log(power[0] / power[2]) / 2 / np.log(1.6 / 1.5)
    bias = model.power("galaxies", "matter", 1e-3, Z) / model.power("matter", "matter", 1e-3, Z)

    def at(q):
        return np.exp(np.interp(np.log(q), np.log(k), np.log(power[1])))

    return at, np.interp(0.02, k, rate), results.h_of_z(Z) / (1 + Z), bias


def table(folder, **columns):
    columns = {"value": 1.0, "error": 1.0} | columns
    if "k_min" not in columns:
        columns.setdefault("k", K)
    path = folder / "table.txt"
    np.savetxt(
        path, np.column_stack(np.broadcast_arrays(*columns.values())), header=" ".join(columns)
    )
    return path


def bare(model, folder, **options):
    return load_likelihood(
        model, table(folder), **{"z": Z, "window": "identity"} | STATED | options
    )


def test_the_multipoles_in_closed_form(model, linear, tmp_path):
    power, f, aH, b = linear
    flow = 0.3 * f * aH / K
    expected = {
        "gv": (1.2 * b / 3 + f / 5) * flow * power(K),
        "gv_octupole": 2 * f / 35 * flow * power(K),
        "vv": flow**2 * power(K) / 5 + 2 * 0.1 / 3,
        "vv_monopole": flow**2 * power(K) / 3 + 2 * 0.1,
    }
    for spectrum, values in expected.items():
        noise = {"noise": 0.1} if spectrum.startswith("vv") else {}
        likelihood = bare(model, tmp_path, spectrum=spectrum, **noise)
        predicted = likelihood.prediction(b_v=0.3, b_g=1.2, noise_scale=2)
        np.testing.assert_allclose(predicted, values, rtol=0.01, err_msg=spectrum)


def test_fnl_adds_dalals_bias(model, linear, tmp_path):
    power, f, _, b = linear
    experiment = model.experiment
    potential = 9 / 25 * 2 * np.pi**2 / K**3 * experiment.As * (K / 0.05) ** (experiment.ns - 1)
    extra = 2 * 1.686 * 50 * (b - 1.4) * np.sqrt(potential / power(K))
    likelihood = bare(model, tmp_path)
    change = likelihood.prediction(fNL=50, b_phi_p=1.4) / likelihood.prediction() - 1
    np.testing.assert_allclose(change, extra / (b + 3 * f / 5), rtol=0.02)


def test_random_velocities_damp_both_fields(model, linear, tmp_path):
    _, f, aH, b = linear
    likelihood = bare(model, tmp_path)
    squared = (K[-1] * 1000 / C / aH) ** 2
    damped = quad(lambda mu: mu**2 * (b + f * mu**2) * np.exp(-squared * mu**2), 0, 1)[0]
    ratio = likelihood.prediction(sigma_v=1000)[-1] / likelihood.prediction()[-1]
    assert ratio == pytest.approx(damped / (b / 3 + f / 5), rel=1e-3)


class FasterFlow(LinearSignal):
    def velocity(self, modes, values):
        return 0.5 * modes.velocity


class OtherFlow(FasterFlow):
    independent = True


@pytest.mark.parametrize(
    ("signal", "cross", "auto"), [(FasterFlow, 1.5, 2.25), (OtherFlow, 1, 1.25)]
)
def test_users_signals(model, tmp_path, signal, cross, auto):
    extended = Model(Experiment.load(KEYS, covariance_terms=[signal]))
    for options, factor in (({}, cross), ({"spectrum": "vv", "noise": 0}, auto)):
        ours, plain = (bare(x, tmp_path, **options).prediction() for x in (extended, model))
        np.testing.assert_allclose(ours, factor * plain, rtol=1e-6)


def test_the_loop_lowers_p_gv_as_it_does_on_the_light_cone(model, tmp_path):
    looped = Model(Experiment.load(KEYS, one_loop=True))
    fiducial = looped.engine.fiducial
    factor = fiducial.halo_model(fiducial.cosmology).cone.loops.velocity
    # With the weight μ², the mean of μ² is 3/5.
    isotropic, along = factor(K, np.array([Z]))[:, 0]
    plain = bare(model, tmp_path).prediction()
    ratio = bare(looped, tmp_path).prediction() / plain
    np.testing.assert_allclose(ratio, 1 + isotropic + 0.6 * along, atol=0.003)
    assert ratio[-1] < 0.95
    own = Model(Experiment.load(KEYS, one_loop=True, own_loops=True))
    np.testing.assert_allclose(bare(own, tmp_path).prediction() / plain, ratio, atol=0.001)


def test_units_factors_and_sign(model, tmp_path):
    h = model.experiment.H0 / 100
    ours = [
        bare(model, tmp_path).prediction(),
        bare(model, tmp_path, spectrum="vv", noise=0.1).prediction(),
    ]
    options = {
        "length_unit": "Mpc/h",
        "velocity_unit": "km/s",
        "multipole_factor": True,
        "sign": -1,
    }
    options |= {"spectrum": ["gv", "vv"], "noise": 0.1 * h**3 * C**2, "window": "identity"}
    options["columns"] = {"value": ["value", "auto"], "error": ["error", "auto_error"]}
    path = table(tmp_path, k=K / h, auto=1.0, auto_error=1.0)
    theirs = load_likelihood(model, path, z=Z, **options).prediction()
    np.testing.assert_allclose(
        theirs, h**3 * np.r_[-3 * C * ours[0], 9 * C**2 * ours[1]], rtol=1e-6
    )


def test_a_window_and_a_covariance(model, tmp_path):
    theory = np.concatenate(
        [bare(model, tmp_path, spectrum=s).prediction(fNL=30) for s in ("gv", "gv_octupole")]
    )
    rng = np.random.default_rng(0)
    window = rng.uniform(0, 0.3, (3, 8))
    root = rng.normal(size=(3, 3))
    np.savetxt(tmp_path / "window.txt", window)
    np.savetxt(tmp_path / "covariance.txt", root @ root.T)
    np.savetxt(tmp_path / "bands.txt", np.c_[K[1:], [300, 200, 100]])
    likelihood = load_likelihood(
        model,
        tmp_path / "bands.txt",
        z=Z,
        columns={"k": 0, "value": 1},
        covariance=tmp_path / "covariance.txt",
        window=tmp_path / "window.txt",
        window_k=K.tolist(),
        window_spectra=["gv", "gv_octupole"],
        k_max=0.03,
        **STATED,
    )
    residual = ([300, 200, 100] - window @ theory)[:2]
    chi2 = residual @ np.linalg.solve((root @ root.T)[:2, :2], residual)
    assert likelihood(fNL=30) == pytest.approx(-chi2 / 2)


def templated(linear, folder, scale=1.0):
    """A table whose template has b_v = 0.2, a bias of 2 and no distortions, and its options."""
    power, f, aH, _ = linear
    edges = np.array([0.0, 0.01, 0.03, 0.05])
    bands = [
        quad(lambda k: k * power(k), low + 1e-4, high, epsrel=1e-3)[0] * 3 / (high**3 - low**3)
        for low, high in pairwise(edges)
    ]
    template = scale * np.array([0.4, 0.7, 0.8]) * 0.2 * 2 / 3 * f * aH * bands
    path = table(folder, k_min=edges[:-1], k_max=edges[1:], value=template, template=template)
    options = {"z": Z, "template_at": {"b_v": 0.2, "bias": 2.0, "distortions": False}}
    return path, options


def test_a_template_stands_for_the_window(model, linear, tmp_path, caplog):
    _, f, _, b = linear
    path, options = templated(linear, tmp_path)
    likelihood = load_likelihood(model, path, **options)
    expected = likelihood.data * 0.3 / 0.2 * (b + 3 * f / 5) / 2
    np.testing.assert_allclose(likelihood.prediction(b_v=0.3), expected, rtol=0.005)
    assert "WARNING" not in caplog.text
    with pytest.raises(InputError, match="fNL cannot be fitted with only a template"):
        likelihood(fNL=10)
    # A window of those factors is the same, so the bands are averaged with the weight k².
    np.savetxt(tmp_path / "window.txt", np.diag([0.4, 0.7, 0.8]))
    windowed = load_likelihood(model, path, z=Z, window=tmp_path / "window.txt", **STATED)
    np.testing.assert_allclose(windowed.prediction(b_v=0.3), expected, rtol=0.01)


def test_a_template_shows_unstated_units(model, linear, tmp_path):
    path, options = templated(linear, tmp_path, scale=C)
    with pytest.raises(InputError, match="units are not stated"):
        load_likelihood(model, path, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length_unit": None}, "not stated.*length_unit"),
        ({"multipole_factor": None}, "not stated.*multipole_factor"),
        ({"window": None}, "give its matrix as `window`"),
        ({"window_k": [0.1]}, "needs `window`"),
        ({"z": 1.5}, "next to no galaxies"),
        ({"spectrum": "vv"}, "needs the option `noise`"),
        ({"noise": 1.0}, "noise has no effect"),
        ({"spectrum": "gg"}, "unknown spectrum"),
        ({"template_at": {"b_v": 1, "bias": 2}}, "must give distortions"),
    ],
)
def test_bad_options(model, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        bare(model, tmp_path, **options)


def reference(folder, highest=20.0):
    """It is far steeper than the true P_ge, so that the weight of each ℓ matters."""
    k = np.geomspace(0.05, highest, 60)
    np.savetxt(folder / "reference.txt", np.c_[k, 900 / k**3, 2000 / k + 1e4])
    return folder / "reference.txt"


def test_b_v_reference_is_the_papers_sum(model, tmp_path):
    referred = Model(Experiment.load(KEYS, reference_power=reference(tmp_path)))
    fiducial = referred.engine.fiducial
    ell = np.arange(500, 3001)
    k = ell / fiducial.cosmology.chi(np.array(Z))
    weights = ell * 900 / k**3 / (2000 / k + 1e4) / fiducial.estimator.spectra.tt[ell, 0, 0]
    power = model.power("galaxies", "electrons", k, Z, gas_log_Mc=14)
    expected = 0.8 * (weights @ power) / (weights @ (900 / k**3))
    ratio = (
        bare(referred, tmp_path).prediction(gas_log_Mc=14, b_v=0.8)
        / bare(model, tmp_path).prediction()
    )
    np.testing.assert_allclose(ratio, expected, rtol=0.005)


def test_our_own_maps_measure_b_v_against_any_reference(tmp_path):
    # With a linear bias, P_ge hardly changes across the sample, as the table's does not.
    keys = KEYS | {"linear_bias": [2.0, 0.0]}
    k = np.geomspace(0.1, 10, 40)
    power = Model(Experiment.load(keys)).power("galaxies", "electrons", k, Z)
    np.savetxt(tmp_path / "twice.txt", np.c_[k, 2 * power, k])
    engine = Model(Experiment.load(keys, reference_power=tmp_path / "twice.txt")).engine
    derived = DerivedParameters(engine.pipeline(4), np.arange(1, 5), own_maps=True)
    values = derived(*engine.evaluate(4, False, {"b_v": 0.8}), ["b_v_reference"])
    assert values["b_v_reference"] == pytest.approx(0.4, rel=0.005)


def test_a_reference_must_cover_the_filter(tmp_path):
    short = Model(Experiment.load(KEYS, reference_power=reference(tmp_path, highest=1.0)))
    with pytest.raises(InputError, match=r"reference_power: .* covers k = 0.05 to 1/Mpc"):
        bare(short, tmp_path)


def test_through_cobaya(linear, tmp_path, caplog):
    path, options = templated(linear, tmp_path)
    keys = KEYS | {"reference_power": str(reference(tmp_path))}
    experiment = Experiment.load(keys)
    free = {
        name: {"prior": {"min": -20, "max": 20}} for name in ("b_v", "gas_log_Mc", "nz_shift_0")
    }
    info = {
        "theory": {"camb": None, "recco_like.VelocityTheory": {"experiment": keys}},
        "likelihood": {"recco_like.PowerSpectrumLikelihood": {"data": str(path), **options}},
        "params": experiment.cosmology | free | {"H0": 72.0, "gas_theta": 1.55, "nz_stretch_0": 1},
        "debug": 30,
    }
    chain = get_model(info)
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert warnings == ["nz_shift_0 is sampled, but nothing that is fitted depends on it"]
    point = {"b_v": 0.7, "gas_log_Mc": 14.0, "nz_shift_0": 0.0}
    log_l = chain.loglike(point)[0]
    derived = chain.logposterior(point, as_dict=True)["derived"]
    alone = load_likelihood(Model(experiment), path, **options)
    assert log_l == pytest.approx(alone(**point, H0=72.0), rel=2e-3)
    (component,) = chain.likelihood.values()
    assert np.sum(component.whitened_residuals() ** 2) == pytest.approx(-2 * log_l)
    theory = component.current_theory()
    fitted_bias = component.fit.flat_sky.velocity_bias(theory.fields, theory.values)
    assert derived["b_v_reference"] == pytest.approx(fitted_bias)

    info["params"]["fNL"] = {"prior": {"min": -100, "max": 100}}
    with pytest.raises(LoggedError, match="fNL cannot be fitted with only a template"):
        get_model(info)
