"""The maps that the halo model makes on the light cone (arXiv:2111.11526, section III)."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from recco_like import constants
from recco_like.numerics import Array
from recco_like.parameters import Memo, Values
from recco_like.theory.halos.halo_fields import HaloField, linear_tracer
from recco_like.theory.projection.limber import ProjectedTracer
from recco_like.theory.spectra.halo_model import HaloModel

_T = TypeVar("_T")


def tsz_spectrum(frequency: Array) -> Array:
    """dT/T for unit Compton y, at frequencies in GHz: x coth(x/2) - 4, with x = hν / k T_CMB."""
    x = constants.KELVIN_PER_GHZ * frequency / constants.T_CMB
    return x / np.tanh(x / 2) - 4


class SkyFields:
    """The fields at one parameter point. `windows` arguments are (map, cell) integrals W dχ.

    Below, Ψ = -(3/2) Ω_m H0² δ / (a k²) is the potential and f the growth rate.
    """

    def __init__(self, halo_model: HaloModel, values: Values) -> None:
        self.halo_model = halo_model
        self.values = values
        self.experiment = halo_model.experiment
        self.cone = halo_model.cone
        self.limber = halo_model.limber
        self.samples = halo_model.survey.samples(values)
        self._galaxies = halo_model.galaxies(values)

    def kept(
        self, name: str, reads: Iterable[str], compute: Callable[["SkyFields"], _T], memo: Memo
    ) -> _T:
        """`compute` of fields that know only the samples' parameters, the HOD's and `reads`. It is
        kept until one of those changes."""
        model = self.halo_model
        reads = (*model.survey.reads, *model.hod_reads, *reads)
        return memo.get(name, self.values, reads, lambda own: compute(SkyFields(model, own)))

    def galaxies(self, windows: Array) -> ProjectedTracer:
        """The galaxy overdensity, ∫ W δ_g dχ."""
        return ProjectedTracer(windows, self._galaxies)

    def optical_depth(self, windows: Array) -> ProjectedTracer:
        """τ̇ = -σ_T a n_e δ_e, in 1/Mpc: the kSZ effect is ∫ τ̇ v_r dχ."""
        rate = self.halo_model.scattering_rate
        return ProjectedTracer(-windows * rate, self.halo_model.electrons(self.values))

    def moving_lens(self, windows: Array) -> ProjectedTracer:
        """ψ = -2Ψ/χ, in 1/Mpc: the moving-lens effect is ∫ ∇ψ · ∇Υ dχ."""
        weight = 2 * self.cone.potential_weight / self.cone.chi
        return ProjectedTracer(windows * weight, self.halo_model.matter, potential=True)

    def transverse_velocity(self, windows: Array) -> ProjectedTracer:
        """The linear Υ = f a H δ / (k² χ), whose angular gradient is the transverse velocity."""
        cone = self.cone
        return self._linear(windows * cone.growth_rate * cone.conformal_hubble / cone.chi)

    def isw(self) -> ProjectedTracer:
        """The linear late-time integrated Sachs-Wolfe effect, dT/T = -2 ∫ a H (1 - f) Ψ dχ."""
        cone = self.cone
        decay = 2 * cone.potential_weight * cone.conformal_hubble * (1 - cone.growth_rate)
        return self._linear((decay * cone.dchi)[None])

    def lensing(self, chi_star: float) -> ProjectedTracer:
        """The CMB lensing potential, -2 ∫ (1/χ - 1/χ*) Ψ dχ to Z_TOP, with χ* in Mpc."""
        cone = self.cone
        weight = 2 * cone.potential_weight * (1 / cone.chi - 1 / chi_star)
        return ProjectedTracer((weight * cone.dchi)[None], self.halo_model.matter, potential=True)

    def tsz(self) -> ProjectedTracer:
        """dT/T = pressure_scale g(ν) y in each channel, with g the `tsz_spectrum`."""
        spectrum = self.values["pressure_scale"] * tsz_spectrum(self.experiment.bands.frequency)
        compton = self.halo_model.pressure(self.values)
        return ProjectedTracer(spectrum[:, None] * self.cone.dchi, compton)

    def cib(self) -> ProjectedTracer:
        """dT/T = cib_scale ∫ j_ν dχ in each channel, with j the CIB's emissivity."""
        amplitude = np.full(self.experiment.bands.frequency.size, self.values["cib_scale"])
        return ProjectedTracer(amplitude[:, None] * self.cone.dchi, self.halo_model.infrared)

    def spectrum(self, a: ProjectedTracer, b: ProjectedTracer) -> Array:
        """Limber's C_ℓ (ℓ node, map, map), with the CIB's shot noise if that is switched on."""
        power = self.limber.power(a.tracer, b.tracer)
        if self.experiment.cib_shot_noise:
            power = power + self._cib_shot_noise(a.tracer, b.tracer)[..., None]
        return self.limber.spectrum(a, b, power)

    def _linear(self, windows: Array) -> ProjectedTracer:
        return ProjectedTracer(windows, linear_tracer(self.halo_model.matter), potential=True)

    def _cib_shot_noise(self, a: HaloField, b: HaloField) -> Array:
        """Only the CIB and HOD galaxies are made of point sources."""
        if not (a.point.any() and b.point.any()) or (a is b and a is self._galaxies):
            return np.zeros(())
        if a is b:
            return self.halo_model.dusty_galaxies.shot_noise()
        shared = self.halo_model.dusty_galaxies.shot_noise_with(self._galaxies)
        return shared[None] if a is self._galaxies else shared[:, None]
