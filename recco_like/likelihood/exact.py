"""The Gaussian likelihood of the cut-sky modes themselves, compressed to those with signal."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular

from recco_like.errors import InputError
from recco_like.likelihood.wishart import cholesky_in_place, finite
from recco_like.numerics import Array, diagonals, sandwich
from recco_like.sky.cut_sky import CutSky

DEFAULT_MODES = 1000
MAX_MODES = 4000
MAX_L = 64
_MAX_BYTES = 2e9

# The share of the modes that is chosen for its signal. The rest measure the level of the noise.
_SIGNAL_SHARE = 0.7

# Asimov data are whitened so many columns at a time.
_COLUMNS = 200


def check_size(L_max: int, n_modes: int | None) -> None:
    """Refuses, before any work, what would take many minutes or gigabytes."""
    if L_max > MAX_L:
        raise InputError(
            f"method 'exact' handles L_max up to {MAX_L}, not {L_max}; lower L_max or use "
            "method 'coupled'"
        )
    if n_modes is not None and not (isinstance(n_modes, int) and 1 <= n_modes <= MAX_MODES):
        raise InputError(
            f"method 'exact' handles n_modes from 1 to {MAX_MODES}, not {n_modes}; lower n_modes "
            "or use method 'coupled'"
        )


class KeptModes:
    """Each kept mode is one combination of the maps times one uncorrelated angular mode.

    The choice is made once, by signal-to-noise. It affects how much information is kept, and
    nothing else: the covariance of the kept modes is exact.

    Args:
        sky: How the mask acts on the signal.
        noise_sky: How it acts on the noise, in which the angular modes are uncorrelated.
        L_min: The lowest multipole that the angular modes are made from.
        L_max: The highest.
        signal: (L = 1..L_top, map, map) of the model that chooses.
        noise: Likewise.
        directions: (direction, map) span the combinations that are not null.
        n_modes: The number to keep.

    Attributes:
        combinations: (combination, map), first those with the most modes.
        counts: (combination,) how many of the leading angular modes each keeps.
        rows: Where each combination's modes are, among all the kept ones.
        angular: (angular mode, pseudo-mode), scaled to have about the same noise.
    """

    def __init__(
        self,
        *,
        sky: CutSky,
        noise_sky: CutSky,
        L_min: int,
        L_max: int,
        signal: Array,
        noise: Array,
        directions: Array,
        n_modes: int | None,
    ) -> None:
        self.sky = sky
        self._L_max = L_max
        if n_modes is None:
            n_modes = DEFAULT_MODES
        angular = noise_sky.modes(L_min, L_max, None)[:n_modes]
        combinations = best_combinations(signal, noise, directions, np.arange(L_min, L_max + 1))
        windows = sky.mode_windows(angular)
        signal_of_modes = windows @ diagonals(sandwich(combinations, signal))
        noise_of_modes = windows @ diagonals(sandwich(combinations, noise))
        counts = _mode_counts(signal_of_modes, noise_of_modes, n_modes)
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        self.combinations = combinations[order]
        self.counts = counts[order]
        self.rows = [slice(*ends) for ends in pairwise([0, *np.cumsum(self.counts).tolist()])]

        n_angular = self.counts.max()
        relative_noise = noise_of_modes[:n_angular, 0] / noise_of_modes[0, 0]
        self.angular = angular[:n_angular] / np.sqrt(relative_noise)[:, None]

    def amplitudes(self, maps: Array) -> Array:
        """(mode,) of RING maps (map, pixel)."""
        return self.combined(self.angular_amplitudes(maps))

    def angular_amplitudes(self, maps: Array) -> Array:
        """(map, angular mode) of RING maps (map, pixel)."""
        return self.sky.pseudo_modes(maps, self._L_max) @ self.angular.T

    def combined(self, angular_amplitudes: Array) -> Array:
        """(mode,) the amplitudes of the kept modes, from those."""
        rows = zip(self.combinations @ angular_amplitudes, self.counts, strict=True)
        return np.concatenate([row[:count] for row, count in rows])


class ExactGaussian:
    """The density of the kept modes.

    Args:
        modes: Those that are kept.
        basis: (L = 1..L_top, column), which gives C_L from the theory's terms.
        uneven: For each term whose level varies, its columns of the basis and its sky.
    """

    def __init__(
        self, modes: KeptModes, basis: Array, uneven: Sequence[tuple[slice, CutSky]]
    ) -> None:
        self._modes = modes
        n_angular = len(modes.angular)
        if 8 * n_angular * (n_angular * basis.shape[1] + modes.sky.n_coupled_modes) > _MAX_BYTES:
            raise InputError(
                f"method 'exact' would need over {_MAX_BYTES / 1e9:g} GB for {n_angular} angular "
                "modes; lower n_modes or map_lmax, or use method 'coupled'"
            )
        overlaps = modes.sky.mode_covariances(modes.angular, basis)
        for columns, sky in uneven:
            overlaps[columns] = sky.mode_covariances(modes.angular, basis[:, columns])
        #: (angular mode, column, angular mode) their covariance, for a unit matrix in each column
        self._overlaps = np.ascontiguousarray(overlaps.swapaxes(0, 1))

    def covariance(self, terms: Array) -> Array:
        """(mode, mode) from the theory's terms (column, map, map)."""
        counts = self._modes.counts
        rows = self._modes.rows
        combined_terms = sandwich(self._modes.combinations, terms)
        covariance = np.empty((counts.sum(), counts.sum()))
        for a, count in enumerate(counts):
            # One pass over the overlaps serves this combination's blocks with all smaller ones.
            factors = np.ascontiguousarray(combined_terms[:, a, a:].T)
            blocks = factors @ self._overlaps[:count, :, :count]
            for b in range(a, counts.size):
                block = blocks[:, b - a, : counts[b]]
                covariance[rows[a], rows[b]] = block
                covariance[rows[b], rows[a]] = block.T
        return covariance

    def log_likelihood(self, terms: Array, data: Array, mean: Array | None = None) -> float:
        """ln L, without the factors of 2π.

        Args:
            terms: (column, map, map) from the theory.
            data: The amplitudes (mode,); or for Asimov data the Cholesky factor of ⟨d d^T⟩.
            mean: (mode,) what the model expects of the amplitudes, if not zero.
        """
        factor = cholesky_in_place(self.covariance(terms))
        chi2 = _whitened_power(factor, data, mean).sum()
        return finite(-0.5 * chi2 - np.sum(np.log(np.diag(factor))))

    def whitened_power(self, terms: Array, data: Array, mean: Array | None = None) -> Array:
        """(mode,) squares of independent unit Gaussians, if the model is right."""
        return _whitened_power(cholesky_in_place(self.covariance(terms)), data, mean)


def _whitened_power(factor: Array, data: Array, mean: Array | None) -> Array:
    """(mode,) the squares of F⁻¹ (data - mean), or for Asimov data their expectation."""
    if data.ndim == 1:
        centred = data if mean is None else data - mean
        return solve_triangular(factor, centred, lower=True, check_finite=False) ** 2
    power = np.zeros(len(data))
    if mean is not None:
        power += solve_triangular(factor, mean, lower=True, check_finite=False) ** 2
    # Each group of columns is zero above its first one, which halves the work.
    for first in range(0, len(data), _COLUMNS):
        group = data[first:, first : first + _COLUMNS]
        whitened = solve_triangular(factor[first:, first:], group, lower=True, check_finite=False)
        power[first:] += np.sum(whitened**2, axis=1)
    return power


def _mode_counts(signal: Array, noise: Array, n_modes: int) -> Array:
    """How many leading angular modes each combination keeps, from variances (mode, combination).

    Most are those with the highest signal-to-noise. But the noise level has to be measured too,
    so three in ten come from the combinations with the least signal.
    """
    n_combinations = signal.shape[1]
    # Modes that the band limit of the maps makes null carry only rounding errors.
    usable = noise > 1e-8 * noise.max(axis=0)
    ratio = np.where(usable, signal / np.where(usable, noise, 1), -1)
    n_for_signal = min(round(_SIGNAL_SHARE * n_modes), usable.sum())
    best = np.argsort(-ratio, axis=None, kind="stable")[:n_for_signal]
    counts = np.bincount(np.unravel_index(best, ratio.shape)[1], minlength=n_combinations)
    for combination in reversed(range(n_combinations)):
        n_left = n_modes - counts.sum()
        counts[combination] = min(usable[:, combination].sum(), counts[combination] + n_left)
    return counts


def best_combinations(signal: Array, noise: Array, directions: Array, L: Array) -> Array:
    """(combination, map): the directions in which the signal most often stands above the noise."""
    signal = sandwich(directions, signal[L - 1])
    total = signal + sandwich(directions, noise[L - 1])
    share = np.linalg.solve(total, signal)
    # They are the eigenvectors of Σ (2L + 1) share shareᵀ. The differences between channels have
    # so little signal that its square would be lost in rounding, so that sum is never formed.
    factor = np.hstack(list(np.sqrt(2 * L + 1)[:, None, None] * share))
    return np.linalg.svd(factor, full_matrices=False)[0].T @ directions
