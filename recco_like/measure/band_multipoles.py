"""Bands in multipole: the angular spectrum of each pair of maps, decoupled from the mask."""

from collections.abc import Collection

import numpy as np

from recco_like import log
from recco_like.data.compression import PAIR_KINDS
from recco_like.errors import InputError
from recco_like.io.band_powers import MultipoleBands
from recco_like.likelihood.bandpowers import MAX_BAND_POWERS
from recco_like.measure.band_model import MapTheory, MaskedMaps
from recco_like.measure.pseudo_spectra import GALAXY, VELOCITY, PseudoSpectra
from recco_like.numerics import Array

#: The defaults of the highest band's middle, and of the bands' width.
L_MAX = 60
BAND_WIDTH = 10

# Bands are widened until the condition number of their coupling is below this.
_RESOLVED = 20

# Bands whose width the user chose are refused only above this condition number.
_SINGULAR = 1e4


class MultipoleEstimator:
    """Bands of equal width from L_min, for as long as their middle is at most L_max.

    The rows are every pair of maps in the first band, then every pair in the second, and so on.

    Args:
        masked: The maps.
        spectra: The kinds of pair to measure, from `PAIR_KINDS`.
        L_min: The lowest multipole of the first band.
        L_max: The highest middle of a band.
        width: None for the least multiple of `BAND_WIDTH` that the mask and the memory allow.
    """

    def __init__(
        self,
        masked: MaskedMaps,
        spectra: Collection[str],
        L_min: int,
        L_max: int,
        width: int | None,
    ) -> None:
        self._masked = masked
        n_maps = len(masked.maps.maps)
        self._map_kinds = np.full(n_maps, VELOCITY)
        self._map_kinds[masked.index.galaxy_rows] = GALAXY

        earlier, later = np.triu_indices(n_maps)
        pair_kinds = np.array(PAIR_KINDS)[self._map_kinds[earlier] + self._map_kinds[later]]
        #: (2, pair) the maps of each spectrum
        self._pairs = np.array([later, earlier])[:, np.isin(pair_kinds, list(spectra))]
        self._pseudo = _resolved_bands(masked, L_min, L_max, width, self._pairs.shape[1])
        self._sides = [(self._map_kinds[low], self._map_kinds[high]) for high, low in self._pairs.T]
        self._kind_windows = {side: self._pseudo.windows(*side) for side in set(self._sides)}
        #: (band, pair, L = 1..)
        self._windows = np.stack([self._kind_windows[side] for side in self._sides], axis=1)
        self._noise_levels: Array | None = None

    @property
    def multipoles(self) -> Array:
        """Those at which `b_v_battaglia` weights the bins."""
        return np.unique(self._pseudo.ell).astype(int)

    def measure(self, theory: MapTheory) -> MultipoleBands:
        """The maps' band powers, without a covariance."""
        masked = self._masked
        values = self._pseudo.measure(masked.maps.maps, self._map_kinds)[:, *self._pairs]
        fiducial = masked.model.engine.fiducial
        densities = fiducial.sky.samples.density_windows / np.diff(fiducial.grid.cell_edges)
        from_dipole = self._windows.reshape(values.size, -1)
        return MultipoleBands(
            values=values.ravel(),
            covariance=None,
            index=masked.index,
            record=masked.origin.record,
            arrays=masked.origin.arrays,
            positions=np.tile(self._pairs.T, (len(values), 1)),
            ell=np.repeat(self._pseudo.ell, self._pairs.shape[1]),
            windows=np.pad(from_dipole, ((0, 0), (1, 0))),
            nz={number: (fiducial.grid.z, density) for number, density in enumerate(densities)},
            noise_levels=self._levels(theory).ravel(),
        )

    def covariance(self, theory: MapTheory) -> Array:
        """(row, row) for Gaussian maps with the model's spectra."""
        blocks = self._pseudo.covariance(theory.smooth, theory.noises, self._map_kinds, self._pairs)
        n_rows = blocks.shape[0] * blocks.shape[1]
        return blocks.reshape(n_rows, n_rows)

    def predict(self, theory: MapTheory) -> tuple[Array, Array]:
        """(row,) the model, and its part that is neither velocity nor clustering."""
        white = self._levels(theory) * self._binned(theory.white)
        total = white + self._binned(theory.smooth)
        noise = white + self._binned(theory.without_white(theory.unwanted))
        return total.ravel(), noise.ravel()

    def _binned(self, spectra: Array) -> Array:
        """(band, pair) from spectra (L, map, map)."""
        return np.einsum("bpl,lp->bp", self._windows, spectra[:, *self._pairs])

    def _levels(self, theory: MapTheory) -> Array:
        """(band, pair) `MultipoleBands.noise_levels`, which no parameter changes."""
        if self._noise_levels is not None:
            return self._noise_levels
        levels = {side: np.ones(self._pseudo.ell.size) for side in self._kind_windows}
        for kind, pattern in enumerate(self._masked.noise_levels):
            if pattern is not None and (kind, kind) in levels:
                shape = theory.noise_shapes[kind]
                uneven = self._pseudo.windows(kind, kind, noise=True) @ shape
                levels[kind, kind] = uneven / (self._kind_windows[kind, kind] @ shape)
        self._noise_levels = np.stack([levels[side] for side in self._sides], axis=1)
        return self._noise_levels


def _resolved_bands(
    masked: MaskedMaps, L_min: int, L_max: int, chosen_width: int | None, n_pairs: int
) -> PseudoSpectra:
    """The narrowest allowed bands that the footprint resolves and that fit in the memory."""
    maps = masked.maps
    skies = (masked.velocity_sky, masked.galaxy_sky)
    # Bands beyond the last one that is reported take up the power that would leak into it.
    reach = min(maps.record.band_limit or 2 * maps.nside, skies[0].L_top, max(128, 3 * L_max // 2))
    if chosen_width is None:
        widths = list(range(min(BAND_WIDTH, reach - 1), reach, BAND_WIDTH))
        worst_condition: float = _RESOLVED
    else:
        widths = [chosen_width]
        worst_condition = _SINGULAR

    problem = f"no band fits between L = {L_min} and {min(L_max, reach)}"
    remedy = "change --L-max, --band-width or --spectra"
    for width in widths:
        starts = np.arange(L_min, reach + 2 - width, width)
        starts = starts[starts + (width - 1) / 2 <= L_max]
        if not starts.size:
            break
        if starts.size * n_pairs > MAX_BAND_POWERS:
            problem = (
                f"bands of width {width} make {starts.size * n_pairs} numbers, which is too many "
                "for a dense covariance"
            )
            remedy = "for many bins use --k-max, or else lower --L-max or choose --spectra"
            continue
        edges = _edges(L_min, width, reach)
        pseudo = PseudoSpectra(skies, masked.noise_levels, edges, np.isin(edges[:-1], starts))
        if pseudo.condition >= worst_condition:
            problem = f"the footprint is too small to resolve bands of width {width}"
            continue
        if chosen_width is None and width > BAND_WIDTH:
            log.warn(
                f"{masked.name}: the bands are {width} wide and not {BAND_WIDTH}, since {problem}. "
                f"To accept that, give --band-width {width}; or {remedy}"
            )
        log.inform(
            f"{masked.name}: {starts.size} bands of width {width} from L = {starts[0]}, with "
            f"{masked.galaxy_sky.f_sky:.1%} of the sky's modes"
        )
        return pseudo
    raise InputError(f"{masked.name}: {problem}; {remedy}")


def _edges(L_min: int, width: int, reach: int) -> Array:
    """Edges from L = 2 or below up to `reach`, one of which is L_min."""
    lowest = min(2, L_min)
    edges = np.arange(lowest + (L_min - lowest) % width, reach + 2, width)
    # What is left over below the first whole band makes a narrower one.
    return np.union1d(edges, [lowest])
