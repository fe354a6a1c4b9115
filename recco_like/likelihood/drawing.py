"""Draws the panels of any fit: the data, the model, and the residuals beneath."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from recco_like.likelihood.panels import Panel
from recco_like.plots.style import label_multipoles


def draw_panels(panels: Sequence[Panel], model_label: str, title: str | None = None) -> Figure:
    """A figure with up to three panels in each row."""
    n_columns = 2 if len(panels) == 4 else min(len(panels), 3)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = Figure(figsize=(0.8 + 4.6 * n_columns, 0.4 + 4.3 * n_rows), layout="constrained")
    grid = figure.add_gridspec(n_rows, n_columns)
    for number, panel in enumerate(panels):
        cell = grid[divmod(number, n_columns)].subgridspec(2, 1, height_ratios=(3, 1), hspace=0)
        upper, lower = cell.subplots(sharex=True, squeeze=False)[:, 0]
        _draw_panel(panel, upper, lower, model_label)
    if title is not None:
        figure.suptitle(title, fontsize="medium")
    return figure


def _draw_panel(panel: Panel, upper: Axes, lower: Axes, model_label: str) -> None:
    all_x = np.concatenate([series.x for series in panel.series])
    span = max(np.ptp(all_x), all_x.max() / 2)
    largest_residual = 3.0
    for number, series in enumerate(panel.series):
        is_alone = len(panel.series) == 1
        point_colour = "black" if is_alone else f"C{number}"
        line_colour = "C3" if is_alone else f"C{number}"
        order = np.argsort(series.x)
        # Series that share their bands are drawn side by side.
        x = series.x[order] + 0.008 * number * span
        upper.errorbar(
            x,
            series.data[order],
            series.errors[order],
            fmt="o",
            color=point_colour,
            markersize=3.5,
            elinewidth=0.8,
            label=series.label,
        )
        upper.plot(
            x,
            series.model[order],
            color=line_colour,
            marker="_" if x.size == 1 else None,
            markersize=20,
            zorder=3,
            label=model_label if number == 0 else None,
        )
        lower.plot(x, series.residuals[order], "o", color=point_colour, markersize=3)
        largest_residual = max(largest_residual, np.abs(series.residuals).max(initial=0))

    upper.set(title=panel.title, ylabel=panel.y_label)
    upper.legend(fontsize="small", ncols=1 if len(panel.series) < 3 else 2)
    if panel.log_y:
        # An error bar that reaches zero must not set the range.
        values = np.concatenate([np.append(series.data, series.model) for series in panel.series])
        upper.set(yscale="log", ylim=(values.min() / 2, values.max() * 3))
    else:
        # Room for the legend.
        low, high = upper.get_ylim()
        upper.set_ylim(low, high + 0.2 * (high - low))
    lower.axhspan(-1, 1, color="0.9", zorder=0)
    lower.axhline(0, color="0.4", linewidth=0.7)
    reach = 1.15 * largest_residual
    lower.set(xlabel=panel.x_label, ylabel=r"residual [$\sigma$]", ylim=(-reach, reach))
    if panel.log_x:
        lower.set_xscale("log")
        if panel.x_label == "$L$":
            label_multipoles(lower)
