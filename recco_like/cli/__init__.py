"""The `recco-like` command."""

import argparse
import logging
import sys
from collections.abc import Sequence
from importlib.metadata import version

from recco_like.cli import forecast, init, mock, plot, reconstruct, simulate
from recco_like.errors import InputError, UnphysicalError
from recco_like.numerics import serial_blas


def parser() -> argparse.ArgumentParser:
    """Each subcommand is a module with `add_arguments` and `run`."""
    top = argparse.ArgumentParser(
        prog="recco-like", description="Velocity reconstruction with the kSZ and moving lens."
    )
    top.add_argument("--version", action="version", version=version("recco_like"))
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    for module in (init, forecast, mock, simulate, reconstruct, plot):
        name, purpose = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--overwrite", action="store_true", help="replace existing files")
        command.set_defaults(run=module.run)
    return top


@serial_blas()
def main(argv: Sequence[str] | None = None) -> int:
    """Runs one subcommand. Bad input gives one line on standard error, and the status 1."""
    arguments = parser().parse_args(argv)
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        arguments.run(arguments)
    except (InputError, UnphysicalError, OSError) as error:
        print(f"recco-like: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
