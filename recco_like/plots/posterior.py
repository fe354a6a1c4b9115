"""Triangle plots, tables of limits, and the goodness-of-fit figure."""

from collections.abc import Mapping, Sequence

from getdist import MCSamples
from getdist.plots import get_subplot_plotter
from matplotlib.figure import Figure

from recco_like.data.record import FORMAT_LINE
from recco_like.likelihood.goodness import GoodnessOfFit


def triangle(samples: MCSamples, names: Sequence[str], truth: Mapping[str, float]) -> Figure:
    """The 68% and 95% contours, with dashed lines at the true values and a key to the symbols."""
    plotter = get_subplot_plotter(width_inch=min(2.5 + 1.2 * len(names), 13))
    markers = {name: truth[name] for name in names if name in truth}
    plotter.triangle_plot(samples, list(names), filled=True, markers=markers, marker_args={"lw": 1})
    labels = {name: samples.paramNames.parWithName(name).label for name in names}
    key = [f"${x}$: {name}" for name, x in labels.items() if name.replace("_", r"\_") not in x]
    if len(names) > 1:
        key.append("contours: 68% and 95%")
    if markers:
        key.append("dashed: true values")
    # In the empty corner; a single panel has none, so beside it.
    last = plotter.subplots[-1, -1]
    x, side = (1.0, "right") if len(names) > 1 else (1.05, "left")
    corner = {"transform": last.transAxes, "ha": side, "va": "top", "linespacing": 1.4}
    plotter.fig.text(x, len(names), "\n".join(key), size=9 + len(names) // 3, **corner)
    return plotter.fig


def limits_table(samples: MCSamples, names: Sequence[str], truth: Mapping[str, float]) -> str:
    """Means, standard deviations and marginalised limits; one-sided limits leave a dash."""
    statistics = samples.getMargeStats()
    heads = ("mean", "sd", "68% low", "68% high", "95% low", "95% high", "true")
    lines = [FORMAT_LINE, f"{'parameter':<16}" + "".join(f"{head:>12}" for head in heads)]
    for name in names:
        one = statistics.parWithName(name)
        cells = [one.mean, one.err]
        for limit in one.limits[:2]:
            cells += [
                limit.lower if limit.twotail or limit.onetail_lower else None,
                limit.upper if limit.twotail or limit.onetail_upper else None,
            ]
        cells.append(truth.get(name))
        lines.append(
            f"{name:<16}" + "".join(f"{'-' if x is None else f'{x:.5g}':>12}" for x in cells)
        )
    return "\n".join(lines) + "\n"


def latex_table(samples: MCSamples, names: Sequence[str]) -> str:
    """The 68% and 95% limits, rounded as getdist rounds them, as a `tabular`."""
    (labels, inner), (_, outer) = (samples.getLatex(list(names), limit) for limit in (1, 2))
    rows = [
        " & ".join(f"${x}$" for x in row) + r" \\" for row in zip(labels, inner, outer, strict=True)
    ]
    head = [r"\begin{tabular}{lcc}", r"\hline", r"Parameter & 68\% & 95\% \\", r"\hline"]
    return "\n".join([f"% {FORMAT_LINE[2:]}", *head, *rows, r"\hline", r"\end{tabular}", ""])


def fit_table(report: GoodnessOfFit) -> str:
    """The p-values as text."""
    rows = [f"{j + 1:>9} {p.p_value:8.3f}" for j, p in enumerate(report.parts.values())]
    head = [FORMAT_LINE, f"# {report}", "component        p", f"      all {report.p_value:8.3f}"]
    return "\n".join([*head, *rows]) + "\n"
