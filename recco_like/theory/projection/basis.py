"""A fixed radial basis and its Bessel integrals.

Distances are x = χ / χ(Z_TOP) and wavenumbers are q = k χ(Z_TOP). In these units nothing here
depends on cosmology, so each table is made once.
"""

from dataclasses import astuple, dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import expit, spherical_jn

from recco_like import cache
from recco_like.numerics import Array, fade, serial_blas

#: The highest multipole that the wavenumber grid serves.
MAX_MULTIPOLE = 700

# Knots are x / 80 apart, which resolves the edges of top-hat bins up to L = 60. The spacing stops
# shrinking at the first bin and stops growing at 35 Mpc, beyond which little power is missed.
_KNOTS_PER_E_FOLD = 80
_X_FAR = 0.31
_BESSEL_STEP = 0.025

# Splines cannot follow a Bessel function whose phase gains more than about π between two knots.
# Between these gains it is faded out, so that it is not aliased to a slower wave.
_FADING_PHASES = (4.5, 6.2)


@dataclass(frozen=True)
class RadialBasis:
    """Cubic B-splines on 0 < x < 1."""

    x_near: float  #: nearer than this, the knots get no closer
    accuracy: float = 1.0
    #: For thin samples: from one x to another, the knots are at most so far apart.
    thin: tuple[float, float, float] | None = None

    def spacing(self, x: Array) -> Array:
        """The distance between knots."""
        usual = np.clip(x, self.x_near, _X_FAR) / (_KNOTS_PER_E_FOLD * self.accuracy)
        if self.thin is None:
            return usual
        low, high, step = self.thin
        # Outside the thin samples, the spacing widens gradually.
        distance_outside = np.abs(x - np.clip(x, low, high))
        return np.minimum(usual, (step + distance_outside / 5) / self.accuracy)

    @cached_property
    def centres(self) -> Array:
        """Where each basis function is centred."""
        return np.convolve(self._knots[1:-1], np.ones(3) / 3, mode="valid")

    @property
    def q(self) -> Array:
        """The wavenumbers of the quadrature."""
        return self._quadrature[0]

    @property
    def dq(self) -> Array:
        """The weights of the quadrature."""
        return self._quadrature[1]

    def span(self, L: int) -> slice:
        """The wavenumbers that matter at multipole L.

        j_L(q x) dies away below q x = L, over a range that grows as the cube root of L. At the
        other end, no basis function responds to a wave much shorter than the closest knots.
        """
        lowest = L - 7 * L ** (1 / 3)
        closest = self.x_near / _KNOTS_PER_E_FOLD
        if self.thin is not None:
            _, _, thin_step = self.thin
            closest = min(closest, thin_step)
        highest = self.accuracy * max(4.2 / closest, 120 * L)
        return slice(*self.q.searchsorted([lowest, highest]).tolist())

    def cell_means(self, edges: Array) -> sparse.csr_array:
        """The mean of each basis function in cells much narrower than it, (cell, basis)."""
        return _cell_means(self, edges.tobytes())

    def _values(self, x: Array) -> sparse.csr_array:
        # Every x is inside; saying so spares a slow check.
        return BSpline.design_matrix(x, self._knots, 3, extrapolate=True)

    @cached_property
    def _knots(self) -> Array:
        x = np.linspace(0, 1, 4001 if self.thin is None else 40001)
        count = cumulative_trapezoid(1 / self.spacing(x), x, initial=0)
        inner = np.interp(np.linspace(0, count[-1], round(count[-1]) + 1), count, x)
        return np.pad(inner, 3, mode="edge")

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The trapezoid rule in a variable that samples every oscillation the basis responds to.

        That needs steps under π while the farthest functions respond, and then steps in ln q.
        """
        ln_q = np.linspace(np.log(0.01), np.log(130 * self.accuracy * MAX_MULTIPOLE), 40001)
        # `far` is a smooth switch, which is one while the farthest functions respond.
        last_response = 5 / self.spacing(np.ones(1))[0]
        far = expit(12 * (np.log(last_response) - ln_q))
        per_e_fold = 5 * self.accuracy + far * np.exp(ln_q) / 2.9 + (1 - far) * 105 * self.accuracy
        if self.thin is not None:
            _, high, step = self.thin
            responds = expit(12 * (np.log(5 * self.accuracy / step) - ln_q))
            per_e_fold = np.maximum(per_e_fold, responds * np.exp(ln_q) * high / 2.7)
        count = cumulative_trapezoid(per_e_fold, ln_q, initial=0)
        nodes = np.interp(np.arange(int(count[-1])), count, ln_q)
        return np.exp(nodes), np.exp(nodes) / np.interp(nodes, ln_q, per_e_fold)

    @cached_property
    def least_squares(self) -> tuple[Array, sparse.csr_array, Array]:
        """Points x, the moments (basis, x) of a function from its values, and the inverse Gram."""
        nodes, weights = np.polynomial.legendre.leggauss(6)
        edges = self._knots[3:-3]
        half = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + half * (1 + nodes)).ravel()
        values = self._values(x)
        moments = sparse.csr_array(values.T * (half * weights).ravel())
        return x, moments, np.linalg.inv((moments @ values).toarray())


@lru_cache(maxsize=8)
def _cell_means(basis: RadialBasis, cell_edges: bytes) -> sparse.csr_array:
    """Kept, because a step in the primordial spectrum leaves the cells where they are."""
    edges = np.frombuffer(cell_edges)
    middle = (edges[1:] + edges[:-1]) / 2
    # Gauss's rule with two points is exact for a cubic.
    offset = np.diff(edges) / np.sqrt(12)
    return (basis._values(middle - offset) + basis._values(middle + offset)) / 2


@lru_cache(maxsize=256)
def bessel_table(basis: RadialBasis, L: int, derivative: int) -> Array:
    """Spline coefficients (basis, q in basis.span(L)) of j_L(q x) or a derivative in q x.

    They are the least-squares fit, so an integral against any window is exact to second order:
    only what neither the window nor the Bessel function can resolve is lost.
    """
    key = (astuple(basis), L, derivative, cache.code("theory/projection/basis.py", "numerics.py"))
    return cache.stored("bessel", key, lambda: {"j": _fitted_bessel(basis, L, derivative)})["j"]


@serial_blas()
def _fitted_bessel(basis: RadialBasis, L: int, derivative: int) -> Array:
    x, moments, inverse_gram = basis.least_squares
    q = basis.q[basis.span(L)]
    # The square of the phase that the Bessel function gains between two knots.
    squared_phase = (q**2 - (L / x[:, None]) ** 2) * basis.spacing(x)[:, None] ** 2
    fade_start, fade_end = _FADING_PHASES
    resolved = squared_phase < fade_end**2
    # Straight lines through a fine table are far faster than SciPy's Bessel functions.
    position = (x[:, None] * (q / _BESSEL_STEP))[resolved]
    index = position.astype(np.intp)
    bessel = _tabulated_bessel(L, derivative, index.max() + 2)
    values = np.zeros(squared_phase.shape)
    values[resolved] = bessel[index] + (position - index) * np.diff(bessel)[index]
    fading = resolved & (squared_phase > fade_start**2)
    values[fading] *= fade(np.sqrt(squared_phase[fading]), fade_start, fade_end)
    table = inverse_gram @ (moments @ values)
    # Products of the tiny values far inside the turning point would be slow subnormal numbers.
    table[np.abs(table) < 1e-30] = 0
    return table


def _tabulated_bessel(L: int, derivative: int, size: int) -> Array:
    """j_L or a derivative at steps of _BESSEL_STEP, from a spline through far fewer values."""
    x = _BESSEL_STEP * np.arange(size)
    coarse = np.arange(0, x[-1] + 4, 0.4)
    return make_interp_spline(coarse, spherical_jn(L, coarse), k=7)(x, derivative)
