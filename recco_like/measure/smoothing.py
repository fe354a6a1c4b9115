"""Measured spectra, made smooth enough for the weights and for N0.

Weights that followed the noise of the measured spectra would correlate with the maps that they
weight, and N0 would then be too low. So the data only correct the model in wide bands.
"""

import numpy as np

from recco_like.data.filters import MapSpectra
from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals, ell_interpolation, outer_products, transposed

#: No measured correlation of the temperature with a sample is taken to be larger than this.
MAX_CORRELATION = 0.85

#: A map whose power is off by more than this factor takes nothing from the model's spectrum.
_FAR_OFF = 3

_NO_POWER = "the maps have no power at some multipoles below ell_max; lower ell_max"


def smoothed(measured: Array, model: MapSpectra, ell_min: int, f_sky: float) -> MapSpectra:
    """The model's spectra, corrected band by band to match the measured ones.

    `measured` is (ℓ, map, map), with the temperatures first and then the samples.
    """
    spectra = _as_matrix(model)
    triangles = _triangular_bands(ell_min, len(measured) - 1, f_sky)
    modes = 2 * np.arange(len(measured)) + 1
    band_means = (triangles * modes / (triangles @ modes)[:, None])[:, ell_min:]

    ratios = band_means @ (diagonals(measured)[ell_min:] / diagonals(spectra)[ell_min:])
    far_off = ((ratios > _FAR_OFF) | (ratios < 1 / _FAR_OFF)).any(axis=0)
    for row in np.flatnonzero(far_off):
        spectra[:, row] = 0
        spectra[:, :, row] = 0
        spectra[:, row, row] = smooth_shape(measured[:, row, row], ell_min, f_sky)

    scale = outer_products(np.sqrt(np.maximum(diagonals(spectra), 1e-300)))
    excess = np.tensordot(band_means, ((measured - spectra) / scale)[ell_min:], 1)
    # Loud pixels next to the footprint can scatter a band of few modes below zero.
    rows = np.arange(excess.shape[1])
    excess[:, rows, rows] = np.maximum(diagonals(excess), -0.9)
    spectra += scale * np.tensordot(triangles.T, excess, 1)
    return _physical(spectra, model, ell_min)


def binned(spectra: Array, ell_min: int, f_sky: float) -> tuple[Array, Array]:
    """The middles of bands of at least 400 observed modes and 15% in ℓ, and the spectra's means.

    `spectra` are (ℓ, ...), and the means are (band, ...).
    """
    # From ℓ to √(ℓ² + step²) there are step² modes on the whole sky.
    step = min(20 / np.sqrt(f_sky), len(spectra) / 2)
    edges = [ell_min]
    while True:
        edge = int(max(1.15 * edges[-1], np.hypot(edges[-1], step)) + 1)
        if edge >= len(spectra) / 1.07:
            break
        edges.append(edge)
    ell = np.arange(len(spectra))
    modes = np.add.reduceat(2 * ell + 1, edges)
    means = np.add.reduceat(spectra.T * (2 * ell + 1), edges, axis=-1) / modes
    return np.add.reduceat(ell * (2 * ell + 1), edges) / modes, means.T


def smooth_shape(spectrum: Array, ell_min: int, f_sky: float) -> Array:
    """(ℓ,) power laws through the means of a measured spectrum's bands."""
    middles, means = binned(spectrum, ell_min, f_sky)
    positive = means > 0
    if not positive.any() or means[-1] <= 1e-9 * np.median(means):
        raise InputError(_NO_POWER)
    ell = np.maximum(np.arange(spectrum.size), 1)
    return np.exp(np.interp(np.log(ell), np.log(middles[positive]), np.log(means[positive])))


def _as_matrix(spectra: MapSpectra) -> Array:
    """(ℓ, map, map) at every ℓ."""
    on_nodes = spectra.galaxy.reshape(len(spectra.galaxy), -1)
    gg = (ell_interpolation(spectra.ell_nodes) @ on_nodes).reshape(-1, *spectra.galaxy.shape[1:])
    return np.block([[spectra.tt, spectra.tg], [transposed(spectra.tg), gg]])


def _triangular_bands(ell_min: int, ell_max: int, f_sky: float) -> Array:
    """(band, ℓ) overlapping triangles that add up to one from ell_min on.

    Their peaks are evenly spaced in √ℓ, and each holds thousands of observed modes.
    """
    first_peak = min(ell_min + 60, (ell_min + ell_max) / 2)
    n_bands = min(round(np.sqrt(ell_max) / 2), int(f_sky * ell_max**2 / 2000))
    peaks = np.linspace(np.sqrt(first_peak), np.sqrt(ell_max), max(2, n_bands)) ** 2
    ell = np.arange(ell_max + 1)
    triangles = np.array([np.interp(ell, peaks, heights) for heights in np.eye(peaks.size)])
    triangles[:, :ell_min] = 0
    return triangles


def _physical(matrix: Array, model: MapSpectra, ell_min: int) -> MapSpectra:
    """The spectra in a matrix (ℓ, map, map), with no correlation that is too near one."""
    n_channels = model.n_channels
    tt = matrix[:, :n_channels, :n_channels]
    tg = matrix[:, :n_channels, n_channels:]
    # Where the CMB is nearly all of two channels, smoothing can take their correlation past one.
    tt = np.minimum(tt, np.sqrt(np.abs(outer_products(diagonals(tt)))))
    galaxy = matrix[model.ell_nodes, n_channels:, n_channels:]
    galaxy_auto = ell_interpolation(model.ell_nodes) @ diagonals(galaxy)
    if not ((diagonals(matrix)[ell_min:] > 0).all() and (galaxy_auto[ell_min:] > 0).all()):
        raise InputError(_NO_POWER)
    bound = MAX_CORRELATION * np.sqrt(np.abs(diagonals(tt)[..., None] * galaxy_auto[:, None]))
    return MapSpectra(tt, np.clip(tg, -bound, bound), model.ell_nodes, galaxy)
