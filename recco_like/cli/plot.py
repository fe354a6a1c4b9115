"""Draw a chain's posterior and its best fit, and tabulate its limits; or compare several chains."""

import argparse
from pathlib import Path

from recco_like.cli import options
from recco_like.cobaya.chains import load_chain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "chain",
        nargs="+",
        help="the chain's prefix, such as chains/quickstart; several are overlaid and compared",
    )
    parser.add_argument(
        "--output", type=Path, help="the picture; default: CHAIN_triangle.png. Tables go beside it"
    )
    parser.add_argument(
        "--params",
        nargs="+",
        metavar="NAME",
        help="default: the sampled ones and the derived ones that one would quote; ten are drawn",
    )
    parser.add_argument(
        "--burn-in",
        type=float,
        help="share to leave out; default: 0.3 of mcmc's, unless post cut it",
    )
    parser.add_argument(
        "--goodness-of-fit", action="store_true", help="also give each likelihood's p-value"
    )
    parser.add_argument(
        "--simulations",
        type=options.whole_number(20),
        default=200,
        help="for the p-value of maps on a cut sky; default: 200",
    )
    parser.add_argument(
        "--seed", type=options.whole_number(0), default=0, help="of those; default: 0"
    )
    parser.add_argument(
        "--blind", action="store_true", help="show widths and p-values, and no parameter's value"
    )


def run(arguments: argparse.Namespace) -> None:
    result = load_chain(
        *arguments.chain,
        burn_in=arguments.burn_in,
        params=arguments.params,
        blind=arguments.blind,
        goodness_of_fit=arguments.goodness_of_fit,
        simulations=arguments.simulations,
        seed=arguments.seed,
    )
    paths = result.write(arguments.output, arguments.overwrite)
    print(result)
    print("Wrote", ", ".join(map(str, paths)))
