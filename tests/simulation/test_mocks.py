"""`make_mock`: its keywords, and what a mock keeps of the file that is its experiment."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from recco_like import Experiment, InputError, Model, load_likelihood, make_mock, simulate
from recco_like.cli import main
from recco_like.io.band_powers import BandPowers
from recco_like.io.velocity_maps import VelocityMaps

#: With so few galaxies, N0 and the shot noise are nearly all of the maps' variance.
NOISY = {"n_bins": 2, "z_max": 0.8, "ell_max": 128, "galaxy_density": 1e-5, "cal_variance": 0}
NSIDE = 16
LATITUDE = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
NORTH = LATITUDE > 10
SOUTH = (LATITUDE < -10) & (LATITUDE > -60)
SEEN = LATITUDE > -60


@pytest.fixture(scope="module")
def model():
    return Model(Experiment.load(NOISY))


def uneven_file(model, path):
    """Data whose N0 is 3 and 12 times the filters', and whose shot noise is 5 and 2 times."""
    maps = make_mock(model, nside=NSIDE, map_lmax=24, galaxies=True)
    replace(
        maps,
        maps=np.where(SEEN, maps.maps, np.nan),
        frame="G",
        footprint=SEEN.astype(float),
        noise_level=np.where(LATITUDE > 0, 3.0, 12.0),
        shot_level=np.where(LATITUDE > 0, 5.0, 2.0),
        templates=np.sin(np.radians(LATITUDE))[None],
    ).write(path)
    return Model(Experiment.load(path))


@pytest.fixture(scope="module")
def of_file(model, tmp_path_factory):
    return uneven_file(model, tmp_path_factory.mktemp("data") / "uneven.fits")


def test_a_mock_has_the_level_and_the_pattern_of_its_files_noise(model, of_file):
    mocks = [make_mock(of_file, seed=seed, galaxies=True) for seed in range(8)]
    maps = np.array([mock.maps for mock in mocks])
    prediction = model.predict(24)
    modes = (2 * prediction.L + 1) / (4 * np.pi)
    for row, spectrum, levels in (
        (1, prediction.total[:, 1, 1], (3, 12)),
        (3, prediction.galaxy[:, 1, 1], (5, 2)),
    ):
        variances = [np.mean(maps[:, row, part] ** 2) for part in (NORTH, SOUTH)]
        np.testing.assert_allclose(variances / (modes @ spectrum), levels, rtol=0.1)

    mock = mocks[0]
    assert (mock.frame, mock.record.band_limit) == ("G", 24)
    np.testing.assert_array_equal(np.isfinite(mock.maps).all(axis=0), SEEN)
    assert set(mock.noise_level[SEEN]) == {3, 12} and set(mock.shot_level[SEEN]) == {5, 2}
    assert abs(np.corrcoef(mock.maps[2, SEEN], mock.templates[0, SEEN])[0, 1]) < 1e-9


def test_another_resolution_and_mask_keep_the_pattern_in_its_frame(of_file):
    mock = make_mock(of_file, nside=8, mask="so")
    latitude = hp.pix2ang(8, np.arange(768), lonlat=True)[1]
    assert mock.frame == "G" and 0.2 < mock.footprint.mean() < 0.6
    np.testing.assert_allclose(mock.noise_level[latitude > 10], 3)
    assert mock.shot_level is None


def test_a_masked_potential_is_mocked_as_its_likelihood_expects(tmp_path):
    """The transverse estimator is not local, so masking a mock afterwards would not do."""
    model = Model(Experiment.load(NOISY, field="transverse", n_bins=1))
    of_file = uneven_file(model, tmp_path / "potential.fits")
    scales = np.linspace(0.5, 1.5, 21)
    total = np.zeros(scales.size)
    for seed in range(3):
        mock = make_mock(of_file, seed=seed)
        assert np.isfinite(mock.maps).all()
        likelihood = load_likelihood(of_file, mock, L_min=2, L_max=16)
        total += [likelihood(noise_scale=scale) for scale in scales]
    assert scales[np.argmax(total)] == pytest.approx(1, abs=0.16)


def test_mock_spectra_keep_the_mean_level_and_hand_it_on(model, of_file, tmp_path, caplog):
    options = {"L_max": 20, "galaxies": True}
    plain = make_mock(model, **options)
    louder = make_mock(of_file, **options)
    # The weights are 1 / √level, so the spectra see the harmonic mean of the level.
    level = 1 / np.mean(np.where(LATITUDE > 0, 1 / 3, 1 / 12)[SEEN])
    first_map = (plain.positions == 0).all(axis=1)
    for field in ("values", "expected"):
        ratio = getattr(louder, field) / getattr(plain, field)
        np.testing.assert_allclose(ratio[first_map], level, rtol=0.02)
    np.testing.assert_allclose(louder.noise_levels[louder.kinds == "vv"], level)

    louder.write(tmp_path / "bands.sacc")
    again = make_mock(Model(Experiment.load(tmp_path / "bands.sacc")), nside=4)
    np.testing.assert_allclose(again.noise_level, level)
    make_mock(of_file, unbinned=True, L_max=4)
    assert "unbinned spectra can record no noise level" in caplog.text


def test_the_command_and_the_function_agree(model, tmp_path):
    keys = [f"{key}={value}" for key, value in NOISY.items()]
    command = ["mock", "so_lsst", "--set", *keys, "--seed", "3", "--param", "b_v=0.5", "--output"]
    truth = {"seed": 3, "parameters": {"b_v": 0.5}}
    assert main([*command, str(tmp_path / "v.fits"), "--nside", "4", "--mask", "so"]) == 0
    maps = make_mock(model, nside=4, mask="so", **truth)
    np.testing.assert_allclose(VelocityMaps.read(tmp_path / "v.fits").maps, maps.maps, rtol=1e-6)
    assert main([*command, str(tmp_path / "b.sacc")]) == 0
    bands = make_mock(model, spectra=True, **truth)
    np.testing.assert_allclose(BandPowers.read(tmp_path / "b.sacc").values, bands.values)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nside": 16384}, "nside must be a whole number from 1 to 8192"),
        ({"nside": 8.5}, "nside must be a whole number"),
        ({"nside": 8192}, "needs over 38.7 GB, but this machine has 8.59 GB"),
        ({"seed": -1}, "seed must be"),
        ({"nside": 8, "L_max": 10}, "nside is for maps, and L_max for spectra"),
        ({"unbinned": True, "band_width": 2}, "either band_width or unbinned"),
        ({"f_sky": 0}, "f_sky"),
        ({"nside": 4, "map_lmax": 12}, "band limit must be from 1 to 11"),
    ],
)
def test_refusals(model, options, cause, monkeypatch):
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": 2**21, "SC_PAGE_SIZE": 4096}.get)
    with pytest.raises(InputError, match=cause):
        make_mock(model, **options)


def test_results_describe_and_draw_themselves(model, of_file):
    maps = make_mock(of_file, seed=4, galaxies=True)
    for words in ("2 velocity maps and 2 galaxy maps", "N0: 3 to 12 times", "a mock, with seed 4"):
        assert words in str(maps)
    titles = [axis.get_title() for axis in maps.plot().axes if axis.images]
    assert titles == ["velocity, bin 0", "velocity, bin 1", "galaxies, bin 0", "galaxies, bin 1"]
    assert len(make_mock(model, L_max=20, galaxies=True).plot().axes) == 2

    sky = simulate(model, 64, 2, realisation=1, slice_width=900, catalogue=True, car=60)
    assert f"catalogue: {sky.catalogue['Z'].size:,} rows" in str(sky)
    assert sum(bool(axis.images) for axis in sky.plot().axes) == 3
    assert sky.record.extra["realisation"] == 1 and sky.record.sky.kind == "gaussian"
    assert set(NOISY) <= set(sky.record.stated)


def test_a_sky_does_not_record_a_true_value_that_it_lacks(model, caplog):
    parameters = {"shot_noise_scale": 2.0, "b_v": 0.5}
    sky = simulate(model, 64, slice_width=900, parameters=parameters)
    assert "shot_noise_scale has no effect on a simulated sky" in caplog.text
    assert sky.record.truth["b_v"] == 0.5 and "shot_noise_scale" not in sky.record.truth
