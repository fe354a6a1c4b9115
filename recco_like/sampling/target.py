"""A posterior as the optimiser and the samplers see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recco_like.numerics import Array, diagonals

#: A parameter is slow if a change of it takes more seconds than this.
_SLOW = 0.05


@dataclass(frozen=True, eq=False)
class Point:
    """One evaluation: ln P, and what the likelihoods that we can look into predict there."""

    x: Array  #: (parameter,)
    log_p: float
    opaque: float = 0.0  #: the part of `log_p` from the priors and the other likelihoods
    residuals: tuple[Array, ...] = ()  #: of Gaussian data, whitened
    #: Of groups of modes: their numbers ν (group,) and Cholesky factors (group, n, n).
    roots: tuple[tuple[Array, Array], ...] = ()

    @property
    def allowed(self) -> bool:
        """Whether the posterior is above zero here."""
        return self.log_p > -np.inf

    def deviation(self, other: "Point") -> Array:
        """A vector whose squared length is about the χ² of `other`, for noise-free data from here.

        For Gaussian data it is the change of the residuals. For ν modes whose covariance is
        L Lᵀ here, let A = L⁻¹ L_other, and let B be its inverse. The Wishart χ² is
        ν [tr B Bᵀ - n - ln det B Bᵀ], and since B is triangular that is a sum of squares:

            ν [Σ_{i>j} B_ij² + Σ_i (B_ii² - 1 - ln B_ii²)],    B_ij ≈ -A_ij / (A_ii A_jj)
        """
        # The leading zero gives the vector a length even if every likelihood is opaque.
        parts = [np.zeros(1)]
        for here, there in zip(self.residuals, other.residuals, strict=True):
            parts.append(there - here)
        for inverse, (counts, root) in zip(self._inverse_roots, other.roots, strict=True):
            ratio = inverse @ root
            b = 1 / diagonals(ratio)
            log_b2 = 2 * np.log(b)
            on_diagonal = np.sign(1 - b) * np.sqrt(np.abs(np.expm1(log_b2) - log_b2))
            i, j = np.tril_indices(root.shape[-1], -1)
            below_diagonal = ratio[:, i, j] * b[:, i] * b[:, j]
            terms = np.hstack([on_diagonal, below_diagonal])
            parts.append((np.sqrt(counts)[:, None] * terms).ravel())
        return np.concatenate(parts)

    @cached_property
    def _inverse_roots(self) -> list[Array]:
        return [np.linalg.inv(root) for _, root in self.roots]


def highest(*points: Point) -> Point:
    """The point with the greatest ln P. Of equals, the first."""
    return max(points, key=lambda point: point.log_p)


@dataclass(frozen=True, eq=False)
class Target:
    """A posterior in a box. Each array has one entry for each parameter."""

    evaluate: Callable[[Array], Point]  #: it takes any value of a periodic parameter
    low: Array
    high: Array
    widths: Array  #: of the priors
    steps: Array  #: a first guess of the errors
    coupled: Array  #: whether `Point.opaque` may tie the parameter to others
    costs: Array  #: the rough time that a change of the parameter takes, in seconds
    periods: Array  #: zero for a parameter that is not periodic
    margins: Array  #: (2, parameter): how far a climb stays from the low and the high bound
    prior_quantiles: Callable[[Array], Array]  #: from the unit cube to the parameters

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.low.size

    @property
    def slow(self) -> Array:
        """Whether a change of the parameter reruns the cosmology, or something as slow."""
        return self.costs > _SLOW

    @property
    def free(self) -> Array:
        """Whether the parameter has room to move."""
        return self.low < self.high

    def holds(self, x: Array) -> Array:
        """Whether points (..., parameter) are in the box."""
        return in_box(x, self.low, self.high)

    def fixing(self, held: Array, x: Array) -> "Target":
        """The same with the parameters of a mask fixed at their values in x."""
        return replace(self, low=np.where(held, x, self.low), high=np.where(held, x, self.high))

    def for_climbing(self) -> "Target":
        """The same within its margins, and with no ends to a periodic parameter."""
        periodic = self.periods > 0
        return replace(
            self,
            low=np.where(periodic, -np.inf, self.low + self.margins[0]),
            high=np.where(periodic, np.inf, self.high - self.margins[1]),
        )

    def nearest(self, x: Array, centre: Array) -> Array:
        """Points (..., parameter), moved by whole periods to lie as near to `centre` as can be."""
        periodic = self.periods > 0
        if not periodic.any():
            return x
        turns = np.round((x - centre) / np.where(periodic, self.periods, np.inf))
        return x - turns * self.periods

    def into_box(self, x: Array) -> Array:
        """Points (..., parameter), moved by whole periods into the box."""
        return self.nearest(x, np.where(self.periods > 0, self.low + self.periods / 2, 0))

    def cut_away_from(self, places: Sequence[Array]) -> "Target":
        """The same with each periodic range cut in the widest gap between some places.

        A peak across the ends of the user's range is then in one piece.
        """
        low = self.low.copy()
        high = self.high.copy()
        for i in np.flatnonzero(self.periods):
            period = self.periods[i]
            values = np.sort([(place[i] - low[i]) % period + low[i] for place in places])
            gaps = np.diff(values, append=values[0] + period)
            high[i] = values[gaps.argmax()] + gaps.max() / 2
            low[i] = high[i] - period
        return replace(self, low=low, high=high)


def in_box(x: Array, low: Array, high: Array) -> Array:
    """Whether points (..., parameter) are within bounds."""
    return np.asarray(((low <= x) & (x <= high)).all(axis=-1))


def _alone(item: Any) -> list[Any]:
    return [item]


@dataclass(frozen=True)
class Ranks:
    """The processes that share the work. Each must call `gather` when the others do."""

    rank: int = 0
    count: int = 1
    gather: Callable[[Any], list[Any]] = _alone  #: gives every rank the items of all

    def share_of(self, total: int) -> int:
        """How many of so many tasks each rank takes on."""
        return -(-total // self.count)

    def joined(self, items: list[Any]) -> list[Any]:
        """The lists of all the ranks, end to end."""
        return [item for part in self.gather(items) for item in part]

    def from_first(self, item: Any) -> Any:
        """The item of rank zero."""
        return self.gather(item)[0]
