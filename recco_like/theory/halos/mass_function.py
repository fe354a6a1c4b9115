"""The halo population: Tinker et al. 2010 (arXiv:1001.3162) and Duffy et al. 2008 (0804.2486).

Masses are M200m. Tinker's evolution is calibrated to z = 3 and frozen beyond; Duffy's fit is
for z < 2 and is extrapolated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import newton

from recco_like.constants import CRITICAL_DENSITY, DELTA_C, SPEED_OF_LIGHT
from recco_like.numerics import Array, trapezoid_weights
from recco_like.plugins import read_only
from recco_like.theory.cosmology.state import Cosmology


@dataclass(frozen=True, eq=False)
class Halos:
    """Haloes on a grid of redshift and mass. Arrays are (z, mass) unless noted."""

    cosmology: Cosmology
    z: Array  #: (z,)
    mass: Array  #: (mass,) solar masses
    abundance: Array  #: dn/dlnM per comoving Mpc³
    number: Array  #: per Mpc³ in each step of mass, less the clusters that are masked
    unmasked_number: Array  #: the same with them
    bias: Array
    concentration: Array
    r200m: Array  #: comoving Mpc
    r200c: Array  #: comoving Mpc
    m200c: Array  #: solar masses

    def __post_init__(self) -> None:
        read_only(self, self.cosmology)

    @property
    def volume(self) -> Array:
        """(mass,) M over the mean comoving density, in Mpc³."""
        return self.mass / (self.cosmology.omega_cold * self.cosmology.critical_density)


def mass_grid(accuracy: float = 1.0) -> Array:
    """Log-spaced masses from 1e8 to 1e16 solar masses."""
    return np.logspace(8, 16, 1 + round(72 * accuracy))


def halo_population(
    cosmology: Cosmology, z: Array, mass: Array, mass_cut: float | None = None
) -> Halos:
    """Abundance, bias and structure of haloes.

        dn/dlnM = (ρ / M) ν f(ν) |dlnσ/dlnM|,    ν = δ_c / σ(M, z)
        c = 10.14 (M h / 2e12)^-0.081 (1 + z)^-1.01

    Args:
        cosmology: Its cold matter gives ρ and σ.
        z: (z,) redshifts.
        mass: (mass,) M200m in solar masses, in equal logarithmic steps.
        mass_cut: Haloes above this mass are masked.
    """
    density = cosmology.omega_cold * cosmology.critical_density
    lagrangian_radius = np.cbrt(3 * mass / (4 * np.pi * density))
    sigma, slope = cosmology.sigma(lagrangian_radius, z)
    nu = DELTA_C / sigma
    abundance = density / mass * nu * multiplicity(nu, z) * np.abs(slope) / 3

    h = SPEED_OF_LIGHT / 100 * cosmology.hubble_constant
    concentration = 10.14 * (mass * h / 2e12) ** -0.081 * (1 + z[:, None]) ** -1.01
    critical_density = CRITICAL_DENSITY * cosmology.hubble(z) ** 2
    omega = (density * (1 + z) ** 3 / critical_density)[:, None]
    radius_ratio = _critical_over_mean_radius(concentration, omega)
    r200m = np.broadcast_to(lagrangian_radius / np.cbrt(200), nu.shape)

    number = abundance * trapezoid_weights(np.log(mass))
    unmasked_share = 1.0
    if mass_cut is not None:
        # The step in mass that holds the cut is kept in part.
        unmasked_share = np.clip(0.5 + np.log(mass_cut / mass) / np.log(mass[1] / mass[0]), 0, 1)
    return Halos(
        cosmology=cosmology,
        z=z,
        mass=mass,
        abundance=abundance,
        number=number * unmasked_share,
        unmasked_number=number,
        bias=halo_bias(nu),
        concentration=concentration,
        r200m=r200m,
        r200c=radius_ratio * r200m,
        m200c=mass * radius_ratio**3 / omega,
    )


def multiplicity(nu: Array, z: Array) -> Array:
    """Tinker et al. 2010, equation 8, for peak heights ν (z, n):

        f(ν) = α [1 + (βν)^(-2φ)] ν^(2η) exp(-γν²/2)

    α is set at each z so that ∫ b f dν = 1.
    """
    # The integrand is smooth in ln ν, so the trapezoid rule converges geometrically.
    step = 0.2
    grid = np.exp(np.arange(-60, 4, step))
    norm = _shape(grid, z) @ (halo_bias(grid) * grid * step)
    return _shape(nu, z) / norm[:, None]


def halo_bias(nu: Array) -> Array:
    """The linear bias at peak height ν (Tinker et al. 2010, equation 6 and table 2):

    b = 1 - A ν^a / (ν^a + δ_c^a) + 0.183 ν^1.5 + C ν^2.4
    """
    y = np.log10(200)
    cutoff = np.exp(-((4 / y) ** 4))
    A = 1 + 0.24 * y * cutoff
    a = 0.44 * y - 0.88
    C = 0.019 + 0.107 * y + 0.19 * cutoff
    return 1 - A * nu**a / (nu**a + DELTA_C**a) + 0.183 * nu**1.5 + C * nu**2.4


def nfw_mass(x: Array) -> Array:
    """Mass of an NFW profile inside x scale radii, in units of 4π ρ_s r_s³."""
    return np.log1p(x) - x / (1 + x)


def _shape(nu: Array, z: Array) -> Array:
    """(z, n) `multiplicity` over α."""
    one_plus_z = 1 + np.minimum(z, 3)[:, None]
    beta = 0.589 * one_plus_z**0.2
    phi = -0.729 * one_plus_z**-0.08
    eta = -0.243 * one_plus_z**0.27
    gamma = 0.864 * one_plus_z**-0.01
    return (1 + (beta * nu) ** (-2 * phi)) * nu ** (2 * eta) * np.exp(-gamma * nu**2 / 2)


def _critical_over_mean_radius(concentration: Array, omega: Array) -> Array:
    """R200c / R200m of one NFW profile, where the matter's share of the density is `omega`."""

    def excess(ln_ratio: Array) -> Array:
        inside = nfw_mass(concentration * np.exp(ln_ratio))
        return np.log(inside / nfw_mass(concentration) * omega) - 3 * ln_ratio

    def slope(ln_ratio: Array) -> Array:
        x = concentration * np.exp(ln_ratio)
        return (x / (1 + x)) ** 2 / nfw_mass(x) - 3

    return np.exp(newton(excess, np.zeros_like(concentration), slope, tol=1e-6))
