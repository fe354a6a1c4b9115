"""Fourier transforms of dark-matter, gas and pressure profiles.

Wavenumbers are comoving, in 1/Mpc, with shape (z, k). Transforms have shape (z, mass, k).
"""

from abc import ABC, abstractmethod
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.special import sici

from recco_like import constants
from recco_like.numerics import Array, interpolate_rows, spline_matrix
from recco_like.parameters import Parameter, Values
from recco_like.plugins import checked
from recco_like.theory.halos.mass_function import Halos, nfw_mass

#: Battaglia 2016 (arXiv:1607.02442): amplitude, mass slope and redshift slope of ρ0, α and β.
GAS_PROFILES = {
    "AGN": ((4.0e3, 0.29, -0.66), (0.88, -0.03, 0.19), (3.83, 0.04, -0.025)),
    "SH": ((1.9e4, 0.09, -0.95), (0.70, -0.017, 0.27), (4.43, 0.005, 0.037)),
}

# Battaglia et al. 2012 (arXiv:1109.3711): the same for P0, x_c and β.
_PRESSURE = ((18.1, 0.154, -0.758), (0.497, -0.00865, 0.731), (4.35, 0.0393, 0.415))
_HYDROGEN = 0.76  # by mass
_ELECTRON_SHARE_OF_PRESSURE = (2 + 2 * _HYDROGEN) / (3 + 5 * _HYDROGEN)

# A profile is sampled from this fraction of its outer radius, at so many points: few for our own
# smooth ones, and more for users'. Its transform is tabulated at these values of ln(k R).
_INNERMOST = 2e-4
_POINTS = 36
FINE_POINTS = 120
_LN_KR = np.arange(np.log(1e-3), np.log(4e3), 0.04)


def nfw_transform(halos: Halos, k: Array) -> Array:
    """The NFW profile cut at R200m, with u(0) = 1 (Cooray & Sheth 2002, astro-ph/0206508):

        u = {sin t [Si(t + ct) - Si(t)] + cos t [Ci(t + ct) - Ci(t)] - sin(ct) / (t + ct)} / m(c)

    Here c is the concentration, t = k R200m / c, and m(c) = ln(1 + c) - c / (1 + c).

    Args:
        halos: The population.
        k: (z, k) comoving, in 1/Mpc.

    Returns:
        (z, mass, k).
    """
    c = halos.concentration[..., None]
    x = k[:, None, :] * halos.r200m[..., None]
    # Most haloes are barely resolved, and there the series is exact to 1e-6 and much faster.
    # Its coefficients are the profile's ⟨r²⟩ and ⟨r⁴⟩, in units of R200m.
    log = np.log1p(c)
    mass = nfw_mass(c)
    second = (c**2 / 2 - 2 * c + 3 * log - c / (1 + c)) / (mass * c**2)
    fourth = (c**4 / 4 - 2 * c**3 / 3 + 1.5 * c**2 - 4 * c + 5 * log - c / (1 + c)) / (mass * c**4)
    square = x * x
    u = 1 + square * (square * (fourth / 120) - second / 6)

    resolved = x > 0.4
    c = np.broadcast_to(c, x.shape)[resolved]
    mass = np.broadcast_to(mass, x.shape)[resolved]
    x = x[resolved]
    t = x / c
    si_out, ci_out = sici(x + t)
    si_in, ci_in = sici(t)
    edge = np.sin(x) / (x + t)
    u[resolved] = (np.sin(t) * (si_out - si_in) + np.cos(t) * (ci_out - ci_in) - edge) / mass
    return u


def gas_density(x: Array, m200c: Array, z: Array, profile: str) -> Array:
    """The gas density of Battaglia 2016 (arXiv:1607.02442), with γ = -0.2:

        ρ / f_b ρ_c(z) = ρ0 (2x)^γ [1 + (2x)^α]^(-(β + γ) / α)

    Each of ρ0, α and β is a power law in M200c / 1e14 and in 1 + z. Arguments broadcast.

    Args:
        x: r / R200c.
        m200c: In solar masses.
        z: Redshift.
        profile: "AGN", or "SH" for shock heating alone.
    """
    rho0, alpha, beta = _fitted(GAS_PROFILES[profile], m200c, z)
    # The article prints β - γ in this exponent; β + γ gives the outer slope -β that it describes.
    return rho0 * (2 * x) ** -0.2 * (1 + (2 * x) ** alpha) ** ((0.2 - beta) / alpha)


def gas_transform(halos: Halos, k: Array, profile: str, cut: str) -> Array:
    """The transform of `gas_density` inside a radius R:

        u_e(k) = ∫ r² ρ sinc(kr) dr / ∫ r² ρ dr

    Args:
        halos: The population.
        k: (z, k) comoving, in 1/Mpc.
        profile: As for `gas_density`.
        cut: R, as "R200m" or "R200c".

    Returns:
        (z, mass, k).
    """
    radius = halos.r200m if cut == "R200m" else halos.r200c
    x = (radius / halos.r200c)[..., None] * fractions()
    density = gas_density(x, halos.m200c[..., None], halos.z[:, None, None], profile)
    transform, total = spherical_transform(density, radius, k)
    return transform / total


def electron_pressure(x: Array, m200c: Array, z: Array) -> Array:
    """The electrons' share of the thermal pressure of Battaglia et al. 2012 (arXiv:1109.3711):

        P_e / P200 = (2 + 2X) / (3 + 5X) · P0 (x / x_c)^-0.3 (1 + x / x_c)^-β

    X is hydrogen's share of the mass. Each of P0, x_c and β is a power law in M200c / 1e14 and in
    1 + z. Arguments broadcast.

    Args:
        x: r / R200c.
        m200c: In solar masses.
        z: Redshift.
    """
    p0, core, beta = _fitted(_PRESSURE, m200c, z)
    return _ELECTRON_SHARE_OF_PRESSURE * p0 * (x / core) ** -0.3 * (1 + x / core) ** -beta


class PressureModel(ABC):
    """The electrons' pressure in each halo. Name a subclass in the experiment's `pressure_model`.

    Attributes:
        parameters: A `Parameter` for each name that `profile` reads from its values.
        extent: The radius at which the profile ends, over R200c.
    """

    parameters: ClassVar[dict[str, Parameter]] = {}
    extent: ClassVar[float] = 4.0

    @abstractmethod
    def profile(self, halos: Halos, x: Array, values: Values) -> Array:
        """P_e / P200 (z, mass, x), with P200 = 100 G M200c ρ_c(z) f_b / R200c in proper units.

        Args:
            halos: As for `GasModel.profile`.
            x: (x,) r / R200c.
            values: The value of each parameter.
        """


class BattagliaPressure(PressureModel):
    """The `electron_pressure` of Battaglia et al. 2012."""

    def profile(self, halos: Halos, x: Array, values: Values) -> Array:
        """See `PressureModel`."""
        return electron_pressure(x, halos.m200c[..., None], halos.z[:, None, None])


PRESSURE_MODELS: dict[str, type[PressureModel]] = {"battaglia": BattagliaPressure}


def compton_transform(
    halos: Halos, k: Array, model: PressureModel | None = None, values: Values | None = None
) -> Array:
    """What one halo adds to Compton y per Mpc of the line of sight:

        A_y(k) = a σ_T / m_e c² · 4π ∫ r² P_e sinc(kr) dr,    P200 = 100 G M200c ρ_c f_b / a R200c

    Radii are comoving.

    Args:
        halos: The population.
        k: (z, k) comoving, in 1/Mpc.
        model: The pressure; Battaglia's by default.
        values: Its parameters.

    Returns:
        (z, mass, k) in Mpc².
    """
    if model is None:
        model = BattagliaPressure()
    points = _POINTS if type(model) is BattagliaPressure else FINE_POINTS
    x = model.extent * fractions(points)
    radius = model.extent * halos.r200c
    shape = (*radius.shape, x.size)
    pressure = checked(model.profile(halos, x, values or {}), shape, "pressure_model", "z, mass, x")
    transform, _ = spherical_transform(pressure, radius, k)

    y_per_pascal_mpc = constants.THOMSON / constants.ELECTRON_ENERGY * constants.MPC
    volume = 4 * np.pi * radius**3
    amplitude = y_per_pascal_mpc * _virial_pressure(halos) * volume / (1 + halos.z[:, None])
    return amplitude[..., None] * transform


def _virial_pressure(halos: Halos) -> Array:
    """(z, mass) P200 in pascals."""
    cosmology = halos.cosmology
    critical_density = constants.CRITICAL_DENSITY * cosmology.hubble(halos.z)[:, None] ** 2
    baryon_share = cosmology.omega_baryon / cosmology.omega_cold
    proper_radius = halos.r200c / (1 + halos.z[:, None])
    to_pascal = constants.NEWTON * constants.SOLAR_MASS**2 / constants.MPC**4
    return 100 * to_pascal * halos.m200c * critical_density * baryon_share / proper_radius


def _fitted(fit: tuple[tuple[float, float, float], ...], m200c: Array, z: Array) -> list[Array]:
    """Each coefficient of a fit, from its amplitude and its slopes in mass and in 1 + z."""
    return [
        amplitude * (m200c / 1e14) ** mass_slope * (1 + z) ** redshift_slope
        for amplitude, mass_slope, redshift_slope in fit
    ]


def fractions(points: int = _POINTS) -> Array:
    """The values of r / R at which `spherical_transform` needs a profile."""
    return np.geomspace(_INNERMOST, 1, points)


def spherical_transform(profile: Array, radius: Array, k: Array) -> tuple[Array, Array]:
    """∫ s² profile sinc(kR s) ds over s = r / R in (0, 1), and its value at k = 0.

    The profile is (z, mass, `fractions`), and the radius R is (z, mass).
    """
    matrix = _transform_matrix(profile.shape[-1])
    ln_k = np.log(k)[:, None]
    transform = np.empty((*radius.shape, k.shape[1]))
    total = np.empty((*radius.shape, 1))
    # A few redshifts at a time keep the table in the processor's cache.
    for start in range(0, len(k), 3):
        rows = slice(start, start + 3)
        table = profile[rows].reshape(-1, len(matrix)) @ matrix
        table = table.reshape(*radius[rows].shape, -1)
        ln_kr = np.log(radius[rows])[..., None] + ln_k[rows]
        transform[rows] = interpolate_rows(table, _LN_KR, ln_kr)
        total[rows] = table[..., :1]
    return transform, total


@cache
def _transform_matrix(points: int) -> Array:
    """(fraction, kR). It is s³ times the profile that is splined, in ln s."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    knots = fractions(points)
    edges = np.union1d(knots, np.linspace(0, 1, 1001)[1:])
    half = np.diff(edges)[:, None] / 2
    s = (edges[:-1, None] + half * (1 + nodes)).ravel()
    splines = spline_matrix(np.log(knots), np.log(s)).T * (half * weights).ravel() / s
    return knots[:, None] ** 3 * (splines @ np.sinc(s[:, None] * np.exp(_LN_KR) / np.pi))
