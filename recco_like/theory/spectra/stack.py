"""The kSZ signal stacked on galaxies, through a compensated aperture."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import j1

from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.errors import InputError
from recco_like.io import curves
from recco_like.numerics import Array, fade, lagrange_matrix, trapezoid_weights
from recco_like.theory.projection.grid import ELL_DEEP, Grid
from recco_like.theory.spectra.fields import SkyFields

#: The widest aperture in arcmin that the sampling of ℓ resolves.
MAX_RADIUS = 60.0

# In arcmin. In radians, this would be a beam of over a degree.
_NARROWEST_BEAM = 0.02

_ELL = np.unique(np.geomspace(1, ELL_DEEP, 8000).round()).astype(int)


class Aperture:
    """The signal in a disc of radius θ, less that in the ring of the same area around it:

        T(θ) = T_CMB v_rms Σ_ℓ |C_ℓ^τg| b_ℓ [2θ J1(ℓθ) - √2 θ J1(√2 ℓθ)]

    τ is the optical depth along the whole line of sight, and v_rms the linear rms of one velocity
    component at the sample's mean redshift (Schaan et al. 2021, arXiv:2009.05557).

    Args:
        grid: The model's grid.
        radii: (radius,) θ in arcmin.
        beam: From `beam_window`.
    """

    def __init__(self, grid: Grid, radii: Any, beam: Array) -> None:
        theta = _checked_radii(radii)[:, None] * ARCMIN
        x = theta * _ELL
        weights = theta * (2 * j1(x) - np.sqrt(2) * j1(np.sqrt(2) * x))
        weights *= beam * trapezoid_weights(_ELL) * fade(_ELL, ELL_DEEP / 2, ELL_DEEP)
        from_nodes = lagrange_matrix(np.log(grid.deep.ell_nodes), np.log(_ELL), points=6)
        self._weights = weights @ from_nodes / (MICROKELVIN * ARCMIN**2)

    def __call__(self, stack: Array) -> Array:
        """T (..., radius) in µK arcmin², from `stack_spectrum` (..., ℓ node)."""
        return stack @ self._weights.T


def stack_spectrum(fields: SkyFields) -> Array:
    """v_rms |C_ℓ^τg|, (sample, ℓ node of `Grid.deep`)."""
    deep = SkyFields(fields.halo_model.deep, fields.values)
    cone = fields.cone
    windows = fields.samples.windows
    cross = deep.spectrum(deep.optical_depth(cone.dchi[None]), deep.galaxies(windows))[:, 0]
    rms_velocity = np.sqrt(cone.cosmology.velocity_variance(windows @ cone.grid.z))
    # Our τ̇ is negative, and a stack is quoted for haloes that move towards us.
    return -(cross * rms_velocity).T


def beam_window(beam: float | str | Path) -> Array:
    """b_ℓ for an `Aperture`, from a Gaussian's FWHM in arcmin or from a table of ℓ and b_ℓ."""
    if isinstance(beam, str | Path):
        return curves.read_applied_beam(beam, ELL_DEEP)[_ELL]
    is_number = isinstance(beam, int | float | np.number) and not isinstance(beam, bool)
    if not (is_number and 0 <= beam < 600):
        raise InputError(f"beam must be a FWHM in arcmin or the path of a table, not {beam!r}")
    if 0 < beam < _NARROWEST_BEAM:
        raise InputError(
            f"beam is a FWHM in arcmin, and {beam:g} is far below any telescope's; if it is in "
            f"radians, give {beam / ARCMIN:.3g}, and for no beam give 0"
        )
    return np.exp(-_ELL * (_ELL + 1.0) * (beam * ARCMIN) ** 2 / (16 * np.log(2)))


def _checked_radii(radii: Any) -> Array:
    """(radius,) in arcmin."""
    try:
        theta = np.atleast_1d(np.asarray(radii, dtype=float))
    except (TypeError, ValueError):
        theta = np.array([])
    if theta.ndim != 1 or not theta.size or not np.all((theta > 0) & (theta <= MAX_RADIUS)):
        raise InputError(f"radii must be a list of arcmin, above 0 and up to {MAX_RADIUS:g}")
    return theta
