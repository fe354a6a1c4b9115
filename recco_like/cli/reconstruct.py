"""Reconstruct velocity maps from a temperature map and galaxy maps."""

import argparse
from pathlib import Path

from recco_like.cli import options
from recco_like.errors import InputError
from recco_like.io.files import check_free
from recco_like.io.healpix import open_maps
from recco_like.maps.inputs import UNITS
from recco_like.maps.reconstruction import principal_component_maps, reconstruct
from recco_like.model import Model
from recco_like.plots.maps import truth_against_reconstruction
from recco_like.plots.style import save

_PASSED_ON = (
    *("units", "beam", "pixel_averaged", "nside", "measured_weights", "keep_galaxies"),
    *("mask", "mask_threshold", "mask_widen", "min_coverage"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    add = parser.add_argument
    add("--temperature", type=Path, required=True, help="the cleaned CMB map")
    add(
        "--galaxies",
        type=Path,
        nargs="+",
        required=True,
        help="counts or overdensities, a column or a file for each sample",
    )
    add("--output", type=Path, required=True)
    add("--units", help=f"of the temperature, if its header has none: {', '.join(UNITS)}")
    add(
        "--beam",
        type=_number_or_path,
        help="FWHM in arcmin, or a table of ℓ and b_ℓ; default: none",
    )
    add(
        "--pixel-averaged",
        nargs="+",
        default=(),
        choices=("temperature", "galaxies"),
        help="remove the pixel window from these; counts always lose it",
    )
    add("--nside", type=int, default=64, help="of the output; default: 64")
    add(
        "--measured-weights",
        action="store_true",
        help="take the weights and N0 from the maps' own spectra",
    )
    add("--keep-galaxies", action="store_true", help="add the galaxy maps, for a joint fit")
    add("--mask", help="a HEALPix file or 'so'")
    add(
        "--mask-threshold",
        type=float,
        default=0.0,
        help="observed above this share of the maximum; default: 0",
    )
    add("--mask-widen", type=int, default=1, help="output pixels to drop at the edge; default: 1")
    add(
        "--min-coverage",
        type=float,
        default=1.0,
        help="observed share that an output pixel needs; default: 1",
    )
    add("--components", type=Path, help="also write principal-component maps to this file")
    add(
        "--truth",
        type=Path,
        help="a simulation's velocity.fits: draws OUTPUT.png, truth against reconstruction",
    )


def run(arguments: argparse.Namespace) -> None:
    experiment, overwrite = options.experiment(arguments), arguments.overwrite
    picture = arguments.truth and arguments.output.with_suffix(".png")
    outputs = [
        check_free(path, overwrite)
        for path in (arguments.output, arguments.components, picture)
        if path
    ]
    if arguments.truth:
        truth = open_maps(arguments.truth)
        if "EXPECTED" not in truth.extensions or len(truth.columns) != experiment.n_bins:
            raise InputError(
                f"{truth.path} is not the velocity.fits of a simulation with these bins"
            )
    model = Model(experiment)
    choices = {name: getattr(arguments, name) for name in _PASSED_ON}
    maps = reconstruct(model, arguments.temperature, arguments.galaxies, progress=True, **choices)
    maps.write(arguments.output, overwrite)
    if arguments.components:
        principal_component_maps(model, maps).write(arguments.components, overwrite)
    if arguments.truth:
        save(truth_against_reconstruction(maps, truth.extension("EXPECTED")), picture, overwrite)
    print("Wrote " + ", ".join(map(str, outputs)))


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)
