"""Settings of a Boltzmann code that we cannot honour, and points that it would drop in silence."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.theory import Provider, Theory

from recco_like import log
from recco_like.cobaya import internals
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.theory.cosmology.state import Z_POWER

FLAT = "curvature is not handled; the universe must be flat"

_CURVATURE = re.compile(r"(om(ega)?_?k|ok)_?(0|h2)?|omega_?curv\w*|curvature", re.IGNORECASE)

#: How many points of the prior are tried for ones that the solver would drop.
_DRAWS = 2000

#: The most redshifts that CAMB takes, and the length of the text in which CLASS receives them.
_CAMB_REDSHIFTS = 256
_CLASS_CHARACTERS = 1023


@dataclass(frozen=True)
class _Varying:
    """A setting that is the current value of one of the model's parameters."""

    name: str


def solvers(provider: Provider) -> list[Theory]:
    """The provider of the linear power, then that of the background if it is another."""
    of_power = provider.requirement_providers["Pk_grid"]
    of_background = provider.requirement_providers["Hubble"]
    if of_background is of_power:
        return [of_power]
    return [of_power, of_background]


def is_camb(solver: Theory) -> bool:
    """Whether it is Cobaya's `camb`, or a subclass such as `FastCosmology`."""
    return hasattr(solver, "initial_power_args")


def settings(provider: Provider, solver: Theory) -> dict[str, Any]:
    """The model's parameters and the solver's fixed arguments, under the solver's names."""
    constants = provider.model.parameterization.constant_params()
    renames = getattr(solver, "renames", {})
    given = {}
    for name in provider.model.input_params:
        given[renames.get(name, name)] = constants.get(name, _Varying(name))
    for arguments in ("extra_args", "initial_power_args"):
        given |= getattr(solver, arguments, None) or {}
    return given


def reader(provider: Provider, setting: Any) -> Callable[[], Any]:
    """A function that gives the current value of one of the `settings`."""
    if isinstance(setting, _Varying):
        return lambda: provider.params[setting.name]
    return lambda: setting


def check(provider: Provider) -> None:
    """Refuses or warns at start-up, and sees to it that a failed point is reported later."""
    for solver in solvers(provider):
        given = settings(provider, solver)
        _check_settings(given)
        _check_redshifts(solver)
        if is_camb(solver):
            default = getattr(solver, "_default_dark_energy", "fluid")
            _check_camb_prior(provider.model, given, given.get("dark_energy_model") or default)
        elif _is_no(given.get("use_ppf", "yes")):
            w, wa = _draws(provider.model, given, {"w0_fld": -1, "wa_fld": 0})
            _refuse_crossing((1 + w) * (1 + w + wa) <= 0, "use_ppf: 'yes'")
        for component in provider.model.theory.values():
            # CAMB's transfer functions are computed by a helper, which may fail by itself.
            if solver in (component, getattr(component, "cobaya_camb", None)):
                _report_failures(component, solver)


def _check_settings(given: Mapping[str, Any]) -> None:
    """Refuses curvature, isocurvature and the wrong gauge, in CAMB's or in CLASS's words."""
    for name, value in given.items():
        if _CURVATURE.fullmatch(name) and (isinstance(value, _Varying) or float(value or 0)):
            raise InputError(f"{name}: {FLAT}")

    isocurvature = "isocurvature is not handled; the fluctuations must be adiabatic"
    if given.get("scalar_initial_condition", 1) not in (1, "initial_adiabatic"):
        raise InputError(f"scalar_initial_condition: {isocurvature}")
    if isinstance(given.get("ic"), str) and given["ic"].strip().lower() != "ad":
        raise InputError(f"ic: {isocurvature}")

    newtonian = "new" in str(given.get("gauge")).lower()
    if newtonian and not _is_no(given.get("matter_source_in_current_gauge", "no")):
        raise InputError("matter_source_in_current_gauge: we need P(k) in the comoving gauge")


def _check_redshifts(solver: Theory) -> None:
    """With too many, CAMB drops every point, and CLASS writes past the end of its buffer."""
    arguments = getattr(solver, "extra_args", None) or {}
    too_many = len(arguments.get("redshifts", ())) > _CAMB_REDSHIFTS and hasattr(solver, "camb")
    if too_many or len(str(arguments.get("z_pk", ""))) > _CLASS_CHARACTERS:
        raise InputError(
            f"{solver.get_name()} is asked for P(k) at more redshifts than it can take; we need "
            f"{Z_POWER.size}, so ask for fewer in the other components"
        )


def _is_no(flag: Any) -> bool:
    """As CLASS reads a flag: by its first letter."""
    return str(flag)[:1].lower() in ("n", "f")


def _check_camb_prior(model: Model, given: Mapping[str, Any], dark_energy: Any) -> None:
    w, wa, mnu = _draws(model, given, {"w": -1, "wa": 0, "mnu": 0})
    if str(getattr(dark_energy, "__name__", dark_energy)) in ("fluid", "DarkEnergyFluid"):
        # CAMB's fluid refuses every evolving w that is ever below -1.
        phantom = (wa != 0) & (np.minimum(w, w + wa) < -1 - 1e-6)
        _refuse_crossing(phantom, "dark_energy_model: ppf")
    if np.any(w + wa > 0):
        log.warn(
            "w, wa: the prior reaches w + wa > 0, where CAMB drops every point; narrow it, or "
            "state that cut as a prior of your own"
        )
    if np.any(mnu < 0):
        log.warn("mnu: the prior reaches below zero, which CAMB takes for zero; start it at 0")


def _refuse_crossing(dropped: Array, remedy: str) -> None:
    if dropped.any():
        raise InputError(
            f"w, wa: {dropped.mean():.1%} of the prior has dark energy that reaches or crosses "
            f"w = -1, which the solver would drop in silence; add {remedy} to its extra_args"
        )


def _draws(model: Model, given: Mapping[str, Any], defaults: Mapping[str, float]) -> Array:
    """(setting, draw) over the prior. Drawing sees through functions and external priors."""
    chosen = [given.get(name, default) for name, default in defaults.items()]
    varying = any(isinstance(setting, _Varying) for setting in chosen)
    if not varying or not model.prior.d():
        constants = [np.nan if isinstance(setting, _Varying) else setting for setting in chosen]
        return np.array(constants, dtype=float)[:, None]
    rows = []
    for point in model.prior.sample(_DRAWS, True, np.random.default_rng(0)):
        values = model.parameterization.to_input(point)
        if np.isfinite(sum(model.prior.logps_external(values))):
            rows.append([values[x.name] if isinstance(x, _Varying) else x for x in chosen])
    return np.array(rows, dtype=float).reshape(-1, len(chosen)).T


def _report_failures(component: Theory, solver: Theory) -> None:
    def report(params: Mapping[str, Any], cause: str) -> None:
        point = ", ".join(f"{name} = {_short(value)}" for name, value in params.items())
        log.warn(
            f"{solver.get_name()} failed at {point}. Such points are dropped, which cuts the "
            f"prior; narrow that, or change the solver's settings. {cause}"
        )

    internals.watch_failures(component, {component.log, solver.log}, report)


def _short(value: Any) -> str:
    """A parameter's value, which may be a list, as for a tabulated w(a), or even a name."""
    if isinstance(value, int | float | np.number):
        return f"{value:g}"
    return " ".join(str(value).split())
