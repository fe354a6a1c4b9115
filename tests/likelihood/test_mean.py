"""The bulk flow, as a mean of the maps."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from cobaya.log import LoggedError
from helpers import SMALL, cobaya_model

from recco_like import Experiment, InputError, Model, load_likelihood, reconstruct, simulate
from recco_like.cli import main
from recco_like.forecast import flow, shifts
from recco_like.forecast.constraints import Forecast
from recco_like.simulation.mock import mock_maps

V = np.array([300.0, -400.0, 120.0])
NAMES = [f"bulk_flow_{axis}" for axis in "xyz"]
FLOW = dict(zip(NAMES, V, strict=True))
C = 299792.458
LIMITED = SMALL | {"bulk_flow_radius": 2500}


@pytest.fixture(scope="module")
def model():
    return Model(Experiment.load(LIMITED))


def response(model, **parameters):
    prediction = model.predict(1, **parameters)
    chi = np.arange(0.5, 2500)
    return np.array([np.interp(chi, prediction.chi, row).sum() for row in prediction.kernel])


@pytest.mark.parametrize(
    "options", [{}, {"mask": "so", "galaxies": True}, {"mask": "so", "method": "exact"}], ids=str
)
def test_a_flow_that_is_added_by_hand_is_taken_out(model, tmp_path, options):
    """The maps are Galactic, and the flow is equatorial."""
    still = replace(mock_maps(model, {}, seed=1, nside=8, galaxies=True), frame="G")
    along = V / C @ hp.Rotator(coord="GC")(hp.pix2vec(8, np.arange(768)))
    added = np.outer(np.append(response(model, b_v=0.7), [0, 0, 0]), along)
    still.write(tmp_path / "still.fits")
    replace(still, maps=still.maps + added).write(tmp_path / "moving.fits")
    without, moving = (
        load_likelihood(model, tmp_path / f"{name}.fits", L_max=8, **options)
        for name in ("still", "moving")
    )
    assert moving(b_v=0.7, **FLOW) == pytest.approx(without(b_v=0.7), abs=0.03)
    assert moving(b_v=0.7) < without(b_v=0.7) - 20
    mock = mock_maps(model, FLOW | {"b_v": 0.7}, 1, 8, galaxies=True, frame="G").maps
    mock -= mock_maps(model, {"b_v": 0.7}, 1, 8, galaxies=True).maps
    np.testing.assert_allclose(mock, added, atol=2e-6)


def test_chi_squared_in_closed_form(model):
    r, prediction = response(model), model.predict(1, **FLOW)
    np.testing.assert_allclose(prediction.mean(np.eye(3)), np.outer(r, V / C), atol=2e-6)
    information = 4 * np.pi / 3 * r @ np.linalg.solve(prediction.total[0], r) / C**2
    ln_like = load_likelihood(model, "asimov", L_max=12)
    assert 2 * (ln_like() - ln_like(**FLOW)) == pytest.approx(information * V @ V, rel=3e-3)
    cobaya = cobaya_model(free=NAMES, experiment=LIMITED)
    assert cobaya.loglike(FLOW)[0] == pytest.approx(ln_like(**FLOW), abs=0.02)
    forecast = Forecast(model, L_max=12, f_sky=0.25, parameters=NAMES)
    errors = list(forecast.constraints(False).errors.values())
    np.testing.assert_allclose(errors, 2 / np.sqrt(information), rtol=3e-3)
    found = shifts.fit_sky(forecast, model, FLOW)
    assert found.values == pytest.approx(FLOW, abs=1)


@pytest.mark.parametrize("field", ["radial", "transverse"])
def test_a_simulated_flow_is_recovered_on_a_mask(field, tmp_path):
    """Two skies differ only by the flow, so the difference of their maps has little noise."""
    keys = {"n_bins": 1, "z_max": 0.4, "ell_min": 80, "ell_max": 384}
    model = Model(Experiment.load(SMALL | keys, field=field, foregrounds=[], cal_variance=0))
    still, moving = (simulate(model, 192, 1, parameters=p, slice_width=500) for p in ({}, FLOW))
    assert (still.frame, moving.frame) == (None, "C")
    options = {"units": "uK", "frame": "C", "mask": "so", "nside": 8}
    still, moving = (
        reconstruct(model, x.temperature, x.galaxies, **options) for x in (still, moving)
    )
    replace(moving, maps=moving.maps - still.maps).write(tmp_path / "v.fits")
    ln_like = load_likelihood(model, tmp_path / "v.fits", L_max=8)

    def at(vector):
        return ln_like(**dict(zip(NAMES, V + 500 * vector, strict=True)))

    for axis in np.eye(3):
        below, centre, above = at(-axis), at(0 * axis), at(axis)
        assert abs((above - below) / (above + below - 2 * centre) / 2) < 0.07


def test_a_likelihood_that_cannot_see_the_flow_refuses_it(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock_maps(model, {}, seed=1, nside=8).write("no_frame.fits")
    assert main(["mock", "no_frame.fits", "--L-max", "10", "--output", "bands.sacc"]) == 0
    for data, options, cause in (
        ("no_frame.fits", {}, "no_frame.fits states no frame"),
        ("bands.sacc", {}, "spectra have no direction"),
        ("asimov", {"L_min": 2}, "no L = 1"),
        ("asimov", {"mask": "so", "remove_dipole": True}, "no L = 1"),
    ):
        ln_like = load_likelihood(model, data, L_max=8, **options)
        assert np.isfinite(ln_like(bulk_flow_x=0))
        with pytest.raises(InputError, match=f"bulk_flow.*{cause}"):
            ln_like(bulk_flow_x=1)
    with pytest.raises(LoggedError, match=r"bulk_flow.*no L = 1"):
        cobaya_model({"L_min": 2}, free=["bulk_flow_z"])


def test_the_limit_on_the_amplitude_states_its_prior():
    """About zero, |V| / σ has a χ distribution with three degrees of freedom, or with one."""
    vectors = 100 * np.random.default_rng(0).standard_normal((200_000, 3))
    lines = flow.measured_limits(vectors, np.ones(len(vectors))).splitlines()[1:]
    assert [float(line.split()[2]) for line in lines] == pytest.approx([279.5, 196], abs=3)
    speeds = np.linalg.norm(vectors + np.array([153.8, 0, 0]), axis=1)
    assert flow.expected_limit(100) == pytest.approx(np.quantile(speeds, 0.95), abs=2)
