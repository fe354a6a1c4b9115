"""A view of the posterior from outside the chain.

No statistic of a chain can see probability that the chain has not visited, such as the far arm of
a bent ridge. Importance sampling can, since it weighs any place on which a draw falls. It serves
twice. Before the chain it maps the posterior, so that proposals go to all of it. At the end it
weighs what lies beyond the chain's reach, and so decides whether the chain may stop.

With few parameters the true posterior is sampled. With many that would take too long, so the
surrogate is sampled, and the true posterior corrects the draws that matter.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from recco_like.numerics import Array
from recco_like.sampling.diagnostics import weighted_quantiles
from recco_like.sampling.importance import ImportanceSample, normalised, resample, tail_shares
from recco_like.sampling.mixture import FEW_PARAMETERS, Mixture, fit_mixture, kish_size
from recco_like.sampling.peak import Peak
from recco_like.sampling.proposals import IndependentDraws
from recco_like.sampling.search import nearest_peak
from recco_like.sampling.target import Ranks, Target
from recco_like.sampling.training import Trainer

#: The true posterior's importance sample is kept at this share of the chain's steps.
_SHARE_OF_CHAIN = 0.15
_MAX_ROUNDS = 14
_SURROGATE_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class _Tails:
    """The outskirts of a chain, on each side of each parameter."""

    mean: Array
    width: Array
    edges: Array  #: (2, parameter)

    def variance(self, points: Array) -> Array:
        """(point, side, parameter) the squared offset in σ of a point in a tail, or else zero."""
        beyond = np.stack([points < self.edges[0], points > self.edges[1]], axis=1)
        squares = ((points - self.mean) / self.width) ** 2
        return np.where(beyond, squares[:, None, :], 0)


@dataclass(frozen=True)
class MissedTail:
    """Probability that a chain has visited too seldom."""

    parameter: int
    side: str  #: "below" or "above"
    edge: float
    widening: float  #: the factor by which it would widen the parameter's posterior


class Explorer:
    """Maps the posterior for the proposals, and checks the chain against the map."""

    def __init__(
        self,
        target: Target,
        peaks: Sequence[Peak],
        trainer: Trainer,
        ranks: Ranks,
        rng: np.random.Generator,
    ) -> None:
        self._target = target
        self._peaks = peaks
        self._trainer = trainer
        self._ranks = ranks
        self._rng = rng
        self._exact = target.size <= FEW_PARAMETERS
        self._round_size = 100 + 10 * target.size
        self._near_peaks = self._mixture_of_peaks()
        self._everywhere = self._mixture_of_prior()
        #: The mixtures that were last fitted to the surrogate, and to the true posterior.
        self._of_surrogate = self._near_peaks
        self._fitted = self._near_peaks
        self._rows_mapped = 0
        self._sample = ImportanceSample(self._true_log_p, target.low, target.high, ranks, rng)

    def explore(self, max_evaluations: float, say: Callable[[str], None]) -> None:
        """Makes the first map. It goes on while each round finds more of the posterior."""
        of_surrogate = self._sample_surrogate()
        if not self._exact:
            self._sample = of_surrogate
            return
        # The user's `proposal` is the only clue to the size of a flat top with hard edges.
        guess = Mixture.single(self._peaks[0].point.x, np.diag(self._target.steps))
        parts = [(5, self._of_surrogate), (2, self._near_peaks), (2, self._everywhere), (1, guess)]
        mixture = Mixture.blend(parts)
        reach = _reach(of_surrogate)
        for _ in range(_MAX_ROUNDS):
            self._add_round(mixture, self._round_size)
            earlier_reach = reach
            reach = _reach(self._sample)
            settled = np.all(reach <= 1.2 * earlier_reach) and _is_enough(self._sample)
            if self._ranks.from_first(settled) or self._sample.evaluations >= max_evaluations:
                break
            mixture = self._mixture()
        say(f"Mapped the posterior with {self._sample.evaluations} draws")
        self._trainer.catch_up()

    def keep_up(self, steps: Array, log_p: Array) -> None:
        """Improves the map as the chains (step, parameter) grow, whose ln P is given."""
        if not self._exact:
            if self._trainer.rows_fitted > 1.1 * self._rows_mapped:
                self._sample = self._sample_surrogate()
            return
        wanted = int(_SHARE_OF_CHAIN * len(steps)) - self._sample.evaluations
        if wanted > self._round_size:
            parts = [(0.85, self._mixture()), (0.15, self._mixture_where_stuck(steps, log_p))]
            self._add_round(Mixture.blend(parts), wanted)

    def typical_point(self) -> Array | None:
        """A draw from the true posterior, if that has been mapped."""
        if not self._exact or not len(self._sample.points):
            return None
        return self._sample.points[resample(self._sample.weights, 1, self._rng)[0]]

    def independent_draws(self) -> IndependentDraws:
        """Proposals from the map, which the surrogate sifts if it is good enough."""
        target = self._target
        sieve = None
        if self._surrogate_is_good():
            sieve = self._frozen_surrogate()
        return IndependentDraws(
            mixture=self._mixture(),
            low=target.low,
            high=target.high,
            sieve=sieve,
            log_integral=np.logaddexp.reduce(self._sample.log_weights),
            rng=self._rng,
        )

    def unvisited_peaks(self, steps: Array) -> list[Peak]:
        """The heavy peaks that are nearest to none of the steps (step, parameter)."""
        visited = set(nearest_peak(self._peaks, steps))
        unvisited = []
        for i, peak in enumerate(self._peaks):
            if i not in visited and peak.log_mass > self._peaks[0].log_mass - 4:
                unvisited.append(peak)
        return unvisited

    def missed_tail(self, steps: Array, effective_samples: float) -> MissedTail | None:
        """The worst tail of which the chains (step, parameter) have seen too little, if any.

        A tail is what lies beyond their last few independent samples. It counts as missed if it
        would widen the posterior by 1.5 times the error that the chains claim for the width.
        """
        share = min(2 / effective_samples, 0.01)
        edges = np.quantile(steps, [share, 1 - share], axis=0)
        tails = _Tails(mean=steps.mean(axis=0), width=steps.std(axis=0), edges=edges)
        if self._exact:
            points = self._sample.points
            weights = self._sample.weights
        else:
            points, weights = self._corrected_draws(tails)
        from_outside = np.tensordot(weights, tails.variance(points), 1)
        excess = from_outside - tails.variance(steps).mean(axis=0)
        if excess.max() < 1.5 * np.sqrt(2 / effective_samples):
            return None
        if self._exact:
            # The map may rest on a lucky draw there, which more draws will set right.
            self._add_round(self._mixture(), self._round_size)
        side, parameter = np.unravel_index(excess.argmax(), excess.shape)
        return MissedTail(
            parameter=int(parameter),
            side=("below", "above")[side],
            edge=float(edges[side, parameter]),
            widening=float(np.sqrt(1 + excess.max())),
        )

    def _mixture(self) -> Mixture:
        """The map. The peaks and the prior always have some share, in case the fit has a gap."""
        if not self._exact:
            fitted = self._of_surrogate
            # The surrogate knows only the heaviest peak.
            of_peaks = 0.08 if len(self._peaks) == 1 else 2
            parts = [(0.8, fitted), (0.12, fitted.widened()), (of_peaks, self._near_peaks)]
            return Mixture.blend(parts)
        return Mixture.blend(
            [
                (0.6, self._fitted),
                (0.1, self._fitted.widened()),
                (0.2, self._of_surrogate),
                (0.05, self._near_peaks),
                (0.05, self._everywhere),
            ]
        )

    def _mixture_of_peaks(self) -> Mixture:
        # Laplace's masses are rough, so the shares are made more nearly equal.
        shares = normalised(np.array([peak.log_mass for peak in self._peaks]) / 2)
        centres = np.array([peak.centre for peak in self._peaks])
        return Mixture(shares, centres, np.array([peak.root for peak in self._peaks]))

    def _mixture_of_prior(self) -> Mixture:
        """As wide as the prior, but for the slow parameters, whose solver may fail far out."""
        target = self._target
        main = self._peaks[0]
        medians = target.into_box(target.prior_quantiles(np.full(target.size, 0.5)))
        around_peak = target.slow | (target.periods > 0)
        centre = np.where(around_peak, main.centre, np.clip(medians, target.low, target.high))
        widths = np.where(target.slow, np.minimum(3 * main.errors, target.widths), target.widths)
        return Mixture.single(centre, np.diag(widths))

    def _mixture_where_stuck(self, steps: Array, log_p: Array) -> Mixture:
        """Small components at the steps where the map is lowest against the posterior."""
        moved = np.append(True, np.diff(log_p) != 0)
        points = steps[moved]
        shortfalls = log_p[moved] - self._mixture().log_density(points)
        worst = points[np.argsort(shortfalls)[-4:]]
        nearest = self._fitted.log_terms(worst).argmax(axis=0)
        shares = np.full(len(worst), 1 / len(worst))
        return Mixture(shares, worst, self._fitted.roots[nearest] / 2)

    def _add_round(self, mixture: Mixture, count: int) -> None:
        self._sample.add_round(mixture, count)
        self._fitted = self._sample.fitted_mixture() or mixture

    def _true_log_p(self, points: Array) -> Array:
        """(point,). The surrogate is told of those that it has wrong."""
        values = np.empty(len(points))
        for i, x in enumerate(points):
            point = self._target.evaluate(x)
            values[i] = point.log_p
            if point.log_p > self._trainer.floor and self._trainer.surprised(x, point.log_p):
                self._trainer.remember(point)
        return values

    def _frozen_surrogate(self) -> Callable[[Array], Array]:
        """ln Q of many points as it is now, whatever is learnt later. Q is zero outside its box."""
        surrogate = copy(self._trainer.surrogate)
        dynamics = self._trainer.dynamics

        def log_q(points: Array) -> Array:
            return np.where(dynamics.holds(points), surrogate.log_p(points), -np.inf)

        return log_q

    def _surrogate_is_good(self) -> bool:
        sample = self._sample
        if not len(sample.points):
            return False
        if not self._exact:
            return len(self._peaks) == 1
        errors = sample.log_p - self._frozen_surrogate()(sample.points)
        return bool(sample.weights @ np.minimum(np.abs(errors), 5) ** 2 < 0.5**2)

    def _sample_surrogate(self) -> ImportanceSample:
        """Maps the surrogate. Each rank has its own, so each does this alone."""
        trainer = self._trainer
        box = trainer.dynamics
        sample = ImportanceSample(self._frozen_surrogate(), box.low, box.high, Ranks(), self._rng)
        tuned = Mixture.single(self._peaks[0].centre, box.root)
        known = trainer.known_points
        learnt = fit_mixture(known, np.ones(len(known)), self._rng) or tuned
        fitted = Mixture.blend([(1, self._of_surrogate), (1, tuned)])
        reach = np.zeros(self._target.size)
        for number in range(_SURROGATE_ROUNDS):
            mixture = Mixture.blend([(2, fitted), (1, fitted.widened()), (1, learnt)])
            sample.add_round(mixture, 300 + 100 * self._target.size)
            fitted = sample.fitted_mixture() or fitted
            earlier_reach = reach
            reach = _reach(sample)
            if number >= 2 and np.all(reach <= 1.1 * earlier_reach) and _is_enough(sample):
                break
        self._of_surrogate = fitted
        self._rows_mapped = trainer.rows_fitted
        return sample

    def _corrected_draws(self, tails: _Tails) -> tuple[Array, Array]:
        """Points (point, parameter) that favour the tails, with the true posterior's weights.

        If the surrogate turns out far too low at one, the tail may go on beyond what it knows.
        It then learns, and the draws are made again.
        """
        ranks = self._ranks
        for _ in range(3):
            self._trainer.catch_up()
            self._sample = self._sample_surrogate()
            chosen, log_chances = self._choose(tails, ranks.share_of(45 + 3 * self._target.size))
            points = self._sample.points[chosen]
            errors = self._true_log_p(points) - self._sample.log_p[chosen]
            log_weights = self._sample.log_weights[chosen] + errors - log_chances
            if not any(ranks.gather(bool(np.any(errors > 3)))):
                break
        points = np.vstack(ranks.gather(points))
        log_weights = np.concatenate(ranks.gather(log_weights))
        allowed = log_weights > -np.inf
        return points[allowed], normalised(log_weights[allowed])

    def _choose(self, tails: _Tails, count: int) -> tuple[Array, Array]:
        """Indices into the surrogate's sample, and the logarithm of the chance that each had.

        A third follow the posterior, a third the variance in the tails, and a third go far out.
        """
        points = self._sample.points
        if not len(points):
            return np.zeros(0, int), np.zeros(0)
        weights = self._sample.weights
        variance = tails.variance(points).reshape(len(points), -1)
        in_tails = weights * variance.sum(axis=1)
        far_out = in_tails / (tail_shares(points, weights).min(axis=1) + 1e-5)
        chances = sum(part / (part.sum() + 1e-300) for part in (weights, in_tails, far_out))
        chances = chances / np.sum(chances)
        # In this order each tail gets its due number of draws, and not a random one.
        order = np.lexsort([variance.max(axis=1), variance.argmax(axis=1)])
        chosen = order[resample(chances[order], count, self._rng)]
        return chosen, np.log(chances[chosen])


def _reach(sample: ImportanceSample) -> Array:
    """(parameter,) the length of the range that holds 99% of the weight."""
    if not len(sample.points):
        return np.zeros(sample.points.shape[1])
    low, high = weighted_quantiles(sample.points, sample.weights, np.array([0.005, 0.995]))
    return high - low


def _is_enough(sample: ImportanceSample) -> bool:
    """Whether the weights are even, and the draws are many for the length of the tails."""
    if not len(sample.points):
        return False
    weights = sample.weights
    squares = (sample.points - weights @ sample.points) ** 2
    variances = weights @ squares
    if kish_size(weights) < 40 or np.any(weights[:, None] * squares >= 0.25 * variances):
        return False
    kurtosis = np.max(weights @ squares**2 / variances**2)
    return bool(sample.evaluations > 150 * (kurtosis - 3))
