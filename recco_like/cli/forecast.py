"""Forecast the signal-to-noise and the errors, and write a proposal covariance and plots."""

import argparse
import sys
from pathlib import Path

from recco_like.cli import options
from recco_like.forecast import report, shifts
from recco_like.forecast.forecast import Forecast
from recco_like.io.files import check_outputs, write_text
from recco_like.plots.forecast import FIGURES
from recco_like.plots.style import save
from recco_like.theory.covariance.pipeline import check_multipoles
from recco_like.theory.model import Model

_TEXTS = ("summary.txt", "signal_to_noise.txt", "proposal.covmat")
_SHIFTS = "shifts.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    parser.add_argument("--output", type=Path, default="forecast", help="folder; default: forecast")
    parser.add_argument("--L-min", type=int, default=1, help="default: 1")
    parser.add_argument("--L-max", type=int, default=60, help="default: 60")
    parser.add_argument("--f-sky", type=float, default=1.0, help="default: 1")
    parser.add_argument(
        "--free",
        nargs="+",
        metavar="NAME",
        help="the parameters to vary, in place of the usual ones",
    )
    parser.add_argument("--galaxies", action="store_true", help="add the galaxy spectra")
    parser.add_argument(
        "--cosmology",
        choices=("camb", "fast"),
        default="camb",
        help="what gives the linear power; default: camb",
    )
    purpose = "keys or parameters of a sky that the fit does not know; shows how far it moves"
    options.add_assignments(parser, "--truth", purpose)
    parser.add_argument(
        "--no-planck",
        action="store_true",
        help="leave Planck out of the proposal covariance and --truth",
    )


def run(arguments: argparse.Namespace) -> None:
    experiment, folder = options.experiment(arguments), arguments.output
    check_multipoles(arguments.L_min, arguments.L_max)
    changes = options.assignments(arguments.truth)
    names = [*_TEXTS, *(f"{name}.png" for name in FIGURES)]
    # The shifts of an earlier forecast would pass for part of this one.
    check_outputs(
        [folder / x for x in (*names, _SHIFTS)], [arguments.experiment], arguments.overwrite
    )
    print("Computing the fiducial sky and the estimator ...", file=sys.stderr)
    forecast = Forecast(
        Model(experiment, cosmology=arguments.cosmology),
        arguments.L_min,
        arguments.L_max,
        arguments.f_sky,
        arguments.free,
        arguments.galaxies,
    )
    truth = shifts.true_sky(forecast.model, changes)
    print(f"Varying {len(forecast.parameters)} parameters ...", file=sys.stderr)
    texts = (
        report.summary(forecast),
        report.signal_to_noise_table(forecast),
        report.covmat(forecast.constraints(not arguments.no_planck)),
    )
    for name, text in zip(_TEXTS, texts, strict=True):
        write_text(folder / name, text, arguments.overwrite)
    (folder.expanduser() / _SHIFTS).unlink(missing_ok=True)
    print(texts[0].partition("\n")[2])
    if changes:
        print("Fitting the other sky ...", file=sys.stderr)
        fits = {"Alone": shifts.fit_sky(forecast, *truth)}
        if forecast.takes_planck and not arguments.no_planck:
            fits["With Planck"] = shifts.fit_sky(forecast, *truth, with_planck=True)
        table = report.shift_table(arguments.truth, fits)
        write_text(folder / _SHIFTS, table, arguments.overwrite)
        print(table.partition("\n")[2])
    for name, draw in FIGURES.items():
        save(draw(forecast), folder / f"{name}.png", arguments.overwrite)
    print(f"Wrote tables, plots and proposal.covmat to {folder}")
