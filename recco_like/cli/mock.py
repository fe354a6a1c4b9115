"""Draw velocity maps, or their spectra, from the predicted covariance."""

import argparse
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np

from recco_like.cli import options
from recco_like.errors import InputError
from recco_like.io.files import check_outputs
from recco_like.io.masks import load_mask, mask_frame
from recco_like.io.sacc_files import is_sacc, write_band_powers
from recco_like.io.velocity_maps import VelocityMaps
from recco_like.numerics import Array
from recco_like.simulation.mock import mock_band_powers, mock_maps

_FOR_MAPS = ("nside", "map_lmax", "mask")
_FOR_SPECTRA = ("L_max", "band_width", "unbinned", "f_sky")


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
        "--nside", type=options.whole_number(1), help="default: that of an experiment's maps, or 64"
    )
    maps.add_argument("--map-lmax", type=int, help="band limit; default: twice the nside")
    maps.add_argument(
        "--mask", help="a HEALPix file or 'so'; default: the footprint of an experiment's maps"
    )
    spectra = parser.add_argument_group("spectra")
    spectra.add_argument("--L-max", type=options.whole_number(1), help="default: 60")
    spectra.add_argument("--f-sky", type=float, help="default: 1")
    binning = spectra.add_mutually_exclusive_group()
    binning.add_argument("--band-width", type=options.whole_number(1), help="default: 10")
    binning.add_argument("--unbinned", action="store_true", default=None, help="for PCLikelihood")


def run(arguments: argparse.Namespace) -> None:
    experiment, truth = options.experiment(arguments), options.assignments(arguments.param)
    given = arguments.experiment, arguments.mask
    output = check_outputs([arguments.output], given, arguments.overwrite)[0]
    spectra = ".sacc" in output.suffixes
    for name in _FOR_MAPS if spectra else _FOR_SPECTRA:
        if getattr(arguments, name) is not None:
            kind = "maps, not for" if spectra else "spectra, which need"
            raise InputError(f"--{name.replace('_', '-')} is for {kind} an output named NAME.sacc")
    seed, galaxies = arguments.seed, arguments.galaxies
    if spectra:
        L_max, f_sky = arguments.L_max or 60, 1.0 if arguments.f_sky is None else arguments.f_sky
        width = None if arguments.unbinned else arguments.band_width or min(10, L_max)
        model = options.model(arguments, experiment)
        bands = mock_band_powers(model, truth, seed, L_max, width, f_sky, galaxies)
        write_band_powers(output, bands, arguments.overwrite)
    else:
        nside, frame, weights = _sky(arguments, experiment.estimator_file)
        model = options.model(arguments, experiment)
        maps = mock_maps(model, truth, seed, nside, arguments.map_lmax, galaxies, frame)
        masked = replace(maps, maps=np.where(weights > 0, maps.maps, np.nan))
        masked.write(output, arguments.overwrite)
    print(f"Wrote {output}")


def _sky(arguments: argparse.Namespace, data: Path | None) -> tuple[int, str | None, Array]:
    """The nside, the frame and the mask. Those of an experiment's own maps are the defaults."""
    stated = arguments.nside and arguments.mask is not None
    own = None if stated or data is None or is_sacc(data) else VelocityMaps.read(data)
    nside = arguments.nside or (64 if own is None else own.nside)
    if arguments.mask is not None:
        frame = mask_frame(arguments.mask)
        return nside, frame, load_mask(arguments.mask, nside, frame)
    if own is None:
        return nside, None, np.ones(1)
    seen = np.isfinite(own.maps[0]) * (1.0 if own.weights is None else 1.0 * (own.weights > 0))
    return nside, own.frame, hp.ud_grade(seen, nside) > 0.5
