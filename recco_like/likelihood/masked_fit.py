"""The fit behind `MaskedLikelihood`."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from recco_like.covariance.pipeline import Pipeline
from recco_like.errors import InputError, unknown_name
from recco_like.io.masks import load_mask, widened
from recco_like.likelihood import exact
from recco_like.likelihood.cut_sky import CutSky
from recco_like.likelihood.full_sky_fit import FullSkyFit, MapOptions
from recco_like.likelihood.statistics import Coupled, FullSky, Rescaled, Statistic
from recco_like.numerics import Array, diagonals

METHODS = ("coupled", "exact", "fsky")

_LOG = logging.getLogger("recco_like")


@dataclass(frozen=True)
class MaskOptions:
    """The options that `MaskedLikelihood` adds; see docs/options.md."""

    mask: str | None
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
        self._uniform = bool(np.ptp(self._weights) == 0) and masking.n_modes is None
        self._is_exact = masking.method == "exact" and not self._uniform
        if not self._uniform:
            # Little but flat noise couples in from higher up, so the theory is continued flat.
            L_top = max(options.L_max + 30, 3 * options.L_max // 2)
            self.request = replace(
                self.request, L_top=min(L_top, self.band_limit or 3 * self.nside - 1)
            )

    @cached_property
    def statistic(self) -> Statistic:
        """How maps are reduced to the power in bands."""
        L_range = self.options.L_min, self.options.L_max
        if self._uniform:
            return FullSky(*L_range, self.band_limit)
        return (Rescaled if self._masking.method == "fsky" else Coupled)(self.sky, *L_range)

    @cached_property
    def gaussian(self) -> exact.ExactGaussian:
        """The likelihood of method "exact"."""
        basis, n = self._basis[: self.request.L_top], self._experiment.n_bins
        total, noise = (np.tensordot(basis, x, 1) for x in (self._fiducial, self._fiducial_noise))
        directions = block_diag(self._directions, np.diag(diagonals(noise)[-1, n:] ** -0.5))
        L_range = self.options.L_min, self.options.L_max
        n_modes = self._masking.n_modes
        return exact.ExactGaussian(
            self.sky, L_range, basis, total - noise, noise, directions, n_modes
        )

    def _load_weights(self) -> Array:
        masking, data = self._masking, self._data
        footprint = None if data is None else data.footprint
        if masking.mask is None:
            if footprint is None:
                raise InputError("mask: give a HEALPix file or 'so'; for no mask use PCLikelihood")
            if masking.mask_threshold is not None:
                raise InputError("mask_threshold needs a mask")
            weights = widened(footprint, masking.mask_widen)
        else:
            frame = None if data is None else data.frame
            weights = load_mask(
                masking.mask, self.nside, frame, masking.mask_threshold, masking.mask_widen
            )
        if footprint is not None:
            _LOG.info("%s: only the footprint of the reconstruction is used", self.options.data)
            weights = weights * footprint
        if np.count_nonzero(weights) < 12:
            raise InputError(f"the mask {masking.mask} leaves almost none of the maps' pixels")
        return weights / weights.max()

    def _prepare(self, pipeline: Pipeline) -> None:
        self._load(pipeline)
        data, masking = self._data, self._masking
        transverse = self._experiment.field == "transverse"
        premasked = False
        if data is not None:
            self._check_pixels(self._weights > 0)
            if transverse and data.footprint is not None:
                premasked = True
                if masking.remove_dipole or not np.array_equal(self._weights, data.footprint):
                    raise InputError(
                        f"{self.options.data}: the transverse potential is not local, so its mask "
                        "was fixed in the reconstruction; leave out mask, mask_widen and "
                        "remove_dipole"
                    )
        self.sky = CutSky(
            weights=self._weights,
            band_limit=self.band_limit,
            L_top=self.request.L_top,
            removed=int(masking.remove_dipole),
            red_noise=transverse,
            spin=int(premasked),
        )
        if not self._is_exact:
            _ = self.wishart
        elif self.options.n_components is not None:
            raise InputError("method 'exact' is compressed with n_modes, not n_components")
        elif data is None:
            self._modes = np.linalg.cholesky(self.gaussian.covariance(self._fiducial))
        else:
            self._modes = self.gaussian.measure(data.maps)

    def _simulated_power(self, root: Array, rng: np.random.Generator) -> Array:
        if self._uniform:
            return super()._simulated_power(root, rng)
        return self.statistic.measure(self.sky.draw(root, rng))

    def _log_likelihood(self, terms: Array) -> float:
        if self._is_exact:
            return self.gaussian.log_likelihood(terms, self._modes)
        return self.wishart.log_likelihood(terms)
