"""Nuisance parameters: their fiducial values, priors, labels and physical ranges."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import numpy as np

from recco_like.errors import UnphysicalError
from recco_like.numerics import Array

#: The value of each parameter, by name.
Values = Mapping[str, float]

_T = TypeVar("_T")


@dataclass(frozen=True)
class Parameter:
    """A nuisance parameter. It is sampled by default if it has a prior, and otherwise fixed.

    Attributes:
        fiducial: The value that the estimator's weights assume.
        step: A typical error, for proposals and numerical derivatives.
        latex: The label, without dollar signs.
        uniform: The ends of a flat prior.
        gaussian: The width of a normal prior about the fiducial value.
        physical: Outside this range the model has no meaning, and a point is rejected.
        reshapes_kernel: Whether it belongs to the gas stage, in which the kernel K is recomputed,
            or else to the faster stage that only scales terms. Always so for a `GasModel`.
    """

    fiducial: float
    step: float
    latex: str
    _: KW_ONLY
    uniform: tuple[float, float] | None = None
    gaussian: float | None = None
    physical: tuple[float, float] = (-math.inf, math.inf)
    reshapes_kernel: bool = False

    @property
    def sampled(self) -> bool:
        """Whether it has a default prior."""
        return self.uniform is not None or self.gaussian is not None


def check_physical(table: Mapping[str, Parameter], values: Values) -> None:
    """Raises `UnphysicalError` if a value lies outside its parameter's range."""
    for name, value in values.items():
        low, high = table[name].physical
        if not low <= value <= high:
            raise UnphysicalError(f"{name} = {value} is outside its range, {low:g} to {high:g}")


def per_index(values: Values, stem: str, count: int) -> Array:
    """The values of stem_0, stem_1, ..."""
    return np.array([values[f"{stem}_{i}"] for i in range(count)])


class Memo:
    """Results that are kept until one of their own parameters changes.

    Each has two slots, for a chain's current point and its latest proposal.
    """

    def __init__(self) -> None:
        self._kept: dict[str, list[tuple[tuple[float, ...], Any]]] = {}

    def get(
        self, name: str, values: Values, stems: tuple[str, ...], compute: Callable[[], _T]
    ) -> _T:
        """`compute()`, which depends only on the values whose names start with `stems`."""
        key = tuple(value for p, value in values.items() if p.startswith(stems))
        kept = self._kept.get(name, [])
        entry = next((one for one in kept if one[0] == key), None) or (key, compute())
        self._kept[name] = [entry, *(one for one in kept if one is not entry)][:2]
        return entry[1]
