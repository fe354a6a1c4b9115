"""The optional physics reaches the mocks and the Gaussian simulator."""

import numpy as np
import pytest
from helpers import error_over_diagonal

from recco_like import Experiment, LinearSignal, Model
from recco_like.likelihood.wishart import multipole_power
from recco_like.simulation.gaussian import Simulator
from recco_like.simulation.mock import mock_maps
from recco_like.sky.cut_sky import full_sky_modes
from recco_like.sky.harmonics import to_real, truncated
from recco_like.theory.cosmology.camb_solver import solve
from recco_like.theory.covariance.prediction import joint_covariance, velocity_and_noise

L = np.arange(1, 17)


def amplitude(modes, prediction, model):
    """Of `model` in the C^gv of real modes (estimators, then samples), with optimal weights."""
    weights = np.linalg.solve(prediction.galaxy, model) @ np.linalg.inv(prediction.total)
    weights *= (2 * prediction.L + 1)[:, None, None]
    found = multipole_power(modes, prediction.L)[:, model.shape[2] :, : model.shape[2]]
    return np.sum(weights * found) / np.sum(weights * model)


def test_mocks_have_the_foreground_in_galaxy_velocity():
    model = Model(Experiment.load("so_lsst", n_bins=2, z_max=0.6, ell_max=2000, non_gaussian=True))
    maps = mock_maps(model, {"b_v": 0}, seed=1, nside=32, galaxies=True).maps
    prediction = model.predict(60, b_v=0)
    modes = np.array([full_sky_modes(one, 64, 60) for one in maps])
    assert amplitude(modes, prediction, prediction.galaxy_velocity) == pytest.approx(1, abs=0.15)


def test_simulated_galaxies_follow_the_transverse_velocity():
    model = Model(Experiment.load("so_lsst", field="transverse", n_bins=2, z_max=0.8, ell_max=128))
    sky = Simulator(model, 64, {}, slice_width=100).draw(np.random.default_rng(1))
    modes = np.array([to_real(truncated(one, 16)) for one in (*sky.expected, *sky.galaxies)])
    prediction = model.predict(16, cal_variance=0)
    assert amplitude(modes, prediction, prediction.galaxy_velocity) == pytest.approx(1, abs=0.25)


class Apart(LinearSignal):
    independent = True

    def velocity(self, modes, values):
        return modes.velocity

    def biased(self, modes, values):
        return -modes.density


class Shared(LinearSignal):
    def galaxies(self, modes, values):
        return 10.0


def test_the_simulated_large_scales_have_the_models_covariance():
    """Every optional term is on, and the cosmology is the user's own."""

    def source(parameters):
        return solve({**parameters, "As": 1.5 * parameters["As"]})

    keys = {"n_bins": 2, "z_max": 1.5, "ell_max": 32, "remote_dipole": True, "relativistic": True}
    keys |= {"covariance_terms": [Apart, Shared], "cal_variance": 0, "magnification_slope": 1}
    model, point = Model(Experiment.load(keys), cosmology=source), {"growth_scale": 1.2, "b_g": 0.8}
    simulator, prediction = Simulator(model, 16, point, slice_width=30), model.predict(4, **point)
    roots, slices = simulator.large_scales.roots, simulator.slice_response
    rows = np.hstack([slices @ roots[:, : slices.shape[1]], roots[:, -2:]])
    expected = joint_covariance(prediction)
    expected[:, :2, :2] = (
        velocity_and_noise(prediction)[0] + prediction.noise["independent_signals"]
    )
    assert error_over_diagonal(rows @ rows.swapaxes(1, 2), expected) < 0.01
