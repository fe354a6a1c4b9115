from functools import cache

import healpy as hp
import numpy as np
import pytest
from blob_sky import blob_sky, response

from recco_like import Experiment, InputError, Model, load_likelihood, reconstruct
from recco_like.data.catalogue_weights import CatalogueWeights
from recco_like.data.velocity import VelocityMaps
from recco_like.measure.per_galaxy import filter_shapes
from recco_like.simulation.mock import mock_band_powers

KEYS = {"survey": "spectroscopic", "n_bins": 3, "z_min": 0.2, "z_max": 0.35, "foregrounds": []}
KEYS |= {"ell_min": 80, "ell_max": 256, "galaxy_density": 0.002, "nz_smail": [0.0, 4.0, 0.8]}
OPTIONS = {"units": "dT/T", "nside": 8, "keep_galaxies": True, "frame": "C"}


@cache
def made(field):
    model = Model(Experiment.load(KEYS, field=field))
    return model, *blob_sky(model, 6000, 3, 128)


def places(count, seed):
    ra, height = np.random.default_rng(seed).uniform([[0], [-1]], [[360], [1]], (2, count))
    return {"RA": ra, "DEC": np.degrees(np.arcsin(height))}


@pytest.mark.parametrize("field", ["radial", "transverse"])
def test_both_estimators_have_the_response_of_a_closed_form(field):
    model, temperature, catalogue, truth = made(field)
    ours, theirs = (
        reconstruct(model, temperature, catalogue=catalogue, estimator=name, **OPTIONS)
        for name in (None, "maps")
    )
    assert "selection_density" in ours.tables and "selection_density" not in theirs.tables
    assert response(ours, truth) == pytest.approx(1, abs=0.04)
    assert response(ours, truth) == pytest.approx(response(theirs, truth), abs=0.015)
    np.testing.assert_allclose(ours.maps[3:], theirs.maps[3:], atol=2e-3)


def test_the_shapes_span_the_filters():
    estimator = made("radial")[0].fiducial.estimator
    shapes, amounts = filter_shapes(estimator)
    assert len(shapes) < 3
    wanted = estimator.norm * estimator.filter
    assert np.linalg.norm(shapes.T @ amounts - wanted) < 0.03 * np.linalg.norm(wanted)


def test_the_noise_is_the_recorded_one_with_weights_holes_and_randoms(tmp_path):
    """Unclustered galaxies of uneven completeness, on a temperature that is not the model's."""
    model, rng = made("radial")[0], np.random.default_rng(1)
    temperature = rng.normal(0, 2e-5, 12 * 128**2)
    open_sky = rng.random(12 * 64**2) > 0.25
    galaxies, randoms = (places(count, seed) for count, seed in ((150000, 2), (600000, 3)))
    for table in (galaxies, randoms):
        seen = rng.random(table["RA"].size) < 0.75 + 0.25 * np.sin(np.radians(table["DEC"]))
        seen &= open_sky[hp.ang2pix(64, table["RA"], table["DEC"], lonlat=True)]
        table.update({name: column[seen] for name, column in table.items()})
        table["Z"] = rng.uniform(0.2, 0.35, seen.sum())
    galaxies["V"] = rng.uniform(0, 2, galaxies["Z"].size)
    given = {"randoms": randoms, "columns": {"velocity_weight": "V"}, "measured_weights": True}
    given |= OPTIONS | {"nside": 16}
    reconstruct(model, temperature, catalogue=galaxies, **given).write(tmp_path / "v.fits")
    maps = VelocityMaps.read(tmp_path / "v.fits")
    selection = CatalogueWeights.of(maps.tables)
    np.testing.assert_allclose(selection.velocity_noise / selection.density_noise, 4 / 3, rtol=0.02)
    noise = model.for_data(maps.origin("")).fiducial.n0 * (33**2 - 1) / (4 * np.pi)
    whitened = (maps.maps[:3] / np.sqrt(maps.noise_level))[:, maps.footprint > 0]
    # The holes are noise that the samples share, and the randoms are none.
    assert noise[0, 1] > 0.07 * np.sqrt(noise[0, 0] * noise[1, 1])
    ratios = np.linalg.eigvals(np.linalg.solve(noise, np.cov(whitened)))
    assert np.abs(ratios - 1).max() < 0.16


@pytest.mark.parametrize("null", ["shuffled", "randoms"])
def test_nulls_lose_the_signal(null):
    model, temperature, catalogue, truth = made("radial")
    given = {"catalogue": catalogue, "randoms": places(50000, 4), "null": null}
    assert abs(response(reconstruct(model, temperature, **given, **OPTIONS), truth)) < 0.03


def test_a_template_leaves_the_density_and_the_response():
    model, temperature, catalogue, truth = made("radial")
    weighted = catalogue | {"WEIGHT": 1 + 0.3 * np.sin(np.radians(catalogue["DEC"]))}
    template, height = (hp.pix2vec(n, np.arange(12 * n**2))[2] for n in (128, 8))
    maps = reconstruct(model, temperature, catalogue=weighted, templates=template, **OPTIONS)
    assert np.abs(maps.maps[3:] @ height / (height @ height)).max() < 1e-3
    north, south = (response(maps, truth, side * height > 0) for side in (1, -1))
    assert north == pytest.approx(south, abs=0.08)  # They would differ by 0.3.


def test_weights_and_errors_give_the_windows_of_a_drawn_catalogue():
    """Errors that differ threefold, weights that follow them and the redshift, and true redshifts
    that the reconstruction is not told."""
    keys = KEYS | {"survey": "photoz", "photoz_sigma0": 0.02, "nz_smail": [2.0, 2.0, 0.3]}
    model, rng = Model(Experiment.load(keys)), np.random.default_rng(5)
    z = 0.3 * np.sqrt(rng.gamma(1.5, size=300000))
    error = rng.choice([0.01, 0.03], z.size)
    seen = z + error * (1 + z) * rng.normal(size=z.size)
    table = places(z.size, 6) | {"Z": seen, "E": error * (1 + seen), "V": error**-2}
    table["WEIGHT"] = np.exp(10 * seen)
    columns = {"z_error": "E", "velocity_weight": "V"}
    given = {"catalogue": table, "columns": columns, "estimator": "galaxies"}
    maps = reconstruct(model, made("radial")[1], **given, **OPTIONS)
    fiducial = model.for_data(maps.origin("")).fiducial
    samples, edges = fiducial.sky.samples, fiducial.grid.bin_edges
    for windows, weights in ((samples.windows, "V"), (samples.density_windows, "WEIGHT")):
        for window, low, high in zip(windows, edges, edges[1:], strict=False):
            own = table[weights] * ((seen >= low) & (seen < high))
            drawn = np.histogram(z, fiducial.grid.cell_edges, weights=own)[0] / own.sum()
            assert np.abs(np.cumsum(drawn - window)).max() < 0.012
    plain = model.fiducial.sky.samples.windows
    assert np.abs(np.cumsum(samples.windows - plain, axis=1)).max() > 0.05


@pytest.fixture(scope="module")
def weighted_file(tmp_path_factory):
    """Its velocity weights change both the shot noise and the windows."""
    model, temperature, catalogue, _ = made("radial")
    given = {"catalogue": catalogue | {"V": np.exp(60 * catalogue["Z"])}}
    path = tmp_path_factory.mktemp("weighted") / "v.fits"
    reconstruct(model, temperature, **given, columns={"velocity_weight": "V"}, **OPTIONS).write(
        path
    )
    return path


def test_the_other_estimator_has_its_own_noise_with_such_a_file_as_experiment(weighted_file):
    model, temperature, catalogue, _ = made("radial")
    noises = []
    for one in (model, Model(Experiment.load(weighted_file))):
        maps = reconstruct(one, temperature, catalogue=catalogue, estimator="maps", **OPTIONS)
        noises.append(np.diag(model.for_data(maps.origin("")).fiducial.n0))
    np.testing.assert_allclose(*noises, rtol=1e-6)


def test_mock_spectra_of_such_a_file_can_be_fitted(weighted_file, tmp_path):
    model = Model(Experiment.load(weighted_file))
    bands = mock_band_powers(model, {}, 0, 10, 5, galaxies=True)
    bands.write(tmp_path / "b.sacc")
    assert -2 * load_likelihood(model, tmp_path / "b.sacc")() < 3 * bands.values.size


def test_bad_input_is_named(caplog):
    model, temperature, catalogue, _ = made("radial")
    catalogue = catalogue | {"E": 0 * catalogue["Z"], "W": np.exp(20 * catalogue["Z"])}
    for options, cause in [
        ({"nside": 32}, "ell_min is 80.*104"),
        ({"columns": {"z_error": "E"}}, "must be positive"),
        ({"columns": {"z_error": "W"}, "estimator": "maps"}, "--estimator galaxies"),
        ({"estimator": "galaxy"}, "did you mean"),
    ]:
        with pytest.raises(InputError, match=cause):
            reconstruct(model, temperature, catalogue=catalogue, **OPTIONS | options)
    reconstruct(model, temperature, catalogue=catalogue, columns={"weight": "W"}, **OPTIONS)
    assert "weighted dN/dz is not the experiment's" in caplog.text
