"""What an experiment puts in haloes, in one cosmology."""

import math
from functools import cached_property, lru_cache

import numpy as np

from recco_like import constants
from recco_like.errors import InputError, UnphysicalError
from recco_like.numerics import Array
from recco_like.parameters import Declared, Memo, Parameter, Values, from_key
from recco_like.plugins import checked, named_class, read_only
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.halos import halo_fields, profiles
from recco_like.theory.halos.cib import CIB_MODELS, InfraredGalaxies
from recco_like.theory.halos.galaxy_light import GalaxyLight
from recco_like.theory.halos.gas import BoundGas, GasModel
from recco_like.theory.halos.halo_fields import HaloField
from recco_like.theory.halos.hod import HOD_MODELS, HODModel
from recco_like.theory.halos.mass_function import Halos
from recco_like.theory.halos.profiles import PRESSURE_MODELS, PressureModel
from recco_like.theory.halos.radio import RadioGalaxies
from recco_like.theory.projection.exact import LightCone
from recco_like.theory.projection.grid import Grid
from recco_like.theory.projection.limber import Limber
from recco_like.theory.projection.loops import Loops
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
    table = from_key("hod_completeness", experiment.hod_completeness, completeness)
    return table | from_key("hod_satellites", experiment.hod_satellites, satellites)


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
    """What an experiment puts in haloes. The theory and the halo simulator both take it from here.

    The wavenumbers k (z, k), in 1/Mpc, have one logarithmic step. Each field is kept until one of
    the parameters that it reads changes.
    """

    def __init__(self, gas: GasModel, survey: GalaxySurvey, halos: Halos, k: Array) -> None:
        experiment = survey.experiment
        self.experiment = experiment
        self.gas = gas
        self.survey = survey
        self.halos = halos
        self.k = k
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

    def sample_galaxies(self, values: Values) -> HaloField:
        """The galaxies' overdensity: one component, or with `separate_hods` one for each sample."""
        return self.memo.get("galaxies", values, self.hod_reads, self._galaxies)

    def galaxies(self, values: Values) -> HaloField:
        """The overdensity of all the survey's galaxies together, in one component."""
        samples = self.sample_galaxies(values)
        if not self.experiment.has_separate_hods:
            return samples
        return samples.mixed(self.survey.sample_shares(self.halos.z))

    def pressure(self, values: Values) -> HaloField:
        """Compton y per Mpc of the line of sight, without `pressure_scale`."""
        return self.memo.get("pressure", values, self.pressure_reads, self._compton)

    def gas_profile(self, values: Values) -> Array:
        """(z, mass, k) u of the electrons."""
        bound = self.memo.get("bound", values, ["electron_A"], self._bound_profile)
        read_only(bound)
        declared = Declared(values, self.gas_reads)
        profile = self.gas.profile(self.halos, self.k[:, None, :], bound, declared)
        return checked(profile, bound.shape, "gas_model", "z, mass, k")

    def occupation(self, values: Values) -> tuple[Array, Array]:
        """N_c and N_s / N_c (z, mass) of the whole survey, which has a random share of them."""
        if self.experiment.has_separate_hods:
            raise InputError(
                "separate_hods: a sky of haloes has one population of galaxies, so it cannot give "
                "each sample its own HOD; simulate a Gaussian sky, or set separate_hods to false"
            )
        centrals, satellites = self._occupations(values)
        return centrals[0], satellites[0]

    def light_of_survey(self, source: str) -> GalaxyLight | None:
        """The galaxies that emit a foreground, if the survey's own count as being among them."""
        if self.experiment.linear_bias is not None:
            return None
        if source == "cib" and self.experiment.cib_shot_noise:
            return self.dusty_galaxies
        if source == "radio":
            return self.radio_galaxies
        return None

    @cached_property
    def matter(self) -> HaloField:
        """The overdensity of cold matter."""
        return halo_fields.mass_field(self.halos, self.nfw)

    @cached_property
    def dusty_galaxies(self) -> InfraredGalaxies:
        """The sources of the CIB."""
        experiment = self.experiment
        return InfraredGalaxies(
            halos=self.halos,
            model=CIB_MODELS[experiment.cib_model],
            frequency=experiment.bands.frequency,
            flux_cut=experiment.cib_flux_cut,
        )

    @cached_property
    def infrared(self) -> HaloField:
        """The CIB in each channel, in dT/T per Mpc."""
        return self.dusty_galaxies.field(self.nfw)

    @cached_property
    def radio_galaxies(self) -> RadioGalaxies:
        """The radio sources that trace the haloes."""
        experiment = self.experiment
        return RadioGalaxies(self.halos, experiment.bands.frequency, experiment.radio_flux_cut)

    @cached_property
    def radio(self) -> HaloField:
        """Their light in each channel, in dT/T per Mpc."""
        return self.radio_galaxies.field(self.nfw)

    def _bound_profile(self, values: Values) -> Array:
        return self._bound.profile(values["electron_A"])

    def _electrons(self, values: Values) -> HaloField:
        profile = self.gas_profile(values)
        return halo_fields.mass_field(self.halos, profile, diffuse_rest=self.experiment.gas_diffuse)

    def _galaxies(self, values: Values) -> HaloField:
        if self.experiment.linear_bias is not None:
            today, slope = self.experiment.linear_bias
            return self.matter.scaled(today + slope * self.halos.z)
        centrals, satellites = self._occupations(values)
        return halo_fields.galaxy_field(self.halos, self.nfw, centrals, satellites)

    def _occupations(self, values: Values) -> tuple[Array, Array]:
        """N_c and N_s / N_c, each (component, z, mass)."""
        z = self.halos.z
        cosmology = self.halos.cosmology
        survey_density = self.survey.density(z) * cosmology.hubble(z) / cosmology.chi(z) ** 2
        centrals = []
        satellites = []
        for completeness in self.survey.hod_parameter(values, "hod_completeness", z):
            # Where a survey has no galaxies at all, any finite number will do.
            density = np.hypot(survey_density / completeness, 1e-10)
            chance, mean_number = self._checked_occupation(density, values)
            centrals.append(chance)
            satellites.append(mean_number)
        factor = self.survey.hod_parameter(values, "hod_satellites", z)
        return np.array(centrals), np.array(satellites) * factor[..., None]

    def _checked_occupation(self, density: Array, values: Values) -> tuple[Array, Array]:
        """N_c and N_s / N_c (z, mass) from the `hod_model`, for galaxies (z,) per Mpc³."""
        halos = self.halos
        declared = Declared(values, self._hod.parameters)
        centrals, satellites = self._hod.occupation(halos, density, declared)
        centrals = checked(np.atleast_2d(centrals), halos.number.shape, "hod_model", "z, mass")
        satellites = checked(np.atleast_2d(satellites), halos.number.shape, "hod_model", "z, mass")
        possible = centrals.min() >= 0 and centrals.max() <= 1 and satellites.min() >= 0
        if not (possible and np.vecdot(halos.number, centrals).all()):
            raise UnphysicalError(
                "hod_model: centrals need a chance from 0 to 1, which is above 0 for some haloes "
                "at every redshift, and satellites cannot be negative"
            )
        return centrals, satellites

    def _compton(self, values: Values) -> HaloField:
        transform = profiles.compton_transform(self.halos, self.k, self._pressure, values)
        return halo_fields.halo_field(self.halos, transform[None])


class HaloModel(HaloContents):
    """The haloes on the light cone of one cosmology."""

    def __init__(
        self,
        gas: GasModel,
        survey: GalaxySurvey,
        cosmology: Cosmology,
        grid: Grid | None = None,
        one_loop: Loops | None = None,
    ) -> None:
        if grid is None:
            grid = survey.grid
        self.cone = LightCone(cosmology, grid, survey.experiment.remote_dipole, one_loop)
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
