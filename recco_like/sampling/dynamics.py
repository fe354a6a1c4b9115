"""Hamiltonian trajectories in a box, which bounce off its walls."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from recco_like.numerics import Array, matrix_root
from recco_like.sampling.diagnostics import effective_sizes
from recco_like.sampling.target import in_box

_MAX_LEAPS = 60
_MAX_BOUNCES = 50
_MAX_REPEATS = 12
#: The time step is tuned until this share of the trajectories is accepted.
_ACCEPTANCE = 0.9


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A reversible Markov step that leaves a density unchanged."""

    density: Callable[[Array], tuple[float, Array]]  #: ln P and its gradient
    low: Array
    high: Array
    root: Array  #: F with F F^T about the covariance, which is the inverse mass
    leap: float = 0.3  #: the longest time step; a Gaussian of that covariance has the period 2π
    repeats: int = 1  #: trajectories that make a nearly independent point
    temperature: float = 1.0  #: the density is raised to its inverse

    def holds(self, x: Array) -> Array:
        """Whether points (..., parameter) are in the box."""
        return in_box(x, self.low, self.high)

    def fixing(self, fixed: Array) -> "Dynamics":
        """The same for the conditional density, with the parameters in a mask held."""
        # Take out of the momentum every direction that would move one of them.
        forbidden = np.linalg.qr(self.root[fixed].T)[0]
        root = self.root - self.root @ forbidden @ forbidden.T
        root[fixed] = 0
        return replace(self, root=root)

    def __call__(self, x: Array, rng: np.random.Generator) -> Array:
        """The next point. It is x itself if every trajectory was rejected, or x is outside."""
        if self.holds(x):
            for _ in range(self.repeats):
                x, _ = self._trajectory(x, self.leap, rng)
        return x

    def tuned(self, x: Array, count: int, rng: np.random.Generator) -> tuple["Dynamics", Array]:
        """The same with its settings learnt from `count` trajectories, and their ends."""
        ends = np.empty((count, x.size))
        leap = self.leap
        for i in range(count):
            x, acceptance = self._trajectory(x, leap, rng)
            ends[i] = x
            leap = min(leap * np.exp((acceptance - _ACCEPTANCE) * 3 / np.sqrt(4 + i)), 1.0)

        # A few points say little of many dimensions, so the old covariance keeps some weight.
        sizes = effective_sizes([ends])
        trust = np.median(sizes) / (np.median(sizes) + 2 * x.size)
        whitened = np.linalg.solve(self.root, ends.T)
        change = trust * np.atleast_2d(np.cov(whitened)) + (1 - trust) * np.eye(x.size)
        repeats = int(np.clip(2 * count / sizes.min(), 2, _MAX_REPEATS))
        if leap * _MAX_LEAPS < 0.2:
            # Such short steps get nowhere, and more of them would only take time.
            repeats = 1
        return replace(self, root=self.root @ matrix_root(change), leap=leap, repeats=repeats), ends

    @np.errstate(over="ignore", invalid="ignore")
    def _trajectory(
        self, start: Array, leap: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Leapfrog for about a quarter of a period: the point kept, and the end's acceptance."""
        # Only short steps get into a tail in which a ridge narrows or turns.
        leap = leap * np.exp(-rng.exponential(0.7))
        duration = rng.uniform(1.0, 2.2)
        leaps = min(int(duration / leap) + 1, _MAX_LEAPS)
        leap = min(leap, duration / leaps)

        x = start
        momentum = rng.normal(0, np.sqrt(self.temperature), start.size)
        log_p, gradient = self.density(x)
        energy = momentum @ momentum / 2 - log_p
        half_kick = leap / 2 * gradient @ self.root
        for _ in range(leaps):
            x, momentum = self._drift(x, momentum + half_kick, leap)
            log_p, gradient = self.density(x)
            half_kick = leap / 2 * gradient @ self.root
            momentum = momentum + half_kick
            energy_error = (momentum @ momentum / 2 - log_p - energy) / self.temperature
            # This is written so that a NaN ends the trajectory too.
            if not abs(energy_error) < 1e3:
                return start, 0.0
        acceptance = float(np.exp(-max(float(energy_error), 0.0)))
        if rng.uniform() < acceptance:
            return x, acceptance
        return start, acceptance

    def _drift(self, x: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        """The position and the momentum after moving freely. NaN if it bounces without end."""
        for _ in range(_MAX_BOUNCES):
            velocity = self.root @ momentum
            end = x + time * velocity
            crossing = ((end < self.low) | (end > self.high)).nonzero()[0]
            if not crossing.size:
                return end, momentum
            times_to_walls = (np.clip(end, self.low, self.high) - x)[crossing] / velocity[crossing]
            first = times_to_walls.argmin()
            x = x + times_to_walls[first] * velocity
            time = time - times_to_walls[first]
            normal = self.root[crossing[first]]
            momentum = momentum - 2 * normal * (normal @ momentum) / (normal @ normal)
        return np.full_like(x, np.nan), momentum
