"""The search for all the peaks of a posterior, by climbs from many places."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from recco_like.numerics import Array
from recco_like.sampling.mixture import FEW_PARAMETERS
from recco_like.sampling.peak import Ending, Peak, climb
from recco_like.sampling.target import Point, Ranks, Target

#: The most pairs of starts that are drawn from the prior, over all ranks.
_PAIRS = 12
#: With few parameters, each rank spreads so many draws over the prior, and climbs from the best.
_SPREAD_DRAWS = 128
_HILLS = 6
#: The most climbs from the samples of an earlier chain.
_REVISITS = 8
#: A peak is dropped if the logarithm of its mass is so far below the heaviest's.
_NEGLIGIBLE = 8


class PeakSearch:
    """Collects the peaks that climbs lead to. The first is that uphill of `start`."""

    def __init__(self, target: Target, start: Array) -> None:
        self._evaluate = target.evaluate
        self._target = replace(target.for_climbing(), evaluate=self._counted)
        #: The evaluations that have led to no new peak.
        self._wasted = 0
        point = self._point_at(start)
        if not point.allowed:
            point = self._counted(start)
        self.peaks = [climb(self._target, point)]
        self._wasted = 0

    def climb_from(self, x: Array) -> None:
        """Adds the peak uphill of a place, unless it is known."""
        point = self._point_at(x)
        if point.allowed:
            self._keep(climb(self._target, point, self.peaks, max_steps=20))

    def revisit(self, samples: Array) -> None:
        """Climbs from those samples (sample, parameter) that no known peak accounts for."""
        for _ in range(min(_REVISITS, len(samples))):
            distances = np.min([self._distances(peak, samples) for peak in self.peaks], axis=0)
            if distances.max() < np.sqrt(self._target.size) + 4:
                return
            count = len(self.peaks)
            self.climb_from(samples[distances.argmax()])
            if len(self.peaks) == count:
                # That was a tail of a known peak, and so are probably the samples like it.
                samples = samples[distances < distances.max() / 1.5]
            if not len(samples):
                return

    def scan_prior(self, ranks: Ranks, rng: np.random.Generator) -> None:
        """Climbs from draws of the prior, until many evaluations have found nothing new.

        The draws come in pairs that mirror each other, so a basin that fills half of the prior is
        not missed. The slow parameters begin at the first peak, since a solver may fail far off.
        """
        target = self._target
        if target.slow.all():
            return
        first = self.peaks[0]
        fast = target.fixing(target.slow, first.point.x)
        if target.size <= FEW_PARAMETERS:
            for point in self._hills_of_prior(fast, rng):
                self._climb_cheaply(fast, point)
        budget = self._wasted + (200 + 10 * target.size) / ranks.count
        for _ in range(ranks.share_of(_PAIRS)):
            shares = rng.uniform(0.05, 0.95, target.size)
            for drawn in target.prior_quantiles(np.array([shares, 1 - shares])):
                point = self._point_within(fast, drawn)
                if point.allowed:
                    self._climb_cheaply(fast, point)
            if self._wasted > budget:
                return

    def distinct(self, ranks: Ranks) -> list[Peak]:
        """The peaks of all ranks that have valleys between them, with the highest first."""
        kept: list[Peak] = []
        for peak in sorted(ranks.joined(self.peaks), key=lambda peak: -peak.point.log_p):
            if all(self._valley_between(peak, higher) for higher in kept):
                kept.append(peak)
        return kept

    def _counted(self, x: Array) -> Point:
        self._wasted += 1
        return self._evaluate(x)

    def _point_at(self, x: Array) -> Point:
        return self._counted(np.clip(x, self._target.low, self._target.high))

    def _point_within(self, fast: Target, drawn: Array) -> Point:
        """At a draw of the prior. A parameter that is held or out of bounds is the first peak's."""
        usable = (fast.low < drawn) & (drawn < fast.high)
        return self._counted(np.where(usable, drawn, self.peaks[0].point.x))

    def _hills_of_prior(self, fast: Target, rng: np.random.Generator) -> list[Point]:
        """Of evenly spread draws, the highest of those that are above all their neighbours.

        In few dimensions this finds a small basin with far fewer evaluations than climbs would.
        """
        shares = 0.01 + 0.98 * qmc.Sobol(fast.size, seed=rng).random(_SPREAD_DRAWS)
        points = [self._point_within(fast, drawn) for drawn in fast.prior_quantiles(shares)]
        log_p = np.array([point.log_p for point in points])
        places = shares[:, fast.free]
        _, neighbours = KDTree(places).query(places, k=3 + 2 * places.shape[1])
        is_hill = (log_p > -np.inf) & (log_p >= log_p[neighbours].max(axis=1))
        return [points[i] for i in np.argsort(-log_p) if is_hill[i]][:_HILLS]

    def _climb_cheaply(self, fast: Target, point: Point) -> None:
        """Most climbs lead to a known peak, and rough derivatives are enough to see that."""
        wasted = self._wasted
        count = len(self.peaks)
        rough = climb(fast, point, self.peaks, max_steps=12, like=self.peaks[0])
        if rough not in self.peaks:
            self._keep(climb(self._target, rough.point, self.peaks, max_steps=20))
        if len(self.peaks) > count and self._valley_between(self.peaks[-1], self.peaks[0]):
            # A posterior with two peaks may well have more, so the search earns some more time.
            self._wasted = wasted

    def _keep(self, peak: Peak) -> None:
        if peak in self.peaks:
            return
        top = max(known.point.log_p for known in self.peaks)
        if peak.ending is not Ending.UNFINISHED or peak.point.log_p > top - 1:
            self.peaks.append(peak)

    def _distances(self, peak: Peak, samples: Array) -> Array:
        shifts = self._target.nearest(samples, peak.point.x) - peak.point.x
        return np.linalg.norm(peak.whitened(shifts), axis=1)

    def _valley_between(self, peak: Peak, other: Peak) -> bool:
        """Whether the straight line between two tops dips well below the lower of them."""
        here = peak.point.x
        there = self._target.nearest(other.point.x, here)
        depth = min(peak.point.log_p, other.point.log_p) - 1
        # The uneven shares avoid the tops between, if the peaks are evenly spaced.
        places = (here + share * (there - here) for share in (0.45, 0.17, 0.87))
        return any(self._evaluate(x).log_p < depth for x in places)


def heavy_peaks(target: Target, peaks: Sequence[Peak]) -> tuple[Target, list[Peak]]:
    """The peaks that hold any probability, heaviest first, and a box in which each is whole."""
    by_mass = sorted(peaks, key=lambda peak: -peak.log_mass)
    heavy = [peak for peak in by_mass if peak.log_mass > by_mass[0].log_mass - _NEGLIGIBLE]
    target = target.cut_away_from([peak.point.x for peak in heavy])
    moved = []
    for peak in heavy:
        moved.append(replace(peak, point=replace(peak.point, x=target.into_box(peak.point.x))))
    return target, moved


def nearest_peak(peaks: Sequence[Peak], x: Array) -> Array:
    """(...) the index of the peak whose Gaussian is densest at points (..., parameter)."""
    costs = []
    for peak in peaks:
        costs.append(np.sum(peak.whitened(x - peak.centre) ** 2, axis=-1) / 2 + peak.log_volume)
    return np.argmin(costs, axis=0)
