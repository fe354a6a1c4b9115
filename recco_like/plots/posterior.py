"""Triangle plots, tables of limits, and the goodness-of-fit figure."""

from collections.abc import Mapping, Sequence

import numpy as np
from getdist import MCSamples
from getdist.plots import get_subplot_plotter
from matplotlib.figure import Figure

from recco_like.data.record import FORMAT_LINE
from recco_like.likelihood.goodness import FitReport
from recco_like.plots.style import label_multipoles, legend_below, panels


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


def goodness_of_fit(report: FitReport) -> Figure:
    """The power of the leading components against the best fit, and every component's p-value."""
    shown = min(5, report.measured.shape[1])
    figure, axes = panels(shown // 3 + 1, min(3, shown + 1))
    low, high = np.percentile(report.simulated, [16, 84], axis=0)
    p_values = report.component_p_values
    for j, axis in enumerate(axes[:shown]):
        axis.fill_between(report.L, low[:, j], high[:, j], alpha=0.3, label="68% of simulations")
        axis.loglog(report.L, report.expected[:, j], label="best fit")
        axis.loglog(report.L, report.measured[:, j], "k.", label="data")
        axis.set(ylabel="power over noise", title=f"component {j + 1}: p = {p_values[j]:.2f}")
        label_multipoles(axis)
    legend_below(figure, axes[0])
    axes[shown].plot(np.arange(1, p_values.size + 1), p_values, "ko")
    axes[shown].set(xlabel="component", ylabel="p-value", ylim=(-0.02, 1.02))
    axes[shown].set_title(f"all together: p = {report.p_value:.3f}")
    axes[shown].xaxis.get_major_locator().set_params(integer=True)
    for axis in axes[shown + 1 :]:
        axis.remove()
    return figure


def fit_table(report: FitReport) -> str:
    """The p-values as text."""
    rows = [f"{j + 1:>9} {p:8.3f}" for j, p in enumerate(report.component_p_values)]
    head = f"# p-values from {len(report.simulated)} simulations of the best fit"
    return (
        "\n".join(
            [FORMAT_LINE, head, "component        p", f"      all {report.p_value:8.3f}", *rows]
        )
        + "\n"
    )
