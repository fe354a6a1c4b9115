"""What a single halo leaves in the estimators.

An estimator multiplies the temperature by the galaxies, and a halo puts both in one place. So halo
h adds a spike to estimator a, whose integral over the sky is

    w_ah = A_a Σ_ℓ (2ℓ+1)/4π G_aℓ T_hℓ g_ahℓ = Σ_j t_ah(θ_j) / N_a

The second sum runs over its galaxies in the sample, which has N_a per steradian, and t is the
halo's filtered temperature at each of them. docs/model.md derives the moments of w.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import jv

from recco_like.numerics import Array, diagonals, transposed
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.halos.halo_fields import HaloField
from recco_like.theory.halos.mass_function import nfw_mass
from recco_like.theory.projection.grid import Grid
from recco_like.theory.spectra.halo_model import HaloModel

# Lighter haloes hold no galaxy of any survey; and too few satellites for their places to matter.
_LIGHTEST_HOST, _LIGHTEST_GROUP = 3e9, 1e12

# The edges of the rings in which satellites sample t, times the estimators' typical ℓ. Beyond the
# last, t² is under 1% of its central value.
_RINGS = np.array([0, 0.7, 1.4, 2.1, 3, 4.3, 6, 8.3, 12])

# Below this share of the typical ℓ, the primary CMB leaves the estimators no weight.
_LOWEST_ELL = 0.02

# The radii, over R200m, of the shells that are projected into the rings.
_SHELLS = np.append(0, np.geomspace(0.01, 1, 17))


@dataclass(frozen=True, eq=False)
class SpikeFilter:
    """The weights that turn a profile T (channel, ℓ) into t, at the last of `ell_profiles`."""

    centre: Array  #: (estimator, channel, ℓ) of T at a central, and of T u at a mean satellite
    rings: Array  #: (estimator, order, ring, channel, ℓ) of T at a satellite in each ring
    symmetric: bool  #: whether the first order is the part of t that does not average away
    slope: Array | None = None  #: like `centre`, of T du/dlnℓ


class Filtered(NamedTuple):
    """The filtered temperature t of each halo, times χ²."""

    central: Array  #: (z, estimator, mass) at the centre
    satellite: Array  #: (z, estimator, mass) the mean over the satellites
    rings: Array  #: (z, estimator, order and ring, group) times the root of the ring's share
    ring_mean: Array  #: (z, estimator, group) the mean over the rings


@dataclass(frozen=True, eq=False)
class Moments:
    """Integrals over the haloes at each redshift node, with t times χ².

    N is a halo's number of galaxies over their density. x counts the estimators, and within each
    the sources. The last two arrays are the blocks of x that share a sample.
    """

    biased: Array  #: (z, x) ∫ dn b ⟨Σ t⟩
    mean: Array  #: (z, x) ∫ dn ⟨Σ t⟩
    counted: Array  #: (z, x) ∫ dn ⟨Σ t_i⟩ over the pairs i ≠ j
    pairs: Array  #: (z, x, x) ∫ dn ⟨Σ t_i t_j⟩ over them
    single: Array  #: (z, sample, x, x) ∫ dn ⟨Σ t_i t_i⟩, with each satellite at the mean t
    scatter: Array  #: the same of the satellites' scatter about that mean


def by_sample(estimator: Estimator) -> tuple[Array | slice, Array | slice]:
    """The order of the filters here, in which those of one sample are together; and its inverse."""
    order = np.argsort(estimator.sample, kind="stable")
    return (
        (slice(None), slice(None)) if len(estimator.channels) == 1 else (order, np.argsort(order))
    )


def ring_edges(estimator: Estimator) -> Array:
    """(ring + 1,) in radians."""
    return _RINGS / _typical_ell(estimator)


def signal_filter(estimator: Estimator, grid: Grid, potential: bool) -> SpikeFilter:
    """For the kSZ or moving-lens profile of a halo with unit velocity.

    The moving lens answers with a tensor, whose traceless part goes with J2.
    """
    profile = (estimator.ell[:, None, None] + 0.5) ** (-2.0 * potential)
    orders = (0, 2) if estimator.coupling.spin else (0,)
    weights = estimator.response_weights
    rings = _in_rings(estimator, grid, profile, orders)
    return SpikeFilter(_on_profiles(estimator, grid, weights, profile), rings, symmetric=True)


def foreground_filter(estimator: Estimator, grid: Grid, cleaning: Array) -> SpikeFilter:
    """For a round foreground, of which each map keeps `cleaning` (ℓ, map, channel).

    The moving-lens estimator looks for a dipole, so the spike vanishes at L = 0. Two things are
    left. Each satellite gives a vector, which goes with J1. And the next order in L is a scalar,

        w = Σ_ℓ (T_ℓ / C^TT) d/dℓ [r_ℓ C^TT g_ℓ / ℓ],    with r the `response_weights`
    """
    weights, ell = estimator.response_weights, np.maximum(estimator.ell, 1)[:, None]
    if not estimator.coupling.spin:
        rings = _in_rings(estimator, grid, cleaning, (0,))
        return SpikeFilter(_on_profiles(estimator, grid, weights, cleaning), rings, symmetric=True)
    used = ell >= estimator.ell_min
    power = diagonals(estimator.spectra.tt)
    power = np.where(used, power.repeat(weights.shape[1] // power.shape[1], axis=1), 1)
    derivative = np.gradient(np.pad(weights * power / ell, ((0, 1), (0, 0))), axis=0)[:-1]
    return SpikeFilter(
        _on_profiles(estimator, grid, used * derivative / power, cleaning),
        _in_rings(estimator, grid, np.sqrt(2) * cleaning / ell[..., None], (1,)),
        symmetric=False,
        slope=_on_profiles(estimator, grid, weights / ell**2, cleaning),
    )


class Hosts:
    """The haloes of one cosmology that can hold galaxies, and where their satellites are."""

    def __init__(self, halo_model: HaloModel, edges: Array) -> None:
        halos = halo_model.halos
        end = np.flatnonzero(halos.number.any(axis=0))[-1] + 1
        first, self._group = np.searchsorted(halos.mass, [_LIGHTEST_HOST, _LIGHTEST_GROUP])
        self._used = used = slice(first, end)
        self._group -= first
        self._number, self._bias = halos.number[:, used], halos.bias[:, used]
        self._nfw, self._ln_ell = halo_model.nfw[:, used], np.log(halo_model.cone.grid.ell_profiles)
        self._n_samples = halo_model.experiment.n_samples
        groups = slice(first + self._group, end)
        angle = halos.r200m[:, groups] / halos.cosmology.chi(halos.z)[:, None]
        inside = nfw_mass(halos.concentration[:, groups, None] * _SHELLS)
        shells = np.diff(inside) / inside[..., -1:]
        radii = angle[..., None, None] * (_SHELLS[1:] + _SHELLS[:-1]) / 2
        outside = np.sqrt(np.maximum(1 - (edges[:, None] / radii) ** 2, 0)) @ shells[..., None]
        self._in_ring = transposed(np.abs(np.diff(outside[..., 0])))  # (z, ring, group)

    def filtered(self, weights: SpikeFilter, source: HaloField, shining: bool = False) -> Filtered:
        """t for one source. If galaxies are `shining`, a central sees its own point source."""
        ell = slice(-weights.centre.shape[-1], None)
        extended, point = (
            source.extended[:, :, self._used, ell],
            source.point[:, :, self._used, None],
        )
        whole = extended + point if point.any() else extended

        def apply(rows: Array, profile: Array) -> Array:
            columns = profile.transpose(1, 2, 0, 3).reshape(*profile.shape[1:3], -1)
            t = rows.reshape(-1, columns.shape[-1]) @ transposed(columns)
            return t.reshape(len(t), *rows.shape[:-2], -1)

        satellite = apply(weights.centre, whole * self._nfw[..., ell])
        if weights.slope is not None:
            slope = np.gradient(self._nfw, self._ln_ell, axis=-1)[..., ell]
            satellite += apply(weights.slope, whole * slope)
        rings = apply(weights.rings, whole[:, :, self._group :])
        mean = np.zeros((*satellite.shape[:2], rings.shape[-1]))
        if weights.symmetric:
            mean = np.einsum("zarm,zrm->zam", rings[:, :, 0], self._in_ring)
        rings *= np.sqrt(self._in_ring)[:, None, None]
        central = apply(weights.centre, whole if shining else extended)
        return Filtered(central, satellite, rings.reshape(*mean.shape[:2], -1, mean.shape[2]), mean)

    def with_own_light(self, t: Filtered, weights: SpikeFilter, own: Array) -> Filtered:
        """Adds what a satellite itself emits, (channel, z, mass)."""
        added = weights.centre.sum(axis=-1) @ own[:, :, self._used].swapaxes(0, 1)
        return t._replace(satellite=t.satellite + added)

    def moments(self, galaxies: HaloField, sources: Sequence[Filtered]) -> Moments:
        """Averages over a central with the chance N_c, and then Poisson satellites on NFW."""
        used, number = self._used, self._number[:, None]
        alpha, beta, rings, ring_mean = sources[0]
        if len(sources) > 1:
            stacked = (np.stack(t, axis=2) for t in zip(*sources, strict=True))
            alpha, beta, rings, ring_mean = (t.reshape(len(t), -1, *t.shape[3:]) for t in stacked)
        centrals = galaxies.point[0, :, None, used]
        satellites = galaxies.extended[0, :, None, used, 0] / self._nfw[:, None, :, 0]
        hosts = 1 if galaxies.hosts is None else np.maximum(galaxies.hosts[:, None, used], 1e-100)
        central, others = centrals * alpha, satellites * beta
        total, paired = central + others, number / hosts
        half = (central + others / 2) * paired @ transposed(others)

        def blocks(t: Array, weight: Array) -> Array:
            """Σ weight t tᵀ within each sample, over the axes that follow x."""
            shape = (len(t), self._n_samples, alpha.shape[1] // self._n_samples, -1)
            return (t * weight).reshape(shape) @ transposed(t.reshape(shape))

        in_groups = (number * satellites)[..., self._group :]
        return Moments(
            biased=np.vecdot(total, number * self._bias[:, None]),
            mean=np.vecdot(total, number),
            counted=np.vecdot(total, paired * satellites) + np.vecdot(others, paired * centrals),
            pairs=half + transposed(half),
            single=blocks(alpha, number * centrals) + blocks(beta, number * satellites),
            scatter=blocks(rings, in_groups[:, :, None]) - blocks(ring_mean, in_groups),
        )


def _typical_ell(estimator: Estimator) -> float:
    return float(np.mean(estimator.ell @ (estimator.response_weights * estimator.target)))


def _on_profiles(estimator: Estimator, grid: Grid, weights: Array, factors: Array) -> Array:
    """(estimator, channel, ℓ) from weights (ℓ, estimator) and factors (ℓ, map or 1, channel)."""
    first = np.searchsorted(grid.ell_profiles, _LOWEST_ELL * _typical_ell(estimator))
    maps = weights.reshape(len(weights), factors.shape[1], -1)
    products = ((maps * factor.T[..., None]).reshape(weights.shape) for factor in factors.T)
    on_nodes = np.transpose([grid.nodes_to_ell.T @ one for one in products], (2, 0, 1))
    return on_nodes[by_sample(estimator)[0]] @ grid.profiles_to_nodes[:, first:]


def _in_rings(estimator: Estimator, grid: Grid, factors: Array, orders: tuple[int, ...]) -> Array:
    edges, weights = ring_edges(estimator), estimator.response_weights
    x = estimator.ell[:, None] * (edges[1:] + edges[:-1]) / 2
    columns = np.hstack([jv(order, x) for order in orders])[:, None, :, None] * factors[:, :, None]
    rings = _on_profiles(estimator, grid, weights, columns.reshape(*factors.shape[:2], -1))
    return rings.reshape(len(rings), len(orders), x.shape[1], factors.shape[2], -1)
