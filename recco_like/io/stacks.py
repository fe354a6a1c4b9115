"""Measured profiles of the stacked kSZ signal."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io import files, units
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

    A row has the radius, the signal, and then that row of the covariance. Or a second file holds
    the covariance or the correlation matrix, and a row may end in the signal's error. The
    correlation of *_profile.npz is found beside it, as *_correlation.npz.
    """
    given = [source] if isinstance(source, str | Path) else list(source)
    if not 1 <= len(given) <= 2 or not all(isinstance(one, str | Path) for one in given):
        raise InputError(f"data: {source!r} is neither a file, nor a profile and its covariance")
    paths = [_present(one) for one in given]
    if not _is_archive(paths[0]):
        radii, signal, rest, scale = _from_table(given[0], len(given) > 1)
    elif set(_WITH_COVARIANCE) <= (arrays := _arrays(paths[0])).keys():
        if len(given) > 1:
            raise InputError(f"{paths[0]} has its own covariance, so {paths[1]} would not be used")
        radii, signal, rest, scale = *(arrays[name] for name in _WITH_COVARIANCE), 1.0
    elif set(_WITH_ERRORS) <= arrays.keys():
        radii, signal, rest, scale = *(arrays[name] for name in _WITH_ERRORS), 1.0
        if len(given) == 1:
            paths.append(_correlation_beside(paths[0]))
            given.append(paths[1])
    else:
        raise InputError(
            f"{paths[0]}: it has the arrays {', '.join(arrays)}; expected "
            f"{', '.join(_WITH_COVARIANCE)}, or {', '.join(_WITH_ERRORS)}"
        )
    covariance = _covariance(given[1], rest.ravel(), scale) if len(given) > 1 else rest
    return _checked(Stack(radii, signal, covariance, tuple(paths)))


def _present(source: str | Path) -> Path:
    try:
        return files.split_choices(source)[0]
    except InputError as error:
        raise InputError(f"{error}. {_RELEASES}") from None


def _is_archive(path: Path) -> bool:
    return zipfile.is_zipfile(path) or path.suffix.lower() == ".npz"


def _from_table(source: str | Path, paired: bool) -> tuple[Array, Array, Array, float]:
    """The radii, the signal, its errors if `paired` or else its covariance, and its factor."""
    table = read_table(source)
    order, count = _in_order(table), len(table.numbers)
    if len(order) not in ((2, 3) if paired else (count + 2,)) or table.choice:
        raise InputError(
            f"{source}: {count} radii need {count + 2} columns (the radius, the signal and a row "
            f"of the covariance), or 2 or 3 and a second file with the matrix; not {len(order)}"
        )
    scale = units.factor(table.label, table.name(order[1]), "µK arcmin²")
    rest = [_scaled(table, i, 1 if paired else 2, scale) for i in order[2:]]
    return table.column(order[0]), scale * table.column(order[1]), np.array(rest).T, scale


def _scaled(table: Table, index: int, power: int, scale: float) -> Array:
    """A column of errors or covariances. If it states no unit, it follows the signal."""
    name, unit = table.name(index), f"µK^{power} arcmin^{2 * power}"
    stated = re.search(r"\[.*[^\W\d]", name)
    return table.column(index) * (units.factor(table.label, name, unit) if stated else scale**power)


def _covariance(source: str | Path, errors: Array, scale: float) -> Array:
    """From a matrix whose diagonal is one, or is the square of any errors."""
    if _is_archive(path := _present(source)):
        arrays = _arrays(path)
        matrix = arrays.get("cor", arrays.get("cov", np.empty((0, 0))))
        covariance = scale**2 * matrix
    else:
        table = read_table(source)
        matrix = table.values
        covariance = np.array([_scaled(table, i, 2, scale) for i in range(table.width)]).T
    if matrix.shape == (errors.size,) * 2 and np.allclose(np.diag(matrix), 1, atol=1e-4):
        return matrix * outer_products(errors)
    if matrix.ndim == 2 and not errors.size and not np.allclose(np.diag(matrix), 1, atol=1e-4):
        return covariance
    if matrix.shape == (errors.size,) * 2 and np.allclose(np.diag(covariance) / errors**2, 1, 0.1):
        return covariance
    raise InputError(
        f"{source}: expected a correlation matrix for the profile's {errors.size} errors, or a "
        "covariance that agrees with them"
    )


def _in_order(table: Table) -> list[int]:
    """The columns of the radius, the signal and the covariance, by any header; notes left out."""
    rest = [i for i in range(table.width) if not (table.names and table.is_text(i))]
    names = {i: table.name(i).lower() for i in rest}
    first = []
    for pattern in (_RADIUS, _SIGNAL):
        found = [i for i in rest if re.match(pattern, names[i])]
        first += found if len(found) == 1 else rest[:1]
        rest = [i for i in rest if i not in first]
    radius = names[first[0]] if first else ""
    if not first or "pc" in radius or units.factor(table.label, radius, "arcmin") != 1:
        raise InputError(f"{table.label}: expected radii in arcmin, in {table.title(*first[:1])}")
    return first + sorted(rest, key=lambda i: [int(n) for n in re.findall(r"\d+", names[i])])


def _arrays(path: Path) -> dict[str, Array]:
    """Those that we may use, as floats; the others only by name."""
    wanted = {*_WITH_COVARIANCE, *_WITH_ERRORS, "cor"}
    damage = files.damage(path, "cannot be read as a NumPy archive")
    with damage, path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
        files.check_size(path, size, files.MAX_TEXT_BYTES, "bytes")
        return {n: arrays[n].astype(float) if n in wanted else np.empty(0) for n in arrays}


def _correlation_beside(profile: Path) -> Path:
    beside = profile.with_name(profile.name.replace("profile", "correlation"))
    if beside == profile or not beside.is_file():
        raise InputError(
            f"{profile} has errors but no covariance, and its points are correlated. Put the "
            "release's correlation matrix beside it, under the same name with 'correlation' for "
            "'profile', or give the pair as [profile, correlation]"
        )
    return beside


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
    if np.abs(stack.signal).max() + np.sqrt(covariance.max()) < 1e-4:
        log.warn(f"{path}: this is too faint for µK arcmin²; state its unit, as in 'T [uK sr]'")
    log.inform(f"{path}: a stack at {radii.size} radii, {radii[0]:g}' to {radii[-1]:g}'")
    return stack
