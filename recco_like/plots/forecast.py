"""The figures of a forecast."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from recco_like.constants import MICROKELVIN
from recco_like.forecast.forecast import Forecast
from recco_like.numerics import Array
from recco_like.plots.style import label_multipoles, legend_above, legend_below, panels

_TERMS = {
    "n0": "reconstruction noise",
    "fine": "velocity within the bin",
    "cross": "signal × fine",
    "cal": "galaxy calibration",
    "n32": "haloes' kSZ",
}


def cmb_budget(forecast: Forecast) -> Figure:
    """The parts of the cleaned map's power, and where the estimators draw their information."""
    sky, estimator = forecast.fiducial.sky, forecast.fiducial.estimator
    ell = estimator.ell[estimator.ell_min :]
    to_d = ell * (ell + 1) / (2 * np.pi * MICROKELVIN**2)
    figure, (power, weight) = panels(1, 2, sharex=True)
    power.semilogy(ell, sum(one[ell] for one in sky.budget.values()) * to_d, "k", label="total")
    for name, part in sky.budget.items():
        power.semilogy(ell, part[ell] * to_d, label=name)
    power.set(xlabel=r"$\ell$", ylabel=r"$\ell(\ell+1)C_\ell/2\pi$ [$\mu$K$^2$]", ylim=(1e-3, 2e4))
    legend_above(power, title="The temperature map")
    for a in _some_bins(forecast):
        share = estimator.response_weights[ell, a] * estimator.target[ell, a]
        weight.plot(ell, 1e3 * share, label=_bin_label(forecast, a))
    weight.set(xlabel=r"$\ell$", ylabel=r"share of the information per 1000 $\ell$")
    legend_above(weight, 2, "The estimators")
    return figure


def noise_terms(forecast: Forecast) -> Figure:
    """The signal against each noise term in a near and a far bin."""
    prediction, L = forecast.prediction, forecast.L
    figure, axes = panels(1, 2)
    n_bins = forecast.model.experiment.n_bins
    for axis, a in zip(axes, (n_bins // 8, n_bins // 2), strict=True):
        signal = prediction.signal[L - 1, a, a]
        axis.loglog(L, signal, "k", lw=2, label="signal")
        for i, (name, term) in enumerate(prediction.noise.items()):
            values = term[L - 1, a, a]
            label = f"{name}: {_TERMS[name]}" if name in _TERMS else name
            axis.loglog(L, np.where(values > 0, values, np.nan), f"C{i}", label=label)
            axis.loglog(L, np.where(values < 0, -values, np.nan), f"C{i}--")
        top = prediction.total[L - 1, a, a].max()
        label_multipoles(axis)
        axis.set_ylabel("$C_L$ of the estimator, with c = 1")
        axis.set(title=_bin_label(forecast, a), ylim=(1e-11 * top, 3 * top))
    axes[0].plot([], [], "--", color="grey", label="dashed: negative")
    legend_below(figure, axes[0])
    return figure


def response(forecast: Forecast) -> Figure:
    """Rows of R, and Γ: the response to other gas profiles over the fiducial one."""
    fiducial, z = forecast.prediction.response[0], _centres(forecast)
    figure, (rows, gamma) = panels(1, 2)
    for a in _some_bins(forecast):
        rows.plot(z, fiducial[a], ".-", label=_bin_label(forecast, a))
    rows.set(xlabel="redshift of the velocity bin", ylabel="response $R$ to that velocity")
    legend_above(rows, 2, "The estimators")
    for A in (0.0, 0.5, 2.0):
        true = forecast.model.predict(forecast.L[-1], electron_A=A).response[0]
        gamma.plot(z, np.diag(true) / np.diag(fiducial), ".-", label=f"{A:g}")
    assumed = forecast.model.experiment.electron_A
    gamma.set(xlabel="redshift", ylabel=r"response over the fiducial, $\Gamma$")
    legend_above(gamma, title=f"True electron_A; the weights assume {assumed:g}")
    return figure


def components(forecast: Forecast) -> Figure:
    """The signal-to-noise of the leading components, and which velocities they measure."""
    ratio, coefficients = forecast.components()
    L, z = forecast.L, _centres(forecast)
    figure, (power, *shapes) = panels(1, 3)
    power.loglog(L, ratio.sum(axis=1), "k", label="all")
    power.axhline(1, color="grey", lw=0.5)
    for j in range(min(3, ratio.shape[1])):
        power.loglog(L, ratio[:, j], f"C{j}", label=f"component {j + 1}")
        for axis, row in zip(shapes, (0, min(9, L.size - 1)), strict=True):
            on_bins = coefficients[row, j] @ forecast.prediction.response[0]
            axis.plot(z, on_bins / np.abs(on_bins).max(), f"C{j}.-")
            axis.set(
                xlabel="redshift", ylabel="weight of the true velocity", title=f"$L$ = {L[row]}"
            )
    power.set_ylabel("signal over noise power, per mode")
    label_multipoles(power)
    legend_below(figure, power)
    return figure


FIGURES: dict[str, Callable[[Forecast], Figure]] = {
    function.__name__: function for function in (cmb_budget, noise_terms, response, components)
}


def _centres(forecast: Forecast) -> Array:
    edges = forecast.prediction.z_edges
    return (edges[1:] + edges[:-1]) / 2


def _some_bins(forecast: Forecast) -> Array:
    return np.unique(forecast.model.experiment.n_bins * np.array([1, 4, 6, 7]) // 8)


def _bin_label(forecast: Forecast, a: int) -> str:
    """With several channels, the plots show the first."""
    experiment = forecast.model.experiment
    channel = f", {experiment.bands.frequency[0]:g} GHz" if experiment.channels else ""
    if experiment.survey == "tomographic":
        return f"sample {a}{channel}"
    low, high = forecast.prediction.z_edges[a : a + 2]
    return f"bin {a}, z = {low:.2f} to {high:.2f}{channel}"
