"""The profile likelihood of one parameter of a Cobaya input."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.input import load_input
from cobaya.log import LoggedError
from cobaya.model import Model, get_model
from cobaya.yaml import InputSyntaxError

from recco_like import log
from recco_like.cobaya.target import Posterior
from recco_like.errors import InputError, unknown_name
from recco_like.io.files import existing
from recco_like.numerics import Array, serial_blas
from recco_like.sampling.profile import Profile
from recco_like.sampling.profiling import Profiler


def profile_likelihood(
    input: str | Path | Mapping[str, Any],
    parameter: str,
    *,
    range: Sequence[float] | None = None,
    points: int = 13,
) -> Profile:
    """Maximises the posterior over the other parameters, at each of a grid of values of one.

    `input` is a Cobaya input, as a file or a dictionary; its sampler and output are not used. The
    other parameters keep their priors, as constraints, and `parameter` keeps only its bounds.

    The grid has so many `points` over `range`, which is (low, high). By default it spans 3σ each
    way from every peak. The top of each peak is one more point on it.
    """
    if not isinstance(points, Integral) or points < 2:
        raise InputError(f"points (--points) must be a whole number from 2 up, not {points!r}")
    with log.call(), serial_blas():
        label = "the input" if isinstance(input, Mapping) else str(input)
        model, start = _model_and_start(input, label)
        posterior = Posterior(model, without_prior=parameter)
        if parameter not in posterior.names:
            cause = unknown_name("sampled parameter", parameter, posterior.names)
            raise InputError(f"{label}: {cause}")
        index = posterior.names.index(parameter)
        target = posterior.target(start)
        ends = _checked_range(range, parameter, target.low[index], target.high[index])

        profiler = Profiler(target, index, start, ends)
        if len(profiler.peaks) > 1:
            peaks = "\n".join(posterior.described(peak) for peak in profiler.peaks)
            log.warn(f"The profile takes the best of several peaks; there may be others:\n{peaks}")
        profile = profiler.profile(posterior.names, points)
        for problem in profile.problems():
            log.warn(problem)
        _warn_of_a_kept_prior(model, profile)
    return profile


def _warn_of_a_kept_prior(model: Model, profile: Profile) -> None:
    """An entry of the `prior` block on the parameter alone is easily taken for its own prior."""
    parameter = profile.parameter
    for name, prior in model.prior.external.items():
        if list(prior.params) == [parameter]:
            allowed = profile.values[np.isfinite(profile.delta_chi2)]
            if np.ptp([prior.logp(**{parameter: value}) for value in allowed]) > 0.01:
                log.warn(
                    f"The prior '{name}' is kept as a constraint on {parameter}, so the intervals "
                    "are not the likelihood's alone; take it out of the input for those"
                )


def _model_and_start(source: str | Path | Mapping[str, Any], label: str) -> tuple[Model, Array]:
    """Cobaya's model, and a point that it allows."""
    try:
        info = source if isinstance(source, Mapping) else load_input(str(existing(source)))
    except (LoggedError, InputSyntaxError, ValueError, TypeError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{label}: this is not a Cobaya input: {error}") from None
    if not isinstance(info, Mapping) or not info.get("likelihood"):
        raise InputError(f"{label}: this is not a Cobaya input, since it has no `likelihood`")
    blocks = {key: value for key, value in info.items() if key not in ("sampler", "output")}
    try:
        model = get_model(blocks, debug=30)
        if not model.prior.d():
            raise InputError(f"{label}: no parameter is sampled")
        start, _ = model.get_valid_point(10**4, random_state=np.random.default_rng(0))
    except LoggedError as error:
        raise InputError(f"{label}: {error}") from None
    return model, start


def _checked_range(ends: Any, parameter: str, low: float, high: float) -> Array | None:
    if ends is None:
        return None
    values = np.ravel(ends)
    usable = values.size == 2 and values.dtype.kind in "iuf" and np.isfinite(values).all()
    if not (usable and low <= values[0] < values[1] <= high):
        raise InputError(
            f"range (--range) must be two rising numbers within the bounds of {parameter}, "
            f"{low:g} to {high:g}"
        )
    return values.astype(float)
