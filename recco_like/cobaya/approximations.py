"""The check, at the end of a chain, of `FastCosmology` and the shortcut against the full model."""

from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.model import Model

from recco_like.cobaya import internals
from recco_like.numerics import Array

#: So many samples are checked, over all ranks. They give a scatter to about a quarter of itself.
_CHECKED = 8

#: A chain with fewer rows is a trial, and is not checked.
_FEWEST_ROWS = 100

#: Above this scatter of the error of ln L, the user is told to correct the chain. No mean can move
#: by more σ than the scatter, and it takes all of the scatter along one parameter to come close.
_LARGEST_SCATTER = 0.2


class Approximate:
    """A theory that may approximate, and can be told not to."""

    @property
    def approximation(self) -> str | None:
        """What a message calls its approximation; None if it makes none in this model."""
        raise NotImplementedError

    def set_exact(self, exact: bool) -> None:
        """Turns the approximation off, or on again."""
        raise NotImplementedError


def errors_of_ln_l(model: Model, points: Array) -> Array:
    """(point,) the full model's ln L less the approximate one, at points (point, parameter)."""
    approximate = _ln_posterior(model, points)
    theories = _approximating(model)
    try:
        for theory in theories:
            theory.set_exact(True)
        internals.forget_states(model)
        return _ln_posterior(model, points) - approximate
    finally:
        for theory in theories:
            theory.set_exact(False)
        internals.forget_states(model)


def check_finished_chain(theory: Any) -> None:
    """Tells the user whether a chain needs `post`. Every theory calls it, and the first one acts.

    Weighting each sample with exp(error) would make the chain exact. A constant error changes no
    weight, so it is the scatter over the posterior that counts.
    """
    model = getattr(theory.provider, "model", None)
    sampler = internals.finished_sampler(model) if model is not None else None
    if sampler is None or _approximating(model)[:1] != [theory]:
        return
    points = _spread_samples(getattr(sampler, "collection", None), model)
    errors = np.concatenate(mpi.allgather(errors_of_ln_l(model, points)))
    if errors.size < 2:
        return
    names = dict.fromkeys(str(other.approximation) for other in _approximating(model))
    scatter = errors.std(ddof=1) if np.isfinite(errors).all() else np.inf
    finding = (
        f"On {errors.size} samples, the error of ln L from {' and '.join(names)} scatters by "
        f"{scatter:.2g}"
    )
    if scatter <= _LARGEST_SCATTER:
        theory.mpi_info("%s. No mean is off by more σ than that, so `post` is not needed.", finding)
    else:
        theory.mpi_warning(
            "%s, so a mean may be off by as many σ. Before you publish this chain, correct it "
            "with `post`, with camb and without `shortcut`; see 'Making it faster' in the manual.",
            finding,
        )


def _approximating(model: Model) -> list[Approximate]:
    return [
        theory
        for theory in model.theory.values()
        if isinstance(theory, Approximate) and theory.approximation is not None
    ]


def _spread_samples(collection: Any, model: Model) -> Array:
    """(point, parameter) this rank's share, evenly spread in weight after a third for burn-in."""
    names = list(model.parameterization.sampled_params())
    if not isinstance(collection, SampleCollection) or len(collection) < _FEWEST_ROWS:
        return np.zeros((0, len(names)))
    table = collection.data
    cumulative = np.cumsum(table["weight"].to_numpy(float))
    count = -(-_CHECKED // mpi.size())
    shares = np.linspace(1 / 3, 1, count, endpoint=False)
    return table[names].to_numpy(float)[cumulative.searchsorted(shares * cumulative[-1])]


def _ln_posterior(model: Model, points: Array) -> Array:
    """The priors cancel in the difference of two of these."""
    return np.array([model.logposterior(point).logpost for point in points])
