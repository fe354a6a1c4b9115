"""Foregrounds that are the light of galaxies, each of which lives in a halo or a subhalo."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from recco_like.constants import CMB_INTENSITY, KELVIN_PER_GHZ, T_CMB
from recco_like.numerics import Array, trapezoid_weights
from recco_like.theory.halos.halo_fields import HaloField, halo_field
from recco_like.theory.halos.mass_function import Halos


def jansky_per_sr(frequency: Array) -> Array:
    """T ∂B/∂T ∝ y⁴ eʸ / (eʸ - 1)², with y = hν / k T_CMB: dT/T = 1 in Jy/sr, at ν in GHz."""
    y = KELVIN_PER_GHZ * frequency / T_CMB
    return CMB_INTENSITY * y**4 * np.exp(y) / np.expm1(y) ** 2


def jiang_subhalos(ratio: Array) -> Array:
    """dN/dln m of subhaloes with m / M = `ratio` (Jiang & van den Bosch 2014, arXiv:1311.5225)."""
    return (0.13 * ratio**-0.83 + 1.33 * ratio**-0.02) * np.exp(-5.67 * ratio**1.19)


class GalaxyLight:
    """The galaxy of a subhalo shines as the central of a halo of the same mass does.

    Args:
        name: The foreground's name.
        halos: The population.
        emitted: (frequency, z, mass) the mean light of such a galaxy: ∫ dT/T dΩ times χ², in Mpc².
        subhalos: dN/dln m as a function of m / M.
    """

    def __init__(
        self, name: str, halos: Halos, emitted: Array, subhalos: Callable[[Array], Array]
    ) -> None:
        self._name = name
        self._halos = halos
        self._emitted = emitted
        ratio = halos.mass / halos.mass[:, None]
        # The trapezoid rule, up to the mass of the host.
        steps = trapezoid_weights(np.log(halos.mass)) * np.heaviside(1 - ratio, 0.5)
        #: (host, subhalo) the number of subhaloes in each step of mass
        self._subhalos = subhalos(np.minimum(ratio, 1)) * steps

    def field(self, nfw: Array) -> HaloField:
        """The emissivity in dT/T per Mpc, with one component for each frequency."""
        satellites = self._emitted @ self._subhalos.T
        field = halo_field(self._halos, satellites[..., None] * nfw, self._emitted)
        return replace(field, emission=self._name)

    def shot_noise_with_samples(self, galaxies: HaloField) -> Array:
        """The power (frequency, component, z) from sources that are also galaxies of the survey.

        A subhalo holds a survey galaxy as often as a halo of its mass holds a central.
        """
        return np.einsum("azm,bzm->abz", self._emitted * self._sources(), galaxies.point)

    def shot_noise_with(self, galaxies: HaloField) -> Array:
        """The same, (frequency, z), for galaxies that have one HOD."""
        return self.shot_noise_with_samples(galaxies)[:, 0]

    def of_satellites(self, hosts: Array) -> Array:
        """(component, frequency, z, host) the mean light of a satellite of the survey itself.

        `hosts` (component, z, mass) is the share of haloes, and so of subhaloes, that hold one.
        """
        occupied = hosts[:, None] + 1e-100
        return (self._emitted * occupied) @ self._subhalos.T / (occupied @ self._subhalos.T)

    def _sources(self) -> Array:
        """Haloes and subhaloes per Mpc³, (z, mass)."""
        return self._halos.number + self._halos.number @ self._subhalos
