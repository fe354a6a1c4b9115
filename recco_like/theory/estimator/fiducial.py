"""All that is computed once, at the fiducial point, and then frozen."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from recco_like.data.filters import Filters, MapSpectra, Origin
from recco_like.errors import InputError
from recco_like.numerics import Array, outer_products
from recco_like.parameters import Parameter, Values
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.estimator.coupling import Coupling
from recco_like.theory.estimator.one_loop import curvature, velocity_factors
from recco_like.theory.estimator.principal import independent_directions
from recco_like.theory.estimator.weights import Estimator, line_of_sight_kernel
from recco_like.theory.estimator.wigner import full_sums, map_normalisation
from recco_like.theory.halos.gas import gas_class
from recco_like.theory.projection.exact import Factors
from recco_like.theory.spectra.fields import SkyFields
from recco_like.theory.spectra.halo_model import HaloModel
from recco_like.theory.spectra.sky import Sky

# A real N0 is near 1e-9. Above this, the products of such numbers would overflow.
_LARGEST_NOISE = 1e100


@dataclass(frozen=True, eq=False)
class Contamination:
    """What other large-scale fields leave in the estimators at one L."""

    calibration: Array  #: (estimator,) response to the calibration field
    lensing: Array  #: (estimator, estimator) covariance from the lensed primary CMB
    other_velocity: Array  #: (estimator, estimator) covariance from the other velocity component


class Fiducial:
    """An estimator, and the sky that it is applied to when every parameter is fiducial.

    The `origin` of the data that it made tells their noise: any shot noise that was counted, and
    the observed share of their area, whose inverse multiplies N0.
    """

    def __init__(
        self,
        sky: Sky,
        nuisances: Mapping[str, Parameter],
        estimator: Estimator,
        origin: Origin | None = None,
    ) -> None:
        self.sky, self.nuisances, self.estimator = sky, nuisances, estimator
        self.origin = origin = origin or Origin()
        self.coverage, self.measured = origin.record.coverage, origin.measured is not None
        counted = origin.record.shot_noise
        self.shot_noise = None if counted is None else np.array(counted)  #: (sample, sample)
        self.experiment, self.values = sky.fields.experiment, dict(sky.fields.values)
        self.cosmology, self.grid = sky.fields.cone.cosmology, sky.fields.cone.grid
        self.survey, self.coupling = sky.fields.halo_model.survey, estimator.coupling
        self.n0 = self.noise(estimator.spectra)
        if not np.abs(self.n0).max() < _LARGEST_NOISE:
            raise InputError(
                "the estimator's noise is out of all range; check the units of the maps, and of "
                "electron_fraction, pressure_scale, cib_scale, reionisation_ksz and the noise"
            )
        self.directions = independent_directions(self.n0)
        self._weights = (self.grid.nodes_to_ell.T @ estimator.response_weights).T
        self._contamination: dict[int, Contamination] = {}

    @property
    def filters(self) -> Filters:
        """The estimator, as a data file holds it."""
        estimator = self.estimator
        return Filters(estimator.target, estimator.spectra, estimator.ell_min, self.sky.ilc)

    def with_shot_noise(self, shot_noise: Array | None, spectra: MapSpectra) -> MapSpectra:
        """A model's spectra with a shot noise (sample, sample) that was counted."""
        if shot_noise is None or self.measured:
            return spectra
        return spectra.with_white(shot_noise - np.diag(self.sky.samples.shot_noise))

    def halo_model(self, cosmology: Cosmology) -> HaloModel:
        """The light cone and its haloes in any cosmology."""
        gas = self.sky.fields.halo_model.gas
        return HaloModel(gas, self.survey, cosmology, one_loop=self._one_loop)

    def fields(self, cosmology: Cosmology, values: Values) -> SkyFields:
        """The fields at any parameter point."""
        return SkyFields(self.halo_model(cosmology), values)

    def sky_at(self, fields: SkyFields) -> Sky:
        """The sky at another point, with the fiducial primary CMB and cleaning."""
        return Sky(fields, self.sky.primary, self.sky)

    def kernel(self, fields: SkyFields) -> Array:
        """K dχ (estimator, cell): the frozen weights against the true coupling.

        It holds the part of the velocity bias that varies along the line of sight, and any
        `velocity_damping`.
        """
        bias = self.survey.radial_bias(fields.values)
        kernel = bias * self._kernel(self.coupling, self._weights, fields)
        if self.experiment.has_loop:
            kernel += fields.values["velocity_damping"] * (kernel @ self._curvature)
        return kernel

    @cached_property
    def battaglia_response(self) -> Array:
        """(estimator,) ∫ K dχ for Battaglia's gas with no bias: the unit of published b_v."""
        defaults, survey = Experiment().model_dump().items(), copy(self.survey)
        keys = {key: value for key, value in defaults if key.startswith(("gas_", "electron_"))}
        survey.experiment = self.experiment.model_copy(update=keys)
        haloes = HaloModel(gas_class("battaglia")(), survey, self.cosmology)
        return self.kernel(SkyFields(haloes, self.values | {"electron_A": 1.0})).sum(axis=1)

    def noise(self, spectra: MapSpectra) -> Array:
        """N0 (estimator, estimator) of maps with these spectra, without its dependence on L."""
        return self.estimator.noise(self.with_shot_noise(self.shot_noise, spectra)) / self.coverage

    def contamination(self, multipoles: Sequence[int]) -> list[Contamination]:
        """At each L, from the full 3j sums (arXiv:2111.11526, section II E, case 4)."""
        for L in set(multipoles) - self._contamination.keys():
            self._contamination[L] = self._contamination_at(L)
        return [self._contamination[L] for L in multipoles]

    @cached_property
    def _one_loop(self) -> Factors | None:
        if not self.experiment.has_loop:
            return None
        weights = self._weights / np.abs(self._weights).sum(axis=1, keepdims=True)
        return velocity_factors(self.sky.fields, weights.mean(axis=0))

    @cached_property
    def _curvature(self) -> sparse.csr_array:
        return curvature(self.sky.fields.cone)

    def _kernel(self, coupling: Coupling, weights: Array, fields: SkyFields) -> Array:
        field = coupling.small_scale(fields, fields.cone.dchi[None])
        galaxies = fields.galaxies(fields.samples.windows[self.estimator.sample])
        return line_of_sight_kernel(fields.limber, weights, field, galaxies)

    def _contamination_at(self, L: int) -> Contamination:
        sky, estimator, other = self.sky, self.estimator, self.coupling.other
        sums = full_sums(estimator, L)
        norm = map_normalisation(estimator, sums, L)
        lensing = np.sum(sums.by_spin[1] * sky.lensing_cross[sums.ell][:, estimator.sample], axis=0)
        weights = (self.grid.nodes_to_ell[sums.ell].T @ (norm * sums.by_spin[other.spin])).T
        kernel = self._kernel(other, weights, sky.fields)
        transfer = sky.fields.cone.transfer(other.large_scale(sky.fields.cone), kernel, L)
        primary = sky.primary.unlensed[L]
        return Contamination(
            norm * sums.calibration, primary * outer_products(norm * lensing), transfer @ transfer.T
        )
