"""The halo model's P(k) at any wavenumber and redshift."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from recco_like import constants
from recco_like.errors import InputError, unknown_name
from recco_like.numerics import Array
from recco_like.parameters import Values
from recco_like.theory.cosmology.state import Cosmology
from recco_like.theory.halos.halo_fields import one_halo, two_halo_factor
from recco_like.theory.halos.mass_function import halo_population, mass_grid
from recco_like.theory.spectra.halo_model import HaloContents, HaloModel

_K_RANGE = (1e-5, 100.0)  # 1/Mpc
_STEP = 0.1  # in ln k
_NEAREST = 1e-3  # No survey has a density at z = 0, so the haloes are taken from here.
_MOST_REDSHIFTS = 1000

# The proper pressure, in eV/cm³, that gives unit Compton y in a proper Mpc.
_UNIT_PRESSURE = constants.ELECTRON_ENERGY / (constants.THOMSON * constants.MPC) / 1.602176634e-13


def halo_power(
    like: HaloModel,
    cosmology: Cosmology,
    values: Values,
    names: list[str],
    k: ArrayLike,
    z: ArrayLike,
) -> Array:
    """`Model.power` of the two fields `names`, with the gas and the survey of `like`."""
    shape = np.shape(z) + np.shape(k)
    k, z = _within("k", k, *_K_RANGE), _within("z", z, 0, constants.Z_TOP)
    if z.size > _MOST_REDSHIFTS:
        raise InputError(f"z has {z.size} values; give at most {_MOST_REDSHIFTS}")
    masses, cut = mass_grid(like.cone.grid.accuracy), like.experiment.cluster_mass_cut
    halos = halo_population(cosmology, np.maximum(z, _NEAREST), masses, cut)
    ln_k = _STEP * np.arange(np.log(k.min()) // _STEP - 3, np.log(k.max()) // _STEP + 5)
    contents = HaloContents(like.gas, like.survey, halos, np.tile(np.exp(ln_k), (z.size, 1)))
    pressure = values["pressure_scale"] * _UNIT_PRESSURE * (1 + z)
    makers = {
        "matter": lambda: contents.matter,
        "electrons": lambda: contents.electrons(values),
        "galaxies": lambda: contents.galaxies(values),
        "pressure": lambda: contents.pressure(values).scaled(pressure),
    }
    for name in names:
        if name not in makers:
            raise InputError(unknown_name("field", name, makers))
    a, b = (makers[name]() for name in names)
    both = np.array([one_halo(halos, a, b, contents.k), two_halo_factor(a, b)])[:, 0, 0]
    single, factor = CubicSpline(ln_k, both, axis=-1)(np.log(k))
    return (single + factor * cosmology.power(k, z)).reshape(shape)


def _within(name: str, given: ArrayLike, low: float, high: float) -> Array:
    try:
        values = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not (values.size and np.all((low <= values) & (values <= high))):
        raise InputError(f"{name} must be one or more numbers from {low:g} to {high:g}")
    return values
