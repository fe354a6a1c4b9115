"""The one-loop correction to g x v, against an N-body simulation

An independent simulation, which shares only the linear power and the tracers' biases with the
model. 128³ particles fill a box of 896 Mpc, with no initial power above k = 0.27/Mpc. Five steps
of the BullFrog integrator move them to z = 0.8. Weights that are local in the initial density make
them galaxies with the LRGs' biases, and the haloes that an estimator sees. Their cross power in
redshift space is divided by linear theory for the same modes, with each axis as the line of sight.
The particles keep their motions within haloes, so they lose more power than haloes would. There
are three pairs of boxes with opposite phases. The fit is of b_v and `velocity_damping`, with equal
weights for the bands. The quick size has a box of 500 Mpc, and wider bounds.
"""

from itertools import pairwise

import ducc0
import numpy as np
from common import Figure, near
from scipy import fft

from recco_like import Experiment, Model
from recco_like.theory.estimator.one_loop import K_TOP
from recco_like.theory.projection.perturbations import Biases, linear_spectra, loop_spectra

CELL, Z, STEPS = 7.0, np.array([0.8]), 5
BIAS, SECOND_BIAS, WEIGHT_BIAS = 2.2, 0.5, 2.8
EDGES = [0.005, 0.025, 0.035, 0.045, 0.055]


def wavevectors(n, side):
    return np.array(np.meshgrid(*[2 * np.pi * fft.fftfreq(n, side / n)] * 3, indexing="ij"))


def transform(phases, weights, n):
    """The mean of weights times exp(-i k·x) on n³ wavevectors, for x in radians of the box."""
    given = {"points": weights.astype("c8"), "coord": phases, "forward": True}
    out = ducc0.nufft.nu2u(**given, epsilon=1e-3, out=np.empty((n,) * 3, "c8"), fft_order=True)
    return out / len(phases)


def evolved(modes, k):
    """Positions and dx/dD (particle, 3) at the growth D = 1, by the BullFrog integrator."""
    n, pull = len(modes), 1j * k / np.maximum(np.sum(k**2, axis=0), 1e-30)
    x = (np.indices(modes.shape).reshape(3, -1).T * CELL).astype("f4", order="C")
    v = fft.ifftn(pull * modes, axes=(1, 2, 3), norm="forward").real.reshape(3, -1).T
    for i in range(STEPS):
        x += v / (2 * STEPS)
        phases = 2 * np.pi / (n * CELL) * x
        pulls = pull * transform(phases, np.ones(len(x)), n) * (np.linalg.norm(k, axis=0) < k.max())
        given = {"coord": phases, "forward": False, "fft_order": True}
        a, b = (
            ducc0.nufft.u2nu(grid=one.astype("c8"), **given, epsilon=1e-3)
            for one in (pulls[0] + 1j * pulls[1], pulls[2])
        )
        kept = (4 * i * (4 * i + 1) - 5) / (4 * i * (4 * i + 7) + 7)
        v = kept * v + (1 - kept) * np.c_[a.real, a.imag, b.real] * STEPS / (i + 0.5)
        x += v / (2 * STEPS)
    return x, v


def ratios(modes, k, rate):
    """(band,) g x p over its linear value, with the weights that white noise would give."""
    (x, v), side = evolved(modes, k), CELL * len(modes)
    delta, few = fft.ifftn(modes, norm="forward").real.ravel(), wavevectors(32, side)
    second = (SECOND_BIAS - 8 / 21 * (BIAS - 1)) / 2 * (delta**2 - delta.var())
    length, sums = np.linalg.norm(few, axis=0).clip(1e-9), 0
    linear = np.abs(modes[np.ix_(*[np.r_[:16, -16:0]] * 3)]) ** 2
    for axis in range(3):
        u, mu = rate * v[:, axis], few[axis] / length
        seen = (2 * np.pi / side * (x + np.outer(u, np.eye(3)[axis]))).astype("f4", order="C")
        g = transform(seen, 1 + (BIAS - 1) * delta + second, 32)
        p = transform(seen, (1 + (WEIGHT_BIAS - 1) * delta) * u, 32)
        pairs = (g.conj() * p).imag, (BIAS + rate * mu**2) * rate * mu / length * linear
        sums += np.array([np.histogram(length, EDGES, weights=mu * y)[0] for y in pairs])
    return sums[0] / sums[1]


def one_loop(power, k, mu, *biases):
    return (
        loop_spectra(power, k, mu, Biases(*biases)).gp / linear_spectra(k, mu, Biases(*biases)).gp
    )


def loop_in_bands(power, rate):
    """(band,) what the model makes of `ratios`, and the change of that with `velocity_damping`."""
    mu, weights = (x[3:] for x in np.polynomial.legendre.leggauss(5))
    weights = weights * mu**2 * (BIAS + rate * mu**2)
    biases, rows = np.c_[[BIAS, SECOND_BIAS, WEIGHT_BIAS]], []
    for low, high in pairwise(EDGES):
        k = np.linspace(low, high, 9)[1::2]
        loop = np.array([[one_loop(power, min(x, K_TOP), m, rate, *biases) for m in mu] for x in k])
        both = (1 + loop[..., 0]) * [np.ones(loop.shape[:2]), -(np.outer(k, mu) ** 2)]
        rows.append(np.average(both @ weights, axis=1, weights=k * power(k)) / weights.sum())
    return np.transpose(rows)


def measure(quick):
    cosmology = Model(Experiment.load(n_bins=2, z_max=0.8, ell_max=128)).fiducial.cosmology
    n, rate = 72 if quick else 128, cosmology.growth_rate(np.array([0.05]), Z)[0]
    k, found = wavevectors(n, n * CELL), []

    def power(k):
        full = cosmology.power(k.reshape(1, -1).clip(1e-5), Z).reshape(k.shape)
        return full * (k < 0.6 * np.pi / CELL) * (k > 0)

    amplitude = np.sqrt(power(np.linalg.norm(k, axis=0)) / (n * CELL) ** 3)
    for seed in range(3):
        phases = fft.fftn(np.random.default_rng(seed).standard_normal((n,) * 3))
        modes = amplitude * phases / np.abs(phases)
        found.append(np.mean([ratios(one, k, rate[0]) for one in (modes, -modes)], axis=0))
    ours, errors = np.mean(found, axis=0), np.std(found, axis=0) / np.sqrt(2)
    model, slope = loop_in_bands(power, rate)
    b_v, product = np.linalg.lstsq(np.c_[model, slope], ours)[0]
    fitted, tolerance = b_v * model + product * slope, 0.06 if quick else 0.03
    for i, (low, high) in enumerate(pairwise(EDGES)):
        name = f"k = {low:g} to {high:g}/Mpc: over"
        yield Figure(f"{name} linear theory", ours[i], errors[i])
        yield Figure(f"{name} one loop", ours[i] / model[i], errors[i])
        yield near(f"{name} the fit", ours[i] / fitted[i], 1, tolerance, errors[i])
    yield near("The fit's b_v", b_v, 1, tolerance)
    yield near("Its `velocity_damping`, in Mpc²", product / b_v, 0, 150)
