"""getdist's samples, with smooth densities for short chains and columns that have gaps."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import getdist.chains
import numpy as np
from getdist import MCSamples

from recco_like.cobaya.chains.bounds import Bounds
from recco_like.cobaya.chains.stored import Columns
from recco_like.numerics import Array

# With more effective samples than this, the floor on the smoothing is gradually taken away.
_SHORT_CHAIN = 800


class SmoothSamples(MCSamples):
    """Samples whose densities are smoothed at least as a Gaussian's should be.

    getdist chooses its kernel from the samples' own roughness. With a few hundred of them it often
    takes noise for structure, and draws two humps where there is one. The floor here is the best
    kernel for a Gaussian as wide as the narrowest 40% of the samples, so real peaks stay apart.

    A column may have values that are not finite. Its densities are those of the other rows.

    Args:
        columns: (row,) for each parameter.
        weights: (row,).
        bounds: Of any of the parameters.
        labels: In LaTeX, without dollar signs.
        is_nested: Whether the rows are independent.
        log_posterior: (row,), if it is wanted.
    """

    def __init__(
        self,
        columns: Columns,
        weights: Array,
        bounds: Mapping[str, Bounds],
        labels: Mapping[str, str],
        is_nested: bool,
        log_posterior: Array | None = None,
    ) -> None:
        self._arguments = (columns, weights, bounds, labels, is_nested)
        self._with_gaps = {name for name, x in columns.items() if not np.isfinite(x).all()}
        ranges = {
            name: [end if np.isfinite(end) else None for end in bounds[name]]
            for name in columns.keys() & bounds.keys()
        }
        with quiet_getdist():
            super().__init__(
                samples=np.column_stack([_filled(column) for column in columns.values()]),
                weights=weights,
                loglikes=None if log_posterior is None else -log_posterior,
                names=list(columns),
                labels=[labels[name] for name in columns],
                ranges=ranges,
                sampler="nested" if is_nested else "mcmc",
                ignore_rows=0,
            )

    def getAutoBandwidth1D(self, bins: Array, par: Any, param: int, *args: Any) -> float:
        """See getdist. The width is a share of the range of the bins."""
        width = super().getAutoBandwidth1D(bins, par, param, *args)
        size = self.getEffectiveSamplesGaussianKDE(param, scale=par.sigma_range)
        span = max(par.param_max, par.range_max) - min(par.param_min, par.range_min)
        # getdist corrects the kernel's bias, after which the best width falls as N^(-1/9).
        return max(width, 1.06 * par.sigma_range * size ** (-1 / 9) * _taper(size) / span)

    def getAutoBandwidth2D(
        self, bins: Array, parx: Any, pary: Any, paramx: int, paramy: int, *args: Any, **kwargs: Any
    ) -> tuple[float, float, float]:
        """See getdist. The widths are in the parameters' units, and keep their ratio."""
        width_x, width_y, correlation = super().getAutoBandwidth2D(
            bins, parx, pary, paramx, paramy, *args, **kwargs
        )
        size = self.getEffectiveSamplesGaussianKDE(paramx, scale=parx.sigma_range)
        floor = size ** (-1 / 10) * _taper(size)
        relative = np.sqrt(width_x / parx.sigma_range * width_y / pary.sigma_range)
        factor = max(1, floor / relative)
        return factor * width_x, factor * width_y, correlation

    def get1DDensityGridData(self, j: Any, *args: Any, **kwargs: Any) -> Any:
        """See getdist."""
        if j in self._with_gaps:
            return self.finite_rows(j).get1DDensityGridData(j, *args, **kwargs)
        return super().get1DDensityGridData(j, *args, **kwargs)

    def get2DDensityGridData(self, j: Any, j2: Any, *args: Any, **kwargs: Any) -> Any:
        """See getdist."""
        if self._with_gaps & {j, j2} and {j, j2} <= self.index.keys():
            return self.finite_rows(j, j2).get2DDensityGridData(j, j2, *args, **kwargs)
        return super().get2DDensityGridData(j, j2, *args, **kwargs)

    def finite_rows(self, *names: str) -> "SmoothSamples":
        """These columns alone, in the rows where all of them are finite."""
        columns, weights, bounds, labels, is_nested = self._arguments
        kept = np.all([np.isfinite(columns[name]) for name in names], axis=0)
        columns = {name: columns[name][kept] for name in names}
        return SmoothSamples(columns, weights[kept], bounds, labels, is_nested)


@contextmanager
def quiet_getdist() -> Iterator[None]:
    """getdist takes a few rejections in a short chain for outliers, and reports its fallbacks.

    The weights are tested by their effective number instead, and the kernel has a floor. It also
    warns of a derived parameter that is a multiple of a sampled one, which is no fault.
    """

    def is_of_use(record: logging.LogRecord) -> bool:
        needless = (
            "outlier fraction",
            "bandwidth",
            "fine_bins",
            "100% correlated",
            "100%% correlated",
        )
        return not any(words in str(record.msg) for words in needless)

    was_verbose = getdist.chains.print_load_details
    getdist.chains.print_load_details = False
    logging.getLogger().addFilter(is_of_use)
    try:
        yield
    finally:
        logging.getLogger().removeFilter(is_of_use)
        getdist.chains.print_load_details = was_verbose


def _taper(size: float) -> float:
    return min(1, np.sqrt(_SHORT_CHAIN / size))


def _filled(column: Array) -> Array:
    """With its gaps filled by its other values, since getdist takes moments of every column."""
    finite = np.isfinite(column)
    filled = column.copy()
    filled[~finite] = np.resize(column[finite], np.count_nonzero(~finite))
    return filled
