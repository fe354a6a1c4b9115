"""Frequency channels and their noise."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.errors import InputError
from recco_like.numerics import Array, outer_products


@dataclass(frozen=True, eq=False)
class Instrument:
    """Channels with Gaussian beams and noise white² (1 + (knee / ℓ)^slope)."""

    frequency: Array  #: GHz
    fwhm: Array  #: arcmin
    white: Array  #: µK arcmin
    knee: Array
    slope: Array
    pair_correlation: float = 0.0  #: of the red noise in channels (0, 1), (2, 3), ...
    pairs: Array | None = None  #: the pair of each channel, if some were left out
    names: tuple[int, ...] = (0,)  #: the round frequencies that its files are known by, if others

    def only(self, frequencies: float | tuple[float, ...], key: str) -> "Instrument":
        """The channels at these frequencies in GHz, or with these `names`, in this order."""
        available = "the instrument has " + ", ".join(f"{value:g}" for value in self.frequency)
        rows: list[int] = []
        for wanted in np.atleast_1d(frequencies):
            matches = np.isclose(self.frequency, wanted) | np.equal(self.names, wanted)
            if not matches.any():
                raise InputError(f"{key}: no {wanted:g} GHz; {available}")
            row = int(np.argmax(matches))
            if row in rows:
                raise InputError(f"{key}: {wanted:g} GHz is there twice; {available}")
            rows.append(row)
        return Instrument(
            frequency=self.frequency[rows],
            fwhm=self.fwhm[rows],
            white=self.white[rows],
            knee=self.knee[rows],
            slope=self.slope[rows],
            pair_correlation=self.pair_correlation,
            pairs=self._pair_numbers()[rows],
        )

    def beam_exponent(self, ell: Array) -> Array:
        """(ℓ, channel) -ln b_ℓ = ℓ(ℓ+1) σ² / 2, for a Gaussian beam with σ² = FWHM² / 8 ln 2."""
        ell = ell[:, None]
        return ell * (ell + 1) * (self.fwhm * ARCMIN) ** 2 / (16 * np.log(2))

    def noise(self, ell: Array) -> Array:
        """De-beamed noise covariance (ℓ, channel, channel) in (dT/T)², for ℓ ≥ 1."""
        # The cap keeps a channel that the beam has long since erased from overflowing.
        exponent = np.minimum(self.beam_exponent(ell), 30)
        white = self.white * ARCMIN * MICROKELVIN * np.exp(exponent)
        red = white * (self.knee / ell[:, None]) ** (self.slope / 2)
        pair = self._pair_numbers()
        correlation = np.where(pair[:, None] == pair, self.pair_correlation, 0.0)
        np.fill_diagonal(correlation, 1)
        return outer_products(white) * np.eye(pair.size) + outer_products(red) * correlation

    def _pair_numbers(self) -> Array:
        """(channel,) two channels with one number share detectors, and so see one atmosphere."""
        if self.pairs is None:
            return np.arange(self.frequency.size) // 2
        return self.pairs


# Simons Observatory LAT (arXiv:1808.07445). Red noise is in µK² s at ℓ = 1000: version 3.0 of
# the noise model is the one in arXiv:2111.11526, and version 3.1 corrects it.
_SO_FREQUENCY = np.array([27.0, 39, 93, 145, 225, 280])
_SO_FWHM = np.array([7.4, 5.1, 2.2, 1.4, 1.0, 0.9])
_SO_BASELINE = np.array([71, 36, 8.0, 10, 22, 54])
_SO_GOAL = np.array([52, 27, 5.8, 6.3, 15, 37])
_SO_RED_30 = np.array([100.0, 39, 230, 1500, 17000, 31000])
_SO_RED_31 = np.array([42.1, 10.2, 119, 1500, 66500, 390000])
_SO_AREA_PER_TIME = 1.8739e-7  # sr/s


def _so_like(frequency: Array, fwhm: Array, white: Array, red: Array, pairs: float) -> Instrument:
    """Channels whose `red` noise is given in µK² s, and is correlated by `pairs` in each pair."""
    knee = 1000 * (red * _SO_AREA_PER_TIME / (white * ARCMIN) ** 2) ** (1 / 3.5)
    return Instrument(frequency, fwhm, white, knee, np.full(frequency.size, 3.5), pairs)


def _double_so() -> Instrument:
    """The paper's 18 channels, with SO's noise continued linearly in frequency.

    A straight line would take the beam through zero, so above 280 GHz it narrows as 1/ν.
    """
    frequency = np.array([47.0, 52, 63, 75, 91, 109, 131, 158, 190, 228, 275, 330, 397, 478])
    frequency = np.append(frequency, [575, 691, 831, 1000])
    white = make_interp_spline(_SO_FREQUENCY, _SO_BASELINE, k=1)(frequency)
    red = make_interp_spline(_SO_FREQUENCY, _SO_RED_30, k=1)(frequency)
    fwhm = np.interp(frequency, _SO_FREQUENCY, _SO_FWHM) * np.minimum(1, 280 / frequency)
    return _so_like(frequency, fwhm, white, red, 0.0)


INSTRUMENTS = {
    "so_baseline": _so_like(_SO_FREQUENCY, _SO_FWHM, _SO_BASELINE, _SO_RED_31, 0.9),
    "so_goal": _so_like(_SO_FREQUENCY, _SO_FWHM, _SO_GOAL, _SO_RED_31, 0.9),
    "so_paper": _so_like(_SO_FREQUENCY, _SO_FWHM, _SO_BASELINE, _SO_RED_30, 0.0),
    "double_so": _double_so(),
    # The wide survey of the CMB-S4 DRAFT forecast code.
    "cmb_s4": Instrument(
        frequency=np.array([27.0, 39, 93, 145, 225, 278]),
        fwhm=_SO_FWHM,
        white=np.array([21.8, 12.4, 2.0, 2.0, 6.9, 16.7]),
        knee=np.array([415.0, 391, 1932, 3917, 6740, 6792]),
        slope=np.full(6, 3.5),
    ),
    # White levels of DR6 from PSpipe. The beams are approximate, and the knees are assumed.
    "act_dr6": Instrument(
        frequency=np.array([98.0, 150, 220]),
        fwhm=np.array([2.1, 1.4, 1.0]),
        white=np.array([15.1, 18.2, 82]),
        knee=np.array([2000.0, 3000, 4000]),
        slope=np.full(3, 3.5),
        names=(90, 150, 220),
    ),
    # Table 4 of arXiv:1807.06205.
    "planck": Instrument(
        frequency=np.array([30.0, 44, 70, 100, 143, 217, 353, 545, 857]),
        fwhm=np.array([32.29, 27.94, 13.08, 9.66, 7.22, 4.90, 4.92, 4.67, 4.22]),
        white=np.array([150, 162, 210, 77.4, 33.0, 46.8, 154, 806, 19000]),
        knee=np.zeros(9),
        slope=np.full(9, 3.5),
    ),
}
