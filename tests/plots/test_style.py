"""What all figures share."""

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from recco_like import InputError
from recco_like.data.record import FORMAT_LINE
from recco_like.plots import style


def test_a_picture_carries_its_format_and_replaces_nothing_unasked(tmp_path):
    figure, _ = style.panels(1, 1)
    path = tmp_path / "figure.png"
    style.save(figure, path, overwrite=False)
    written = path.read_bytes()
    assert written.startswith(b"\x89PNG") and FORMAT_LINE.encode() in written
    with pytest.raises(InputError, match=r"figure\.png"):
        style.save(style.panels(1, 2)[0], path, overwrite=False)
    assert path.read_bytes() == written


def test_a_legend_above_hides_none_of_its_panel():
    figure, (axis,) = style.panels(1, 1)
    axis.plot([1, 2], label="data")
    style.legend_above(axis)
    FigureCanvasAgg(figure).draw()
    assert axis.get_legend().get_window_extent().y0 >= axis.get_window_extent().y1
