"""Measure the band powers of reconstructed maps, into a SACC file."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from recco_like.cli import options
from recco_like.data.velocity import VelocityMaps
from recco_like.errors import InputError
from recco_like.io.files import check_outputs
from recco_like.io.masks import load_mask
from recco_like.io.sacc_files import write_band_powers
from recco_like.likelihood.band_fit import SPECTRA
from recco_like.measure.band_powers import (
    L_MAX,
    Binning,
    Measurement,
    goodness,
    measure_band_powers,
)
from recco_like.measure.wavenumber_bands import K_MAX, measure_wavenumber_bands
from recco_like.plots.bandpowers import band_power_figure, wavenumber_figure
from recco_like.plots.style import save
from recco_like.theory.config.experiment import Experiment
from recco_like.theory.covariance.pipeline import MAX_L, check_multipoles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    whole = options.whole_number(1)
    options.add_realisations(parser)
    parser.add_argument("maps", help="from reconstruct --keep-galaxies, or mock --galaxies")
    parser.add_argument(
        "--output", type=Path, required=True, help="NAME.sacc; plots go to NAME.png"
    )
    parser.add_argument("--experiment", help="a YAML file or a preset; default: the maps' own")
    parser.add_argument(
        "--spectra", nargs="+", choices=SPECTRA, default=SPECTRA, help="default: all"
    )
    parser.add_argument("--L-min", type=whole, default=Binning.L_min, help="default: %(default)s")
    parser.add_argument("--L-max", type=whole, help=f"default: {L_MAX}, or all that --k-max needs")
    parser.add_argument(
        "--k-max",
        type=float,
        nargs="?",
        default=False,
        help=f"make bands in wavenumber up to this, in 1/Mpc; alone, up to {K_MAX} if resolved",
    )
    parser.add_argument("--blind", action="store_true", help="print and draw no measured amplitude")
    parser.add_argument("--band-width", type=whole, help="default: 10, or more if that is needed")
    parser.add_argument(
        "--covariance-from",
        nargs="+",
        metavar="SACC",
        help="take the covariance from these band powers of simulated skies",
    )
    parser.add_argument("--mask", help="a map or 'so', which multiplies the maps' own weights")
    purpose = "of the model in the covariance and the plot, such as b_v=0.4"
    options.add_assignments(parser, "--param", purpose)


def run(arguments: argparse.Namespace) -> None:
    in_k, picture = arguments.k_max is not False, arguments.output.with_suffix(".png")
    check_multipoles(arguments.L_min, arguments.L_max or (MAX_L if in_k else L_MAX))
    if in_k and arguments.band_width:
        raise InputError("--band-width is for bands in L; leave it out with --k-max")
    inputs = [arguments.maps, arguments.mask, arguments.experiment, arguments.covariance_from]
    output, picture = check_outputs([arguments.output, picture], inputs, arguments.overwrite)
    maps, parameters = VelocityMaps.read(arguments.maps), options.assignments(arguments.param)
    mask = None if arguments.mask is None else load_mask(arguments.mask, maps.nside, maps.frame)
    k_max = arguments.k_max if in_k else None
    binning = Binning(arguments.L_min, arguments.L_max, arguments.band_width, k_max)
    model = options.model(arguments, Experiment.load(arguments.experiment or arguments.maps))
    measure = measure_wavenumber_bands if in_k else measure_band_powers
    measured = measure(model, maps, arguments.maps, binning, arguments.spectra, mask, parameters)
    if arguments.covariance_from:
        measured = measured.with_covariance(arguments.covariance_from)
    print(*_summary(measured, arguments.blind), sep="\n")
    figure = (wavenumber_figure if in_k else band_power_figure)(measured, arguments.blind)
    write_band_powers(output, measured.bands, arguments.overwrite)
    save(figure, picture, arguments.overwrite)
    print(f"Wrote {output} and {picture}")


def _summary(measured: Measurement, blind: bool) -> Iterator[str]:
    found = {kind: measured.detection(kind) for kind in dict.fromkeys(measured.bands.kinds)}
    for kind, one in found.items():
        if kind in SPECTRA:
            yield f"{kind}: {one.blind if blind else one}"
        elif kind == "gv_even" or not blind:
            yield f"{kind}: {goodness(one.chi2, one.dof)}"
    if (difference := measured.difference()) is not None:
        yield f"Null test, the channels' difference in gv: {goodness(*difference)}"
    if "gv" in found and measured.battaglia is not None and not blind:
        value, error = (measured.battaglia * x for x in found["gv"][:2])
        yield f"b_v_battaglia = {value:.3f} ± {abs(error):.3f}, from gv with all else fixed"
