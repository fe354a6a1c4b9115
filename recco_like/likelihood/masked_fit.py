"""The fit behind `MaskedLikelihood`."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from recco_like import log
from recco_like.errors import InputError, unknown_name
from recco_like.io.masks import load_mask, mask_frame
from recco_like.likelihood import exact
from recco_like.likelihood.full_sky_fit import FullSkyFit, MapOptions
from recco_like.likelihood.statistics import Coupled, CutSkyStatistic, FullSky, Rescaled
from recco_like.likelihood.wishart import Mixing
from recco_like.numerics import Array, diagonals
from recco_like.sky.cut_sky import CutSky, skies
from recco_like.sky.frames import FRAME_NAMES
from recco_like.sky.masks import coarse_sky, widened
from recco_like.theory.covariance.pipeline import Pipeline

METHODS = ("coupled", "exact", "fsky")


@dataclass(frozen=True)
class MaskOptions:
    """The options that `MaskedLikelihood` adds; see docs/options.md."""

    mask: str | None = None
    method: str = "coupled"
    remove_dipole: bool = False
    mask_threshold: float | None = None
    mask_widen: int = 0
    n_modes: int | None = None


class MaskedFit(FullSkyFit):
    """Maps on a cut sky. With a uniform mask every method is the exact full-sky likelihood."""

    def __init__(self, options: MapOptions, masking: MaskOptions) -> None:
        if masking.method not in METHODS:
            raise InputError(unknown_name("method", masking.method, METHODS))
        if masking.method == "exact":
            exact.check_size(options.L_max, masking.n_modes)
        elif masking.n_modes is not None:
            raise InputError("n_modes is an option of method 'exact' only")
        if masking.remove_dipole:
            options = replace(options, L_min=max(options.L_min, 2))
        super().__init__(options)
        if self._spectra is not None:
            raise InputError(
                f"{options.data} holds spectra, to which no mask can be applied; use "
                "BandpowerLikelihood, or PCLikelihood with f_sky"
            )
        self._masking = masking
        self._weights = self._load_weights()
        plain = self._data is None or not self._data.has_patterns
        self._uniform = bool(np.ptp(self._weights) == 0) and masking.n_modes is None and plain
        self._is_exact = masking.method == "exact" and not self._uniform
        if not self._uniform:
            # Little but flat noise couples in from higher up, so the theory is continued flat.
            L_top = max(options.L_max + 30, 3 * options.L_max // 2)
            L_top = min(L_top, self.band_limit or 3 * self.nside - 1)
            self.request = replace(self.request, L_top=L_top)

    @cached_property
    def statistic(self) -> FullSky | CutSkyStatistic:
        """How maps are reduced to the power in bands."""
        L_range = self.options.L_min, self.options.L_max
        if self._uniform:
            return FullSky(*L_range, self.band_limit)
        if self._masking.method == "fsky":
            return Rescaled(self.sky, *L_range)
        # In a joint fit the galaxies, whose spectrum is the reddest, choose the modes.
        level = None if self._data is None else self._data.noise_level
        return Coupled(self.sky, *L_range, replace(self._galaxy_sky, level=level))

    @cached_property
    def gaussian(self) -> exact.ExactGaussian:
        """The likelihood of method "exact"."""
        basis, n = self._basis[: self.request.L_top], self._experiment.n_estimators
        total, noise = (np.tensordot(basis, x, 1) for x in (self._fiducial, self._fiducial_noise))
        directions = block_diag(self._directions, np.diag(diagonals(noise)[-1, n:] ** -0.5))
        L_range = self.options.L_min, self.options.L_max
        n_modes = self._masking.n_modes
        return exact.ExactGaussian(
            self.sky, L_range, basis, total - noise, noise, directions, n_modes, self._uneven
        )

    def area(self) -> Array | None:
        """See `Fit`."""
        return None if self._data is None else coarse_sky(self._weights, self._data.frame)

    def _load_weights(self) -> Array:
        masking, data = self._masking, self._data
        footprint = None if data is None else data.weights
        if masking.mask is None:
            if footprint is None and data is not None and np.isnan(data.maps).any():
                footprint = np.where(np.isfinite(data.maps).all(axis=0), 1.0, 0.0)
            if footprint is None:
                raise InputError("mask: give a HEALPix file or 'so'; for no mask use PCLikelihood")
            if masking.mask_threshold is not None:
                raise InputError("mask_threshold needs a mask")
            weights = widened(1.0 * (footprint > 0), masking.mask_widen)
        else:
            frame = None if data is None else data.frame
            self._check_frames(masking.mask)
            weights = load_mask(
                masking.mask, self.nside, frame, masking.mask_threshold, masking.mask_widen
            )
        if footprint is not None:
            log.inform(f"{self.options.data}: only the footprint of the reconstruction is used")
            weights = weights * footprint
        if np.count_nonzero(weights) < 12:
            raise InputError(f"the mask {masking.mask} leaves almost none of the maps' pixels")
        return weights / weights.max()

    def _check_frames(self, mask: str) -> None:
        """Our own simulations have no frame, unless their mask gave them one."""
        data, own = self._data, mask_frame(mask)
        if data is None or (data.frame is None) == (own is None):
            return
        if data.frame or data.record.truth is None:
            silent, stated = (mask, self.options.data) if data.frame else (self.options.data, mask)
            log.warn(
                f"{silent} states no frame, and is taken to be "
                f"{FRAME_NAMES[str(data.frame or own)]} like {stated}; set its COORDSYS"
            )

    def _prepare(self, pipeline: Pipeline) -> None:
        self._load(pipeline)
        data, masking, path = self._data, self._masking, self.options.data
        transverse, removed = self._experiment.field == "transverse", int(masking.remove_dipole)
        self.sky, galaxies = skies(
            data, self._weights, self.band_limit, self.request.L_top, transverse, removed
        )
        self._galaxy_sky = galaxies if self.options.galaxies else self.sky
        #: The skies of the terms that vary over the footprint, by their column of the basis.
        self._uneven: dict[int, CutSky] = {}
        if data is not None:
            self._check_pixels(self._weights > 0)
            levels = {"n0": (self.sky, data.noise_level)}
            levels |= {"shot_noise": (galaxies, data.shot_level)} if self.options.galaxies else {}
            for name, (sky, level) in levels.items():
                if level is not None and name in pipeline.columns:
                    self._uneven[pipeline.columns[name].start] = replace(sky, level=level)
            if self.sky.spin and (
                removed or not np.allclose(self._weights, np.array(data.weights))
            ):
                raise InputError(
                    f"{path}: the transverse potential is not local, so its mask was fixed in "
                    "the reconstruction; leave out mask, mask_widen and remove_dipole"
                )
        if self._is_exact and self.sky.spin != self._galaxy_sky.spin:
            raise InputError(
                f"{path}: method 'exact' cannot fit galaxies together with a transverse potential "
                "that was reconstructed on a mask; use method 'coupled'"
            )
        if not self._is_exact:
            _ = self.wishart
        elif self.options.n_components is not None:
            raise InputError("method 'exact' is compressed with n_modes, not n_components")
        elif data is None:
            self._modes = np.linalg.cholesky(self.gaussian.covariance(self._fiducial))
        else:
            self._modes = self.gaussian.measure(data.maps)

    def measure(self, maps: Array, extra: int = 0) -> Array:
        """See `FullSkyFit`."""
        statistic, L_max = self.statistic, self.options.L_max
        n = self._experiment.n_estimators + extra
        if self._galaxy_sky is self.sky or not isinstance(statistic, CutSkyStatistic):
            return statistic.measure(maps)
        parts = (self.sky, maps[:n]), (self._galaxy_sky, maps[n:])
        return statistic.power(np.vstack([sky.pseudo_modes(x, L_max) for sky, x in parts]))

    def covariances(self, terms: Array) -> tuple[Array, Array] | None:
        """None for the one large matrix of method "exact"."""
        return None if self._is_exact else super().covariances(terms)

    @cached_property
    def _angular_patterns(self) -> Array:
        assert self.mean is not None
        return np.tile(self.gaussian.angular(self.mean.patterns), (2, 1))

    def _frame(self) -> str | None:
        if self._data is None and not self._uniform:
            return mask_frame(str(self._masking.mask))
        return super()._frame()

    def _as_estimators(self, modes: Array) -> Array:
        if not self.sky.spin:
            return super()._as_estimators(modes)
        size = ((self.band_limit or 3 * self.nside - 1) + 1) ** 2
        modes = np.pad(modes, ((0, 0), (0, size - modes.shape[1])))
        return self.sky.masked_potential(modes, 0 * modes)

    def _mixing(self) -> Mixing:
        statistic, matrix = self.statistic, super()._mixing().matrix
        if not isinstance(statistic, CutSkyStatistic):
            return Mixing(matrix)

        def mixed(sky: CutSky, other: CutSky | None = None) -> Array:
            bands = replace(statistic.bands, windows=statistic.windows(sky, other))
            return bands.mixed(self._basis)

        apart = self._galaxy_sky is not self.sky
        auto = mixed(self._galaxy_sky) if apart else matrix
        for term, sky in self._uneven.items():
            matrix[:, term] = auto[:, term] = mixed(sky)[:, term]
        if not apart:
            return Mixing(matrix)
        cross = mixed(self.sky, self._galaxy_sky)
        return Mixing(matrix, (self._experiment.n_estimators, cross, auto))

    def _simulated_powers(
        self, terms: Array, count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        if self._uniform:
            yield from super()._simulated_powers(terms, count, rng)
            return
        n, numbers = self._experiment.n_estimators, np.arange(len(terms))[:, None, None]
        even = self._root(terms * ~np.isin(numbers, list(self._uneven)))
        uneven = [(sky, self._root(terms * (numbers == i))) for i, sky in self._uneven.items()]
        for _ in range(count):
            # The galaxies take the same random numbers, so they are correlated with the velocity.
            same = deepcopy(rng)
            maps = self.sky.draw(even, rng)
            if self._galaxy_sky is not self.sky:
                maps[n:] = self._galaxy_sky.draw(even[:, n:], same)
            yield self.measure(sum((sky.draw(root, rng) for sky, root in uneven), maps))

    def _log_likelihood(self, terms: Array) -> float:
        if self._is_exact:
            mean = None
            if self.mean is not None:
                mean = self.gaussian.kept(self.mean.of_both(terms) @ self._angular_patterns)
            return self.gaussian.log_likelihood(terms, self._modes, mean)
        return self.wishart.log_likelihood(terms)
