"""The examples that come with the package, for a user to start from."""

import shutil
from pathlib import Path

from recco_like.io.files import check_free, writing

_PATTERNS = ("yaml/**/*.yaml", "data/*.*", "tutorial/*.*")

# The index lies beside the Cobaya inputs here, and at the top of the user's folder.
_INDEX = "yaml/README.md"


def write_examples(folder: str | Path, overwrite: bool = False) -> list[Path]:
    """Writes the example Cobaya inputs, their data and the tutorial into a folder.

    This is `recco-like init`. The folder's EXAMPLES.md says which example and preset to start
    from. If one of the files exists already, none is written.

    Args:
        folder: Where they go. It is made if it does not exist.
        overwrite: Replace files of the same names.

    Returns:
        The files that were written, with the index first.
    """
    root = _examples_root()
    sources = {Path(folder, "EXAMPLES.md"): root / _INDEX}
    for pattern in _PATTERNS:
        for source in sorted(root.glob(pattern)):
            sources[Path(folder, source.relative_to(root))] = source

    targets = [check_free(target, overwrite) for target in sources]
    for source, target in zip(sources.values(), targets, strict=True):
        with writing(target, overwrite=True) as scratch:
            shutil.copyfile(source, scratch)
    return targets


def _examples_root() -> Path:
    """A wheel carries the examples inside the package, and a checkout has them at its top."""
    package = Path(__file__).parent
    if (package / "examples").is_dir():
        return package / "examples"
    return package.parent
