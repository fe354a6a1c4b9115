"""Fisher matrices of Gaussian modes."""

import numpy as np

from recco_like.likelihood.bandpowers import pair_covariance
from recco_like.numerics import Array, outer_products, sandwich


def fisher_matrix(covariance: Array, derivatives: Array, counts: Array) -> Array:
    """Σ ν/2 tr(C⁻¹ ∂C C⁻¹ ∂C), from C (band, map, map) and ∂C (parameter, band, map, map)."""
    whitened = sandwich(np.linalg.inv(np.linalg.cholesky(covariance)), derivatives)
    flat = (whitened * np.sqrt(counts / 2)[:, None, None]).reshape(len(derivatives), -1)
    return flat @ flat.T


def cross_fisher_matrix(covariance: Array, derivatives: Array, counts: Array, split: int) -> Array:
    """The same from only the cross spectra between the first `split` maps and the others."""
    first, second = (i.ravel() for i in np.mgrid[:split, split : covariance.shape[1]])
    fisher = np.zeros((len(derivatives),) * 2)
    for band, count in enumerate(counts):
        change = derivatives[:, band, first, second]
        noise = pair_covariance(covariance[band], first, second)
        fisher += count * change @ np.linalg.solve(noise, change.T)
    return fisher


def parameter_covariance(fisher: Array) -> Array:
    """The inverse of a Fisher matrix whose parameters may differ widely in scale."""
    scale = outer_products(1 / np.sqrt(np.diag(fisher)))
    return np.linalg.inv(fisher * scale) * scale
