"""Harmonic transforms at any points, in single precision and without pixels.

Points are (point, 2) colatitudes and longitudes. With spin 1, values are the two components of the
gradient of Σ a_ℓm Y_ℓm / √(ℓ(ℓ+1)).
"""

from typing import Any

import ducc0
import numpy as np
from healpy import Alm

from recco_like.numerics import Array
from recco_like.sky.harmonics import band_limit

_TOLERANCE = 1e-4


def values_at(angles: Array, alm: Array, spin: int = 0) -> Array:
    """(1 + spin, point) the field of these complex coefficients."""
    options = _options(band_limit(alm), spin, len(angles))
    coefficients = alm.astype(np.complex64, copy=False)[None]
    return ducc0.sht.synthesis_general(alm=coefficients, loc=angles, epsilon=_TOLERANCE, **options)


def summed(angles: Array, values: Array, lmax: int, tolerance: float = _TOLERANCE) -> Array:
    """Σ values Y*_ℓm, the adjoint of `values_at`. The number of rows of `values` tells the spin."""
    if not len(angles):
        return np.zeros(Alm.getsize(lmax), np.complex64)
    options = _options(lmax, len(values) - 1, len(angles))
    return ducc0.sht.adjoint_synthesis_general(
        map=values.astype(np.float32, copy=False), loc=angles, epsilon=tolerance, **options
    )[0]


def point_alm(angles: Array, weights: Array, lmax: int) -> Array:
    """The a_ℓm of points with these weights (point,), as accurately as a map of them needs."""
    return summed(angles, weights[None], lmax, tolerance=3e-5)


def _options(lmax: int, spin: int, count: int) -> dict[str, Any]:
    return {
        "lmax": lmax,
        "spin": spin,
        "mode": "GRAD_ONLY" if spin else "STANDARD",
        "sigma_max": 1.6,  # of the oversampling, which sets the memory
        "nthreads": 0 if lmax**2 + count > 2e5 else 1,  # zero is every core
    }
