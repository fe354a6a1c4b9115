"""The climbs, the surrogate and the importance sampling, on posteriors in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from recco_like.sampling.exploration import Explorer
from recco_like.sampling.mixture import Mixture
from recco_like.sampling.peak import Ending, climb, slide
from recco_like.sampling.proposals import IndependentDraws
from recco_like.sampling.search import PeakSearch, heavy_peaks
from recco_like.sampling.target import Point, Ranks, Target
from recco_like.sampling.training import Trainer


def target_of(evaluate, size, low, high):
    """With flat priors."""
    ones = np.ones(size)
    return Target(
        evaluate=evaluate,
        low=low * ones,
        high=high * ones,
        widths=0.34 * (high - low) * ones,
        steps=0.034 * (high - low) * ones,
        coupled=ones > 0,
        costs=0 * ones,
        periods=0 * ones,
        margins=np.zeros((2, size)),
        prior_quantiles=lambda shares: low + shares * (high - low),
    )


def opaque(log_p, *box):
    return target_of(lambda x: Point(x, log_p(x), log_p(x)), *box)


def transparent(residuals, *box):
    def evaluate(x):
        values = residuals(x)
        return Point(x, -values @ values / 2, residuals=(values,))

    target = target_of(evaluate, *box)
    return replace(target, coupled=~target.coupled)


def peaks_of(target, start, seed=0):
    search = PeakSearch(target, start)
    search.scan_prior(Ranks(), np.random.default_rng(seed))
    return heavy_peaks(target, search.distinct(Ranks()))[1]


def trained(target, start, max_points):
    trainer = Trainer(target, climb(target, target.evaluate(start)), np.random.default_rng(0))
    trainer.warm_up(max_points, Ranks(), print)
    trainer.follow_ridges(np.inf, Ranks())
    return trainer


def test_a_narrow_bent_ridge_is_climbed():
    """Rosenbrock's ridge, 100 times longer than wide: x is a unit Gaussian about one."""
    target = transparent(lambda x: np.array([x[0] - 1, 100 * (x[1] - x[0] ** 2)]), 2, -30, 30)
    peak = climb(target, target.evaluate(np.array([-1.5, 4.0])))
    assert peak.ending is Ending.TOP and peak.point.x == pytest.approx([1, 1], abs=0.05)
    cut = climb(replace(target, high=np.array([0.5, 30])), target.evaluate(np.zeros(2)))
    assert cut.point.x == pytest.approx([0.5, 0.25], abs=1e-3)


@pytest.mark.parametrize("size", [2, 4])
def test_a_climb_that_a_cut_blocks_says_so_and_slides_along_it(size):
    """The top of a unit Gaussian beyond the plane n · x = 2 is at 2n."""
    normal = np.arange(1, size + 1) / np.linalg.norm(np.arange(1, size + 1))
    target = opaque(lambda x: -x @ x / 2 if normal @ x > 2 else -np.inf, size, -9, 9)
    blocked = climb(target, target.evaluate(6 * np.eye(size)[-1]))
    assert blocked.ending is Ending.BLOCKED
    top = slide(target, blocked)
    assert top.ending is Ending.TOP and top.point.log_p == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(("size", "fall"), [(1, 0.2), (4, 0.02)])
def test_a_pile_up_at_a_bound_has_its_true_mass(size, fall):
    def log_p(x):
        pile = np.log(0.2) + stats.expon.logpdf(x, scale=fall).sum()
        return np.logaddexp(pile, np.log(0.8) + stats.norm.logpdf(x, 7, 0.3).sum())

    target = opaque(log_p, size, 0, 10)
    main, pile = (climb(target, target.evaluate(np.full(size, x))) for x in (6.0, 0.1))
    assert main.log_mass - pile.log_mass == pytest.approx(np.log(4), abs=0.15 * size)
    assert pile.centre == pytest.approx(fall, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_twin_peak_is_found_in_twenty_dimensions(seed):
    def log_p(x):
        return np.logaddexp(20 * x[3], -20 * x[3]) - 2 * x @ x

    peaks = peaks_of(opaque(log_p, 20, -10, 10), np.ones(20), seed)
    assert sorted(peak.point.x[3] for peak in peaks) == pytest.approx([-5, 5], abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_peak_whose_slopes_fill_little_of_the_prior_is_found(seed):
    def log_p(x):
        return np.logaddexp(-np.sum((x + 3) ** 2), 2 - 16 * np.sum((x - 3) ** 2))

    peaks = peaks_of(opaque(log_p, 2, -10, 10), np.full(2, -2.0), seed)
    assert [peak.point.x[0] for peak in peaks] == pytest.approx([-3, 3], abs=0.05)


def test_a_mixture_has_the_density_of_its_draws():
    root = np.array([[1e-9, 0], [3, 2.0]])
    mixture = Mixture.single(np.array([2e-9, 70]), root)
    draws = mixture.draw(20000, np.random.default_rng(0))
    # SciPy cannot take scales that are so far apart.
    scales = np.array([1e-9, 1])
    scaled = root / scales[:, None]
    expected = stats.multivariate_t([2, 70], scaled @ scaled.T, df=6).logpdf(draws / scales)
    np.testing.assert_allclose(mixture.log_density(draws), expected - np.log(1e-9))
    assert stats.kstest(draws[:, 0], stats.t(6, 2e-9, 1e-9).cdf).pvalue > 1e-3


def test_sifted_draws_are_corrected_by_their_true_density():
    """So a chain has the right posterior, though the sieve is off centre and too narrow."""
    rng = np.random.default_rng(0)
    draws = IndependentDraws(
        mixture=Mixture.single(np.zeros(1), 2 * np.eye(1)),
        low=np.array([-9.0]),
        high=np.array([9.0]),
        sieve=lambda points: stats.norm.logpdf(points[:, 0], 1, 0.5),
        log_integral=0.0,
        rng=rng,
    )
    chain = [np.zeros(1)]
    for _ in range(20000):
        x = chain[-1]
        y, correction = draws.propose(x)
        chain.append(y if np.log(rng.uniform()) < (x @ x - y @ y) / 2 + correction else x)
    assert [np.mean(chain), np.std(chain)] == pytest.approx([0, 1], abs=0.08)


def test_the_surrogate_learns_a_ridge_round_a_corner_to_its_far_ends():
    """Like the gas: only a product is measured, and the arms reach the bounds of a flat prior."""
    target = transparent(
        lambda x: np.array([10 * (x[0] * x[1] - 1), (x[0] - x[1]) / 3]), 2, 0.15, 6
    )
    trainer = trained(target, np.full(2, 0.3), max_points=26)
    ends = np.array([[5.5, 1 / 5.5], [1 / 5.5, 5.5]])
    true_values = [target.evaluate(x).log_p for x in ends]
    assert trainer.surrogate.log_p(ends) == pytest.approx(true_values, abs=0.3)
    assert [trainer.surrogate(x)[0] for x in ends] == pytest.approx(true_values, abs=0.3)


@pytest.mark.parametrize("size", [2, 10])
def test_a_chain_that_has_missed_a_tail_is_told_so(size):
    """Cut off at 1σ, a unit Gaussian loses 0.159 of its mass, and has the mean -0.288."""
    target = transparent(lambda x: x, size, -9, 9)
    trainer = trained(target, np.ones(size), max_points=50)
    explorer = Explorer(
        target, [trainer.surrogate.peak], trainer, Ranks(), np.random.default_rng(0)
    )
    explorer.explore(np.inf, print)
    steps = np.random.default_rng(1).normal(size=(2000, size))
    assert explorer.missed_tail(steps, effective_samples=800) is None
    tail = explorer.missed_tail(steps[steps[:, 1] < 1], effective_samples=800)
    assert (tail.parameter, tail.side) == (1, "above")
    missed_variance = stats.norm.expect(lambda x: (x + 0.288) ** 2, lb=1) / 0.63
    assert tail.widening == pytest.approx(np.sqrt(1 + missed_variance), abs=0.12)
