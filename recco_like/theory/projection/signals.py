"""What changes the linear fields beyond the Boltzmann code: `growth_scale`, and users' signals."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import numpy as np

from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.parameters import Declared, Parameter, Values
from recco_like.theory.cosmology.state import Cosmology

GROWTH_SCALE = Parameter(1.0, 0.02, "A_f", physical=(1e-3, 10), listed=False)


@dataclass(frozen=True, eq=False)
class Modes:
    """Where a transfer function is wanted, and the usual ones there, for unit curvature ζ."""

    cosmology: Cosmology
    k: Array  #: (1, k) in 1/Mpc
    z: Array  #: (z, 1)

    @cached_property
    def curvature_power(self) -> Array:
        """(1, k) P(k) of ζ, in Mpc³."""
        return 2 * np.pi**2 * self.cosmology.primordial.curvature(self.k[0]) / self.k**3

    @property
    def density(self) -> Array:
        """(z, k) δ of cold matter, which is positive."""
        return np.sqrt(self.cosmology.power(self.k[0], self.z[:, 0]) / self.curvature_power)

    @property
    def velocity(self) -> Array:
        """(z, k) f a H δ / k, with c = 1."""
        rate = self.cosmology.growth_rate(self.k[0], self.z[:, 0])
        return rate * self.cosmology.hubble(self.z) / (1 + self.z) * self.density / self.k


class LinearSignal:
    """A linear field in the galaxies, the velocity or both. List a subclass in the experiment's
    `covariance_terms`.

    Each method gives a transfer function T that broadcasts to (z, k) and is smooth in z. The field
    is T ζ, with ζ the primordial curvature. Define only the methods that you need.

    Attributes:
        parameters: A `Parameter` for each name that the methods read from their values.
        independent: Whether the field has modes of its own, with the power spectrum of ζ.
            Otherwise it shares them with the density and the velocity.
    """

    parameters: ClassVar[dict[str, Parameter]] = {}
    independent: ClassVar[bool] = False

    def galaxies(self, modes: Modes, values: Values) -> Array | float:
        """What the overdensity of every sample gains."""
        return 0.0

    def biased(self, modes: Modes, values: Values) -> Array | float:
        """The same, to be multiplied by the galaxies' linear bias."""
        return 0.0

    def velocity(self, modes: Modes, values: Values) -> Array | float:
        """What the estimators' velocity gains: v = i T ζ along k, as for `Modes.velocity`."""
        return 0.0


@dataclass(frozen=True, eq=False)
class ModifiedCosmology(Cosmology):
    """A cosmology whose growth rate is scaled, and that holds signals with their parameters."""

    growth_scale: float = 1.0
    signals: tuple[tuple[LinearSignal, Values], ...] = ()

    def growth_rate(self, k: Array, z: Array) -> Array:
        """See `Cosmology`."""
        return self.growth_scale * super().growth_rate(k, z)


def modified(cosmology: Cosmology, signals: tuple[LinearSignal, ...], values: Values) -> Cosmology:
    """The cosmology with these signals and this `growth_scale`, in place of any that it had."""
    scale = values["growth_scale"]
    if scale == 1 and not signals and not isinstance(cosmology, ModifiedCosmology):
        return cosmology
    with_values = tuple((signal, Declared(values, signal.parameters)) for signal in signals)
    tables = {field.name: getattr(cosmology, field.name) for field in fields(Cosmology)}
    return ModifiedCosmology(**tables, growth_scale=scale, signals=with_values)


def signals_of(cosmology: Cosmology) -> tuple[tuple[LinearSignal, Values], ...]:
    """The users' signals in a cosmology, each with the values of its parameters."""
    if isinstance(cosmology, ModifiedCosmology):
        return cosmology.signals
    return ()


def amplitude(signal: LinearSignal, part: str, modes: Modes, values: Values) -> Array:
    """(z, k) one of a signal's transfer functions, times the root of the power of ζ.

    Args:
        signal: The user's.
        part: The name of its method: "galaxies", "biased" or "velocity".
        modes: Where the function is wanted.
        values: Of the signal's parameters.
    """
    returned = getattr(signal, part)(modes, values)
    shape = (modes.z.size, modes.k.size)
    try:
        transfer = np.broadcast_to(np.asarray_chkfinite(returned, float), shape)
    except (TypeError, ValueError):
        raise InputError(
            f"covariance_terms: {type(signal).__name__}.{part} must give finite numbers that "
            f"broadcast to (z, k) = {shape}"
        ) from None
    return transfer * np.sqrt(modes.curvature_power)
