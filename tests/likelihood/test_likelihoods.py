from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from helpers import SMALL, prepared
from scipy.linalg import block_diag, null_space
from scipy.special import eval_legendre
from scipy.stats import multivariate_normal

from recco_like import Experiment, InputError, Model, load_likelihood
from recco_like.io.masks import load_mask
from recco_like.likelihood.choose import MASKED, make_fit
from recco_like.likelihood.full_sky_fit import FullSkyFit
from recco_like.likelihood.map_data import MapOptions
from recco_like.likelihood.masked_maps import METHODS
from recco_like.likelihood.statistics import Coupled
from recco_like.numerics import diagonals
from recco_like.simulation.mock import mock_maps
from recco_like.sky.cut_sky import CutSky
from recco_like.sky.harmonics import healpix_map, sum_over_m, to_complex
from recco_like.theory.covariance.prediction import joint_covariance

MOVED = {"b_v": 1.3, "noise_scale": 0.9, "photoz_sigma0": 0.04}


def change(log_likelihood):
    return log_likelihood(**MOVED) - log_likelihood()


def masked(data, mask="so", L_max=12, **options):
    return make_fit(data, {"mask": str(mask), "L_max": L_max, **options}, MASKED)


def saved(path, values, **options):
    hp.write_map(path, values, dtype=float, **options)
    return path


def tapered(nside):
    z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.clip(0.3 + z[2] + 0.4 * z[0], 0, 1)


@pytest.mark.parametrize("galaxies", [False, True])
def test_wishart_equals_a_dense_gaussian(small, mock, mock_file, galaxies):
    maps = mock.maps[: 6 if galaxies else 3].astype(np.float32).astype(float)
    alms = np.array([hp.map2alm(x, 32, iter=30) for x in maps])
    ell, m = hp.Alm.getlm(32)
    kept = np.flatnonzero((ell >= 1) & (ell <= 6))
    parts = [(np.sqrt(2 if m[i] else 1) * alms[:, i].real, ell[i]) for i in kept]
    parts += [(np.sqrt(2) * alms[:, i].imag, ell[i]) for i in kept if m[i]]

    def dense(**parameters):
        prediction = small.predict(6, **parameters)
        spectra = joint_covariance(prediction) if galaxies else prediction.total
        covariance = block_diag(*(spectra[L - 1] for _, L in parts))
        return multivariate_normal(cov=1e8 * covariance).logpdf(
            1e4 * np.concatenate([a for a, _ in parts])
        )

    found = change(prepared(FullSkyFit(MapOptions(mock_file, L_max=6, galaxies=galaxies)), small))
    assert found == pytest.approx(change(dense), abs=1e-4)
    half = change(
        prepared(FullSkyFit(MapOptions(mock_file, L_max=6, galaxies=galaxies), 0.5), small)
    )
    assert half == pytest.approx(found / 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: FullSkyFit(MapOptions("asimov", L_max=12, n_components=2)),
        lambda: masked("asimov"),
        lambda: masked("asimov", method="exact"),
    ],
)
def test_asimov_data_peak_at_the_fiducial_point(small, make):
    log_likelihood = prepared(make(), small)
    for name, value in {"b_v": 1, "noise_scale": 1, "electron_A": 1, "photoz_sigma0": 0.05}.items():
        low, peak, high = (log_likelihood(**{name: value * x}) for x in (0.999, 1, 1.001))
        assert abs(high - low) < 0.02 * (2 * peak - high - low)


@pytest.mark.parametrize(("weighted", "dipole"), [(False, False), (True, True)])
def test_exact_equals_a_dense_gaussian_in_pixels(small, tmp_path, weighted, dipole):
    """The likelihood of the pixels, with the monopole, or the dipole too, projected out."""
    nside, band = 4, 11
    maps = mock_maps(small, {}, seed=1, nside=nside, band_limit=band)
    weights = (
        tapered(nside) * (tapered(nside) > 0.93) if weighted else 1.0 * (tapered(nside) > 0.93)
    )
    inside = weights > 0
    vectors = np.array(hp.pix2vec(nside, np.flatnonzero(inside)))
    free = null_space(np.vstack([np.ones(inside.sum()), vectors])[: 4 if dipole else 1])
    L = np.arange(1, band + 1)
    legendre = eval_legendre(L[:, None, None], np.clip(vectors.T @ vectors, -1, 1))
    angular = (2 * L + 1)[:, None, None] / (4 * np.pi) * (free.T @ legendre @ free)

    def dense(**parameters):
        covariance = sum(map(np.kron, small.predict(band, **parameters).total, angular))
        return multivariate_normal(cov=1e6 * covariance).logpdf(
            1e3 * (maps.maps[:, inside] @ free).ravel()
        )

    data, mask = saved(tmp_path / "v.fits", maps.maps), saved(tmp_path / "m.fits", weights)
    fit = masked(data, mask, L_max=band, map_lmax=band, method="exact", remove_dipole=dipole)
    assert change(prepared(fit, small)) == pytest.approx(change(dense), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_on_the_full_sky_every_method_is_the_wishart(small, mock_file, tmp_path, method):
    expected = prepared(FullSkyFit(MapOptions(mock_file, L_max=12)), small)
    uniform = saved(tmp_path / "all.fits", np.full(48, 7.0))
    assert prepared(masked(mock_file, uniform, method=method), small)() == pytest.approx(expected())
    # A mask that is not quite uniform takes the general path.
    nearly = saved(tmp_path / "nearly.fits", 1 + 1e-6 * tapered(16))
    assert change(prepared(masked(mock_file, nearly, method=method), small)) == pytest.approx(
        change(expected), abs=0.05
    )


@pytest.mark.parametrize("method", METHODS)
def test_offsets_ordering_and_masked_pixels_change_nothing(small, mock, tmp_path, method):
    maps, mask = mock.maps[:3], tapered(16)
    expected = prepared(
        masked(saved(tmp_path / "a.fits", maps), saved(tmp_path / "m.fits", mask), method=method),
        small,
    )()
    altered = np.where(mask > 0, maps + np.array([[5.0], [-0.1], [0]]), hp.UNSEEN)
    data = saved(tmp_path / "b.fits.gz", hp.reorder(altered, r2n=True), nest=True)
    hits = saved(tmp_path / "n.fits", hp.reorder(300 * mask, r2n=True), nest=True)
    assert prepared(masked(data, hits, method=method), small)() == pytest.approx(expected, abs=1e-6)


def test_a_dipole_changes_nothing_once_it_is_removed(small, mock, tmp_path):
    files = [
        saved(tmp_path / f"{x}.fits", mock.maps[:3] + x * hp.pix2vec(16, np.arange(3072))[0])
        for x in (0, 0.1)
    ]
    plain, tilted = (
        prepared(masked(file, L_max=32, remove_dipole=True), small)() for file in files
    )
    assert tilted == pytest.approx(plain, abs=1e-6)


def test_exact_with_uneven_noise_and_a_template_equals_a_dense_gaussian(small, tmp_path):
    nside, band = 4, 11
    x, y, z = hp.pix2vec(nside, np.arange(192))
    level, template, inside = 2 + x, np.exp(2 * y * z), tapered(nside) > 0.93
    maps = mock_maps(small, {}, seed=1, nside=nside, band_limit=band)
    replace(maps, footprint=1.0 * inside, noise_level=level, templates=template[None]).write(
        tmp_path / "v.fits"
    )
    vectors, L = np.array([x, y, z])[:, inside], np.arange(1, band + 1)
    free = null_space(np.array([0 * x + 1, template])[:, inside])
    legendre = eval_legendre(L[:, None, None], np.clip(vectors.T @ vectors, -1, 1))
    legendre *= (2 * L + 1)[:, None, None] / (4 * np.pi)
    uneven = (legendre + (L == 1)[:, None, None] / (4 * np.pi)) * np.outer(
        *2 * [level[inside] ** 0.5]
    )

    def dense(**parameters):
        prediction = small.predict(band, **parameters)
        parts = (
            (prediction.total - prediction.noise["n0"], legendre),
            (prediction.noise["n0"], uneven),
        )
        covariance = sum(sum(map(np.kron, C, free.T @ angular @ free)) for C, angular in parts)
        data = (maps.maps.astype(np.float32)[:, inside] @ free).ravel()
        return multivariate_normal(cov=1e6 * covariance).logpdf(1e3 * data)

    fit = make_fit(tmp_path / "v.fits", {"L_max": band, "method": "exact"})
    assert change(prepared(fit, small)) == pytest.approx(change(dense), abs=1e-4)


@pytest.mark.parametrize("method", ["coupled", "exact"])
def test_a_level_of_noise_scales_all_of_n0(method):
    """With `exact_noise`, N0 has several matrices. Twice the level is still twice the noise."""
    model = Model(Experiment.load("so_unwise", n_bins=2, ell_max=128, exact_noise=True))
    maps = mock_maps(model, {}, seed=1, nside=8, band_limit=23)
    inside = 1.0 * (tapered(8) > 0.15)

    def change_of(level, scales):
        data = replace(maps, footprint=inside, noise_level=np.full(768, level))
        ln_L = load_likelihood(model, data, L_min=2, L_max=12, method=method)
        return ln_L(noise_scale=scales[1]) - ln_L(noise_scale=scales[0])

    assert change_of(2.0, (0.5, 0.7)) == pytest.approx(change_of(1.0, (1.0, 1.4)), abs=0.01)


@pytest.mark.parametrize("premasked", [False, True])
def test_joint_transverse_bands_have_the_stated_mean(tmp_path, premasked):
    """With uneven noise. Masked in the reconstruction, the velocity has spin 1, unlike galaxies."""
    model = Model(Experiment.load(SMALL, field="transverse", n_bins=1, ell_max=500))
    maps = mock_maps(model, {}, seed=1, nside=16, band_limit=47, galaxies=True)
    level = 1.5 + hp.pix2vec(16, np.arange(3072))[0]
    if premasked:
        maps = replace(
            maps, footprint=load_mask("so", 16, None), noise_level=level, shot_level=level
        )
    maps.write(tmp_path / "v.fits")
    fit = masked(tmp_path / "v.fits", L_max=33, galaxies=True)
    terms = prepared(fit, model).terms(b_v=30)
    drawn = np.array(list(fit.simulated_powers(terms, 60, seed=0)))
    expected, error = fit._mixing(fit._pipeline)(terms), drawn.std(axis=0) / np.sqrt(60)
    assert np.abs(expected / error)[:, 0, 1].max() > 8
    assert np.abs((drawn.mean(axis=0) - expected) / error).max() < 4


def test_windows_between_spins_equal_the_explicit_operator():
    plain = CutSky(tapered(8), 20, L_top=20, templates=tapered(8)[None, ::-1] ** 2)
    spun = replace(plain, spin=1, red_noise=True)
    expected = spun.mode_windows(np.eye(36)[25:], plain).mean(axis=0)
    np.testing.assert_allclose(
        spun.multipole_windows(np.array([5]), plain)[0], expected, atol=1e-12
    )


@pytest.mark.parametrize(("removed", "patterns"), [(0, False), (1, False), (0, True)])
def test_coupling_equals_the_explicit_operator(removed, patterns):
    nside, band, L = 8, 20, np.arange(2, 11)
    sky, root = CutSky(tapered(nside), band, L_top=band, removed=removed), 1
    if patterns:
        root, *templates = np.random.default_rng(0).uniform(0.5, 2, (3, 768))
        sky = replace(sky, level=root**2, templates=np.array(templates))
    harmonics = np.array([healpix_map(to_complex(row), nside) for row in np.eye((band + 1) ** 2)])
    operator = sky.pseudo_modes(root * harmonics, 10).T
    # The monopole of uneven noise counts with L = 1. That of an even field is projected out.
    power = np.add.reduceat(sum_over_m(operator**2), [0, *range(2, band + 1)], axis=1)
    expected = sum_over_m(power.T).T[L] / (2 * L[:, None] + 1)
    np.testing.assert_allclose(sky.multipole_windows(L), expected, atol=1e-12)
    modes = sky.modes(2, 10, 20)
    power = np.add.reduceat(sum_over_m((modes @ operator) ** 2), [0, *range(2, band + 1)], axis=1)
    np.testing.assert_allclose(sky.mode_windows(modes), power, atol=1e-10)
    # With no band limit, unit power at every L is white noise in the pixels.
    white = (
        sum_over_m(np.sum(sky.pseudo_modes(root * np.eye(768), 10) ** 2, axis=0))[L]
        * 768
        / (4 * np.pi)
    )
    np.testing.assert_allclose(
        replace(sky, band_limit=None).multipole_windows(L).sum(axis=1),
        white / (2 * L + 1),
        rtol=1e-10,
    )


@pytest.mark.parametrize("spin", [0, 1])
def test_coupled_bands_have_the_stated_mean_and_variance(spin):
    sky = CutSky(load_mask("so", 32, None), 90, L_top=66, red_noise=bool(spin), spin=spin)
    statistic, L = Coupled(sky, 1, 36), np.arange(1, 67)
    spectrum = (1 + 3000 / (L + 3.0) ** 3) / (L * (L + 1)) ** spin
    maps = sky.draw(np.sqrt(spectrum)[:, None, None] * np.eye(300), np.random.default_rng(4))
    bands = statistic.bands
    ratio = diagonals(statistic.measure(maps)) / (bands.windows @ spectrum)[:, None]
    assert np.abs((ratio.mean(axis=1) - 1) * np.sqrt(300 * bands.counts / 2)).max() < 3.5
    for part in (bands.L <= 10, bands.L > 0):
        score = bands.counts[part] @ (ratio[part] - 1) / np.sqrt(2 * bands.counts[part].sum())
        assert 0.88 < score.std() < 1.12


def test_the_fit_report_tells_good_from_bad(small, mock_file):
    likelihood = load_likelihood(small, mock_file, L_max=20, mask="so")
    good, bad = (likelihood.goodness_of_fit(simulations=60, noise_scale=x) for x in (1, 2))
    assert good.p_value > 0.05 and bad.p_value < 0.02


def test_more_components_than_modes(tmp_path):
    model = Model(Experiment.load(SMALL, n_bins=12))
    mock_maps(model, {}, seed=2, nside=4).write(tmp_path / "v.fits")
    log_likelihood = prepared(FullSkyFit(MapOptions(str(tmp_path / "v.fits"), L_max=3)), model)
    assert log_likelihood() > max(log_likelihood(noise_scale=x) for x in (0.3, 3))


def test_bad_maps_and_options_are_refused(small, mock, mock_file, tmp_path):
    maps, holed = mock.maps[:3], mock.maps[:3].copy()
    holed[1, np.flatnonzero(load_mask("so", 16, None))[5]] = np.nan
    blanked = saved(tmp_path / "blank.fits", maps * load_mask("so", 16, None))
    for make, cause in [
        (lambda: masked(saved(tmp_path / "holed.fits", holed)), "1 pixels inside the footprint"),
        (
            lambda: masked(saved(tmp_path / "two.fits", maps[:2])),
            "has 2 maps, but the experiment has 3",
        ),
        (lambda: masked(saved(tmp_path / "kms.fits", maps * 3e5)), "km/s"),
        (lambda: FullSkyFit(MapOptions(str(blanked), L_max=12)), "use MaskedLikelihood"),
        (lambda: masked(blanked, L_max=40), "too high .* nside is 16"),
        (lambda: masked(mock_file, L_max=33), "above the band limit"),
        (lambda: masked(mock_file, method="exat"), "did you mean 'exact'"),
        (lambda: masked("asimov", L_max=100, method="exact"), "lower L_max"),
        (lambda: masked("asimov", method="exact", n_modes=10**5), "lower n_modes"),
        (lambda: masked(mock_file, n_modes=10), "n_modes"),
        (lambda: masked(mock_file, mask_widen=30), "empty"),
        (lambda: masked(tmp_path / "absent.fits"), "absent.fits: no such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            prepared(make(), small)
    with pytest.raises(InputError, match=r"z_max \(1.5 in the file, 1.4 here\)\. These keys"):
        other = Model(Experiment.load(SMALL, z_max=1.4, gas_profile="SH"))
        load_likelihood(other, mock_file, L_max=20)
