"""Forecast the signal-to-noise and the errors, and write a proposal covariance and plots."""

import argparse
import sys
from pathlib import Path

from recco_like.cli import options
from recco_like.forecast.forecast import FILE_NAMES, make_forecast
from recco_like.io.files import check_outputs
from recco_like.theory.covariance.pipeline import check_multipoles
from recco_like.theory.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_experiment(parser)
    add("--output", type=Path, default="forecast", help="folder; default: forecast")
    add("--L-min", type=int, default=1, help="default: 1")
    add("--L-max", type=int, default=60, help="default: 60")
    add("--f-sky", type=float, default=1.0, help="default: 1")
    add(
        "--free",
        nargs="+",
        metavar="NAME",
        help="the parameters to vary, in place of the usual ones",
    )
    add("--galaxies", action="store_true", help="add the galaxy spectra")
    add(
        "--cosmology",
        choices=("camb", "fast"),
        default="camb",
        help="what gives the linear power; default: camb",
    )
    purpose = "keys or parameters of a sky that the fit does not know; shows how far it moves"
    options.add_assignments(parser, "--truth", purpose)
    add(
        "--no-planck",
        action="store_true",
        help="leave Planck out of the proposal covariance and --truth",
    )


def run(arguments: argparse.Namespace) -> None:
    experiment = options.experiment(arguments)
    truth = options.assignments(arguments.truth)
    check_multipoles(arguments.L_min, arguments.L_max)
    outputs = [arguments.output / name for name in FILE_NAMES]
    check_outputs(outputs, [arguments.experiment], arguments.overwrite)
    print("Computing the fiducial sky and the estimator ...", file=sys.stderr)
    result = make_forecast(
        Model(experiment, cosmology=arguments.cosmology),
        L_min=arguments.L_min,
        L_max=arguments.L_max,
        f_sky=arguments.f_sky,
        free=arguments.free,
        galaxies=arguments.galaxies,
        truth=truth,
        no_planck=arguments.no_planck,
    )
    print(result, end="\n\n")
    result.write(arguments.output, arguments.overwrite)
    print(f"Wrote tables, plots and proposal.covmat to {arguments.output}")
