"""The fit behind `PCLikelihood`, for maps."""

import numpy as np

from recco_like.likelihood.fit import check_f_sky
from recco_like.likelihood.map_data import FittedMaps, MapOptions
from recco_like.likelihood.statistics import FullSky
from recco_like.likelihood.wishart import Mean, Mixing
from recco_like.likelihood.wishart_fit import WishartFit
from recco_like.numerics import Array
from recco_like.sky.harmonics import modes_to_maps
from recco_like.sky.masks import coarse_sky
from recco_like.theory.covariance.pipeline import Pipeline


class FullSkyFit(WishartFit):
    """Complete maps, whose multipoles are independent. `f_sky` scales the 2L + 1 modes of each."""

    def __init__(self, options: MapOptions, f_sky: float = 1.0) -> None:
        check_f_sky(f_sky)
        self.options = options
        self._maps = FittedMaps(options)
        self.name = self._maps.name
        self.record = self._maps.record
        self.request = self._maps.request(options.L_max)
        self.statistic = FullSky(options.L_min, options.L_max, self._maps.band_limit, f_sky)
        # Asimov data can be in any frame.
        self._frame = "C" if self._maps.velocities is None else self._maps.velocities.frame

    def area(self) -> Array | None:
        """See `AngularFit`. Asimov data overlap with nothing."""
        if self._maps.velocities is None:
            return None
        return coarse_sky(np.ones(12), None)

    def _prepare(self, pipeline: Pipeline) -> None:
        everywhere = np.ones(12 * self._maps.nside**2, dtype=bool)
        maps = self._maps.checked_maps(pipeline.fiducial.experiment, everywhere)
        mean = None
        if pipeline.means and self._frame is not None:
            modes = pipeline.mean_patterns(self.request.L_top, self._frame)
            patterns = modes_to_maps(modes, self._maps.nside)
            mean = Mean.of(pipeline, self.request, patterns, patterns)
        power = self._measured_power(pipeline, maps, mean, self._measure)
        self._set_up(pipeline, self.statistic.bands, power, mean)

    def _measure(self, maps: Array, n_velocities: int) -> Array:
        return self.statistic.measure(maps)

    def _mixing(self, pipeline: Pipeline) -> Mixing:
        return Mixing(self.statistic.bands.mixed(pipeline.multipole_basis))

    def _modes_in_data(self) -> Array:
        """Complete maps scatter with all their modes, however few `f_sky` counts."""
        return 2 * self.multipoles + 1

    def _blind_to(self, mean: str) -> str | None:
        return self._maps.blind_to(mean, self._frame)
