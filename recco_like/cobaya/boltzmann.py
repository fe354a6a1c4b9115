"""A `Cosmology` from Cobaya's camb or classy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.theory import Provider
from scipy.interpolate import CubicSpline

from recco_like.cosmology.state import K_MAX, Z_BACKGROUND, Z_POWER, Cosmology, Primordial
from recco_like.errors import InputError
from recco_like.numerics import Array

_VARIABLES = ("delta_nonu", "delta_tot")
_DEFAULTS = {"mnu": 0.06, "nnu": 3.044, "w": -1.0, "wa": 0.0}

# No requirement gives these from both codes, and naming one of them as a requirement would take
# it away from classy's inputs. So they are asked of the solver directly.
_EXTRAS = {
    "CAMB": ("omegam", "omegab", "omegac", "As"),
    "classy": ("CLASS_background", "Omega_m", "A_s", "n_s"),
}


def requirements() -> dict[str, Any]:
    """Fresh each time, because the solvers take them apart."""
    return {
        "Hubble": {"z": Z_BACKGROUND.copy()},
        "comoving_radial_distance": {"z": Z_BACKGROUND.copy()},
        "Pk_grid": {
            "z": Z_POWER.copy(),
            "k_max": K_MAX,
            "nonlinear": False,
            "vars_pairs": [(name, name) for name in _VARIABLES],
        },
    }


class Boltzmann:
    """Reads the solver's current state."""

    def __init__(self, provider: Provider) -> None:
        self._provider = provider
        self._solver = solver = provider.requirement_providers["Hubble"]
        kinds = [cls.__name__ for cls in type(solver).__mro__ if cls.__name__ in _EXTRAS]
        if not kinds:
            raise InputError(f"the Boltzmann code must be camb or classy, not {solver.get_name()}")
        self._kind = kinds[0]
        if getattr(solver, "external_primordial_pk", False):
            raise InputError("external_primordial_pk is not supported")
        constants = provider.model.parameterization.constant_params() | solver.extra_args
        self._inputs = inputs = [
            *provider.model.parameterization.input_params(),
            *solver.extra_args,
        ]
        for name in inputs:
            if name.lower() in ("omk", "omega_k", "omegak") and constants.get(name) != 0:
                raise InputError(f"{name}: curvature is not handled; the universe must be flat")
        solver.must_provide(**dict.fromkeys(_EXTRAS[self._kind]))

    def unset(self, fiducial: Mapping[str, float]) -> list[str]:
        """The fiducial parameters that CAMB is not given, and for which it has another default."""
        if self._kind != "CAMB":
            return []
        given = {self._solver.translate_param(name) for name in self._inputs}
        given |= {"H0", "tau"} | ({"As"} if "sigma8" in given else set())
        return [p for p, value in fiducial.items() if p not in given and _DEFAULTS.get(p) != value]

    def cosmology(self) -> Cosmology:
        """At the point that the solver has just computed."""
        solver, provider = self._solver, self._provider
        given = solver.extra_args | {
            solver.translate_param(p): v for p, v in provider.params.items()
        }
        if self._kind == "CAMB":
            matter, baryons, dark, amplitude = map(solver.get_param, _EXTRAS["CAMB"])
            cold, defaults = baryons + dark, solver.camb.CAMBparams().InitPower
            shape = (given.get(p, getattr(defaults, p)) for p in ("ns", "pivot_scalar", "nrun"))
            primordial = Primordial(amplitude, *shape)
        else:
            matter, amplitude, tilt = map(solver.get_param, _EXTRAS["classy"][1:])
            today = {name: values[-1] for name, values in solver.get_CLASS_background().items()}
            baryons, dark = (today[f"(.)rho_{x}"] / today["(.)rho_crit"] for x in ("b", "cdm"))
            cold = baryons + dark
            primordial = Primordial(
                amplitude, tilt, given.get("k_pivot", 0.05), given.get("alpha_s", 0)
            )
        (k, cold_power), (_, total_power) = (self._power(name) for name in _VARIABLES)
        return Cosmology(
            omega_matter=matter,
            omega_cold=cold,
            omega_baryon=baryons,
            primordial=primordial,
            distances=provider.get_comoving_radial_distance(Z_BACKGROUND),
            hubble_rates=provider.get_Hubble(Z_BACKGROUND, units="1/Mpc"),
            k=k,
            cold_power=cold_power,
            total_power=total_power,
        )

    def _power(self, variable: str) -> tuple[Array, Array]:
        """k and P (Z_POWER, k), from a grid that may be in any order and hold others' redshifts."""
        k, z, power = self._provider.get_Pk_grid((variable, variable), nonlinear=False)
        nearest = np.abs(z - Z_POWER[:, None]).argmin(axis=1)
        # A spline through nearly equal redshifts is noisy, so ours are picked out if present.
        if np.allclose(z[nearest], Z_POWER, rtol=0, atol=1e-4):
            return k.copy(), power[nearest] * (((1 + z[nearest]) / (1 + Z_POWER)) ** 2)[:, None]
        order = np.argsort(z)
        return k.copy(), np.exp(
            CubicSpline(np.log1p(z[order]), np.log(power[order]))(np.log1p(Z_POWER))
        )
