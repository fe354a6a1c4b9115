"""Draw a chain's triangle plot, splines and stacked profiles, and tabulate its limits."""

import argparse
import logging
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from getdist.chains import WeightedSampleError
from matplotlib.figure import Figure

from recco_like.cli import options
from recco_like.cobaya.chains import Chain
from recco_like.data.record import FORMAT_LINE
from recco_like.errors import InputError, unknown_name
from recco_like.forecast import flow
from recco_like.io.files import check_outputs, write_text
from recco_like.likelihood.drawing import draw_panels
from recco_like.numerics import Array
from recco_like.plots import chain as chain_plots
from recco_like.plots import gas, posterior
from recco_like.plots.style import save

_TABULATED = r"(fsigma8_eff|snr_total|response_\d+|b_v_battaglia_\d+)$"
#: More would be slow to draw, and too small to read.
_MOST_DRAWN = 10
_FLOW = ("bulk_flow_x", "bulk_flow_y", "bulk_flow_z")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("chain", help="the chain's prefix, such as chains/quickstart")
    parser.add_argument(
        "--output", type=Path, help="the picture; default: CHAIN_triangle.png. Tables go beside it"
    )
    parser.add_argument(
        "--params",
        nargs="+",
        metavar="NAME",
        help="default: b_v_battaglia and the sampled ones; ten are drawn",
    )
    parser.add_argument(
        "--burn-in",
        type=float,
        help="share to leave out; default: 0.3 of mcmc's, unless post cut it",
    )
    parser.add_argument(
        "--goodness-of-fit", action="store_true", help="also compare the data with the best fit"
    )
    parser.add_argument(
        "--simulations",
        type=options.whole_number(20),
        default=200,
        help="for its p-values; default: 200",
    )
    parser.add_argument(
        "--seed", type=options.whole_number(0), default=0, help="of those; default: 0"
    )
    parser.add_argument(
        "--blind", action="store_true", help="show widths and p-values, and no parameter's value"
    )


def run(arguments: argparse.Namespace) -> None:
    # getdist takes a few rejections in a short chain for outliers. `Chain.check` tests the weights.
    logging.getLogger().addFilter(lambda record: "outlier fraction" not in str(record.msg))
    chain, overwrite = Chain(arguments.chain, arguments.burn_in), arguments.overwrite
    known = chain.samples.getParamNames().list()
    for name in arguments.params or ():
        if name not in (*known, *chain.sampled):
            raise InputError(unknown_name("parameter", name, known))
    quoted = [name for name in known if name.endswith(("b_v_battaglia", "fNL"))]
    names = list(dict.fromkeys(arguments.params or quoted + chain.sampled))
    drawn = names if arguments.params else sorted(names, key=lambda p: "_knot_" in p)[:_MOST_DRAWN]
    derived = [name for name in known if re.search(_TABULATED, name) and not arguments.params]
    picture = arguments.output or Path(f"{chain.prefix}_triangle.png")
    stem = str(picture.with_suffix("")).removesuffix("_triangle")
    makers = _further_outputs(chain, arguments)
    wanted = [picture, *(f"{stem}_{end}" for end in ("limits.txt", "limits.tex", *makers))]
    paths = check_outputs(wanted, chain.files, overwrite)
    chain.check(names)

    samples = chain.selected(names + derived, arguments.blind)
    truth = {} if arguments.blind else chain.truth()
    try:
        limits = posterior.limits_table(samples, names + derived, truth)
        contents: list[Figure | str] = [posterior.triangle(samples, drawn, truth), limits]
    except (np.linalg.LinAlgError, WeightedSampleError) as error:
        raise chain.too_short(error) from None
    if len(drawn) < len(names):
        print(f"The triangle has {len(drawn)} of {len(names)} parameters; --params chooses others.")
    if arguments.blind:
        print("Blind: each parameter is less its mean.")
    print(limits.partition("\n")[2])
    contents += [posterior.latex_table(samples, names + derived), *(f() for f in makers.values())]
    for path, content in zip(paths, contents, strict=True):
        if isinstance(content, str):
            write_text(path, content, overwrite)
        else:
            save(content, path, overwrite)
    print("Wrote", ", ".join(map(str, paths)))


def _further_outputs(
    chain: Chain, arguments: argparse.Namespace
) -> dict[str, Callable[[], Figure | str]]:
    """What makes each, by the end of its file's name. A blind run gets only the p-values."""

    @cache
    def report(name: str) -> tuple:
        found = chain.fit_report(name, arguments.simulations, arguments.seed)
        print(f"{name}: p = {found[0].p_value:.3f}")
        return found

    def stack(name: str) -> Figure:
        fit, profiles = chain.stack(name)
        chi_squared, points = fit.chi_squared(profiles).sum(), sum(map(len, profiles))
        print(f"{name}: best χ² = {chi_squared:.1f} for {points} points")
        return chain_plots.stacks(fit, profiles)

    def bulk_flow(vectors: Array) -> str:
        print(text := flow.measured_limits(vectors, weights))
        return f"{FORMAT_LINE}\n{text}\n"

    makers: dict[str, Callable[[], Figure | str]] = {}
    for name in (fits := chain.map_fits() if arguments.goodness_of_fit else []):
        end = "fit" + f"_{name}" * (len(fits) > 1)
        makers[f"{end}.txt"] = partial(lambda x: posterior.fit_table(report(x)[0]), name)
        if not arguments.blind:
            makers[f"{end}.png"] = partial(lambda x: draw_panels(report(x)[1], "best fit"), name)
    if arguments.blind:
        return makers
    if splines := chain.splines():
        makers["splines.png"] = partial(chain_plots.splines, splines)
    for name in (stacks := chain.stacks):
        makers["stack" + f"_{name}" * (len(stacks) > 1) + ".png"] = partial(stack, name)
    weights = chain.samples.weights
    for prefix, experiment, values in chain.by_theory():
        varied = {name: x for name, x in values.items() if np.ndim(x)}
        if gas.is_fitted(experiment, varied):
            makers[f"{prefix}gas.png"] = partial(gas.suppression, experiment, values, weights)
        if len(vectors := [varied[p] for p in _FLOW if p in varied]) == len(_FLOW):
            makers[f"{prefix}flow.txt"] = partial(bulk_flow, np.transpose(vectors))
    return makers
