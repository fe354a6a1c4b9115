"""Simulate maps of the temperature, the galaxies and the true velocity."""

import argparse
import os
from pathlib import Path

from recco_like.cli import options
from recco_like.model import Model
from recco_like.simulation.gaussian import Simulator, is_finished
from recco_like.sphere import check_resolution

# Realisations are independent, so a process needs only its rank, which every launcher exports.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    options.add_truth(parser)
    parser.add_argument("--nside", type=options.whole_number(1), required=True)
    parser.add_argument("--output", type=Path, required=True, help="folder")
    parser.add_argument("--mask", help="a HEALPix file or 'so'; masked pixels become UNSEEN")
    parser.add_argument("--slice-width", type=float, default=55.0, help="in Mpc; default: 55")
    parser.add_argument(
        "--both-effects",
        action="store_true",
        help="make both the kSZ and the moving-lens map as products",
    )
    parser.add_argument(
        "--realisations",
        type=options.whole_number(1),
        help="write this many, in folders 0000, 0001, ...; MPI ranks share them",
    )


def run(arguments: argparse.Namespace) -> None:
    experiment, truth = options.experiment(arguments), options.assignments(arguments.param)
    check_resolution(arguments.nside, experiment.ell_max)
    simulator = Simulator(
        Model(experiment),
        arguments.nside,
        truth,
        arguments.mask,
        arguments.slice_width,
        arguments.both_effects,
    )
    rank, size = _rank_and_size()
    for index in range(rank, arguments.realisations or 1, size):
        folder = arguments.output / f"{index:04d}" if arguments.realisations else arguments.output
        if not arguments.overwrite and is_finished(folder, simulator.record(arguments.seed, index)):
            print(f"{folder} is already finished")
        else:
            simulator.run(arguments.seed, index, progress=rank == 0).write(folder, overwrite=True)
            print(f"Wrote {folder}")


def _rank_and_size() -> tuple[int, int]:
    for rank, size in _LAUNCHERS:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1
