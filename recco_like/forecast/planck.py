"""Planck 2018 as a Gaussian prior: base ΛCDM, TT,TE,EE + lowE + lensing (arXiv:1807.06209)."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from recco_like.numerics import Array, outer_products

MEANS = {"ombh2": 0.02237, "omch2": 0.1200, "H0": 67.36, "logA": 3.044, "ns": 0.9649}

#: What the base model holds fixed. The prior is wrong for any other values of these.
FIXED = {"w": -1.0, "wa": 0.0, "mnu": 0.06, "nnu": 3.046}

_ERRORS = np.array([1.4573e-4, 1.1781e-3, 0.535, 1.4147e-2, 4.1535e-3])
_CORRELATION = np.array(
    [
        [1, -0.5259, 0.7053, 0.2412, 0.3927],
        [-0.5259, 1, -0.9549, -0.2490, -0.6696],
        [0.7053, -0.9549, 1, 0.2786, 0.6658],
        [0.2412, -0.2490, 0.2786, 1, 0.2299],
        [0.3927, -0.6696, 0.6658, 0.2299, 1],
    ]
)
COVARIANCE = _CORRELATION * outer_products(_ERRORS)


def extensions_among(values: Mapping[str, float]) -> list[str]:
    """The names of the values that are not those of the base model."""
    return [name for name in FIXED if abs(values.get(name, FIXED[name]) - FIXED[name]) > 0.01]


def misuse(likelihoods: Mapping[str, Any], sampled: Collection[str]) -> str | None:
    """A warning if a Cobaya input has this prior, and yet samples what the base model fixes.

    Args:
        likelihoods: The input's block `likelihood`. The prior is known by its covariance.
        sampled: The names of the sampled parameters.
    """
    freed = [name for name in FIXED if name in sampled]
    for name, options in likelihoods.items():
        covariance = options.get("cov") if isinstance(options, Mapping) else None
        if not freed or covariance is None or np.shape(covariance) != COVARIANCE.shape:
            continue
        if np.allclose(covariance, COVARIANCE, rtol=1e-3, atol=0):
            return (
                f"The likelihood '{name}' is Planck's prior for ΛCDM, but {' and '.join(freed)} "
                "is sampled. Planck's errors would then be larger, on H0 above all, so the "
                "posterior will be too narrow; replace it with a prior for that model"
            )
    return None


def precision(names: Sequence[str]) -> Array:
    """The prior's inverse covariance for these parameters, marginalised over Planck's others."""
    plancks_rows = [row for row, name in enumerate(MEANS) if name in names]
    rows = [list(names).index(name) for name in MEANS if name in names]
    matrix = np.zeros((len(names), len(names)))
    matrix[np.ix_(rows, rows)] = np.linalg.inv(COVARIANCE[np.ix_(plancks_rows, plancks_rows)])
    return matrix
