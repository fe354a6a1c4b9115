"""`make_forecast` and its result."""

import numpy as np
import pytest

from recco_like import InputError, load_likelihood, make_forecast
from recco_like.forecast import planck
from recco_like.forecast.forecast import FILE_NAMES


def test_the_error_is_the_curvature_of_the_likelihood(small):
    ln_L = load_likelihood(small, "asimov", L_min=2, L_max=12, f_sky=0.5)
    curvature = (2 * ln_L() - ln_L(b_v=0.99) - ln_L(b_v=1.01)) / 0.01**2
    result = make_forecast(small, L_min=2, L_max=12, f_sky=0.5, free="b_v")
    assert result.errors == {"b_v": pytest.approx(curvature**-0.5, rel=2e-3)}
    # The power goes as the square of b_v.
    assert result.significance == pytest.approx(0.5 / result.errors["b_v"], rel=0.02)


def test_another_sky_is_fitted_and_nothing_is_written_until_asked(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = make_forecast(small, L_max=12, free=["noise_scale"], truth={"noise_scale": 1.2})
    assert result.best_fits["Alone"].values["noise_scale"] == pytest.approx(1.2, abs=2e-3)
    assert "if the sky has noise_scale=1.2" in str(result) and not list(tmp_path.iterdir())

    result.write("out")
    assert sorted(path.name for path in tmp_path.glob("out/*")) == sorted(FILE_NAMES)
    assert np.loadtxt("out/proposal.covmat") == pytest.approx(result.errors["noise_scale"] ** 2)
    with pytest.raises(InputError, match="exists"):
        result.write("out")
    with pytest.raises(InputError, match="n_bins is a choice of the analysis"):
        make_forecast(small, L_max=12, truth={"n_bins": 2})


def test_plancks_prior_on_some_parameters_keeps_their_marginal_errors():
    covariance = np.linalg.inv(planck.precision(["ns", "b_v", "H0"]) + np.diag([0, 1, 0]))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), [0.0042, 1, 0.54], rtol=0.015)
    assert covariance[0, 2] > 0


def test_a_forecast_quotes_no_error_that_the_data_do_not_set(small):
    def rows(*names):
        text = str(make_forecast(small, L_max=12, free=names, galaxies=True))
        assert "Planck" not in text
        return {name: line for line in text.splitlines() if (name := line[:22].strip()) in names}

    # The last three columns are vv, gv and gg.
    found = rows("b_v", "noise_scale")
    assert found["b_v"].endswith("no limit") and found["b_v"].count("no limit") == 1
    assert found["noise_scale"].count("no limit") == 2
    # One with a prior of its own returns that prior.
    assert "no limit" not in rows("electron_A")["electron_A"]
