"""Is the goodness of fit calibrated?

Mocks from our own model, so they check the statistics and not the model. If a p-value means what it
says, it is uniform over mocks that are tested at their true parameters. Each likelihood gets 200
mocks, and the figures are the probability that a Kolmogorov-Smirnov test gives their p-values, and
the share of those below 0.1. The maps have two photo-z bins at nside 16, and are drawn in harmonic
space; the cut sky is the mask `so`, where 19 simulations calibrate each p-value. Bands in L are
those of `make_mock`, and bands in k are measured from maps in six thin bins. Both are sums of
squares, so their distribution is only nearly Gaussian.
Stacks and tables of P(k) are the model plus Gaussian noise with strong correlations. The quick run
has 12 mocks of each, and leaves out the thin bins.
"""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import Figure
from scipy import stats

from recco_like import Experiment, Model, load_likelihood, make_mock, measure_band_powers
from recco_like.likelihood.choose import make_fit
from recco_like.likelihood.goodness import PValueOptions
from recco_like.numerics import matrix_root
from recco_like.sky.harmonics import draw_modes, modes_to_maps
from recco_like.theory.covariance.prediction import joint_covariance

WIDE = {"base": "so_lsst", "n_bins": 2, "z_max": 1.0, "ell_max": 3000, "instrument": "cmb_s4"}
THIN = {"survey": "spectroscopic", "n_bins": 6, "z_min": 0.2, "z_max": 0.3, "foregrounds": []}
THIN |= {"ell_min": 80, "ell_max": 512, "galaxy_density": 0.002, "nz_smail": [0.0, 4.0, 0.8]}
NSIDE, BAND_LIMIT, SIMULATIONS = 16, 40, 19

MAPS = {
    "Full sky": {"L_max": 30},
    "Full sky, one component and the galaxies": {"L_max": 30, "n_components": 1, "galaxies": True},
    "Cut sky, coupled": {"L_max": 34, "mask": "so"},
    "Cut sky, exact": {"L_max": 10, "mask": "so", "method": "exact"},
}


def mock_maps(model, count):
    """As `make_mock` draws them, but from one prediction."""
    first = make_mock(model, nside=NSIDE, map_lmax=BAND_LIMIT, galaxies=True)
    root = matrix_root(joint_covariance(model.predict(BAND_LIMIT)))
    rng = np.random.default_rng(2111)
    return [replace(first, maps=modes_to_maps(draw_modes(root, rng), NSIDE)) for _ in range(count)]


def angular_p_values(model, mocks, options):
    """The mocks share their filters, so one evaluation of the theory serves them all."""
    rng = np.random.default_rng(0)
    theory = None
    for seed, mock in enumerate(mocks):
        fit = make_fit(mock, options)
        if theory is None:
            fit.use_model(model)
            theory = fit.theory_at({})
        else:
            fit.prepare(theory.pipeline)
        goodness = fit.goodness_of_fit(theory, PValueOptions(SIMULATIONS, seed))
        # A rank among simulations is discrete, so it is spread evenly over its step.
        step = 1 / (goodness.simulations + 1) if goodness.simulations else 0
        yield goodness.p_value - step * rng.random()


def noisy(mean, count, seed):
    """Draws about a mean, with errors of a tenth of its largest value; and their covariance."""
    steps = np.arange(mean.size)
    covariance = (0.1 * mean.max()) ** 2 * 0.8 ** np.abs(steps - steps[:, None])
    return np.random.default_rng(seed).multivariate_normal(mean, covariance, count), covariance


def stack_p_values(model, folder, count):
    radii = np.linspace(1, 6, 6)
    draws, covariance = noisy(model.stacked_ksz(radii).ravel()[: radii.size], count, seed=1)
    for draw in draws:
        np.savetxt(folder / "stack.txt", np.c_[radii, draw, covariance])
        yield load_likelihood(model, [folder / "stack.txt"]).goodness_of_fit().p_value


def table_p_values(model, folder, count):
    edges = np.linspace(0.005, 0.035, 7)
    options = {"z": 0.5, "window": "identity", "covariance": folder / "covariance.txt"}
    options |= {"length_unit": "Mpc", "velocity_unit": "c", "multipole_factor": True}
    options["columns"] = {"k_min": 0, "k_max": 1, "value": 2}

    def likelihood(values, covariance):
        np.savetxt(folder / "table.txt", np.c_[edges[:-1], edges[1:], values])
        np.savetxt(folder / "covariance.txt", covariance)
        return load_likelihood(model, folder / "table.txt", **options)

    draws, covariance = noisy(
        likelihood(np.full(6, 100), 100 * np.eye(6)).prediction(), count, seed=2
    )
    for draw in draws:
        yield likelihood(draw, covariance).goodness_of_fit().p_value


def figures(name, p_values):
    p_values = np.array(list(p_values))
    uniform = stats.kstest(p_values, "uniform").pvalue
    yield Figure(f"{name}: probability of being uniform", uniform, low=0.001)
    error = np.sqrt(0.09 / p_values.size)
    share = np.mean(p_values < 0.1)
    yield Figure(f"{name}: share below 0.1", share, error, 0.1 - 3.5 * error, 0.1 + 3.5 * error)


def measure(quick):
    logging.getLogger("recco_like").setLevel(logging.ERROR)
    count = 12 if quick else 200
    model = Model(Experiment.load(WIDE))
    maps = mock_maps(model, count)
    for name, options in MAPS.items():
        yield from figures(name, angular_p_values(model, maps, options))

    unbinned = {"L_max": 20, "f_sky": 0.4}
    mocks = (make_mock(model, seed=seed, unbinned=True, **unbinned) for seed in range(count))
    yield from figures("Unbinned spectra", angular_p_values(model, mocks, unbinned))
    mocks = (make_mock(model, seed=seed, L_max=60, galaxies=True) for seed in range(count))
    yield from figures("Bands in L", angular_p_values(model, mocks, {}))

    one_sample = Model(Experiment.load(WIDE, n_bins=1))
    with tempfile.TemporaryDirectory() as folder:
        yield from figures("Stacks", stack_p_values(one_sample, Path(folder), count))
        yield from figures("Tables of P(k)", table_p_values(one_sample, Path(folder), count))
    if quick:
        return

    thin = Model(Experiment.load(THIN))
    maps = mock_maps(thin, count)
    options = {"L_max": 30, "galaxies": True, "k_max": 0.025}
    yield from figures("Thin bins up to k_max", angular_p_values(thin, maps, options))
    mocks = (measure_band_powers(thin, mock, k_max=0.03) for mock in maps)
    yield from figures("Bands in k", angular_p_values(thin, mocks, {}))
