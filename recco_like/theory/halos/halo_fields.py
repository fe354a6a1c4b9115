"""Tracers of haloes, and the power spectra between them."""

from dataclasses import dataclass, replace

import numpy as np

from recco_like.numerics import Array
from recco_like.theory.halos.mass_function import Halos

#: Below this k (1/Mpc) the one-halo term is damped: it would break mass conservation there.
_K_ONE_HALO = 0.01


@dataclass(frozen=True, eq=False)
class HaloField:
    """What each halo adds to a field. The first axis counts channels, such as frequencies."""

    point: Array  #: (channel, z, mass) a point source at the centre
    extended: Array  #: (channel, z, mass, k) transform of everything else
    bias: Array  #: (channel, z, k) factor of the two-halo term
    hosts: Array | None = None  #: (z, mass) share of haloes that hold the tracer at all

    def scaled(self, factor: Array) -> "HaloField":
        """The tracer times a function of redshift, (z,)."""
        return replace(
            self,
            point=self.point * factor[:, None],
            extended=self.extended * factor[:, None, None],
            bias=self.bias * factor[:, None],
        )


def make_tracer(halos: Halos, extended: Array, point: Array | None = None) -> HaloField:
    """A tracer with the two-halo factor ∫ dn b (point + extended) that its profile implies."""
    point = np.zeros(extended.shape[:-1]) if point is None else point
    weight = halos.number * halos.bias
    bias = (weight[:, None, :] @ extended)[:, :, 0] + np.sum(weight * point, axis=-1)[..., None]
    return HaloField(point, extended, bias)


def mass_tracer(halos: Halos, profile: Array) -> HaloField:
    """The overdensity of something that every halo holds in proportion to its mass.

    A halo adds (M / ρ) u(k), with u the `profile` (z, mass, k). The two-halo factor is rescaled to
    one on large scales, to make up for haloes below the grid.
    """
    tracer = make_tracer(halos, (halos.volume[:, None] * profile)[None])
    on_grid = (halos.unmasked_number * halos.bias) @ halos.volume
    return replace(tracer, bias=tracer.bias / on_grid[:, None])


def linear_tracer(like: HaloField) -> HaloField:
    """The linear density field, on the grids of another tracer."""
    return HaloField(0 * like.point[:1], 0 * like.extended[:1], np.ones_like(like.bias[:1]))


def galaxy_tracer(halos: Halos, nfw: Array, centrals: Array, satellites: Array) -> HaloField:
    """The overdensity of galaxies: a halo adds (N_c + N_s u_NFW(k)) / ∫ dn (N_c + N_s).

    Args:
        halos: The population.
        nfw: (z, mass, k) the satellites' profile.
        centrals: (z, mass) N_c.
        satellites: (z, mass) N_s / N_c.
    """
    point = centrals / np.sum(halos.number * centrals * (1 + satellites), axis=1)[:, None]
    tracer = make_tracer(halos, ((point * satellites)[..., None] * nfw)[None], point[None])
    return replace(tracer, hosts=centrals)


def one_halo(halos: Halos, a: HaloField, b: HaloField, k: Array) -> Array:
    """P_1h = ∫ dn a(k) b(k), without the pairing of a point source with itself.

    Returns:
        (channel of a, channel of b, z, k), in Mpc³ for two overdensities, at k (z, k) in 1/Mpc.
    """
    number = halos.number
    if a is b and a.hosts is not None:
        # Satellites live only in haloes with a central, which makes pairs more common.
        number = number / np.maximum(a.hosts, 1e-100)
    weighted = number[..., None] * (a.point[..., None] + a.extended)
    power = np.einsum("azmk,bzmk->abzk", weighted, b.extended)
    if b.point.any():
        power += np.einsum("azmk,bzm->abzk", a.extended, number * b.point)
    return power / (1 + (_K_ONE_HALO / k) ** 4)


def two_halo_factor(a: HaloField, b: HaloField) -> Array:
    """The two-halo power over the linear power, (channel of a, channel of b, z, k)."""
    return a.bias[:, None] * b.bias[None]
