"""The response in thin bins, on skies of haloes

An independent simulation. The galaxies have spectroscopic redshifts, which their haloes' velocities
shift. There are 32 bins at 0.15 < z < 0.33 on the whole sky, and ℓ runs from 200 to 1024. The kSZ
alone is reconstructed galaxy by galaxy, and its g x v in bands of k is divided by the model's, with
b_v = 1. The skies have no motions below the box's cells but a random one, so they lose less than
one loop gives. With `velocity_damping` fitted to each sky, the model must be right to 3%, plus
twice the error of the mean. Each cut on the clusters has 6 skies. The quick size has 3 small ones,
which are too noisy for single ranges of k.
"""

from dataclasses import replace

import numpy as np
from common import near
from spectroscopic import mean, predictor, through

from recco_like import Experiment, Model, measure_band_powers
from recco_like import measure as steps
from recco_like.measure.per_galaxy import velocity_sums
from recco_like.simulation.haloes import HaloSimulator
from recco_like.sky.harmonics import healpix_map

FULL = {"survey": "spectroscopic", "n_bins": 32, "z_min": 0.15, "z_max": 0.33, "sigma_v": 100}
FULL |= {"ell_min": 200, "ell_max": 1024, "nz_smail": [1.8, 4.0, 0.5], "galaxy_density": 0.05}
FULL |= {"magnification_slope": 0.4, "cal_variance": 0, "foregrounds": []}
QUICK = FULL | {"n_bins": 8, "z_min": 0.05, "z_max": 0.1, "ell_min": 80, "ell_max": 384}


def one_sky(model, simulator, seed, nside):
    """The maps of its galaxies, and of the velocities from its kSZ alone."""
    sky = simulator.draw(np.random.default_rng(seed))
    theta, phi = np.degrees(sky.points.angles.T.astype(float))
    table = {"RA": phi.clip(0, 360), "DEC": (90 - theta).clip(-90, 90), "Z": sky.points.z}
    alms = [sum(alm for (alm,) in sky.temperature.values())]
    cmb = steps.open_temperature(model, healpix_map(alms[0], simulator.nside), units="dT/T")
    survey = steps.open_catalogues(model, table, shared_randoms=True)
    observed = steps.find_footprint(cmb, survey, nside=nside)
    galaxies = steps.list_galaxies(model, survey, observed, 2 * nside)
    whole = steps.estimate_by_galaxy(model, observed, cmb, alms, galaxies)
    ksz = velocity_sums(whole.estimator, sky.temperature["ksz"][0], galaxies, 2 * nside)
    maps = steps.velocity_maps(model, replace(whole, velocities=ksz), True)
    return replace(maps, footprint=np.ones(maps.maps.shape[1]))


def measure(quick):
    for cut in (1e15,) if quick else (1e15, 2e14):
        linear = Model(Experiment.load(QUICK if quick else FULL, cluster_mass_cut=cut))
        model = Model(Experiment.load(linear.experiment, one_loop=True))
        simulator, found, skies = HaloSimulator(linear, 256 if quick else 512, {}), None, []
        for seed in range(3 if quick else 6):
            maps = one_sky(model, simulator, seed, 16 if quick else 48)
            found = found or measure_band_powers(model, maps, k_max=True, spectra=["gv"])
            skies.append(through(found.bands, maps))
        k, gv = found.bands.nominal, found.bands.kinds == "gv"
        weights = found.model / np.diag(found.bands.covariance)
        without = predictor(linear, found.bands, {})()
        slope = gv * (predictor(model, found.bands, {})(velocity_damping=1.0) - found.model)
        pull = slope / np.diag(found.bands.covariance)
        damping = (skies - found.model) @ pull / (slope @ pull)
        fitted = found.model + np.outer(damping, slope)
        yield mean(
            f"Clusters cut at {cut:.0e}: `velocity_damping`, Mpc²", damping, low=-150, high=150
        )
        parts = [] if quick else [(0, 0.02), (0.02, 0.04), (0.04, 0.055)]
        for low, high in (*parts, (0, 0.055)):
            if (own := weights * (gv & (k > low) & (k < high))).any():
                name = f"Clusters cut at {cut:.0e}, k = {low:g} to {high:g}/Mpc: over"
                yield mean(f"{name} linear theory", skies @ own / (without @ own))
                yield mean(f"{name} one loop", skies @ own / (found.model @ own))
                ratio = mean(f"{name} the fit", skies @ own / (fitted @ own))
                yield near(ratio.name, ratio.value, 1, 0.03 + 2 * ratio.error, ratio.error)
