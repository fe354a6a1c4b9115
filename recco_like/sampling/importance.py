"""Adaptive importance sampling, which weighs the posterior's tails without a Markov chain.

Each round draws from a mixture that was fitted to the rounds before. A point's weight is P over
the sum of all the rounds' densities (Cornuet et al. 2012, arXiv:0907.1254), so a poor early round
does no lasting harm. The fit favours the tails. So the mixture creeps outwards along a ridge for
as long as the ridge holds any probability.
"""

from collections.abc import Callable

import numpy as np

from recco_like.numerics import Array
from recco_like.sampling.mixture import Mixture, fit_mixture, non_gaussianity
from recco_like.sampling.target import Ranks


class ImportanceSample:
    """Weighted points of a density in a box. All the ranks hold the same ones."""

    def __init__(
        self,
        log_p: Callable[[Array], Array],
        low: Array,
        high: Array,
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> None:
        self._evaluate = log_p
        self._low = low
        self._high = high
        self._ranks = ranks
        self._rng = rng
        #: Each round's mixture, and the logarithm of its number of draws.
        self._rounds: list[tuple[Mixture, float]] = []
        self.evaluations = 0
        self.points = np.zeros((0, low.size))  #: (point, parameter), without the rejected ones
        self.log_p = np.zeros(0)
        self._log_draws = np.zeros(0)  #: of the density of all the rounds' draws at each point

    @property
    def log_weights(self) -> Array:
        """(point,) the weights sum to an estimate of the integral of P."""
        return self.log_p - self._log_draws

    @property
    def weights(self) -> Array:
        """(point,) summing to one."""
        return normalised(self.log_weights)

    def add_round(self, mixture: Mixture, count: int) -> None:
        """Evaluates about so many draws, which the ranks share."""
        ranks = self._ranks
        mixture = ranks.from_first(mixture)
        drawn, tries = mixture.draw_inside(ranks.share_of(count), self._low, self._high, self._rng)
        points = np.vstack(ranks.gather(drawn))
        log_p = np.concatenate(ranks.gather(self._evaluate(drawn)))
        log_tries = np.log(sum(ranks.gather(tries)))
        self.evaluations += count

        from_this_round = log_tries + mixture.log_density(self.points)
        self._log_draws = np.logaddexp(self._log_draws, from_this_round)
        self._rounds.append((mixture, log_tries))
        allowed = log_p > -np.inf
        points = points[allowed]
        by_round = [log_count + source.log_density(points) for source, log_count in self._rounds]
        self.points = np.vstack([self.points, points])
        self.log_p = np.append(self.log_p, log_p[allowed])
        self._log_draws = np.append(self._log_draws, np.logaddexp.reduce(by_round, axis=0))

    def fitted_mixture(self) -> Mixture | None:
        """A mixture with half its weight in the tails, or None if there are too few points."""
        count, size = self.points.shape
        if count < size + 3:
            return None
        weights = self.weights
        tails = tail_shares(self.points, weights)
        # The tails of the parameters that are least Gaussian need it most.
        attention = 0.1 + np.minimum(non_gaussianity(self.points, weights), 3)
        weights = weights * (1 + 0.1 * (1 / (tails + 1e-3)) @ attention / attention.sum())

        # While a few points have all the weight, the mixture would collapse on to them. So the
        # heaviest are given one and the same weight.
        heaviest = min(5 + 3 * size, count // 2)
        weights = np.minimum(weights, np.sort(weights)[-heaviest] + 1e-300)
        chosen, repeats = np.unique(
            resample(weights, 1000 + 150 * size, self._rng), return_counts=True
        )
        return fit_mixture(self.points[chosen], repeats.astype(float), self._rng)


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return weights / weights.sum()


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """(count,) indices, each as often as its weight calls for, to within one."""
    cumulative = np.cumsum(weights) / weights.sum()
    chosen = np.searchsorted(cumulative, (np.arange(count) + rng.uniform()) / count)
    return np.minimum(chosen, weights.size - 1)


def tail_shares(points: Array, weights: Array) -> Array:
    """(point, parameter) the share of the weight that lies farther out than each value."""
    order = np.argsort(points, axis=0)
    below = np.empty_like(points)
    np.put_along_axis(below, order, np.cumsum(weights[order], axis=0) - weights[order] / 2, axis=0)
    return np.maximum(np.minimum(below, 1 - below), 0)
