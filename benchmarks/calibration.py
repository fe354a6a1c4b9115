"""Are the error bars right on a masked sky?

Mocks from our own model, so they check the likelihood and not the model. For each mock the
parameters are estimated together, by one Newton step from the truth: F⁻¹ ∇ ln L, with F the Fisher
matrix. The pull is that step over the claimed error. If the likelihood is right, its mean is 0 and
its scatter is 1, however few the modes. The method `fsky` ignores the coupling of multipoles, and
must fail this. A full run has 500 mocks of `so_lsst` with L ≤ 60 for each mask, but `exact` only on
the mask `so`. `--quick` has 200 on that mask, with 6 bins and L ≤ 24. The fits with the galaxies
have 8 bins to z = 2.5 or those 6, a true fNL of 50 and a true `b_v` of 0.4.
"""

import numpy as np
from common import OUTSIDE, Figure, pull_figures
from scipy.linalg import solve_triangular

from recco_like import Experiment, Model
from recco_like.forecast.fisher import fisher_matrix
from recco_like.likelihood.choose import make_fit
from recco_like.numerics import matrix_root, sandwich
from recco_like.sky.harmonics import draw_modes, modes_to_maps
from recco_like.theory.covariance.prediction import joint_covariance

MASKS = {
    "so": "so",
    "SO LAT hits": OUTSIDE / "masks/total_hits_LA_classical.fits.gz",
    "SO SAT hits": OUTSIDE / "masks/norm_nHits_SA_35FOV.fits",
    "Quaia": OUTSIDE / "masks/sel_quaia.fits",
}


def log_likelihoods(fit, data, terms):
    """ln L of every sky."""
    if data.ndim == 2:
        factor = np.linalg.cholesky(fit.gaussian.covariance(terms))
        whitened = solve_triangular(factor, data.T, lower=True)
        return -0.5 * np.sum(whitened**2, axis=0) - np.log(np.diag(factor)).sum()
    covariance, counts = fit.wishart.covariance(terms), fit.wishart.bands.counts
    traces = (
        data.reshape(len(data), -1) @ (counts[:, None, None] * np.linalg.inv(covariance)).ravel()
    )
    return -0.5 * (traces + counts @ np.linalg.slogdet(covariance)[1])


def joint_pulls(fit, data, terms, truth):
    """(parameter, mock)"""
    exact = data.ndim == 2
    covariance = fit.gaussian.covariance if exact else fit.wishart.covariance
    slopes, scores = [], []
    for step in 1e-3 * np.diag(truth):
        up, down = terms(truth + step), terms(truth - step)
        slopes.append((covariance(up) - covariance(down)) / (2 * step.sum()))
        change = log_likelihoods(fit, data, up) - log_likelihoods(fit, data, down)
        scores.append(change / (2 * step.sum()))
    centre, slopes = covariance(terms(truth)), np.array(slopes)
    if exact:
        errors = np.linalg.inv(fisher_matrix(centre[None], slopes[:, None], np.ones(1)))
    else:
        errors = np.linalg.inv(fisher_matrix(centre, slopes, fit.wishart.bands.counts))
    return errors @ np.array(scores) / np.sqrt(np.diag(errors))[:, None]


def case(model, truth, mask, methods, skies, L_max, galaxies=False):
    """The figures of each method, for the same mocks."""
    band_limit = 2 * 2 ** L_max.bit_length()
    prediction = model.predict(band_limit, **truth)
    root = matrix_root(joint_covariance(prediction) if galaxies else prediction.total)
    options = {"L_max": L_max, "map_lmax": band_limit, "galaxies": galaxies}
    for method in methods:
        fit = make_fit("asimov", options | {"mask": str(MASKS[mask]), "method": method})
        fit.use_model(model)
        rng = np.random.default_rng(2111)
        maps = (modes_to_maps(draw_modes(root, rng), band_limit // 2) for _ in range(skies))
        if method == "exact":
            data = [fit.modes.amplitudes(x) for x in maps]
        else:
            data = [sandwich(fit.wishart.components, fit.statistic.measure(x)) for x in maps]

        def terms(point, fit=fit):
            return fit.theory_at(dict(zip(truth, point, strict=True))).terms

        pulls = joint_pulls(fit, np.array(data), terms, np.array([*truth.values()]))
        if method == "fsky":
            yield Figure(
                f"{mask}, fsky: largest mean pull", np.abs(pulls.mean(axis=1)).max(), low=0.3
            )
            continue
        for name, of_parameter in zip(truth, pulls, strict=True):
            yield from pull_figures(
                f"{mask}{', with galaxies' * galaxies}, {method}, {name}", of_parameter
            )


def measure(quick):
    keys, skies, L_max = ({"n_bins": 6, "z_max": 2.5}, 200, 24) if quick else ({}, 500, 60)
    model = Model(Experiment.load("so_lsst", **keys))
    truth = {"b_v": 1.0, "ns": model.experiment.ns, "photoz_sigma0": 0.05, "noise_scale": 1.0}
    for mask, source in MASKS.items():
        if mask == "so" or (not quick and source.exists()):
            methods = ("coupled", "exact", "fsky") if mask == "so" else ["coupled"]
            yield from case(model, truth, mask, methods, skies, L_max)
    model = model if quick else Model(Experiment.load("so_lsst", n_bins=8, z_max=2.5))
    truth = {"fNL": 50.0, "b_v": 0.4, "b_g": 1.0}
    yield from case(model, truth, "so", ["coupled"], skies, min(L_max, 30), galaxies=True)
