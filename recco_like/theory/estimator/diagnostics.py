"""Side calculations that a forecast reports and no likelihood uses."""

import numpy as np

from recco_like.numerics import Array, diagonals, outer_products
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.spectra.sky import Sky


def cleaning_after_reconstruction(estimator: Estimator, sky: Sky) -> Array:
    """(estimator,) N0 if each channel is reconstructed alone and the results are then combined.

    It is over the N0 of the estimator itself, which cleans first.
    """
    estimator = estimator.channels[0]
    used = slice(estimator.ell_min, None)
    sign = estimator.coupling.sign
    modes = estimator.coupling.mode_weight(estimator.ell[used])
    tt = (sky.blackbody_power[:, None, None] + sky.foregrounds + sky.noise)[used]
    tg = (sky.isw_cross[:, None] + sky.foreground_cross)[used]
    combined = []
    for target, sample in zip(estimator.target[used].T, estimator.sample, strict=True):
        gg = estimator.spectra.galaxy_auto[used, sample]
        variance = tt * gg[:, None, None] + sign * outer_products(tg[..., sample])
        # (ℓ, channel) each channel's own best filter, with a response of one
        filters = target[:, None] / diagonals(variance)
        filters /= (modes * target) @ filters
        noise = np.einsum("l,lab,lab->ab", modes, outer_products(filters), variance)
        # The best sum has the variance 1 / Σ_ab (N⁻¹)_ab. A unit diagonal keeps that stable.
        scale = 1 / np.sqrt(np.diag(noise))
        combined.append(1 / (scale @ np.linalg.solve(noise * outer_products(scale), scale)))
    return np.array(combined) / estimator.norm


def n1_bias(estimator: Estimator, velocity_variance: Array) -> Array:
    """(estimator,) the kSZ estimator's N1 at L → 0, from appendix C of arXiv:2111.11526.

    It pairs the optical depth in each temperature with the galaxies of the other estimator.
    `velocity_variance` is Σ (2L + 1)/4π K C K^T, and K is taken to have one shape at every ℓ.
    """
    paired = estimator.response_weights * estimator.norm * estimator.filter * estimator.target**2
    return paired.sum(axis=0) * velocity_variance
