import numpy as np
import pytest
from helpers import BruteForce
from scipy.integrate import quad

from recco_like import Experiment, InputError, Model, simulate
from recco_like.theory.projection.exact import LightCone
from recco_like.theory.projection.loops import Loops
from recco_like.theory.projection.perturbations import Biases, linear_spectra, loop_spectra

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
def test_matter_in_real_space_obeys_continuity(k):
    """Then g x p is half the rate of change of P + P22 + P13 (Makino, Sasaki & Suto 1992)."""
    x, weights = np.polynomial.legendre.leggauss(300)

    def both(r):
        square = 1 + r * r - 2 * r * x
        two = weights @ (power(k * square**0.5) * ((3 * r + 7 * x - 10 * r * x * x) / square) ** 2)
        log = 3 / r**3 * (r * r - 1) ** 3 * (7 * r * r + 2) * np.log(abs((1 + r) / (1 - r)))
        three = 12 / r**2 - 158 + 100 * r**2 - 42 * r**4 + log
        return k**3 / (4 * np.pi**2) * power(k * r) * (two / 98 / power(k) + three / 252)

    expected = 2 * quad(both, 0.01, 2 / k, points=[1], limit=200)[0]
    found = one_loop(power, k, 0.6, *np.c_[[1e-6, 1, 0, 1]])
    assert abs(expected) > 0.002
    assert found == pytest.approx(expected, abs=5e-4)


def test_a_flow_that_carries_everything_along_changes_nothing():
    """Its separate terms are of the order of k² σ², which is one here."""
    k, long = 0.05, 0.0012

    def flowing(q):
        height = 6 * np.pi**2 / k**2 / (0.15 * long * np.sqrt(2 * np.pi))
        return power(q) + height * np.exp(-((q / long - 1) ** 2) / (2 * 0.15**2))

    both = [one_loop(p, k, 0.8, *np.c_[[0.8, 2.2, 0.5, 2.8]]) for p in (power, flowing)]
    assert abs(both[1] - both[0]) < 0.05


def test_the_factors_against_brute_force(looped):
    cone = looped.fiducial.sky.fields.cone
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
    dchi = looped.fiducial.sky.fields.cone.dchi
    for k in (0, 0.03):
        before, after = (x.kernel * dchi @ np.exp(1j * k * x.chi) for x in (plain, damped))
        np.testing.assert_allclose(after / before, 1 - 100 * k * k, atol=0.004)


def test_the_loop_lowers_the_cross_spectrum_and_leaves_the_galaxies(looped):
    ours, linear = looped.predict(40), Model(Experiment.load(KEYS)).predict(40)
    np.testing.assert_array_equal(ours.galaxy, linear.galaxy)
    ratio = np.diagonal(ours.galaxy_velocity / linear.galaxy_velocity, 1, 1, 2)
    assert ((ratio[-1] > 0.7) & (ratio[-1] < 0.9)).all()
    assert (ratio[1] > ratio[-1] + 0.05).all()


def test_where_the_loop_does_not_apply(looped, caplog):
    assert not Experiment.load(KEYS, one_loop=True, field="transverse").has_loop
    assert "one_loop has no effect" in caplog.text
    with pytest.raises(InputError, match="velocity_damping describes a reconstruction"):
        simulate(looped, 512, 1, parameters={"velocity_damping": 50})
