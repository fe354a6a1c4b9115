"""The engine of a `Model`: its frozen estimator, and the stages that lead to a prediction."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache

import numpy as np

from recco_like import log
from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.data.filters import Filters, Origin
from recco_like.data.record import NEWEST_VERSION, Record
from recco_like.errors import InputError, UnphysicalError, unknown_name
from recco_like.io.velocity_files import read_origin
from recco_like.numerics import Array, serial_blas
from recco_like.parameters import Values, check_physical
from recco_like.theory.config import records
from recco_like.theory.config.experiment import COSMOLOGICAL, Experiment
from recco_like.theory.cosmology import camb_solver, fast
from recco_like.theory.cosmology.state import Cosmology, CosmologySource
from recco_like.theory.covariance.evaluation import Evaluation
from recco_like.theory.covariance.mean import names_flow
from recco_like.theory.covariance.pipeline import Pipeline, Prepared, Structure
from recco_like.theory.covariance.prediction import Prediction, assemble
from recco_like.theory.estimator.fiducial import Fiducial
from recco_like.theory.estimator.weights import optimal_estimator
from recco_like.theory.halos.gas import GAS_MODELS, warn_of_lost_mass
from recco_like.theory.parts import Parts
from recco_like.theory.projection.grid import Grid
from recco_like.theory.projection.signals import modified
from recco_like.theory.spectra.fields import SkyFields
from recco_like.theory.spectra.halo_model import HaloModel
from recco_like.theory.spectra.sky import Sky

#: Cosmological inputs that take the place of H0 or As.
ALTERNATIVES = {"logA": "As", "cosmomc_theta": "H0"}


class Engine:
    """What the rest of the package needs of a `Model`, whose arguments it takes."""

    def __init__(
        self,
        experiment: Experiment,
        noise_terms: Sequence[str] | None,
        vary_noise: bool,
        accuracy: float,
        cosmology: str | CosmologySource,
    ) -> None:
        if not 0.5 <= accuracy <= 3:
            raise InputError(f"accuracy must be between 0.5 and 3, not {accuracy}")
        # Loading it again checks an experiment that was made or copied without `load`.
        with log.call(quiet=isinstance(experiment, Experiment)):
            self.experiment = Experiment.load(experiment)
        self._source = fast.source(cosmology, self.experiment.cosmology)
        self._parts = Parts.of(self.experiment, vary_noise)
        self._noise_terms, self._vary_noise = self._parts.checked(noise_terms), vary_noise
        self._selection: CatalogueWeights | None = None
        sky = self._fiducial_sky(accuracy)
        self._freeze(Fiducial(sky, self._parts.parameters, optimal_estimator(sky, sky.spectra)))
        if (path := self.experiment.estimator_file) is not None:
            made = self.for_data(read_origin(path))
            self._selection = made._selection
            self._freeze(made.fiducial)

    def point(self, given: Values) -> tuple[Cosmology, dict[str, float]]:
        """The cosmology at a point, from this model's source; and the complete nuisances."""
        cosmological, values = self.complete(given)
        slow = tuple((name, values[name]) for name in self._parts.in_structure)
        return self._modified(self._source(cosmological), slow), values

    def fields(self, given: Values) -> SkyFields:
        """The small-scale sky at a point."""
        cosmology, values = self.point(given)
        return SkyFields(self._halo_model(cosmology), values)

    @serial_blas()
    def with_selection(self, selection: CatalogueWeights | None) -> "Engine":
        """The model of a catalogue with these weights and errors, and the best filters for it."""
        if selection == self._selection:
            return self
        old, model = self.fiducial, copy(self)
        model._selection = selection
        sky = Sky(model._fiducial_fields(old.cosmology, old.grid), old.sky.primary)
        model._freeze(Fiducial(sky, old.nuisances, optimal_estimator(sky, sky.spectra)))
        return model

    @serial_blas()
    def for_data(self, *origins: Origin) -> "Engine":
        """The model of this sky, seen through the estimator that made these data."""
        if not origins:
            return self
        origin, filters = origins[0], self._filters_of(origins[0])
        for other in origins[1:]:
            noises = [(one.record.coverage, one.record.shot_noise) for one in (origin, other)]
            if not self._filters_of(other).matches(filters) or noises[0] != noises[1]:
                raise InputError(
                    f"{origin.name} and {other.name} were made with different weights or "
                    "noise; give each its own VelocityTheory with the option prefix"
                )
        if self._vary_noise and origin.measured is not None:
            raise InputError("vary_noise cannot be used with maps whose N0 was measured")
        base = self.with_selection(CatalogueWeights.of(origin.tables))
        old = base.fiducial
        estimator = replace(
            old.estimator, target=filters.target, spectra=filters.spectra, ell_min=filters.ell_min
        )
        sky = old.sky.cleaned_with(filters.cleaning)
        model = copy(base)
        model._freeze(Fiducial(sky, old.nuisances, estimator, origin))
        return model

    def origin(self, record: Record) -> Origin:
        """What data that are made with this model must hold, to stand alone."""
        fiducial, experiment = self.fiducial, self.experiment
        record = replace(record, experiment=experiment.record(), version=NEWEST_VERSION)
        measured = fiducial.estimator.spectra if fiducial.measured else None
        tables = experiment.tables | ({} if self._selection is None else self._selection.tables)
        return Origin("", record, measured, fiducial.filters, tables)

    @serial_blas()
    def with_sky(self, experiment: Experiment) -> "Engine":
        """The model of this one's cleaning and weights, applied to another experiment's sky."""
        old, model = self.fiducial, copy(self)
        if experiment.n_samples != self.experiment.n_samples:
            raise InputError("the other sky must have as many galaxy samples")
        model.experiment, model._parts = experiment, Parts.of(experiment, self._vary_noise)
        left_out = set(self._parts.checked(None)) - set(self._noise_terms)
        model._noise_terms = tuple(t for t in model._parts.checked(None) if t not in left_out)
        sky = Sky(model._fiducial_fields(old.cosmology, old.grid), old.sky.primary, old.sky)
        model._freeze(Fiducial(sky, model._parts.parameters, old.estimator, old.origin))
        return model

    def pipeline(self, L_top: int, galaxies: bool = False, flow: bool = False) -> Pipeline:
        """The staged calculation of L = 1 to L_top, with the mean of a bulk `flow` if asked."""
        return self._pipeline(L_top, galaxies, flow)

    def evaluate(self, L_top: int, galaxies: bool, given: Values) -> tuple[Prepared, Values]:
        """The first two stages at a point, and the complete nuisances for the third."""
        cosmology, values = self.point(given)
        structure = self._structure(cosmology, L_top)
        reshaping = tuple(
            values[p] for p, one in self._parts.parameters.items() if one.reshapes_kernel
        )
        return self._response(structure, L_top, galaxies, reshaping), values

    def evaluation(self, pipeline: Pipeline, given: Values) -> Evaluation:
        """The model at a point, for one of this engine's pipelines."""
        prepared, values = self.evaluate(pipeline.L.size, pipeline.galaxies, given)
        return Evaluation(pipeline, prepared, values)

    def prediction(self, L_top: int, parameters: Values) -> Prediction:
        """`predict` without the users' limit on L."""

        def with_galaxies() -> Array:
            return self.pipeline(L_top, True).covariance(*self.evaluate(L_top, True, parameters))

        prepared, values = self.evaluate(L_top, False, parameters)
        return assemble(self.pipeline(L_top), prepared, values, with_galaxies)

    def mean(self, L_top: int, galaxies: bool, given: Values, frame: str = "C") -> Array | None:
        """(map, real mode) the maps' mean in a frame; None if the model has none at this point."""
        pipeline = self.pipeline(L_top, galaxies, names_flow(given))
        if not pipeline.means:
            return None
        terms = pipeline.terms(*self.evaluate(L_top, galaxies, given), list(pipeline.means))
        return pipeline.mean_amplitudes(terms).T @ pipeline.mean_patterns(L_top, frame)

    def complete(self, given: Values) -> tuple[dict[str, float], dict[str, float]]:
        """All the cosmological and all the nuisance parameters; those not given are fiducial."""
        cosmology, values = self.experiment.cosmology, dict(self.fiducial.values)
        for name, value in given.items():
            if not isinstance(value, int | float | np.number) or not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value!r}")
            if ALTERNATIVES.get(name) in given:
                raise InputError(f"give {name} or {ALTERNATIVES[name]}, not both")
            if name in values:
                values[name] = float(value)
            elif name == "logA":
                cosmology["As"] = 1e-10 * math.exp(value)
            elif name in COSMOLOGICAL or name in ALTERNATIVES:
                cosmology.pop(ALTERNATIVES.get(name, name))
                cosmology[name] = float(value)
            elif name != "omk":
                known = [*COSMOLOGICAL, *ALTERNATIVES, *values]
                raise InputError(unknown_name("parameter for this experiment,", name, known))
            elif value:
                raise InputError("omk: the model is for a flat universe only")
        check_physical(self.fiducial.nuisances, values)
        return cosmology, values

    def _filters_of(self, origin: Origin) -> Filters:
        """Those in the file. A file from before format 3 has them made again from its record."""
        experiment, fiducial = self.experiment, self.fiducial
        their_sky, ours = experiment.check_origin(origin), fiducial.filters
        if origin.filters is not None:
            if origin.filters.target.shape != ours.target.shape:
                raise InputError(f"{origin.name}: its filters do not fit its own experiment")
            # Of a map that came cleaned, the user may say another way in which that was done.
            recorded, keys = origin.record.experiment or {}, experiment.record()
            same = all(keys.get(key) == recorded.get(key) for key in records.CLEANING_KEYS)
            own = replace(origin.filters, spectra=origin.measured or origin.filters.spectra)
            return own if same else replace(own, cleaning=ours.cleaning)
        if classes := records.users_classes(their_sky):
            key, name = next(iter(classes.items()))
            raise InputError(
                f"{origin.name} has no filters, and they cannot be made again without its {key}, "
                f"{name}; fit it with that, or reconstruct it again"
            )
        not_ours = experiment.estimator_file or fiducial.survey.cut_off
        if their_sky or (origin.record.experiment and not_ours):
            with log.call(quiet=True):
                theirs = Experiment.load(experiment, **their_sky, estimator_file=None)
            fields = self.with_sky(theirs).fiducial.sky.fields
            # The HOD of those releases ended where dN/dz did.
            survey, gas = copy(fields.halo_model.survey), fields.halo_model.gas
            survey.cut_off = False
            fields = SkyFields(HaloModel(gas, survey, fields.cone.cosmology), fields.values)
            sky = Sky(fields, fiducial.sky.primary)
        elif origin.measured is None:
            return ours
        else:
            sky = fiducial.sky
        made = optimal_estimator(sky, origin.measured or sky.spectra)
        return Filters(made.target, made.spectra, made.ell_min, sky.ilc)

    def _freeze(self, fiducial: Fiducial) -> None:
        parts, chosen, vary_noise = self._parts, self._noise_terms, self._vary_noise

        @lru_cache(maxsize=4)
        def pipeline(L_top: int, galaxies: bool, flow: bool) -> Pipeline:
            terms = parts.terms(chosen, galaxies, flow)
            return Pipeline(fiducial, terms, chosen, vary_noise, L_top, galaxies)

        @lru_cache(maxsize=2)
        def response(slow: Structure, L_top: int, galaxies: bool, values: tuple[float]) -> Prepared:
            names = [name for name, one in parts.parameters.items() if one.reshapes_kernel]
            given = dict(zip(names, values, strict=True))
            return pipeline(L_top, galaxies, False).response(slow, given)

        self.fiducial, self._pipeline, self._response = fiducial, pipeline, response
        self._halo_model = lru_cache(2)(fiducial.halo_model)
        self._structure = lru_cache(2)(
            lambda at, L_top: pipeline(L_top, False, False).structure(at)
        )
        self._modified = lru_cache(2)(lambda at, slow: modified(at, parts.signals, dict(slow)))

    def _fiducial_sky(self, accuracy: float) -> Sky:
        experiment, parts = self.experiment, self._parts
        try:
            cosmology = camb_solver.solve(experiment.cosmology)
            grid = parts.survey.make_grid(experiment, cosmology, accuracy)
            fields = self._fiducial_fields(cosmology, grid)
        except UnphysicalError as error:
            raise InputError(
                f"the experiment's fiducial point is unphysical: {error}; check the cosmology, "
                "and that z_min and z_max lie within dN/dz"
            ) from None
        return Sky(fields, camb_solver.primary_cmb(experiment.cosmology, experiment.ell_max))

    def _fiducial_fields(self, cosmology: Cosmology, grid: Grid) -> SkyFields:
        parts = self._parts
        values = {name: one.fiducial for name, one in parts.parameters.items()}
        survey = parts.survey(self.experiment, cosmology, grid, self._selection)
        haloes = HaloModel(parts.gas, survey, modified(cosmology, parts.signals, values))
        if type(parts.gas) not in GAS_MODELS.values():
            haloes.electrons(values)  # A wrong shape is named first.
            warn_of_lost_mass(parts.gas, haloes.halos, values)
        return SkyFields(haloes, values)
