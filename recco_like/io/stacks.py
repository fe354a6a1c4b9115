"""Measured profiles of the stacked kSZ signal."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array, outer_products

_RELEASES = (
    "The stacks of ACT DR6 x DESI are not shipped with this package: arXiv:2407.07152 releases "
    "those of the photometric LRGs, and arXiv:2503.19870 that of the spectroscopic ones. "
    "docs/gas.md says where to put them"
)

_RADIUS, _SIGNAL = r"radi|theta|θ|aperture|r\b|r_", r"signal|prof|t\b|t_|ksz|temp"

# The arrays of the two releases.
_WITH_COVARIANCE = ("theta_arcmins", "prof", "cov")
_WITH_ERRORS = ("R", "DESIxACT", "errors_DESIxACT")


@dataclass(frozen=True, eq=False)
class Stack:
    """One sample's profile."""

    radii: Array  #: (radius,) arcmin
    signal: Array  #: (radius,) µK arcmin²
    covariance: Array  #: (radius, radius)
    files: tuple[Path, ...]


def read_stack(source: str | Path | Sequence[str | Path]) -> Stack:
    """A profile from a published .npz file, or from a table with a row for each radius.

    A row has the radius, the signal, and then that row of the covariance. A profile with errors
    alone needs its correlation matrix: as a second file, or as *_correlation.npz beside
    *_profile.npz.
    """
    given = [source] if isinstance(source, str | Path) else list(source)
    if not 1 <= len(given) <= 2 or not all(isinstance(one, str | Path) for one in given):
        raise InputError(f"data: {source!r} is neither a file, nor a profile and its correlation")
    files = [_present(Path(one).expanduser()) for one in given]
    path = files[0]
    if not zipfile.is_zipfile(path) and path.suffix.lower() != ".npz":
        radii, signal, covariance = _from_table(path)
    elif set(_WITH_COVARIANCE) <= (arrays := _arrays(path)).keys():
        radii, signal, covariance = (arrays[name] for name in _WITH_COVARIANCE)
    elif set(_WITH_ERRORS) <= arrays.keys():
        radii, signal, errors = (arrays[name] for name in _WITH_ERRORS)
        files = [path, files[1] if len(files) > 1 else _correlation_beside(path)]
        covariance = _correlation(files[1], errors) * outer_products(errors)
        return _checked(Stack(radii, signal, covariance, tuple(files)))
    else:
        raise InputError(
            f"{path}: it has the arrays {', '.join(arrays)}; expected "
            f"{', '.join(_WITH_COVARIANCE)}, or {', '.join(_WITH_ERRORS)}"
        )
    if len(files) > 1:
        raise InputError(f"{path} has its own covariance, so {files[1]} would not be used")
    return _checked(Stack(radii, signal, covariance, (path,)))


def _present(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"{path}: no such file. {_RELEASES}")
    return path


def _from_table(path: Path) -> tuple[Array, Array, Array]:
    table = read_table(path)
    values = np.column_stack([table.column(i) for i in _in_order(table)])
    if values.shape[1] != len(values) + 2:
        raise InputError(
            f"{path}: {len(values)} radii need {len(values) + 2} columns (the radius, the signal "
            f"and a row of the covariance), not {values.shape[1]}"
        )
    return values[:, 0], values[:, 1], values[:, 2:]


def _in_order(table: Table) -> list[int]:
    """The columns of the radius, the signal and the covariance, by any header; notes left out."""
    rest = [i for i in range(table.width) if not (table.names and table.is_text(i))]
    names = {i: table.names[i].lower() if table.names else "" for i in rest}
    first = []
    for pattern in (_RADIUS, _SIGNAL):
        found = [i for i in rest if re.match(pattern, names[i])]
        first += found if len(found) == 1 else rest[:1]
        rest = [i for i in rest if i not in first]
    if not first or re.search(r"deg|arcsec|\brad\b|pc", names[first[0]]):
        raise InputError(f"{table.label}: expected radii in arcmin, in {table.title(*first[:1])}")
    return first + sorted(rest, key=lambda i: [int(n) for n in re.findall(r"\d+", names[i])])


def _arrays(path: Path) -> dict[str, Array]:
    """Those that we may use, as floats; the others only by name."""
    wanted = {*_WITH_COVARIANCE, *_WITH_ERRORS, "cor"}
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return {n: arrays[n].astype(float) if n in wanted else np.empty(0) for n in arrays}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as a NumPy archive: {error}") from None


def _correlation_beside(profile: Path) -> Path:
    beside = profile.with_name(profile.name.replace("profile", "correlation"))
    if beside == profile or not beside.is_file():
        raise InputError(
            f"{profile} has errors but no covariance, and its points are correlated. Put the "
            "release's correlation matrix beside it, under the same name with 'correlation' for "
            "'profile', or give the pair as [profile, correlation]"
        )
    return beside


def _correlation(path: Path, errors: Array) -> Array:
    matrix = _arrays(path).get("cor", np.empty(0))
    if matrix.shape != (errors.size,) * 2 or not np.allclose(np.diag(matrix), 1, atol=1e-4):
        raise InputError(f"{path}: expected `cor`, a correlation matrix of {errors.size} radii")
    return matrix


def _checked(stack: Stack) -> Stack:
    radii, covariance, path = stack.radii, stack.covariance, " with ".join(map(str, stack.files))
    if (stack.signal.shape, covariance.shape) != (radii.shape, 2 * radii.shape) or radii.ndim != 1:
        raise InputError(f"{path}: the radii, the signal and the covariance differ in size")
    if not (radii.size and all(np.isfinite(x).all() for x in (radii, stack.signal, covariance))):
        raise InputError(f"{path}: the profile is empty, or has a value that is not finite")
    if np.any(np.diff(radii, prepend=0) <= 0):
        raise InputError(f"{path}: the radii must be positive, and rise")
    scale = outer_products(np.sqrt(np.abs(np.diag(covariance))))
    if np.any(np.abs(covariance - covariance.T) > 1e-4 * scale):
        raise InputError(f"{path}: the covariance is not symmetric")
    if np.diag(covariance).min() <= 0 or np.linalg.eigvalsh(covariance / scale)[0] < 1e-12:
        raise InputError(f"{path}: the covariance is not positive definite")
    log.inform(f"{path}: a stack at {radii.size} radii, {radii[0]:g}' to {radii[-1]:g}'")
    return stack
