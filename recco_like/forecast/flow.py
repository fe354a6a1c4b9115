"""Limits on the amplitude of a bulk flow, which depend on the prior."""

import healpy as hp
import numpy as np
from scipy.stats import chi2, ncx2

from recco_like.numerics import Array


def expected_limit(error: float) -> float:
    """The 95% limit on |V| for the median sky with no flow, if each component has this error.

    With a flat prior on each component, the posterior is a Gaussian about the measured vector. So
    |V|² / error² has a non-central χ² distribution, whose offset is that sky's own χ².
    """
    return error * float(np.sqrt(ncx2.ppf(0.95, 3, chi2.median(3))))


def measured_limits(vectors: Array, weights: Array) -> str:
    """What a chain's samples of V (sample, 3), in km/s, say of its size and its direction."""
    speeds = np.linalg.norm(vectors, axis=1)
    mean = np.average(vectors, axis=0, weights=weights)
    (ra,), (dec,) = hp.vec2ang(mean, lonlat=True)
    lines = [
        f"Bulk flow: its mean is {np.linalg.norm(mean):.0f} km/s, to RA {ra:.0f}, Dec {dec:.0f}"
    ]
    reweighted = {
        "the chain's priors on its components": weights,
        "those over |V|², to be flat in |V|": weights / speeds**2,
    }
    for prior, sample_weights in reweighted.items():
        limit = np.quantile(speeds, 0.95, weights=sample_weights, method="inverted_cdf")
        lines.append(f"  |V| < {limit:.0f} km/s at 95%, with {prior}")
    return "\n".join(lines)
