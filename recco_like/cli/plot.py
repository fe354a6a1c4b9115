"""Draw a chain's triangle plot, splines and stacked profiles, and tabulate its limits."""

import argparse
import re
from pathlib import Path

from recco_like.cli import options
from recco_like.cobaya.chains import Chain
from recco_like.errors import InputError, unknown_name
from recco_like.io.files import check_free, write_text
from recco_like.plots import chain as chain_plots
from recco_like.plots import posterior
from recco_like.plots.style import save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("chain", help="the chain's prefix, such as chains/quickstart")
    parser.add_argument(
        "--output", type=Path, help="the picture; default: CHAIN_triangle.png. Tables go beside it"
    )
    parser.add_argument("--params", nargs="+", metavar="NAME", help="default: the sampled ones")
    parser.add_argument(
        "--burn-in", type=float, help="share to leave out; default: 0.3, or 0 for a nested sampler"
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


def run(arguments: argparse.Namespace) -> None:
    chain, overwrite = Chain(arguments.chain, arguments.burn_in), arguments.overwrite
    known = chain.samples.getParamNames().list()
    for name in arguments.params or ():
        if name not in known:
            raise InputError(unknown_name("parameter", name, known))
    picture = arguments.output or Path(f"{chain.prefix}_triangle.png")
    stem = str(picture.with_suffix("")).removesuffix("_triangle")
    table = Path(f"{stem}_limits.txt")
    splines = chain.splines()
    drawn = {"fit": arguments.goodness_of_fit, "stack": chain.has_stacks, "splines": splines}
    patterns = [f"{Path(stem).name}_{kind}*" for kind, wanted in drawn.items() if wanted]
    earlier = [path for pattern in patterns for path in Path(stem).parent.glob(pattern)]
    earlier = [path for path in earlier if path.suffix == ".png" or "_fit" in path.name]
    for path in (picture, table, *earlier):
        check_free(path, overwrite)

    truth = chain.truth()
    derived = [name for name in known if re.search(r"(fsigma8_eff|snr_total|response_\d+)$", name)]
    limits = posterior.limits_table(
        chain.samples, arguments.params or chain.sampled + derived, truth
    )
    save(
        posterior.triangle(chain.samples, arguments.params or chain.sampled, truth),
        picture,
        overwrite,
    )
    write_text(table, limits, overwrite)
    print(limits.partition("\n")[2], f"Wrote {picture} and {table}", sep="\n")
    if splines:
        save(chain_plots.splines(splines), f"{stem}_splines.png", overwrite)
        print(f"Wrote {stem}_splines.png")
    stacks = chain.stacks() if chain.has_stacks else {}
    for name, (fit, profiles) in stacks.items():
        path = f"{stem}_stack" + f"_{name}" * (len(stacks) > 1)
        save(chain_plots.stacks(fit, profiles), f"{path}.png", overwrite)
        chi_squared, points = fit.chi_squared(profiles).sum(), sum(map(len, profiles))
        print(f"{name}: best χ² = {chi_squared:.1f} for {points} points. Wrote {path}.png")
    if arguments.goodness_of_fit:
        reports = chain.fit_reports(arguments.simulations, arguments.seed)
        for name, report in reports.items():
            path = f"{stem}_fit" + f"_{name}" * (len(reports) > 1)
            save(posterior.goodness_of_fit(report), f"{path}.png", overwrite)
            write_text(f"{path}.txt", posterior.fit_table(report), overwrite)
            print(f"{name}: p = {report.p_value:.3f}. Wrote {path}.png and {path}.txt")
