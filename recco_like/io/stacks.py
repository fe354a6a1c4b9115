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

# How the names of the first two columns start.
_RADIUS = r"radi|theta|θ|aperture|r\b|r_"
_SIGNAL = r"signal|prof|t\b|t_|ksz|temp"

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
    sources = [source] if isinstance(source, str | Path) else list(source)
    if not 1 <= len(sources) <= 2 or not all(isinstance(name, str | Path) for name in sources):
        raise InputError(f"data: {source!r} is neither a file, nor a profile and its covariance")
    paths = [_present(name) for name in sources]
    matrix_source = sources[1] if len(sources) == 2 else None
    if _is_archive(paths[0]):
        stack = _from_archive(paths, matrix_source)
    else:
        stack = _from_table(sources[0], matrix_source, paths)
    _check(stack)
    return stack


def _present(source: str | Path) -> Path:
    try:
        return files.split_choices(source)[0]
    except InputError as error:
        raise InputError(f"{error}. {_RELEASES}") from None


def _is_archive(path: Path) -> bool:
    return zipfile.is_zipfile(path) or path.suffix.lower() == ".npz"


def _from_archive(paths: list[Path], matrix_source: str | Path | None) -> Stack:
    """The profile of either release."""
    arrays = _read_archive(paths[0])
    if arrays.keys() >= set(_WITH_COVARIANCE):
        if matrix_source is not None:
            raise InputError(f"{paths[0]} has its own covariance, so {paths[1]} would not be used")
        radii, signal, covariance = (arrays[name] for name in _WITH_COVARIANCE)
        return Stack(radii, signal, covariance, tuple(paths))
    if arrays.keys() >= set(_WITH_ERRORS):
        radii, signal, errors = (arrays[name] for name in _WITH_ERRORS)
        if matrix_source is None:
            matrix_source = _correlation_beside(paths[0])
            paths = [paths[0], matrix_source]
        covariance = _read_covariance(matrix_source, errors.ravel(), scale=1.0)
        return Stack(radii, signal, covariance, tuple(paths))
    raise InputError(
        f"{paths[0]}: it has the arrays {', '.join(arrays)}; expected "
        f"{', '.join(_WITH_COVARIANCE)}, or {', '.join(_WITH_ERRORS)}"
    )


def _from_table(source: str | Path, matrix_source: str | Path | None, paths: list[Path]) -> Stack:
    """A table whose rows hold the covariance too, unless there is a second file for that."""
    table = read_table(source)
    columns = _columns_in_order(table)
    n_radii = len(table.numbers)
    allowed_widths = (n_radii + 2,) if matrix_source is None else (2, 3)
    if len(columns) not in allowed_widths or table.choice:
        raise InputError(
            f"{source}: {n_radii} radii need {n_radii + 2} columns (the radius, the signal and a "
            f"row of the covariance), or 2 or 3 and a second file with the matrix; not "
            f"{len(columns)}"
        )
    radius_column, signal_column, *others = columns
    scale = units.factor(table.label, table.name(signal_column), "µK arcmin²")
    power = 2 if matrix_source is None else 1
    errors_or_covariance = np.array([_scaled(table, i, power, scale) for i in others]).T
    radii = table.column(radius_column)
    signal = scale * table.column(signal_column)
    if matrix_source is None:
        return Stack(radii, signal, errors_or_covariance, tuple(paths))
    covariance = _read_covariance(matrix_source, errors_or_covariance.ravel(), scale)
    return Stack(radii, signal, covariance, tuple(paths))


def _scaled(table: Table, index: int, power: int, scale: float) -> Array:
    """A column in this power of µK arcmin². If it states no unit, it has the signal's `scale`."""
    name = table.name(index)
    states_unit = re.search(r"\[.*[^\W\d]", name)
    if states_unit:
        factor = units.factor(table.label, name, f"µK^{power} arcmin^{2 * power}")
    else:
        factor = scale**power
    return table.column(index) * factor


def _read_covariance(source: str | Path, errors: Array, scale: float) -> Array:
    """From a matrix whose diagonal is one, or is the square of any `errors`, which may be empty."""
    path = _present(source)
    if _is_archive(path):
        arrays = _read_archive(path)
        matrix = arrays.get("cor", arrays.get("cov", np.empty((0, 0))))
        covariance = scale**2 * matrix
    else:
        table = read_table(source)
        matrix = table.values
        covariance = np.array([_scaled(table, i, 2, scale) for i in range(table.width)]).T

    fits_errors = matrix.shape == (errors.size, errors.size)
    is_correlation = matrix.ndim == 2 and np.allclose(np.diag(matrix), 1, atol=1e-4)
    if fits_errors and is_correlation:
        return matrix * outer_products(errors)
    if matrix.ndim == 2 and not errors.size and not is_correlation:
        return covariance
    if fits_errors and np.allclose(np.diag(covariance) / errors**2, 1, rtol=0.1):
        return covariance
    raise InputError(
        f"{source}: expected a correlation matrix for the profile's {errors.size} errors, or a "
        "covariance that agrees with them"
    )


def _columns_in_order(table: Table) -> list[int]:
    """The columns of the radius, the signal and the covariance, by any header; notes left out."""
    remaining = [i for i in range(table.width) if not (table.names and table.is_text(i))]
    names = {i: table.name(i).lower() for i in remaining}
    leading = []
    for pattern in (_RADIUS, _SIGNAL):
        matches = [i for i in remaining if re.match(pattern, names[i])]
        leading += matches if len(matches) == 1 else remaining[:1]
        remaining = [i for i in remaining if i not in leading]

    radius_name = names[leading[0]] if leading else ""
    if not leading or "pc" in radius_name or units.factor(table.label, radius_name, "arcmin") != 1:
        raise InputError(f"{table.label}: expected radii in arcmin, in {table.title(*leading[:1])}")

    def numbers_in_name(index: int) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", names[index])]

    return leading + sorted(remaining, key=numbers_in_name)


def _read_archive(path: Path) -> dict[str, Array]:
    """The arrays that we may use, as floats; the others only by name."""
    wanted = {*_WITH_COVARIANCE, *_WITH_ERRORS, "cor"}
    with (
        files.damage(path, "cannot be read as a NumPy archive"),
        path.open("rb") as file,
        np.lib.npyio.NpzFile(file, allow_pickle=False) as archive,
    ):
        size = sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())
        files.check_size(path, size, files.MAX_TEXT_BYTES, "bytes")
        return {
            name: archive[name].astype(float) if name in wanted else np.empty(0) for name in archive
        }


def _correlation_beside(profile: Path) -> Path:
    beside = profile.with_name(profile.name.replace("profile", "correlation"))
    if beside == profile or not beside.is_file():
        raise InputError(
            f"{profile} has errors but no covariance, and its points are correlated. Put the "
            "release's correlation matrix beside it, under the same name with 'correlation' for "
            "'profile', or give the pair as [profile, correlation]"
        )
    return beside


def _check(stack: Stack) -> None:
    radii = stack.radii
    covariance = stack.covariance
    path = " with ".join(map(str, stack.files))
    n_radii = radii.size
    shapes = (radii.shape, stack.signal.shape, covariance.shape)
    if shapes != ((n_radii,), (n_radii,), (n_radii, n_radii)):
        raise InputError(f"{path}: the radii, the signal and the covariance differ in size")
    is_finite = all(np.isfinite(array).all() for array in (radii, stack.signal, covariance))
    if not n_radii or not is_finite:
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
