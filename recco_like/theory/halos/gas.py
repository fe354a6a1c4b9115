"""Where the free electrons of each halo are."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar

import numpy as np

from recco_like import log
from recco_like.errors import UnphysicalError
from recco_like.numerics import Array, lagrange_matrix
from recco_like.parameters import Parameter
from recco_like.plugins import checked, named_class
from recco_like.theory.halos import profiles
from recco_like.theory.halos.mass_function import Halos

#: The gas tables reach this value of `electron_A`.
MAX_ELECTRON_A = 10.0


class GasModel(ABC):
    """The electrons' profile in each halo. Name a subclass in the experiment's `gas_model`.

    Attributes:
        parameters: A `Parameter` for each name that `profile` reads from its values.
    """

    parameters: ClassVar[dict[str, Parameter]] = {}

    @abstractmethod
    def profile(self, halos: Halos, k: Array, bound: Array, values: Mapping[str, float]) -> Array:
        """The Fourier transform u(k) of the electron density, with u(0) = 1.

        Args:
            halos: Has `z` (z,), `mass` (mass,) as M200m in solar masses, and `m200c`, `r200c`
                and `r200m` (z, mass), with the radii in comoving Mpc. docs/extending.md lists all.
            k: (z, 1, k) comoving wavenumbers in 1/Mpc.
            bound: (z, mass, k) the transform of Battaglia's profile, with `electron_A` applied.
                It must not be changed in place.
            values: The value of each parameter.

        Returns:
            (z, mass, k).
        """

    @staticmethod
    def matter_profile(halos: Halos, k: Array) -> Array:
        """(z, mass, k) the NFW profile of the matter. A function of k and z times this gives gas
        whose P_ge / P_gm is that function."""
        return profiles.nfw_transform(halos, k[:, 0])


class RealSpaceGas(GasModel):
    """A gas model from its density, of any normalisation, which holds all of each halo's gas:

    u(k) = ∫ r² ρ sinc(kr) dr / ∫ r² ρ dr,    from 0 to the `radius`
    """

    @abstractmethod
    def radius(self, halos: Halos, values: Mapping[str, float]) -> Array:
        """(z, mass) where the gas ends, in comoving Mpc."""

    @abstractmethod
    def density(self, halos: Halos, r: Array, values: Mapping[str, float]) -> Array:
        """(z, mass, r) the electron density at the comoving radii r (z, mass, r), in Mpc."""

    def profile(self, halos: Halos, k: Array, bound: Array, values: Mapping[str, float]) -> Array:
        """See `GasModel`."""
        radius = checked(self.radius(halos, values), bound.shape[:2], "gas_model", "z, mass")
        if not radius.min() > 0:
            raise UnphysicalError("gas_model: the radius must be positive")
        r = radius[..., None] * profiles.fractions(profiles.FINE_POINTS)
        density = checked(self.density(halos, r, values), r.shape, "gas_model", "z, mass, r")
        transform, total = profiles.spherical_transform(density, radius, k[:, 0])
        return transform / total


class BattagliaGas(GasModel):
    """All the gas follows the fit of Battaglia 2016 (arXiv:1607.02442)."""

    def profile(self, halos: Halos, k: Array, bound: Array, values: Mapping[str, float]) -> Array:
        """See `GasModel`."""
        return bound


class EjectedGas(GasModel):
    """Feedback has thrown part of each halo's gas into a Gaussian of comoving width θ R200c:

        u(k) = f u_bound(k) + (1 - f) exp(-(k θ R200c)² / 2),    f = 1 / (1 + (Mc / M200m)^β)

    The form is that of Schneider & Teyssier 2015 (arXiv:1510.06034). Mass is conserved, so large
    scales do not change. The fiducial Mc and θ fit ACT x DESI (docs/gas.md).
    """

    parameters: ClassVar = {
        "gas_log_Mc": Parameter(15.2, 0.1, r"\log_{10} M_c", uniform=(8, 18), physical=(8, 18)),
        "gas_theta": Parameter(1.55, 0.1, r"\theta_{\rm ej}", uniform=(0.5, 10), physical=(0, 20)),
        "gas_beta": Parameter(0.6, 0.05, r"\beta_{\rm ej}", physical=(0, 10)),
    }

    def profile(self, halos: Halos, k: Array, bound: Array, values: Mapping[str, float]) -> Array:
        """See `GasModel`."""
        mass_ratio = 10 ** values["gas_log_Mc"] / halos.mass[:, None]
        bound_share = 1 / (1 + mass_ratio ** values["gas_beta"])
        width = values["gas_theta"] * halos.r200c[..., None]
        # The floor keeps slow subnormal numbers away.
        ejected = np.exp(np.maximum(-0.5 * width**2 * k**2, -60))
        return ejected + bound_share * (bound - ejected)


GAS_MODELS: dict[str, type[GasModel]] = {"battaglia": BattagliaGas, "ejected": EjectedGas}


def gas_class(name: str) -> type[GasModel]:
    """One of `GAS_MODELS`, or a user's class from its dotted path."""
    return named_class("gas_model", name, GAS_MODELS, GasModel)


def warn_of_lost_mass(gas: GasModel, halos: Halos, values: Mapping[str, float]) -> None:
    """Warns if u(0) is not one, for the haloes that hold galaxies."""
    k = np.tile([1e-4, 1.3e-4], (halos.z.size, 1, 1))
    ones = np.ones((*halos.r200m.shape, 2))
    profile = np.broadcast_to(gas.profile(halos, k, ones, values), ones.shape)
    at_zero = profile[:, halos.mass > 1e11, 0]
    worst = at_zero.flat[np.argmax(np.abs(at_zero - 1))]
    if abs(worst - 1) > 0.01:
        log.warn(
            f"gas_model: the profile of {type(gas).__name__} has u(0) = {worst:.3g}, not 1, so it "
            "changes the number of electrons; normalise it, or set electron_fraction or b_v"
        )


class BoundGas:
    """The one-parameter family of arXiv:2111.11526, section IV A:

        u_A(k) = u_e(A k) u_NFW(k) / u_NFW(A k)

    It runs from dark matter at A = 0 to the gas profile u_e at A = 1. The wavenumbers (z, k), in
    1/Mpc, have one logarithmic step, so a change of A shifts a stored table.
    """

    def __init__(self, halos: Halos, k: Array, profile: str, cut: str) -> None:
        step = np.log(k[0, 1] / k[0, 0])
        self._ln_k = step * np.arange(k.shape[1])
        extra_steps = int(np.log(MAX_ELECTRON_A) / step) + 4
        self._ln_table = step * np.arange(k.shape[1] + extra_steps)
        table_k = k[:, :1] * np.exp(self._ln_table)
        arrays = (table_k, halos.z, halos.concentration, halos.r200m, halos.r200c, halos.m200c)
        inputs = _ProfileInputs(tuple(array.tobytes() for array in arrays), halos, table_k)
        nfw, self._departure = _transforms(inputs, profile, cut)
        #: (z, mass, k) the transform of the dark matter
        self.nfw = np.ascontiguousarray(nfw[..., : k.shape[1]])

    def profile(self, A: float) -> Array:
        """u_A (z, mass, k)."""
        ln_k = self._ln_k + np.log(max(A, 1e-30))
        shift = lagrange_matrix(self._ln_table, np.maximum(ln_k, 0), points=6)
        # Below the table, the ratio approaches one as k².
        shift *= np.exp(2 * np.minimum(ln_k, 0))[:, None]
        profile = self._departure.reshape(-1, self._ln_table.size) @ shift.T
        profile += 1
        profile *= self.nfw.reshape(profile.shape)
        return profile.reshape(self.nfw.shape)


@dataclass(frozen=True)
class _ProfileInputs:
    """Haloes and wavenumbers that count as equal when all that the profiles read is equal."""

    key: tuple[bytes, ...]
    halos: Halos = field(compare=False)
    k: Array = field(compare=False)


@lru_cache(maxsize=4)
def _transforms(inputs: _ProfileInputs, profile: str, cut: str) -> tuple[Array, Array]:
    """u and u_e / u - 1. They are kept because the primordial spectrum does not change them."""
    nfw = profiles.nfw_transform(inputs.halos, inputs.k)
    return nfw, profiles.gas_transform(inputs.halos, inputs.k, profile, cut) / nfw - 1
