"""Proposals that follow a surrogate, for the true posterior to accept or reject.

A step that is reversible for the surrogate Q leads from x to y. Accepting it with the probability
P(y) Q(x) / P(x) Q(y) leaves P unchanged, however poor Q is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recco_like.numerics import Array
from recco_like.sampling.dynamics import Dynamics
from recco_like.sampling.peak import Peak
from recco_like.sampling.surrogate import Surrogate
from recco_like.sampling.target import Point, Target

#: An error of ln P that costs few rejections.
_GOOD = 0.5


class Proposals:
    """They follow the heaviest of the `peaks`, and jump between that and any others."""

    def __init__(self, target: Target, peaks: list[Peak], rng: np.random.Generator) -> None:
        self._target, self.peaks, self._rng = target, peaks, rng
        self._surrogate, self._size = Surrogate(peaks[0]), target.low.size
        self._dynamics = Dynamics(self._surrogate, target.low, target.high, peaks[0].root)
        # The warm-up ends with this many points. With twice as many the surrogate is final.
        self._enough = min(200 * (self._size + 1), 1200)
        # Points below this are outside the posterior.
        self._floor = peaks[0].point.log_p - self._size - 10
        self._errors = np.linalg.norm(peaks[0].root, axis=1)
        self._confine(peaks[0].point.x + np.outer([-2, 2], self._errors))
        self._rows: list[Array] = []
        self._x: Array = peaks[0].point.x
        self._fitted, self._waited, self._urgent = 0, 0, False
        self._tune()

    def warm_up(
        self, most: float, ranks: int, gather: Callable[[list], list], say: Callable[[str], None]
    ) -> None:
        """Learns from rounds of points, up to about `most`, which the ranks share and `gather`."""
        count, tried, quiet, slow = 20 + 3 * self._size, 0, 0, self._target.slow
        # Points that share their slow parameters are cheap, and teach nearly as much.
        group = 1 if slow.all() or not slow.any() else 4
        while tried < min(self._enough, most):
            found, held = [], self._dynamics.fixing(slow)
            for i in range(-(-count // ranks)):
                # Hot points teach the tails. Past the last known point of a ridge the surrogate
                # plunges, so a very hot scout from there finds out whether the ridge goes on.
                if scout := i % (2 + self._size // 2) == 1:
                    x, _ = self._move(self._dynamics, self._rng.choice(self._outermost), heat=6)
                else:
                    x, _ = self._move(held if i % group else self._dynamics, self._x, heat=1.2)
                    self._x = x
                if (point := self._target.evaluate(x)).log_p > -np.inf:
                    error = self._error(x, point.log_p)
                    matters = not scout or point.log_p > self._floor
                    found.append((self._surrogate.row(point), error if matters else None))
            found = [one for part in gather(found) for one in part]
            self._rows += [row for row, _ in found]
            errors = np.abs([error for _, error in found if error is not None] or [10])
            error = np.sqrt(np.mean(np.minimum(errors, 10) ** 2))
            tried += count
            say(f"Warm-up: after {tried} points the surrogate's ln P is off by {error:.2f} rms")
            span = self._dynamics.high - self._dynamics.low
            self._fit()
            # Among many parameters, chance alone widens the range of one.
            growth = np.max((self._dynamics.high - self._dynamics.low) / span)
            growing = growth > 1.2 + self._size / 50
            quiet = quiet + 1 if error < _GOOD and not growing else 0
            if (quiet > 1 and tried > 150) or (quiet and tried > 400):
                return
            count = max(count, tried // 2)
            count = min(count, self._enough - tried)

    def propose(self, x: Array) -> tuple[Array, float]:
        """y, and the term that is added to ln P(y) - ln P(x) in the test of acceptance."""
        draw = self._rng.uniform()
        heat = 6 if draw < 0.1 / self._size else float(draw < 0.2)
        y, temperature = self._move(self._dynamics, x, heat)
        return y, (self._surrogate(x)[0] - self._surrogate(y)[0]) / temperature

    def jump(self, x: Array) -> tuple[Array, float]:
        """The same for the map that takes one peak's Gaussian to another's."""
        a, b = (self.peaks[i] for i in self._rng.choice(len(self.peaks), 2, replace=False))
        stretch = np.linalg.slogdet(np.linalg.solve(a.root, b.root))[1]
        return b.point.x + b.root @ a.whitened(x), stretch

    def unvisited(self, samples: Array) -> list[Peak]:
        """The heavy peaks that are nearest to none of the samples."""
        nearest = np.argmin([np.sum(p.whitened(samples) ** 2, axis=1) for p in self.peaks], axis=0)
        heavy = [p for p in self.peaks if p.log_mass > self.peaks[0].log_mass - 4]
        return [peak for i, peak in enumerate(heavy) if i not in nearest]

    def surprised(self, x: Array, log_p: float) -> bool:
        """Whether the surrogate has something to learn from a true value."""
        if len(self._rows) >= 2 * self._enough or not log_p > -np.inf:
            return False
        return self._at_edge(x) or abs(self._error(x, log_p)) > _GOOD

    def remember(self, point: Point) -> None:
        """Keeps a point for `adapt`."""
        self._rows.append(self._surrogate.row(point))
        if point.log_p > self._floor:
            self._urgent |= self._at_edge(point.x) or self._error(point.x, point.log_p) > 2

    def adapt(self) -> None:
        """Learns from those if they are many, and soon if one lies where a chain would stick."""
        self._waited += 1
        urgent = self._urgent and self._waited > len(self._rows) / 25
        if urgent or len(self._rows) > 1.15 * self._fitted:
            self._fit()

    def _at_edge(self, x: Array) -> bool:
        return bool(np.any((x < self._known[0]) | (x > self._known[1])))

    def _error(self, x: Array, log_p: float) -> float:
        return log_p - self._surrogate(x)[0]

    def _move(self, dynamics: Dynamics, x: Array, heat: float) -> tuple[Array, float]:
        """With a temperature that moves the typical point out by up to `heat` σ."""
        temperature = (1 + heat * self._rng.uniform() / np.sqrt(self._size)) ** 2
        return replace(dynamics, temperature=temperature)(x, self._rng), temperature

    def _fit(self) -> None:
        if self._rows:
            rows, top = np.array(self._rows), self.peaks[0].point
            x, log_p = rows[:, : self._size], rows[:, self._size]
            core = top.x + np.outer([-0.25, 0.25], self._errors)
            self._confine(np.vstack([core, x[log_p > self._floor]]))
            if (inside := self._dynamics.holds(x)).any():
                self._surrogate.fit(rows[inside])
        self._fitted, self._waited, self._urgent = len(self._rows), 0, False
        self._tune()

    def _confine(self, points: Array) -> None:
        """To twice their range. Farther out the surrogate is no guide, and only a walk goes."""
        margin = np.ptp(points, axis=0) / 2
        self._known = points.min(axis=0) - margin / 4, points.max(axis=0) + margin / 4
        low = np.maximum(self._target.low, points.min(axis=0) - margin)
        high = np.minimum(self._target.high, points.max(axis=0) + margin)
        self._outermost = np.clip(points[np.r_[points.argmin(0), points.argmax(0)]], low, high)
        self._dynamics = replace(self._dynamics, low=low, high=high)

    def _tune(self) -> None:
        start = self.peaks[0].point.x
        self._dynamics, ends = self._dynamics.tuned(start, 100 + 4 * self._size, self._rng)
        self._x = ends[-1]
