from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from ducc0.misc import wigner3j_int
from helpers import cobaya_model

from recco_like import Experiment, InputError, Model, reconstruct, simulate
from recco_like.constants import ARCMIN, MICROKELVIN
from recco_like.data.filters import MapSpectra
from recco_like.data.index import MapIndex
from recco_like.likelihood.wishart import multipole_power
from recco_like.measure.quadratic import RealSpaceEstimator
from recco_like.numerics import diagonals
from recco_like.simulation.gaussian import Simulator
from recco_like.sky.cut_sky import full_sky_modes
from recco_like.sky.harmonics import (
    filtered,
    healpix_analysis,
    healpix_map,
    pixel_window,
    to_complex,
)
from recco_like.theory.estimator.coupling import COUPLINGS
from recco_like.theory.estimator.weights import Estimator

TINY = {"base": "so_lsst", "n_bins": 2, "z_max": 0.8, "ell_min": 40, "ell_max": 256}


@pytest.fixture(scope="module")
def model():
    return Model(Experiment.load(TINY))


@pytest.fixture(scope="module")
def sky(model):
    return simulate(model, 128, seed=1, slice_width=200)


@pytest.fixture(scope="module")
def plain(model, sky):
    return reconstruct(model, sky.temperature, sky.galaxies, units="uK").maps


def difference(found, expected):
    return np.std(found - expected) / np.std(expected)


@pytest.mark.parametrize("field", COUPLINGS)
def test_real_space_estimators_equal_the_3j_sums(field):
    top, L_max, rng = 16, 3, np.random.default_rng(0)
    ell = np.arange(top + 1)
    tt, gg, tg, f = 2 + np.sin(ell), 1 + 5 / (ell + 1), 0.6 * np.cos(ell / 4), 1 / (ell + 2)
    spectra = MapSpectra(tt, tg[:, None], ell[1:], gg[1:, None, None])
    estimator = Estimator(COUPLINGS[field], MapIndex.regular(1), f[:, None], spectra, 2)
    temperature, galaxies = to_complex(rng.normal(size=(2, (top + 1) ** 2)))
    apply = RealSpaceEstimator(estimator, temperature, L_max, tolerance=1e-14)

    def entry(alm, degree, m):
        value = alm[hp.Alm.getidx(top, degree, abs(m))]
        return value if m >= 0 else (-1) ** m * np.conj(value)

    def symbol(a, b, L, m, n):
        """(a b L; m n -m-n)"""
        lowest, values = wigner3j_int(a, b, m, n)
        return values[L - lowest] if lowest <= L <= a + b else 0

    def coupling(a, b, L):
        gradient = (L * (L + 1) + b * (b + 1) - a * (a + 1)) / 2 if field == "transverse" else 1
        return (
            gradient
            * np.sqrt((2 * a + 1) * (2 * b + 1) * (2 * L + 1) / (4 * np.pi))
            * symbol(a, b, L, 0, 0)
            * f[b]
        )

    found = apply(0, galaxies)
    for L, M in [(1, 0), (1, 1), (2, 1), (3, 0), (3, 3)]:
        total = 0
        for a, b in np.argwhere(np.abs(ell - ell[:, None]) <= L).tolist():
            if min(a, b) >= 2:
                G = tt[b] * gg[a] * coupling(a, b, L) - tg[a] * tg[b] * coupling(b, a, L)
                G /= tt[a] * tt[b] * gg[a] * gg[b] - (tg[a] * tg[b]) ** 2
                for m in range(max(-a, M - b), min(a, M + b) + 1):
                    total += (
                        (-1) ** M
                        * symbol(a, b, L, m, M - m)
                        * G
                        * entry(temperature, a, m)
                        * entry(galaxies, b, M - m)
                    )
        assert found[hp.Alm.getidx(L_max, L, M)] == pytest.approx(
            apply.norms[L, 0] * total, rel=1e-8
        )


def test_simulated_maps_have_the_models_spectra(model, sky):
    alms = [
        healpix_analysis(x.astype(float), 256, 3)
        for x in (sky.temperature * MICROKELVIN, *sky.galaxies)
    ]
    power, spectra = np.array([hp.alm2cl(alm) for alm in alms]).T[60:], model.fiducial.sky.spectra
    np.testing.assert_allclose(
        np.mean(power / np.c_[spectra.temperature, spectra.galaxy_auto][60:], 0),
        1,
        atol=0.02,
    )


@pytest.mark.parametrize("field", COUPLINGS)
def test_response_and_noise_with_the_primary_cmb_present(field):
    model = Model(Experiment.load(TINY, field=field))
    skies = [
        simulate(model, 128, 2, parameters={"b_v": x}, slice_width=200, both_effects=True)
        for x in (1, -1)
    ]
    plus, minus = (reconstruct(model, s.temperature, s.galaxies, units="uK").maps for s in skies)
    stack = np.vstack([(plus - minus) / 2, skies[0].expected, (plus + minus) / 2])
    L = np.arange(1, 25)
    power = multipole_power(np.array([full_sky_modes(x, 64, 24) for x in stack]), L)
    weights = (2 * L + 1)[:, None] / diagonals(model.predict(24).noise["n0"])
    response = np.sum(weights * diagonals(power[:, :2, 2:4])) / np.sum(
        weights * diagonals(power)[:, 2:4]
    )
    assert response == pytest.approx(1, abs=0.15)
    assert np.sum(weights * diagonals(power)[:, 4:]) / (2 * np.sum(2 * L + 1)) == pytest.approx(
        1, abs=0.12
    )


def test_simulations_are_seeded(model, sky):
    simulator = Simulator(model, 128, {}, slice_width=200)
    other, same = simulator.run(1, realisation=1), simulator.run(1)
    np.testing.assert_array_equal(same.temperature, sky.temperature)
    assert difference(other.temperature, sky.temperature) > 1


def test_units_beams_and_counts(model, sky, plain, tmp_path):
    ell = np.arange(257)

    def smoothed(values, window):
        return healpix_map(filtered(healpix_analysis(values.astype(float), 256, 10), window), 128)

    beam = hp.gauss_beam(40 * ARCMIN, 256)
    hp.write_map(
        tmp_path / "t.fits",
        hp.reorder(smoothed(sky.temperature, beam) * 1e-6 + 2.7, r2n=True),
        nest=True,
        column_units="K_CMB",
        dtype=float,
    )
    np.savetxt(tmp_path / "beam.txt", np.c_[ell, beam])
    counts = [100 * (1 + smoothed(x - x.mean(), pixel_window(128, ell))) for x in sky.galaxies]
    for given in (40.0, tmp_path / "beam.txt"):
        assert (
            difference(reconstruct(model, tmp_path / "t.fits", counts, beam=given).maps, plain)
            < 2e-3
        )
    assert (
        difference(
            reconstruct(model, sky.temperature * MICROKELVIN, sky.galaxies, units="dT/T").maps,
            plain,
        )
        < 1e-4
    )


def test_masking_leaves_the_interior_alone(model, sky, plain):
    """Up to the ringing of the mask's edge at the band limit, which is only L = 64 here."""
    masked = reconstruct(model, sky.temperature, sky.galaxies, units="uK", mask="so", mask_widen=3)
    inside = masked.footprint > 0
    assert 0.3 < inside.mean() < 0.42 and np.isnan(masked.maps[:, ~inside]).all()
    assert difference(masked.maps[0, inside], plain[0, inside]) < 0.2


def test_measured_weights_reach_the_likelihood(model, sky, tmp_path, caplog):
    """With twice the model's temperature power, only measured weights give the right N0."""
    for measured, expected in ((False, 2.0), (True, 1.0)):
        caplog.clear()
        maps = reconstruct(
            model, sky.temperature * np.sqrt(2), sky.galaxies, units="uK", measured_weights=measured
        )
        assert ("measured weights" in caplog.text) != measured
        maps.write(tmp_path / "v.fits", overwrite=True)
        fit = cobaya_model(
            {"data": str(tmp_path / "v.fits"), "L_max": 25}, free=("noise_scale",), experiment=TINY
        )
        grid = np.linspace(0.5, 3, 51)
        best = grid[np.argmax([fit.loglike({"noise_scale": x})[0] for x in grid])]
        assert best == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("field", COUPLINGS)
def test_masked_reconstructions_are_fitted_with_their_own_footprint(field, tmp_path):
    experiment = TINY | {"field": field}
    model = Model(Experiment.load(experiment))
    simulate(model, 128, 3, mask="so", slice_width=400).write(tmp_path)
    maps = reconstruct(
        model, tmp_path / "temperature.fits", tmp_path / "galaxies.fits", mask="so", nside=32
    )
    maps.write(tmp_path / "v.fits")
    likelihood = {
        "class": "recco_like.MaskedLikelihood",
        "data": str(tmp_path / "v.fits"),
        "L_max": 25,
    }
    fit = cobaya_model(likelihood, free=("noise_scale",), experiment=experiment)
    low, middle, high = (fit.loglike({"noise_scale": x})[0] for x in (0.65, 1, 1.45))
    assert middle > max(low, high)


def test_bad_inputs_are_refused(model, sky, tmp_path):
    hp.write_map(tmp_path / "bare.fits", sky.temperature, dtype=float, coord="G")
    replace(sky, frame="C").write(tmp_path)
    holed = np.where(np.arange(sky.temperature.size) == 7, np.nan, sky.temperature)
    for temperature, galaxies, options, cause in [
        (tmp_path / "bare.fits", sky.galaxies, {}, "no units are stated"),
        (tmp_path / "temperature.fits", sky.galaxies, {"units": "K"}, "the header says uK_CMB"),
        (sky.temperature, sky.galaxies, {"units": "K"}, "check the units"),
        (sky.temperature, sky.galaxies[:1], {"units": "uK"}, "1 maps, but the experiment has 2"),
        (
            sky.temperature,
            [x + 5 - 9 * (x > 0.3) for x in sky.galaxies],
            {"units": "uK"},
            "neither counts",
        ),
        (holed, sky.galaxies, {"units": "uK"}, "1 pixels inside the footprint"),
        (
            hp.ud_grade(sky.temperature, 64),
            sky.galaxies,
            {"units": "uK"},
            "too high for temperature",
        ),
    ]:
        with pytest.raises(InputError, match=cause):
            reconstruct(model, temperature, galaxies, **options)


def test_small_holes_raise_the_likelihoods_noise(model, sky, tmp_path):
    holes = np.random.default_rng(0).random(sky.temperature.size) > 0.2
    hp.write_map(tmp_path / "mask.fits", holes, dtype=np.uint8)
    options = {"units": "uK", "mask": tmp_path / "mask.fits", "nside": 16}
    with pytest.raises(InputError, match="lower min_coverage"):
        reconstruct(model, sky.temperature, sky.galaxies, **options)
    reconstruct(model, sky.temperature, sky.galaxies, **options, min_coverage=0.5).write(
        tmp_path / "v.fits"
    )
    likelihood = {"class": "recco_like.MaskedLikelihood", "data": str(tmp_path / "v.fits")}
    theory = cobaya_model(likelihood, experiment=TINY).theory["recco_like.VelocityTheory"]
    np.testing.assert_allclose(theory.pipeline.fiducial.n0, model.fiducial.n0 / 0.8, rtol=0.01)
