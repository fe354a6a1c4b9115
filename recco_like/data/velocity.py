"""The weights with which a fit takes the pixels of velocity maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from recco_like.numerics import Array

if TYPE_CHECKING:
    from recco_like.io.velocity_maps import VelocityMaps as VelocityMaps
else:

    def __getattr__(name: str) -> Any:
        """Users' scripts may import `VelocityMaps` from here. The package itself does not."""
        if name != "VelocityMaps":
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return import_module("recco_like.io.velocity_maps").VelocityMaps


def fit_weights(footprint: Array, noise_level: Array | None) -> Array:
    """(pixel,) 1 / √level in the footprint, with a maximum of one.

    Even weights are the best where the signal dominates, and 1 / level where the noise does. A
    reconstruction has modes of both kinds, and the geometric mean loses little in either.
    """
    weights = footprint
    if noise_level is not None:
        weights = footprint / np.sqrt(noise_level)
    return weights / weights.max()
