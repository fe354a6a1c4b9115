"""The CMB dipole that a distant electron sees, beyond that of its own motion."""

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline

from recco_like.constants import SPEED_OF_LIGHT, Z_TOP
from recco_like.numerics import Array, fade
from recco_like.theory.cosmology.state import Cosmology

_Z_DECOUPLING = 1090.0
_RADIATION = 4.15e-5  # Ω_r h² of the photons and three light neutrinos

# Sudden decoupling holds only outside the sound horizon, and by these k (1/Mpc) the other terms
# are 0.1% of the local one. So they fade out.
_FADE = (0.01, 0.015)

# ln a in equal steps, from deep in the radiation era. Decoupling is this many steps before today.
_STEPS = 70
_LN_A = np.log1p(_Z_DECOUPLING) / _STEPS * np.arange(-180, 1)

# The steps since decoupling at which the dipole is computed; they reach beyond z = 7.
_ELECTRONS = np.arange(_STEPS - 22, _STEPS + 1, 2)
_CARDINAL = CubicSpline(_LN_A[_ELECTRONS - _STEPS - 1], np.eye(_ELECTRONS.size))


def dipole_over_doppler(cosmology: Cosmology, k: Array, z: Array) -> Array:
    """The whole remote dipole over its local Doppler term, -k D_v(χ_e).

    For unit primordial potential, with D the distance from the electron to decoupling,

        K_SW      = 3 (2 D_Ψ(dec) - 3/2) j1(kD)
        K_Doppler = k D_v(dec) [j0(kD) - 2 j2(kD)] - k D_v(χ_e)
        K_ISW     = 6 ∫ da (dD_Ψ/da) j1(k (χ(a) - χ_e))

    D_Ψ is the growth of the potential, 9/10 in the matter era, and v = -D_v ∇Ψ_i (Terrana et al.,
    arXiv:1610.06919; Deutsch et al., arXiv:1707.08129). The sum vanishes as k goes to zero,
    because a uniform gradient cannot be observed.

    Args:
        cosmology: The background; radiation is added to it before z = 7.
        k: (k,) in 1/Mpc.
        z: (z,) the electrons' redshifts.

    Returns:
        (z, k).
    """
    time, potential, velocity = _growth_since_decoupling(cosmology)
    affected = k < _FADE[1]
    low_k = k[affected]
    # Below, arrays are (electron, k).
    phase = (time[_ELECTRONS, None] - time[0]) * low_k
    j0 = np.sin(phase) / phase
    j1 = _j1(phase)
    j2 = 3 * j1 / phase - j0
    sachs_wolfe = 3 * (2 * potential[0] - 1.5) * j1
    distant_doppler = low_k * velocity[0] * (j0 - 2 * j2)
    other_terms = sachs_wolfe + distant_doppler + _integrated_sachs_wolfe(time, potential, low_k)
    share = other_terms / (low_k * velocity[_ELECTRONS, None]) * fade(low_k, *_FADE)
    ratio = np.ones((z.size, k.size))
    ratio[:, affected] -= _CARDINAL(-np.log1p(z)) @ share
    return ratio


def _integrated_sachs_wolfe(time: Array, potential: Array, k: Array) -> Array:
    """(electron, k) K_ISW, from the conformal time and D_Ψ at each step since decoupling."""
    middles = (time[1:] + time[:-1]) / 2
    changes = np.diff(potential)
    kernel = np.empty((_ELECTRONS.size, k.size))
    for electron, step in enumerate(_ELECTRONS):
        phase = np.outer(time[step] - middles[:step], k)
        # Single precision is ample here, and its sines are ten times as fast.
        kernel[electron] = 6 * changes[:step] @ _j1(phase.astype(np.float32))
    return kernel


def _growth_since_decoupling(cosmology: Cosmology) -> tuple[Array, Array, Array]:
    """Conformal time, D_Ψ and D_v at each step, for an adiabatic mode outside the horizon:

        D_Ψ = (3/2) [1 - (H / a) ∫ da / H],    D_v = (3/2 - D_Ψ) / aH

    Both follow from the curvature of such a mode being constant.
    """
    a = np.exp(_LN_A)
    # Before the cosmology's tables start, H² gains what matter and radiation add.
    tabulated = np.minimum(1 / a, 1 + Z_TOP)
    earlier = cosmology.omega_cold * cosmology.hubble_constant**2 * (a**-3 - tabulated**3)
    earlier += _RADIATION * (100 / SPEED_OF_LIGHT) ** 2 * (a**-4 - tabulated**4)
    hubble = np.sqrt(cosmology.hubble(tabulated - 1) ** 2 + earlier)
    time, integral = cumulative_simpson([1 / (a * hubble), a / hubble], x=_LN_A, initial=0)
    potential = 1.5 * (1 - hubble / a * integral)
    velocity = (1.5 - potential) / (a * hubble)
    since = slice(-_STEPS - 1, None)
    return time[since], potential[since], velocity[since]


def _j1(x: Array) -> Array:
    """Several times faster than SciPy's."""
    series = x / 3 * (1 - x**2 / 10 * (1 - x**2 / 28))
    return np.where(x < 0.3, series, (np.sin(x) / x - np.cos(x)) / x)
