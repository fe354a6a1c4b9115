"""Fisher matrices of Gaussian modes."""

import numpy as np

from recco_like.likelihood.bandpowers import pair_covariance
from recco_like.numerics import Array, outer_products, sandwich


def fisher_matrix(covariance: Array, derivatives: Array, counts: Array) -> Array:
    """F = Σ ν/2 tr(C⁻¹ ∂C C⁻¹ ∂C), the mean curvature of ln L for ν modes of covariance C.

    Args:
        covariance: (band, map, map)
        derivatives: (parameter, band, map, map)
        counts: (band,) ν
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    whitened = sandwich(whitening, derivatives) * np.sqrt(counts / 2)[:, None, None]
    vectors = whitened.reshape(len(derivatives), -1)
    return vectors @ vectors.T


def cross_fisher_matrix(covariance: Array, derivatives: Array, counts: Array, split: int) -> Array:
    """The same from only the cross spectra between the first `split` maps and the others.

    Those spectra are the data here, and are taken to be Gaussian.
    """
    first, second = np.mgrid[:split, split : covariance.shape[1]].reshape(2, -1)
    matrix = np.zeros((len(derivatives), len(derivatives)))
    for band, count in enumerate(counts):
        slopes = derivatives[:, band, first, second]
        scatter = pair_covariance(covariance[band], first, second)
        matrix += count * slopes @ np.linalg.solve(scatter, slopes.T)
    return matrix


def parameter_covariance(fisher: Array) -> Array:
    """The inverse of a Fisher matrix whose parameters may differ widely in scale."""
    scale = outer_products(1 / np.sqrt(np.diag(fisher)))
    return np.linalg.inv(fisher * scale) * scale
