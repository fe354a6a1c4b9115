"""Show or clear the tables that are kept between runs."""

import argparse

from recco_like import cache


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="remove every table")
    parser.epilog = (
        "Set RECCO_LIKE_CACHE to another folder, or to 'off', and RECCO_LIKE_CACHE_MB to the limit."
    )


def run(arguments: argparse.Namespace) -> None:
    print(cache.table_cache(clear=arguments.clear))
