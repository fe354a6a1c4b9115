"""What a reader of a figure or a forecast must be able to rely on."""

from dataclasses import replace

import numpy as np
from getdist import MCSamples
from matplotlib.backends.backend_agg import FigureCanvasAgg

from recco_like import make_forecast, measure_band_powers
from recco_like.forecast.forecast import FIGURE_NAMES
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
    forecast = make_forecast(small, L_max=12, free="b_v")
    for name in FIGURE_NAMES:
        check(forecast.plot(name))


def test_a_negative_band_power_is_drawn(small):
    maps = mock_maps(small, {}, 1, 8, galaxies=True)
    found = measure_band_powers(small, maps, L_max=12, band_width=4, spectra=["vv", "gv"])
    negative = replace(found, bands=replace(found.bands, values=-np.abs(found.bands.values)))
    for measured, scale in ((found, "log"), (negative, "linear")):
        check(figure := measured.plot())
        assert figure.axes[0].get_yscale() == scale


def test_the_triangle_says_what_its_symbols_are():
    draws = np.random.default_rng(0).normal(size=(500, 2))
    samples = MCSamples(samples=draws, names=["noise_scale", "b_v"], labels=["A_N", "b_v"])
    for names in (["noise_scale"], ["noise_scale", "b_v"]):
        figure = triangle(samples, names, {"b_v": 0})
        (key,) = figure.texts
        assert "$A_N$: noise_scale" in key.get_text() and not covers_a_panel(figure, [key])
        assert ("true values" in key.get_text()) == ("b_v" in names)
