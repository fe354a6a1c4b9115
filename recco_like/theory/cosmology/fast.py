"""A cosmology in milliseconds: CAMB's background, and an emulator anchored to one CAMB run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from recco_like import log
from recco_like.constants import T_CMB
from recco_like.errors import InputError, unknown_name
from recco_like.numerics import Array, serial_blas, spline_matrix
from recco_like.theory.cosmology import camb_solver, emulator
from recco_like.theory.cosmology.state import Z_POWER, Cosmology, CosmologySource

#: What may differ from the reference: the emulator's inputs, other ways to give H0, and what moves
#: the linear power by less than 1e-4.
_FREE = {
    *emulator.RANGES,
    *camb_solver.PRIMORDIAL_NAMES,
    "cosmomc_theta",
    "thetastar",
    "tau",
    "zrei",
    "deltazrei",
    "Alens",
}

#: If w is at least -1, the network extrapolates down to this wa, where DESI's posterior reaches. P
#: and f are then good to 0.3%, against 0.1% within its range. At w = -1.5 the error would be 2%.
_LOWEST_WA = -1.4

# The network is asked at these redshifts, and the logarithm of its ratio is splined in ln(1 + z).
# Above the last, deep in the matter era, that goes on as a straight line.
_TIMES = np.linspace(0, np.log1p(emulator.Z_MAX), 20)
_WITHIN = np.minimum(np.log1p(Z_POWER), _TIMES[-1])
_TO_Z_POWER = spline_matrix(_TIMES, _WITHIN)
_TO_Z_POWER += (np.log1p(Z_POWER) - _WITHIN)[:, None] * spline_matrix(_TIMES, _WITHIN, 1)


class FastSolver:
    """A `CosmologySource`. With θ0 the reference, Δ² the primordial spectrum and E the emulator,

        P(k, z; θ) = P_CAMB(k, z; θ0) · E(k, z; θ) / E(k, z; θ0) · Δ²(k; θ) / Δ²(k; θ0)

    so the emulator's own error cancels near θ0. A point that it does not cover is solved by CAMB,
    with a warning. Points and the reference are arguments of `camb.set_params`.
    """

    def __init__(self, reference: Mapping[str, Any]) -> None:
        emulator.weights()
        self._reference = dict(reference)
        #: While it is true, `solve` gives every point to CAMB, so that the two can be compared.
        self.bypassed = False
        self._cached = lru_cache(maxsize=16)(lambda key: self.solve(dict(key))[0])
        # A step in the primordial spectrum needs no new ratios.
        self._ratios = lru_cache(maxsize=4)(self._emulated_ratios)

    def __call__(self, parameters: Mapping[str, float]) -> Cosmology:
        """The same point gives the same object, so what is derived from it can be reused."""
        return self._cached(tuple(sorted(parameters.items())))

    @serial_blas()
    def solve(
        self, parameters: Mapping[str, Any], thermal: bool = False
    ) -> tuple[Cosmology, Any, Any]:
        """The cosmology, CAMB's settings, and its background, with recombination if `thermal`."""
        settings = camb_solver.settings(parameters)
        with camb_solver.running_camb() as camb:
            results = camb.get_background(settings, no_thermo=not thermal)
        causes = self._uncovered(parameters, settings)
        for cause in causes:
            log.warn(f"The fast cosmology does not cover {cause}: such points go to CAMB, slowly")
        if causes or self.bypassed:
            cosmology = camb_solver.solve(parameters)
        else:
            cold_ratio, total_ratio = self._ratios(**_inputs(settings))
            cosmology = replace(
                self._anchor,
                cold_power=self._anchor.cold_power * cold_ratio,
                total_power=self._anchor.total_power * total_ratio,
                **camb_solver.background(results),
            )
        return cosmology.with_primordial(camb_solver.primordial(settings)), settings, results

    def _emulated_ratios(self, **inputs: float) -> Array:
        """E(θ) / E(θ0) of cold and of all matter, (2, Z_POWER, k)."""
        ln_power = emulator.ln_power(inputs, self._anchor.k, np.expm1(_TIMES))
        return np.exp(_TO_Z_POWER @ (ln_power - self._emulated_anchor))

    def _uncovered(self, parameters: Mapping[str, Any], settings: Any) -> list[str]:
        """Why the emulator cannot serve this point; empty if it can."""
        causes = _faults(settings)
        for name in sorted({*parameters, *self._reference} - _FREE):
            if parameters.get(name) != self._reference.get(name):
                causes.append(f"a change of {name}")
        if causes:
            # The reference may then lack an input, such as a table of w(a), and be no cosmology.
            return causes
        return self._reference_faults

    @cached_property
    def _reference_faults(self) -> list[str]:
        return _faults(camb_solver.settings(self._reference))

    @cached_property
    def _anchor(self) -> Cosmology:
        """CAMB's own cosmology at the reference point."""
        return camb_solver.solve(self._reference)

    @cached_property
    def _emulated_anchor(self) -> Array:
        """ln E(θ0)."""
        inputs = _inputs(camb_solver.settings(self._reference))
        return emulator.ln_power(inputs, self._anchor.k, np.expm1(_TIMES))


def source(choice: str | CosmologySource, reference: Mapping[str, float]) -> CosmologySource:
    """The source called "camb" or "fast", or else a function of the user's own."""
    if callable(choice):
        return choice
    if choice not in ("camb", "fast"):
        raise InputError(unknown_name("cosmology", choice, ("camb", "fast")))
    if choice == "fast":
        return FastSolver(reference)
    return camb_solver.solve


def at_redshifts(power: Array, z: Array) -> Array:
    """A new table (z, k) from one on Z_POWER."""
    if np.isin(z, Z_POWER).all():
        return power[Z_POWER.searchsorted(z)]
    return np.exp(spline_matrix(np.log1p(Z_POWER), np.log1p(z)) @ np.log(power))


def sigma8(cosmology: Cosmology, z: Array) -> Array:
    """The rms of all matter in spheres of radius R = 8 Mpc/h, with CAMB's trapezoid rule.

    σ² = ∫ dln k  k³ P(k, z) / 2π² · [3 j1(kR) / kR]²
    """
    k = cosmology.k
    x = 8 * k / cosmology.h
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    integral = np.trapezoid(k**3 * at_redshifts(cosmology.total_power, z) * window**2, np.log(k))
    return np.sqrt(integral / 2) / np.pi


def _inputs(settings: Any) -> dict[str, float]:
    """The emulator's inputs, from what CAMB made of its own."""
    states = settings.nu_mass_eigenstates if settings.omnuh2 else 0
    numbers = np.array(settings.nu_mass_numbers[:states], dtype=int)
    shares = np.repeat(np.array(settings.nu_mass_fractions[:states]) / numbers, numbers)
    lightest, middle, _ = np.sort([0, 0, 0, *shares])[-3:]
    point = {name: getattr(settings, name) for name in ("ombh2", "omch2", "H0")}
    point |= {name: getattr(settings.DarkEnergy, name) for name in ("w", "wa")}
    point["mnu"] = camb_solver.EV_PER_OMNUH2 * settings.omnuh2
    return point | {"lightest": lightest, "middle": middle}


def _faults(settings: Any) -> list[str]:
    """What sets a `CAMBparams` apart from the cosmologies that the network was trained on."""
    energy = settings.DarkEnergy
    with camb_solver.running_camb() as camb:
        plain = type(energy) in (camb.dark_energy.DarkEnergyFluid, camb.dark_energy.DarkEnergyPPF)
    if not plain or energy.use_tabulated_w or energy.cs2 != 1:
        return ["dark energy beyond w and wa"]
    point = _inputs(settings)
    ranges = dict(emulator.RANGES)
    if point["w"] >= -1:
        ranges["wa"] = (_LOWEST_WA, ranges["wa"][1])
    covered = {
        f"{name} outside {low:g} to {high:g}": low <= point[name] <= high
        for name, (low, high) in ranges.items()
    }
    covered |= {
        "nnu other than 3.044": abs(settings.N_eff - 3.044) < 0.05,
        "sterile neutrinos": settings.num_nu_massive <= 3,
        f"TCMB other than {T_CMB}": abs(settings.TCMB - T_CMB) < 0.01,
        "YHe outside 0.23 to 0.26": 0.23 <= settings.YHe <= 0.26,
        "curvature": settings.omk == 0,
    }
    return [cause for cause, inside in covered.items() if not inside]
