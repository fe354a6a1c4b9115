"""TRANSITIONAL: moved to cobaya/chains/drawing.py."""

from importlib import import_module
from typing import Any


def triangle(samples: Any, names: Any, truth: Any) -> Any:
    """TRANSITIONAL."""
    return import_module("recco_like.cobaya.chains.drawing").triangle({"": samples}, names, truth)
