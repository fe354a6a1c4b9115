from dataclasses import replace

import numpy as np
import pytest
from ducc0.misc import wigner3j_int
from scipy.interpolate import CubicSpline

from recco_like import Experiment, Model
from recco_like.data.filters import MapSpectra
from recco_like.data.index import MapIndex
from recco_like.numerics import diagonals, sandwich
from recco_like.theory.estimator.coupling import COUPLINGS
from recco_like.theory.estimator.principal import independent_directions, principal_components
from recco_like.theory.estimator.weights import Estimator
from recco_like.theory.estimator.wigner import full_sums
from recco_like.theory.spectra.sky import ilc_weights


@pytest.mark.parametrize(
    ("field", "key", "small_scale"), [("radial", "vr", "C_taud_g"), ("transverse", "vt", "C_ml_g")]
)
def test_fed_with_the_references_spectra(recco, field, key, small_scale):
    ell = np.arange(5823)

    def dense(values, slope=0.0):
        shape = (-1, *[1] * (values.ndim - 1))
        spline = CubicSpline(np.log(recco["ell"]), values * recco["ell"].reshape(shape) ** slope)
        return spline(np.log(np.maximum(ell, 1))) / np.maximum(ell, 1).reshape(shape) ** slope

    nodes = np.unique(np.geomspace(1, ell[-1], 150).round().astype(int))
    temperature = np.exp(dense(np.log(recco["C_TT_total"])))
    spectra = MapSpectra(
        temperature, dense(recco["C_Tc_g"], 1.0), nodes, dense(recco["C_g_g"])[nodes]
    )
    coupling = np.diff(recco["chi_edges"])[0] * dense(recco[small_scale], 1.0 + 2 * (key == "vt"))
    estimator = Estimator(COUPLINGS[field], MapIndex.regular(32), diagonals(coupling), spectra, 2)
    response = np.einsum("la,lba->ab", estimator.response_weights, coupling)
    for row, L in enumerate(recco["L"][:5]):
        noise = estimator.noise(spectra) / estimator.coupling.gradient_power(L)
        np.testing.assert_allclose(response, recco[f"R_{key}"][row], atol=5e-3)
        np.testing.assert_allclose(np.diag(noise), np.diag(recco[f"N0_{key}"][row]), rtol=0.01)


@pytest.mark.parametrize(("field", "key"), [("radial", "vr"), ("transverse", "vt")])
def test_the_paper_preset_against_the_reference(recco, field, key):
    prediction, rows = (
        Model(Experiment.load("so_lsst_paper", field=field)).predict(50),
        recco["L"] - 1,
    )
    np.testing.assert_allclose(prediction.z_edges, recco["z_edges"], atol=2e-3)
    np.testing.assert_allclose(prediction.response[rows], recco[f"R_{key}"], atol=0.02)
    ratio = diagonals(prediction.noise["n0"][rows]) / diagonals(recco[f"N0_{key}"])
    np.testing.assert_allclose(ratio, 1, atol=0.075)


def test_calibration_noise_and_gamma_against_the_reference(recco, paper):
    ours, theirs = np.diag(paper.predict(50).noise["cal"][1]), np.diag(recco["Ncal_vr"][1])
    # tSZ and CIB cancel near bin 10, where a ratio of their small remainders means nothing.
    away = np.abs(np.arange(32) - 10) > 2
    np.testing.assert_allclose(ours[away], theirs[away], rtol=0.175)
    np.testing.assert_allclose(ours[~away], theirs[~away], atol=0.05 * theirs[0:8].max())
    gamma = (
        Model(Experiment.load("so_lsst_paper", electron_A=0)).predict(1, electron_A=1).response[0]
    )
    np.testing.assert_allclose(np.diag(gamma), recco["Gamma_A0_diagonal"][0], atol=0.03)


@pytest.mark.parametrize("key", ["tSZ_tSZ", "CIB_CIB", "tSZ_CIB"])
def test_foregrounds_against_the_reference(recco, paper, key):
    wanted = (recco["ell"] > 500) & (recco["ell"] < 6000)
    ours = paper.spectrum(*key.lower().split("_"))[recco["ell"][wanted]]
    np.testing.assert_allclose(diagonals(ours), diagonals(recco[f"C_{key}"][wanted]), rtol=0.1)


@pytest.mark.parametrize("L", [1, 10, 100])
def test_the_squeezed_limit_matches_the_full_sums(paper, L):
    estimator = paper.engine.fiducial.estimator
    sums = full_sums(estimator, L, every_ell=True)
    np.testing.assert_allclose(sums.information * estimator.norm, 1, rtol=0.01)
    coupling = paper.spectrum("optical_depth", "galaxies")[sums.ell]
    exact = np.einsum("la,lba->ab", sums.by_spin[0], coupling)
    np.testing.assert_allclose(
        exact / np.diag(exact)[:, None], paper.predict(1).response[0], atol=0.01
    )


@pytest.mark.parametrize("field", COUPLINGS)
def test_full_sums_against_a_double_loop(small, field):
    L, top, base = 5, 60, small.engine.fiducial.estimator
    spectra = replace(
        base.spectra,
        temperature=base.spectra.temperature[: top + 1],
        cross=base.spectra.cross[: top + 1],
    )
    estimator = Estimator(COUPLINGS[field], base.index, base.target[: top + 1], spectra, 2)
    tt, gg, tg, f = (
        spectra.temperature,
        spectra.galaxy_auto[:, 1],
        spectra.cross[:, 1],
        estimator.target[:, 1],
    )

    def geometry(a, b, symbol, spin):
        gradient = (L * (L + 1) + b * (b + 1) - a * (a + 1)) / 2 if spin else 1
        return gradient * symbol * np.sqrt((2 * a + 1) * (2 * b + 1) * (2 * L + 1) / (4 * np.pi))

    own, totals = estimator.coupling.spin, np.zeros(3)
    for b in range(2, top + 1):
        lowest, symbols = wigner3j_int(b, L, 0, 0)
        for a, symbol in enumerate(symbols, lowest):
            if 2 <= a <= top:
                G = (
                    tt[b] * gg[a] * geometry(a, b, symbol, own) * f[b]
                    - tg[a] * tg[b] * geometry(b, a, symbol, own) * f[a]
                )
                G /= (tt[a] * tt[b] * gg[a] * gg[b] - (tg[a] * tg[b]) ** 2) * (2 * L + 1)
                totals += G * np.array(
                    [
                        geometry(a, b, symbol, s) * x
                        for s, x in ((own, f[b]), (1 - own, f[b]), (0, tg[a]))
                    ]
                )
    sums = full_sums(estimator, L, every_ell=True)
    found = sums.information[1], sums.by_spin[1 - own][:, 1] @ f[sums.ell], sums.calibration[1]
    np.testing.assert_allclose(found, totals, rtol=1e-9)


@pytest.mark.parametrize("L", [2, 40])
def test_sampling_the_outer_sum_keeps_the_leaks(L):
    fiducial = Model(Experiment.load("so_lsst", n_bins=3, field="transverse")).engine.fiducial
    estimator, lensing = fiducial.estimator, fiducial.sky.lensing_cross
    sampled, every = (full_sums(estimator, L, every_ell) for every_ell in (False, True))
    np.testing.assert_allclose(sampled.information, every.information, rtol=3e-4)
    for spin, spectrum in ((1, lensing), (0, estimator.target * estimator.ell[:, None] ** 2)):
        found, expected = (
            np.sum(s.by_spin[spin] * spectrum[s.ell], axis=0) for s in (sampled, every)
        )
        np.testing.assert_allclose(found, expected, rtol=0.02)


def test_the_ilc_beats_every_channel(paper):
    sky = paper.engine.fiducial.sky
    contamination = (sky.foregrounds + sky.noise)[500:]
    np.testing.assert_allclose(sky.ilc.sum(axis=1), 1)
    assert (
        (sky.budget["foregrounds"] + sky.budget["noise"])[500:]
        < diagonals(contamination).min(axis=1)
    ).all()
    np.testing.assert_allclose(ilc_weights(np.diag([1.0, 3.0])), [0.75, 0.25])


def test_components_need_no_inverse_of_a_singular_response():
    prediction = Model(Experiment.load("so_unwise", n_bins=32)).predict(5)
    noise, directions = prediction.noise["n0"], independent_directions(prediction.noise["n0"][0])
    ratio, components = principal_components(prediction.signal, noise, directions)
    assert 1 < len(directions) < 10 and (np.diff(ratio) <= 0).all()
    identity = np.eye(len(directions))
    np.testing.assert_allclose(sandwich(components, noise) - identity, 0, atol=1e-7)
    np.testing.assert_allclose(
        sandwich(components, prediction.signal), ratio[:, None] * identity, atol=1e-7
    )
