"""The noise of eight estimators that share one galaxy map

Independent simulation. healpy draws Gaussian maps of the temperature and of unWISE's galaxies, with
the spectra of `so_unwise` and no velocity. We reconstruct eight bins from each sky, measure their
v × v in six bands of L, and give the χ² of those 216 band powers at the true parameters. With
`exact_noise` its mean over the skies must be that of 216 degrees of freedom, within 3.5 standard
errors. The squeezed limit is shown beside it.
"""

import healpy as hp
import numpy as np
from common import Figure, near

from recco_like import Experiment, Model, load_likelihood, reconstruct
from recco_like.measure.band_powers import measure_band_powers

NO_VELOCITY = {"b_v": 0.0}


def gaussian_sky(model, rng):
    """Maps of dT/T and of the galaxies' overdensity."""
    spectra = model.engine.fiducial.estimator.spectra
    ell_max = model.experiment.ell_max
    tt = spectra.tt[:, 0, 0]
    tg = spectra.tg[:, 0, 0]
    gg = spectra.galaxy_auto[:, 0]
    ell, m = hp.Alm.getlm(ell_max)
    real, imaginary = rng.normal(size=(2, 2, ell.size))
    white = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    white[:, ell < 2] = 0
    regression = tg / np.maximum(gg, 1e-300)
    galaxies = np.sqrt(gg[ell]) * white[0]
    temperature = regression[ell] * galaxies + np.sqrt(tt - regression * tg)[ell] * white[1]
    return [hp.alm2map(alm, ell_max // 2) for alm in (temperature, galaxies)]


def chi_squared(model, maps):
    bands = measure_band_powers(model, maps, spectra="vv", L_max=60, parameters=NO_VELOCITY)
    return load_likelihood(model, bands).goodness_of_fit(**NO_VELOCITY)


def measure(quick):
    rng = np.random.default_rng(36)
    for ell_max in (512,) if quick else (512, 1024):
        keys = {"ell_max": ell_max, "cal_variance": 0.0}
        # These skies are not lensed, and have no velocity of either kind.
        squeezed = Model(Experiment.load("so_unwise", **keys), noise_terms=["n0"])
        exact = Model(Experiment.load("so_unwise", **keys, exact_noise=True), noise_terms=["n0"])
        results = []
        for _ in range(1 if quick else 4):
            temperature, galaxies = gaussian_sky(exact, rng)
            options = {"units": "dT/T", "galaxy_kind": "overdensity", "frame": "C", "nside": 64}
            maps = reconstruct(exact, temperature, galaxies, **options)
            results.append([chi_squared(model, maps) for model in (squeezed, exact)])

        means = np.mean([[result.chi2 for result in pair] for pair in results], axis=0)
        dof = results[0][1].dof
        error = np.sqrt(2 * dof / len(results))
        yield Figure(f"ell_max {ell_max}: number of bands", dof)
        yield Figure(f"ell_max {ell_max}: mean χ² in the squeezed limit", means[0])
        yield near(
            f"ell_max {ell_max}: mean χ² with `exact_noise`", means[1], dof, 3.5 * error, error
        )
