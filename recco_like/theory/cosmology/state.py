"""The background and the linear power spectra of a flat universe."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from recco_like.constants import CRITICAL_DENSITY, SPEED_OF_LIGHT, T_CMB, Z_TOP
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array, interpolate_rows
from recco_like.theory.cosmology.primordial import ANY_SPECTRUM, PrimordialSpectrum
from recco_like.theory.cosmology.primordial import Primordial as Primordial

#: Where a Boltzmann code is asked for distances and for P(k, z), and how far in k (1/Mpc).
Z_BACKGROUND = np.expm1(np.linspace(0, np.log1p(Z_TOP), 97))
Z_POWER = Z_BACKGROUND[::3]
K_MAX = 2.0

#: The wavenumber (1/Mpc) at which "the" growth factor and growth rate are read.
K_GROWTH = 0.1

_LN_K = np.arange(np.log(1e-6), np.log(3e3), 0.02)

#: Every wavenumber at which the model needs the primordial spectrum.
K_TABLE = np.exp(_LN_K)

# In ln R. Interpolation over it moves σ by under 1e-7.
_RADIUS_STEP = 0.05

# Splines in ln(1 + z) through the identity matrix. Times any table, they give its own spline.
_TIME = np.log1p(Z_POWER)
_CARDINAL = CubicSpline(_TIME, np.eye(_TIME.size))
_D_TIME = _CARDINAL(_TIME, 1)
_FINE = CubicSpline(np.log1p(Z_BACKGROUND), np.eye(Z_BACKGROUND.size))


@dataclass(frozen=True, eq=False)
class Cosmology:
    """Distances in Mpc, H in 1/Mpc, k in 1/Mpc and P in Mpc³.

    "Cold" matter is baryons plus dark matter. It makes the halos and carries the velocities;
    neutrinos add only to the potential.
    """

    omega_matter: float
    omega_cold: float
    omega_baryon: float
    primordial: PrimordialSpectrum
    distances: Array  #: on Z_BACKGROUND
    hubble_rates: Array  #: on Z_BACKGROUND
    k: Array  #: the Boltzmann code's own wavenumbers, up to K_MAX at least
    cold_power: Array  #: (Z_POWER, k)
    total_power: Array  #: (Z_POWER, k)
    t_cmb: float = T_CMB  #: K

    def __post_init__(self) -> None:
        tables = (self.distances[1:], self.hubble_rates, self.cold_power, self.total_power)
        if not all(np.all(np.isfinite(table) & (table > 0)) for table in tables):
            raise UnphysicalError("distances and linear power spectra must be positive")

    @property
    def hubble_constant(self) -> float:
        """H0 in 1/Mpc."""
        return float(self.hubble_rates[0])

    @property
    def h(self) -> float:
        """H0 in 100 km/s/Mpc."""
        return self.hubble_constant * SPEED_OF_LIGHT / 100

    @property
    def critical_density(self) -> float:
        """Today's, in solar masses per Mpc³."""
        return CRITICAL_DENSITY * self.hubble_constant**2

    def with_primordial(self, primordial: PrimordialSpectrum) -> "Cosmology":
        """The same transfer functions with another primordial spectrum."""
        ratio = primordial.curvature(self.k) / self.primordial.curvature(self.k)
        return replace(
            self,
            primordial=primordial,
            cold_power=self.cold_power * ratio,
            total_power=self.total_power * ratio,
        )

    def with_apparent_tilt(self) -> "Cosmology":
        """The same power, continued with the tilt that its two ends show."""
        ends = self.k.searchsorted([0, 0.99 * K_MAX])
        ln_k = np.log(self.k[ends])
        slope = np.diff(np.log(self.cold_power[-1, ends]) - self._ln_shape(ln_k)) / np.diff(ln_k)
        return replace(self, primordial=replace(ANY_SPECTRUM, ns=1 + slope.item()))

    def chi(self, z: Array) -> Array:
        """Comoving distance."""
        return self._background(np.log1p(z))[..., 0]

    def hubble(self, z: Array) -> Array:
        """H(z)."""
        return np.exp(self._background(np.log1p(z))[..., 1])

    def redshift(self, chi: Array) -> Array:
        """The inverse of `chi`."""
        return np.expm1(CubicSpline(self.distances, np.log1p(Z_BACKGROUND))(chi))

    def power(self, k: Array, z: Array) -> Array:
        """Linear P of cold matter, (z, k); `k` is (k,), or (z, k) to differ by redshift."""
        return np.exp(_look_up(self._ln_cold, k, z))

    def matter_power(self, k: Array, z: Array) -> Array:
        """Linear P of all matter, with the shapes of `power`."""
        return np.exp(_look_up(self._ln_total, k, z))

    def growth_rate(self, k: Array, z: Array) -> Array:
        """f = dln D / dln a of cold matter, with the shapes of `power`."""
        return _look_up(self._growth_rates, k, z)

    def sigma(self, radius: Array, z: Array) -> tuple[Array, Array]:
        """The rms of cold matter in spheres of comoving radii (Mpc), and dln σ / dln R: (z, R).

        σ² = ∫ dln k  k³ P(k) / 2π² · W²(kR),    W(x) = 3 j1(x) / x
        """
        ln_radius = np.log(radius)
        # The windows are kept for a ladder of radii, of which a few rungs are needed.
        first = int(ln_radius.min() // _RADIUS_STEP)
        last = int(ln_radius.max() // _RADIUS_STEP)
        rungs, windows = _top_hat_windows(first - 2, last + 3)
        weight = np.exp(_CARDINAL(np.log1p(z)) @ self._ln_cold + 3 * _LN_K)
        variance, change = weight @ windows
        both = np.array([np.log(variance) / 2, change / variance])
        ln_sigma, slope = interpolate_rows(both, rungs, ln_radius)
        return np.exp(ln_sigma), slope

    def fsigma8(self, z: float) -> float:
        """The growth rate times σ8 of cold matter."""
        at = np.array([z])
        radius = np.array([8 / self.h])
        return (self.growth_rate(np.array([K_GROWTH]), at) * self.sigma(radius, at)[0]).item()

    def velocity_variance(self, z: Array) -> Array:
        """Linear variance of one component of the peculiar velocity, with c = 1."""
        k = np.exp(_LN_K)
        integral = (self.growth_rate(k, z) ** 2 * self.power(k, z)) @ k * (_LN_K[1] - _LN_K[0])
        return (self.hubble(z) / (1 + z)) ** 2 * integral / (6 * np.pi**2)

    @cached_property
    def _background(self) -> PPoly:
        return _through(_FINE, np.column_stack([self.distances, np.log(self.hubble_rates)]))

    @cached_property
    def _growth_rates(self) -> Array:
        return -0.5 * _D_TIME @ self._ln_cold

    @cached_property
    def _ln_cold(self) -> Array:
        return self._continued(self.cold_power)

    @cached_property
    def _ln_total(self) -> Array:
        return self._continued(self.total_power)

    def _continued(self, power: Array) -> Array:
        """ln P on the internal grid, continued past both ends of the Boltzmann code's range.

        There P follows the primordial spectrum and the zero-baryon transfer function of Eisenstein
        & Hu (1998). Above K_MAX it is tilted to match the solver between K_MAX / 2 and K_MAX.
        """
        # A solver's wavenumbers resolve the transfer function, and not a primordial feature.
        transfer = np.log(power / self.primordial.curvature(self.k))
        solved = CubicSpline(np.log(self.k), transfer, axis=1)
        joints = np.log([self.k[0], K_MAX / 2, K_MAX])
        start = _LN_K.searchsorted(joints[0])
        stop = _LN_K.searchsorted(joints[2])
        shape = self._ln_shape(_LN_K)
        # What the solver has over the shape at each joint, as columns over the redshifts.
        at_first, at_half, at_last = (solved(joints) - self._ln_shape(joints)).T[..., None]
        below = shape[:start] + at_first
        # The tilt is the approach to the asymptotic shape, which dies away as 1/k.
        approach = -np.expm1(joints[2] - _LN_K[stop:])
        above = shape[stop:] + at_last + (at_last - at_half) * approach
        table = np.hstack([below, solved(_LN_K[start:stop]), above])
        return table + np.log(self.primordial.curvature(K_TABLE))

    def _ln_shape(self, ln_k: Array) -> Array:
        """ln P / Δ², up to a constant: equations 28 to 31 of astro-ph/9709112, on small scales."""
        physical = self.omega_matter * self.h**2
        baryons = self.omega_baryon / self.omega_matter
        alpha = 1 - 0.328 * np.log(431 * physical) * baryons
        alpha += 0.38 * np.log(22.3 * physical) * baryons**2
        q = np.exp(ln_k) * (self.t_cmb / 2.7) ** 2 / (physical * max(alpha, 0.1))
        log = np.log(2 * np.e + 1.8 * q)
        transfer = log / (log + (14.2 + 731 / (1 + 62.5 * q)) * q**2)
        return 2 * np.log(transfer) + ln_k


#: Parameters with CAMB's names in, a `Cosmology` out. `UnphysicalError` rejects the point.
CosmologySource = Callable[[Mapping[str, float]], Cosmology]


@lru_cache(maxsize=16)
def _top_hat_windows(first: int, last: int) -> tuple[Array, Array]:
    """ln R, and W² and W dW / dln R with the weights of the integral over ln k: (2, k, R)."""
    ln_radius = _RADIUS_STEP * np.arange(first, last + 1)
    x = np.exp(_LN_K[:, None] + ln_radius)
    sinc = np.sin(x) / x
    window = np.where(x < 1e-2, 1 - x**2 / 10, 3 * (sinc - np.cos(x)) / x**2)
    both = np.array([window**2, 3 * window * (sinc - window)])
    return ln_radius, both * (_LN_K[1] - _LN_K[0]) / (2 * np.pi**2)


def _look_up(table: Array, k: Array, z: Array) -> Array:
    """A (Z_POWER, internal k) table at (z, k), interpolating first along the cheaper axis."""
    time = np.log1p(z)
    ln_k = np.log(k)
    if k.ndim > 1:
        return interpolate_rows(_CARDINAL(time) @ table, _LN_K, ln_k)
    at_k = interpolate_rows(table, _LN_K, ln_k)
    if k.size == 1:
        return _through(_CARDINAL, at_k)(time)
    return _CARDINAL(time) @ at_k


def _through(cardinal: CubicSpline, values: Array) -> PPoly:
    """The spline through values (node, n), from the one through the identity matrix."""
    return PPoly.construct_fast(cardinal.c @ values, cardinal.x)
