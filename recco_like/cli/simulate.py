"""Simulate maps of the temperature, the galaxies and the true velocity."""

import argparse
from dataclasses import fields
from pathlib import Path

from recco_like.cli import options
from recco_like.io.files import check_free
from recco_like.simulation.gaussian import SLICE_WIDTH
from recco_like.simulation.observing import Observing, check_sizes
from recco_like.simulation.run import simulator, write_ensemble
from recco_like.theory.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    options.add_truth(parser)
    parser.add_argument("--nside", type=options.whole_number(1), required=True)
    parser.add_argument("--output", type=Path, required=True, help="folder")
    parser.add_argument(
        "--realisations",
        type=options.whole_number(1),
        help="write this many, in folders 0000, 0001, ...; MPI ranks share them",
    )
    add = parser.add_argument_group("the sky").add_argument
    add("--haloes", action="store_true", help="discrete haloes in place of Gaussian fields")
    add("--slice-width", type=float, default=SLICE_WIDTH, help="in Mpc; default: %(default)g")
    add("--both-effects", action="store_true", help="make the kSZ and the moving lens as products")
    add = parser.add_argument_group("the survey").add_argument
    add("--mask", help="a map file or 'so'; masked pixels become UNSEEN")
    add("--car", type=float, metavar="ARCMIN", help="write the temperature as a CAR image")
    add("--dec-range", type=float, nargs=2, metavar=("SOUTH", "NORTH"), help="of it, in degrees")
    add("--channels", action="store_true", help="a map for each channel, not the cleaned one")
    add("--depth", metavar="MAP", help="hits or inverse variances that the noise follows")
    add("--splits", type=options.whole_number(1), default=1, help="maps with independent noise")
    add("--catalogue", action="store_true", help="write a catalogue and randoms, as --haloes does")
    add(
        "--randoms",
        type=float,
        default=Observing.randoms,
        help="randoms for each galaxy; default: %(default)g",
    )
    add(
        "--max-galaxies",
        type=options.whole_number(0),
        default=Observing.max_galaxies,
        help="the catalogue of a larger survey is a random part; default: %(default)d",
    )


def run(arguments: argparse.Namespace) -> None:
    experiment = options.experiment(arguments)
    parameters = options.assignments(arguments.param)
    survey = {field.name: getattr(arguments, field.name) for field in fields(Observing)}
    survey["catalogue"] = arguments.catalogue or arguments.haloes
    share = options.own_share(arguments.realisations or 1)
    if arguments.realisations:
        folders = {number: arguments.output / f"{number:04d}" for number in share}
    else:
        folders = dict.fromkeys(share, arguments.output)

    # The model takes a while to make, so what can be refused without it is refused first.
    check_sizes(experiment, arguments.nside, Observing(**survey))
    for folder in folders.values():
        check_free(folder / "velocity.fits", overwrite=True)
    skies = simulator(
        Model(experiment),
        arguments.nside,
        parameters,
        haloes=arguments.haloes,
        slice_width=arguments.slice_width,
        both_effects=arguments.both_effects,
        **survey,
    )
    reports = write_ensemble(
        skies,
        arguments.seed,
        folders,
        overwrite=arguments.overwrite,
        inputs=[arguments.experiment, arguments.mask, arguments.depth],
        progress=share.start == 0,
    )
    for report in reports:
        print(report)
