"""The spectrum of primordial curvature, as a formula or as a solver's table."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from recco_like import log
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array


class PrimordialSpectrum:
    """Adiabatic fluctuations. k is in 1/Mpc."""

    def curvature(self, k: Array) -> Array:
        """Δ²(k), the variance of the comoving curvature in each e-fold of k."""
        raise NotImplementedError

    def check_resolved(self, accuracy: float) -> None:
        """Warns of a feature that is finer than the model's grids of wavenumbers and multipoles.

        They follow an oscillation sin(ω ln k) up to ω = 10 accuracy.
        """
        nodes = np.arange(np.log(3e-4), 0, 0.15 / accuracy)
        between = nodes[:-1, None] + np.array([0.31, 0.56]) * (nodes[1] - nodes[0])
        smooth = CubicSpline(nodes, np.log(self.curvature(np.exp(nodes))))
        if np.abs(smooth(between) - np.log(self.curvature(np.exp(between))))[2:-2].max() > 5e-3:
            log.warn(
                "the primordial spectrum has a feature finer than the model's wavenumbers, so its "
                f"χ² is wrong; sin(ω ln k) needs accuracy ≥ ω / 10 (now {accuracy:g}; at most 3)"
            )

    def potential_power(self, k: Array) -> Array:
        """P(k) in Mpc³ of the potential in the matter era, which is 3/5 of the curvature.

        P = (3/5)² 2π² Δ² / k³
        """
        return 9 / 25 * 2 * np.pi**2 * self.curvature(k) / k**3


@dataclass(frozen=True)
class Primordial(PrimordialSpectrum):
    """The power law with running of CAMB and CLASS. With x = ln(k / pivot),

    ln Δ² = ln As + (ns - 1) x + running x² / 2 + running_of_running x³ / 6
    """

    As: float
    ns: float
    pivot: float = 0.05
    running: float = 0.0
    running_of_running: float = 0.0

    def curvature(self, k: Array) -> Array:
        """See `PrimordialSpectrum`."""
        x = np.log(k / self.pivot)
        slope = self.ns - 1 + x * (self.running / 2 + x * self.running_of_running / 6)
        return self.As * np.exp(x * slope)


#: For tables whose own primordial spectrum is yet to be put in, or is not known.
ANY_SPECTRUM = Primordial(As=2e-9, ns=0.96)


class TabulatedPrimordial(PrimordialSpectrum):
    """Any Δ², splined through increasing k and continued beyond them with its slopes at the ends.

    A table that is a power law with running is continued as that.
    """

    def __init__(self, k: Array, curvature: Array) -> None:
        if not np.all(np.isfinite(curvature) & (curvature > 0)):
            raise UnphysicalError("the primordial spectrum must be positive")
        ln_k = np.log(k)
        ln_power = np.log(curvature)
        four_points = np.linspace(0, ln_k.size - 1, 4).astype(int)
        self._cubic = np.linalg.solve(np.vander(ln_k[four_points]), ln_power[four_points])
        self._spline = None
        if np.abs(np.polyval(self._cubic, ln_k) - ln_power).max() >= 1e-8:
            self._spline = CubicSpline(ln_k, ln_power, bc_type="natural")

    def curvature(self, k: Array) -> Array:
        """See `PrimordialSpectrum`."""
        x = np.log(k)
        if self._spline is None:
            return np.exp(np.polyval(self._cubic, x))
        inside = np.clip(x, *self._spline.x[[0, -1]])
        return np.exp(self._spline(inside) + self._spline(inside, 1) * (x - inside))
