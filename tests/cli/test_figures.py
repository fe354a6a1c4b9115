"""What a reader of a figure or a forecast must be able to rely on."""

from dataclasses import replace

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from recco_like import make_forecast, measure_band_powers
from recco_like.forecast.forecast import FIGURE_NAMES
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
