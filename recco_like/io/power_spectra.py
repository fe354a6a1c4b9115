"""Other pipelines' tables of P_gv(k) and P_vv(k), with their covariances and windows.

Everything stays in the table's own units. A data vector has every band of the first spectrum, and
then every band of the next.
"""

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from recco_like.errors import InputError, unknown_name
from recco_like.io import files, power_units
from recco_like.io.columns import bare_name
from recco_like.io.streams import is_plain_text, open_stream
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array, outer_products

#: The keys of the option `columns`. The last three have one column for each spectrum.
ROLES = ("k_min", "k_max", "k", "value", "error", "template")
_OF_EACH_SPECTRUM = ROLES[3:]

# Rounded edges may overlap by this share of a band's width.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class PowerTable:
    """The bands that are fitted."""

    label: str
    k_min: Array  #: (band,)
    k_max: Array  #: (band,) equal to `k_min` if the table has only one k for each band
    values: Array  #: (row,)
    errors: Array | None  #: (row,)
    template: Array | None  #: (row,)
    #: The edges (2, band in the file), with those of the bands that are cut.
    all_edges: Array
    #: (row in the file,) whether it is fitted. Matrices are given over all the rows in the file.
    kept: Array
    length_unit: str | None  #: None if neither the file nor an option states it
    velocity_unit: str | None


def read_power_table(
    source: str | Path,
    columns: Mapping[str, Any],
    *,
    n_spectra: int = 1,
    with_template: bool = False,
    k_range: tuple[float, float] = (0.0, np.inf),
    length_unit: str | None = None,
    velocity_unit: str | None = None,
) -> PowerTable:
    """A table with one row for each band.

    Args:
        source: The file.
        columns: For each of the `ROLES`, a column's name or its number from 0; or a list with one
            for each spectrum. A role that is left out takes the column of its own name, if any.
        n_spectra: How many spectra are fitted.
        with_template: Whether a template is wanted.
        k_range: Only the bands that lie wholly inside are kept. The others may hold NaN.
        length_unit: The option, which must agree with what the file states.
        velocity_unit: Likewise.
    """
    table = read_table(source)
    if table.choice is not None:
        raise InputError(f"{source}: choose the columns with the option `columns`")
    indices = _find_columns(table, columns, n_spectra, with_template)
    edges = _band_edges(table, indices)
    slack = _ROUNDING * (edges[1] - edges[0])
    inside = (edges[0] >= k_range[0] - slack) & (edges[1] <= k_range[1] + slack)
    if not inside.any():
        raise InputError(
            f"{table.label}: k_min and k_max keep none of its bands, which cover k = "
            f"{edges.min():g} to {edges.max():g} in the table's own unit"
        )

    def vector(role: str) -> Array | None:
        if role not in indices:
            return None
        return np.concatenate([table.column(i, padding=~inside)[inside] for i in indices[role]])

    values = vector("value")
    errors = vector("error")
    assert values is not None
    if errors is not None and errors.min() <= 0:
        raise InputError(
            f"{table.label}: errors must be above zero, but {table.title(*indices['error'])} "
            f"has {errors.min():g}"
        )
    used = [index for role in indices.values() for index in role]
    spectra = [index for role in _OF_EACH_SPECTRUM for index in indices.get(role, [])]
    lengths = {table.title(i): power_units.stated_length(table, i) for i in used}
    velocities = {table.title(i): power_units.stated_velocity(table, i) for i in spectra}
    return PowerTable(
        label=table.label,
        k_min=edges[0, inside],
        k_max=edges[1, inside],
        values=values,
        errors=errors,
        template=vector("template"),
        all_edges=edges,
        kept=np.tile(inside, n_spectra),
        length_unit=_agreed(table, "length_unit", length_unit, lengths, power_units.LENGTH_UNITS),
        velocity_unit=_agreed(
            table, "velocity_unit", velocity_unit, velocities, power_units.VELOCITY_UNITS
        ),
    )


def read_covariance(source: str | Path | None, table: PowerTable) -> Array:
    """(row, row) of the kept rows: from a covariance, a correlation matrix, or the errors alone."""
    if source is None:
        if table.errors is None:
            raise InputError(
                f"{table.label}: give the option `covariance`, or the errors' column as "
                "columns: {error: NAME}"
            )
        return np.diag(table.errors**2)

    matrix = _read_array(source, "covariance", table)
    size = table.kept.size
    if matrix.shape != (size, size):
        raise InputError(
            f"covariance: {source} is {_shape(matrix)}, but {table.label} has {size} values, so "
            f"it must be {size} x {size}, with the bands that k_min and k_max cut"
        )
    matrix = matrix[np.ix_(table.kept, table.kept)]
    _check_covariance(matrix, source)
    diagonal = np.diag(matrix)
    is_correlation = np.allclose(diagonal, 1, atol=1e-4)
    if table.errors is None and is_correlation:
        raise InputError(
            f"covariance: {source} is a correlation matrix, so it needs the errors' column, as "
            "columns: {error: NAME}"
        )
    if table.errors is not None and is_correlation:
        matrix = matrix * outer_products(table.errors)
    elif table.errors is not None and not np.allclose(diagonal**0.5 / table.errors, 1, atol=0.05):
        raise InputError(
            f"covariance: the diagonal of {source} is not the square of the errors in "
            f"{table.label}; check that they have the same units and the same order"
        )
    return (matrix + matrix.T) / 2


def read_window(source: str | Path, table: PowerTable, n_spectra: int, n_k: int) -> Array:
    """(kept row, theory's row), for a theory with so many spectra and values of k."""
    matrix = _read_array(source, "window", table)
    shape = (table.kept.size, n_spectra * n_k)
    if matrix.shape != shape:
        raise InputError(
            f"window: {source} is {_shape(matrix)}, but must be {shape[0]} x {shape[1]}: a row "
            f"for each value in {table.label}, and {n_k} columns for each of the theory's "
            f"{n_spectra} spectra. If its columns are not the table's bands, give their k as "
            "`window_k`, and their spectra as `window_spectra`"
        )
    if not matrix[table.kept].any(axis=1).all():
        raise InputError(f"window: {source} has only zeros in the row of a band that is fitted")
    return matrix[table.kept]


def read_wavenumbers(source: str | Path | Sequence[float], table: PowerTable) -> Array:
    """(k,) the option `window_k`: a list, or a file with one column or one row."""
    if isinstance(source, str | Path):
        k = np.squeeze(_read_array(source, "window_k", table))
    else:
        try:
            k = np.array(source, dtype=float)
        except (TypeError, ValueError):
            k = np.zeros(0)
    if k.ndim != 1 or not k.size or not np.all(np.isfinite(k) & (k > 0)):
        raise InputError("window_k must be a list, or a file with one column, of k above zero")
    return k


def _find_columns(
    table: Table, columns: Mapping[str, Any], n_spectra: int, with_template: bool
) -> dict[str, list[int]]:
    """The indices of each role that the table fills."""
    for role in columns:
        if role not in ROLES:
            raise InputError(f"columns: {unknown_name('key', role, ROLES)}")
    if "template" in columns and not with_template:
        raise InputError("a template needs `template_at`, the values at which it was computed")
    given = dict(columns)
    optional = ["error"] if n_spectra == 1 else []
    if "k" not in given:
        optional += ["k_min", "k_max"]
    if with_template:
        optional.append("template")
    for role in (*optional, "value"):
        _take_namesake(table, role, given)
    if "k_min" not in given and "k_max" not in given:
        _take_namesake(table, "k", given)

    has_edges = "k_min" in given and "k_max" in given and "k" not in given
    has_centres = "k" in given and "k_min" not in given and "k_max" not in given
    missing = [] if has_edges or has_centres else ["either k_min and k_max, or k"]
    missing += [role for role in ("value",) if role not in given]
    if with_template and "template" not in given:
        missing.append("template, for `template_at`")
    if missing:
        raise InputError(
            f"{table.label}: the option `columns` must name {'; and '.join(missing)}. The table "
            f"has the {table.title(*range(table.width))}"
        )

    indices = {}
    for role, named in given.items():
        names = named if isinstance(named, list | tuple) else [named]
        needed = n_spectra if role in _OF_EACH_SPECTRUM else 1
        if len(names) != needed:
            raise InputError(f"columns: {role} needs {needed} column(s), not {len(names)}")
        indices[role] = [table.find(name, f"columns: {role}") for name in names]
    used = [index for role in indices.values() for index in role]
    for index in used:
        if used.count(index) > 1:
            raise InputError(f"{table.label}: `columns` uses {table.title(index)} twice")
    return indices


def _take_namesake(table: Table, role: str, given: dict[str, Any]) -> None:
    """A role that the user left out gets the one column that has its name."""
    matches = [i for i, name in enumerate(table.names) if bare_name(name) == bare_name(role)]
    if role not in given and len(matches) == 1:
        given[role] = matches[0]


def _band_edges(table: Table, indices: Mapping[str, list[int]]) -> Array:
    """(2, band), in the order of the file."""
    if "k" in indices:
        k = table.column(indices["k"][0])
        if k.min() <= 0 or np.unique(k).size < k.size:
            raise InputError(
                f"{table.label}: k, in {table.title(*indices['k'])}, must be above zero, and no "
                "band may appear twice"
            )
        return np.array([k, k])

    low = table.column(indices["k_min"][0])
    high = table.column(indices["k_max"][0])
    for start, end in zip(low, high, strict=True):
        if not 0 <= start < end:
            raise InputError(
                f"{table.label}: a band runs from k = {start:g} to {end:g}; need 0 <= k_min < k_max"
            )
    order = np.argsort(low)
    for first, second in pairwise(order):
        if high[first] - low[second] > _ROUNDING * (high[first] - low[first]):
            raise InputError(
                f"{table.label}: the bands k = {low[first]:g} to {high[first]:g} and "
                f"{low[second]:g} to {high[second]:g} overlap, so their modes would count twice"
            )
    return np.array([low, high])


def _agreed(
    table: Table,
    option: str,
    given: str | None,
    stated: Mapping[str, str | None],
    choices: tuple[str, str],
) -> str | None:
    """The one unit that an option and the columns' names state. `choices` start with our own."""
    if given is not None and given not in choices:
        raise InputError(f"{option} must be '{choices[0]}' or '{choices[1]}', not {given!r}")
    statements = {unit: where for where, unit in stated.items() if unit is not None}
    if given is not None:
        statements[given] = f"the option {option}"
    if len(statements) > 1:
        conflict = ", but ".join(f"{where} has {unit}" for unit, where in statements.items())
        raise InputError(f"{table.label}: the units disagree: {conflict}")
    if statements:
        return next(iter(statements))
    if power_units.comments_mention(table, choices[1]):
        raise InputError(
            f"{table.label}: it speaks of {choices[1]}, but the columns that are used state no "
            f"unit; give the option {option}"
        )
    return None


def _check_covariance(matrix: Array, source: str | Path) -> None:
    diagonal = np.diag(matrix)
    if diagonal.min() <= 0:
        raise InputError(f"covariance: {source} is not positive definite: see its diagonal")
    correlation = matrix / outer_products(np.sqrt(diagonal))
    if np.abs(correlation - correlation.T).max() > 1e-3:
        raise InputError(f"covariance: {source} is not symmetric")
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest < 1e-12:
        raise InputError(
            f"covariance: {source} is not positive definite: its correlation matrix has the "
            f"eigenvalue {smallest:.2g}. It may be rounded too far, or be from too few simulations"
        )


def _read_array(source: str | Path, option: str, data: PowerTable) -> Array:
    """A matrix as it is stored: as text, a FITS image, a .npy file, or FILE.npz:NAME."""
    path, choices = files.split_choices(source)
    if zipfile.is_zipfile(path) or path.suffix.lower() in (".npy", ".npz"):
        array = _from_numpy(path, ":".join(choices))
    else:
        array = _from_image(source, path)
    if array is None:
        array = _from_table(source, option, data)
    if not np.isfinite(array).all():
        raise InputError(f"{option}: {source} has entries that are not finite")
    return np.atleast_2d(array)


def _from_numpy(path: Path, name: str) -> Array | None:
    with files.damage(path, "cannot be read as a NumPy array"):
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(stored, np.ndarray):
            with stored as archive:
                size = sum(entry.file_size for entry in archive.zip.infolist())
                files.check_size(path, size, files.MAX_TEXT_BYTES, "bytes")
                if not name and len(archive.files) == 1:
                    name = archive.files[0]
                if name not in archive.files:
                    raise InputError(
                        f"{path} has the arrays {', '.join(archive.files)}; choose one as FILE:NAME"
                    )
                stored = archive[name]
        files.check_size(path, stored.nbytes, files.MAX_TEXT_BYTES, "bytes")
        if np.iscomplexobj(stored):
            raise InputError(f"{path} is complex; give the real matrix, without any factor i")
        return np.array(stored, dtype=float)


def _from_image(source: str | Path, path: Path) -> Array | None:
    """None if the file holds a table. `read_table` may transpose an image, so it cannot serve."""
    if is_plain_text(path):
        return None
    stream, _ = open_stream(source, bool)
    if stream.names != [""]:
        return None
    return np.array(next(iter(stream.blocks(stream.names, 10**5)))[0].data, dtype=float)


def _from_table(source: str | Path, option: str, data: PowerTable) -> Array:
    table = read_table(source)
    wanted = list(range(table.width))
    if table.choice is not None:
        wanted = [table.find(table.choice, option)]
    if option == "window_k":
        stated = power_units.stated_length(table, wanted[0])
        if stated not in (None, data.length_unit):
            raise InputError(f"window_k: {source} is in {stated}, but {data.label} is not")
    return np.column_stack([table.column(index) for index in wanted])


def _shape(matrix: Array) -> str:
    return " x ".join(map(str, matrix.shape))
