"""The modes along the line of sight that the option `k_max` keeps."""

import numpy as np
from scipy.linalg import eigh

from recco_like.numerics import Array

# The points of Gauss-Legendre quadrature in each bin, across which a mode has under half a wave.
_POINTS_PER_BIN = 6


class RadialModes:
    """The standing waves of a spherical shell that is cut into bins.

    A wave of wavenumber k with the angular pattern Y_LM has a radial profile u(χ) that obeys

        -(χ² u')' / χ² + L (L + 1) u / χ² = k² u.

    Far from the observer that says k² = k_∥² + (L / χ)², and it stays right for a shell across
    which χ doubles. We ask for u' = 0 at both faces. The profiles then include a constant, and they
    follow any smooth field closely, so dropping those of high k drops only small scales.

    Args:
        edges: (bin + 1,) the comoving distances of the bins' edges, in Mpc.
    """

    def __init__(self, edges: Array) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(_POINTS_PER_BIN)
        half_widths = np.diff(edges)[:, None] / 2
        chi = edges[:-1, None] + half_widths * (1 + nodes)
        dchi = half_widths * weights

        # Each profile is a sum of cosines, as many as there are bins: (cosine, bin, point).
        k_parallel = np.pi * np.arange(edges.size - 1)[:, None, None] / (edges[-1] - edges[0])
        cosines = np.cos(k_parallel * (chi - edges[0]))
        slopes = -k_parallel * np.sin(k_parallel * (chi - edges[0]))

        def overlaps(functions: Array, measure: Array) -> Array:
            return np.tensordot(functions * measure, functions, axes=([1, 2], [1, 2]))

        volume = chi**2 * dchi
        self._norms = overlaps(cosines, volume)
        self._radial_part = overlaps(slopes, volume)
        self._angular_part = overlaps(cosines, dchi)
        self._in_bins = np.sum(cosines * volume, axis=2)

    def at(self, L: int) -> tuple[Array, Array]:
        """The waves of one multipole, longest first.

        Returns:
            k (wave,) in 1/Mpc, and the weights (wave, bin) that turn the bins' maps into each
            wave's amplitude: the integral of χ² u over the bin.
        """
        laplacian = self._radial_part + L * (L + 1) * self._angular_part
        k_squared, coefficients = eigh(laplacian, self._norms)
        return np.sqrt(np.maximum(k_squared, 0)), coefficients.T @ self._in_bins
