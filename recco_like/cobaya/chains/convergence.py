"""Warns if a chain's limits cannot be trusted."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh

from recco_like import log
from recco_like.cobaya.chains.stored import Columns, StoredChain
from recco_like.numerics import Array
from recco_like.sampling.diagnostics import effective_sizes

_FEWEST_EFFECTIVE = 100

# R-1 from a few pieces of a chain scatters widely, and reweighting raises it.
_SLACK_IN_R = 5


def warn_if_unconverged(stored: StoredChain, columns: Columns, names: Sequence[str]) -> None:
    """From the sampler's own verdict, and from the effective samples of these columns."""
    checkpoints = stored.checkpoints()
    for prefix, state in checkpoints.items():
        if state.get("converged") is False:
            _warn(prefix, state.get("Rminus1_last"))
    if not checkpoints and len(stored.lineage) > 1 and not stored.is_nested:
        _judge_without_checkpoint(stored, columns)

    sizes = {name: effective_size(columns[name], stored) for name in names}
    worst = min(sizes, key=sizes.__getitem__)
    if sizes[worst] < _FEWEST_EFFECTIVE:
        log.warn(
            f"{stored.name}: {worst} has only {sizes[worst]:.0f} effective samples, so it has not "
            "converged; sample longer, or reweight less"
        )


def effective_size(values: Array, stored: StoredChain) -> float:
    """The number of independent samples that would give a column's mean as well."""
    finite = np.isfinite(values)
    values = values[finite]
    weights = stored.weights[finite]
    size = weights.sum() ** 2 / np.sum(weights**2)
    if stored.is_nested:
        return float(size)
    # The error of a weighted mean is that of the plain mean of these.
    deviations = values - np.average(values, weights=weights)
    pulls = deviations / np.sqrt(np.average(deviations**2, weights=weights))
    pulls *= weights / weights.mean()
    return float(min(size, effective_sizes([pulls[:, None]])[0] / pulls.var()))


def _judge_without_checkpoint(stored: StoredChain, columns: Columns) -> None:
    """`post` into another folder keeps no trace of where the chain was, but keeps its options."""
    options = stored.sampler_options
    spread = _gelman_rubin(np.transpose([columns[name] for name in stored.sampled]), stored)
    hit_its_cap = max(stored.lengths) >= float(options.get("max_samples") or np.inf)
    target = options.get("Rminus1_stop")
    if hit_its_cap or (target is not None and spread > _SLACK_IN_R * float(target)):
        _warn(f"The chain behind {stored.name}", spread)
    else:
        log.inform(
            f"{stored.name}: the checkpoint of the chain that `post` read is not beside it, so its "
            f"convergence is judged from these samples, which have R-1 = {spread:.2g}"
        )


def _gelman_rubin(points: Array, stored: StoredChain) -> float:
    """Cobaya's R-1: the largest variance of the pieces' means, over that within the pieces."""
    n_walkers = len(stored.lengths)
    pieces = [np.flatnonzero(stored.walkers == walker) for walker in range(n_walkers)]
    if n_walkers == 1:
        pieces = np.array_split(pieces[0], 4)
    if min(map(len, pieces)) <= points.shape[1] + 1:
        return np.inf
    means = [np.average(points[rows], axis=0, weights=stored.weights[rows]) for rows in pieces]
    within = [np.cov(points[rows].T, aweights=stored.weights[rows]) for rows in pieces]
    between = np.cov(np.transpose(means))
    try:
        return float(eigvalsh(np.atleast_2d(between), np.atleast_2d(np.mean(within, 0)))[-1])
    except np.linalg.LinAlgError:
        return np.inf


def _warn(chain: str, spread: float | None) -> None:
    measured = ""
    if spread is not None and np.isfinite(spread):
        measured = f" (R-1 = {spread:.2g})"
    log.warn(f"{chain} has not converged{measured}: resume it before quoting limits")
