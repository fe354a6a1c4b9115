"""The errors on which the samplers stop, against closed forms and ArviZ."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from recco_like.sampling.diagnostics import (
    chain_errors,
    disagreement,
    effective_sizes,
    weighted_errors,
)


def autoregression(memory, shape):
    """(chain, step, parameter) of unit variance."""
    noise = np.random.default_rng(0).normal(size=shape)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)


def test_effective_sizes_are_those_of_an_autoregression_and_notice_stuck_chains():
    chains = autoregression(0.8, (2, 20000, 6))
    assert effective_sizes(list(chains)).mean() == pytest.approx(40000 * 0.2 / 1.8, rel=0.06)
    assert disagreement(list(chains), 0.95, pieces=2)[0] < 0.003
    for other in (chains[1] + 2, chains[1] * 3, chains[1] * 0):
        assert chain_errors([chains[0], other]).worst()[0] < 100
        assert disagreement([chains[0], other], 0.95, pieces=2)[0] > 0.1


def test_an_exponential_needs_more_samples_than_a_gaussian():
    """Its kurtosis is 9, and its density at a limit is the probability above that limit."""
    count = 20000
    draws = np.random.default_rng(0).exponential(size=(count, 20))
    errors = chain_errors([draws])
    binomial = np.sqrt(0.025 * 0.975)
    expected = np.array([1, np.sqrt(2), binomial / 0.975, binomial / 0.025]) / np.sqrt(count)
    np.testing.assert_allclose(errors.errors.mean(axis=1), expected, rtol=0.05)
    fewest, quoted, _ = chain_errors([draws[:, :1]]).worst()
    assert quoted == "upper limit" and fewest == pytest.approx(count / 5.47, rel=0.25)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_errors_of_skewed_chains_agree_with_arviz():
    arviz = pytest.importorskip("arviz")
    # Its compiled routines fail with recent versions of NumPy.
    arviz.Numba.disable_numba()
    chains = stats.gamma(3).ppf(stats.norm.cdf(autoregression(0.6, (4, 3000, 12))))
    methods = [("mean", None), ("sd", None), ("quantile", 0.025), ("quantile", 0.975)]
    expected = [
        [arviz.mcse(chains[..., i], method=method, prob=share).item() for i in range(12)]
        for method, share in methods
    ]
    ratios = chain_errors(list(chains)).errors / expected
    np.testing.assert_allclose(ratios[:2], 1, atol=0.04)
    # ArviZ takes the density at a limit from a few dozen samples, so it is noisy.
    np.testing.assert_allclose(ratios[2:].mean(axis=1), 1, atol=0.12)

    chains[0] += 0.5
    r_hat = max(arviz.rhat(chains[..., i]) for i in range(12))
    assert disagreement(list(chains), 0.95, pieces=2)[0] == pytest.approx(r_hat**2 - 1, rel=0.05)


def test_the_errors_of_weighted_points_are_their_scatter():
    """Each column is another importance sample of a unit Gaussian, from one twice as wide."""
    draws = np.random.default_rng(0).normal(0, 2, (2000, 600))
    weights = np.exp(-3 * draws**2 / 8)
    means = np.average(draws, axis=0, weights=weights)
    widths = np.sqrt(np.average((draws - means) ** 2, axis=0, weights=weights))
    limits = np.quantile(draws, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    stated = [weighted_errors(draws[:, [i]], weights[:, i]).errors[:, 0] for i in range(20)]
    np.testing.assert_allclose(np.mean(stated, 0), np.std([means, widths, *limits], 1), rtol=0.1)
