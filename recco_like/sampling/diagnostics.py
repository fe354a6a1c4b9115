"""How well samples fix what is quoted from them: each mean, width and limit.

A chain is (step, parameter), with a row for each step and no weights. The estimators are those of
Vehtari et al. (2021, arXiv:1903.08008), but for a smoother density at the limits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats
from scipy.special import ndtr, ndtri

from recco_like.numerics import Array

#: What is quoted of each parameter, in the order of the rows of `QuotedErrors.errors`.
QUOTED = ("mean", "width", "lower limit", "upper limit")
#: A sampler gives up when its means have so many times the effective samples that were asked for.
PATIENCE = 100


def effective_sizes(chains: Sequence[Array]) -> Array:
    """(parameter,) the number of independent samples that would give the mean as well.

    Correlations are taken about the mean of all chains, so chains that disagree count for little.
    They are summed in pairs of lags while those are positive and falling (Geyer 1992), since the
    later ones are only noise.
    """
    steps = np.vstack(chains)
    mean = steps.mean(axis=0)
    longest = max(len(chain) for chain in chains)
    padded = fft.next_fast_len(2 * longest, real=True)
    power = sum(np.abs(fft.rfft(chain - mean, padded, axis=0)) ** 2 for chain in chains)
    covariances = fft.irfft(power, padded, axis=0)[: longest // 2 * 2]

    moved = np.ptp(steps, axis=0) > 0
    pairs = (covariances[::2] + covariances[1::2]) / np.where(moved, covariances[0], 1)
    pairs = np.maximum(np.minimum.accumulate(pairs), 0)
    correlation_time = np.maximum(2 * pairs.sum(axis=0) - 1, 0.5)
    return np.where(moved, len(steps) / correlation_time, 1.0)


@dataclass(frozen=True, eq=False)
class QuotedErrors:
    """The sampling errors of each parameter's mean, width and two limits."""

    widths: Array  #: (parameter,) the posterior's standard deviations
    errors: Array  #: (`QUOTED`, parameter), in the parameters' units
    level: float  #: the share of the posterior between the limits

    @property
    def effective_samples(self) -> Array:
        """(`QUOTED`, parameter) how many independent samples of a Gaussian give such errors.

        A long tail makes these smaller than the number of independent samples of the posterior.
        """
        wanted = gaussian_errors(self.level)[:, None] * self.widths
        ratio = np.divide(wanted, self.errors, out=np.ones_like(wanted), where=self.errors > 0)
        return ratio**2

    def worst(self) -> tuple[float, str, int]:
        """The fewest effective samples, which of `QUOTED` has them, and of which parameter.

        The errors of widths and limits are themselves noisy, so the worst of many parameters is
        too high by chance. That much is forgiven: 11% for 35 parameters and 1200 samples, and
        nothing for one parameter.
        """
        samples = self.effective_samples
        independent = max(np.median(samples[0]), 400)
        chance = 1 + 2 * np.sqrt(np.log(self.widths.size) / independent)
        samples[1:] *= chance**2
        row, parameter = np.unravel_index(samples.argmin(), samples.shape)
        return float(samples.min()), QUOTED[row], int(parameter)

    def summary(self, names: Sequence[str]) -> str:
        """The effective samples, in words."""
        fewest, quoted, parameter = self.worst()
        typical = np.median(self.effective_samples[0])
        slowest = f"the {quoted} of {names[parameter]}"
        return f"{typical:.0f} for the typical mean and {fewest:.0f} for {slowest}"


def gaussian_errors(level: float) -> Array:
    """(`QUOTED`,) the errors from n independent samples of a Gaussian, in units of σ / √n.

    The count beyond a limit is binomial, and the density there turns its error into a distance.
    That gives 2.67 for 95% limits.
    """
    tail = (1 - level) / 2
    limit = np.sqrt(tail * (1 - tail)) / stats.norm.pdf(ndtri(tail))
    return np.array([1, np.sqrt(0.5), limit, limit])


def chain_errors(chains: Sequence[Array], level: float = 0.95) -> QuotedErrors:
    """The errors of Markov chains, from their autocorrelations."""
    steps = np.vstack(chains)
    starts = np.cumsum([len(chain) for chain in chains])[:-1]

    def error_of_mean(values: Array) -> Array:
        return values.std(axis=0) / np.sqrt(effective_sizes(np.split(values, starts)))

    return _quoted_errors(steps, np.full(len(steps), 1 / len(steps)), error_of_mean, level)


def weighted_errors(points: Array, weights: Array, level: float = 0.95) -> QuotedErrors:
    """The errors of independent points (point, parameter) with importance weights."""
    weights = weights / weights.sum()

    def error_of_mean(values: Array) -> Array:
        return np.sqrt(weights**2 @ (values - weights @ values) ** 2)

    return _quoted_errors(points, weights, error_of_mean, level)


def weighted_quantiles(points: Array, weights: Array, shares: Array) -> Array:
    """(share, parameter) the values below which lie those shares of the weight."""
    columns = []
    for values in points.T:
        order = np.argsort(values)
        below = np.cumsum(weights[order]) / weights.sum()
        positions = np.minimum(np.searchsorted(below, shares), values.size - 1)
        columns.append(values[order[positions]])
    return np.transpose(columns)


def _quoted_errors(
    points: Array, weights: Array, error_of_mean: Callable[[Array], Array], level: float
) -> QuotedErrors:
    """Each quoted number follows from the mean of some function of the points."""
    squares = (points - weights @ points) ** 2
    widths = np.sqrt(weights @ squares)
    mean_error = error_of_mean(points)
    width_error = error_of_mean(squares) / (2 * np.where(widths > 0, widths, 1))

    # The density at a limit comes from the quantiles on either side of it. They are spaced
    # evenly in the z of a Gaussian, in which the quantiles of most posteriors are nearly linear.
    # The spacing shrinks as the samples grow.
    independent = np.median(widths**2 / np.maximum(mean_error**2, 1e-300))
    spacing = 0.5 * (800 / max(independent, 800)) ** (1 / 3)
    z = ndtri((1 + level) / 2)
    shares = ndtr(np.add.outer([-z, z], [-spacing, 0, spacing]))
    quantiles = weighted_quantiles(points, weights, shares.ravel()).reshape(2, 3, -1)
    limit_errors = []
    for before, limit, after in quantiles:
        inverse_density = (after - before) / (2 * spacing * stats.norm.pdf(z))
        limit_errors.append(inverse_density * error_of_mean((points <= limit).astype(float)))
    return QuotedErrors(widths, np.array([mean_error, width_error, *limit_errors]), level)


def disagreement(chains: Sequence[Array], level: float, pieces: int) -> tuple[float, float]:
    """The worst R-1 of any parameter, and the worst scatter of a limit, between pieces of chains.

    Each chain is cut into so many `pieces`. R-1 is the variance between their means over that
    within them. It is taken of the values' ranks, which is safe for any tails, and of the ranks
    of their distances from the median, which tests the width. The limits hold the share `level`,
    and their scatter is in standard deviations.
    """
    steps = np.vstack(chains)
    starts = np.cumsum([len(chain) for chain in chains])[:-1]

    def cut(values: Array) -> list[Array]:
        by_chain = np.split(values, starts)
        return [piece for chain in by_chain for piece in np.array_split(chain, pieces)]

    distances = np.abs(steps - np.median(steps, axis=0))
    ranks = stats.rankdata(np.hstack([steps, distances]), axis=0)
    scores = cut(ndtri((ranks - 0.375) / (len(steps) + 0.25)))
    between = np.var([piece.mean(axis=0) for piece in scores], axis=0, ddof=1)
    within = np.mean([piece.var(axis=0) for piece in scores], axis=0)

    shares = [(1 - level) / 2, (1 + level) / 2]
    limits = [np.quantile(piece, shares, axis=0) for piece in cut(steps)]
    scatter = np.std(limits, axis=0) / np.maximum(steps.std(axis=0), 1e-300)
    return float(np.max(between / np.maximum(within, 1e-12))), float(scatter.max())
