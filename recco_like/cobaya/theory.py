"""The theory component, and the two helpers that give its stages their own speeds."""

import hashlib
from collections.abc import Mapping, MutableMapping
from functools import cached_property
from typing import Any

import numpy as np
from cobaya.theory import HelperTheory, Provider, Theory

from recco_like import log
from recco_like.cobaya import boltzmann
from recco_like.cobaya.base import PRODUCT, Documented, check_types, check_unchanged, stopping
from recco_like.cobaya.declarations import declarations, degenerate, derived_labels, full_names
from recco_like.errors import InputError, UnphysicalError
from recco_like.likelihood.fit import Fit, Request, merged
from recco_like.numerics import serial_blas
from recco_like.parameters import check_physical
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.evaluation import Evaluation
from recco_like.theory.covariance.mean import BulkFlow, names_flow
from recco_like.theory.covariance.pipeline import Pipeline
from recco_like.theory.covariance.summaries import Summaries, derived_parameters
from recco_like.theory.model import Model, for_data
from recco_like.theory.parts import Parts
from recco_like.theory.projection.signals import modified


class VelocityTheory(Theory, Documented):
    """The covariance of reconstructed velocities and galaxies: `Model`, as a Cobaya theory.

    It needs a Boltzmann code. The manual's page of options lists its options and parameters.
    """

    file_base_name = "VelocityTheory"
    _at_resume_prefer_new = (*Theory._at_resume_prefer_new, "fitted", "shared")

    experiment: Any
    noise_terms: list[str] | None
    vary_noise: bool
    accuracy: float
    prefix: str
    shared: list[str] | str | None
    checksum: str | None
    fitted: dict[str, Any] | None

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Adds the parameters of the chosen experiment."""
        given = input_options or {}
        options = defaults | dict(given)
        with log.call(quiet=True):
            experiment, prefix = Experiment.load(options["experiment"]), str(options["prefix"])
        blocks = defaults.get("params"), given.get("params")
        params = declarations(experiment, prefix, options["shared"], *blocks)
        if "params" in given and isinstance(given, MutableMapping):
            # Cobaya would let the block replace ours whole, and so drop the default priors.
            given["params"] = params
        return defaults | {"params": params, "checksum": _checksum(experiment)}

    def initialize(self) -> None:
        """Checks the options."""
        with stopping(self.log):
            check_types(self)
            self._experiment = Experiment.load(self.experiment)
            check_unchanged(self.checksum, _checksum(self._experiment), "the experiment")
            self._parts = Parts.of(self._experiment, self.vary_noise)
            if "n0" not in self._parts.checked(self.noise_terms):
                raise InputError("noise_terms must include n0, or the covariance is singular")
        self.nuisances = self._parts.parameters
        self._names = full_names(self._experiment, self.prefix, self.shared)
        self._stages = {"structure": [*self._parts.in_structure], "response": [], "amplitudes": []}
        for name, one in self.nuisances.items():
            if name not in self._parts.in_structure:
                self._stages["response" if one.reshapes_kernel else "amplitudes"].append(name)
        self._requests: list[Request] = []
        self.stacked = False

    def get_helper_theories(self) -> dict[str, Theory]:
        """The slow and the middle stage."""
        thin = self._experiment.survey == "spectroscopic"
        stages = {"structure": (_Structure, 8), "response": (_Response, 10 if thin else 150)}
        return {
            f"{self.get_name()}.{name}": cls(self, name, speed)
            for name, (cls, speed) in stages.items()
        }

    def get_requirements(self) -> dict[str, Any]:
        """The two earlier stages."""
        return {self.product("structure"): {}, self.product("response"): {}}

    def get_can_provide(self) -> list[str]:
        """The terms of the covariance."""
        return [self.prefix + PRODUCT]

    def get_can_support_params(self) -> list[str]:
        """The amplitudes."""
        return self.parameter_names("amplitudes")

    def get_can_provide_params(self) -> list[str]:
        """The derived parameters."""
        return [self.prefix + name for name in derived_labels(self._experiment)]

    def must_provide(self, **requirements: Any) -> None:
        """Collects what each likelihood needs."""
        super().must_provide(**requirements)
        options = requirements.get(self.prefix + PRODUCT) or {}
        if "request" in options:
            self._requests.append(options["request"])

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        """Does the one-off work, and warns of sampled parameters that can have no effect."""
        super().initialize_with_provider(provider)
        with stopping(self.log):
            pipeline = self.pipeline
            z = self.z_effective
            self._check_means(provider.model)
        self.log.info("The effective redshift of %sfsigma8_eff is %.3f", self.prefix, z)
        if self._requests:
            # The updated input keeps this for `post`, which may run without the likelihoods.
            request = self._request
            plain = self._experiment.estimator_file is not None or not any(
                one.measured or one.record.coverage != 1 or self._experiment.check_origin(one)
                for one in request.origins
            )
            fitted = {"L_min": request.L_min, "L_max": request.L_max, "model_weights": plain}
            provider.model._updated_info["theory"][self.get_name()]["fitted"] = fitted
        sampled = provider.model.parameterization.sampled_params()
        idle = self._parts.idle(list(pipeline.parts), self.vary_noise)
        if self.stacked:
            idle = (idle if self._requests else set(self.nuisances)) - self._parts.in_stack
        if self.stacked and self._requests:
            self.log.info("A stack and a reconstruction are independent only if their maps differ")
        for name in sorted(idle):
            if self._names[name] in sampled:
                self.log.warning("%s is sampled, but nothing that is fitted depends on it", name)
        for pair in degenerate(self.nuisances, [p for p, x in self._names.items() if x in sampled]):
            self.log.warning(
                "%s and %s are degenerate, so only their priors tell them apart; fix one", *pair
            )

    @cached_property
    def model(self) -> Model:
        """Made once every likelihood has stated its needs, with the weights of their maps."""
        options = {name: getattr(self, name) for name in ("noise_terms", "vary_noise", "accuracy")}
        model = Model(self._experiment, **options)
        return for_data(model, *self._request.origins)

    @cached_property
    def pipeline(self) -> Pipeline:
        """It covers every likelihood's request."""
        flow = names_flow(name.removeprefix(self.prefix) for name in self.input_params)
        return self.model.engine.pipeline(self._request.L_top, self._request.galaxies, flow)

    @cached_property
    def z_effective(self) -> float:
        """The redshift of `fsigma8_eff`."""
        return self._summaries.z_effective

    @serial_blas()
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        """The fast stage."""
        prepared = self.provider.get_result(self.product("response"))
        slow = self.provider.get_result(self.product("structure"))[1]
        try:
            amplitudes = self.values(params, "amplitudes")
        except UnphysicalError:
            return False
        values = {**slow, **prepared.response.fields.values, **amplitudes}
        evaluation = Evaluation(self.pipeline, prepared, values)
        state[self.prefix + PRODUCT] = evaluation
        if want_derived:
            for name, value in self._summaries(evaluation).items():
                state["derived"][self.prefix + name] = value
        return True

    @property
    def evaluation(self) -> Evaluation:
        """The model at the current point."""
        return self.current_state[self.prefix + PRODUCT]

    @serial_blas()
    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        """The terms of the covariance. They are summed only now, since bands in k need none."""
        return self.evaluation.terms

    def product(self, stage: str) -> str:
        """The name under which a helper provides its result."""
        return f"{self.prefix}velocity_{stage}"

    def parameter_names(self, stage: str) -> list[str]:
        """The parameters of the stage "structure", "response" or "amplitudes"."""
        return [self._names[name] for name in self._stages[stage]]

    def values(self, params: Mapping[str, float], stage: str) -> dict[str, float]:
        """One stage's parameters without the prefix; those not in the input are fiducial."""
        table = self.nuisances
        values = {p: params.get(self._names[p], table[p].fiducial) for p in self._stages[stage]}
        check_physical(self.nuisances, values)
        return values

    def _check_means(self, model: Any) -> None:
        """Every fit of this theory must see its means; a bulk flow that is held at zero is none."""
        fixed = model.parameterization.constant_params()
        moving = (p.removeprefix(self.prefix) for p in self.input_params if fixed.get(p, 1) != 0)
        names = self.pipeline.means.keys() - ([] if names_flow(moving) else [BulkFlow.name])
        for likelihood in model.likelihood.values():
            fit = getattr(likelihood, "fit", None)
            if isinstance(fit, Fit) and fit.request in self._requests:
                fit.check_mean(sorted(names))

    @cached_property
    def _request(self) -> Request:
        if self._requests:
            return merged(self._requests)
        fitted = self.fitted or {"L_min": 1, "L_max": 60, "model_weights": True}
        if self.output_params and not fitted["model_weights"]:
            raise InputError(
                f"{', '.join(self.output_params)} can be recomputed only with the maps' own "
                "weights; remove and add their likelihood too"
            )
        if self.fitted is None and self.output_params and not self.stacked:
            self.log.warning("No maps or spectra are fitted here, so snr_total is for L = 1 to 60")
        return Request(fitted["L_min"], fitted["L_max"], fitted["L_max"], False)

    @cached_property
    def _summaries(self) -> Summaries:
        table = derived_parameters(self._experiment)
        wanted = {x.family for name, x in table.items() if self.prefix + name in self.output_params}
        multipoles = np.arange(self._request.L_min, self._request.L_max + 1)
        return Summaries(self.pipeline, multipoles, wanted)


class _Stage(HelperTheory):
    """A helper that provides one product, or rejects the point if that is unphysical."""

    def __init__(self, main: VelocityTheory, stage: str, speed: float) -> None:
        self.main = main
        self._stage, self._product = stage, main.product(stage)
        options = {"speed": speed, "stop_at_error": main.stop_at_error}
        super().__init__(options, f"{main.get_name()}.{stage}", timing=bool(main.timer))

    def get_can_provide(self) -> list[str]:
        return [self._product]

    def get_can_support_params(self) -> list[str]:
        return self.main.parameter_names(self._stage)

    @serial_blas()
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        try:
            state[self._product] = self._compute(self.main.values(params, self._stage))
        except UnphysicalError as error:
            self.log.debug("Rejected: %s", error)
            return False
        return True

    def _compute(self, values: Mapping[str, float]) -> Any:
        raise NotImplementedError


class _Structure(_Stage):
    def get_requirements(self) -> dict[str, Any]:
        return boltzmann.requirements()

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        with stopping(self.log):
            self._boltzmann = boltzmann.Boltzmann(provider)
        if unset := self._boltzmann.unset(self.main._experiment.cosmology):
            self.log.warning(
                "The input does not give %s, so CAMB's defaults apply, not the experiment's values",
                ", ".join(unset),
            )

    def _compute(self, values: Mapping[str, float]) -> Any:
        main = self.main
        cosmology = modified(self._boltzmann.cosmology(), main._parts.signals, values)
        return main.pipeline.structure(cosmology), values


class _Response(_Stage):
    def get_requirements(self) -> dict[str, Any]:
        return {self.main.product("structure"): {}}

    def must_provide(self, **requirements: Any) -> None:
        super().must_provide(**requirements)
        self.main.stacked |= "stack" in (requirements.get(self._product) or {})

    def _compute(self, values: Mapping[str, float]) -> Any:
        structure = self.provider.get_result(self.main.product("structure"))[0]
        return self.main.pipeline.response(structure, values, self._fnl)

    @cached_property
    def _fnl(self) -> bool:
        """Whether fNL can be other than zero."""
        fixed = self.provider.model.parameterization.constant_params()
        return fixed.get(self.main._names["fNL"]) != 0


def _checksum(experiment: Experiment) -> str:
    """Options at their defaults are left out, so a release can add some without changing this."""
    defaults = Experiment().record()
    chosen = sorted((k, v) for k, v in experiment.record().items() if v != defaults.get(k))
    return "sha256:" + hashlib.sha256(repr(chosen).encode()).hexdigest()[:16]
