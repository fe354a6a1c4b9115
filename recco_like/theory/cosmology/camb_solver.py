"""Cosmologies and CMB spectra straight from CAMB, for use outside a sampler."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from recco_like import cache
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array
from recco_like.theory.cosmology.primordial import (
    ANY_SPECTRUM,
    PrimordialSpectrum,
    TabulatedPrimordial,
)
from recco_like.theory.cosmology.state import K_MAX, K_TABLE, Z_BACKGROUND, Z_POWER, Cosmology

_Key = tuple[tuple[str, Any], ...]

#: A process keeps its first runs on disk: the fiducial point and a forecast's steps, not a chain.
_RUNS_KEPT = 40
_runs = count()

#: The arguments of CAMB that leave its transfer functions alone.
PRIMORDIAL_NAMES = frozenset(
    {"As", "ns", "nrun", "nrunrun", "pivot_scalar", "r", "nt", "ntrun", "pivot_tensor"}
)

#: The summed mass of neutrinos, in eV, for Ων h² = 1 and CAMB's N_eff of 3.044.
EV_PER_OMNUH2 = 94.0641 / (3.044 / 3) ** 0.75


@dataclass(frozen=True, eq=False)
class PrimaryCMB:
    """Temperature spectra in (dT/T)², from ℓ = 0."""

    lensed: Array  #: to ell_max
    unlensed: Array  #: to ℓ = 2500 at least
    chi_star: float  #: distance to last scattering, Mpc


def solve(parameters: Mapping[str, float]) -> Cosmology:
    """The cosmology for parameters with CAMB's names."""
    _check_signs(parameters)
    return _solve(tuple(sorted(parameters.items())))


def primary_cmb(parameters: Mapping[str, float], ell_max: int) -> PrimaryCMB:
    """The primary CMB for parameters with CAMB's names."""
    _check_signs(parameters)
    # Lensing moves power across a wide range of ℓ, so CAMB always runs well past the peaks.
    lmax = 2500 if ell_max <= 2000 else max(6500, ell_max + 300)
    cmb = _primary_cmb(tuple(sorted(parameters.items())), lmax)
    return PrimaryCMB(cmb.lensed[: ell_max + 1], cmb.unlensed, cmb.chi_star)


def settings(parameters: Mapping[str, Any]) -> Any:
    """A `CAMBparams` from the arguments of `camb.set_params`."""
    _check_signs(parameters)
    # The fluid model cannot cross w = -1; PPF can.
    model = {"dark_energy_model": "ppf" if parameters.get("wa") else "fluid"}
    with running_camb() as camb:
        return camb.set_params(**{**model, **parameters})


def densities(settings: Any) -> dict[str, float]:
    """The fields of a `Cosmology` that a `CAMBparams` holds."""
    return {
        "omega_matter": settings.omegam,
        "omega_cold": settings.omegab + settings.omegac,
        "omega_baryon": settings.omegab,
        "t_cmb": settings.TCMB,
    }


def background(results: Any) -> dict[str, Any]:
    """The fields of a `Cosmology` that a `CAMBdata` holds before any perturbation is solved."""
    return densities(results.Params) | {
        "distances": results.comoving_radial_distance(Z_BACKGROUND),
        "hubble_rates": results.h_of_z(Z_BACKGROUND),
    }


def primordial(settings: Any) -> PrimordialSpectrum:
    """The spectrum that a `CAMBparams` really uses, however it was given."""
    return TabulatedPrimordial(K_TABLE, settings.scalar_power(K_TABLE))


@lru_cache(maxsize=16)
def _solve(key: _Key) -> Cosmology:
    """The primordial spectrum only rescales the power, so CAMB does not run again for it."""
    shape = {name: value for name, value in key if name in PRIMORDIAL_NAMES}
    solved = _run_camb(tuple(item for item in key if item[0] not in shape))
    return solved.with_primordial(primordial(settings(shape)))


@lru_cache(maxsize=16)
def _run_camb(key: _Key) -> Cosmology:
    if next(_runs) < _RUNS_KEPT:
        tables = cache.stored("linear_power", (key, _versions()), lambda: _linear_tables(key))
    else:
        tables = _linear_tables(key)
    fields: dict[str, Any] = dict(tables)
    fields |= {name: float(table) for name, table in tables.items() if table.ndim == 0}
    return Cosmology(primordial=ANY_SPECTRUM, **fields)


def _linear_tables(key: _Key) -> dict[str, Array]:
    options = {"redshifts": Z_POWER[::-1], "WantCls": False}
    with running_camb() as camb:
        results = camb.get_results(settings({"kmax": K_MAX} | dict(key) | options))
    units = {"hubble_units": False, "k_hunit": False}
    k, _, cold = results.get_linear_matter_power_spectrum("delta_nonu", "delta_nonu", **units)
    _, _, total = results.get_linear_matter_power_spectrum("delta_tot", "delta_tot", **units)
    # A modified CAMB may have other defaults, or features of its own.
    ratio = ANY_SPECTRUM.curvature(k) / results.Params.scalar_power(k)
    tables = background(results) | {
        "k": k,
        "cold_power": cold * ratio,
        "total_power": total * ratio,
    }
    return {name: np.array(table, order="C") for name, table in tables.items()}


@lru_cache(maxsize=4)
def _primary_cmb(key: _Key, lmax: int) -> PrimaryCMB:
    def compute() -> dict[str, Any]:
        options = {"lmax": lmax, "lens_potential_accuracy": 1}
        with running_camb() as camb:
            results = camb.get_results(settings(dict(key) | options))
        return {
            "lensed": results.get_lensed_scalar_cls(lmax, raw_cl=True)[:, 0],
            "unlensed": results.get_unlensed_scalar_cls(lmax, raw_cl=True)[:, 0],
            "chi_star": results.tau0 - results.tau_maxvis,
        }

    tables = cache.stored("primary_cmb", (key, lmax, _versions()), compute)
    return PrimaryCMB(tables["lensed"], tables["unlensed"], float(tables["chi_star"]))


def _versions() -> tuple[Any, ...]:
    """CAMB is known by its files, since a modified copy keeps the version number."""
    with running_camb() as camb:
        # Importing pyccl is harmless, but running it lowers this setting for the whole process.
        accuracy = getattr(camb.config, "AccuracyTarget", 0)
        of_camb = (camb.__version__, accuracy, cache.digest(Path(camb.__path__[0])))
    of_package = cache.code("theory/cosmology/camb_solver.py", "theory/cosmology/primordial.py")
    return of_camb, of_package, Z_BACKGROUND, Z_POWER, K_MAX


def _check_signs(parameters: Mapping[str, float]) -> None:
    for name in ("H0", "ombh2", "omch2", "As"):
        if parameters.get(name, 1) <= 0:
            raise UnphysicalError(f"{name} must be positive, not {parameters[name]}")
    if parameters.get("mnu", 0) < 0:
        raise UnphysicalError(f"mnu must not be negative, but is {parameters['mnu']}")


@contextmanager
def running_camb() -> Iterator[ModuleType]:
    """CAMB, imported this late so that Cobaya can first load the user's own copy."""
    import camb

    try:
        yield camb
    except (camb.baseconfig.CAMBError, camb.baseconfig.CAMBValueError) as error:
        raise UnphysicalError(f"CAMB cannot solve this cosmology: {error}") from None
