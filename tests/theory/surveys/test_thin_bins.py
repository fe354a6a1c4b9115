import numpy as np
import pytest
from helpers import BruteForce, error_over_diagonal
from scipy.special import ndtr

from recco_like import Experiment, InputError, Model
from recco_like.numerics import diagonals

THIN = {"survey": "spectroscopic", "n_bins": 32, "z_min": 0.2, "z_max": 0.28, "ell_max": 600}
THIN |= {"linear_bias": [2.0, 0.0], "magnification_slope": 0.4, "cal_variance": 0}
THIN |= {"foregrounds": [], "redshift_space": False, "knots": [0.2, 0.28], "galaxy_knots": True}


@pytest.fixture(scope="module")
def thin():
    return Model(Experiment.load(THIN))


def test_bins_of_ten_megaparsecs_against_brute_force(thin):
    """With windows in closed form, for a random velocity of 250 km/s."""
    prediction = thin.predict(12, sigma_v=250.0, shot_noise_scale=1e-6)
    chi = prediction.chi
    brute, near = BruteForce(thin.experiment.cosmology, chi, k_max=1.0), (chi > 700) & (chi < 1300)
    z, (table, n) = brute.z, thin.experiment.distribution
    below = ndtr((prediction.z_edges[:, None] - z) / (1 + z) / (250 / 299792.458))
    windows = np.diff(below, axis=0) * np.interp(z, table, n[0]) * np.gradient(z)
    windows = (windows / windows.sum(axis=1, keepdims=True))[:, near]
    for L in (2, 12):
        g = 2 * windows @ (brute.bessel(L, chi[near]) * brute.density[near])
        v = prediction.kernel[:, near] @ brute.radial_velocity(L)[near]
        assert error_over_diagonal(prediction.galaxy[L - 1], brute.spectrum(g, g)) < 0.02
        cross = brute.spectrum(g, v)
        assert np.abs(prediction.galaxy_velocity[L - 1] - cross).max() < 0.01 * np.abs(cross).max()


def test_the_galaxies_nuisances_scale_what_they_should(thin):
    plain, white = (thin.predict(12, shot_noise_scale=x).galaxy for x in (1.0, 2.0))
    shot = np.diag(thin.fiducial.sky.samples.shot_noise)
    np.testing.assert_allclose(white[3] - plain[3], shot, atol=1e-6 * shot.max())
    tilted = thin.predict(12, b_g_knot_1=1.5).galaxy
    bias = np.sqrt(np.diag(tilted[3] - shot) / np.diag(plain[3] - shot))
    np.testing.assert_allclose(bias, np.linspace(1, 1.5, 65)[1::2], atol=0.01)
    sampled = {name for name, one in thin.fiducial.nuisances.items() if one.sampled}
    assert {"b_g_knot_0", "shot_noise_scale"} <= sampled
    assert not any(name.startswith("photoz") for name in thin.fiducial.nuisances)


def test_a_distribution_that_is_cut_off_has_the_galaxies_of_one_that_goes_on(tmp_path):
    spectra = []
    for low, high in ((0.37, 0.83), (0.0, 3.0)):
        z = np.linspace(low, high, 200)
        n = z**1.5 * np.exp(-((z / 1.3) ** 8))
        np.savetxt(tmp_path / f"{high}.txt", np.c_[z, n], header="z dndz")
        keys = {"photoz_sigma0": 0, "z_min": 0.4, "z_max": 0.8, "n_bins": 8, "ell_max": 600}
        keys |= {"nz_file": tmp_path / f"{high}.txt", "galaxy_density": np.trapezoid(n, z)}
        model = Model(Experiment.load(foregrounds=[], **keys))
        spectra.append(diagonals(model.spectrum("galaxies", "galaxies"))[2:])
    np.testing.assert_allclose(*spectra, rtol=0.03)


def test_bins_too_thin_for_any_grid_are_refused():
    with pytest.raises(InputError, match="use fewer bins"):
        Model(Experiment.load(THIN, n_bins=128, z_max=0.21))
