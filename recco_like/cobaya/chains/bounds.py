"""Where each parameter's posterior ends.

A density is estimated by smoothing the samples. Unless the smoothing knows of a sharp edge, it
spills over it, and a parameter that has only an upper limit is given a lower one too.
"""

from typing import Any, NamedTuple

import numpy as np
from cobaya.tools import get_scipy_1d_pdf

from recco_like.cobaya.chains.convergence import effective_size
from recco_like.cobaya.chains.stored import Columns, StoredChain
from recco_like.cobaya.chains.theories import ChainTheory
from recco_like.numerics import Array

# An edge that nothing declares is found from the samples. Their density over the outermost 15% is
# compared with that over the next 25%. The ratio is 1 at a flat edge, and for the tail of a
# Gaussian it is 0.3 with 150 samples and less with more.
_OUTER_SHARE = 0.15
_INNER_SHARE = 0.25
_DENSITY_AT_AN_EDGE = 0.72


class Bounds(NamedTuple):
    """The ends of a parameter's range. Either may be infinite."""

    low: float = -np.inf
    high: float = np.inf

    def within(self, other: tuple[float, float]) -> "Bounds":
        """The range that both allow."""
        return Bounds(max(self.low, other[0]), min(self.high, other[1]))


def prior_of(declaration: dict[str, Any]) -> Any:
    """The SciPy distribution of a sampled parameter."""
    prior = declaration["prior"]
    if isinstance(prior, dict):
        prior = {key: value for key, value in prior.items() if key != "periodic"}
    return get_scipy_1d_pdf(prior)


def is_periodic(declaration: dict[str, Any]) -> bool:
    """Cobaya takes the flag beside the prior, or within it."""
    prior = declaration.get("prior")
    return bool(declaration.get("periodic") or (isinstance(prior, dict) and prior.get("periodic")))


def declared_bounds(stored: StoredChain, theories: list[ChainTheory]) -> dict[str, Bounds]:
    """For each column: its prior's or its own `min` and `max`, and the model's physical range."""
    bounds = {}
    for name in stored.columns:
        declaration = stored.declaration(name)
        if "prior" in declaration:
            bounds[name] = Bounds(*map(float, prior_of(declaration).support()))
        else:
            low = declaration.get("min")
            high = declaration.get("max")
            bounds[name] = Bounds(-np.inf if low is None else low, np.inf if high is None else high)
    for theory in theories:
        for parameter, name in theory.names.items():
            if name in bounds:
                bounds[name] = bounds[name].within(theory.parameters[parameter].physical)
    return bounds


def unwrapped(angles: Array, weights: Array, period: Bounds) -> tuple[Array, Bounds]:
    """A periodic column in the one period that is centred on its mean, and that period.

    An angle of 0 ± 0.2, whose prior runs from 0 to 2π, would otherwise be tabulated as 3 ± 3.
    """
    length = period.high - period.low
    # The cut that leaves the least variance lies opposite the mean, and never through a peak.
    best_variance = np.inf
    for cut in np.linspace(0, 1, 72, endpoint=False):
        in_turns = cut + ((angles - period.low) / length - cut) % 1
        mean = np.average(in_turns, weights=weights)
        variance = np.average((in_turns - mean) ** 2, weights=weights)
        if variance < best_variance:
            best_variance = variance
            turns = mean % 1
    # A mean just below the upper end is better read as one just below the lower end.
    centre = period.low + length * (turns if turns < 0.95 else turns - 1)
    start = centre - length / 2
    return start + (angles - start) % length, Bounds(start, start + length)


def jumps_at_wrap(values: Array, angles: Array, period: Bounds) -> bool:
    """Whether a derived column differs on the two sides of the ends of a periodic parameter."""
    finite = np.isfinite(values)
    turns = (angles[finite] - period.low) / (period.high - period.low)
    values = values[finite]
    just_after = values[turns < 0.02]
    just_before = values[turns > 0.98]
    if min(just_after.size, just_before.size) < 3:
        return False
    scatter = max(just_after.std(), just_before.std())
    return bool(abs(just_after.mean() - just_before.mean()) > max(values.std(), 5 * scatter))


def posterior_bounds(
    name: str, stored: StoredChain, columns: Columns, declared: dict[str, Bounds]
) -> Bounds:
    """The declared bounds of a column, and any edge that other parameters or priors give it."""
    is_sampled = name in stored.sampled
    if is_periodic(stored.declaration(name)) or (is_sampled and not stored.info.get("prior")):
        return declared[name]
    ends = []
    for side, bound in zip((-1, 1), declared[name], strict=True):
        # With this sign, the end in question is the upper one.
        values = side * columns[name]
        edge = _sharp_edge(values, stored)
        if not is_sampled:
            edge = min(edge, _inherited_edge(values, stored, declared))
        # A declared bound that the samples reach is exact, and the outermost sample is not.
        finite = values[np.isfinite(values)]
        if side * bound < edge + 0.1 * finite.std():
            edge = side * bound
        ends.append(side * edge)
    return Bounds(*ends)


def _inherited_edge(values: Array, stored: StoredChain, declared: dict[str, Bounds]) -> float:
    """The largest value of a derived column, if it has that where a sampled parameter is bounded.

    For example, b_v_battaglia is b_v times a positive number that varies with the gas. It goes to
    zero, with no scatter, as b_v goes to a bound at zero. So each bound of each sampled parameter
    is tried: a line through the samples nearest to it must fit them well, and must end at the
    derived column's own extreme.
    """
    finite = np.isfinite(values)
    values = values[finite]
    spread = values.std()
    n_nearest = max(6, values.size // 50)
    for name in stored.sampled:
        if is_periodic(stored.declaration(name)):
            continue
        inputs = stored.columns[name][finite]
        for bound in filter(np.isfinite, declared[name]):
            distances = np.abs(inputs - bound) / inputs.std()
            nearest = np.argsort(distances)[:n_nearest]
            if distances.min() > 0.2 or np.unique(distances[nearest]).size < 3:
                continue
            slope, at_bound = np.polyfit(distances[nearest], values[nearest], 1)
            scatter = np.std(values[nearest] - slope * distances[nearest])
            if scatter < 0.05 * spread and abs(at_bound - values.max()) < 0.25 * spread:
                return float(max(at_bound, values.max()))
    return np.inf


def _sharp_edge(values: Array, stored: StoredChain) -> float:
    """The largest value of a column, if its density is still high there; otherwise infinity.

    That finds the edge of x² at zero, and a cut that a `prior` block makes.
    """
    if effective_size(values, stored) < 100:
        return np.inf
    finite = np.isfinite(values)
    shares = [1 - _OUTER_SHARE - _INNER_SHARE, 1 - _OUTER_SHARE]
    inner, outer = np.quantile(
        values[finite], shares, weights=stored.weights[finite], method="inverted_cdf"
    )
    largest = values[finite].max()
    if _OUTER_SHARE * (outer - inner) >= _DENSITY_AT_AN_EDGE * _INNER_SHARE * (largest - outer):
        return float(largest)
    return np.inf
