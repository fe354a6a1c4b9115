"""Maximise the likelihood over the other parameters, at each of a grid of values of one."""

import argparse
from pathlib import Path

import numpy as np

from recco_like.cli import options
from recco_like.cobaya.profile import profile_likelihood
from recco_like.data.record import FORMAT_LINE
from recco_like.io.files import check_outputs, existing, write_text
from recco_like.numerics import Array
from recco_like.plots.style import panels, save

_LEVELS = {"68%": 1.0, "95%": 3.841}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", help="a Cobaya input; its sampler and output are not used")
    parser.add_argument("parameter", help="one of its sampled parameters")
    parser.add_argument(
        "--range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="default: 3σ each way"
    )
    parser.add_argument("--points", type=options.whole_number(2), default=13, help="default: 13")
    parser.add_argument(
        "--output", type=Path, help="the table; default: profile_NAME.txt. A picture goes beside it"
    )


def run(arguments: argparse.Namespace) -> None:
    path, name, overwrite = existing(arguments.input), arguments.parameter, arguments.overwrite
    table = arguments.output or Path(f"profile_{name}.txt")
    table, picture = check_outputs([table, table.with_suffix(".png")], [path], overwrite)
    names, points, chi2 = profile_likelihood(path, name, arguments.range, arguments.points)
    x, best = points[:, names.index(name)], int(chi2.argmin())
    rows = np.column_stack([x, chi2, np.delete(points, names.index(name), axis=1)])
    heads = [name, "delta_chi2", *(other for other in names if other != name)]
    lines = ["# " + " ".join(heads), *(" ".join(f"{v:.8g}" for v in row) for row in rows)]
    write_text(table, "\n".join([FORMAT_LINE, *lines, ""]), overwrite)
    figure, (axis,) = panels(1, 1)
    axis.plot(x, chi2, "o-")
    axis.set(xlabel=name, ylabel=r"$\Delta\chi^2$", ylim=(0, None))
    print(f"{name}: the best fit is {x[best]:.5g}")
    for share, level in _LEVELS.items():
        axis.axhline(level, color="0.5", lw=0.5, ls=":")
        axis.annotate(share, (1.01, level), xycoords=axis.get_yaxis_transform(), va="center")
        low, high = (_crossing(x[best::way], chi2[best::way], level) for way in (-1, 1))
        print(f"Δχ² < {level:.3g} ({share}): from {low} to {high}")
    save(figure, picture, overwrite)
    print(f"Wrote {table} and {picture}")


def _crossing(x: Array, chi2: Array, level: float) -> str:
    """The last rise through a level, going outwards. √Δχ² is nearly linear between the points."""
    last = np.flatnonzero(chi2 < level)[-1]
    if last == x.size - 1:
        return f"the end of the grid ({x[-1]:.5g})"
    return f"{np.interp(level**0.5, chi2[last : last + 2] ** 0.5, x[last : last + 2]):.5g}"
