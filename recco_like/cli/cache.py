"""Show or clear the tables that are kept between runs."""

import argparse

from recco_like import cache


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="remove every table")
    parser.epilog = (
        "Set RECCO_LIKE_CACHE to another folder, or to 'off', and RECCO_LIKE_CACHE_MB to the limit."
    )


def run(arguments: argparse.Namespace) -> None:
    if cache.folder() is None:
        print("No tables are kept; set RECCO_LIKE_CACHE to a folder to keep them.")
        return
    if arguments.clear:
        cache.trim(0)
    sizes = cache.entries().values()
    print(
        f"{cache.folder()}: {len(sizes)} tables, "
        f"{sum(sizes) / 1e6:.0f} of at most {cache.limit() / 1e6:.0f} MB"
    )
