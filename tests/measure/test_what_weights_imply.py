"""What a catalogue's weights, errors and randoms say of its noise, its windows and its density."""

import logging

import healpy as hp
import numpy as np
import pytest

from recco_like import Experiment, Model, reconstruct
from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.measure.patterns import ratio_pattern, shares_vary
from recco_like.measure.redshift_classes import error_classes
from recco_like.sky.pixels import Healpix

KEYS = {"survey": "spectroscopic", "n_bins": 3, "z_min": 0.2, "z_max": 0.35, "foregrounds": []}
KEYS |= {"ell_min": 72, "ell_max": 128, "galaxy_density": 0.002, "nz_smail": [0.0, 4.0, 0.8]}
TEMPERATURE = np.random.default_rng(0).normal(0, 2e-5, 12 * 64**2)
HEIGHT = hp.pix2vec(16, np.arange(3072))[2]
NORTH = HEIGHT > 0.15
SOUTH = HEIGHT < -0.15


@pytest.fixture(scope="module")
def model():
    return Model(Experiment.load(KEYS))


@pytest.fixture
def run(model, caplog):
    """Every result here must be right, and not excused by a warning."""

    def run(catalogue, **options):
        usual = {"units": "dT/T", "nside": 16, "frame": "C", "keep_galaxies": True}
        maps = reconstruct(
            model, TEMPERATURE, catalogue=catalogue, **usual, measured_weights=True, **options
        )
        assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
        return maps

    return run


def rows(count, seed):
    rng = np.random.default_rng(seed)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return {"RA": rng.uniform(0, 360, count), "DEC": dec, "Z": rng.uniform(0.2, 0.35, count)}


def thinned_in_north(count, seed, share):
    """Only this share of the northern rows is observed, and is weighted up."""
    table = rows(count, seed)
    table["WEIGHT"] = np.where(table["DEC"] > 0, 1 / share, 1)
    observed = np.random.default_rng(seed + 100).random(count) * table["WEIGHT"] < 1
    return {name: column[observed] for name, column in table.items()}


def north_over_south(values):
    return values[..., NORTH].mean() / values[..., SOUTH].mean()


@pytest.mark.parametrize(("usual", "rare"), [(0.02, 0.1), (0.02, 99), (1e-4, 0.003), (0.05, 1e-4)])
def test_rare_errors_have_a_class_of_their_own(usual, rare):
    errors = np.full(10000, usual)
    errors[:10] = rare
    error_class, rms = error_classes(errors, np.ones(10000), np.arange(10000) % 2)
    np.testing.assert_allclose(rms[error_class], np.minimum(errors, 1))


def test_a_class_has_the_error_of_its_heavy_members():
    error_class, rms = error_classes(np.array([0.0185, 0.019]), np.array([9, 1]), np.zeros(2, int))
    np.testing.assert_allclose(rms[error_class], np.sqrt(0.9 * 0.0185**2 + 0.1 * 0.019**2))


def test_rows_of_no_weight_change_nothing(run):
    good = rows(9000, 1) | {"WEIGHT": np.ones(9000), "E": np.full(9000, 0.002)}
    junk = rows(3000, 2) | {"WEIGHT": np.zeros(3000), "E": np.full(3000, 0.0026)}
    alone = run(good, columns={"z_error": "E"})
    together = run([junk, good], columns={"z_error": "E"})
    assert together.record.rows["galaxies"]["zero_weight"] == 3000
    np.testing.assert_array_equal(together.maps, alone.maps)
    assert CatalogueWeights.of(together.tables) == CatalogueWeights.of(alone.tables)


@pytest.mark.parametrize("estimator", ["galaxies", "maps"])
def test_completeness_weights_set_the_pattern_of_the_noise(run, estimator):
    maps = run(thinned_in_north(60000, 1, 0.25), estimator=estimator)
    assert north_over_south(maps.shot_level) == pytest.approx(4, rel=0.05)
    assert north_over_south(maps.maps[:3] ** 2 / maps.noise_level) == pytest.approx(1, abs=0.2)
    assert north_over_south(maps.maps[3:] ** 2 / maps.shot_level) == pytest.approx(1, abs=0.2)


def test_the_randoms_weights_count_only_where_their_noise_does(run):
    """The randoms have 1/2 of the galaxies' shot noise in the south, and 5/2 in the north."""
    tables = {"catalogue": rows(30000, 1), "randoms": thinned_in_north(60000, 2, 0.2)}
    on_maps = run(**tables, estimator="maps")
    assert north_over_south(on_maps.shot_level) == pytest.approx(3.5 / 1.5, rel=0.06)
    assert north_over_south(on_maps.noise_level) > 2
    assert run(**tables).noise_level is None


def test_velocity_weights_that_vary_over_the_sky_leave_an_even_response(run):
    """In the north they are three times larger, and scatter so that ⟨w²⟩ / ⟨w⟩² is two."""
    table = rows(60000, 1)
    table["V"] = np.where(table["DEC"] > 0, 6 * (np.arange(60000) % 2), 1)
    maps = run(table, columns={"velocity_weight": "V"})
    assert maps.shot_level is None
    assert north_over_south(maps.maps[:3] ** 2) == pytest.approx(2, rel=0.2)
    assert north_over_south(maps.noise_level) == pytest.approx(2, rel=0.15)


def test_weights_with_no_pattern_leave_the_noise_even(run):
    weights = np.random.default_rng(2).lognormal(0, 0.4, 40000)
    maps = run(rows(40000, 1) | {"WEIGHT": weights}, randoms=rows(80000, 3))
    assert maps.noise_level is None and maps.shot_level is None
    random_noise = CatalogueWeights.of(maps.tables).random_noise
    np.testing.assert_allclose(random_noise, 4 * np.pi / 80000)  # shared by all the bins


def test_a_smooth_pattern_is_recovered_from_noisy_rows():
    rng = np.random.default_rng(0)
    truth = 1 + 0.2 * HEIGHT
    counts = np.full(3072, 25.0)
    sums = truth * counts + np.sqrt(0.5 * counts) * rng.normal(size=3072)
    assert np.std(ratio_pattern(sums, counts, 0.5, Healpix(16)) - truth) < 0.04  # a pixel has 0.14


def test_a_slight_tilt_is_found_among_many_bins():
    rng = np.random.default_rng(0)
    tilt = np.outer(np.linspace(-0.03, 0.03, 64), HEIGHT)
    for change, varies in ((0 * tilt, False), (tilt, True)):
        counts = rng.poisson(10 * (1 + change)).astype(float)
        assert shares_vary(counts, counts, Healpix(16)) == varies


@pytest.mark.parametrize("shape", ["gradient", "beyond the bins"])
def test_a_dndz_that_the_randoms_share_is_no_overdensity(run, shape):
    def table(count, seed):
        table = rows(count, seed)
        height = np.sin(np.radians(table["DEC"]))
        depth = (table["Z"] - 0.2) / 0.15
        if shape == "gradient":
            return table | {"Z": 0.2 + 0.15 * depth ** (1 + 0.25 * height)}
        return table | {"Z": 0.2 + np.where(height > 0, 0.18, 0.15) * depth}

    density = run(table(90000, 1), randoms=table(270000, 2)).maps[3:]
    step = density[:, NORTH].mean(axis=1) - density[:, SOUTH].mean(axis=1)
    assert np.abs(step).max() < 0.05  # chance gives 0.015, and shared randoms 0.18 or more
