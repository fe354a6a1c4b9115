"""Draw velocity maps, or their spectra, from the predicted covariance."""

import argparse
from pathlib import Path

from recco_like.cli import options
from recco_like.errors import InputError
from recco_like.io.files import check_outputs
from recco_like.simulation import mock


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_experiment(parser)
    options.add_realisations(parser)
    options.add_truth(parser)
    parser.add_argument(
        "--output",
        type=Path,
        required=True,
        help="NAME.fits or NAME.fits.gz for maps, NAME.sacc for spectra",
    )
    parser.add_argument("--galaxies", action="store_true", help="add the galaxy samples")

    maps = parser.add_argument_group("maps")
    maps.add_argument(
        "--nside",
        type=options.whole_number(1),
        help=f"default: that of an experiment's maps, or {mock.DEFAULT_NSIDE}",
    )
    maps.add_argument(
        "--map-lmax",
        type=int,
        help="band limit; default: that of an experiment's maps, or twice the nside",
    )
    maps.add_argument(
        "--mask", help="a HEALPix file or 'so'; default: the footprint of an experiment's maps"
    )

    spectra = parser.add_argument_group("spectra")
    whole = options.whole_number(1)
    spectra.add_argument("--L-max", type=whole, help=f"default: {mock.DEFAULT_L_MAX}")
    spectra.add_argument("--f-sky", type=float, help="default: 1")
    binning = spectra.add_mutually_exclusive_group()
    binning.add_argument("--band-width", type=whole, help=f"default: {mock.DEFAULT_BAND_WIDTH}")
    binning.add_argument("--unbinned", action="store_true", default=None, help="for PCLikelihood")


def run(arguments: argparse.Namespace) -> None:
    experiment = options.experiment(arguments)
    parameters = options.assignments(arguments.param)
    inputs = [arguments.experiment, arguments.mask]
    output = check_outputs([arguments.output], inputs, arguments.overwrite)[0]
    spectra = ".sacc" in output.suffixes

    flags = {name: getattr(arguments, name) for name in (*mock.FOR_MAPS, *mock.FOR_SPECTRA)}
    flags = {name: value for name, value in flags.items() if value is not None}
    for name in flags:
        flag = "--" + name.replace("_", "-")
        if spectra and name in mock.FOR_MAPS:
            raise InputError(f"{flag} is for maps, not for an output named NAME.sacc")
        if not spectra and name in mock.FOR_SPECTRA:
            raise InputError(f"{flag} is for spectra, which need an output named NAME.sacc")

    result = mock.make_mock(
        options.model(arguments, experiment),
        seed=arguments.seed,
        galaxies=arguments.galaxies,
        parameters=parameters,
        spectra=spectra,
        **flags,
    )
    result.write(output, arguments.overwrite)
    print(f"Wrote {output}")
