"""Write the example Cobaya inputs, their data and the tutorial into a folder."""

import argparse
from pathlib import Path

from recco_like.starter import write_examples


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)


def run(arguments: argparse.Namespace) -> None:
    index = write_examples(arguments.folder, overwrite=arguments.overwrite)[0]
    print(f"{index} says which example to start from.")
    print(f"Next: cd {arguments.folder} && cobaya-run yaml/quickstart.yaml")
