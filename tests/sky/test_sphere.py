"""Harmonics, pixels, frames and masks, against healpy, astropy and plain sums."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.special import sph_harm_y

from recco_like import InputError
from recco_like.sky import harmonics, masks, points
from recco_like.sky.frames import check_equinox, rotation
from recco_like.sky.pixels import Cylinder, Healpix, looked_up, resampled

L_MAX = 12
MODES = np.random.default_rng(0).normal(size=(L_MAX + 1) ** 2)
ALM = harmonics.to_complex(MODES)


def centres(grid):
    return grid.vectors(slice(0, grid.size))


def test_real_modes_are_orthonormal():
    grid = harmonics.Pixels.gauss_legendre(2 * L_MAX)
    squares = grid.synthesis(ALM).reshape(grid.weights.size, -1) ** 2
    assert grid.weights @ squares.sum(axis=1) == pytest.approx(MODES @ MODES)
    np.testing.assert_allclose(harmonics.to_real(ALM), MODES)
    power = harmonics.sum_over_m(MODES**2) / (2 * np.arange(L_MAX + 1) + 1)
    np.testing.assert_allclose(power, hp.alm2cl(ALM))


def test_the_pixel_window_is_that_of_averaging_finer_pixels():
    ell = 16
    unit_modes = np.eye((ell + 1) ** 2)[harmonics.modes_of(ell)]
    fine = harmonics.modes_to_maps(unit_modes, 128)
    kept_power = np.mean(hp.ud_grade(fine, 8) ** 2) / np.mean(fine**2)
    window = harmonics.pixel_window(8, np.array([ell]))[0]
    assert window < 0.85
    assert window == pytest.approx(kept_power**0.5, rel=3e-3)


@pytest.mark.parametrize(
    "grid",
    [Cylinder.band(24), Cylinder((25, 48), (90, 7), (-7.5, 7.5))],
    ids=["Fejer, running west", "Clenshaw-Curtis, running east and south"],
)
def test_images_hold_the_field_at_their_pixels(grid):
    angles = np.column_stack(hp.vec2ang(centres(grid)))
    values = grid.synthesis(ALM)
    np.testing.assert_allclose(values, points.values_at(angles, ALM)[0], atol=3e-3)
    np.testing.assert_allclose(grid.analysis(values, L_MAX), ALM, atol=1e-9)


@pytest.mark.parametrize(
    "grid", [Cylinder((10, 30), (-20, 50), (3, -3)), Cylinder((10, 30), (-20, 350), (3, 3), 0.8)]
)
def test_an_image_locates_its_own_pixels_and_nothing_beyond(grid):
    np.testing.assert_array_equal(grid.locate(centres(grid)), np.arange(grid.size))
    share = looked_up(np.ones(grid.size), grid, Healpix(128)).mean()
    assert 4 * np.pi * share == pytest.approx(grid.areas(slice(0, grid.size)).sum(), rel=0.01)


def test_sums_over_points_are_sums_of_harmonics():
    rng = np.random.default_rng(1)
    angles = rng.uniform(0, [np.pi, 2 * np.pi], (50, 2))
    weights = rng.normal(size=50)
    alm = points.point_alm(angles, weights, L_MAX)
    expected = weights @ sph_harm_y(9, 4, *angles.T).conj()
    assert alm[hp.Alm.getidx(L_MAX, 9, 4)] == pytest.approx(expected, abs=1e-3)


def test_rotations_take_a_source_to_its_galactic_position():
    galactic = SkyCoord(40, 25, unit="deg").galactic
    expected = hp.ang2vec(galactic.l.deg, galactic.b.deg, lonlat=True)
    source = hp.ang2vec(40, 25, lonlat=True)
    turn = rotation("C", "G")
    np.testing.assert_allclose(turn @ source, expected, atol=1e-4)

    grid = Healpix(16)
    dipole = centres(grid) @ source
    turned = centres(grid) @ expected
    alm = harmonics.rotated(grid.analysis(dipole, 4, steps=5), turn)
    np.testing.assert_allclose(grid.synthesis(alm), turned, atol=1e-3)
    np.testing.assert_allclose(resampled(dipole, grid, 4, turn), hp.ud_grade(turned, 4), atol=0.03)


def test_only_an_old_epoch_is_an_equinox():
    check_equinox({"EPOCH": 2016.0}, "gaia.fits")
    with pytest.raises(InputError, match="equinox is 1950"):
        check_equinox({"EPOCH": 1950.0}, "old.fits")


def test_a_widened_hole_takes_its_neighbours():
    mask = np.ones(768)
    mask[300] = 0
    lost = np.flatnonzero(masks.widened(mask, 1) == 0)
    assert set(lost) == {300, *hp.get_all_neighbours(8, 300)}


def test_separate_caps_are_separate_patches():
    height = centres(Healpix(8))[:, 2]
    numbers = masks.patch_numbers(np.abs(height) > 0.5)
    north = set(numbers[height > 0.5])
    south = set(numbers[height < -0.5])
    assert len(north) == len(south) == 1
    assert north != south
