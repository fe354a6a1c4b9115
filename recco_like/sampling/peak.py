"""The climb to a maximum, by damped Gauss-Newton steps within the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.optimize import lsq_linear, minimize

from recco_like.numerics import Array, matrix_root, outer_products
from recco_like.sampling.target import Point, Target, highest

#: Derivatives use this share of a parameter's error with the others fixed. It is large enough
#: for the numerical noise of a Boltzmann code.
_STEP = 0.2
#: The search ends when a step gains less than this in ln P.
_TOLERANCE = 1e-3
#: The simplex method is trusted along a cut for up to so many free parameters.
_MAX_SLIDING = 4


class Ending(Enum):
    """How a climb ended."""

    TOP = auto()  #: at a maximum, which may be on a bound
    BLOCKED = auto()  #: the way up leads to rejected points, such as a cut that joins parameters
    UNFINISHED = auto()  #: it ran out of steps


@dataclass(frozen=True, eq=False)
class Peak:
    """ln P(x + δ) ≈ ln P(x) + gradient · δ - |δ J|² / 2 - δ · opaque · δ / 2."""

    point: Point
    gradient: Array
    jacobian: Array  #: J (parameter, datum), of `Point.deviation`
    opaque: Array  #: (parameter, parameter), with no negative eigenvalue
    widths: Array  #: of the priors
    at_bound: Array  #: whether the gradient presses the parameter against a bound
    ending: Ending = Ending.UNFINISHED

    @cached_property
    def curvature(self) -> Array:
        """Minus the second derivatives."""
        return self.jacobian @ self.jacobian.T + self.opaque

    @cached_property
    def precision(self) -> Array:
        """About the inverse covariance of the posterior near the peak.

        Away from a bound it falls as exp(-|g| δ), whose standard deviation is 1 / |g|. So the
        gradient g confines it there, even with no curvature.
        """
        precision = self.curvature + np.diag(np.where(self.at_bound, self.gradient**2, 0))
        if self.ending is Ending.BLOCKED:
            precision += outer_products(np.where(self.at_bound, 0, self.gradient))
        return precision

    @cached_property
    def root(self) -> Array:
        """F with F F^T the covariance, in which a flat direction has the prior's width."""
        values, vectors = np.linalg.eigh(self.precision * outer_products(self.widths))
        return self.widths[:, None] * (vectors / np.sqrt(np.maximum(values, 1))) @ vectors.T

    @property
    def errors(self) -> Array:
        """Each parameter's standard deviation."""
        return np.linalg.norm(self.root, axis=1)

    @property
    def conditional_errors(self) -> Array:
        """The same with the other parameters fixed."""
        return (np.diag(self.precision) + self.widths**-2) ** -0.5

    @cached_property
    def centre(self) -> Array:
        """About the mean: the top, but a standard deviation away from any bound that it is at."""
        covariance = self.root @ self.root.T
        inwards = np.where(self.at_bound, -np.sign(self.gradient), 0)
        return self.point.x + covariance @ (inwards / self.errors)

    @cached_property
    def log_volume(self) -> float:
        """ln det F."""
        return np.linalg.slogdet(self.root)[1]

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the probability under the peak, up to a constant.

        At a bound, half a Gaussian has 0.5 of a whole one's mass, and an exponential has 0.4.
        """
        return self.point.log_p + self.log_volume + np.log(0.45) * self.at_bound.sum()

    def whitened(self, shifts: Array) -> Array:
        """Displacements (..., parameter), in the peak's standard deviations."""
        return shifts @ self._inverse_root.T

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root / self.widths[:, None]) / self.widths


def climb(
    target: Target,
    point: Point,
    known: Sequence[Peak] = (),
    max_steps: int = 60,
    like: Peak | None = None,
) -> Peak:
    """The maximum uphill of a point. That is one of the `known` peaks, if it comes near one.

    A parameter whose bounds are equal stays fixed. Given a peak `like`, the climb borrows its
    opaque curvature, which takes n evaluations a step in the place of up to n².
    """
    steps = target.steps
    ending = Ending.UNFINISHED
    for _ in range(max_steps):
        for peak in known:
            if _is_on(target, peak, point):
                return peak
        if like is None:
            expansion = _expand(target, point, _STEP * steps)
        else:
            expansion = _expand_like(target, point, like)
        best, blocked = _damped_step(target, expansion)
        gain = best.log_p - point.log_p
        point = highest(point, best)

        # The derivatives can be trusted only if their steps were about the right size.
        steps_fitted = np.abs(np.log(expansion.conditional_errors / steps))[target.free] < 2
        steps = expansion.conditional_errors
        if gain < _TOLERANCE and steps_fitted.all():
            ending = Ending.BLOCKED if blocked else Ending.TOP
            break
    at_bound = _pressed(target, point, expansion.gradient)
    return replace(expansion, point=point, at_bound=at_bound, ending=ending)


def slide(target: Target, peak: Peak) -> Peak:
    """Takes a blocked climb on along the edge of the rejected points, if the parameters are few.

    That edge has no formula, so this uses the simplex method. A simplex can collapse against an
    edge, so a rejected corner is moved back on to it, and the simplex is started afresh, turned
    another way, until two starts in a row gain nothing.
    """
    free = target.free
    size = int(free.sum())
    if peak.ending is not Ending.BLOCKED or size > _MAX_SLIDING:
        return peak
    scales = (np.diag(peak.curvature) + target.widths**-2)[free] ** -0.5
    best = peak.point
    # Half an error downhill, which is away from the edge.
    downhill = np.zeros(target.size)
    downhill[free] = -peak.gradient[free] * scales**2
    downhill /= np.linalg.norm(downhill[free] / scales) + 1e-300
    anchor = target.evaluate(np.clip(best.x + downhill / 2, target.low, target.high))

    def loss(scaled: Array) -> float:
        nonlocal best
        x = peak.point.x.copy()
        x[free] = scaled * scales
        if not target.holds(x):
            return 1e300
        point = target.evaluate(x)
        if not point.allowed and anchor.allowed:
            point = _last_allowed(target, anchor, x)
        best = highest(best, point)
        return min(peak.point.log_p - point.log_p, 1e300)

    rng = np.random.default_rng(0)
    fruitless = 0
    for _ in range(20):
        before = best
        directions = np.linalg.qr(rng.normal(size=(size, size)))[0]
        directions *= rng.choice([-0.5, 0.5], (size, 1))
        simplex = best.x[free] / scales + np.vstack([np.zeros(size), directions])
        options = {"initial_simplex": simplex, "xatol": 3e-2, "fatol": _TOLERANCE / 10}
        minimize(loss, simplex[0], method="Nelder-Mead", options=options)
        fruitless += 1
        if best.log_p > before.log_p + _TOLERANCE:
            fruitless = 0
        if fruitless == 2:
            return replace(peak, point=best, ending=Ending.TOP)
    return replace(peak, point=best)


def _last_allowed(target: Target, inside: Point, rejected: Array) -> Point:
    """Where the line from an allowed point to a rejected place meets the edge."""
    for _ in range(14):
        middle = target.evaluate((inside.x + rejected) / 2)
        if middle.allowed:
            inside = middle
        else:
            rejected = middle.x
    return inside


def _is_on(target: Target, peak: Peak, point: Point) -> bool:
    """Whether a point is near a peak, and about as high as the peak is there."""
    radius = max(1.5, 0.7 * np.sqrt(target.size))
    shift = target.nearest(point.x, peak.point.x) - peak.point.x
    drop = peak.point.log_p - point.log_p
    return bool(np.linalg.norm(peak.whitened(shift)) < radius and -0.05 < drop < radius**2)


def _pressed(target: Target, point: Point, gradient: Array) -> Array:
    """Whether each parameter is on a bound, with the posterior rising beyond it."""
    slack = 1e-9 * target.widths
    on_low = (point.x <= target.low + slack) & (gradient < 0)
    on_high = (point.x >= target.high - slack) & (gradient > 0)
    return on_low | on_high


def _damped_step(target: Target, expansion: Peak) -> tuple[Point, bool]:
    """The end of the longest step that gains, and whether rejected points cut it short."""
    start = expansion.point
    damping = 1e-2
    blocked = False
    for _ in range(30):
        end, expected = _step(target, expansion, damping)
        if not end.allowed and expected > 10 * _TOLERANCE:
            blocked = True
        if end.log_p > start.log_p + expected / 10 or expected < _TOLERANCE / 10:
            break
        # This about halves the step.
        length = np.sum(((end.x - start.x) / target.widths) ** 2)
        damping = max(3 * damping, 2 * expected / max(length, 1e-300))

    # A gain well above the expected one means that the curvature was too high, so go farther.
    if expected > 0 and end.log_p > start.log_p + 1.5 * expected:
        for _ in range(20):
            farther = target.evaluate(np.clip(2 * end.x - start.x, target.low, target.high))
            if farther.log_p <= end.log_p:
                break
            end = farther
    return end, blocked


def _step(target: Target, expansion: Peak, damping: float) -> tuple[Point, float]:
    """The end of a step with this damping, and the gain in ln P that was expected of it."""
    start = expansion.point
    free = target.free
    if not free.any():
        return start, 0.0
    matrix = (expansion.curvature + np.diag(damping / target.widths**2))[np.ix_(free, free)]
    scale = np.diag(matrix) ** -0.5
    root = np.linalg.cholesky(matrix * outer_products(scale) + 1e-12 * np.eye(scale.size))
    bounds = [(bound - start.x)[free] / scale for bound in (target.low, target.high)]

    def top_of_parabola(gradient: Array) -> Array:
        """The maximum within the bounds, as a problem of bounded least squares."""
        step = np.zeros(target.size)
        wanted = np.linalg.solve(root, gradient[free] * scale)
        step[free] = scale * lsq_linear(root.T, wanted, bounds, method="bvls").x
        return np.clip(start.x + step, target.low, target.high)

    end = target.evaluate(top_of_parabola(expansion.gradient))
    step = end.x - start.x
    expected = step @ (expansion.gradient - expansion.curvature @ step / 2)
    for _ in range(3):
        if not end.allowed or end.log_p >= start.log_p + 0.8 * expected:
            break
        # The straight step has left a bent ridge. Its prediction shows the way back.
        bend = start.deviation(end) - (end.x - start.x) @ expansion.jacobian
        back = top_of_parabola(expansion.gradient - expansion.jacobian @ bend)
        if np.allclose(back, end.x, rtol=1e-9, atol=0):
            break
        corrected = target.evaluate(back)
        if corrected.log_p <= end.log_p:
            break
        end = corrected
    return end, expected


def _cheapest_first(target: Target) -> list[int]:
    """The free parameters. In this order, the stages of the slow ones are rerun least."""
    return sorted(np.flatnonzero(target.free), key=lambda i: target.costs[i])


def _neighbours(target: Target, point: Point, i: int, step: float, count: int) -> list[Point]:
    """Up to `count` allowed points along axis i, a step away if that is possible."""
    neighbours: list[Point] = []
    for factor in (1, -1, 2, -2, 0.1, -0.1, 0.2, -0.2, 0.01, -0.01):
        x = point.x.copy()
        x[i] += factor * step
        # At a cusp the step may shrink until it is lost in rounding.
        if x[i] != point.x[i] and target.low[i] <= x[i] <= target.high[i]:
            neighbour = target.evaluate(x)
            if neighbour.allowed:
                neighbours.append(neighbour)
        if len(neighbours) == count:
            break
    return neighbours


def _expand(target: Target, point: Point, steps: Array) -> Peak:
    """The expansion about a point, from parabolas along the axes."""
    gradient = np.zeros(target.size)
    opaque = np.zeros((target.size, target.size))
    jacobian = np.zeros((target.size, point.deviation(point).size))
    coupled: dict[int, list[Point]] = {}
    for i in _cheapest_first(target):
        neighbours = _neighbours(target, point, i, steps[i], count=2)
        if len(neighbours) < 2:
            continue
        offsets = np.array([neighbour.x[i] - point.x[i] for neighbour in neighbours])
        # These rows turn the changes at the two neighbours into the derivatives at the point.
        first, second = np.linalg.inv(np.column_stack([offsets, offsets**2 / 2]))
        rises = [neighbour.log_p - point.log_p for neighbour in neighbours]
        gradient[i] = first @ rises
        jacobian[i] = first @ [point.deviation(neighbour) for neighbour in neighbours]
        opaque[i, i] = -second @ [neighbour.opaque - point.opaque for neighbour in neighbours]
        # The deviation may miss a parameter, such as one of the maps' mean.
        unexplained = -second @ rises - opaque[i, i] - 3 * jacobian[i] @ jacobian[i]
        opaque[i, i] += max(unexplained, 0)
        if target.coupled[i]:
            coupled[i] = neighbours
    for j, i in combinations(reversed(coupled), 2):
        opaque[i, j] = _mixed_curvature(target, point, (i, j), coupled)
        opaque[j, i] = opaque[i, j]
    root = matrix_root(opaque)
    return Peak(
        point=point,
        gradient=gradient,
        jacobian=jacobian,
        opaque=root @ root.T,
        widths=target.widths,
        at_bound=_pressed(target, point, gradient),
    )


def _mixed_curvature(
    target: Target, point: Point, axes: tuple[int, int], neighbours: dict[int, list[Point]]
) -> float:
    """Minus the mixed derivative of `Point.opaque`, from the corners between two axes."""
    i, j = axes
    estimates = []
    for along_i, along_j in zip(neighbours[i], neighbours[j], strict=True):
        x = along_i.x.copy()
        x[j] = along_j.x[j]
        corner = target.evaluate(x)
        if corner.allowed:
            area = (x[i] - point.x[i]) * (x[j] - point.x[j])
            change = along_i.opaque + along_j.opaque - point.opaque - corner.opaque
            estimates.append(change / area)
    if not estimates:
        return 0.0
    return float(np.mean(estimates))


def _expand_like(target: Target, point: Point, like: Peak) -> Peak:
    """The expansion from one short step along each axis, with another peak's opaque curvature."""
    gradient = np.zeros(target.size)
    jacobian = np.zeros_like(like.jacobian)
    steps = _STEP / 10 * like.conditional_errors
    for i in _cheapest_first(target):
        for neighbour in _neighbours(target, point, i, steps[i], count=1):
            offset = neighbour.x[i] - point.x[i]
            jacobian[i] = point.deviation(neighbour) / offset
            curvature = jacobian[i] @ jacobian[i] + like.opaque[i, i]
            gradient[i] = (neighbour.log_p - point.log_p) / offset + curvature * offset / 2
    return Peak(
        point=point,
        gradient=gradient,
        jacobian=jacobian,
        opaque=like.opaque,
        widths=target.widths,
        at_bound=_pressed(target, point, gradient),
    )
