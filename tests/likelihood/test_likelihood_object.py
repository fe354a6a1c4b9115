"""What `load_likelihood` returns: its data, its prediction and its goodness of fit."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from recco_like import InputError, load_likelihood
from recco_like.likelihood.band_residuals import BandResiduals
from recco_like.likelihood.choose import likelihood_class
from recco_like.likelihood.gaussian import Gaussian
from recco_like.likelihood.goodness import simulated_test
from recco_like.simulation.mock import mock_band_powers


@pytest.fixture(scope="module")
def bands(small):
    return mock_band_powers(small, {}, seed=1, L_max=20, band_width=10, galaxies=True)


def test_the_class_follows_the_data(small, mock, bands):
    holed = replace(mock, maps=np.where(np.arange(3072) < 2000, mock.maps, np.nan))
    unbinned = mock_band_powers(small, {}, seed=1, L_max=4, band_width=None)
    for data, options, expected in [
        (mock, {}, "PCLikelihood"),
        (unbinned, {}, "PCLikelihood"),
        (mock, {"mask": "so"}, "MaskedLikelihood"),
        (holed, {}, "MaskedLikelihood"),
        (SimpleNamespace(bands=bands), {}, "BandpowerLikelihood"),
        (["a.npz"], {}, "StackedKSZLikelihood"),
        ("pgv.txt", {"z": 0.5}, "PowerSpectrumLikelihood"),
    ]:
        assert likelihood_class(data, options) == expected
    with pytest.raises(InputError, match="not a value of the type ndarray"):
        load_likelihood(small, mock.maps)


def test_maps_in_memory_are_fitted_as_their_file_is(small, mock, mock_file):
    in_memory, stored = (load_likelihood(small, data, L_max=12) for data in (mock, mock_file))
    assert in_memory(b_v=0.9) == pytest.approx(stored(b_v=0.9), abs=1e-3)
    weights = stored.components
    expected = weights @ small.predict(12, b_v=0.9).total @ np.swapaxes(weights, 1, 2)
    np.testing.assert_allclose(stored.prediction(b_v=0.9), expected, rtol=1e-6, atol=1e-6)


def test_band_powers_have_the_chi_squared_of_their_covariance(small, bands):
    likelihood = load_likelihood(small, bands, L_max=20)
    misfit = (likelihood.data - likelihood.prediction(b_v=0.9)) / np.diag(bands.covariance) ** 0.5
    correlation = bands.covariance / np.outer(*2 * [np.diag(bands.covariance) ** 0.5])
    chi2 = misfit @ np.linalg.solve(correlation, misfit)
    goodness = likelihood.goodness_of_fit(b_v=0.9, fitted=1)
    assert (goodness.chi2, goodness.dof) == (pytest.approx(chi2), 41)
    assert goodness.p_value == pytest.approx(stats.chi2.sf(chi2, 41))
    alone = load_likelihood(small, bands, L_max=20, spectra="gv")
    assert goodness.parts["gv"].chi2 == pytest.approx(-2 * alone(b_v=0.9))
    assert len(likelihood.plot().axes) == 6


def test_the_residuals_of_power_are_independent_unit_gaussians():
    """With so few modes that their power is very skewed, and with one component absent."""
    rng = np.random.default_rng(0)
    covariance = np.array(
        [[[4, 1, 1.5], [1, 2, 0], [1.5, 0, 1]], [[3, 0, 1], [0, 1, 0], [1, 0, 1]]]
    )
    present = np.array([[True, True, True], [True, False, True]])
    counts = np.array([1, 5])
    comparison = BandResiduals(covariance, present, counts, n_velocities=2)
    residuals = []
    for _ in range(1500):
        modes = [
            np.linalg.cholesky(matrix) @ rng.normal(size=(3, count))
            for matrix, count in zip(covariance, counts, strict=True)
        ]
        residuals.append(comparison.residuals(np.array([a @ a.T / a.shape[1] for a in modes])))
    np.testing.assert_allclose(np.cov(np.transpose(residuals)), np.eye(5), atol=0.12)
    assert stats.kstest(np.ravel(residuals), "norm").pvalue > 0.01


@pytest.mark.parametrize("options", [{}, {"mask": "so", "method": "exact", "n_modes": 300}])
def test_a_wrong_model_of_maps_has_a_small_p_value(small, mock, options, caplog):
    likelihood = load_likelihood(small, mock, L_max=16, galaxies=True, **options)
    goodness = likelihood.goodness_of_fit()
    assert goodness.p_value > 0.01
    assert goodness.chi2 == pytest.approx(np.sum(likelihood.residuals() ** 2))
    assert likelihood.goodness_of_fit(b_g=2).p_value < 1e-4
    assert ("most of its 300 modes" in caplog.text) == ("n_modes" in options)


def test_the_sign_of_the_velocity_shows_in_a_joint_fit(small, mock):
    """It changes only g x v."""
    flipped = replace(mock, maps=mock.maps * np.repeat([-1, 1], 3)[:, None])
    assert load_likelihood(small, flipped, L_max=16, galaxies=True).goodness_of_fit().p_value < 1e-4


def test_a_covariance_from_few_skies_widens_the_test():
    rng = np.random.default_rng(1)
    p_values = []
    for _ in range(400):
        skies = rng.normal(size=(13, 6))
        p_values.append(Gaussian(skies[0], np.cov(skies[1:].T), 12).test(np.zeros(6)).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_so_it_does_after_a_fit():
    """Four of eight directions are fitted, with the noisy covariance as the weight."""
    rng = np.random.default_rng(2)
    slopes = rng.normal(size=(8, 4))
    p_values = []
    for _ in range(400):
        data, *skies = rng.normal(size=(13, 8))
        covariance = np.cov(np.transpose(skies))
        weighted = np.linalg.solve(covariance, slopes)
        best = slopes @ np.linalg.solve(weighted.T @ slopes, weighted.T @ data)
        p_values.append(Gaussian(data, covariance, 12).test(best, fitted=4).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_simulations_are_lowered_by_what_fitting_gains():
    simulated = np.arange(1.0, 100)
    assert simulated_test(90, simulated).p_value == pytest.approx(0.11)
    assert simulated_test(90, simulated, fitted=5).p_value == pytest.approx(0.06)
