"""The spectra of the maps themselves, smoothed for use in the weights and in N0."""

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals, outer_products
from recco_like.projection.grid import ell_interpolation
from recco_like.spectra.sky import MapSpectra
from recco_like.sphere import band_limit


def power_spectra(alms: list[Array], f_sky: float) -> Array:
    """(ℓ, map, map) from complex coefficients, for maps that are zero outside f_sky of the sky."""
    lmax = band_limit(alms[0])
    m = np.arange(lmax + 1)
    starts = m * (2 * lmax + 1 - m) // 2
    spectra = np.zeros((lmax + 1, len(alms), len(alms)))
    for ell in range(lmax + 1):
        modes = np.array([alm[starts[: ell + 1] + ell] for alm in alms], dtype=complex)
        modes[:, 1:] *= np.sqrt(2)
        spectra[ell] = (modes @ modes.conj().T).real / (2 * ell + 1)
    return spectra / f_sky


def smoothed(measured: Array, model: MapSpectra, ell_min: int) -> MapSpectra:
    """The model's spectra, corrected band by band to match the measured ones.

    `measured` is (ℓ, map, map), with the temperature first and then the samples.
    """
    ell = np.arange(len(measured))
    galaxy = ell_interpolation(model.ell_nodes) @ model.galaxy.reshape(len(model.galaxy), -1)
    full = np.zeros_like(measured)
    full[:, 1:, 1:] = galaxy.reshape(-1, *model.galaxy.shape[1:])
    full[:, 0, 0], full[:, 0, 1:], full[:, 1:, 0] = model.temperature, model.cross, model.cross
    scale = outer_products(np.sqrt(np.maximum(diagonals(full), 1e-300)))

    # Overlapping triangular bands, which widen with ℓ and each hold thousands of modes.
    centres = (
        np.linspace(np.sqrt(ell_min + 60), np.sqrt(ell[-1]), max(2, round(np.sqrt(ell[-1]) / 2)))
        ** 2
    )
    hats = np.array([np.interp(ell, centres, row) for row in np.eye(centres.size)]) * (
        ell >= ell_min
    )
    weights = hats * (2 * ell + 1) / (hats @ (2 * ell + 1))[:, None]
    excess = np.tensordot(weights[:, ell_min:], ((measured - full) / scale)[ell_min:], 1)
    full += scale * np.tensordot(hats.T, excess, 1)
    if not (diagonals(full)[ell_min:] > 0).all():
        raise InputError("the maps have no power at some multipoles below ell_max; lower ell_max")
    return MapSpectra(full[:, 0, 0], full[:, 0, 1:], model.ell_nodes, full[model.ell_nodes, 1:, 1:])
