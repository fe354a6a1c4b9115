"""N0 beyond the squeezed limit, the error of the beams, and each channel's foregrounds."""

import numpy as np
import pytest
from ducc0.misc import wigner3j_int

from recco_like import Experiment, Model
from recco_like.constants import ARCMIN
from recco_like.data.filters import MapSpectra
from recco_like.data.index import MapIndex
from recco_like.theory.estimator.coupling import COUPLINGS
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.estimator.wigner import full_noise, full_sums, map_normalisation
from recco_like.theory.parts import nuisances

TWO_CHANNELS = {"base": "act_desi_dr2_realistic", "n_bins": 2, "ell_max": 4000, "one_loop": False}


@pytest.fixture(scope="module")
def two_channels():
    return Model(Experiment.load(TWO_CHANNELS), accuracy=0.5)


@pytest.mark.parametrize("field", COUPLINGS)
def test_full_noise_against_wicks_theorem(field):
    """Two channels and two samples, with a random covariance of the four maps at each ℓ."""
    L = 3
    top = 14
    rng = np.random.default_rng(5)
    roots = rng.normal(size=(top + 1, 4, 6))
    covariance = roots @ roots.mT
    nodes = np.arange(1, top + 1)
    spectra = MapSpectra(
        covariance[:, :2, :2], covariance[:, :2, 2:], nodes, covariance[1:, 2:, 2:]
    )
    index = MapIndex.regular(2, 2)
    target = rng.uniform(1, 2, (top + 1, 4))
    estimator = Estimator(COUPLINGS[field], index, target, spectra, ell_min=2)

    def best_weight(row, a, b):
        """Of T_a g_b, from its covariance with T_b g_a."""
        t = index.channels[row]
        g = 2 + index.samples[row]
        shared = covariance[a, t, g] * covariance[b, t, g]
        first = covariance[a, t, t] * covariance[b, g, g]
        second = covariance[b, t, t] * covariance[a, g, g]
        signal = [estimator.coupling.vertex(x, L, y) * target[y, row] for x, y in ((a, b), (b, a))]
        return np.linalg.solve([[first, shared], [shared, second]], signal)[0]

    t = index.channels
    g = 2 + index.samples
    expected = np.zeros((4, 4))
    for b in range(2, top + 1):
        lowest, symbols = wigner3j_int(b, L, 0, 0)
        for a, symbol in enumerate(symbols, lowest):
            if not 2 <= a <= top:
                continue
            direct = np.array([best_weight(row, a, b) for row in range(4)])
            exchanged = np.array([best_weight(row, b, a) for row in range(4)])
            pairings = direct * covariance[a][np.ix_(t, t)] * covariance[b][np.ix_(g, g)]
            pairings += exchanged * covariance[a][np.ix_(t, g)] * covariance[b][np.ix_(g, t)]
            modes = (2 * a + 1) * (2 * b + 1) / (4 * np.pi) * symbol**2
            expected += modes * direct[:, None] * pairings
    norm = map_normalisation(estimator, full_sums(estimator, L), L)
    np.testing.assert_allclose(full_noise(estimator, spectra, L), np.outer(norm, norm) * expected)


@pytest.mark.parametrize("field", COUPLINGS)
def test_exact_noise_reaches_the_prediction(field):
    keys = {"base": "so_unwise", "ell_max": 512, "field": field}
    model = Model(Experiment.load(keys, exact_noise=True), accuracy=0.5)
    fiducial = model.engine.fiducial
    noise = model.predict(40, noise_scale=2).noise["n0"][-1] / 2
    expected = full_noise(fiducial.estimator, fiducial.estimator.spectra, 40)
    squeezed = fiducial.n0 / fiducial.coupling.gradient_power(np.array(40))

    def variances(matrix):
        return np.diag(fiducial.directions @ matrix @ fiducial.directions.T)

    np.testing.assert_allclose(variances(noise), variances(expected), rtol=0.02)
    # Fits give N0's columns the footprint's uneven depth, so no other term may share them.
    columns = model.engine.pipeline(40).columns
    assert columns["n0"].start >= columns["signal"].stop
    assert np.abs(variances(squeezed) / variances(expected) - 1).max() > 0.1


def test_a_wider_beam_lowers_the_response_of_its_channel(two_channels):
    estimator = two_channels.engine.fiducial.estimator
    ell = estimator.ell
    sigma = 1.4 * ARCMIN / 2.35482
    left = np.exp(-0.5 * ell * (ell + 1) * ((1.05 * sigma) ** 2 - sigma**2))
    expected = np.where(
        estimator.channel == 1, left @ (estimator.response_weights * estimator.target), 1
    )
    plain = two_channels.derived()
    wider = two_channels.derived(beam_width_1=1.05)
    ratios = [wider[f"response_{row}"] / plain[f"response_{row}"] for row in range(4)]
    np.testing.assert_allclose(ratios, expected, atol=2e-4)
    assert wider["b_v_battaglia"] == pytest.approx(plain["b_v_battaglia"], rel=2e-4)


def test_each_foreground_is_free_in_each_channel(two_channels):
    def cross(**amplitudes):
        return two_channels.predict(10, b_v=0, **amplitudes).galaxy_velocity[-1]

    index = two_channels.experiment.index
    plain = cross()
    tsz = cross(tsz_amplitude_1=2) - plain
    cib = cross(cib_amplitude_1=2) - plain
    radio = cross(radio_amplitude_1=2) - plain
    assert not tsz[:, index.of_channel(0)].any()
    at_150 = index.of_channel(1)
    np.testing.assert_allclose((tsz + cib + radio)[:, at_150], plain[:, at_150])
    assert (np.diag(tsz[:, at_150]) * np.diag(cib[:, at_150]) < 0).all()

    sampled = {name for name, entry in nuisances(two_channels.experiment).items() if entry.sampled}
    assert {"tsz_amplitude_0", "radio_amplitude_1", "beam_width_0"} <= sampled
    assert not sampled & {"pressure_scale", "cib_scale", "radio_scale", "foreground_scale_0"}
