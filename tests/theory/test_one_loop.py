import numpy as np
import pytest
from helpers import BruteForce
from scipy.integrate import quad

from recco_like import Experiment, InputError, Model, simulate
from recco_like.theory.covariance.momentum import momentum_power
from recco_like.theory.estimator.one_loop import damping_factor, own_loops
from recco_like.theory.projection.exact import LightCone
from recco_like.theory.projection.loops import Loops
from recco_like.theory.projection.perturbations import (
    Biases,
    linear_spectra,
    loop_spectra,
    white_power,
)

KEYS = {"survey": "spectroscopic", "n_bins": 8, "z_min": 0.2, "z_max": 0.28, "ell_max": 600}
KEYS |= {"foregrounds": [], "cal_variance": 0}


def power(k):
    return 4e6 * k / (1 + (k / 0.02) ** 2) ** 1.5 * np.exp(-k * k)


def one_loop(power, k, mu, *biases):
    """The loop of g x v over its linear value."""
    return (
        loop_spectra(power, k, mu, Biases(*biases)).gp / linear_spectra(k, mu, Biases(*biases)).gp
    )


@pytest.fixture(scope="module")
def looped():
    return Model(Experiment.load(KEYS, one_loop=True))


@pytest.mark.parametrize("k", [0.02, 0.05])
def test_matter_in_real_space_against_closed_forms(k):
    """P22 and P13 are those of Makino, Sasaki & Suto 1992. By continuity, the momentum along k is
    the rate of change of δ, whose n-th order is multiplied by n."""
    x, weights = np.polynomial.legendre.leggauss(300)

    def second_orders(r):
        square = 1 + r * r - 2 * r * x
        vertex = ((3 * r + 7 * x - 10 * r * x * x) / square) ** 2
        return power(k * r) * (weights @ (power(k * square**0.5) * vertex)) / 98 / power(k)

    def first_and_third(r):
        log = 3 / r**3 * (r * r - 1) ** 3 * (7 * r * r + 2) * np.log(abs((1 + r) / (1 - r)))
        return power(k * r) * (12 / r**2 - 158 + 100 * r**2 - 42 * r**4 + log) / 252

    p22, p13 = (
        k**3 / (4 * np.pi**2) * quad(term, 0.01, 2 / k, points=[1], limit=200)[0]
        for term in (second_orders, first_and_third)
    )
    matter = Biases(*np.c_[[1e-6, 1, 0, 1]])
    loop = loop_spectra(power, k, 1.0, matter)
    linear = linear_spectra(k, 1.0, matter)
    assert abs(p22 + p13) > 0.001
    assert loop.gg / linear.gg == pytest.approx(p22 + p13, abs=2.5e-4)
    assert loop.gp / linear.gp == pytest.approx(2 * p22 + 2 * p13, abs=5e-4)
    assert loop.pp / linear.pp == pytest.approx(4 * p22 + 3 * p13, abs=1e-3)
    assert one_loop(power, k, 0.6, *np.c_[[1e-6, 1, 0, 1]]) == pytest.approx(
        2 * (p22 + p13), abs=5e-4
    )


def test_the_momentum_across_the_line_of_sight_is_vishniacs(looped):
    cosmology = looped.engine.fiducial.cosmology
    z = np.ones(1)
    k = np.array([0.03])

    def linear(q):
        return cosmology.power(q.reshape(1, -1), z).reshape(q.shape)

    matter = Biases(cosmology.growth_rate(np.array([0.1]), z)[0], *np.c_[[1, 0, 1]])
    ours = loop_spectra(linear, k[0], 0.0, matter).pp * linear(k) * (cosmology.hubble(z) / 2) ** 2
    assert ours == pytest.approx(momentum_power(cosmology, k[None], z, along=False)[0], rel=0.02)


def test_g_x_p_is_the_change_of_g_x_g_with_the_shift():
    """If the estimator weights the galaxies alike, ∂g/∂f = -i k_z p / f at every order."""
    k, mu = 0.04, 0.7
    biases = Biases(np.array([0.79, 0.8, 0.81]), *np.repeat([[2.2], [1.0], [2.2]], 3, axis=1))
    loop = loop_spectra(power, k, mu, biases)
    assert (loop.gg[2] - loop.gg[0]) / 0.02 == pytest.approx(
        2 * k * mu * loop.gp[1] / 0.8, rel=1e-3
    )


def test_the_factors_give_each_spectrum_its_own_loop():
    """In the mean over directions, with the weight μ of each velocity."""
    biases = Biases(*np.c_[[0.8, 2.2, 2.0, 2.8]])
    z = np.ones(1)
    loops = own_loops(power, biases, z, np.ones(1))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    mu, weights = nodes[6:], weights[6:]
    k = np.full(6, 0.04)
    k_across = k * np.sqrt(1 - mu**2)
    exact = [loop_spectra(power, 0.04, cosine, biases) for cosine in mu]
    across = [loop_spectra(power, q, 0.0, biases).pp[0] * power(q) / power(0.04) for q in k_across]
    white = white_power(power, biases) / power(0.04)

    galaxies = 2.2 + 0.8 * mu**2
    momentum = 0.8 * mu / k
    looped = galaxies + 2.2 * loops.density.at(k, mu, z)
    ours = [
        looped**2 - galaxies**2,
        mu * momentum * (looped * (1 + loops.velocity.at(k, mu, z)) - galaxies),
        mu**2 * momentum**2 * ((1 + loops.velocity_auto.at(k, mu, z)) ** 2 - 1),
    ]
    expected = [
        np.array([loop.gg[0] for loop in exact]) - white,
        mu * [loop.gp[0] for loop in exact],
        mu**2 * (np.array([loop.pp[0] for loop in exact]) - across),
    ]
    np.testing.assert_allclose(ours[:2] @ weights, expected[:2] @ weights, rtol=1e-3)
    # What n32 takes over is no polynomial in μ. So v x v is right only to 1%, of a loop of 15%.
    linear = (mu * momentum) ** 2 @ weights
    assert ours[2] @ weights == pytest.approx(expected[2] @ weights, abs=0.01 * linear)
    # On the largest scales the white power is all of the loop of g x g.
    longest = loop_spectra(power, 0.002, 0.0, biases).gg * power(0.002)
    assert longest == pytest.approx(white_power(power, biases), rel=0.03)


def test_own_loops_leave_g_x_v_and_change_the_other_two(looped):
    shared = looped.predict(40)
    model = Model(Experiment.load(KEYS, one_loop=True, own_loops=True))
    own = model.predict(40)
    linear = Model(Experiment.load(KEYS)).predict(40)

    def ratio(first, second, name):
        return np.median(np.diag(getattr(first, name)[-1] / getattr(second, name)[-1]))

    np.testing.assert_array_equal(shared.galaxy, linear.galaxy)
    # Neighbouring bins hold the signal of g x v.
    neighbours = [np.diag(x.galaxy_velocity[-1], 1) for x in (own, shared)]
    np.testing.assert_allclose(*neighbours, rtol=0.01)
    # At L = 40 all these bins see only k above the table's end, where the factors are constant.
    fiducial = model.engine.fiducial
    loops = fiducial.halo_model(fiducial.cosmology).cone.loops
    for name, factor, least in (
        ("galaxy", loops.density, 0.004),
        ("signal", loops.velocity_auto, 0.02),
    ):
        ends = (1 + factor.at(np.full(2, 0.05), np.array([0.0, 1.0]), np.array([0.24]))) ** 2
        assert abs(ratio(own, shared, name) - 1) > least
        assert min(*ends, 1) < ratio(own, linear, name) < max(*ends, 1)


def test_a_flow_that_carries_everything_along_changes_nothing():
    """Its separate terms are of the order of k² σ², which is one here."""
    k, long = 0.05, 0.0012

    def flowing(q):
        height = 6 * np.pi**2 / k**2 / (0.15 * long * np.sqrt(2 * np.pi))
        return power(q) + height * np.exp(-((q / long - 1) ** 2) / (2 * 0.15**2))

    both = [one_loop(p, k, 0.8, *np.c_[[0.8, 2.2, 0.5, 2.8]]) for p in (power, flowing)]
    assert abs(both[1] - both[0]) < 0.05


def test_the_factors_against_brute_force(looped):
    cone = looped.engine.fiducial.sky.fields.cone
    cone = LightCone(
        cone.cosmology, cone.grid, one_loop=Loops(lambda k, z: np.reshape([-0.2, 0.7], (2, 1, 1)))
    )
    near = (cone.chi > 700) & (cone.chi < 1300)
    windows = np.exp(-(((cone.chi - np.c_[[950, 1010]]) / 40) ** 2)) * near
    ours = cone.transfer(cone.radial_velocity, windows * cone.dchi, 10)
    brute = BruteForce(looped.experiment.cosmology, cone.chi)
    v = brute.radial_velocity(10)
    # By parts, μ² moves onto the windows as -∂²/∂χ² / k².
    bent = windows * (4 * ((cone.chi - np.c_[[950, 1010]]) / 40) ** 2 - 2) / 40**2
    theirs = 0.8 * windows @ v - 0.7 * bent @ v / brute.k**2
    theirs[:, brute.k < 0.003] = 0
    np.testing.assert_allclose(ours @ ours.T, brute.spectrum(theirs, theirs), rtol=0.02)


def test_the_damping_of_a_wave_along_the_line_of_sight(looped):
    plain, damped = (looped.predict(2, velocity_damping=x) for x in (0, 100))
    dchi = looped.engine.fiducial.sky.fields.cone.dchi
    for k in (0, 0.03):
        before, after = (x.kernel * dchi @ np.exp(1j * k * x.chi) for x in (plain, damped))
        np.testing.assert_allclose(after / before, 1 - 100 * k * k, atol=0.004)
        np.testing.assert_allclose(after / before, damping_factor(k, 100), atol=0.003)


def test_the_loop_grows_with_the_multipole(looped):
    linear = Model(Experiment.load(KEYS)).predict(40)
    ratio = np.diagonal(looped.predict(40).galaxy_velocity / linear.galaxy_velocity, 1, 1, 2)
    assert ((ratio[-1] > 0.7) & (ratio[-1] < 0.9)).all()
    assert (ratio[1] > ratio[-1] + 0.05).all()


def test_where_the_loop_does_not_apply(looped, caplog):
    assert not Experiment.load(KEYS, one_loop=True, field="transverse").has_loop
    assert "one_loop has no effect" in caplog.text
    with pytest.raises(InputError, match="velocity_damping describes a reconstruction"):
        simulate(looped, 512, 1, parameters={"velocity_damping": 50})
