"""What a reader of a figure or a forecast must be able to rely on."""

from dataclasses import replace

import numpy as np
from getdist import MCSamples
from matplotlib.backends.backend_agg import FigureCanvasAgg

from recco_like.forecast import report
from recco_like.forecast.forecast import Forecast
from recco_like.measure.band_powers import Binning, measure_band_powers
from recco_like.plots.bandpowers import band_power_figure
from recco_like.plots.forecast import FIGURES
from recco_like.plots.posterior import triangle
from recco_like.simulation.mock import mock_maps


def covers_a_panel(figure, keys):
    FigureCanvasAgg(figure).draw()
    return any(key.get_window_extent().overlaps(ax.bbox) for key in keys for ax in figure.axes)


def check(figure):
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    assert legends and not covers_a_panel(figure, legends)
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)


def test_a_forecasts_legends_lie_outside_its_panels(small):
    forecast = Forecast(small, L_max=12, parameters=["b_v"])
    for draw in FIGURES.values():
        check(draw(forecast))


def test_a_negative_band_power_is_drawn(small):
    maps = mock_maps(small, {}, 1, 8, galaxies=True)
    found = measure_band_powers(small, maps, "mock", Binning(L_max=12, width=4), ["vv", "gv"])
    negative = replace(found, bands=replace(found.bands, values=-np.abs(found.bands.values)))
    for measured, scale in ((found, "log"), (negative, "linear")):
        check(figure := band_power_figure(measured))
        assert figure.axes[0].get_yscale() == scale


def test_the_triangle_says_what_its_symbols_are():
    draws = np.random.default_rng(0).normal(size=(500, 2))
    samples = MCSamples(samples=draws, names=["noise_scale", "b_v"], labels=["A_N", "b_v"])
    for names in (["noise_scale"], ["noise_scale", "b_v"]):
        figure = triangle(samples, names, {"b_v": 0})
        (key,) = figure.texts
        assert "$A_N$: noise_scale" in key.get_text() and not covers_a_panel(figure, [key])
        assert ("true values" in key.get_text()) == ("b_v" in names)


def test_a_forecast_quotes_no_error_that_the_data_do_not_set(small):
    def rows(*names):
        text = report.summary(Forecast(small, L_max=12, parameters=names, galaxies=True))
        assert "Planck" not in text
        return {name: line for line in text.splitlines() if (name := line[:22].strip()) in names}

    # The last three columns are vv, gv and gg.
    found = rows("b_v", "noise_scale")
    assert found["b_v"].endswith("no limit") and found["b_v"].count("no limit") == 1
    assert found["noise_scale"].count("no limit") == 2
    # One with a prior of its own returns that prior.
    assert "no limit" not in rows("electron_A")["electron_A"]
