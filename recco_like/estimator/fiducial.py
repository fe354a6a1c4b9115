"""All that is computed once, at the fiducial point, and then frozen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recco_like.config.experiment import Experiment
from recco_like.config.parameters import nuisances
from recco_like.cosmology import camb_solver
from recco_like.cosmology.state import Cosmology
from recco_like.errors import InputError, UnphysicalError
from recco_like.estimator.coupling import COUPLINGS, Coupling
from recco_like.estimator.principal import independent_directions
from recco_like.estimator.weights import Estimator, line_of_sight_kernel
from recco_like.estimator.wigner import full_sums, map_normalisation
from recco_like.numerics import Array, outer_products
from recco_like.projection.exact import LightCone
from recco_like.projection.grid import Grid
from recco_like.spectra.fields import Fields
from recco_like.spectra.sky import MapSpectra, Sky
from recco_like.surveys.survey import Samples, Survey, bin_edges


@dataclass(frozen=True, eq=False)
class Leak:
    """What other fields leave in the estimators at one L."""

    calibration: Array  #: (estimator,) response to the calibration field
    lensing: Array  #: (estimator, estimator) covariance from the lensed primary CMB
    other_velocity: Array  #: (estimator, estimator) covariance from the other velocity component


class Fiducial:
    """The grids, the fiducial sky and the estimator of an experiment.

    `measured` replaces the model's spectra in the weights and in N0. Maps that were divided
    by the observed share of their area, `coverage`, have an N0 that is larger by its inverse.
    """

    def __init__(
        self,
        experiment: Experiment,
        accuracy: float = 1.0,
        measured: MapSpectra | None = None,
        coverage: float = 1.0,
    ) -> None:
        if not 0.5 <= accuracy <= 3:
            raise InputError(f"accuracy must be between 0.5 and 3, not {accuracy}")
        self.experiment = experiment
        self.coupling = COUPLINGS[experiment.field]
        self.nuisances = nuisances(experiment)
        self.values = {name: nuisance.fiducial for name, nuisance in self.nuisances.items()}
        try:
            self.cosmology = camb_solver.solve(experiment.cosmology)
            edges = bin_edges(experiment, self.cosmology)
            narrow = experiment.survey == "tomographic"
            self.grid = Grid.build(self.cosmology, edges, experiment.ell_max, accuracy, narrow)
            self.survey = Survey(experiment, self.cosmology, self.grid.cell_edges)
            samples = self.survey.samples(self.values)
        except UnphysicalError as error:
            raise InputError(
                f"the experiment's fiducial point is unphysical: {error}; check the cosmology, "
                "and that z_min and z_max lie within dN/dz"
            ) from None
        primary = camb_solver.primary_cmb(experiment.cosmology, experiment.ell_max)
        self.sky = Sky(self.fields(self.cosmology), samples, experiment.electron_A, primary)
        self.estimator = self._estimator(measured or self.sky.spectra)
        self._coverage = coverage
        self.n0 = self.noise(self.estimator.spectra)
        self.directions = independent_directions(self.n0)
        self._weights = (self.grid.nodes_to_ell.T @ self.estimator.response_weights).T
        self._leaks: dict[int, Leak] = {}

    def fields(self, cosmology: Cosmology) -> Fields:
        """The light cone and its haloes in any cosmology."""
        return Fields(self.experiment, self.survey, LightCone(cosmology, self.grid))

    def sky_at(self, fields: Fields, samples: Samples, electron_A: float) -> Sky:
        """The sky at another point, with the fiducial primary CMB and cleaning."""
        return Sky(fields, samples, electron_A, self.sky.primary, self.sky)

    def kernel(self, fields: Fields, samples: Samples, electron_A: float) -> Array:
        """K dχ (estimator, cell): the frozen weights against the true coupling."""
        return self._kernel(self.coupling, self._weights, fields, samples, electron_A)

    def noise(self, spectra: MapSpectra) -> Array:
        """N0 (estimator, estimator) of maps with these spectra, without its dependence on L."""
        return self.estimator.noise(spectra) / self._coverage

    def leaks(self, multipoles: Sequence[int]) -> list[Leak]:
        """The leaks at each L, from the full 3j sums."""
        for L in set(multipoles) - self._leaks.keys():
            self._leaks[L] = self._leak(L)
        return [self._leaks[L] for L in multipoles]

    def _kernel(
        self,
        coupling: Coupling,
        weights: Array,
        fields: Fields,
        samples: Samples,
        electron_A: float,
    ) -> Array:
        field = coupling.small_scale(fields, fields.cone.dchi[None], electron_A)
        galaxies = fields.galaxies(samples.windows[self.estimator.sample])
        return line_of_sight_kernel(fields.limber, weights, field, galaxies)

    def _estimator(self, spectra: MapSpectra) -> Estimator:
        experiment, sky = self.experiment, self.sky
        bins = np.arange(experiment.n_bins)
        sample = 0 * bins if experiment.survey == "single" else bins
        ranges = (
            np.ones_like(self.grid.bins) if experiment.survey == "tomographic" else self.grid.bins
        )
        shares = np.sum(ranges * sky.samples.windows[sample], axis=1)
        if shares.min() < 1e-6:
            a = int(np.argmin(shares))
            low, high = self.grid.bin_edges[a : a + 2]
            raise InputError(
                f"bin {a} (z = {low:.3g} to {high:.3g}) holds none of its sample's galaxies; "
                "choose z_min and z_max within dN/dz"
            )
        field = self.coupling.small_scale(sky.fields, ranges * sky.fields.cone.dchi, sky.electron_A)
        target = sky.every_ell(sky.fields.spectrum(field, sky.galaxies)[:, bins, sample])
        # A noise curve says nothing about the multipoles below its first row.
        curve_start = 0 if experiment.noise_curve is None else np.ceil(experiment.noise_curve[0][0])
        ell_min = max(experiment.ell_min, int(curve_start))
        return Estimator(self.coupling, sample, target, spectra, ell_min)

    def _leak(self, L: int) -> Leak:
        sky, estimator, other = self.sky, self.estimator, self.coupling.other
        sums = full_sums(estimator, L)
        norm = map_normalisation(estimator, sums, L)
        lensing = np.sum(sums.by_spin[1] * sky.lensing_cross[sums.ell][:, estimator.sample], axis=0)
        weights = (self.grid.nodes_to_ell[sums.ell].T @ (norm * sums.by_spin[other.spin])).T
        kernel = self._kernel(other, weights, sky.fields, sky.samples, sky.electron_A)
        transfer = sky.fields.cone.transfer(other.large_scale(sky.fields.cone), kernel, L)
        primary = sky.primary.unlensed[L]
        return Leak(
            norm * sums.calibration, primary * outer_products(norm * lensing), transfer @ transfer.T
        )
