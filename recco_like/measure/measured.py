"""The spectra of the maps themselves, smoothed for use in the weights and in N0."""

from collections.abc import Sequence
from functools import cached_property

import healpy as hp
import numpy as np

from recco_like.data.filters import MapSpectra
from recco_like.data.region import Footprint
from recco_like.errors import InputError
from recco_like.numerics import Array, diagonals, ell_interpolation, outer_products, transposed
from recco_like.sky.harmonics import Pixels, band_limit, filtered

#: No measured correlation of the temperature with a sample is taken to be larger than this.
MAX_CORRELATION = 0.85

#: A map whose power is off by more than this factor takes nothing from the model's spectrum.
_FAR_OFF = 3


class Meter:
    """Measures the power of maps where the output is kept, and in each of its pixels.

    With W the kept footprint and x̃ a map x that was whitened, multiplied by W and coloured again,

        Ĉ_ℓ = Σ_m x̃_ℓm y*_ℓm / (2ℓ + 1) ⟨W⟩.

    Only one factor is cut, so no multipoles are coupled. Σ (2ℓ + 1) Ĉ_ℓ is the mean product in W.
    """

    def __init__(self, footprint: Footprint, ell_min: int, ell_max: int) -> None:
        self.footprint, self.ell_min, self.f_sky = footprint, ell_min, footprint.f_sky
        self.modes = (ell_max**2 - ell_min**2) / (4 * np.pi)  #: per sr
        self._grid = Pixels.gauss_legendre(2 * ell_max)

    def spectra(self, cut: Array, others: Sequence[Array]) -> Array:
        """Ĉ (ℓ, other) from x̃ and the coefficients of other maps."""
        first = cut.astype(complex)
        return np.array([hp.alm2cl(first, y.astype(complex)) for y in others]).T / self.f_sky

    def cut(self, alm: Array) -> tuple[Array, Array | None]:
        """x̃, and the whitened map's `local_power`."""
        if self.footprint.whole:
            return alm, None
        spectrum = _own_shape(hp.alm2cl(alm.astype(complex)), self.ell_min, self.f_sky)
        used = np.arange(spectrum.size) >= self.ell_min
        root = np.sqrt(np.where(used, spectrum, 1))
        values = self.map(filtered(alm, used / root))
        local = self.local_power(values)
        values *= self.sample(self.footprint.kept > 0)
        return filtered(self._grid.integrate(values.reshape(1, -1), band_limit(alm)), root), local

    def map(self, alm: Array) -> Array:
        """(ring, point)"""
        return self._grid.synthesis(alm).reshape(self._pixels.shape)

    def sample(self, values: Array) -> Array:
        """A map in the output's pixels, at the points of `map`."""
        return values[self._pixels]

    def local_power(self, values: Array) -> Array:
        """(2, output pixel) the integral of the square of a `map`, and the area observed there."""
        sums = np.zeros((2, self.footprint.kept.size))
        for start in range(0, len(values), 64):
            rings = slice(start, start + 64)
            pixels = self._pixels[rings].ravel()
            areas = np.repeat(self._grid.weights[rings], values.shape[1])
            sums[0] += np.bincount(pixels, areas * values[rings].ravel() ** 2, sums.shape[1])
            sums[1] += np.bincount(pixels, areas, sums.shape[1])
        return sums * [self.footprint.kept, self.footprint.kept * self.footprint.shares]

    @cached_property
    def _pixels(self) -> Array:
        size = self.footprint.kept.size
        numbers = np.arange(size, dtype=np.min_scalar_type(size))
        return self._grid.sample(numbers).reshape(self._grid.weights.size, -1)


class Spectra:
    """The spectra of the temperatures, and of each sample that is added, so that none is kept."""

    def __init__(self, meter: Meter, alms: list[Array], n_samples: int, every_pair: bool) -> None:
        self.meter, self._cuts = meter, [meter.cut(alm)[0] for alm in alms]
        #: (ℓ, channel, channel)
        self.temperature = np.stack([meter.spectra(cut, alms) for cut in self._cuts], axis=1)
        self._cross: list[Array] = []
        self._rows: list[Array] = []
        self._earlier: list[Array] = []
        self._n_samples, self._every_pair = n_samples, every_pair

    def add(self, alm: Array) -> Array | None:
        """Measures the next sample, and returns its `Meter.local_power`."""
        cut, local = self.meter.cut(alm)
        self._cross.append(np.hstack([self.meter.spectra(one, [alm]) for one in self._cuts]))
        self._rows.append(self.meter.spectra(cut, [*self._earlier, alm]))
        if self._every_pair:
            self._earlier.append(alm)
        if len(self._rows) == self._n_samples:
            self._cuts, self._earlier = [], []
        return local

    def powers(self, channel: int) -> Array:
        """(sample, ℓ, 2, 2) of one temperature with each sample."""
        tt, pairs = self.temperature[:, channel, channel], zip(self._cross, self._rows, strict=True)
        return np.array(
            [np.transpose([[tt, x[:, channel]], [x[:, channel], y[:, -1]]]) for x, y in pairs]
        )

    def smoothed(self, model: MapSpectra) -> MapSpectra:
        """See `smoothed`. It needs every pair."""
        c = self.temperature.shape[1]
        matrix = np.zeros((len(self.temperature), *2 * [c + self._n_samples]))
        matrix[:, :c, :c] = (self.temperature + transposed(self.temperature)) / 2
        for i, row in enumerate(map(np.hstack, zip(self._cross, self._rows, strict=True)), c):
            matrix[:, i, : i + 1] = matrix[:, : i + 1, i] = row
        return smoothed(matrix, model, self.meter.ell_min, self.meter.f_sky)


def smoothed(measured: Array, model: MapSpectra, ell_min: int, f_sky: float) -> MapSpectra:
    """The model's spectra, corrected band by band to match the measured ones.

    `measured` is (ℓ, map, map), with the temperatures first and then the samples.
    """
    ell = np.arange(len(measured))
    galaxy = ell_interpolation(model.ell_nodes) @ model.galaxy.reshape(len(model.galaxy), -1)
    full = np.zeros_like(measured)
    c = model.tt.shape[1]
    full[:, c:, c:] = galaxy.reshape(-1, *model.galaxy.shape[1:])
    full[:, :c, :c], full[:, :c, c:], full[:, c:, :c] = model.tt, model.tg, transposed(model.tg)

    # Overlapping triangular bands, which widen with ℓ and each hold thousands of modes.
    ends = np.sqrt([min(ell_min + 60, (ell_min + ell[-1]) / 2), ell[-1]])
    count = min(round(ends[1] / 2), int(f_sky * ell[-1] ** 2 / 2000))
    centres = np.linspace(ends[0], ends[1], max(2, count)) ** 2
    hats = np.array([np.interp(ell, centres, row) for row in np.eye(centres.size)])
    hats *= ell >= ell_min
    weights = (hats * (2 * ell + 1) / (hats @ (2 * ell + 1))[:, None])[:, ell_min:]

    ratios = weights @ (diagonals(measured)[ell_min:] / diagonals(full)[ell_min:])
    for i in np.flatnonzero(((ratios > _FAR_OFF) | (ratios < 1 / _FAR_OFF)).any(axis=0)):
        full[:, i], full[:, :, i] = 0, 0
        full[:, i, i] = _own_shape(measured[:, i, i], ell_min, f_sky)
    scale = outer_products(np.sqrt(np.maximum(diagonals(full), 1e-300)))
    excess = np.tensordot(weights, ((measured - full) / scale)[ell_min:], 1)
    # Loud pixels next to the footprint can scatter a band of few modes below zero.
    own = np.arange(len(excess[0]))
    excess[:, own, own] = np.maximum(diagonals(excess), -0.9)
    full += scale * np.tensordot(hats.T, excess, 1)
    # Where the CMB is nearly all of two channels, smoothing can take their correlation past one.
    bound = np.sqrt(np.abs(outer_products(diagonals(full[:, :c, :c]))))
    tt, tg = np.minimum(full[:, :c, :c], bound) if c > 1 else full[:, :1, :1], full[:, :c, c:]
    spectra = MapSpectra.of(tt, tg, model.ell_nodes, full[model.ell_nodes, c:, c:])
    if not ((diagonals(full)[ell_min:] > 0).all() and (spectra.galaxy_auto[ell_min:] > 0).all()):
        raise InputError("the maps have no power at some multipoles below ell_max; lower ell_max")
    largest = np.sqrt(np.abs(diagonals(tt)[..., None] * spectra.galaxy_auto[:, None]))
    np.clip(tg, -MAX_CORRELATION * largest, MAX_CORRELATION * largest, out=tg)
    return spectra


def binned(spectra: Array, ell_min: int, f_sky: float) -> tuple[Array, Array]:
    """The middles of bands of at least 400 observed modes and 15% in ℓ, and their means."""
    edges, step = [ell_min], min(20 / np.sqrt(f_sky), len(spectra) / 2)
    while (edge := int(max(1.15 * edges[-1], np.hypot(edges[-1], step)) + 1)) < len(spectra) / 1.07:
        edges.append(edge)
    ell = np.arange(len(spectra))
    modes = np.add.reduceat(2 * ell + 1, edges)
    means = np.add.reduceat(spectra.T * (2 * ell + 1), edges, axis=-1) / modes
    return np.add.reduceat(ell * (2 * ell + 1), edges) / modes, means.T


def _own_shape(spectrum: Array, ell_min: int, f_sky: float) -> Array:
    """A smooth spectrum through the means of bands."""
    middles, means = binned(spectrum, ell_min, f_sky)
    if not (means > 0).any() or means[-1] <= 1e-9 * np.median(means):
        raise InputError("the maps have no power at some multipoles below ell_max; lower ell_max")
    ell = np.maximum(np.arange(spectrum.size), 1)
    return np.exp(np.interp(np.log(ell), np.log(middles[means > 0]), np.log(means[means > 0])))
