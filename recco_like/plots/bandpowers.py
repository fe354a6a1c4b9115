"""Measured band powers against their model."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from recco_like.data.compression import KSpectrum
from recco_like.likelihood.band_fit import SPECTRA
from recco_like.measure.band_powers import Measurement
from recco_like.plots.style import legend_above, panels

#: The number of pairs that are drawn for each kind of spectrum.
_SHOWN = 4

# The power of k that each spectrum is drawn with, and its label.
_IN_K = {
    "gv": (1, r"$k\,P_{gv}$ [Mpc$^2$]"),
    "gv_even": (1, r"$k\,P_{gv}$, even part [Mpc$^2$]"),
    "vv": (2, r"$k^2 P_{vv}$ [Mpc]"),
    "gg": (0, r"$P_{gg}$ [Mpc$^3$]"),
    "gg_quadrupole": (1, r"$k\,P_{gg}$, quadrupole [Mpc$^2$]"),
}

_BLIND = "Blind: the points are the model, with the errors of the data"


def wavenumber_figure(measured: Measurement, blind: bool = False) -> Figure:
    """Bands in wavenumber. The model's noise is taken from all but the even part."""
    measured = _blinded(measured) if blind else measured
    bands = measured.bands
    assert bands.covariance is not None and bands.wavenumbers is not None
    present = [kind for kind in _IN_K if kind in bands.kinds]
    figure, axes = panels(*((2, 3) if len(present) > 3 else (1, len(present))))
    errors, keys = np.sqrt(np.diag(bands.covariance)), np.array([x.name for x in bands.spectra])
    frequencies = (bands.record.experiment or {}).get("channels")
    for ax in axes[len(present) :]:
        ax.remove()
    for ax, kind in zip(axes, present, strict=False):
        (power, label), fit = _IN_K[kind], measured.detection(kind)
        for place, key in enumerate(dict.fromkeys(keys[bands.kinds == kind])):
            rows, colour = keys == key, f"C{place}"
            k, noise = bands.nominal[rows], 0 if kind == "gv_even" else measured.noise[rows]
            data, model = (k**power * (x[rows] - noise) for x in (bands.values, measured.model))
            own = [
                f"{frequencies[c]:g}"
                for c in KSpectrum.named(key).channels
                if frequencies and c >= 0
            ]
            style = {
                "fmt": "o",
                "color": colour,
                "label": "×".join(own) + " GHz" if own else "data",
            }
            ax.errorbar(k + 0.008 * place * k[-1], data, k**power * errors[rows], **style)
            # The channels' models often coincide, so the first, which is in the legend, is on top.
            line = {"color": colour, "zorder": 2 - 0.01 * place}
            ax.plot(k, model, label=None if place else "model", **line)
            if kind in SPECTRA and not blind:
                best = None if place else f"model × {fit.amplitude:.2f} ± {fit.error:.2f}"
                ax.plot(k, fit.amplitude * model, linestyle="--", label=best, **line)
        ax.axhline(0, color="grey", linewidth=0.5)
        ax.set(xlabel="$k$ [1/Mpc]", ylabel=label, xlim=(0, None))
        ax.locator_params(axis="x", nbins=5)
        legend_above(ax)
    title = f"At z = {bands.wavenumbers.z:.2f}, with c = 1. The noise is subtracted"
    title += ", except from the even part." if "gv_even" in present else "."
    figure.suptitle(_BLIND if blind else title, fontsize="medium")
    return figure


def _blinded(measured: Measurement) -> Measurement:
    return replace(measured, bands=replace(measured.bands, values=measured.model))


def band_power_figure(measured: Measurement, blind: bool = False) -> Figure:
    """The strongest pairs over the model and its noise; and the S/N of all, up to each L."""
    measured = _blinded(measured) if blind else measured
    bands, kinds = measured.bands, measured.bands.kinds
    assert bands.covariance is not None
    present = [kind for kind in SPECTRA if kind in kinds]
    figure, axes = panels(*((2, 2) if len(present) == 3 else (1, len(present) + 1)))
    errors, centres = np.sqrt(np.diag(bands.covariance)), np.unique(bands.ell)
    names = np.array([" × ".join(f"${kind}_{{{i}}}$" for kind, i in pair) for pair in bands.pairs])
    is_auto = np.array([first == second for first, second in bands.pairs])
    strength = np.abs(measured.model - measured.noise) / errors
    for ax, kind in zip(axes, present, strict=False):
        # The signal of g x v lies between neighbouring bins, and not within one. The others are
        # drawn on a logarithmic axis, which would lose the negative points of a cross spectrum.
        pairs = dict.fromkeys(names[(kinds == kind) & (is_auto | (kind == "gv"))])
        shown = sorted(pairs, key=lambda name: -np.linalg.norm(strength[names == name]))[:_SHOWN]
        for place, name in enumerate(sorted(shown)):
            rows, colour = names == name, f"C{place}"
            shifted = bands.ell[rows] + 0.01 * place * centres[-1]
            ax.errorbar(
                shifted, bands.values[rows], errors[rows], fmt="o", color=colour, label=name
            )
            ax.plot(shifted, measured.model[rows], color=colour, marker="_")
            ax.plot(shifted, measured.noise[rows], color=colour, linestyle=":")
        fit, drawn = measured.detection(kind), np.isin(names, shown)
        ax.set(xlabel="$L$", ylabel=f"$C_L^{{{kind}}}$" + ", with c = 1" * (kind != "gg"))
        ends = np.r_[bands.values[drawn], measured.model[drawn]]
        if kind != "gv" and ends.min() > 0:
            ax.set(yscale="log", ylim=(ends.min() / 3, ends.max() * 3))
        else:
            ax.yaxis.set_major_formatter("{x:.2g}")
        legend_above(ax, 4, f"{kind}: amplitude {fit.amplitude:.2f} ± {fit.error:.2f}")
    last = axes[len(present)]
    for place, kind in enumerate([kind for kind in present if kind != "gg"] or present):
        fits = [measured.detection(kind, L) for L in centres]
        ratios, colour = [fit.amplitude / fit.error for fit in fits], f"C{4 + place}"
        last.plot(centres, ratios, "o", color=colour, label=f"{kind}: {ratios[-1]:.1f}")
        last.plot(centres, [1 / fit.error for fit in fits], color=colour)
    last.set(xlabel="$L$ of the highest band used", ylabel="signal-to-noise ratio")
    legend_above(last, title="All pairs together")
    key = f"{_BLIND if blind else 'Points: the data'}. Lines: the model. Dotted: its noise."
    figure.suptitle(key, fontsize="medium")
    return figure
