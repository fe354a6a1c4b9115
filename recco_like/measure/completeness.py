"""Where a survey could have seen galaxies, and what share of them: from randoms, or a mask."""

import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.region import Completeness, Observed, Region
from recco_like.io.masks import mask_weights
from recco_like.measure.patterns import shares_vary
from recco_like.measure.rows import SortedCatalogue, UsedRows, WeightSums
from recco_like.measure.samples import SampleSorter
from recco_like.numerics import Array
from recco_like.sky.harmonics import filtered, pixel_window
from recco_like.sky.pixels import Healpix, looked_up, resampled

#: Output pixels whose completeness is below this share of the median are cut.
LEAST_COMPLETENESS = 1 / 3

#: Randoms in each of the cells that outline the footprint.
OUTLINE_COUNT = 40

#: Randoms in each of the cells that measure the completeness, which they do to 3%.
COMPLETENESS_COUNT = 1000

# The randoms' dN/dz is compared between cells of this nside, which are 3.7° wide, and larger ones.
_REDSHIFT_NSIDE = 16


def complete_enough(region: Region, completeness: Array, name: str) -> tuple[Region, Array]:
    """The region less its poorest pixels, and the relative completeness, with ones outside."""
    observed = (region.shares > 0) & (completeness > 0)
    relative = completeness / np.median(completeness[observed])
    poor = observed & (relative < LEAST_COMPLETENESS)
    if poor.any():
        log.inform(f"{name}: {poor.sum() / observed.sum():.1%} is cut as too incomplete")
        region = region.within(~poor, region.output, np.eye(3), name)
    return region, np.where(observed & ~poor, relative, 1)


def mean_coverage(mask: Maps, region: Region) -> Array:
    """(output pixel,) a mask's mean over the observed part of each."""
    weights = mask_weights(mask, region.grid, region.turn(mask)) * region.on()
    return resampled(weights, region.grid, region.output.nside) / np.maximum(region.shares, 1e-9)


def unclustered_density(observed: Observed) -> Array | None:
    """(pixel of the region's grid,) the weight of galaxies that do not cluster, with a mean of one
    in the region. None for the whole sky.

    A catalogue's weights are divided by the completeness in the output's pixels, and so is any mask
    that the galaxies follow here. Its finer structure remains, as it does in the galaxies.
    """
    region = observed.region
    completeness = observed.completeness
    inside = region.on()
    if inside is None:
        return None
    density = inside.astype(np.float32)
    if completeness.mask is not None and completeness.pattern is not None:
        density *= mask_weights(completeness.mask, region.grid, region.turn(completeness.mask))
        density /= looked_up(completeness.pattern, region.output, region.grid)
    density *= inside.mean() / density.mean(dtype=float)
    return density


def mask_as_randoms(observed: Observed, ell_max: int) -> Array | float:
    """The complex coefficients of the `unclustered_density`."""
    density = unclustered_density(observed)
    if density is None:
        return 0
    grid = observed.region.grid
    # The galaxies fill each pixel, where a transform of the map takes only its centre.
    return filtered(
        grid.analysis(density, ell_max), pixel_window(grid.nside, np.arange(ell_max + 1))
    )


def follow_randoms(
    randoms: SortedCatalogue, region: Region, n_samples: int, share: bool
) -> tuple[Region, Completeness]:
    """The footprint and the completeness that the randoms trace.

    Args:
        randoms: With their sorter, if they have the column that it needs.
        region: What the other inputs leave.
        n_samples: Of the galaxies.
        share: Let every random serve every sample, if their dN/dz is the same everywhere.
    """
    name = randoms.catalogue.name
    uneven_redshifts = False
    if share and randoms.sorter is not None:
        redshifts = _RedshiftSums(randoms.sorter, region.output)
        sums = shared(randoms).weight_sums(region, visit=redshifts.add)
        uneven_redshifts = redshifts.vary()
    else:
        sums = randoms.weight_sums(region)
    counts = _effective_counts(sums)

    outline = _relative_density(counts.sum(axis=0), region.shares, OUTLINE_COUNT, region.output)
    keep = (outline > LEAST_COMPLETENESS) | (region.shares == 0)
    if not keep.all():
        region = region.within(keep, region.output, np.eye(3), name)
    counts[:, ~keep] = 0

    densities = _relative_densities(counts, region.shares, region.output)
    if uneven_redshifts:
        densities = _densities_of_samples(randoms, region, densities[0])
    if not np.ptp(densities[:, region.shares > 0], axis=1).any():
        return region, Completeness(uneven_redshifts=uneven_redshifts)

    area = region.area
    for sample, density in enumerate(densities):
        region, densities[sample] = complete_enough(region, np.maximum(density, 1e-9), name)
    if uneven_redshifts and region.area < 0.9 * area:
        log.warn(
            f"{name}: {1 - region.area / area:.0%} of the area is cut, since the randoms' dN/dz "
            "leaves some bin nearly empty there; narrow z_min and z_max, or reconstruct the parts "
            "of the survey apart"
        )
    completeness = Completeness(
        pattern=1 / np.mean(1 / densities, axis=0),  # the mean that the shot noise follows
        of_samples=np.broadcast_to(densities, (n_samples, region.output.size)),
        uneven_redshifts=uneven_redshifts,
    )
    return region, completeness


def shared(randoms: SortedCatalogue) -> SortedCatalogue:
    """The same randoms as one sample, which serves all those of the galaxies."""
    return SortedCatalogue(randoms.kind, randoms.catalogue, None, randoms.progress)


class _RedshiftSums:
    """The randoms' weights by bin and by large cell. Those that are in no bin come first."""

    def __init__(self, sorter: SampleSorter, output: Healpix) -> None:
        self._sorter = sorter
        self._cells = Healpix(min(_REDSHIFT_NSIDE, output.nside))
        self._cell_of_pixel = self._cells.containing(output)
        self._weights = np.zeros((1 + sorter.n_samples, self._cells.size))
        self._squares = np.zeros(self._weights.shape)

    def add(self, rows: UsedRows) -> None:
        bins = 1 + self._sorter(rows.chunk)[rows.used]
        entries = bins * self._cells.size + self._cell_of_pixel[rows.pixel]
        np.add.at(self._weights.ravel(), entries, rows.weight)
        np.add.at(self._squares.ravel(), entries, rows.weight**2)

    def vary(self) -> bool:
        return shares_vary(self._weights, self._squares, self._cells)


def _densities_of_samples(randoms: SortedCatalogue, region: Region, common: Array) -> Array:
    """(sample, output pixel) the `common` density, times what each sample's own randoms add.

    All the randoms together resolve finer structure than those of one thin bin can.
    """
    log.inform(
        f"{randoms.catalogue.name}: the randoms' dN/dz varies over the sky, so each bin has its "
        "own randoms and completeness"
    )
    counts = _effective_counts(randoms.weight_sums(region))
    return common * _relative_densities(counts, region.shares * common, region.output)


def _effective_counts(sums: WeightSums) -> Array:
    """(sample, output pixel) the weights, scaled so that they scatter as Poisson counts do."""
    return sums.weights * (sums.totals / sums.squares.sum(axis=1))[:, None]


def _relative_densities(counts: Array, shares: Array, grid: Healpix) -> Array:
    return np.array([_relative_density(row, shares, COMPLETENESS_COUNT, grid) for row in counts])


def _relative_density(counts: Array, shares: Array, enough: int, grid: Healpix) -> Array:
    """(pixel,) the randoms' density over its median, in cells that hold `enough` to measure it.

    It is exactly one if the cells differ no more than Poisson's law allows.
    """
    for cells in grid.coarser():
        cell = cells.containing(grid)
        in_cells = np.bincount(cell, counts)
        # The median by weight is that of the survey's interior, however small it is.
        if _median_by_weight(in_cells, in_cells) >= enough:
            break
    areas = np.bincount(cell, shares)
    observed = areas > 0

    uniform = areas[observed] * in_cells.sum() / areas.sum()
    chi2 = np.mean((in_cells[observed] - uniform) ** 2 / np.maximum(uniform, 1))
    if chi2 < 1 + 5 * np.sqrt(2 / uniform.size):
        return np.ones(grid.size)

    expected = areas * _median_by_weight(in_cells[observed] / areas[observed], in_cells[observed])
    # Slivers of cells hold too few randoms to tell, and are drawn towards one.
    prior = np.maximum(enough / 2 - expected, 0)
    return ((in_cells + prior) / (expected + prior))[cell]


def _median_by_weight(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
