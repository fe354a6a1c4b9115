"""Bulk flows

Gaussian skies with a flow of 500 km/s towards RA 280°, Dec -40° are reconstructed on the SO mask
with measured weights, and the three components are fitted with L = 1 to 16. The skies have 2 bins
to z = 0.6 and ℓ from 100 to 384, with 25 times the electrons to make up for that. The simulator
shares the model's spectra, but the flow reaches the fit only through the temperature. A pull is the
error of a component over that which the likelihood claims.

The limits are forecasts for the median sky with no flow: 95%, with a flat prior on each component
and every other parameter fiducial. They include the variance of the ordinary velocities.
"""

import logging

import healpy as hp
import numpy as np
from common import Figure

from recco_like import Experiment, Model, load_likelihood, reconstruct
from recco_like.forecast.constraints import Forecast
from recco_like.forecast.flow import expected_limit
from recco_like.simulation.gaussian import Simulator

NAMES = [f"bulk_flow_{axis}" for axis in "xyz"]
TRUE = 500 * hp.ang2vec(280, -40, lonlat=True)
SKY = {"n_bins": 2, "z_max": 0.6, "ell_min": 100, "ell_max": 384, "electron_fraction": 22}
F_SKY = {"planck_unwise": 0.58, "act_desi_dr2_lrg": 5500 / 41253}


def fitted(ln_like):
    """The best V and its precision. ln L is a quadratic in V."""

    def at(vector):
        return ln_like(**dict(zip(NAMES, TRUE + 100 * vector, strict=True)))

    axes = np.eye(3)
    slope = np.array([at(a) - at(-a) for a in axes]) / 2
    precision = -np.array([[at(a + b) - at(a) - at(b) + at(0 * a) for a in axes] for b in axes])
    return TRUE + 100 * np.linalg.solve(precision, slope), precision / 100**2


def recovery(count):
    model = Model(Experiment.load(SKY, foregrounds=[], cal_variance=0))
    simulator = Simulator(model, 192, dict(zip(NAMES, TRUE, strict=True)), mask="so")
    found, pulls = [], []
    options = {"units": "uK", "frame": "C", "mask": "so", "nside": 16, "measured_weights": True}
    for seed in range(count):
        sky = simulator.run(seed)
        maps = reconstruct(model, sky.temperature, sky.galaxies, **options)
        best, precision = fitted(load_likelihood(model, maps, L_max=16))
        found.append(best)
        pulls.append((best - TRUE) / np.sqrt(np.diag(np.linalg.inv(precision))))
    mean, error = np.mean(found, axis=0), np.std(found, axis=0).mean() / np.sqrt(count)
    yield Figure(f"Error of a component, in each of {count} skies (km/s)", error * count**0.5)
    yield Figure(
        "Size of the mean flow (km/s)",
        np.linalg.norm(mean),
        error,
        500 - 4 * error,
        500 + 4 * error,
    )
    angle = np.degrees(hp.rotator.angdist(mean, TRUE).item())
    yield Figure("Its angle from the true one (degrees)", angle, high=np.degrees(4 * error / 500))
    scatter = 1 / np.sqrt(6 * count)
    allowed = max(0.15, 3 * scatter)
    yield Figure("Scatter of the pulls", np.std(pulls), scatter, 1 - allowed, 1 + allowed)
    yield Figure("Mean pull", np.mean(pulls), scatter * 2**0.5, -5 * scatter, 5 * scatter)


def measure(quick):
    logging.getLogger("recco_like").setLevel(logging.ERROR)
    yield from recovery(6 if quick else 80)
    for preset, f_sky in list(F_SKY.items())[: 1 if quick else None]:
        model = Model(Experiment.load(preset))
        for radius in (None, 2000):
            flowing = model.with_sky(Experiment.load(preset, bulk_flow_radius=radius))
            forecast = Forecast(flowing, L_max=2, f_sky=f_sky, parameters=NAMES[:1])
            limit = expected_limit(forecast.constraints(False).errors[NAMES[0]])
            extent = f"within {radius} Mpc" if radius else "everywhere"
            yield Figure(
                f"Limit of `{preset}`, f_sky = {f_sky:.2f}, on a flow {extent} (km/s)", limit
            )
