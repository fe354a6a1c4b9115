"""Reconstruct velocity maps from the temperature and the galaxies."""

import argparse
from inspect import signature
from pathlib import Path
from typing import Any

from recco_like.cli import options
from recco_like.data.record import FORMAT_LINE
from recco_like.errors import InputError
from recco_like.io.files import check_outputs
from recco_like.io.healpix import open_maps
from recco_like.measure import guesses
from recco_like.measure.nulls import KINDS, null_summary
from recco_like.measure.reconstruction import ESTIMATORS, principal_component_maps, reconstruct
from recco_like.measure.temperature import MAX_NOISE, UNITS
from recco_like.plots.maps import truth_against_reconstruction
from recco_like.plots.style import save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    options.add_realisations(parser)
    parser.epilog = "A map is a HEALPix, CAR, CEA or healsparse file, or FILE:COLUMN."
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add = parser.add_argument_group("temperature").add_argument
    add("--temperature", **several, required=True, help="a cleaned map, or one for each channel")
    add("--units", help=f"if the header has none: {', '.join(UNITS)}")
    add("--beam", **several, type=_number_or_path, help="of each map: FWHM in arcmin, or a table")
    add("--ivar", **several, help="inverse variances: one map, or one for each channel")
    add(
        "--max-noise",
        **several,
        help=f"cut above this, in µK arcmin; default: {MAX_NOISE} the median",
    )

    add = parser.add_argument_group("galaxies").add_argument
    add("--galaxies", **several, help="counts or overdensities, a map for each sample")
    add("--catalogue", **several, help="in place of maps: files with RA, DEC, Z and perhaps WEIGHT")
    add("--randoms", **several, help="catalogues that give the footprint and the completeness")
    add(
        "--columns",
        **several,
        metavar="ROLE=NAME",
        help="for ra, dec, z, weight, sample, velocity_weight or z_error",
    )
    add("--random-columns", **several, metavar="ROLE=NAME", help="default: the galaxies', if there")
    add("--estimator", choices=ESTIMATORS, help="default: galaxies, for a spectroscopic catalogue")
    add("--galaxy-kind", choices=guesses.KINDS, help="default: counts, if nowhere negative")
    either: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
    add(
        "--divide-by-mask",
        **either,
        help="the mask is the completeness; default: if they follow it",
    )
    add("--find-fillers", **either, default=True, help="constant or empty areas are unobserved")
    add("--templates", **several, help="maps of dust, stars or depth to project out")

    add = parser.add_argument_group("pixels and masks").add_argument
    add(
        "--pixel-averaged",
        nargs="+",
        default=(),
        choices=("temperature", "galaxies"),
        help="remove the pixel window from these; counts always lose it",
    )
    add(
        "--frame",
        **several,
        help="C, G or E: of the output, and of inputs that state none; or like catalogue=G",
    )
    add("--mask", help="a map or 'so'; only the sky that all masks and inputs cover is used")
    add("--temperature-mask", help="likewise, but never taken for the galaxies' completeness")
    add("--galaxy-mask", help="likewise")
    add(
        "--mask-threshold",
        type=float,
        default=0.0,
        help="observed above this share of the maximum; default: 0",
    )
    add(
        "--mask-widen",
        type=int,
        help="output pixels to drop at the edge; default: 1, or 0 by galaxy",
    )
    add(
        "--min-coverage",
        type=float,
        help="observed share that an output pixel needs; default: 1, or 0.8 among many holes",
    )

    add = parser.add_argument_group("output").add_argument
    add("--output", type=Path, required=True, help="its check sheet is NAME.check.png")
    add("--nside", type=int, default=64, help="of the output; default: 64")
    add(
        "--measured-weights",
        action="store_true",
        help="take the weights and N0 from the maps' own spectra",
    )
    add("--measured-noise", action="store_true", help="the same, with N0's pattern on the sky")
    add("--keep-galaxies", action="store_true", help="add the galaxy maps, for a joint fit")
    add("--null", choices=KINDS, help="make a map that should hold only noise, and test it")
    add("--components", type=Path, help="also write principal-component maps to this file")
    add(
        "--truth",
        type=Path,
        help="a simulation's velocity.fits: draws OUTPUT.png, truth against reconstruction",
    )


def run(arguments: argparse.Namespace) -> None:
    experiment, overwrite = options.experiment(arguments), arguments.overwrite
    picture = arguments.truth and arguments.output.with_suffix(".png")
    sheet = arguments.output.with_name(arguments.output.name.split(".fits")[0] + ".check.png")
    # A sheet whose maps were deleted describes nothing.
    ours = sheet.is_file() and FORMAT_LINE.encode() in sheet.read_bytes()[:1000]
    given = [x for name, x in vars(arguments).items() if name not in ("output", "components")]
    wanted = [arguments.output, arguments.components, picture]
    outputs = check_outputs([*wanted, sheet], given, overwrite=True)
    check_outputs([*wanted, None if ours else sheet], (), overwrite)
    if arguments.truth:
        truth = open_maps(arguments.truth)
        if "EXPECTED" not in truth.extensions or len(truth.columns) != experiment.n_bins:
            raise InputError(
                f"{truth.path} is not the velocity.fits of a simulation with these bins"
            )
    model = options.model(arguments, experiment)
    keywords = signature(reconstruct).parameters
    choices = {name: x for name, x in vars(arguments).items() if name in keywords}
    choices |= {"columns": _pairs(arguments.columns), "frame": _pairs(arguments.frame, "output")}
    choices["random_columns"] = _pairs(arguments.random_columns)
    maps = reconstruct(model, sheet=sheet, progress=True, **choices)
    maps.write(arguments.output, overwrite)
    if arguments.components:
        principal_component_maps(model, maps).write(arguments.components, overwrite)
    if arguments.truth:
        save(truth_against_reconstruction(maps, truth.extension("EXPECTED")), picture, overwrite)
    if maps.null:
        print(null_summary(maps.null))
    print("Wrote " + ", ".join(map(str, outputs)))


def _pairs(texts: list[str] | None, default: str = "") -> dict[str, str]:
    """KEY=VALUE pairs; a bare value belongs to the key `default`."""
    pairs = {}
    for text in texts or ():
        key, value = text.split("=", 1) if "=" in text else (default, text)
        if not key or key in pairs:
            raise InputError(f"'{text}': expected KEY=VALUE, with each key given once")
        pairs[key] = value
    return pairs


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)
