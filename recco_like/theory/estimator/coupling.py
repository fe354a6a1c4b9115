"""How a large-scale field couples temperature to galaxies: all that tells the two fields apart."""

from dataclasses import dataclass

import numpy as np

from recco_like.numerics import Array
from recco_like.theory.projection.exact import LightCone, LinearField
from recco_like.theory.projection.limber import ProjectedField
from recco_like.theory.spectra.fields import SkyFields


@dataclass(frozen=True)
class Coupling:
    """The temperature holds ∫ M B dχ (spin 0) or ∫ ∇M · ∇B dχ (spin 1), with M on large scales."""

    spin: int

    @property
    def sign(self) -> int:
        """The coupling's sign under exchange of the temperature and galaxy multipoles."""
        return 1 - 2 * self.spin

    @property
    def other(self) -> "Coupling":
        """The coupling of the other velocity component."""
        return Coupling(1 - self.spin)

    def large_scale(self, cone: LightCone) -> LinearField:
        """M: the radial velocity or the transverse velocity potential."""
        if self.spin == 1:
            return cone.transverse_velocity
        return cone.radial_velocity

    def small_scale(self, fields: SkyFields, windows: Array) -> ProjectedField:
        """B: the optical depth or the moving-lens potential."""
        if self.spin == 1:
            return fields.moving_lens(windows)
        return fields.optical_depth(windows)

    def gradient_power(self, ell: Array) -> Array:
        """ℓ(ℓ+1) for spin 1 and one for spin 0. N0 is inversely proportional to it, in L."""
        return (ell * (ell + 1.0)) ** self.spin

    def mode_weight(self, ell: Array) -> Array:
        """w = (2ℓ+1)/4π, times ℓ(ℓ+1)/2 for spin 1; without the factor `gradient_power(L)`."""
        return (2 * ell + 1) / (4 * np.pi) * self.gradient_power(ell) / (1 + self.spin)

    def vertex(self, ell_T: Array, L: int, ell_g: Array) -> Array:
        """The factor beside the 3j symbol and the spectrum at ell_g: one, or L·ℓ_g for spin 1."""
        return ((L * (L + 1) + ell_g * (ell_g + 1) - ell_T * (ell_T + 1)) / 2) ** self.spin


COUPLINGS = {"radial": Coupling(0), "transverse": Coupling(1)}
