"""TRANSITIONAL: moved to cobaya/chains/."""

from importlib import import_module
from typing import Any


def is_fitted(experiment: Any, sampled: Any) -> bool:
    """TRANSITIONAL."""
    return "electron_A" in sampled


def suppression(*arguments: Any) -> Any:
    """TRANSITIONAL."""
    drawing = import_module("recco_like.cobaya.chains.drawing")
    return drawing.gas(import_module("recco_like.cobaya.chains.curves").gas_samples(*arguments))
