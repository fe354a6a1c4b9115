"""The theory component, and the two helpers that give its stages their own speeds."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from cobaya.theory import HelperTheory, Provider, Theory

from recco_like.cobaya import boltzmann
from recco_like.cobaya.base import PRODUCT, check_types, check_unchanged, stopping
from recco_like.config.experiment import Experiment
from recco_like.config.parameters import (
    Nuisance,
    check_physical,
    is_galaxy_parameter,
    nuisances,
)
from recco_like.covariance.pipeline import Pipeline, checked_terms
from recco_like.errors import InputError, UnphysicalError
from recco_like.estimator.fiducial import Fiducial
from recco_like.likelihood.fit import Request, merged
from recco_like.numerics import serial_blas

_DERIVED = {"fsigma8_eff": r"f\sigma_8(z_{\rm eff})", "snr_total": r"S/N"}


class VelocityTheory(Theory):
    """The covariance of reconstructed velocities and galaxies; see docs/options.md."""

    file_base_name = "VelocityTheory"

    experiment: Any
    noise_terms: list[str] | None
    vary_noise: bool
    accuracy: float
    prefix: str
    checksum: str | None

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Adds the nuisance parameters of the chosen experiment."""
        options = defaults | dict(input_options or {})
        experiment, prefix = Experiment.load(options["experiment"]), str(options["prefix"])
        params = {name: _declaration(nuisance) for name, nuisance in nuisances(experiment).items()}
        params |= {name: {"derived": True, "latex": latex} for name, latex in _DERIVED.items()}
        params = {prefix + name: declaration for name, declaration in params.items()}
        return defaults | {"params": params, "checksum": _checksum(experiment)}

    def initialize(self) -> None:
        """Checks the options."""
        with stopping(self.log):
            check_types(self)
            self._experiment = Experiment.load(self.experiment)
            check_unchanged(self.checksum, _checksum(self._experiment), "the experiment")
            self._terms = checked_terms(self.noise_terms)
            if "n0" not in self._terms:
                raise InputError("noise_terms must include n0, or the covariance is singular")
        self.nuisances = nuisances(self._experiment)
        self._requests: list[Request] = []

    def get_helper_theories(self) -> dict[str, Theory]:
        """The slow and the middle stage."""
        stages = {"structure": (_Structure, 8), "response": (_Response, 150)}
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
        return self.parameter_names(reshaping=False)

    def must_provide(self, **requirements: Any) -> None:
        """Collects what each likelihood needs."""
        super().must_provide(**requirements)
        if options := requirements.get(self.prefix + PRODUCT):
            self._requests.append(options["request"])

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        """Does the one-off work, and warns of sampled parameters that can have no effect."""
        super().initialize_with_provider(provider)
        with stopping(self.log):
            pipeline = self.pipeline
        self.log.info(
            "The effective redshift of %sfsigma8_eff is %.3f", self.prefix, self.z_effective
        )
        sampled = provider.model.parameterization.sampled_params()
        idle = {
            name for name in self.nuisances if is_galaxy_parameter(name) and not pipeline.galaxies
        }
        if "cal" not in self._terms:
            idle.add("cal_variance")
        if self._experiment.field == "transverse" and not self.vary_noise:
            idle.add("electron_A")
        for name in sorted(idle):
            if self.prefix + name in sampled:
                self.log.warning("%s is sampled, but nothing that is fitted depends on it", name)

    @cached_property
    def z_effective(self) -> float:
        """The redshift of `fsigma8_eff`."""
        return self.pipeline.effective_redshift(self._multipoles)

    @cached_property
    def pipeline(self) -> Pipeline:
        """Made once every likelihood has stated its needs."""
        request = self._request
        if self.vary_noise and request.measured is not None:
            raise InputError("vary_noise cannot be used with maps whose N0 was measured")
        fiducial = Fiducial(self._experiment, self.accuracy, request.measured, request.coverage)
        return Pipeline(fiducial, request.L_top, self._terms, self.vary_noise, request.galaxies)

    @serial_blas()
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        """The fast stage."""
        response = self.provider.get_result(self.product("response"))
        try:
            values = self.values(params, reshaping=False)
        except UnphysicalError:
            return False
        state[self.prefix + PRODUCT] = self.pipeline.terms(response, values)
        if want_derived:
            state["derived"] |= {
                self.prefix + "fsigma8_eff": self.provider.get_result(self.product("structure"))[1],
                self.prefix + "snr_total": self.pipeline.signal_to_noise(
                    response, values, self._multipoles
                ),
            }
        return True

    def product(self, stage: str) -> str:
        """The name under which a helper provides its result."""
        return f"{self.prefix}velocity_{stage}"

    def parameter_names(self, reshaping: bool) -> list[str]:
        """The parameters of the middle stage, or of the fast one."""
        return [
            self.prefix + p for p, n in self.nuisances.items() if n.reshapes_kernel == reshaping
        ]

    def values(self, params: Mapping[str, float], reshaping: bool) -> dict[str, float]:
        """One stage's parameters without the prefix, checked against their physical ranges."""
        names = self.parameter_names(reshaping)
        values = {name.removeprefix(self.prefix): params[name] for name in names}
        check_physical(self.nuisances, values)
        return values

    @cached_property
    def _request(self) -> Request:
        return merged(self._requests or [Request(1, 60, 60, False)])

    @cached_property
    def _multipoles(self) -> np.ndarray:
        return np.arange(self._request.L_min, self._request.L_max + 1)


class _Stage(HelperTheory):
    """A helper that provides one product, or rejects the point if that is unphysical."""

    def __init__(self, main: VelocityTheory, stage: str, speed: float) -> None:
        self._main = main
        self._product = main.product(stage)
        options = {"speed": speed, "stop_at_error": main.stop_at_error}
        super().__init__(options, f"{main.get_name()}.{stage}", timing=bool(main.timer))

    def get_can_provide(self) -> list[str]:
        return [self._product]

    @serial_blas()
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        try:
            state[self._product] = self._compute(params)
        except UnphysicalError as error:
            self.log.debug("Rejected: %s", error)
            return False
        return True

    def _compute(self, params: Mapping[str, float]) -> Any:
        raise NotImplementedError


class _Structure(_Stage):
    def get_requirements(self) -> dict[str, Any]:
        return boltzmann.requirements()

    @serial_blas()
    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        with stopping(self.log):
            self._boltzmann = boltzmann.Boltzmann(provider)
        if unset := self._boltzmann.unset(self._main.pipeline.fiducial.experiment.cosmology):
            self.log.warning(
                "The input does not give %s, so CAMB's defaults apply, not the experiment's values",
                ", ".join(unset),
            )

    def _compute(self, params: Mapping[str, float]) -> Any:
        cosmology = self._boltzmann.cosmology()
        return self._main.pipeline.structure(cosmology), cosmology.fsigma8(self._main.z_effective)


class _Response(_Stage):
    def get_requirements(self) -> dict[str, Any]:
        return {self._main.product("structure"): {}}

    def get_can_support_params(self) -> list[str]:
        return self._main.parameter_names(reshaping=True)

    def _compute(self, params: Mapping[str, float]) -> Any:
        structure, _ = self.provider.get_result(self._main.product("structure"))
        return self._main.pipeline.response(structure, self._main.values(params, reshaping=True))


def _declaration(nuisance: Nuisance) -> dict[str, Any]:
    """A parameter in Cobaya's form. Fixed ones keep a ref and a proposal, for when freed."""
    declaration: dict[str, Any] = {
        "ref": {"dist": "norm", "loc": nuisance.fiducial, "scale": nuisance.step / 2},
        "proposal": nuisance.step,
        "latex": nuisance.latex,
    }
    if nuisance.uniform is not None:
        return declaration | {"prior": dict(zip(("min", "max"), nuisance.uniform, strict=True))}
    if nuisance.gaussian is not None:
        prior = {"dist": "norm", "loc": nuisance.fiducial, "scale": nuisance.gaussian}
        return declaration | {"prior": prior}
    return declaration | {"value": nuisance.fiducial}


def _checksum(experiment: Experiment) -> str:
    """Options at their defaults are left out, so a release can add some without changing this."""
    defaults = Experiment().record()
    chosen = sorted((k, v) for k, v in experiment.record().items() if v != defaults[k])
    return "sha256:" + hashlib.sha256(repr(chosen).encode()).hexdigest()[:16]
