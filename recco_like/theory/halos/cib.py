"""The cosmic infrared background, in the model of Shang et al. 2012 (arXiv:1109.1522)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import lambertw

from recco_like.constants import KELVIN_PER_GHZ
from recco_like.numerics import Array
from recco_like.theory.halos.galaxy_light import GalaxyLight, jansky_per_sr, jiang_subhalos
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
        subhalos=lambda ratio: 0.30 * ratio**-0.7 * np.exp(-9.9 * ratio**2.5),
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
        subhalos=jiang_subhalos,
    ),
}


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
        # The greybody has the tail's slope where x / (1 - e^-x) = index + tail.
        slope = index + model.tail
        join = slope + lambertw(-slope * np.exp(-slope)).real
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


class InfraredGalaxies(GalaxyLight):
    """The dust of a halo population's galaxies, at frequencies in GHz, cut at a flux in mJy."""

    def __init__(self, halos: Halos, model: CIBModel, frequency: Array, flux_cut: float) -> None:
        # The flux in Jy times χ² is L / 4π (1 + z).
        flux_times_area = luminosity(model, frequency, halos.z, halos.mass) / (4 * np.pi)
        flux_times_area /= (1 + halos.z)[:, None]
        millijansky = 1e3 * flux_times_area / halos.cosmology.chi(halos.z)[:, None] ** 2
        self._uncut = flux_times_area / jansky_per_sr(frequency)[:, None, None]
        emitted = self._uncut * _share_below(millijansky, flux_cut)
        super().__init__("cib", halos, emitted, model.subhalos)

    def shot_noise(self) -> Array:
        """The power of each galaxy with itself, (frequency, frequency, z)."""
        # A pair of frequencies counts as far as the brighter one survives the cut.
        first_cut = np.einsum("azm,bzm,zm->abzm", self._emitted, self._uncut, self._sources())
        return np.minimum(first_cut, first_cut.swapaxes(0, 1)).sum(axis=-1)


def _share_below(flux: Array, cut: float) -> Array:
    """The share of each step in mass that is fainter than the cut."""
    excess = np.log(np.maximum(flux, 1e-300) / cut)
    return np.clip(0.5 - excess / (np.abs(np.gradient(excess, axis=-1)) + 1e-3), 0, 1)
