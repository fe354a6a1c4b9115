"""The relativistic terms, our own motion, and fNL

A joint fit of `so_lsst` (f_sky = 0.45, L = 1 to 60, without Planck) to skies that have no scatter.
The sky's relativistic terms, in gg and gv, come from brute-force integrals over CAMB's linear
power, which is an independent calculation. Our own dipole is that of the model, scaled as each row
says. The default parameters are free. The counts are compared with CAMB's, and g × v with the
brute-force integrals, for L = 2 to 30.
"""

import sys
from pathlib import Path

import numpy as np
from common import Figure

from recco_like import Experiment, Model
from recco_like.forecast.constraints import Forecast
from recco_like.forecast.shifts import best_fit
from recco_like.numerics import diagonals
from recco_like.theory.covariance.prediction import joint_covariance

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from theory.references import SLOPES, BruteCounts, camb_counts


def against_camb():
    keys = {"n_bins": 3, "z_max": 1.5, "ell_max": 500, "linear_bias": (1.5, 0), "cal_variance": 0}
    model = Model(Experiment.load(keys, magnification_slope=SLOPES, relativistic=True))
    ours = diagonals(model.predict(30).galaxy)[1:] - model.engine.fiducial.sky.samples.shot_noise
    errors = 100 * np.abs(ours / camb_counts(model, evolve=False) - 1)
    for slope in np.unique(SLOPES):
        name = f"Largest error of the counts against CAMB, for s = {slope} (%)"
        yield Figure(name, errors[:, slope == SLOPES].max(), high=0.5)


def measure(quick):
    yield from against_camb()
    keys, L_max = ({"n_bins": 6, "ell_max": 2000}, 8) if quick else ({}, 60)
    plain, full = (
        Model(Experiment.load("so_lsst", relativistic=on, **keys), cosmology="fast")
        for on in (False, True)
    )
    free = ["fNL", "b_g", "b_v", "noise_scale"] if quick else None
    without, within = (Forecast(x, 1, L_max, 0.45, free, galaxies=True) for x in (plain, full))
    still, moving = (joint_covariance(full.predict(L_max, **p)) for p in ({"own_speed": 0}, {}))
    sky, brute, n = joint_covariance(without.prediction), BruteCounts(full), plain.experiment.n_bins
    clean, worst = full.predict(L_max, cal_variance=0).galaxy_velocity, 0.0
    for L in range(1, L_max + 1):
        velocity, usual, added = brute.transfers(L)
        cross = brute.spectrum(added, np.vstack([velocity, usual + added / 2]))
        sky[L - 1, n:] += cross
        sky[L - 1, :, n:] += cross.T
        if 2 <= L <= 30:
            expected = brute.spectrum(usual + added, velocity)
            worst = max(worst, np.abs(clean[L - 1] - expected).max() / np.abs(expected).max())
    yield Figure("Largest error of g × v, over its largest entry (%)", 100 * worst, high=1)

    def shift(forecast, dipole):
        fit = best_fit(forecast, forecast.reduced(sky + dipole**2 * (moving - still)), {})
        return fit.shifts["fNL"]

    yield Figure("Shift of fNL if the relativistic terms are left out (σ)", shift(without, 0))
    yield Figure("The same if the sky has our own dipole too (σ)", shift(without, 1))
    yield Figure("Shift with `relativistic: true` (σ)", shift(within, 1), low=-0.1, high=0.1)
    for label, dipole in (("no such dipole", 0), ("twice our dipole", 2)):
        yield Figure(
            f"The same if the sky has {label} (σ)", shift(within, dipole), low=-0.1, high=0.1
        )
    excess = np.trace(np.linalg.solve(still[0], (moving - still)[0]))
    yield Figure("χ² of our own dipole, if it is not modelled", 3 * 0.45 * excess)
    beyond = Forecast(full, 2, L_max, 0.45, free, galaxies=True)
    for label, one in (
        ("without these terms", without),
        ("with them", within),
        ("with them, from L = 2", beyond),
    ):
        yield Figure(f"σ(fNL) {label}", one.constraints(False).errors["fNL"])
