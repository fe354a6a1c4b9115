"""What a chain says in the space of the data, and of redshift."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from recco_like.cobaya.chains import SplineSamples
from recco_like.likelihood.stack_fit import StackFit
from recco_like.numerics import Array
from recco_like.plots.style import legend_below, panels

_SPLINE_LABELS = {
    "b_v": "velocity bias $b_v$",
    "b_g": "galaxy bias over the model's",
    "photoz_sigma": "photo-z scatter over the fiducial",
    "photoz_bias": "photo-z offset over $1 + z$",
    "foreground": "foreground over the model's",
}


def stacks(fit: StackFit, profiles: Sequence[Array]) -> Figure:
    """Each measured stack against the best fit."""
    count, chi_squared = len(profiles), fit.chi_squared(profiles)
    figure, axes = panels(-(-count // 2), min(count, 2), sharey=True)
    for i, (axis, data, model) in enumerate(zip(axes, fit.stacks, profiles, strict=False)):
        errors = np.sqrt(np.diag(data.covariance))
        axis.errorbar(
            data.radii, data.signal, errors, fmt="ko", ms=4, label="data, with correlated errors"
        )
        axis.plot(data.radii, model, "C3", label="best fit")
        axis.set(xlabel="aperture radius [arcmin]", ylabel=r"$T_{\rm kSZ}$ [$\mu$K arcmin$^2$]")
        axis.set_title(rf"sample {i}: $\chi^2$ = {chi_squared[i]:.1f} for {model.size} points")
        axis.set_yscale("log" if min(one.signal.min() for one in fit.stacks) > 0 else "linear")
    legend_below(figure, axes[0])
    for axis in axes[count:]:
        axis.remove()
    return figure


def splines(sampled: Mapping[str, SplineSamples]) -> Figure:
    """Each spline against redshift: its posterior's median and bands, and its prior."""
    figure, axes = panels(-(-len(sampled) // 2), min(len(sampled), 2))
    for axis, (name, one) in zip(axes, sampled.items(), strict=False):
        low, inner, median, outer, high = one.posterior([2.5, 16, 50, 84, 97.5])
        axis.fill_between(one.z, low, high, color="C0", alpha=0.25, lw=0, label="posterior, 95%")
        axis.fill_between(one.z, inner, outer, color="C0", alpha=0.5, lw=0, label="68%")
        axis.plot(one.z, median, "C0")
        axis.plot(one.z, one.prior([16, 84]).T, "k--", lw=1, label=["prior, 68%", None])
        at_knots = np.interp(one.knots, one.z, median)
        axis.plot(one.knots, at_knots, "C0o", ms=4, clip_on=False, label="knots")
        axis.set_xscale("function", functions=(np.log1p, np.expm1))
        label = next((text for stem, text in _SPLINE_LABELS.items() if name.endswith(stem)), name)
        axis.set(xlabel="redshift", ylabel=label, title=name, xlim=one.z[[0, -1]])
    legend_below(figure, axes[0])
    for axis in axes[len(sampled) :]:
        axis.remove()
    return figure
