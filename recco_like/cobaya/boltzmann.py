"""A `Cosmology` from whichever Cobaya theories give the background and the linear power."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import Provider
from scipy.interpolate import CubicSpline

from recco_like.cobaya import solver_checks
from recco_like.cobaya.contents import contents
from recco_like.constants import Z_TOP
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.theory.cosmology.primordial import ANY_SPECTRUM
from recco_like.theory.cosmology.state import K_MAX, K_TABLE, Z_BACKGROUND, Z_POWER, Cosmology

_VARIABLES = ("delta_nonu", "delta_tot")
_CAMB_DEFAULTS = {"mnu": 0.06, "nnu": 3.044, "w": -1.0, "wa": 0.0}

#: P(k) must start below this (1/Mpc), where the transfer function is still within 3% of one.
_K_START = 2e-3

#: The cosmologies that some theory holds, by all their numbers.
_in_use: WeakValueDictionary[bytes, Cosmology] = WeakValueDictionary()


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
    """Reads the current state of the theories that meet `requirements`.

    Args:
        provider: Cobaya's.
        with_fnl: Whether fNL may be other than zero, which needs the primordial spectrum.
    """

    def __init__(self, provider: Provider, with_fnl: bool = False) -> None:
        self._provider = provider
        self._solver = provider.requirement_providers["Pk_grid"]
        self._contents = contents(provider, with_fnl)
        solver_checks.check(provider)

    def unset(self, fiducial: Mapping[str, float]) -> list[str]:
        """The fiducial parameters that CAMB is not given, and for which it has another default."""
        if not solver_checks.is_camb(self._solver):
            return []
        given = {*solver_checks.settings(self._provider, self._solver), "H0", "tau"}
        if "sigma8" in given:
            given.add("As")
        if "initial_power_model" in given:
            given |= {"As", "ns"}
        return [
            name
            for name, value in fiducial.items()
            if name not in given and _CAMB_DEFAULTS.get(name) != value
        ]

    def cosmology(self) -> Cosmology:
        """At the point that has just been computed."""
        # Cobaya would take any other error for a rejected point, if told not to stop at errors.
        try:
            fields = self._contents()
            fields |= self._powers(fields["omega_matter"] - fields["omega_cold"])
            fields |= self._background()
        except InputError as error:
            raise LoggedError(self._solver.log, "%s", error) from None
        if fields["primordial"] is None:
            fields["primordial"] = ANY_SPECTRUM
            return _shared(Cosmology(**fields).with_apparent_tilt())
        return _shared(Cosmology(**fields))

    def _powers(self, omega_neutrinos: float) -> dict[str, Array]:
        k, total = self._power("delta_tot")
        # Without massive neutrinos a provider need not tell cold matter from all matter.
        if omega_neutrinos < 1e-9:
            return {"k": k, "cold_power": total, "total_power": total}
        k_cold, cold = self._power("delta_nonu")
        if not np.array_equal(k, k_cold):
            raise InputError(f"{self._solver.get_name()}: P(k) comes on two grids of k")
        return {"k": k, "cold_power": cold, "total_power": total}

    def _background(self) -> dict[str, Array]:
        """dχ/dz = 1/H shows up the wrong units."""
        distances = np.array(self._provider.get_comoving_radial_distance(Z_BACKGROUND))
        rates = np.array(self._provider.get_Hubble(Z_BACKGROUND, units="1/Mpc"))
        if abs(np.trapezoid(1 / rates, Z_BACKGROUND) / distances[-1] - 1) > 0.01:
            raise InputError(
                "comoving_radial_distance is not the integral of 1 / Hubble; they must be in Mpc "
                "and, when asked with units='1/Mpc', in 1/Mpc"
            )
        return {"distances": distances, "hubble_rates": rates}

    def _power(self, variable: str) -> tuple[Array, Array]:
        """k and P (Z_POWER, k), from a grid that may be in any order and hold others' redshifts."""
        what = f"{self._solver.get_name()}: the linear Pk_grid of {variable}"
        try:
            grid = self._provider.get_Pk_grid((variable, variable), nonlinear=False)
        except KeyError:
            raise InputError(f"{what} is missing") from None
        k, z, power = map(np.array, grid)
        if power.shape != (z.size, k.size):
            raise InputError(f"{what} must be (k, z, P[z, k]), but P has the shape {power.shape}")
        if k.min() > _K_START or k.max() < 0.99 * K_MAX or z.min() > 1e-3 or z.max() < Z_TOP - 1e-3:
            raise InputError(
                f"{what} covers k = {k.min():.2g} to {k.max():.2g} and z = {z.min():.2g} to "
                f"{z.max():.2g}; we need k = {_K_START:g} to {K_MAX:g}/Mpc and z = 0 to {Z_TOP:g}"
            )
        return np.sort(k), _on_our_redshifts(z, power[:, np.argsort(k)])


def _shared(cosmology: Cosmology) -> Cosmology:
    """An equal cosmology that another patch's theory already has, or else this one.

    A cosmology keeps the tables that it derives, so the patches then derive them once.
    """
    numbers = [value for value in vars(cosmology).values() if value is not cosmology.primordial]
    numbers.append(cosmology.primordial.curvature(K_TABLE))
    key = b"".join(np.asarray(value, float).tobytes() for value in numbers)
    return _in_use.setdefault(key, cosmology)


def _on_our_redshifts(z: Array, power: Array) -> Array:
    """P (Z_POWER, k) from P (z, k).

    A spline through nearly equal redshifts is noisy, so ours are picked out if they are present.
    The solver may have merged one with a close neighbour, which P ∝ (1 + z)⁻² corrects well enough.
    """
    nearest = np.abs(z - Z_POWER[:, None]).argmin(axis=1)
    if np.allclose(z[nearest], Z_POWER, rtol=0, atol=1e-4):
        growth = (1 + z[nearest]) / (1 + Z_POWER)
        return power[nearest] * (growth**2)[:, None]
    order = np.argsort(z)
    spline = CubicSpline(np.log1p(z[order]), np.log(power[order]))
    return np.exp(spline(np.log1p(Z_POWER)))
