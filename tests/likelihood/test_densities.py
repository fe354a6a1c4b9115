"""ln L is the Gaussian density of what is fitted, whichever model of the file is asked."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from helpers import SMALL
from scipy.special import eval_legendre
from scipy.stats import multivariate_normal

from recco_like import Experiment, Model, load_likelihood
from recco_like.data.record import Record
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.likelihood.choose import make_fit
from recco_like.simulation.mock import mock_maps
from recco_like.theory.covariance.prediction import joint_covariance
from recco_like.theory.model import for_data

NSIDE, BAND_LIMIT, L_MAX = 4, 8, 6
POINT = {"b_v": 1.2, "noise_scale": 0.9}


@pytest.fixture(scope="module")
def maps(small):
    return mock_maps(small, {}, seed=4, nside=NSIDE, band_limit=BAND_LIMIT, galaxies=True)


@pytest.fixture(scope="module")
def other():
    """Another sky, with fewer noise terms and coarser grids."""
    experiment = Experiment.load(SMALL, gas_profile="SH", hod_satellites=2.0, cal_variance=3e-4)
    return Model(experiment, noise_terms=["n0", "fine", "cross", "cal"], accuracy=0.6)


@pytest.fixture(scope="module")
def spectra(small, other, maps):
    """(L, map, map) of the two models, at the point at which each is compared."""
    through_filters = for_data(other, maps.origin("maps"))
    predictions = small.predict(BAND_LIMIT), through_filters.predict(BAND_LIMIT, **POINT)
    return [joint_covariance(prediction) for prediction in predictions]


@pytest.fixture(scope="module")
def mask(tmp_path_factory):
    path = tmp_path_factory.mktemp("mask") / "mask.fits"
    x, _, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    hp.write_map(path, 1.0 * (z + 0.4 * x > -0.3), dtype=float)
    return str(path)


def log_density(covariance, values):
    """Of zero-mean Gaussian columns, with the rows scaled so that SciPy sees no singularity."""
    scale = np.sqrt(np.diag(covariance))
    gaussian = multivariate_normal(cov=covariance / np.outer(scale, scale))
    return np.sum(gaussian.logpdf(values.T / scale) - np.log(scale).sum())


def real_modes(maps, L):
    """(map, 2L + 1) by healpy."""
    alms = np.array([hp.map2alm(one, BAND_LIMIT, iter=40) for one in maps])
    alms = alms[:, hp.Alm.getidx(BAND_LIMIT, L, np.arange(L + 1))]
    return np.hstack([alms[:, :1].real, 2**0.5 * alms[:, 1:].real, 2**0.5 * alms[:, 1:].imag])


def pixel_covariances():
    """(L, pixel, pixel) for unit power at each multipole."""
    vectors = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
    L = np.arange(1, BAND_LIMIT + 1)[:, None, None]
    return (2 * L + 1) / (4 * np.pi) * eval_legendre(L, np.clip(vectors.T @ vectors, -1, 1))


@pytest.mark.parametrize(("n_components", "galaxies"), [(None, False), (2, False), (1, True)])
def test_full_sky(small, other, maps, spectra, n_components, galaxies):
    options = {"L_max": L_MAX, "n_components": n_components, "galaxies": galaxies}
    first, second = (load_likelihood(model, maps, **options) for model in (small, other))
    np.testing.assert_allclose(second.data, first.data, rtol=1e-6, atol=1e-6)
    n_maps = first.components.shape[2]

    def dense(spectrum):
        total = 0
        for L, weights in zip(first.multipoles, first.components, strict=True):
            covariance = weights @ spectrum[L - 1, :n_maps, :n_maps] @ weights.T
            total += log_density(covariance, weights @ real_modes(maps.maps[:n_maps], L))
        return total

    expected = dense(spectra[1]) - dense(spectra[0])
    assert abs(expected) > 1
    assert second(**POINT) - first() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("kept", [{}, {"n_components": 2}, {"n_modes": 30}])
def test_cut_sky_modes(small, other, maps, spectra, mask, kept):
    """The kept modes are linear in the pixels, whose covariance is a sum of Legendre series."""
    options = {"L_max": L_MAX, "mask": mask, "method": "exact", **kept}
    fit = make_fit(maps, options)
    fit.use_model(small)
    angular = fit.modes.angular_amplitudes(np.eye(12 * NSIDE**2)).T
    rows = zip(fit.components, fit.modes.counts, strict=True)
    operator = np.vstack([np.kron(weights, angular[:count]) for weights, count in rows])
    pixels = pixel_covariances()

    def dense(spectrum):
        covariance = sum(map(np.kron, spectrum[:, :3, :3], pixels))
        return log_density(operator @ covariance @ operator.T, operator @ maps.maps[:3].ravel())

    second = load_likelihood(other, maps, **options)
    assert len(second.components) <= kept.get("n_components", 3)
    expected = dense(spectra[1]) - dense(spectra[0])
    change = second(**POINT) - fit.log_likelihood(fit.theory_at({}))
    assert abs(expected) > 1 and change == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("n_components", [None, 2])
def test_cut_sky_bands(small, other, maps, spectra, mask, n_components):
    """The method `coupled` gives the modes of a band their mean covariance, and no correlation."""
    options = {"L_max": L_MAX, "mask": mask, "n_components": n_components}
    fit = make_fit(maps, options)
    fit.use_model(small)
    pseudo = fit.sky.pseudo_modes(np.eye(12 * NSIDE**2), L_MAX).T
    pixels = pixel_covariances()

    def dense(spectrum):
        total = 0
        for group, weights in zip(fit.statistic._groups, fit.components, strict=True):
            angular = group @ pseudo
            window = np.einsum("mp,lpq,mq->l", angular, pixels, angular) / len(group)
            covariance = weights @ np.tensordot(window, spectrum[:, :3, :3], 1) @ weights.T
            total += log_density(covariance, weights @ maps.maps[:3] @ angular.T)
        return total

    expected = dense(spectra[1]) - dense(spectra[0])
    change = load_likelihood(other, maps, **options)(**POINT) - fit.log_likelihood(
        fit.theory_at({})
    )
    assert abs(expected) > 1 and change == pytest.approx(expected, abs=0.02)


def test_another_programs_maps(small, other, maps):
    """They record no experiment, so each model has its own filters and its own components."""
    foreign = VelocityMaps(maps.maps[:3], Record(band_limit=BAND_LIMIT))
    densities = []
    for model in (small, other):
        total = model.predict(L_MAX).total
        parts = (log_density(total[L - 1], real_modes(foreign.maps, L)) for L in range(1, 7))
        densities.append(sum(parts) - load_likelihood(model, foreign, L_max=L_MAX)())
    assert densities[1] == pytest.approx(densities[0], abs=0.02)


def test_maps_without_filters_have_the_components_of_their_record(small, other, maps):
    """As files of formats 1 and 2 are."""
    old = replace(maps, filters=None)
    options = {"L_max": L_MAX, "n_components": 2}
    expected = load_likelihood(small, maps, **options).components
    np.testing.assert_allclose(load_likelihood(other, old, **options).components, expected, 1e-6)
    of_theory = load_likelihood(other, old, components_from="theory", **options).components
    assert not np.allclose(of_theory, expected, rtol=1e-2)
