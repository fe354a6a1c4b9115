"""Write the example Cobaya inputs, their data and the tutorial into a folder."""

import argparse
import shutil
from pathlib import Path

from recco_like.io.files import check_free, writing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)


def run(arguments: argparse.Namespace) -> None:
    package = Path(__file__).parents[1]
    # A wheel carries the examples inside the package; a checkout has them at its top.
    root = package / "examples" if (package / "examples").is_dir() else package.parent
    patterns = ("yaml/**/*.yaml", "data/*.*", "tutorial/*.py")
    sources = [path for pattern in patterns for path in sorted(root.glob(pattern))]
    targets = [
        check_free(arguments.folder / s.relative_to(root), arguments.overwrite) for s in sources
    ]
    for source, target in zip(sources, targets, strict=True):
        with writing(target, overwrite=True) as scratch:
            shutil.copyfile(source, scratch)
    print(f"Done. Next: cd {arguments.folder} && cobaya-run yaml/quickstart.yaml")
