"""The power of the momentum δ v, for a Gaussian density and its linear velocity."""

import numpy as np
from scipy.interpolate import CubicSpline

from recco_like.numerics import Array, trapezoid_weights
from recco_like.theory.cosmology.state import K_GROWTH, Cosmology

# The shape in k is computed at this redshift, and scaled to the others by the growth.
_Z_SHAPE = np.ones(1)

# Wavenumbers in 1/Mpc of the result, and of the integral over the longer of the two modes.
_K = np.geomspace(1e-4, 30, 36)
_K_LONG = np.geomspace(1e-4, 10, 100)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def momentum_power(cosmology: Cosmology, k: Array, z: Array, along: bool) -> Array:
    """The power of one component of δ v (Vishniac 1987; Ma & Fry 2002, astro-ph/0106342):

        P_q(k) = (a H f)² ∫ d³p / (2π)³ P(p) P(q) (p·e / p² + q·e / q²)² / 2,    q = k - p

    Across k it tends to σ_v² P(k) on small scales, and vanishes as k² on large ones.

    Args:
        cosmology: Gives P and f.
        k: (z, k) in 1/Mpc.
        z: (z,) redshifts.
        along: Whether the direction e is that of k, or else across it.

    Returns:
        (z, k) in Mpc³, with c = 1.
    """
    at_growth = np.array([K_GROWTH])
    growth = cosmology.power(at_growth, z) / cosmology.power(at_growth, _Z_SHAPE)
    conformal_hubble = cosmology.hubble(z) / (1 + z)
    flow = cosmology.growth_rate(at_growth, z) * conformal_hubble[:, None]
    ln_shape = CubicSpline(np.log(_K), np.log(_shape(cosmology, along)))
    return (growth * flow) ** 2 * np.exp(ln_shape(np.log(np.clip(k, _K[0], _K[-1]))))


def _shape(cosmology: Cosmology, along: bool) -> Array:
    """P_q / (a H f)² on `_K`, at `_Z_SHAPE`.

    With the lengths p and q as variables, d³p = 2π p q dp dq / k. The integrand is symmetric in the
    two, so the half with q > p is enough. The arrays' axes are (k, p, q).
    """
    k = _K[:, None, None]
    p = _K_LONG[:, None]
    lowest_q = np.maximum(p, np.abs(k - p))
    half_range = (k + p - lowest_q) / 2
    q = lowest_q + half_range * (1 + _NODES)
    p_along = (k**2 + p**2 - q**2) / (2 * k)
    if along:
        vertex = (p_along / p**2 + (k - p_along) / q**2) ** 2
    else:
        vertex = (p**2 - p_along**2) / 2 * (1 / p**2 - 1 / q**2) ** 2
    power = cosmology.power(q.reshape(1, -1), _Z_SHAPE).reshape(q.shape)
    over_q = (vertex * q * half_range * power) @ _WEIGHTS
    over_p = _K_LONG**2 * cosmology.power(_K_LONG, _Z_SHAPE)[0] * trapezoid_weights(np.log(_K_LONG))
    return over_q @ over_p / (4 * np.pi**2 * _K)
