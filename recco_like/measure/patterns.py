"""Patterns on the sky in a catalogue's weights and redshifts, as far as they exceed chance."""

import numpy as np
from scipy import fft, stats

from recco_like.data.region import Observed
from recco_like.numerics import Array
from recco_like.sky.pixels import Healpix

#: The chance that one test of a uniform catalogue finds a pattern.
FALSE_ALARM = 1e-6

#: A pattern whose rms is below this is left out. It would change no error by as much as 0.1%.
NEGLIGIBLE_RMS = 0.02

# A cell needs this many rows to be corrected, and a mean that chance moves by less than this.
_FEWEST_ROWS = 20
_LARGEST_CHANCE = 0.2

# A cell that is this many σ from its parent takes its own mean, as those along a sharp step do.
_CLEAR_SIGMA = 4


def ratio_pattern(sums: Array, counts: Array, variance: float, grid: Healpix) -> Array | None:
    """(pixel,) the local mean of a property of the rows, over its mean in the whole survey.

    The pattern starts as one, and is refined from the largest cells down to the pixels. At each
    size, the cells' means are compared with the pattern so far. If they differ by more than chance
    allows, each is corrected by the share of its difference that is expected to be real. So a
    smooth gradient ends in large cells, a sharp step in small ones, and noise in none.

    Args:
        sums: (pixel,) the property, summed over the rows. It is scaled to a mean of one.
        counts: (pixel,) the number of rows; if they are weighted, the effective number.
        variance: Of the property in one row.
        grid: The pixels.

    Returns:
        None if there is no pattern that matters.
    """
    if variance < 1e-12:
        return None
    pattern = np.ones(grid.size)
    for cells in reversed(grid.coarser()):
        cell = cells.containing(grid)
        rows = np.bincount(cell, counts, cells.size)
        usable = rows >= max(_FEWEST_ROWS, variance / _LARGEST_CHANCE**2)
        if not usable.any():
            break
        expected = np.bincount(cell, pattern * counts, cells.size)[usable]
        excess = np.bincount(cell, sums, cells.size)[usable] / expected - 1
        chance = variance / rows[usable]
        if np.sum(excess**2 / chance) < stats.chi2.isf(FALSE_ALARM, excess.size):
            continue
        real = max(np.average(excess**2 - chance, weights=rows[usable]), 0)
        real_share = np.where(excess**2 > _CLEAR_SIGMA**2 * chance, 1, real / (real + chance))
        factors = np.ones(cells.size)
        factors[usable] = np.maximum(1 + real_share * excess, 1e-3)
        pattern *= factors[cell]
    pattern /= np.average(pattern, weights=counts)
    if np.average((pattern - 1) ** 2, weights=counts) < NEGLIGIBLE_RMS**2:
        return None
    return pattern


def shot_noise_pattern(observed: Observed, of_weights: Array | None = None) -> Array | None:
    """(output pixel,) the local shot noise over its mean in the footprint; None if it is even.

    The shot noise is Σw² / (Σw)² in a unit area. Σw follows the completeness c, so that is
    (Σw² / Σw) / c. `of_weights` is the pattern of the first factor: where 30% of the targets were
    observed and given a weight of 1 / 0.3, c is one, and this factor is 3.3 times larger.
    """
    completeness = observed.completeness.pattern
    if completeness is None and of_weights is None:
        return None
    pattern = np.ones(observed.region.output.size)
    if completeness is not None:
        pattern /= completeness
    if of_weights is not None:
        pattern *= of_weights
    return pattern / observed.footprint.mean(pattern)


def shares_vary(weights: Array, squares: Array, grid: Healpix) -> bool:
    """Whether the bins' shares of a catalogue vary over the sky by more than chance allows.

    A real variation is smooth in redshift, so the bins are combined into cosine waves along the
    line of sight, and each wave is tested alone. Among a hundred bins it would be lost in noise.

    Args:
        weights: (bin, pixel) Σw.
        squares: (bin, pixel) Σw², which is its variance.
        grid: The pixels.
    """
    filled = weights.any(axis=1)
    weights = weights[filled]
    squares = squares[filled]
    shares = weights.sum(axis=1) / weights.sum()
    # Five rows' worth of variance tames the cells that hold too few to be Gaussian.
    floor = 5 * (squares.sum(axis=1) / weights.sum(axis=1)) ** 2
    for cells in grid.coarser():
        cell = cells.containing(grid)
        in_cells = np.array([np.bincount(cell, row) for row in weights])
        variances = np.array([np.bincount(cell, row) for row in squares]) + floor[:, None]
        totals = in_cells.sum(axis=0)
        residuals = (in_cells - np.outer(shares, totals)) / np.sqrt(variances)
        chi2 = np.sum(fft.dct(residuals, axis=0, norm="ortho") ** 2, axis=1)
        if chi2.max() > stats.chi2.isf(FALSE_ALARM / chi2.size, np.count_nonzero(totals)):
            return True
    return False
