"""Maximise the likelihood over the other parameters, at each of a grid of values of one."""

import argparse
from pathlib import Path

from recco_like.cli import options
from recco_like.cobaya.profile import profile_likelihood
from recco_like.io.files import check_outputs, existing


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
    path = existing(arguments.input)
    table = arguments.output or Path(f"profile_{arguments.parameter}.txt")
    # The fits may take long, so a name that is taken is refused before them.
    check_outputs([table, table.with_suffix(".png")], [path], arguments.overwrite)
    profile = profile_likelihood(
        path, arguments.parameter, range=arguments.range, points=arguments.points
    )
    print(profile)
    table, picture = profile.write(table, arguments.overwrite)
    print(f"Wrote {table} and {picture}")
