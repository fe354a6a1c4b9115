"""Third-order perturbation theory for galaxies and an estimator's velocity in redshift space.

An estimator averages the velocity over haloes, and their velocities move them between bins. With
u = v_r / aH and z the line of sight, the galaxies and the estimator are

    g(k) = ∫ d³x ρ_g exp(-i k·x - i k_z u),    p(k) = ∫ d³x ρ_w u exp(-i k·x - i k_z u)

where ρ_w is the density of the haloes as the estimator weights them (Okumura et al. 2014,
arXiv:1312.4214). Both are expanded to third order in the linear density, for haloes that were
biased locally at early times and have since moved with the matter.

The code follows a few linear modes at a time, and keeps of each field only the parts that are
linear in each mode of some subset. A subset is an integer with one bit for each mode, so with the
modes k1, k2 and k3, the key 5 holds the part that is proportional to δ(k1) δ(k3).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recco_like.numerics import Array

#: The linear P(k) in Mpc³, of an array of k in 1/Mpc.
LinearPower = Callable[[Array], Array]

#: A field's part for each subset of the modes. The empty subset, 0, holds its mean.
_Series = dict[int, Any]

# The loop's wavenumbers end here, in 1/Mpc. Shorter modes hardly move a halo.
_Q_TOP = 2.0

_COSINES, _COSINE_WEIGHTS = np.polynomial.legendre.leggauss(8)

# The integrands are even polynomials of low order in the azimuth's cosine, so few nodes are exact.
_AZIMUTHS = np.pi * (np.arange(3) + 0.5) / 3

_LINE_OF_SIGHT = 2


@dataclass(frozen=True, eq=False)
class Biases:
    """Each is (z,), so that one loop integral serves several redshifts."""

    rate: Array  #: the growth rate f
    linear: Array  #: the galaxies' b1
    quadratic: Array  #: their Eulerian b2
    weights: Array  #: the b1 of ρ_w, whose b2 does not enter

    @property
    def initial_quadratic(self) -> Array:
        """The galaxies' Lagrangian b2, by spherical collapse."""
        return self.quadratic - 8 / 21 * (self.linear - 1)


@dataclass(frozen=True, eq=False)
class Spectra:
    """The spectra of g and of -i p at one k and μ, each (z,) and over the linear P(k)."""

    gg: Array
    gp: Array  #: in Mpc
    pp: Array  #: in Mpc²


def linear_spectra(k: float, mu: float, biases: Biases) -> Spectra:
    """From g = (b + f μ²) δ and -i p = f μ δ / k."""
    galaxies = biases.linear + biases.rate * mu**2
    momentum = biases.rate * mu / k
    return Spectra(gg=galaxies**2, gp=galaxies * momentum, pp=momentum**2)


def loop_spectra(power: LinearPower, k: float, mu: float, biases: Biases) -> Spectra:
    """What one loop adds to the spectrum of two fields a and b:

        ½ ∫ d³q / (2π)³ P(q) [a(q, k - q) b(q, k - q) P(|k - q|) + P(k) a(k) b(k, q, -q) + (a ↔ b)]

    The first term, P22, pairs the fields' second orders. The other two, P13, pair the first order
    of one with the third of the other. No other product of a Gaussian field's modes has two P's.

    Args:
        power: The linear power.
        k: In 1/Mpc.
        mu: Its cosine with the line of sight.
        biases: Of the two fields.
    """
    sine = np.sqrt(1 - mu**2)
    axes = np.array([[sine, 0, mu], [mu, 0, -sine], [0, 1, 0]])
    wavevector = k * axes[0]
    g1, p1 = _kernels([wavevector], biases)

    # P22 is symmetric in q and k - q, so twice the half with the shorter q is enough.
    q, measure = _loop_modes(power, k, axes, shorter_only=True)
    measure = measure * power(np.linalg.norm(wavevector - q, axis=-1)) / power(np.array(k))
    g2, p2 = _kernels([q, wavevector - q], biases)
    q, half_measure = _loop_modes(power, k, axes, shorter_only=False)
    half_measure = half_measure / 2
    g3, p3 = _kernels([wavevector, q, -q], biases)

    def integral(second_orders: Array, first_and_third: Array) -> Array:
        return np.sum(measure * second_orders + half_measure * first_and_third, axis=(0, 1, 2))

    return Spectra(
        gg=integral(g2 * g2, 2 * g1 * g3),
        gp=integral(g2 * p2, g1 * p3 + p1 * g3),
        pp=integral(p2 * p2, 2 * p1 * p3),
    )


def white_power(power: LinearPower, biases: Biases) -> Array:
    """(z,) ½ b2² ∫ d³q / (2π)³ P(q)², in Mpc³: the loop of g x g as k goes to zero."""
    ln_q, step = np.linspace(np.log(1e-4), np.log(_Q_TOP), 400, retstep=True)
    q = np.exp(ln_q)
    return biases.initial_quadratic**2 / 2 * np.sum(q**3 * power(q) ** 2) * step / (2 * np.pi**2)


def _loop_modes(
    power: LinearPower, k: float, axes: Array, shorter_only: bool
) -> tuple[Array, Array]:
    """Vectors q (length, cosine, azimuth, 1, 3), and P(q) d³q / (2π)³ without the last axis.

    `axes` start with the direction of k. The axis of length one is for the redshifts.
    """
    ln_length, step = np.linspace(np.log(k / 50), np.log(_Q_TOP), 100, retstep=True)
    length = np.exp(ln_length)[:, None, None]
    highest_cosine = np.ones(length.shape)
    if shorter_only:
        highest_cosine = np.minimum(1, k / (2 * length))
    half_range = (highest_cosine + 1) / 2
    cosine = half_range * (_COSINES[:, None] + 1) - 1
    sine = np.sqrt(1 - cosine**2)
    components = np.broadcast_arrays(cosine, sine * np.cos(_AZIMUTHS), sine * np.sin(_AZIMUTHS))
    vectors = length[..., None] * np.stack(components, axis=-1) @ axes
    solid_angle = half_range * _COSINE_WEIGHTS[:, None] * 2 * np.pi / _AZIMUTHS.size
    measure = power(length) * length**3 * step * solid_angle / (2 * np.pi) ** 3
    return vectors[..., None, :], measure[..., None]


def _kernels(modes: Sequence[Array], biases: Biases) -> tuple[Array, Array]:
    """The parts of g and of -i p that are linear in each of the modes, which are (..., 3)."""
    subsets = range(1, 2 ** len(modes))
    whole = subsets[-1]
    k = {subset: sum(_members(modes, subset)) for subset in subsets}
    # A displacement is i k / k² times the density that it makes.
    pull = {subset: k[subset] / _square(k[subset])[..., None] for subset in subsets}
    density, flow, carried = _matter(k, pull)

    galaxies: _Series = {0: 1.0}
    weighted: _Series = {0: 1.0}
    displacement: _Series = {0: 0.0}
    for subset in subsets:
        galaxies[subset] = density[subset] + (biases.linear - 1) * carried[subset]
        weighted[subset] = density[subset] + (biases.weights - 1) * carried[subset]
        displacement[subset] = biases.rate * flow[subset] * pull[subset][..., _LINE_OF_SIGHT]
    if len(modes) == 2:  # At third order, b2 only adds to the mean and to b1.
        galaxies[whole] = galaxies[whole] + biases.initial_quadratic

    shift = _exponential(displacement, np.asarray(k[whole])[..., _LINE_OF_SIGHT], len(modes))
    momentum = {subset: _product(displacement, shift, subset) for subset in displacement}
    return _product(galaxies, shift, whole), _product(weighted, momentum, whole)


def _matter(k: _Series, pull: _Series) -> tuple[_Series, _Series, _Series]:
    """δ, θ = -∇·v / f a H, and a density that the flow carries from an initial δ.

    The first two obey the continuity and Euler equations, whose solution is the recursion of
    Goroff et al. 1986. The third obeys the continuity equation alone.
    """
    density: _Series = {}
    flow: _Series = {}
    carried: _Series = {}
    for subset in sorted(k, key=int.bit_count):
        order = subset.bit_count()
        if order == 1:
            density[subset] = 1.0
            flow[subset] = 1.0
            carried[subset] = 1.0
            continue
        pairs = [(a, b) for a, b in _splits(subset) if a and b]
        advection = {a: np.vecdot(k[subset], pull[a]) * flow[a] for a, _ in pairs}
        continuity = sum(advection[a] * density[b] for a, b in pairs)
        euler = sum(np.vecdot(pull[a], pull[b]) * flow[a] * flow[b] for a, b in pairs)
        euler = euler * np.vecdot(k[subset], k[subset])
        denominator = (2 * order + 3) * (order - 1)
        density[subset] = ((2 * order + 1) * continuity + euler) / denominator
        flow[subset] = (3 * continuity + order * euler) / denominator
        carried[subset] = sum(advection[a] * carried[b] for a, b in pairs) / (order - 1)
    return density, flow, carried


def _exponential(series: _Series, factor: Array, highest_order: int) -> _Series:
    """exp(factor times a series with no mean), by Horner's rule."""
    unity = dict.fromkeys(series, 0.0) | {0: 1.0}
    result: _Series = unity
    for order in range(highest_order, 0, -1):
        result = {
            subset: unity[subset] + factor / order * _product(series, result, subset)
            for subset in series
        }
    return result


def _product(first: _Series, second: _Series, subset: int) -> Any:
    """One part of the product of two fields: the modes are shared out between them in every way."""
    return sum(first[a] * second[b] for a, b in _splits(subset))


def _splits(subset: int) -> Iterator[tuple[int, int]]:
    """Each part of a subset, with the rest of it."""
    return ((part, subset - part) for part in range(subset + 1) if part & subset == part)


def _members(modes: Sequence[Array], subset: int) -> list[Array]:
    return [mode for bit, mode in enumerate(modes) if subset & (1 << bit)]


def _square(vectors: Any) -> Array:
    """Never quite zero, since q and -q cancel."""
    return np.asarray(np.maximum(np.vecdot(vectors, vectors), 1e-30))
