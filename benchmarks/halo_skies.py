"""Skies of haloes against the model

An independent simulation, which shares only the mass function, the profiles, the HOD and the ILC
with the model. The full run has 10 skies of SO × LSST with 3 bins to z = 0.5, ℓ up to 2048 and L =
2 to 60, and takes 3 CPU-minutes and 5.4 GB a sky. The quick one has 4 skies with 2 bins to z =
0.15, ℓ up to 384 and L = 2 to 12. Each ratio is the measured value over the model's, with its
jackknife error. It may miss one by a stated share plus three errors. The chance correlations of the
maps are taken out of the powers by way of their measured spectra.
"""

import healpy as hp
import numpy as np
from common import Figure
from scipy.optimize import minimize

from recco_like import Experiment, Model
from recco_like.likelihood.wishart import multipole_power
from recco_like.measure.quadratic import RealSpaceEstimator
from recco_like.numerics import diagonals, outer_products
from recco_like.simulation.haloes import HaloSimulator
from recco_like.simulation.points import correlated_alms
from recco_like.sky.harmonics import to_real, truncated
from recco_like.theory.covariance.prediction import joint_covariance

#: Halo skies have no magnification, which a slope of 0.4 takes out of the model too.
FULL = {"n_bins": 3, "z_max": 0.5, "ell_max": 2048, "magnification_slope": 0.4, "cal_variance": 0}
QUICK = FULL | {"n_bins": 2, "z_min": 0.05, "z_max": 0.15, "photoz_sigma0": 0.01, "ell_max": 384}


def reconstructed(model, simulator, seed, L_max):
    """Real modes (map, mode) of each part of a sky, and the N0 (1, estimator) of each temperature.

    The estimators are linear in the temperature, so one sky serves every check.
    """
    rng = np.random.default_rng([seed, 0])
    estimator = model.engine.fiducial.estimator
    sky = simulator.draw(rng)
    sky.temperature["rest"] += correlated_alms(simulator.telescope.noise, rng)

    def low_modes(alms):
        return to_real(truncated(np.array(alms), L_max)).astype(float)

    parts = {"galaxies": low_modes(sky.galaxies), "expected": low_modes(sky.expected)}
    galaxies = [alm.astype(complex) for alm in sky.galaxies]
    n0_weights = estimator.response_weights * estimator.filter * estimator.norm
    for name, (alm,) in sky.temperature.items():
        estimate = RealSpaceEstimator(estimator, alm, L_max)
        parts[name] = low_modes([estimate(*numbered) for numbered in enumerate(sky.galaxies)])
        t = alm.astype(complex)
        variance = [hp.alm2cl(t) * hp.alm2cl(g) + hp.alm2cl(t, g) ** 2 for g in galaxies]
        parts[f"{name} n0"] = np.einsum("al,la->a", variance, n0_weights)[None]
    return parts


def fit_b_v(model, spectra, free, L):
    """The best b_v of each sky from gg, gv and vv, and its error.

    The parameters `free` are fitted with it, with their default priors if those are normal.
    """
    names = ["b_v", *free]
    n_modes = 2 * L + 1
    parameters = [model.engine.fiducial.nuisances[name] for name in names]
    fiducial = np.array([parameter.fiducial for parameter in parameters])
    precisions = np.array([p.gaussian**-2 if p.gaussian else 0 for p in parameters])

    def monomials(point):
        return outer_products(np.append(1, point))[np.triu_indices(len(names) + 1)]

    # The covariance is a quadratic in these parameters, so a few points determine it.
    shape = (monomials(fiducial).size, len(names))
    points = fiducial * np.random.default_rng(0).uniform(0.5, 1.5, shape)
    at_points = [
        joint_covariance(model.predict(L[-1], **dict(zip(names, point, strict=True))))
        for point in points
    ]
    coefficients = np.tensordot(np.linalg.inv([monomials(point) for point in points]), at_points, 1)

    def covariance(point):
        return np.tensordot(monomials(point), coefficients, 1)

    def minus_log_posterior(point, measured):
        trace = np.trace(np.linalg.solve(covariance(point), measured), axis1=1, axis2=2)
        log_determinant = np.linalg.slogdet(covariance(point))[1]
        return ((trace + log_determinant) @ n_modes + precisions @ (point - fiducial) ** 2) / 2

    steps = np.eye(len(names)) / 2
    slopes = np.array([covariance(fiducial + step) - covariance(fiducial - step) for step in steps])
    slopes = np.linalg.solve(covariance(fiducial), slopes)
    fisher = np.einsum("plab,qlba,l->pq", slopes, slopes, n_modes / 2) + np.diag(precisions)
    best = [minimize(minus_log_posterior, fiducial, (sky,), "Nelder-Mead").x[0] for sky in spectra]
    return np.array(best), np.sqrt(np.linalg.inv(fisher)[0, 0])


def ratio(name, measured, expected, weights, share):
    """The weighted sum of `measured` (sky, L, ...) over that of `expected`, without L = 1."""
    n_skies, L_max = measured.shape[:2]
    n_modes = 2 * np.arange(1, L_max + 1) + 1
    n_modes[0] = 0
    weights = weights * n_modes.reshape(-1, *[1] * (measured.ndim - 2))

    def sum_of_each_sky(values):
        return np.broadcast_to(values * weights, measured.shape).reshape(n_skies, -1).sum(axis=1)

    top = sum_of_each_sky(measured)
    bottom = sum_of_each_sky(expected)
    without_each = (top.sum() - top) / (bottom.sum() - bottom)
    error = np.std(without_each) * np.sqrt(n_skies - 1)
    allowed = share + 3 * error
    return Figure(name, top.sum() / bottom.sum(), error, 1 - allowed, 1 + allowed)


def measure(quick):
    if quick:
        return compare(QUICK, n_skies=4, L_max=12, with_fits=False)
    return compare(FULL, n_skies=10, L_max=60, with_fits=True)


def compare(keys, n_skies, L_max, with_fits):
    model = Model(Experiment.load(keys, non_gaussian=True))
    L = np.arange(1, L_max + 1)
    simulator = HaloSimulator(model, keys["ell_max"] // 2, {}, max_galaxies=0)
    skies = [reconstructed(model, simulator, seed, L_max) for seed in range(1, n_skies + 1)]
    data = {name: np.array([sky[name] for sky in skies]) for name in skies[0]}
    galaxies = data["galaxies"]
    truth = data["expected"]
    ksz = data["ksz"]
    clean = model.predict(L_max, pressure_scale=0, cib_scale=0)
    inverse_n0 = 1 / diagonals(clean.noise["n0"])

    def spectra(*parts):
        """(sky, L, map, map)."""
        return np.array([multipole_power(modes, L) for modes in np.concatenate(parts, axis=1)])

    def cross_spectra(first, second):
        n_first = first.shape[1]
        return spectra(first, second)[..., :n_first, n_first:]

    def powers(first, second):
        return diagonals(cross_spectra(first, second))

    def with_galaxies(name, velocity, expected, share):
        """The weights are those of a fit to C^gv, with the noise of the whole temperature."""
        weights = np.linalg.solve(clean.galaxy, expected) @ np.linalg.inv(clean.total)
        return ratio(name, cross_spectra(galaxies, velocity), expected, weights, share)

    true_power = powers(truth, truth)
    name = "Response to the sky's own ∫ K v dχ"
    yield ratio(name, powers(ksz, truth), true_power, inverse_n0, share=0.03)
    yield with_galaxies("g × v̂", ksz, clean.galaxy_velocity, share=0.05)

    # What follows the true velocity is an error of the response, and no noise.
    residual = ksz - truth
    follows_truth = powers(residual, truth).mean(axis=0) ** 2 / true_power.mean(axis=0)
    noise = powers(residual, residual) - follows_truth - data["ksz n0"]
    yield ratio("`n32`", noise, diagonals(clean.noise["n32"]), inverse_n0, share=0.2)

    for name, label, other in (("tsz", "tSZ", "cib_scale"), ("cib", "CIB", "pressure_scale")):
        alone = model.predict(L_max, b_v=0.0, **{other: 0.0})
        yield with_galaxies(f"The {label} in g × v̂", data[name], alone.galaxy_velocity, share=0.1)
        power = powers(data[name], data[name]) - data[f"{name} n0"]
        expected = diagonals(alone.noise["foreground"])
        yield ratio(f"The {label}'s own power", power, expected, inverse_n0, share=0.2)

    if not with_fits:
        return
    observed = spectra(ksz + data["tsz"] + data["cib"] + data["rest"], galaxies)
    for label, fitted_model, free, bounds in (
        ("with `non_gaussian`", model, ["noise_scale", "pressure_scale"], (-1, 1)),
        ("without it", Model(Experiment.load(keys)), ["noise_scale"], ()),
    ):
        best, error = fit_b_v(fitted_model, observed, free, L)
        pulls = (best - 1) / error
        error_of_mean = pulls.std(ddof=1) / n_skies**0.5
        yield Figure(f"Bias of b_v {label} (σ)", pulls.mean(), error_of_mean, *bounds)
