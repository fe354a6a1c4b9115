"""The fits of a profile likelihood: the best point at each value of one parameter."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from recco_like.numerics import Array
from recco_like.sampling.peak import Ending, Peak, climb, slide
from recco_like.sampling.profile import LEVELS, Interval, IntervalEnd, Profile, Stop
from recco_like.sampling.search import PeakSearch
from recco_like.sampling.target import Point, Ranks, Target, highest

#: A peak is followed if its ln P is within this of the highest.
_RELEVANT = 10
#: The default grid covers the peaks that reach this Δχ².
_SHOWN = 9
#: So many random places are tried for an allowed start.
_STARTS = 150
#: An end of an interval is refined until √Δχ² is this near to its level.
_PRECISION = 0.01


@dataclass(frozen=True, eq=False)
class _Fit:
    """The best point that was found at one value. Its ln P is -inf if none was allowed."""

    point: Point
    failed: bool = False


class Profiler:
    """Profiles parameter `index` of a target that has no prior for it but its bounds."""

    def __init__(self, target: Target, index: int, start: Array, ends: Array | None) -> None:
        self._index = index
        self._ends = ends
        self._rng = np.random.default_rng(0)
        self._held = np.arange(target.size) == index
        self._bounds = (target.low[index], target.high[index])
        target, start = self._on_the_datas_scale(target, start)
        search = PeakSearch(target, start)
        search.scan_prior(Ranks(), self._rng)
        self._target = target.for_climbing()

        peaks = [slide(self._target, peak) for peak in search.distinct(Ranks())]
        peaks.sort(key=lambda peak: -peak.point.log_p)
        if target.periods[index] > 0:
            self._choose_period(peaks[0])
        top = peaks[0].point.log_p
        self.peaks = [self._in_bounds(p) for p in peaks if p.point.log_p > top - _RELEVANT]
        #: For each peak, the points of its own ridge. A fit starts from the nearest.
        self._ridges = [[peak.point] for peak in self.peaks]

    def profile(self, names: list[str], count: int) -> Profile:
        """On a grid of so many values, and at the top of each peak."""
        i = self._index
        best = self.peaks[0]
        fits = {best.point.x[i]: _Fit(best.point, failed=best.ending is not Ending.TOP)}
        first, last = self._default_range() if self._ends is None else self._ends
        grid = [*np.linspace(first, last, count), *(peak.point.x[i] for peak in self.peaks[1:])]
        for value in sorted(grid, key=lambda value: abs(value - best.point.x[i])):
            if min(abs(value - known) for known in fits) > 5e-4 * min(
                last - first, 6 * best.errors[i]
            ):
                fits[value] = self._fit(value)
        self._add_higher_top(fits)
        if self._ends is None:
            self._extend(fits)
        self._add_far_sides_of_gaps(fits)

        values = np.array(sorted(fits))
        points = [fits[value].point for value in values]
        top = highest(*points).log_p
        intervals = {}
        for share, level in LEVELS.items():
            low, high = (self._end(fits, top, level, sign) for sign in (-1, 1))
            has_gap = any(
                2 * (top - fit.point.log_p) > level and low.value < value < high.value
                for value, fit in fits.items()
            )
            intervals[share] = Interval(low=low, high=high, has_gap=has_gap)
        return Profile(
            parameter=names[i],
            names=tuple(names),
            points=np.array([point.x for point in points]),
            delta_chi2=np.array([2 * (top - point.log_p) for point in points]),
            failed=np.array([fits[value].failed for value in values]),
            intervals=intervals,
        )

    def _on_the_datas_scale(self, target: Target, start: Array) -> tuple[Target, Array]:
        """A target whose scale for the parameter is not that of its prior, and a better start.

        The prior may be far tighter than the data, and would then stunt every step and draw.
        """
        i = self._index
        room = target.high[i] - target.low[i]
        wider = target
        peak = PeakSearch(wider, start).peaks[0]
        for _ in range(6):
            if peak.errors[i] < 0.5 * wider.widths[i] or wider.widths[i] > room / 4:
                break
            factors = np.where(self._held, min(30, room / 3 / wider.widths[i]), 1)
            wider = replace(wider, widths=wider.widths * factors, steps=wider.steps * factors)
            peak = PeakSearch(wider, peak.point.x).peaks[0]
        else:
            # The data say nothing of the parameter, so its prior is the only scale there is.
            return target, start

        ends = self._ends
        if ends is None and wider is not target:
            ends = np.clip(peak.point.x[i] + np.array([-2, 2]) * wider.widths[i], *self._bounds)
        if ends is not None:

            def quantiles(shares: Array) -> Array:
                even = ends[0] + shares * (ends[1] - ends[0])
                return np.where(self._held, even, target.prior_quantiles(shares))

            wider = replace(wider, prior_quantiles=quantiles)
        return wider, peak.point.x

    def _choose_period(self, best: Peak) -> None:
        """Takes the period about the best fit, or about the user's range, as the bounds."""
        period = self._target.periods[self._index]
        if self._ends is None:
            centre = self._bounds[0] + (best.point.x[self._index] - self._bounds[0]) % period
        else:
            centre = self._ends.mean()
        self._bounds = (centre - period / 2, centre + period / 2)

    def _in_bounds(self, peak: Peak) -> Peak:
        x = peak.point.x
        if self._target.periods[self._index] > 0:
            x = self._target.nearest(x, np.where(self._held, np.mean(self._bounds), x))
        return replace(peak, point=replace(peak.point, x=x))

    def _default_range(self) -> Array:
        """3σ each way from every peak that matters."""
        i = self._index
        ends = []
        for peak in self.peaks:
            if 2 * (self.peaks[0].point.log_p - peak.point.log_p) < _SHOWN:
                ends += [peak.point.x[i] - 3 * peak.errors[i], peak.point.x[i] + 3 * peak.errors[i]]
        return np.clip([min(ends), max(ends)], *self._bounds)

    def _add_higher_top(self, fits: dict[float, _Fit]) -> None:
        """Climbs again, with nothing held, if the grid has beaten the best fit."""
        i = self._index
        best = highest(*(fit.point for fit in fits.values()))
        if best.log_p > self.peaks[0].point.log_p + 0.01:
            peak = self._in_bounds(slide(self._target, climb(self._target, best)))
            fits[peak.point.x[i]] = _Fit(peak.point, failed=peak.ending is not Ending.TOP)
            self.peaks.insert(0, peak)
            self._ridges.insert(0, [peak.point])
            for value, fit in fits.items():
                again = self._fit_on_ridge(value, peak, self._ridges[0])
                if again.point.log_p > fit.point.log_p:
                    fits[value] = again

    def _extend(self, fits: dict[float, _Fit]) -> None:
        """Adds points farther out, while a tail is too long for the default grid."""
        best = self.peaks[0].point
        for outermost in (min, max):
            for _ in range(5):
                value = outermost(fits)
                chi2 = 2 * (best.log_p - fits[value].point.log_p)
                farther = np.clip(2 * value - best.x[self._index], *self._bounds)
                if chi2 > max(LEVELS.values()) or farther == value:
                    break
                fits[farther] = self._fit(farther)

    def _add_far_sides_of_gaps(self, fits: dict[float, _Fit]) -> None:
        """Adds the first allowed value beyond rejected ones, since an interval may go on there."""
        best = self.peaks[0].point.x[self._index]
        for pair in pairwise(sorted(fits)):
            rejected, allowed = sorted(pair, key=lambda value: abs(value - best))
            fit = fits[allowed]
            if fit.point.allowed and not fits[rejected].point.allowed:
                for _ in range(7):
                    middle = (rejected + allowed) / 2
                    tried = self._fit(middle)
                    if tried.point.allowed:
                        allowed = middle
                        fit = tried
                    else:
                        rejected = middle
                fits[allowed] = fit

    def _end(self, fits: dict[float, _Fit], top: float, level: float, sign: int) -> IntervalEnd:
        """The last rise of Δχ² through a level, going outwards. More fits pin it down."""

        def excess(fit: _Fit) -> float:
            """√Δχ², which is nearly linear in the parameter, less its level."""
            return np.sqrt(2 * max(top - fit.point.log_p, 0)) - np.sqrt(level)

        values = sorted(fits, key=lambda value: sign * value)
        last = max(k for k, value in enumerate(values) if excess(fits[value]) < 0)
        inner = values[last]
        if last == len(values) - 1:
            return IntervalEnd(inner, Stop.GRID)
        # A failed fit has too high a χ², so the interval may really go on to it.
        failed = any(fits[value].failed for value in values[last + 1 :])
        outer = values[last + 1]
        inner_excess = excess(fits[inner])
        outer_excess = excess(fits[outer])
        for attempt in range(14):
            # Interpolation is slow near a kink and impossible near a cut, so it alternates.
            share = 0.5
            if attempt % 2 == 0 and np.isfinite(outer_excess):
                share = inner_excess / (inner_excess - outer_excess)
            value = inner + share * (outer - inner)
            fit = self._fit(value)
            if excess(fit) < 0:
                inner = value
                inner_excess = excess(fit)
            else:
                outer = value
                outer_excess = excess(fit)
                failed |= fit.failed
            if abs(excess(fit)) < _PRECISION:
                break

        if not np.isfinite(outer_excess) and -inner_excess >= _PRECISION:
            return IntervalEnd(inner, Stop.FAILURE if failed else Stop.REJECTION)
        value = inner + (outer - inner) * inner_excess / (inner_excess - outer_excess)
        return IntervalEnd(value, Stop.FAILURE if failed else Stop.LEVEL)

    def _fit(self, value: float) -> _Fit:
        """The best of the fits along each peak's ridge."""
        pairs = zip(self.peaks, self._ridges, strict=True)
        fits = [self._fit_on_ridge(value, peak, ridge) for peak, ridge in pairs]
        best = highest(*(fit.point for fit in fits))
        failed = any(fit.failed and fit.point.log_p > best.log_p - 2 for fit in fits)
        return _Fit(best, failed)

    def _fit_on_ridge(self, value: float, peak: Peak, ridge: list[Point]) -> _Fit:
        i = self._index
        neighbour = min(ridge, key=lambda point: abs(point.x[i] - value)).x
        target = self._target.fixing(self._held, np.full(self._target.size, value))
        target = replace(target, steps=peak.conditional_errors)
        start = self._allowed_start(target, peak, neighbour)
        if not start.allowed:
            return _Fit(Point(np.where(self._held, value, np.nan), -np.inf))
        top = slide(target, climb(target, start))
        ridge.append(top.point)
        return _Fit(top.point, failed=top.ending is not Ending.TOP)

    def _allowed_start(self, target: Target, peak: Peak, neighbour: Array) -> Point:
        """The neighbouring fit moved to the new value, or else a random place farther off."""
        i = self._index

        def at(x: Array) -> Point:
            return target.evaluate(np.clip(x, target.low, target.high))

        trend = peak.root @ peak.root[i]
        along_trend = neighbour + trend / trend[i] * (target.low[i] - neighbour[i])
        start = highest(at(neighbour), at(along_trend))
        if not target.free.any():
            return start
        for growth in np.linspace(0, 1.3, _STARTS):
            if start.allowed:
                break
            # The scatter grows from a tenth of the errors to beyond the priors' widths.
            scatter = (peak.errors / 10) ** (1 - growth) * target.widths**growth
            start = at(neighbour + self._rng.normal(0, np.minimum(scatter, 2 * target.widths)))
        return start
