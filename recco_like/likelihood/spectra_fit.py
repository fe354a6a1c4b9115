"""The fit behind `PCLikelihood`, for unbinned spectra in a SACC file."""

import numpy as np

from recco_like.errors import InputError
from recco_like.io.band_powers import BandPowers, MultipoleBands
from recco_like.likelihood.fit import Request, check_f_sky
from recco_like.likelihood.map_data import MapOptions, checked_band_limit
from recco_like.likelihood.wishart import Bands, Mixing
from recco_like.likelihood.wishart_fit import WishartFit
from recco_like.numerics import Array, diagonals, outer_products, transposed
from recco_like.theory.covariance.pipeline import Pipeline


class SpectraFit(WishartFit):
    """The measured C_L of every pair of maps, with (2L + 1) f_sky modes at each L."""

    def __init__(self, name: str, spectra: BandPowers, options: MapOptions, f_sky: float) -> None:
        check_f_sky(f_sky)
        if not isinstance(spectra, MultipoleBands) or is_binned(spectra):
            raise InputError(f"{name} holds binned spectra; use BandpowerLikelihood")
        origin = spectra.origin(name)
        if origin.measured is not None:
            raise InputError(f"{name} was made with measured weights; use BandpowerLikelihood")
        checked_band_limit(name, spectra.record.band_limit, options)
        if spectra.record.f_sky not in (None, f_sky):
            raise InputError(f"{name} was drawn with f_sky = {spectra.record.f_sky}, not {f_sky}")
        self.name = name
        self.options = options
        self.record = spectra.record
        self.request = Request(
            L_min=options.L_min,
            L_max=options.L_max,
            L_top=options.L_max,
            galaxies=options.galaxies,
            origins=(origin,),
        )
        self._spectra = spectra
        self._bands = Bands.of_multipoles(options.L_min, options.L_max, f_sky)

    def _prepare(self, pipeline: Pipeline) -> None:
        spectra = self._spectra.with_index(pipeline.fiducial.experiment.index, self.name)
        self._set_up(pipeline, self._bands, self._matrices(spectra), mean=None)

    def _mixing(self, pipeline: Pipeline) -> Mixing:
        return Mixing(self._bands.mixed(pipeline.multipole_basis))

    def _modes_in_data(self) -> Array:
        """Our mocks are drawn with a whole number of modes."""
        if self.record.f_sky is None:
            return self._bands.counts
        return np.maximum(1, self._bands.counts.round())

    def _matrices(self, spectra: MultipoleBands) -> Array:
        """(L, map, map). The file must hold every pair of the fitted maps at each L, once."""
        L = self._bands.L
        first, second = np.sort(spectra.positions, axis=1).T
        kept = np.isin(spectra.ell, L) & (second < self._n_maps)
        places = (spectra.ell[kept].astype(int) - L[0], first[kept], second[kept])
        power = np.zeros((L.size, self._n_maps, self._n_maps))
        power[places] = spectra.values[kept]
        times_seen = np.zeros(power.shape, int)
        np.add.at(times_seen, places, 1)
        wrong = np.argwhere(np.triu(times_seen != 1))
        if wrong.size:
            band, a, b = wrong[0]
            raise InputError(
                f"{self.name} must hold each spectrum once, but that of maps {a} and {b} at "
                f"L = {L[band]} is there {times_seen[band, a, b]} times"
            )

        power += transposed(np.triu(power, 1))
        rms = np.sqrt(np.abs(diagonals(power))) + 1e-150
        if np.linalg.eigvalsh(power / outer_products(rms)).min() < -1e-4:
            raise InputError(
                f"{self.name}: these cannot be the spectra of maps; leave the noise in them"
            )
        return power


def is_binned(spectra: MultipoleBands) -> bool:
    """Whether any row is a mean over several multipoles."""
    if spectra.windows is None:
        return False
    return bool((np.count_nonzero(spectra.windows, axis=1) > 1).any())
