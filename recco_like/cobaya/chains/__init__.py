"""Finished chains: their limits, their best fit, their figures, and their comparison."""

from pathlib import Path
from typing import Any, overload

from recco_like.cobaya.chains.chain import Chain
from recco_like.cobaya.chains.comparison import ChainComparison

__all__ = ["Chain", "ChainComparison", "load_chain"]


@overload
def load_chain(prefix: str | Path, /, **options: Any) -> Chain: ...


@overload
def load_chain(
    prefix: str | Path, other: str | Path, /, *more: str | Path, **options: Any
) -> ChainComparison: ...


def load_chain(prefix: str | Path, /, *others: str | Path, **options: Any) -> Any:
    """Reads the output of `cobaya-run`, as `recco-like plot` does. It writes nothing.

    Args:
        prefix: The `output` of the Cobaya input, such as "chains/quickstart".
        *others: More chains, to be compared with the first.
        **options: Those of `Chain`: `burn_in`, `params`, `blind`, `goodness_of_fit`, `simulations`
            and `seed`.

    Returns:
        A `Chain`, or for several a `ChainComparison`. Either prints as a summary, and has the
        methods `plot` and `write`.
    """
    if not others:
        return Chain(prefix, **options)
    return ChainComparison.load([prefix, *others], **options)
