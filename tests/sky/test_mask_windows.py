"""A cut sky's windows, against masking every harmonic in turn."""

import healpy as hp
import numpy as np
import pytest

from recco_like.sky.cut_sky import CutSky
from recco_like.sky.harmonics import gradient_scale, sum_over_m

BAND_LIMIT = 10
L_MAX = 6
X, Y, Z = hp.pix2vec(8, np.arange(768))
WEIGHTS = (Z > -0.3) * (0.7 + 0.3 * X)
UNIT_MODES = np.eye((BAND_LIMIT + 1) ** 2)

PLAIN = CutSky(WEIGHTS, BAND_LIMIT, BAND_LIMIT)
CLEANED = CutSky(WEIGHTS, BAND_LIMIT, BAND_LIMIT, removed=1, templates=np.array([X * Y + Z**3]))
GRADIENT = CutSky(WEIGHTS, BAND_LIMIT, BAND_LIMIT, red_noise=True, spin=1)


def responses(sky):
    """(the sky's mode, pseudo-mode)"""
    if not sky.spin:
        return sky.pseudo_modes(sky.maps(UNIT_MODES), L_MAX)
    gradients = UNIT_MODES * gradient_scale(BAND_LIMIT)
    potentials = [sky.potential(gradient, 0 * gradient, L_MAX) for gradient in gradients]
    return np.array(potentials) * gradient_scale(L_MAX)


@pytest.mark.parametrize(
    ("sky", "other"),
    [(PLAIN, None), (CLEANED, None), (PLAIN, CLEANED), (GRADIENT, CLEANED), (GRADIENT, None)],
    ids=["plain", "templates", "cross", "spin with templates", "spin"],
)
def test_windows_of_the_pseudo_spectrum(sky, other):
    L = np.arange(1, L_MAX + 1)
    products = responses(sky) * responses(other or sky)
    expected = sum_over_m(sum_over_m(products).T)[1:, 1:] / (2 * L + 1)[:, None]
    # The last window also holds the noise beyond the theory.
    np.testing.assert_allclose(sky.multipole_windows(L, other)[:, :-1], expected[:, :-1], atol=1e-8)


def test_the_modes_have_the_covariance_that_is_stated():
    modes = CLEANED.modes(2, L_MAX, 15)
    spectrum = 1 / np.arange(1, BAND_LIMIT + 1) ** 2
    per_mode = np.repeat(np.append(0, spectrum), 2 * np.arange(BAND_LIMIT + 1) + 1)
    through_mask = responses(CLEANED) @ modes.T
    expected = through_mask.T * per_mode @ through_mask
    covariance = CLEANED.mode_covariances(modes, spectrum[:, None])[0]
    np.testing.assert_allclose(covariance, expected, atol=1e-10)
    np.testing.assert_allclose(CLEANED.mode_windows(modes) @ spectrum, np.diag(expected))


def test_the_modes_whiten_noise_in_the_pixels():
    modes = CLEANED.modes(2, L_MAX, 15)
    of_pixels = CLEANED.pseudo_modes(np.eye(768) * np.sqrt(768 / (4 * np.pi)), L_MAX) @ modes.T
    np.testing.assert_allclose(of_pixels.T @ of_pixels, np.eye(15), atol=1e-8)
