"""What a single halo leaves in the estimators.

An estimator multiplies the temperature by the galaxies, and a halo puts both in one place. So halo
h adds a spike to estimator a, whose integral over the sky is

    w_ah = A_a Σ_ℓ (2ℓ+1)/4π G_aℓ T_hℓ g_ahℓ = Σ_j t_ah(θ_j) / N_a

The second sum runs over its galaxies in the sample, which has N_a per steradian, and t is the
halo's filtered temperature at each of them. docs/model.md derives the moments of w.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import jv

from recco_like.estimator.weights import Estimator
from recco_like.halos.mass_function import nfw_mass
from recco_like.halos.tracers import Tracer
from recco_like.numerics import Array, transposed
from recco_like.projection.grid import Grid
from recco_like.spectra.halo_model import HaloModel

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


def ring_edges(estimator: Estimator) -> Array:
    """(ring + 1,) in radians."""
    return _RINGS / _typical_ell(estimator)


def signal_filter(estimator: Estimator, grid: Grid, potential: bool) -> SpikeFilter:
    """For the kSZ or moving-lens profile of a halo with unit velocity.

    The moving lens answers with a tensor, whose traceless part goes with J2.
    """
    profile = (estimator.ell[:, None] + 0.5) ** (-2.0 * potential)
    orders = (0, 2) if estimator.coupling.spin else (0,)
    weights = estimator.response_weights
    rings = _in_rings(estimator, grid, profile, orders)
    return SpikeFilter(_on_profiles(estimator, grid, weights, profile), rings, symmetric=True)


def foreground_filter(estimator: Estimator, grid: Grid, cleaning: Array) -> SpikeFilter:
    """For a round foreground, of which the cleaned map keeps `cleaning` (ℓ, channel).

    The moving-lens estimator looks for a dipole, so the spike vanishes at L = 0. Two things are
    left. Each satellite gives a vector, which goes with J1. And the next order in L is a scalar,

        w = Σ_ℓ (T_ℓ / C^TT) d/dℓ [r_ℓ C^TT g_ℓ / ℓ],    with r the `response_weights`
    """
    weights, ell = estimator.response_weights, np.maximum(estimator.ell, 1)[:, None]
    if not estimator.coupling.spin:
        rings = _in_rings(estimator, grid, cleaning, (0,))
        return SpikeFilter(_on_profiles(estimator, grid, weights, cleaning), rings, symmetric=True)
    used = ell >= estimator.ell_min
    power = np.where(used, estimator.spectra.temperature[:, None], 1)
    derivative = np.gradient(np.pad(weights * power / ell, ((0, 1), (0, 0))), axis=0)[:-1]
    return SpikeFilter(
        _on_profiles(estimator, grid, used * derivative / power, cleaning),
        _in_rings(estimator, grid, np.sqrt(2) * cleaning / ell, (1,)),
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
        self._in_ring = transposed(-np.diff(outside[..., 0]))  # (z, ring, group)

    def moments(
        self, galaxies: Tracer, sources: Sequence[tuple[SpikeFilter, Tracer, Array | None]]
    ) -> Moments:
        """Averages over a central with the chance N_c, and then Poisson satellites on NFW.

        Args:
            galaxies: The survey's tracer.
            sources: For each, its filter and its profile; and if galaxies shine, the mean
                emission (channel, z, mass) of a satellite itself.
        """
        used, number, group = self._used, self._number[:, None], slice(self._group, None)
        filtered = zip(*(self._filtered(*source) for source in sources), strict=True)
        alpha, beta, rings = (np.stack(t, 2) if len(t) > 1 else t[0] for t in filtered)
        alpha, beta = (t.reshape(len(t), -1, t.shape[-1]) for t in (alpha, beta))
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

        rings = rings.reshape(*alpha.shape[:2], *rings.shape[-3:])
        in_groups, in_ring = (number * satellites)[..., group], self._in_ring[:, None, None]
        scatter = blocks(rings, in_ring * in_groups[:, :, None, None])
        if sources[0][0].symmetric:
            scatter -= blocks(np.einsum("zxrm,zrm->zxm", rings[:, :, 0], self._in_ring), in_groups)
        return Moments(
            biased=np.vecdot(total, number * self._bias[:, None]),
            mean=np.vecdot(total, number),
            counted=np.vecdot(total, paired * satellites) + np.vecdot(others, paired * centrals),
            pairs=half + transposed(half),
            single=blocks(alpha, number * centrals) + blocks(beta, number * satellites),
            scatter=scatter,
        )

    def _filtered(
        self, weights: SpikeFilter, source: Tracer, own: Array | None
    ) -> tuple[Array, Array, Array]:
        """t (z, estimator, mass) at a central and at a mean satellite, and t in each ring."""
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

        seen = whole * self._nfw[..., ell]
        if own is not None:
            seen += own[:, :, self._used, None]
        beta = apply(weights.centre, seen)
        if weights.slope is not None:
            slope = np.gradient(self._nfw, self._ln_ell, axis=-1)[..., ell]
            beta += apply(weights.slope, whole * slope)
        alpha = apply(weights.centre, extended if own is None else whole)
        return alpha, beta, apply(weights.rings, whole[:, :, self._group :])


def _typical_ell(estimator: Estimator) -> float:
    return float(np.mean(estimator.ell @ (estimator.response_weights * estimator.target)))


def _on_profiles(estimator: Estimator, grid: Grid, weights: Array, factors: Array) -> Array:
    """(estimator, channel, ℓ) from weights (ℓ, estimator) and factors (ℓ, channel)."""
    first = np.searchsorted(grid.ell_profiles, _LOWEST_ELL * _typical_ell(estimator))
    on_nodes = [grid.nodes_to_ell.T @ (weights * factor[:, None]) for factor in factors.T]
    return np.transpose(on_nodes, (2, 0, 1)) @ grid.profiles_to_nodes[:, first:]


def _in_rings(estimator: Estimator, grid: Grid, factors: Array, orders: tuple[int, ...]) -> Array:
    edges, weights = ring_edges(estimator), estimator.response_weights
    x = estimator.ell[:, None] * (edges[1:] + edges[:-1]) / 2
    columns = np.hstack([jv(order, x) for order in orders])[..., None] * factors[:, None]
    rings = _on_profiles(estimator, grid, weights, columns.reshape(len(x), -1))
    return rings.reshape(len(rings), len(orders), x.shape[1], factors.shape[1], -1)
