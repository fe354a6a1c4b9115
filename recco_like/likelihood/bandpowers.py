"""The covariance of the band powers of Gaussian maps."""

import numpy as np

from recco_like.numerics import Array

#: A dense covariance of more band powers than this would pass half a gigabyte.
MAX_BAND_POWERS = 8000


def pair_covariance(spectrum: Array, first: Array, second: Array) -> Array:
    """(pair, pair) the covariance of the products of maps (first, second), for one Gaussian mode.

    By Wick's theorem, cov(a_i a_j, a_k a_l) = C_ik C_jl + C_il C_jk, where C is the `spectrum`.
    """
    return (
        spectrum[np.ix_(first, first)] * spectrum[np.ix_(second, second)]
        + spectrum[np.ix_(first, second)] * spectrum[np.ix_(second, first)]
    )
