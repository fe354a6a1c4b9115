"""The Cobaya theory that stands in for `camb`."""

from inspect import signature
from typing import Any

import numpy as np
from cobaya.theories.camb import CAMB
from cobaya.theories.camb.camb import CAMBOutputs
from cobaya.theory import Provider, Theory

from recco_like.cobaya.approximations import Approximate, check_finished_chain
from recco_like.cobaya.base import check_types, stopping
from recco_like.cobaya.theory import VelocityTheory
from recco_like.constants import Z_TOP
from recco_like.errors import InputError, UnphysicalError, unknown_name
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.cosmology import camb_solver, emulator
from recco_like.theory.cosmology.fast import FastSolver, at_redshifts, sigma8
from recco_like.theory.cosmology.state import K_MAX, Cosmology

#: The products that CAMB's background gives exactly.
_BACKGROUND = {
    "Hubble",
    "comoving_radial_distance",
    "angular_diameter_distance",
    "angular_diameter_distance_2",
    "Omega_b",
    "Omega_cdm",
    "Omega_nu_massive",
    "CAMBdata",
}
_TODAY = np.zeros(1)
_POWERS = {"delta_nonu": "cold_power", "delta_tot": "total_power"}
_K_TOP = 100.0  # 1/Mpc; within the emulator's range for every H0
_ANGLES = {"cosmomc_theta", "thetastar"}


class FastCosmology(CAMB, Approximate):
    """CAMB's background and derived parameters, with the linear power from an anchored emulator.

    It gives no CMB spectra and no non-linear power; see docs/performance.md.
    """

    file_base_name = "FastCosmology"

    reference: dict[str, float] | None

    #: Unlike `camb`, it lets w cross -1 without being told to.
    _default_dark_energy = "ppf"
    #: Its `CAMBdata` is there without being asked for.
    _keeps_state = True

    @classmethod
    def get_bibtex(cls) -> str:
        """CAMB's papers, and the emulator."""
        return f"{CAMB.get_bibtex()}\n{cls.get_text_file_content('emulator.bibtex')}"

    def initialize(self) -> None:
        """Loads the CAMB that `camb` would have loaded."""
        with stopping(self.log):
            check_types(self)
            for option in ("external_primordial_pk", "use_non_linear_ratio", "requires"):
                if getattr(self, option, None):
                    raise InputError(f"{option} needs camb itself")
            emulator.weights()
        super().initialize()

    def get_helper_theories(self) -> dict[str, Theory]:
        """None: nothing is slow enough to deserve a stage."""
        return {}

    def get_speed(self) -> float:
        """Evaluations in a second."""
        return Theory.get_speed(self)

    def get_can_support_params(self) -> list[str]:
        """CAMB's own."""
        names = self.camb.get_valid_numerical_params(
            transfer_only=True,
            dark_energy_model=self.extra_args.get("dark_energy_model"),
            recombination_model=self.extra_args.get("recombination_model"),
        )
        names |= set(super().get_can_support_params())
        return [*names, *(alias for alias, name in self.renames.items() if name in names)]

    def must_provide(self, **requirements: Any) -> None:
        """Refuses what needs perturbations other than the linear density."""
        super().must_provide(**requirements)
        for product in self.collectors:
            if product not in _BACKGROUND and not _is_emulated(product, self.requested()[product]):
                with stopping(self.log):
                    raise InputError(
                        f"{_described(product)} needs camb itself: FastCosmology gives the "
                        "background, sigma8, and the linear P(k) of matter to "
                        f"k = {_K_TOP:g}/Mpc and z = {Z_TOP:g}"
                    )

    def initialize_with_provider(self, provider: Provider) -> None:
        """Settles the reference point."""
        Theory.initialize_with_provider(self, provider)
        with stopping(self.log):
            self._fixed = self._fixed_arguments()
            self._solver = FastSolver(self._fixed | self._reference_point(provider.model))

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        """Fills the state as `camb` does."""
        point = {self.translate_param(name): _hashable(value) for name, value in params.items()}
        try:
            cosmology, settings, results = self._solve(point)
        except UnphysicalError as error:
            if self.stop_at_error:
                raise
            self.log.debug("Rejected: %s", error)
            return False
        state["CAMBdata"] = results
        for product in self.collectors.keys() - {"CAMBdata"}:
            state[product] = self._product(product, cosmology, results)
        derived = results.get_derived_params() | {"sigma8": sigma8(cosmology, _TODAY).item()}
        outputs = CAMBOutputs(settings, results, derived)
        if want_derived:
            state["derived"] = self._get_derived_output(outputs)
        state["derived_extra"] = {
            name: self._get_derived(name, outputs) for name in self.derived_extra
        }
        return True

    def close(self, *args: Any) -> None:
        """At the end of a chain, compares it with CAMB."""
        check_finished_chain(self)

    @property
    def approximation(self) -> str | None:
        """See `Approximate`."""
        return "FastCosmology"

    def set_exact(self, exact: bool) -> None:
        """See `Approximate`."""
        self._solver.bypassed = exact

    def _solve(self, point: dict[str, Any]) -> tuple[Cosmology, Any, Any]:
        """As `FastSolver.solve`, with As rescaled if the point has a `sigma8`."""
        arguments = self._fixed | point
        wanted_sigma8 = arguments.pop("sigma8", None)
        wanted = {*map(self.translate_param, self.output_params), *self.derived_extra}
        # Recombination is slow, so it is solved only for those who may read it.
        thermal = "CAMBdata" in self.collectors or bool(wanted & {*self.camb.model.derived_names})
        cosmology, settings, results = self._solver.solve(arguments, thermal)
        if wanted_sigma8 is not None:
            results.Params.InitPower.As *= (wanted_sigma8 / sigma8(cosmology, _TODAY).item()) ** 2
            cosmology = cosmology.with_primordial(camb_solver.primordial(results.Params))
        return cosmology, settings, results

    def _product(self, product: Any, cosmology: Cosmology, results: Any) -> Any:
        """One of the products that were asked for, in the form in which `camb` keeps it."""
        if product in _BACKGROUND:
            collector = self.collectors[product]
            return collector.method(results, *collector.args, **collector.kwargs)
        if product == "sigma8_z":
            return sigma8(cosmology, self.z_pool_for_perturbations.values)
        z = self.requested()[product]["z"]
        power = getattr(cosmology, _POWERS[product[-1]])
        return cosmology.k.copy(), z, at_redshifts(power, z)

    def _fixed_arguments(self) -> dict[str, Any]:
        """`extra_args`, without those that choose CAMB's outputs."""
        outputs = {*signature(self.camb.CAMBparams.set_for_lmax).parameters, "kmax", "redshifts"}
        given = self.extra_args | self.initial_power_args
        fixed = {name: _hashable(value) for name, value in given.items() if name not in outputs}
        for name, value in fixed.items():
            if not isinstance(value, str | int | float | tuple | np.generic | None):
                raise InputError(f"extra_args: {name} must be a number or a name, not {value!r}")
        if given.get("kmax", 0) > K_MAX:
            fixed["kmax"] = given["kmax"]
        return fixed

    def _reference_point(self, model: Any) -> dict[str, Any]:
        """A value for each input that moves the transfer functions, as far as one is known.

        The option `reference` comes first, then a fixed parameter's value, then the experiment's.
        """
        constants = model.parameterization.constant_params()
        # A parameter that varies has None.
        inputs = {self.translate_param(name): constants.get(name) for name in self.input_params}
        if any(angle in inputs and inputs[angle] is None for angle in _ANGLES):
            inputs = {name: inputs[name] for name in inputs.keys() - _ANGLES} | {"H0": None}
        for name, value in (self.reference or {}).items():
            if name not in inputs:
                raise InputError("reference: " + unknown_name("input parameter", name, inputs))
            if isinstance(value, bool) or not isinstance(value, int | float | np.number):
                raise InputError(f"reference: {name} must be a number, not {value!r}")

        fiducial = _first_experiment(model).cosmology
        point = {name: fiducial[name] for name in inputs if name in fiducial}
        point |= {name: _hashable(value) for name, value in inputs.items() if value is not None}
        point |= self.reference or {}
        point.pop("sigma8", None)
        return point


def _first_experiment(model: Any) -> Experiment:
    for theory in model.theory.values():
        if isinstance(theory, VelocityTheory):
            return theory.parts.experiment
    return Experiment()


def _hashable(value: Any) -> Any:
    """A list, such as a tabulated w(a), as a tuple, since solved points are kept by value."""
    if isinstance(value, list) or np.ndim(value) > 0:
        return tuple(value)
    return value


def _is_emulated(product: Any, asked: dict[str, Any]) -> bool:
    """Whether a product needs only the linear density, within the emulator's range."""
    linear = ["sigma8_z", *(("Pk_grid", False, name, name) for name in _POWERS)]
    if product not in linear:
        return False
    return asked.get("k_max", 0) <= _K_TOP and max(asked["z"]) <= Z_TOP + 1e-9


def _described(product: str | tuple[Any, ...]) -> str:
    """One of Cobaya's keys, such as ("Pk_grid", True, "Weyl", "Weyl"), in words."""
    if isinstance(product, str):
        return product
    words = {True: "non-linear", False: "linear"}
    return f"this {product[0]} ({', '.join(words.get(part, part) for part in product[1:])})"
