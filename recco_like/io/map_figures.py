"""Pictures of maps, for the results that hold some. Nothing here needs a display."""

from collections.abc import Sequence
from dataclasses import dataclass

import healpy as hp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from recco_like.numerics import Array
from recco_like.sky.harmonics import nside_of

_COLUMNS = 3

# A picture has about so many points across.
_WIDTH = 480


@dataclass(frozen=True, eq=False)
class MapPanel:
    """One map of a figure."""

    title: str
    values: Array  #: (pixel,) a RING map, or (row, column) an image; NaN where there are no data
    unit: str


def draw_maps(panels: Sequence[MapPanel]) -> Figure:
    """Each map with its colour bar. Longitude rises to the left, as it does on the sky."""
    n_columns = min(len(panels), _COLUMNS)
    n_rows = -(-len(panels) // n_columns)
    figure = Figure(figsize=(4.4 * n_columns, 3.5 * n_rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        axis = figure.add_subplot(n_rows, n_columns, number)
        _draw_panel(figure, axis, panel)
    return figure


def spread_over(rows: Sequence[int], most: int = _COLUMNS) -> list[int]:
    """The first and the last of these rows and some evenly between, or all if they are few."""
    places = np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))
    return [int(rows[place]) for place in places] if len(rows) else []


def _draw_panel(figure: Figure, axis: Axes, panel: MapPanel) -> None:
    if panel.values.ndim == 1:
        image = _mollweide(panel.values)
        whole_sky = Ellipse((0.5, 0.5), 1, 1, transform=axis.transAxes, color="0.88", zorder=-1)
        axis.add_artist(whole_sky)
    else:
        step = max(1, panel.values.shape[1] // _WIDTH)
        image = panel.values[::step, ::step]
    seen = image[np.isfinite(image)]
    limit = np.percentile(np.abs(seen), 99) if seen.size else 1
    drawn = axis.imshow(image, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
    axis.set_title(panel.title)
    axis.axis("off")
    bar = figure.colorbar(drawn, ax=axis, location="bottom", shrink=0.7, label=panel.unit)
    bar.ax.locator_params(nbins=4)


def _mollweide(values: Array) -> Array:
    """(row, column) the projection of a RING map, with NaN outside the ellipse."""
    nside = nside_of(values)
    projection = hp.projector.MollweideProj(xsize=_WIDTH)
    image = projection.projmap(values, lambda x, y, z: hp.vec2pix(nside, x, y, z))
    return np.where(np.isfinite(image), image, np.nan)
