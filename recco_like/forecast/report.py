"""The text files of a forecast."""

from collections.abc import Mapping

import numpy as np

from recco_like.data.record import FORMAT_LINE
from recco_like.forecast import flow, planck, remedies
from recco_like.forecast.forecast import Constraints, Forecast
from recco_like.forecast.shifts import BestFit
from recco_like.theory.covariance.mean import BulkFlow


def summary(forecast: Forecast) -> str:
    """The headline numbers and the table of errors."""
    experiment, L = forecast.model.experiment, forecast.L
    first = forecast.components()[0][:, 0]
    above = L[first > 1]
    lines = [
        FORMAT_LINE,
        f"{experiment.field} velocity, {experiment.n_bins} bins, L = {L[0]} to {L[-1]}, "
        f"f_sky = {forecast.f_sky:g}",
        "",
        f"Amplitude of the velocity power over its error: {forecast.significance():.3g}",
        f"Signal over noise power, summed over modes (not a number of σ): {forecast.total():.4g}",
        f"  with fine modes as noise, as in the paper: {forecast.total(fine_as_noise=True):.4g}",
        f"First component: {first[0]:.3g} per mode at L = {L[0]}, "
        + (f"above one to L = {above[-1]}" if above.size else "never above one"),
    ]
    if experiment.noise_curve is None and experiment.channels is None:
        gain = np.median(forecast.cleaning_gain())
        lines.append(f"N0 if cleaned after reconstruction, over N0 (median bin): {gain:.3g}")
    if experiment.field == "radial":
        lines.append(
            f"N1 over N0 (largest bin; not in the model): {forecast.n1_over_n0().max():.2g}"
        )
    if remedies.wants_remedies(experiment):
        lines += ["", *_remedies(forecast)]

    columns = {"alone": forecast.constraints(False)}
    with_planck = forecast.takes_planck and not planck.MEANS.keys().isdisjoint(forecast.parameters)
    if with_planck:
        columns["with Planck"] = forecast.constraints(True)
    elif not forecast.takes_planck:
        lines.append("No Planck prior is used anywhere: ours holds only for LCDM.")
    if forecast.galaxies:
        suffix = " + Planck" * with_planck
        columns |= {s + suffix: forecast.constraints(True, s) for s in ("vv", "gv", "gg")}
    lines += ["", "Marginalised errors, with the default nuisance priors"]
    lines.append(f"{'parameter':<22}{'fiducial':>12}" + "".join(f"{c:>14}" for c in columns))
    cells = [_error_cells(forecast, column) for column in columns.values()]
    for name in forecast.parameters:
        errors = "".join(f"{column[name]:>14}" for column in cells)
        lines.append(f"{name:<22}{forecast.values[name]:>12.5g}{errors}")
    if BulkFlow.parameters.keys() <= set(forecast.parameters):
        limit = flow.expected_limit(columns["alone"].errors["bulk_flow_x"])
        lines += ["", f"Bulk flow on the median sky that has none: |V| < {limit:.3g} km/s at 95%,"]
        lines.append("  with a flat prior on each component, and the fiducial b_v")
    return "\n".join(lines) + "\n"


def shift_table(truth: list[str], fits: Mapping[str, BestFit]) -> str:
    """How far each parameter moves on another sky, for each choice of priors."""
    lines = [FORMAT_LINE, f"The best fit if the sky has {', '.join(truth)}"]
    for title, fit in fits.items():
        heads = "".join(f"{head:>12}" for head in ("true", "best fit", "error", "shift in σ"))
        lines += ["", f"{title}: χ² left {fit.chi_squared:.4g}", f"{'parameter':<22}{heads}"]
        for name, shift in fit.shifts.items():
            cells = f"{fit.truth[name]:>12.5g}{fit.values[name]:>12.5g}"
            cells += f"{fit.constraints.errors[name]:>12.3g}{shift:>+12.2f}"
            lines.append(f"{name:<22}{cells}" + ("  at its bound" if name in fit.at_bounds else ""))
        if not fit.converged:
            lines.append("The fit did not converge; free fewer parameters.")
    return "\n".join(lines) + "\n"


def signal_to_noise_table(forecast: Forecast) -> str:
    """The signal-to-noise per mode at each L."""
    ours, papers = forecast.components()[0], forecast.components(fine_as_noise=True)[0]
    columns = (ours.sum(axis=1), ours[:, 0], papers.sum(axis=1), papers[:, 0])
    rows = [
        f"{L:4d}" + "".join(f"{value:13.5e}" for value in values)
        for L, *values in zip(forecast.L, *columns, strict=True)
    ]
    header = "# L  all_components  first_component  all_fine_as_noise  first_fine_as_noise"
    return "\n".join([FORMAT_LINE, header, *rows]) + "\n"


def covmat(constraints: Constraints) -> str:
    """A proposal covariance for Cobaya, which needs the names on the first line."""
    rows = [
        " ".join(f"{value: .10e}" for value in row)
        for row in (constraints.covariance + constraints.covariance.T) / 2
    ]
    return "\n".join(["# " + " ".join(constraints.names), FORMAT_LINE, *rows]) + "\n"


def _error_cells(forecast: Forecast, constraints: Constraints) -> dict[str, str]:
    """The errors as text. One that the data do not set is no number that could be quoted.

    A parameter with no prior has a very wide one, to keep the Fisher matrix invertible. With p the
    precisions of those, Σ_j p_j C_ij² / C_ii is the share of variance i that comes from them.
    """
    nuisances, covariance = forecast.fiducial.nuisances, constraints.covariance
    has_prior = [name in nuisances and nuisances[name].sampled for name in constraints.names]
    precisions = np.where(has_prior, 0, np.diag(forecast.prior_precision(False)))
    shares = covariance**2 @ precisions / np.diag(covariance)
    return {
        name: "no limit" if share > 0.1 else f"{error:.3g}"
        for (name, error), share in zip(constraints.errors.items(), shares, strict=True)
    }


def _remedies(forecast: Forecast) -> list[str]:
    lines = [
        f"Remedies: the foreground's own power at L = {remedies.L_SHOWN} in the worst bin, and N0 "
        "in the median bin",
        f"{'':<44}{'foreground / N0':>16}{'N0 / none':>12}{'total S/N':>12}",
    ]
    for one in remedies.remedies(forecast):
        lines.append(
            f"{one.label:<44}{one.foreground:>16.3g}{one.n0:>12.3g}{one.signal_to_noise:>12.4g}"
        )
    return lines
