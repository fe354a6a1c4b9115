"""The halo population: Tinker et al. 2010 (arXiv:1001.3162) and Duffy et al. 2008 (0804.2486).

Masses are M200m. Tinker's evolution is calibrated to z = 3 and frozen beyond; Duffy's fit is
for z < 2 and is extrapolated.
"""

from dataclasses import dataclass

import numpy as np

from recco_like.constants import CRITICAL_DENSITY, DELTA_C
from recco_like.cosmology.state import Cosmology
from recco_like.numerics import Array, trapezoid_weights


@dataclass(frozen=True, eq=False)
class Halos:
    """Haloes on a grid of redshift and mass. Arrays are (z, mass) unless noted."""

    cosmology: Cosmology
    z: Array  #: (z,)
    mass: Array  #: (mass,) solar masses
    abundance: Array  #: dn/dlnM per comoving Mpc³
    number: Array  #: abundance times the quadrature weight in ln M
    bias: Array
    concentration: Array
    r200m: Array  #: comoving Mpc
    r200c: Array  #: comoving Mpc
    m200c: Array  #: solar masses

    @property
    def volume(self) -> Array:
        """(mass,) M over the mean comoving density, in Mpc³."""
        return self.mass / (self.cosmology.omega_cold * self.cosmology.critical_density)


def mass_grid(accuracy: float = 1.0) -> Array:
    """Log-spaced masses from 1e8 to 1e16 solar masses."""
    return np.logspace(8, 16, 1 + round(72 * accuracy))


def halo_population(cosmology: Cosmology, z: Array, mass: Array) -> Halos:
    """Abundance, bias and structure at these redshifts and increasing masses."""
    density = cosmology.omega_cold * cosmology.critical_density
    lagrangian = np.cbrt(3 * mass / (4 * np.pi * density))
    sigma, slope = cosmology.sigma(lagrangian, z)
    nu = DELTA_C / sigma
    abundance = density / mass * nu * multiplicity(nu, z) * np.abs(slope) / 3

    h = 2997.92458 * cosmology.hubble_constant
    concentration = 10.14 * (mass * h / 2e12) ** -0.081 * (1 + z[:, None]) ** -1.01
    omega = (density * (1 + z) ** 3 / (CRITICAL_DENSITY * cosmology.hubble(z) ** 2))[:, None]
    shrink = _critical_over_mean_radius(concentration, omega)
    r200m = np.broadcast_to(lagrangian / np.cbrt(200), nu.shape)
    return Halos(
        cosmology=cosmology,
        z=z,
        mass=mass,
        abundance=abundance,
        number=abundance * trapezoid_weights(np.log(mass)),
        bias=halo_bias(nu),
        concentration=concentration,
        r200m=r200m,
        r200c=shrink * r200m,
        m200c=mass * shrink**3 / omega,
    )


def multiplicity(nu: Array, z: Array) -> Array:
    """f(ν) for peak heights (z, n), normalised at each z so that ∫ b f dν = 1."""
    # The integrand is smooth in ln ν, so the trapezoid rule converges geometrically.
    step = 0.2
    grid = np.exp(np.arange(-60, 4, step))
    norm = _shape(grid, z) @ (halo_bias(grid) * grid * step)
    return _shape(nu, z) / norm[:, None]


def halo_bias(nu: Array) -> Array:
    """Linear bias at peak height ν."""
    power = nu**0.132453
    low = 1.00006 * power / (power + DELTA_C**0.132453)
    return 1 - low + 0.183 * nu**1.5 + 0.265231 * nu**2.4


def nfw_mass(x: Array) -> Array:
    """Mass of an NFW profile inside x scale radii, in units of 4π ρ_s r_s³."""
    return np.log1p(x) - x / (1 + x)


def _shape(nu: Array, z: Array) -> Array:
    w = 1 + np.minimum(z, 3)[:, None]
    beta, phi, eta, gamma = 0.589 * w**0.2, -0.729 * w**-0.08, -0.243 * w**0.27, 0.864 * w**-0.01
    return (1 + (beta * nu) ** (-2 * phi)) * nu ** (2 * eta) * np.exp(-gamma * nu**2 / 2)


def _critical_over_mean_radius(concentration: Array, omega: Array) -> Array:
    """R200c / R200m of one NFW profile, by Newton's method in the logarithm."""
    ratio = np.ones_like(concentration)
    for _ in range(5):
        x = concentration * ratio
        inside = nfw_mass(x)
        excess = np.log(inside / nfw_mass(concentration) * omega / ratio**3)
        ratio = ratio * np.exp(excess / (3 - (x / (1 + x)) ** 2 / inside))
    return ratio
