"""What all figures share. None of them needs a display."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from recco_like.data.record import FORMAT_LINE
from recco_like.io.files import writing


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure and its flat array of axes."""
    figure = Figure(figsize=(1.2 + 4.4 * columns, 0.5 + 3.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def label_multipoles(axis: Axes) -> None:
    """Marks a logarithmic axis of L at 1, 2, 5, ...; the default labels collide on a short one."""
    axis.set_xlabel("$L$")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(NullFormatter())


def legend_above(axis: Axes, columns: int = 3, title: str | None = None) -> None:
    """Puts the legend where it can hide nothing, in the place of the panel's title."""
    axis.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        title=title,
        frameon=False,
        fontsize="small",
        columnspacing=1,
    )


def legend_below(figure: Figure, axis: Axes) -> None:
    """One legend for all the panels, from the labels in one."""
    handles, labels = axis.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)


def save(figure: Figure, path: str | Path, overwrite: bool) -> None:
    """Writes a PNG file, whole or not at all."""
    with writing(path, overwrite) as scratch:
        metadata = {"Comment": FORMAT_LINE}
        figure.savefig(scratch, format="png", dpi=110, bbox_inches="tight", metadata=metadata)
