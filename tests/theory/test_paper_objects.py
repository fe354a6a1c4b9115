"""R, Γ, the principal components and the derived parameters, as a user gets them."""

import numpy as np
import pytest
from helpers import cobaya_model

from recco_like import InputError
from recco_like.numerics import diagonals, sandwich


def test_redshift_errors_belong_to_r_and_the_gas_to_gamma(small):
    fiducial = small.predict(4)
    np.testing.assert_allclose(diagonals(fiducial.rotation), 1, atol=2e-3)
    np.testing.assert_allclose(fiducial.optical_depth_bias, 1, rtol=1e-10)

    blurred = small.predict(4, photoz_sigma0=0.08)
    assert blurred.rotation[0, 1, 0] > 1.2 * fiducial.rotation[0, 1, 0]
    np.testing.assert_allclose(blurred.optical_depth_bias, 1, rtol=1e-10)

    biased = small.predict(4, b_v=0.5, b_v_1=0.5)
    np.testing.assert_allclose(biased.optical_depth_bias[0, :, 1], [0.5, 0.25, 0.5])

    both = small.predict(4, electron_A=2.0, photoz_sigma0=0.08)
    np.testing.assert_allclose(both.rotation, blurred.rotation, rtol=1e-10)
    # Diffuse gas lowers the response, and most in the nearest haloes, which are best resolved.
    assert (np.diff([*np.diag(both.optical_depth_bias[0]), 1]) > 0).all()
    np.testing.assert_allclose(both.rotation * both.optical_depth_bias, both.response, rtol=1e-12)


def test_r_and_the_components_against_the_papers_code(paper, recco):
    prediction = paper.predict(2)
    np.testing.assert_allclose(prediction.rotation[0], recco["R_vr"][0], atol=0.04)
    ratios = prediction.principal_components(noise=["n0"]).signal_to_noise
    expected = np.sort(recco["SN_vr_N0"][1])[::-1]
    np.testing.assert_allclose(ratios[1, :4], expected[:4], rtol=0.25)


def test_components_have_unit_noise_and_uncorrelated_signal(small):
    prediction = small.predict(6, b_v=0.8)
    weights, ratios = prediction.principal_components()
    assert (np.diff(ratios) < 0).all()
    expected = np.eye(3) * (1 + ratios[:, None])
    np.testing.assert_allclose(sandwich(weights, prediction.total), expected, atol=1e-8)

    weights, ratios = prediction.principal_components(noise=["n0", "fine"])
    noise = prediction.noise["n0"] + prediction.noise["fine"]
    np.testing.assert_allclose(sandwich(weights, noise) - np.eye(3), 0, atol=1e-9)
    np.testing.assert_allclose(diagonals(sandwich(weights, prediction.signal)), ratios)
    unmixed = prediction.debiased().principal_components(noise=["n0", "fine"])
    np.testing.assert_allclose(unmixed.signal_to_noise, ratios)
    with pytest.raises(InputError, match="did you mean 'fine'"):
        prediction.principal_components(noise=["n0", "fines"])


def test_the_summary_shows_each_term(small):
    prediction = small.predict(6)
    *_, header, _, _, _, last = str(prediction).splitlines()
    assert header.split()[:3] == ["L", "signal", "n0"]
    n0 = np.median(np.diag(prediction.noise["n0"][5]))
    assert float(last.split()[2]) == pytest.approx(n0, rel=0.01)


def test_the_optical_depth_is_a_negative_rate(small):
    """Times minus the bin's width, its spectrum over the electrons' gives the bin's mean τ."""
    prediction = small.predict(1)
    width = np.ptp(small.engine.fiducial.cosmology.chi(prediction.z_edges[:2]))
    with_galaxies = small.spectrum("optical_depth", "galaxies")[100, 0, 0]
    galaxies = small.spectrum("galaxies", "galaxies")[100, 0, 0]
    # τ from z = 0.2 to 0.56 is 0.0012, and the galaxies' bias is a little above one.
    assert 0.0005 < -width * with_galaxies / galaxies < 0.0015


def test_derived_parameters_are_those_of_a_chain(small):
    point = {"b_v": 0.7, "electron_A": 1.5}
    model = cobaya_model({"L_min": 2}, free=point)
    recorded = model.loglike(point)[1]
    derived = small.derived(L_min=2, L_max=12, **point)
    for name, value in zip(model.parameterization.derived_params(), recorded, strict=True):
        assert derived[name] == pytest.approx(value, rel=1e-3)
    assert small.derived(b_v=0.7)["b_v_battaglia"] == pytest.approx(0.7)
    prediction = small.predict(12, **point)
    velocity = prediction.signal + prediction.noise["fine"] + prediction.noise["cross"]
    traces = np.trace(np.linalg.solve(prediction.noise["n0"], velocity), axis1=1, axis2=2)
    assert derived["snr_total"] == pytest.approx(((2 * prediction.L + 1) * traces)[1:].sum())
