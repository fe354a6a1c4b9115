"""How multiplying a map by a mask mixes its harmonic modes."""

import numpy as np
from scipy.special import eval_jacobi

from recco_like.numerics import Array
from recco_like.sky.harmonics import Pixels, healpix_analysis, sum_over_m, to_complex, to_real


class MapProduct:
    """Multiplication by a HEALPix map, from real modes up to one L to those up to another.

    Sums over pixels are reproduced exactly, aliasing included, whatever the nside. The product of
    two harmonics holds no multipole above the sum of theirs, so such a sum depends on the map only
    through its own pixel sums against the harmonics up to L_in + L_out.
    """

    def __init__(self, weights: Array, L_in: int, L_out: int, spin: int) -> None:
        self._grid = Pixels.gauss_legendre(2 * (L_in + L_out))
        self._weights = self._grid.synthesis(healpix_analysis(weights, L_in + L_out, 0))
        self._L_out = L_out
        self._spin = spin

    def __call__(self, modes: Array) -> Array:
        """(real mode,) of the product, from (real mode,) of the field."""
        field = self._grid.synthesis(to_complex(modes), self._spin)
        return to_real(self._grid.integrate(field * self._weights, self._L_out, self._spin))


def pixel_sums(maps: Array, L_max: int) -> Array:
    """(map, real mode) Σ_pixels x Y times the pixel's area, of RING maps. There may be none."""
    rows = [to_real(healpix_analysis(values, L_max, 0)) for values in maps]
    return np.reshape(rows, (len(maps), (L_max + 1) ** 2))


def coupling_matrix(masks: Array, spins: tuple[int, int], L: Array, reach: int) -> Array:
    """(L, L' = 0..reach) the cross power at L of two masked fields, for unit power at L'.

    This is the matrix of Hivon et al. 2002. Masking multiplies the fields' correlation function by
    that of the masks, ξ(μ). With Wigner's d for the two spins, that gives

        M_LL' = (L' + 1/2) ∫ ξ(μ) d^L(μ) d^L'(μ) dμ

    The integrand is a polynomial, so Gauss-Legendre quadrature is exact.

    Args:
        masks: (2, pixel) the RING map that multiplies each field.
        spins: Of each field: 0, or 1 for the gradient modes of a vector field.
        L: The multipoles of the rows.
        reach: The multipole of the last column.
    """
    degree = int(L.max()) + reach
    mask_power = sum_over_m(pixel_sums(masks, degree).prod(axis=0))
    mu, weights = np.polynomial.legendre.leggauss(degree + 1)
    weights *= np.polynomial.legendre.legval(mu, mask_power) / (4 * np.pi)
    multipoles = np.arange(reach + 1)
    # Gradient modes take the mean of d^L_{s,s'}(μ) and d^L_{s,-s'}(μ) = ±(-1)^L d^L_{s,s'}(-μ).
    same_sign = _wigner_d(mu, spins, reach)
    opposite_sign = _wigner_d(-mu, spins, reach) * (-1.0) ** multipoles[:, None]
    coupling = sum((d[L] * weights) @ d.T for d in (same_sign, opposite_sign)) / 2
    return coupling * (multipoles + 0.5)


def _wigner_d(mu: Array, spins: tuple[int, int], reach: int) -> Array:
    """(L = 0..reach, μ) d^L_{s,s'} up to a sign, from Jacobi's polynomials."""
    spin = max(spins)
    order = np.maximum(np.arange(reach + 1) - spin, 0)[:, None]
    if spins[0] == spins[1]:
        d = ((1 + mu) / 2) ** spin * eval_jacobi(order, 0, 2 * spin, mu)
    else:
        d = np.sqrt((order + 2) / (order + 1) * (1 - mu**2) / 4) * eval_jacobi(order, 1, 1, mu)
    d[:spin] = 0
    return d
