"""An experiment's tracers of haloes, in one cosmology."""

import math
from functools import cached_property, lru_cache

import numpy as np

from recco_like import constants
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array
from recco_like.parameters import Declared, Memo, Parameter, Values, from_key
from recco_like.plugins import checked, named_class, read_only
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.halos import halo_fields, profiles
from recco_like.theory.halos.cib import CIB_MODELS, InfraredGalaxies
from recco_like.theory.halos.gas import BoundGas, GasModel
from recco_like.theory.halos.halo_fields import HaloField
from recco_like.theory.halos.hod import HOD_MODELS, HODModel
from recco_like.theory.halos.mass_function import Halos
from recco_like.theory.halos.profiles import PRESSURE_MODELS, PressureModel
from recco_like.theory.projection.exact import Factors, LightCone
from recco_like.theory.projection.grid import Grid
from recco_like.theory.projection.limber import Limber
from recco_like.theory.surveys.base import GalaxySurvey

# Free electrons for each proton mass of baryons, with helium doubly and singly ionised.
_ELECTRON_FRACTIONS = (0.88, 0.82)
_Z_HELIUM = 3.0


def scattering_rate(
    cosmology: Cosmology, z: Array, electron_fraction: float | None = None
) -> Array:
    """(z,) the mean optical depth per comoving Mpc.

        σ_T a n_e = σ_T x_e ρ_b (1 + z)² / m_p

    The electrons' proper density grows as (1 + z)³, and a comoving Mpc is shorter by 1 + z. x_e is
    the `electron_fraction`, by default that of ionised hydrogen and helium.
    """
    ionised = np.where(z < _Z_HELIUM, *_ELECTRON_FRACTIONS)
    if electron_fraction is not None:
        ionised = np.full(np.shape(z), electron_fraction)
    baryons = cosmology.omega_baryon * cosmology.critical_density * constants.SOLAR_MASS
    rate = constants.THOMSON * baryons / constants.PROTON_MASS / constants.MPC**2
    return rate * ionised * (1 + z) ** 2


def occupation_parameters(experiment: Experiment) -> dict[str, Parameter]:
    """Those of the HOD."""
    if experiment.linear_bias is not None:
        return {}
    completeness = Parameter(1.0, 0.02, r"f_{\rm comp}", physical=(1e-4, 1))
    satellites = Parameter(1.0, 0.05, r"A_{\rm sat}", physical=(0, math.inf))
    return from_key("hod_completeness", experiment.hod_completeness, completeness) | from_key(
        "hod_satellites", experiment.hod_satellites, satellites
    )


def halo_classes(experiment: Experiment) -> tuple[type[HODModel], type[PressureModel]]:
    """Those that `hod_model` and `pressure_model` name."""
    return (
        named_class("hod_model", experiment.hod_model, HOD_MODELS, HODModel),
        named_class("pressure_model", experiment.pressure_model, PRESSURE_MODELS, PressureModel),
    )


@lru_cache(maxsize=16)
def _models(survey: GalaxySurvey) -> tuple[HODModel, PressureModel]:
    """Kept, so that a model has the same ones in every cosmology."""
    hod, pressure = halo_classes(survey.experiment)
    return hod(), pressure()


class HaloContents:
    """What an experiment puts in haloes: the one wiring of the theory and the halo simulator.

    The wavenumbers k (z, k), in 1/Mpc, have one logarithmic step.
    """

    def __init__(self, gas: GasModel, survey: GalaxySurvey, halos: Halos, k: Array) -> None:
        self.experiment = experiment = survey.experiment
        self.gas, self.survey, self.halos, self.k = gas, survey, halos, k
        self._hod, self._pressure = _models(survey)
        self._bound = BoundGas(halos, k, experiment.gas_profile, experiment.gas_cut)
        self.nfw = self._bound.nfw
        #: The parameters that the electrons, the galaxies and the pressure follow.
        self.gas_reads = ("electron_A", *gas.parameters)
        self.hod_reads = (*occupation_parameters(experiment), *self._hod.parameters)
        self.pressure_reads = tuple(self._pressure.parameters)
        self.memo = Memo()
        read_only(self)

    def electrons(self, values: Values) -> HaloField:
        """The overdensity of free electrons: each halo adds (M / ρ) times the gas model's u."""
        return self.memo.get("electrons", values, self.gas_reads, self._electrons)

    def galaxies(self, values: Values) -> HaloField:
        """The overdensity of the survey's galaxies."""
        return self.memo.get("galaxies", values, self.hod_reads, self._galaxies)

    def pressure(self, values: Values) -> HaloField:
        """Compton y per Mpc of the line of sight, without `pressure_scale`."""
        return self.memo.get("pressure", values, self.pressure_reads, self._compton)

    def gas_profile(self, values: Values) -> Array:
        """(z, mass, k) u of the electrons."""
        bound = self.memo.get(
            "bound", values, ["electron_A"], lambda own: self._bound.profile(own["electron_A"])
        )
        read_only(bound)
        own = Declared(values, self.gas_reads)
        profile = self.gas.profile(self.halos, self.k[:, None, :], bound, own)
        return checked(profile, bound.shape, "gas_model", "z, mass, k")

    def occupation(self, values: Values) -> tuple[Array, Array]:
        """N_c and N_s / N_c (z, mass), of which the survey has a random share."""
        halos, survey = self.halos, self.survey
        z, cosmology, shape = halos.z, halos.cosmology, halos.number.shape
        density = survey.density(z) * cosmology.hubble(z) / cosmology.chi(z) ** 2
        # Where a survey has no galaxies at all, any finite tracer will do.
        density = np.hypot(density / survey.joined(values, "hod_completeness", z), 1e-10)
        found = self._hod.occupation(halos, density, Declared(values, self._hod.parameters))
        centrals, satellites = (
            checked(np.atleast_2d(one), shape, "hod_model", "z, mass") for one in found
        )
        possible = centrals.min() >= 0 and centrals.max() <= 1 and satellites.min() >= 0
        if not (possible and np.vecdot(halos.number, centrals).all()):
            raise UnphysicalError(
                "hod_model: centrals need a chance from 0 to 1, which is above 0 for some haloes "
                "at every redshift, and satellites cannot be negative"
            )
        return centrals, satellites * survey.joined(values, "hod_satellites", z)[:, None]

    @cached_property
    def matter(self) -> HaloField:
        """The overdensity of cold matter."""
        return halo_fields.mass_tracer(self.halos, self.nfw)

    @cached_property
    def dusty_galaxies(self) -> InfraredGalaxies:
        """The sources of the CIB."""
        experiment = self.experiment
        model, frequency = CIB_MODELS[experiment.cib_model], experiment.bands.frequency
        return InfraredGalaxies(self.halos, model, frequency, experiment.cib_flux_cut)

    @cached_property
    def infrared(self) -> HaloField:
        """The CIB in each channel, in dT/T per Mpc."""
        return self.dusty_galaxies.tracer(self.nfw)

    def _electrons(self, values: Values) -> HaloField:
        return halo_fields.mass_tracer(self.halos, self.gas_profile(values))

    def _galaxies(self, values: Values) -> HaloField:
        if self.experiment.linear_bias is not None:
            today, slope = self.experiment.linear_bias
            return self.matter.scaled(today + slope * self.halos.z)
        return halo_fields.galaxy_tracer(self.halos, self.nfw, *self.occupation(values))

    def _compton(self, values: Values) -> HaloField:
        transform = profiles.compton_transform(self.halos, self.k, self._pressure, values)
        return halo_fields.make_tracer(self.halos, transform[None])


class HaloModel(HaloContents):
    """The haloes on the light cone of one cosmology."""

    def __init__(
        self,
        gas: GasModel,
        survey: GalaxySurvey,
        cosmology: Cosmology,
        grid: Grid | None = None,
        one_loop: Factors | None = None,
    ) -> None:
        remote_dipole = survey.experiment.remote_dipole
        self.cone = LightCone(cosmology, grid or survey.grid, remote_dipole, one_loop)
        self.limber = Limber(self.cone, survey.experiment.cluster_mass_cut)
        super().__init__(gas, survey, self.limber.halos, self.limber.k)

    @cached_property
    def deep(self) -> "HaloModel":
        """The same on `Grid.deep`."""
        return HaloModel(self.gas, self.survey, self.cone.cosmology, self.cone.grid.deep)

    @cached_property
    def scattering_rate(self) -> Array:
        """(cell,) the mean optical depth per comoving Mpc."""
        cone = self.cone
        return scattering_rate(cone.cosmology, cone.grid.z, self.experiment.electron_fraction)
