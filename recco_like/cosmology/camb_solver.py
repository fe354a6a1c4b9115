"""Cosmologies and CMB spectra straight from CAMB, for use outside a sampler."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from recco_like import cache
from recco_like.cosmology.state import K_MAX, Z_BACKGROUND, Z_POWER, Cosmology, Primordial
from recco_like.errors import InputError, UnphysicalError
from recco_like.numerics import Array

_Key = tuple[tuple[str, float], ...]

#: A process keeps its first runs on disk: the fiducial point and a forecast's steps, not a chain.
_RUNS_KEPT = 40
_runs = count()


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


@lru_cache(maxsize=16)
def _solve(key: _Key) -> Cosmology:
    """As and ns only rescale the linear power, so CAMB does not run again for them."""
    shape = {name: value for name, value in key if name in ("As", "ns")}
    solved = _run_camb(tuple(item for item in key if item[0] not in shape))
    primordial = replace(solved.primordial, **shape)
    ratio = primordial.potential_power(solved.k) / solved.primordial.potential_power(solved.k)
    powers = solved.cold_power * ratio, solved.total_power * ratio
    return replace(solved, primordial=primordial, cold_power=powers[0], total_power=powers[1])


@lru_cache(maxsize=16)
def _run_camb(key: _Key) -> Cosmology:
    if next(_runs) < _RUNS_KEPT:
        tables = cache.stored("linear_power", (key, _versions()), lambda: _linear_tables(key))
    else:
        tables = _linear_tables(key)
    matter, cold, baryon, amplitude, tilt = map(float, tables.pop("numbers"))
    return Cosmology(matter, cold, baryon, Primordial(amplitude, tilt), **tables)


def _linear_tables(key: _Key) -> dict[str, Array]:
    with _camb() as camb:
        settings = _settings(camb, key, redshifts=Z_POWER[::-1], kmax=K_MAX, WantCls=False)
        results = camb.get_results(settings)
    (k, _, cold), (_, _, total) = (
        results.get_linear_matter_power_spectrum(name, name, hubble_units=False, k_hunit=False)
        for name in ("delta_nonu", "delta_tot")
    )
    densities = settings.omegam, settings.omegab + settings.omegac, settings.omegab
    return {
        "numbers": np.array([*densities, settings.InitPower.As, settings.InitPower.ns]),
        "distances": results.comoving_radial_distance(Z_BACKGROUND),
        "hubble_rates": results.h_of_z(Z_BACKGROUND),
        "k": k,
        "cold_power": np.ascontiguousarray(cold),
        "total_power": np.ascontiguousarray(total),
    }


@lru_cache(maxsize=4)
def _primary_cmb(key: _Key, lmax: int) -> PrimaryCMB:
    def compute() -> dict[str, Any]:
        with _camb() as camb:
            results = camb.get_results(_settings(camb, key, lmax=lmax, lens_potential_accuracy=1))
        return {
            "lensed": results.get_lensed_scalar_cls(lmax, raw_cl=True)[:, 0],
            "unlensed": results.get_unlensed_scalar_cls(lmax, raw_cl=True)[:, 0],
            "chi_star": results.tau0 - results.tau_maxvis,
        }

    tables = cache.stored("primary_cmb", (key, lmax, _versions()), compute)
    return PrimaryCMB(tables["lensed"], tables["unlensed"], float(tables["chi_star"]))


def _versions() -> tuple[Any, ...]:
    """CAMB is known by its files, since a modified copy keeps the version number."""
    spec = find_spec("camb")
    if spec is None or spec.origin is None:
        raise InputError("CAMB cannot be imported; install it with 'pip install camb'")
    ours = cache.code("cosmology/camb_solver.py"), Z_BACKGROUND, Z_POWER, K_MAX
    return cache.digest(Path(spec.origin).parent), *ours


def _check_signs(parameters: Mapping[str, float]) -> None:
    for name in ("H0", "ombh2", "omch2", "As"):
        if parameters.get(name, 1) <= 0:
            raise UnphysicalError(f"{name} must be positive, not {parameters[name]}")
    if parameters.get("mnu", 0) < 0:
        raise UnphysicalError(f"mnu must not be negative, but is {parameters['mnu']}")


def _settings(camb: ModuleType, key: _Key, **options: Any) -> Any:
    parameters = dict(key)
    # The fluid model cannot cross w = -1; PPF can.
    model = "ppf" if parameters.get("wa") else "fluid"
    return camb.set_params(dark_energy_model=model, **parameters, **options)


@contextmanager
def _camb() -> Iterator[ModuleType]:
    """Imported this late so that Cobaya can first load the user's own CAMB."""
    import camb

    try:
        yield camb
    except (camb.baseconfig.CAMBError, camb.baseconfig.CAMBValueError) as error:
        raise UnphysicalError(f"CAMB cannot solve this cosmology: {error}") from None
