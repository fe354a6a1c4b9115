"""The first non-linear correction to g x v, which the haloes' redshift shifts dominate.

An estimator averages the velocity over haloes, and their velocities move them between bins. With
u = v_r / aH and z the line of sight, the galaxies and the estimator are

    g(k) = ∫ d³x ρ_g exp(-i k·x - i k_z u),    p(k) = ∫ d³x ρ_w u exp(-i k·x - i k_z u)

where ρ_w is the density of the haloes as the estimator weights them (Okumura et al. 2014,
arXiv:1312.4214). Both are expanded to third order in the linear density, for tracers that were
biased locally at early times and have since moved with the matter.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from recco_like.numerics import Array, lagrange_matrix
from recco_like.theory.cosmology.state import K_GROWTH
from recco_like.theory.halos.halo_fields import one_halo, two_halo_factor
from recco_like.theory.projection.exact import Factors, LightCone
from recco_like.theory.spectra.fields import SkyFields

#: In 1/Mpc. Above this the series turns up, and an N-body simulation does not. So the correction
#: is held at its value there.
K_TOP = 0.05

_K = np.linspace(0.005, K_TOP, 10)

# In Mpc; see `curvature`.
_BLUR = 10.0

# The loop's wavenumbers end here, in 1/Mpc. Shorter modes hardly move a halo.
_Q_TOP = 2.0

# The Gauss nodes for the weight μ², with which g x v counts the directions.
_MU = np.polynomial.legendre.leggauss(5)[0][3:]

#: A field's part that is linear in each of a set of modes; the key has one bit for each mode.
_Series = dict[int, Any]


def velocity_factors(fields: SkyFields, weights: Array) -> Factors:
    """The correction to the velocity, for estimators whose response has `weights` (ℓ node,)."""
    cosmology, nodes = fields.cone.cosmology, fields.cone.grid.z_nodes
    near, far = fields.cone.grid.bin_edges[[0, -1]].clip(nodes[0])
    z = np.geomspace(1 + near, 1 + far, 5) - 1
    biases: list[Any] = [np.interp(z, nodes, one) for one in _biases(fields, weights)]
    at = np.array([K_GROWTH])
    growth = (cosmology.power(at, z) / cosmology.power(at, z[2:3]))[:, 0]
    rate = cosmology.growth_rate(at, z)[:, 0]

    def power(k: Array) -> Array:
        return cosmology.power(k.reshape(1, -1).clip(1e-5), z[2:3]).reshape(k.shape)

    low, high = ([growth * one_loop(power, k, mu, rate, *biases) for k in _K] for mu in _MU)
    slope = np.subtract(high, low) / np.diff(_MU**2)
    table = np.insert([low - slope * _MU[0] ** 2, slope], 0, 0, axis=1).mT

    def factors(k: Array, own: Array) -> Array:
        to_k = lagrange_matrix(np.r_[0, _K], k.clip(0, K_TOP), points=4)
        return lagrange_matrix(z, own.clip(z[0], z[-1]), points=2) @ (table @ to_k.T)

    return factors


def curvature(cone: LightCone) -> sparse.csr_array:
    """(cell, cell) takes a window W dχ to W'' dχ, from a Gaussian blur of it.

    So W + α W'' multiplies a mode by 1 - α k_z², which levels off at 1 - 2α / _BLUR².
    """
    offsets = (cone.chi_edges - cone.chi[:, None]) / _BLUR
    blur = np.diff(ndtr(offsets.clip(-4, 4)))
    variance = np.sum(blur * (cone.chi - cone.chi[:, None]) ** 2, axis=1)
    change = blur - np.diag(blur.sum(axis=1))
    return sparse.csr_array(2 * change / np.maximum(variance, _BLUR**2)[:, None])


def one_loop(
    power: Callable[[Array], Array],
    k: float,
    mu: float,
    rate: Array,
    bias: Array,
    second_bias: Array,
    weight_bias: Array,
) -> Array:
    """The one-loop cross power of g and p, over its linear value (b + f μ²) f μ P / k.

        ½ ∫ d³q / (2π)³ P(q) [g(q, k - q) p(q, k - q) P(|k - q|) + P(k) g(k) p(k, q, -q) + (g ↔ p)]

    Args:
        power: The linear P(k), in Mpc³.
        k: In 1/Mpc.
        mu: Its cosine with the line of sight.
        rate: (z,) f.
        bias: (z,) the galaxies' b1.
        second_bias: (z,) their Eulerian b2.
        weight_bias: (z,) the b1 of ρ_w, whose b2 does not enter.
    """
    sine = np.sqrt(1 - mu**2)
    axes = np.array([[sine, 0, mu], [mu, 0, -sine], [0, 1, 0]])
    ln_q, step = np.linspace(np.log(k / 50), np.log(_Q_TOP), 100, retstep=True)
    q, (nodes, weights) = np.exp(ln_q)[:, None, None], np.polynomial.legendre.leggauss(8)
    azimuth = np.pi * (np.arange(3) + 0.5) / 3

    def loop(highest: Array) -> tuple[Array, Array]:
        """Vectors q whose cosine with k is below `highest`, and P(q) d³q / (2π)³."""
        half = (highest + 1) / 2
        x = half * (nodes[:, None] + 1) - 1 + 0 * azimuth
        parts = x, np.sqrt(1 - x**2) * np.cos(azimuth), np.sqrt(1 - x**2) * np.sin(azimuth)
        measure = power(q) * q**3 * step * half * weights[:, None] / (4 * np.pi**2 * azimuth.size)
        return (q[..., None] * np.stack(parts, axis=-1) @ axes)[..., None, :], measure[..., None]

    own, early = k * axes[0], (bias - 1, second_bias - 8 / 21 * (bias - 1), weight_bias - 1)
    g, p = _kernels([own], rate, *early)
    # The first term is symmetric, so twice the half with the shorter q is enough.
    short, measure = loop(np.minimum(1, k / (2 * q)))
    others = power(np.linalg.norm(own - short, axis=-1)) / power(np.array(k))
    total = measure * others * np.prod(_kernels([short, own - short], rate, *early), axis=0)
    short, measure = loop(np.ones(q.shape))
    g3, p3 = _kernels([own, short, -short], rate, *early)
    return np.sum(total + measure * (g * p3 + p * g3) / 2, axis=(0, 1, 2)) / (g * p)


def _kernels(
    modes: Sequence[Array], rate: Array, bias: Array, second: Array, weight_bias: Array
) -> tuple[Array, Array]:
    """The parts of g and of -i p that are linear in each mode (..., 3), for Lagrangian biases.

    δ and θ = -∇·v / f a H follow the recursion of Goroff et al. 1986. A density that the flow
    carries from an initial δ obeys the continuity equation alone.
    """
    sets = range(1, 2 ** len(modes))
    k = {s: sum(x for i, x in enumerate(modes) if s >> i & 1) for s in sets}
    pull = {s: x / np.maximum(np.vecdot(x, x), 1e-30)[..., None] for s, x in k.items()}
    density, flow, carried = ({s: 1.0 for s in sets if s.bit_count() == 1} for _ in range(3))
    for s in sorted(set(sets) - flow.keys(), key=int.bit_count):
        n, pairs = s.bit_count(), list(_splits(s))[1:-1]
        moved = {a: np.vecdot(k[s], pull[a]) * flow[a] for a, _ in pairs}
        source = sum(moved[a] * density[b] for a, b in pairs)
        shear = sum(np.vecdot(pull[a], pull[b]) * flow[a] * flow[b] for a, b in pairs)
        shear *= np.vecdot(k[s], k[s])
        density[s] = ((2 * n + 1) * source + shear) / ((2 * n + 3) * (n - 1))
        flow[s] = (3 * source + n * shear) / ((2 * n + 3) * (n - 1))
        carried[s] = sum(moved[a] * carried[b] for a, b in pairs) / (n - 1)
    galaxies, weighted = (
        {0: 1.0} | {s: density[s] + b * carried[s] for s in sets} for b in (bias, weight_bias)
    )
    if len(modes) == 2:  # at third order, b2 only adds to the mean and to b1
        galaxies[3] = galaxies[3] + second
    u = {0: 0.0} | {s: rate * flow[s] * pull[s][..., 2] for s in sets}
    shift: _Series = {s: float(s == 0) for s in u}
    along = np.asarray(k[sets[-1]])[..., 2]
    for order in range(len(modes), 0, -1):  # Horner's rule for the exponential
        shift = {s: (s == 0) + along / order * _product(u, shift, s) for s in u}
    momentum = {s: _product(u, shift, s) for s in u}
    return _product(galaxies, shift, sets[-1]), _product(weighted, momentum, sets[-1])


def _splits(modes: int) -> Iterator[tuple[int, int]]:
    return ((a, modes - a) for a in range(modes + 1) if a & modes == a)


def _product(first: _Series, second: _Series, modes: int) -> Any:
    return sum(first[a] * second[b] for a, b in _splits(modes))


def _biases(fields: SkyFields, weights: Array) -> tuple[Array, Array, Array]:
    """(z node,) the galaxies' b1 and b2, and the response of the filtered P_ge to a long mode."""
    model, limber = fields.halo_model, fields.limber
    halos, to_nodes = limber.halos, fields.cone.grid.profiles_to_nodes.T
    galaxies, gas = model.galaxies(fields.values), model.electrons(fields.values)
    bias = galaxies.bias[0, :, 0]
    if fields.experiment.linear_bias is None:
        share = halos.number * (galaxies.point[0] + galaxies.extended[0, ..., 0])
        second = np.sum(share * _second_bias(halos.bias), axis=1)
    else:
        second = _second_bias(bias)
    linear = halos.cosmology.power(limber.k, halos.z)
    # Growth, and the change of scale, in an overdense region (Li et al. 2014, arXiv:1401.0385).
    response = 47 / 21 - np.gradient(np.log(linear), axis=1) / np.diff(np.log(limber.k[0, :2])) / 3
    change = (response + (second / bias)[:, None]) * two_halo_factor(gas, galaxies) * linear
    change += one_halo(replace(halos, number=halos.number * halos.bias), gas, galaxies, limber.k)
    total = limber.power(gas, galaxies)[0, 0] @ weights
    return bias, second, change[0, 0] @ to_nodes @ weights / total


def _second_bias(bias: Array) -> Array:
    """The b2 of haloes with this b1 (Lazeyras et al. 2016, arXiv:1511.01096)."""
    return 0.412 - 2.143 * bias + 0.929 * bias**2 + 0.008 * bias**3
