"""The cosmic infrared background, in the model of Shang et al. 2012 (arXiv:1109.1522)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

from recco_like.constants import CMB_INTENSITY, KELVIN_PER_GHZ, T_CMB
from recco_like.numerics import Array, trapezoid_weights
from recco_like.theory.halos.halo_fields import HaloField, make_tracer
from recco_like.theory.halos.mass_function import Halos

#: Star formation in the Websky set stops evolving at this redshift.
Z_PLATEAU = 2.0


@dataclass(frozen=True)
class CIBModel:
    """L = L0 (1 + z)^evolution Σ(m) Θ(ν), in Jy Mpc². L0 is valid only with its own Θ."""

    L0: float
    temperature: float  #: of the dust today, K
    temperature_slope: float
    emissivity: float
    evolution: float
    plateau: float  #: the redshift at which evolution stops
    log_peak_mass: float
    log_mass_variance: float
    min_mass: float
    tail: float | None  #: Θ joins ν^-tail, and is normalised there; None for B(x) / T_dust
    subhalos: Callable[[Array], Array]  #: dN/dln m as a function of m / M


CIB_MODELS = {
    # Planck 2013 XXX (arXiv:1309.0382), with the subhaloes of Tinker & Wetzel 2010.
    "planck": CIBModel(
        L0=6.4e-8,
        temperature=24.4,
        temperature_slope=0.36,
        emissivity=1.75,
        evolution=3.6,
        plateau=np.inf,
        log_peak_mass=12.6,
        log_mass_variance=0.5,
        min_mass=1e10,
        tail=1.7,
        subhalos=lambda r: 0.30 * r**-0.7 * np.exp(-9.9 * r**2.5),
    ),
    # Viero et al. 2013 and Websky (arXiv:2001.08787), with Jiang & van den Bosch 2014.
    "websky": CIBModel(
        L0=2.77e-7,
        temperature=20.7,
        temperature_slope=0.2,
        emissivity=1.6,
        evolution=2.4,
        plateau=Z_PLATEAU,
        log_peak_mass=12.3,
        log_mass_variance=0.3,
        min_mass=10**10.1,
        tail=None,
        subhalos=lambda r: (0.13 * r**-0.83 + 1.33 * r**-0.02) * np.exp(-5.67 * r**1.19),
    ),
}


def jansky_per_sr(frequency: Array) -> Array:
    """T ∂B/∂T ∝ y⁴ eʸ / (eʸ - 1)², with y = hν / k T_CMB: dT/T = 1 in Jy/sr, at ν in GHz."""
    y = KELVIN_PER_GHZ * frequency / T_CMB
    return CMB_INTENSITY * y**4 * np.exp(y) / np.expm1(y) ** 2


def luminosity(model: CIBModel, frequency: Array, z: Array, mass: Array) -> Array:
    """The luminosity of the galaxy of a halo or subhalo (Shang et al. 2012):

        L = L0 (1 + z)^evolution Σ(m) Θ((1 + z) ν),    Σ = m × a normal density in log10 m

    Θ is a greybody, ν^emissivity B_ν(T_dust), with T_dust a power of 1 + z.

    Args:
        model: The constants.
        frequency: (frequency,) observed, in GHz.
        z: (z,) redshifts.
        mass: (mass,) in solar masses.

    Returns:
        (frequency, z, mass) in Jy Mpc².
    """
    dust = model.temperature * (1 + z) ** model.temperature_slope
    x = KELVIN_PER_GHZ * frequency[:, None] * (1 + z) / dust
    index = 3 + model.emissivity
    if model.tail is None:
        spectrum = x**index / np.expm1(x) / dust
    else:
        q = index + model.tail
        join = q + lambertw(-q * np.exp(-q)).real
        grey = (x / join) ** index * np.expm1(join) / np.expm1(x)
        spectrum = np.where(x < join, grey, (x / join) ** -model.tail)
    growth = (1 + np.minimum(z, model.plateau)) ** model.evolution
    variance = model.log_mass_variance
    lognormal = np.exp(-((np.log10(mass) - model.log_peak_mass) ** 2) / (2 * variance))
    sigma = mass * lognormal / np.sqrt(2 * np.pi * variance) * (mass >= model.min_mass)
    return model.L0 * (growth * spectrum)[..., None] * sigma


def cib_spectrum(model: CIBModel, frequency: Array) -> Array:
    """dT/T of a galaxy at z = 1 at frequencies in GHz, in arbitrary units: what an ILC nulls."""
    peak = np.array([10**model.log_peak_mass])
    return luminosity(model, frequency, np.ones(1), peak)[:, 0, 0] / jansky_per_sr(frequency)


class InfraredGalaxies:
    """The emission of one halo population in dT/T, at frequencies in GHz, cut at a flux in mJy."""

    def __init__(self, halos: Halos, model: CIBModel, frequency: Array, flux_cut: float) -> None:
        emitted = luminosity(model, frequency, halos.z, halos.mass) / (4 * np.pi)
        emitted /= (1 + halos.z)[:, None]
        flux = 1e3 * emitted / halos.cosmology.chi(halos.z)[:, None] ** 2
        self._emitted = (
            emitted * _share_below(flux, flux_cut) / jansky_per_sr(frequency)[:, None, None]
        )
        self._brightness = emitted / jansky_per_sr(frequency)[:, None, None]
        ratio = halos.mass / halos.mass[:, None]
        # (host, subhalo): the trapezoid rule up to the mass of the host
        steps = trapezoid_weights(np.log(halos.mass)) * np.heaviside(1 - ratio, 0.5)
        self._subhalos = model.subhalos(np.minimum(ratio, 1)) * steps
        self._halos = halos

    def tracer(self, nfw: Array) -> HaloField:
        """The emissivity, with one channel for each frequency."""
        satellites = self._emitted @ self._subhalos.T
        return make_tracer(self._halos, satellites[..., None] * nfw, self._emitted)

    def shot_noise(self) -> Array:
        """The power of each galaxy with itself, (frequency, frequency, z)."""
        # A pair counts as far as its brighter member survives the cut.
        one_cut = np.einsum("azm,bzm,zm->abzm", self._emitted, self._brightness, self._sources())
        return np.minimum(one_cut, one_cut.swapaxes(0, 1)).sum(axis=-1)

    def shot_noise_with(self, galaxies: HaloField) -> Array:
        """The power (frequency, z) from sources that are also galaxies of the survey.

        A subhalo holds a survey galaxy as often as a halo of its mass holds a central.
        """
        return np.sum(self._emitted * self._sources() * galaxies.point, axis=-1)

    def of_satellites(self, centrals: Array) -> Array:
        """(frequency, z, host) the mean emission of a satellite of the survey itself.

        `centrals` (z, mass) is the share of haloes, and so of subhaloes, with such a galaxy.
        """
        held = centrals + 1e-100
        return (self._emitted * held) @ self._subhalos.T / (held @ self._subhalos.T)

    def _sources(self) -> Array:
        """Haloes and subhaloes per Mpc³, (z, mass)."""
        return self._halos.number + self._halos.number @ self._subhalos


def _share_below(flux: Array, cut: float) -> Array:
    """The share of each step in mass that is fainter than the cut."""
    excess = np.log(np.maximum(flux, 1e-300) / cut)
    return np.clip(0.5 - excess / (np.abs(np.gradient(excess, axis=-1)) + 1e-3), 0, 1)
