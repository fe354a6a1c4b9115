"""A cheap stand-in for ln P, learnt from the points at which the true one was evaluated.

    ln P(x) ≈ s(x) - |r(x)|² / 2

The vector r is the change of the predictions in units of the errors, and s is all the rest. Both
are nearly linear even where the posterior is a narrow, bent ridge, which is why they are learnt
and not ln P itself. Each is its tangent at the peak plus a sum of Gaussian bumps about the known
points. Below, the "outputs" are s followed by the entries of r.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from recco_like.numerics import Array, matrix_root
from recco_like.sampling.peak import Peak
from recco_like.sampling.target import Point

#: What the tangent plane misses of a deviation is hashed into so many sums. They keep its length
#: to about 5%, however many data there are.
_BUCKETS = 256
#: The ranges within which the kernel is tuned.
_BENDS = (3e-3, 5)
_NOISES = (1e-8, 1e4)
#: So many points are evaluated at once, which keeps their bumps in the processor's cache.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class _Bump:
    """exp(-bend |(x - x') metric|² / 2), with the share `noise` of the quadratic part as noise."""

    metric: Array
    bend: float = 0.05
    noise: float = 1e-5

    def nodes(self, shifts: Array) -> Array:
        """Offsets from the peak (..., parameter), in units in which a bump has unit width."""
        return shifts @ self.metric * self.bend**0.5


@dataclass(frozen=True, eq=False)
class _Solution:
    """The sum of bumps of one shape that passes through the known points."""

    bump: _Bump
    heights: Array  #: (point, output)
    loss: float  #: grows with the typical error of ln P at a point that is left out


@dataclass(frozen=True, eq=False)
class _Regression:
    """What the tangents leave for the bumps to explain."""

    shifts: Array  #: (point, parameter) from the peak
    r: Array  #: (point, entry)
    remainders: Array  #: (point, output)
    doubts: Array  #: (point,) the relative variances; points far below the peak matter little

    def solve(self, bump: _Bump) -> _Solution:
        """Kernel ridge regression. The inverse also gives each point's leave-one-out error."""
        nodes = bump.nodes(self.shifts)
        half_norms = np.sum(nodes**2, axis=1) / 2
        overlaps = np.exp(nodes @ nodes.T - half_norms - half_norms[:, None])
        overlaps += np.diag(self.doubts * (bump.noise * bump.bend**2 + 1e-11))
        inverse_root = dtrtri(dpotrf(overlaps, lower=True)[0], lower=True)[0]
        heights = inverse_root.T @ (inverse_root @ self.remainders)

        left_out = heights / np.sum(inverse_root**2, axis=0)[:, None]
        r_errors = left_out[:, 1:]
        log_p_errors = left_out[:, 0] - np.sum(r_errors * (self.r - r_errors / 2), axis=1)
        return _Solution(bump, heights, np.mean(np.log1p(log_p_errors**2 / self.doubts)))

    def best_of(self, solution: _Solution, bumps: list[_Bump]) -> _Solution:
        """A solution, or that for one of some other bumps if it is better."""
        return min([solution, *map(self.solve, bumps)], key=lambda candidate: candidate.loss)


class Surrogate:
    """Called with x, it gives ln P and its gradient. Before any `fit` it is the peak's Gaussian.

    `fit` replaces its arrays and changes none, so a shallow copy stays as it was.
    """

    def __init__(self, peak: Peak) -> None:
        self.peak = peak
        self._size = peak.point.x.size
        self._errors = peak.errors
        self._opaque_root = matrix_root(peak.opaque)

        # The deviation is split into its part in the tangent plane and the hashed rest.
        self._tangent, triangle = np.linalg.qr(peak.jacobian.T)
        data_count = len(self._tangent)
        self._buckets = np.arange(data_count) % _BUCKETS
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], data_count)
        across = np.zeros((self._size, min(data_count, _BUCKETS)))
        self._all_slopes = np.column_stack([peak.gradient, self._opaque_root, triangle.T, across])

        self._bump = _Bump(np.diag(1 / self._errors) / self._size**0.5)
        self._rows_when_tuned = 0
        self._slopes = self._all_slopes
        self._use(self._bump, np.zeros((0, self._size)), self._slopes[:0])

    def row(self, point: Point) -> Array:
        """What `fit` needs of a point: x, ln P and r."""
        deviation = self.peak.point.deviation(point)
        along = deviation @ self._tangent
        across = np.bincount(self._buckets, self._signs * (deviation - self._tangent @ along))
        opaque = (point.x - self.peak.point.x) @ self._opaque_root
        return np.concatenate([point.x, [point.log_p], opaque, along, across])

    def __call__(self, x: Array) -> tuple[float, Array]:
        """ln P and its gradient."""
        shift = x - self.peak.point.x
        u = shift @ self._metric
        bumps = np.exp(self._nodes @ u - self._half_norms - u @ u / 2)
        outputs = shift @ self._slopes + bumps @ self._heights
        log_p = self.peak.point.log_p + outputs[0] - outputs[1:] @ outputs[1:] / 2
        # With -1 in the place of s, these are the derivatives of -ln P by the outputs.
        outputs[0] = -1
        pulls = bumps * (self._heights @ outputs)
        from_bumps = self._metric @ (pulls.sum() * u - pulls @ self._nodes)
        return log_p, from_bumps - self._slopes @ outputs

    def log_p(self, points: Array) -> Array:
        """(point,) ln P at many points (point, parameter)."""
        values = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            shifts = points[chunk] - self.peak.point.x
            u = shifts @ self._metric
            exponents = u @ self._nodes.T - self._half_norms - np.sum(u**2, axis=1)[:, None] / 2
            outputs = shifts @ self._slopes + np.exp(exponents) @ self._heights
            values[chunk] = outputs[:, 0] - np.sum(outputs[:, 1:] ** 2, axis=1) / 2
        return self.peak.point.log_p + values

    def fit(self, rows: Array) -> None:
        """Learns from (point, entry) of `row`. The bumps' shape is tuned when they have grown."""
        shifts = rows[:, : self._size] - self.peak.point.x
        drops = self.peak.point.log_p - rows[:, self._size]
        r = rows[:, self._size + 1 :]
        doubts = (1 + np.abs(drops) / (self._size + 10)) ** 2

        # Only the principal components of r that add anything to χ² are kept.
        power, axes = np.linalg.eigh((r.T / doubts) @ r / len(r))
        axes = axes[:, power > 1e-4]
        r = r @ axes
        self._slopes = np.column_stack([self._all_slopes[:, 0], self._all_slopes[:, 1:] @ axes])
        s = np.sum(r**2, axis=1) / 2 - drops
        remainders = np.column_stack([s, r]) - shifts @ self._slopes

        regression = _Regression(shifts=shifts, r=r, remainders=remainders, doubts=doubts)
        solution = regression.solve(self._bump)
        if len(rows) > 1.3 * self._rows_when_tuned:
            self._rows_when_tuned = len(rows)
            solution = self._tuned(regression, solution)
        self._use(solution.bump, shifts, solution.heights)

    def _use(self, bump: _Bump, shifts: Array, heights: Array) -> None:
        self._bump = bump
        self._heights = heights
        self._metric = bump.metric * bump.bend**0.5
        self._nodes = shifts @ self._metric
        self._half_norms = np.sum(self._nodes**2, axis=1) / 2

    def _tuned(self, regression: _Regression, best: _Solution) -> _Solution:
        """Tries other metrics, then other widths, then other levels of noise."""
        for _ in range(3):
            metric = self._learnt_metric(regression.shifts, best)
            tried = regression.best_of(best, [replace(best.bump, metric=metric)])
            if tried is best:
                break
            best = tried
        bends = _either_side(best.bump.bend, 3, _BENDS)
        best = regression.best_of(best, [replace(best.bump, bend=bend) for bend in bends])
        noises = _either_side(best.bump.noise, 100, _NOISES)
        return regression.best_of(best, [replace(best.bump, noise=noise) for noise in noises])

    def _learnt_metric(self, shifts: Array, solution: _Solution) -> Array:
        """A metric that stretches the directions in which the sum of bumps varies most."""
        nodes = solution.bump.nodes(shifts)
        variation = np.zeros((self._size, self._size))
        for i in np.linspace(0, len(nodes) - 1, 100).astype(int):
            offsets = nodes - nodes[i]
            bumps = np.exp(-np.sum(offsets**2, axis=1) / 2)
            slopes = solution.heights.T @ (offsets * bumps[:, None])
            variation += slopes.T @ slopes
        to_errors = self._errors[:, None] * solution.bump.metric
        variation = to_errors @ variation @ to_errors.T
        variation /= np.trace(variation) + 1e-300
        variation += 1e-3 * np.eye(self._size) / self._size
        return matrix_root(variation) / self._errors[:, None]


def _either_side(value: float, factor: float, limits: tuple[float, float]) -> list[float]:
    """A value times a factor and over it, as far as those are within limits."""
    return [other for other in (value * factor, value / factor) if limits[0] < other < limits[1]]
