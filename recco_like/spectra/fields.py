"""The light-cone fields of an experiment in one cosmology."""

from functools import cached_property

import numpy as np

from recco_like import constants
from recco_like.config.experiment import Experiment
from recco_like.config.parameters import MAX_ELECTRON_A
from recco_like.halos import profiles, tracers
from recco_like.halos.cib import CIB_MODELS, InfraredGalaxies
from recco_like.numerics import Array
from recco_like.projection.exact import LightCone
from recco_like.projection.limber import Field, Limber
from recco_like.surveys.survey import Survey

# Free electrons for each proton mass of baryons, with helium doubly and singly ionised.
_ELECTRON_FRACTIONS = (0.88, 0.82)
_Z_HELIUM = 3.0


def tsz_spectrum(frequency: Array) -> Array:
    """dT/T for unit Compton y, at frequencies in GHz."""
    x = constants.KELVIN_PER_GHZ * frequency / constants.T_CMB
    return x / np.tanh(x / 2) - 4


class Fields:
    """Builds each field on demand. `windows` arguments are (map, cell) integrals W dχ."""

    def __init__(self, experiment: Experiment, survey: Survey, cone: LightCone) -> None:
        self.experiment = experiment
        self.cone = cone
        self.limber = Limber(cone)
        self._survey = survey

    def prepare(self) -> None:
        """Builds now the tables that every kernel needs, so that no faster stage pays for them."""
        _ = self._galaxies, self._matter, self._scattering_rate

    def galaxies(self, windows: Array) -> Field:
        """The galaxy overdensity."""
        return Field(windows, self._galaxies)

    def optical_depth(self, windows: Array, electron_A: float) -> Field:
        """The fluctuation of τ̇ = -σ_T a n_e, in 1/Mpc: the kSZ effect is ∫ τ̇ v_r dχ."""
        return Field(-windows * self._scattering_rate, self._electrons.tracer(electron_A))

    def moving_lens(self, windows: Array) -> Field:
        """ψ = -2Ψ/χ, in 1/Mpc: the moving-lens effect is ∫ ∇ψ · ∇Υ dχ."""
        weight = 2 * self.cone.potential_weight / self.cone.chi
        return Field(windows * weight, self._matter, potential=True)

    def transverse_velocity(self, windows: Array) -> Field:
        """The linear Υ, whose angular gradient is the transverse velocity."""
        cone = self.cone
        weight = cone.growth_rate * cone.conformal_hubble / cone.chi
        return Field(windows * weight, tracers.linear_tracer(self._matter), potential=True)

    def isw(self) -> Field:
        """The linear late-time integrated Sachs-Wolfe effect, in dT/T."""
        cone = self.cone
        decay = 2 * cone.potential_weight * cone.conformal_hubble * (1 - cone.growth_rate)
        return Field((decay * cone.dchi)[None], tracers.linear_tracer(self._matter), potential=True)

    def lensing(self, chi_star: float) -> Field:
        """The CMB lensing potential, from the matter nearer than Z_TOP."""
        cone = self.cone
        weight = 2 * cone.potential_weight * (1 / cone.chi - 1 / chi_star)
        return Field((weight * cone.dchi)[None], self._matter, potential=True)

    def tsz(self) -> Field:
        """The thermal SZ effect in each channel, in dT/T."""
        spectrum = tsz_spectrum(self.experiment.bands.frequency)
        return Field(spectrum[:, None] * self.cone.dchi, self._compton)

    def cib(self) -> Field:
        """The CIB in each channel, in dT/T."""
        return Field(np.tile(self.cone.dchi, (len(self._infrared.bias), 1)), self._infrared)

    def spectrum(self, a: Field, b: Field) -> Array:
        """Limber's C_ℓ (ℓ node, map, map), with the CIB's shot noise if that is switched on."""
        power = self.limber.power(a.tracer, b.tracer)
        if self.experiment.cib_shot_noise:
            power = power + self._cib_shot_noise(a.tracer, b.tracer)[..., None]
        return self.limber.spectrum(a, b, power)

    def _cib_shot_noise(self, a: tracers.Tracer, b: tracers.Tracer) -> Array:
        """Only the CIB and HOD galaxies are made of point sources."""
        if not (a.point.any() and b.point.any()) or (a is b and a is self._galaxies):
            return np.zeros(())
        if a is b:
            return self._sources.shot_noise()
        shared = self._sources.shot_noise_with(self._galaxies)
        return shared[None] if a is self._galaxies else shared[:, None]

    @cached_property
    def _scattering_rate(self) -> Array:
        """(cell,) σ_T a n_e in 1/Mpc."""
        cosmology, z = self.cone.cosmology, self.cone.grid.z
        fraction = self.experiment.electron_fraction or np.where(
            z < _Z_HELIUM, *_ELECTRON_FRACTIONS
        )
        baryons = cosmology.omega_baryon * cosmology.critical_density * constants.SOLAR_MASS
        rate = constants.THOMSON * baryons / constants.PROTON_MASS / constants.MPC**2
        return rate * fraction * (1 + z) ** 2

    @cached_property
    def _electrons(self) -> tracers.Electrons:
        experiment, limber = self.experiment, self.limber
        return tracers.Electrons(
            limber.halos, limber.k, experiment.gas_profile, experiment.gas_cut, MAX_ELECTRON_A
        )

    @cached_property
    def _matter(self) -> tracers.Tracer:
        return tracers.mass_tracer(self.limber.halos, self._electrons.nfw)

    @cached_property
    def _galaxies(self) -> tracers.Tracer:
        halos, cosmology = self.limber.halos, self.cone.cosmology
        if self.experiment.linear_bias is not None:
            today, slope = self.experiment.linear_bias
            return self._matter.scaled(today + slope * halos.z)
        per_volume = cosmology.hubble(halos.z) / cosmology.chi(halos.z) ** 2
        density = self._survey.density(halos.z) * per_volume
        return tracers.galaxy_tracer(halos, self._electrons.nfw, density)

    @cached_property
    def _compton(self) -> tracers.Tracer:
        halos = self.limber.halos
        return tracers.make_tracer(halos, profiles.compton_transform(halos, self.limber.k)[None])

    @cached_property
    def _sources(self) -> InfraredGalaxies:
        experiment = self.experiment
        model, frequency = CIB_MODELS[experiment.cib_model], experiment.bands.frequency
        return InfraredGalaxies(self.limber.halos, model, frequency, experiment.cib_flux_cut)

    @cached_property
    def _infrared(self) -> tracers.Tracer:
        return self._sources.tracer(self._electrons.nfw)
