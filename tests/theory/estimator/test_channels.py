"""Frequencies that keep their own velocity maps."""

import numpy as np
import pytest

from recco_like import Experiment, InputError, Model, reconstruct
from recco_like.numerics import diagonals
from recco_like.sky.harmonics import healpix_map, to_complex
from recco_like.theory.covariance.prediction import joint_covariance

KEYS = {"n_bins": 2, "z_max": 0.8, "ell_max": 4000}


def error_of_b_v(model):
    """By Fisher's formula, from the estimators and the galaxies."""
    low, mid, high = (joint_covariance(model.predict(30, b_v=x)) for x in (0.99, 1, 1.01))
    ratio = np.linalg.solve(mid, (high - low) / 0.02)
    return ((np.arange(1, 31) + 0.5) @ np.einsum("lab,lba->l", ratio, ratio)) ** -0.5


def test_with_equal_beams_and_no_foregrounds_the_channels_have_the_ilcs_information(tmp_path):
    np.savetxt(tmp_path / "bands.txt", [[90, 1.6, 15], [150, 1.6, 18]])
    keys = KEYS | {"instrument_file": tmp_path / "bands.txt", "foregrounds": []}
    ilc, joint = (Model(Experiment.load(keys | x)) for x in ({}, {"channels": [90, 150]}))
    assert 1 <= error_of_b_v(joint) / error_of_b_v(ilc) < 1.02


@pytest.mark.parametrize("field", ["radial", "transverse"])
def test_each_channels_block_is_that_channel_alone(field):
    keys = KEYS | {"field": field, "non_gaussian": True, "instrument": "act_dr6"}
    both = Model(Experiment.load(keys, channels=[150, 90]), accuracy=0.5)
    joint = both.predict(10)
    for c, frequency in enumerate((150, 90)):
        alone, own = (
            Model(Experiment.load(keys, channel=frequency), accuracy=0.5).predict(10),
            slice(2 * c, 2 * c + 2),
        )
        for name, term in alone.noise.items():
            # The haloes' terms are sampled at angles that follow the mean of the filters.
            tolerance = 0.05 if name in ("n32", "foreground") else 1e-5
            np.testing.assert_allclose(
                joint.noise[name][:, own, own], term, atol=tolerance * np.abs(term).max()
            )
        np.testing.assert_allclose(
            joint.galaxy_velocity[..., own],
            alone.galaxy_velocity,
            atol=1e-3 * np.abs(alone.galaxy_velocity).max(),
        )
    moved = both.predict(10, calibration_1=1.1, noise_scale_0_1=0.5, foreground_scale_0=0)
    scale = np.array([1, 1, 1.1, 1.1])
    np.testing.assert_allclose(moved.signal, joint.signal * np.outer(scale, scale))
    np.testing.assert_allclose(
        moved.noise["n0"], joint.noise["n0"] * np.kron([[1, 0.5], [0.5, 1]], np.ones((2, 2)))
    )
    assert (
        not moved.noise["foreground"][:, :2, :2].any()
        and moved.noise["foreground"][:, 2:, 2:].all()
    )


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "bands.txt"
    np.savetxt(path, [[90, 1, 2000], [150, 1, 3000]])
    keys = {"n_bins": 1, "z_max": 0.8, "ell_min": 100, "ell_max": 256, "instrument_file": path}
    return Model(Experiment.load(keys, channels=[90, 150], foregrounds=[]))


def gaussian(spectrum, rng):
    ell = np.repeat(np.arange(spectrum.size), 2 * np.arange(spectrum.size) + 1)
    return healpix_map(to_complex(np.sqrt(spectrum[ell]) * rng.standard_normal(ell.size)), 128)


def test_n0_between_channels_is_that_of_maps_with_a_common_cmb(small):
    rng, sky = np.random.default_rng(0), small.engine.fiducial.sky
    cmb, delta = (
        gaussian(sum(sky.blackbody.values()), rng),
        gaussian(sky.spectra.galaxy_auto[:, 0], rng),
    )
    maps = [cmb + gaussian(sky.noise[:, c, c], rng) for c in range(2)]
    for measured in (False, True):
        found = reconstruct(small, maps, delta, units="dT/T", nside=32, measured_weights=measured)
        n0 = small.for_data(found.origin("")).engine.fiducial.n0
        # 4225 modes measure a variance to 2.2%.
        np.testing.assert_allclose(np.cov(found.maps) * 4 * np.pi / 65**2, n0, rtol=0.07)
    assert 0.3 < n0[0, 1] / np.sqrt(diagonals(n0).prod()) < 0.95


def test_measured_noise_follows_a_depth_that_no_file_states(small):
    rng, grid = np.random.default_rng(1), np.arange(12 * 128**2)
    depth = np.where(grid < grid.size // 2, 1.0, 2.0)
    maps = [1e-3 * depth * rng.standard_normal(grid.size) for _ in range(2)]
    found = reconstruct(
        small, maps, rng.normal(0, 0.1, grid.size), units="dT/T", nside=32, measured_noise=True
    )
    n0 = small.for_data(found.origin("")).engine.fiducial.n0[0, 0] * 65**2 / (4 * np.pi)
    for half in (slice(5000), slice(-5000, None)):
        assert np.var(found.maps[0, half]) == pytest.approx(
            n0 * found.noise_level[half].mean(), rel=0.1
        )
    assert found.noise_level[-5000:].mean() / found.noise_level[:5000].mean() == pytest.approx(
        4, rel=0.05
    )


def test_bad_channels_are_named(small):
    for keys, cause in [
        ({"channels": [93, 120]}, "channels: no 120 GHz"),
        ({"channels": [93, 93]}, "there twice"),
        ({"channels": [93, 145], "deproject": "tsz"}, "takes the place of the ILC"),
    ]:
        with pytest.raises(InputError, match=cause):
            Experiment.load(keys)
    one = np.ones(12 * 128**2)
    with pytest.raises(InputError, match="one map for each of 90, 150 GHz, not 1"):
        reconstruct(small, one, one, units="uK")
    with pytest.raises(InputError, match="beam: give one for each of the 2 maps"):
        reconstruct(small, [one, one], one, units="uK", beam=1.4)
