"""The theory component, and the two helpers that give its stages their own speeds."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model as CobayaModel
from cobaya.theory import HelperTheory, Provider, Theory

from recco_like import log
from recco_like.cobaya import boltzmann, internals
from recco_like.cobaya.approximations import Approximate, check_finished_chain
from recco_like.cobaya.base import PRODUCT, Documented, check_types, check_unchanged, stopping
from recco_like.cobaya.declarations import declarations, degenerate, full_names
from recco_like.errors import InputError, UnphysicalError
from recco_like.forecast import planck
from recco_like.likelihood.band_fit import WavenumberBandFit
from recco_like.likelihood.fit import AngularFit, Request, merged
from recco_like.numerics import serial_blas
from recco_like.parameters import Values, check_physical
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.derived import DerivedParameters
from recco_like.theory.covariance.evaluation import Evaluation
from recco_like.theory.covariance.mean import BulkFlow, names_flow
from recco_like.theory.covariance.pipeline import Pipeline, Prepared, Structure
from recco_like.theory.covariance.shortcut import Shortcut, obstacle
from recco_like.theory.covariance.summaries import derived_parameters
from recco_like.theory.covariance.velocity import VelocityPower
from recco_like.theory.model import Model, for_data
from recco_like.theory.parts import Parts
from recco_like.theory.projection.signals import modified

#: What the derived parameters assume if no maps or band powers are fitted.
_NOTHING_FITTED = {"L_min": 1, "L_max": 60, "model_weights": True}


class VelocityTheory(Theory, Documented, Approximate):
    """The covariance of reconstructed velocities and galaxies: `Model`, as a Cobaya theory.

    It needs a Boltzmann code. The manual's page of options lists its options and parameters.
    """

    file_base_name = "VelocityTheory"
    # Old chains lack these options. It is the checksum that notices a change of `shortcut`.
    _at_resume_prefer_new = (*Theory._at_resume_prefer_new, "fitted", "shared", "shortcut")

    experiment: Any
    noise_terms: list[str] | None
    vary_noise: bool
    accuracy: float
    shortcut: bool
    prefix: str
    shared: list[str] | str | None
    checksum: str | None
    fitted: dict[str, Any] | None

    # Cobaya calls the methods from here to `calculate` in this order.

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Adds the parameters of the chosen experiment."""
        given = input_options or {}
        options = defaults | dict(given)
        with log.call(quiet=True):
            experiment = Experiment.load(options["experiment"])
            params = declarations(
                experiment,
                str(options["prefix"]),
                options["shared"],
                defaults.get("params"),
                given.get("params"),
            )
        internals.replace_given_option(given, "params", params)
        return defaults | {"params": params, "checksum": _checksum(experiment, options["shortcut"])}

    def initialize(self) -> None:
        """Checks the options, and gives each parameter to its stage."""
        with stopping(self.log):
            check_types(self)
            self._experiment = Experiment.load(self.experiment)
            checksum = _checksum(self._experiment, self.shortcut)
            check_unchanged(self.checksum, checksum, "the experiment, or the option shortcut,")
            self.parts = Parts.of(self._experiment, self.vary_noise)
            if "n0" not in self.parts.checked(self.noise_terms):
                raise InputError("noise_terms must include n0, or the covariance is singular")
            #: The name in the input of each parameter.
            self.names = full_names(self._experiment, self.prefix, self.shared)
        self.nuisances = self.parts.parameters
        self._parameters_of_stage: dict[str, list[str]] = {
            "structure": [],
            "response": [],
            "amplitudes": [],
        }
        for name, parameter in self.nuisances.items():
            if name in self.parts.in_structure:
                self._parameters_of_stage["structure"].append(name)
            elif parameter.reshapes_kernel:
                self._parameters_of_stage["response"].append(name)
            else:
                self._parameters_of_stage["amplitudes"].append(name)

        # What the likelihoods ask for.
        self._requests: list[Request] = []
        self._flat_sky_redshifts: list[float] = []
        self._needs_terms = False
        self.stacked = False

    def get_helper_theories(self) -> dict[str, Theory]:
        """The slow and the middle stage. Their speeds are evaluations in a second."""
        response_speed = 10 if self._experiment.has_thin_bins else 150
        return {
            f"{self.get_name()}.structure": _StructureStage(self, "structure", speed=8),
            f"{self.get_name()}.response": _ResponseStage(self, "response", speed=response_speed),
        }

    def get_can_support_params(self) -> list[str]:
        """The amplitudes."""
        return self.parameter_names("amplitudes")

    def get_can_provide_params(self) -> list[str]:
        """The derived parameters."""
        return [self.names[name] for name in derived_parameters(self._experiment)]

    def get_requirements(self) -> dict[str, Any]:
        """The two earlier stages."""
        return {self.product("structure"): {}, self.product("response"): {}}

    def get_can_provide(self) -> list[str]:
        """The terms of the covariance."""
        return [self.prefix + PRODUCT]

    def must_provide(self, **requirements: Any) -> None:
        """Collects what each likelihood needs."""
        super().must_provide(**requirements)
        if self.prefix + PRODUCT not in requirements:
            return
        options = requirements[self.prefix + PRODUCT] or {}
        if "flat_sky_z" in options:
            self._flat_sky_redshifts.append(options["flat_sky_z"])
            return
        self._needs_terms = True
        if "request" in options:
            self._requests.append(options["request"])

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        """Does the one-off work, and warns of sampled parameters that can have no effect."""
        super().initialize_with_provider(provider)
        with stopping(self.log):
            self.log.info(
                "The effective redshift of %sfsigma8_eff is %.3f", self.prefix, self.z_effective
            )
            self._derived.check()
            self._check_means(provider.model)
            self.stages = self._choose_stages(provider)
        if self._requests or self._flat_sky_redshifts:
            internals.record_option(provider.model, self, "fitted", self._fitted)
        if self.stacked and self._requests:
            self.log.info("A stack and a reconstruction are independent only if their maps differ")
        in_input = provider.model.parameterization.sampled_params()
        misuse = planck.misuse(provider.model.info()["likelihood"], in_input)
        if misuse is not None:
            log.warn(misuse)
        self._warn_of_useless([name for name in self.nuisances if self.names[name] in in_input])

    @serial_blas()
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        """The fast stage. The terms are summed only when a likelihood asks, in the form it asks."""
        try:
            amplitudes = self.values(params, "amplitudes")
        except UnphysicalError:
            return False
        _, slow_values = self.provider.get_result(self.product("structure"))
        prepared = self.provider.get_result(self.product("response"))
        values = {**slow_values, **prepared.response.fields.values, **amplitudes}
        if isinstance(self.stages, Shortcut):
            state[self.prefix + PRODUCT] = self.stages.evaluation(prepared, values)
        else:
            state[self.prefix + PRODUCT] = Evaluation(self.stages, prepared, values)
        if want_derived:
            for name, value in self._derived(prepared, values, self._wanted_derived).items():
                state["derived"][self.names[name]] = value
        return True

    def close(self, *args: Any) -> None:
        """At the end of a chain, checks its approximations."""
        check_finished_chain(self)

    @property
    def approximation(self) -> str | None:
        """See `Approximate`."""
        return "the shortcut" if isinstance(self.stages, Shortcut) else None

    def set_exact(self, exact: bool) -> None:
        """See `Approximate`."""
        if isinstance(self.stages, Shortcut):
            self.stages.bypassed = exact

    @property
    def evaluation(self) -> Evaluation:
        """The model at the current point."""
        return self.current_state[self.prefix + PRODUCT]

    @serial_blas()
    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        """The matrices of `Pipeline.terms` at the current point."""
        return self.evaluation.terms

    @cached_property
    def model(self) -> Model:
        """Made once every likelihood has stated its needs, with the weights of their maps."""
        model = Model(
            self._experiment,
            noise_terms=self.noise_terms,
            vary_noise=self.vary_noise,
            accuracy=self.accuracy,
        )
        return for_data(model, *self._request.origins)

    @cached_property
    def pipeline(self) -> Pipeline:
        """It covers every likelihood's request."""
        flow = names_flow(name.removeprefix(self.prefix) for name in self.input_params)
        return self.model.engine.pipeline(self._request.L_top, self._request.galaxies, flow)

    @cached_property
    def stages(self) -> Pipeline | Shortcut:
        """What each step computes. `initialize_with_provider` chooses it, but `post` skips that
        if nothing needs this theory, and may still run its helpers."""
        return self.pipeline

    def _choose_stages(self, provider: Provider) -> Pipeline | Shortcut:
        """The cheapest calculation that serves every likelihood."""
        if self.shortcut:
            fixed = self._constants(provider.model)
            varying = self.nuisances.keys() - fixed.keys()
            cause = self._other_data(provider.model) or obstacle(self.pipeline, varying)
            if cause is None:
                return Shortcut(self.pipeline, fixed)
            self.log.info("The shortcut is not taken, since %s", cause)
        if self._needs_terms:
            return self.pipeline
        # Stacks and flat-sky spectra need no term of the light cone. `snr_total` reads this one.
        return Pipeline(
            fiducial=self.pipeline.fiducial,
            terms=[VelocityPower],
            noise_terms=self.pipeline.layout.chosen,
            vary_noise=self.vary_noise,
            L_top=self._request.L_top,
            galaxies=False,
        )

    def _constants(self, model: CobayaModel) -> dict[str, float]:
        """The nuisances that never change: those that the input fixes, or leaves fiducial."""
        fixed_in_input = model.parameterization.constant_params()
        constants = {}
        for name, parameter in self.nuisances.items():
            if self.names[name] not in model.input_params:
                constants[name] = parameter.fiducial
            elif self.names[name] in fixed_in_input:
                constants[name] = fixed_in_input[self.names[name]]
        return constants

    def may_have_fnl(self, provider: Provider) -> bool:
        """Whether fNL can be other than zero."""
        constants = provider.model.parameterization.constant_params()
        return constants.get(self.names["fNL"]) != 0

    @property
    def z_effective(self) -> float:
        """The redshift of `fsigma8_eff`."""
        return self._derived.z_effective

    def product(self, stage: str) -> str:
        """The name under which a helper provides its result."""
        return f"{self.prefix}velocity_{stage}"

    def parameter_names(self, stage: str) -> list[str]:
        """The parameters of the stage "structure", "response" or "amplitudes"."""
        return [self.names[name] for name in self._parameters_of_stage[stage]]

    def values(self, params: Mapping[str, float], stage: str) -> dict[str, float]:
        """One stage's parameters without the prefix; those not in the input are fiducial."""
        table = self.nuisances
        values = {
            name: params.get(self.names[name], table[name].fiducial)
            for name in self._parameters_of_stage[stage]
        }
        try:
            check_physical(table, values)
        except UnphysicalError:
            raise
        except (TypeError, ValueError):
            name = next(name for name, value in values.items() if not isinstance(value, Real))
            raise LoggedError(
                self.log, "%s must be one number, not %r", self.names[name], values[name]
            ) from None
        return values

    @cached_property
    def _request(self) -> Request:
        if self._requests:
            return merged(self._requests)
        if self.output_params and not self._fitted["model_weights"]:
            raise InputError(
                f"{', '.join(self.output_params)} can be recomputed only with the maps' own "
                "weights; remove and add their likelihood too"
            )
        fits_nothing = self.fitted is None and not self.stacked and not self._flat_sky_redshifts
        if fits_nothing and self.output_params:
            self.log.warning("No maps or spectra are fitted here, so snr_total is for L = 1 to 60")
        L_max = self._fitted["L_max"]
        return Request(L_min=self._fitted["L_min"], L_max=L_max, L_top=L_max, galaxies=False)

    @cached_property
    def _fitted(self) -> dict[str, Any]:
        """What the derived parameters need to know of the likelihoods. The chain keeps it in the
        option `fitted` for `post`, which may run without them."""
        if self._requests:
            request = self._request
            return {
                "L_min": request.L_min,
                "L_max": request.L_max,
                "model_weights": self._has_model_weights(request),
            }
        if self._flat_sky_redshifts:
            return _NOTHING_FITTED | {"z": float(np.mean(self._flat_sky_redshifts))}
        return self.fitted or _NOTHING_FITTED

    def _has_model_weights(self, request: Request) -> bool:
        """Whether the experiment alone gives the estimator that made the data."""
        if self._experiment.estimator_file is not None:
            return True
        return not any(
            origin.measured or origin.record.coverage != 1 or self._experiment.check_origin(origin)
            for origin in request.origins
        )

    @cached_property
    def _derived(self) -> DerivedParameters:
        fits_maps = self._fitted is not _NOTHING_FITTED and "z" not in self._fitted
        return DerivedParameters(
            self.pipeline,
            np.arange(self._request.L_min, self._request.L_max + 1),
            own_maps=fits_maps,
            z=self._fitted.get("z"),
        )

    @cached_property
    def _wanted_derived(self) -> list[str]:
        outputs = set(self.output_params)
        return [
            name for name in derived_parameters(self._experiment) if self.names[name] in outputs
        ]

    def _check_means(self, model: CobayaModel) -> None:
        """Every fit of this theory must see its means; a bulk flow that is held at zero is none."""
        constants = model.parameterization.constant_params()
        not_zero = [name for name in self.input_params if constants.get(name, 1) != 0]
        means = set(self.pipeline.means)
        if not names_flow(name.removeprefix(self.prefix) for name in not_zero):
            means.discard(BulkFlow.name)
        for fit in self._fits(model):
            fit.check_mean(sorted(means))

    def _fits(self, model: CobayaModel) -> list[AngularFit]:
        """The fits of maps and band powers that use this theory."""
        fits = [getattr(likelihood, "fit", None) for likelihood in model.likelihood.values()]
        return [
            fit for fit in fits if isinstance(fit, AngularFit) and fit.request in self._requests
        ]

    def _other_data(self, model: CobayaModel) -> str | None:
        """Why the likelihoods rule out the shortcut, if they do."""
        kinds = {type(fit) for fit in self._fits(model)}
        if kinds != {WavenumberBandFit} or self.stacked or self._flat_sky_redshifts:
            return "it serves only fits of bands in k, from `recco-like bandpowers --k-max`"
        return None

    def _warn_of_useless(self, sampled: list[str]) -> None:
        """Of sampled parameters that do nothing, or only what another does."""
        for name in sorted(self._idle().intersection(sampled)):
            self.log.warning("%s is sampled, but nothing that is fitted depends on it", name)
        for pair in degenerate(self.nuisances, sampled):
            self.log.warning(
                "%s and %s are degenerate, so only their priors tell them apart; fix one", *pair
            )

    def _idle(self) -> set[str]:
        if self._flat_sky_redshifts:
            return set()  # That likelihood knows best what it reads, and says so itself.
        idle = self.parts.idle(list(self.pipeline.parts))
        if not self.stacked:
            return idle
        if not self._requests:
            idle = set(self.nuisances)
        return idle - self.parts.in_stack


class _Stage(HelperTheory):
    """A helper that provides one product, or rejects the point if that is unphysical."""

    def __init__(self, main: VelocityTheory, stage: str, speed: float) -> None:
        self.main = main
        self._stage = stage
        self._product = main.product(stage)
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

    def _compute(self, values: Values) -> Any:
        raise NotImplementedError


class _StructureStage(_Stage):
    """From the Boltzmann code's tables to the haloes and the linear fields on the light cone."""

    def get_requirements(self) -> dict[str, Any]:
        return boltzmann.requirements()

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        with_fnl = self.main.may_have_fnl(provider)
        with stopping(self.log):
            self._boltzmann = boltzmann.Boltzmann(provider, with_fnl)
        unset = self._boltzmann.unset(self.main.parts.experiment.cosmology)
        if unset:
            self.log.warning(
                "The input does not give %s, so CAMB's defaults apply, not the experiment's values",
                ", ".join(unset),
            )

    def _compute(self, values: Values) -> tuple[Structure, Values]:
        cosmology = modified(self._boltzmann.cosmology(), self.main.parts.signals, values)
        return self.main.stages.structure(cosmology), values


class _ResponseStage(_Stage):
    """From the gas, the galaxies and their redshift errors to the spectra of the maps' pieces."""

    def get_requirements(self) -> dict[str, Any]:
        return {self.main.product("structure"): {}}

    def must_provide(self, **requirements: Any) -> None:
        super().must_provide(**requirements)
        if "stack" in (requirements.get(self._product) or {}):
            self.main.stacked = True

    def _compute(self, values: Values) -> Prepared:
        structure, _ = self.provider.get_result(self.main.product("structure"))
        return self.main.stages.response(structure, values, self._with_fnl)

    @cached_property
    def _with_fnl(self) -> bool:
        return self.main.may_have_fnl(self.provider)


def _checksum(experiment: Experiment, shortcut: bool) -> str:
    """Options at their defaults are left out, so a release can add some without changing this."""
    defaults = Experiment().record()
    chosen = [item for item in experiment.record().items() if item[1] != defaults.get(item[0])]
    if shortcut:
        chosen.append(("shortcut", True))
    return "sha256:" + hashlib.sha256(repr(sorted(chosen)).encode()).hexdigest()[:16]
