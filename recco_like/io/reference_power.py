"""The table of the spectra that another pipeline's filter assumed."""

import re
from pathlib import Path

import numpy as np

from recco_like import log
from recco_like.errors import InputError
from recco_like.io import power_units
from recco_like.io.columns import bare_name
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array

_FEWEST_ROWS = 4

_WAVENUMBER = r"^(k|ks|wave ?numbers?)\b"
_GALAXY_ELECTRON = r"\b(p ?k? ?)?(ge|eg)\b"
_GALAXY_GALAXY = r"\b(p ?k? ?)?gg(tot\w*)?\b"


def read_reference_power(source: str | Path, h: float) -> Array:
    """k, P_ge and, if the table has it, P_gg with its shot noise.

    A header may give the columns in any order; without one, that is their order. Of a table with
    several references, FILE:WORD takes the columns that have this word in their names, and
    FILE:COLUMN or FILE:COLUMN:COLUMN takes P_ge, and P_gg, by their whole names or their numbers.

    Args:
        source: The key `reference_power`.
        h: Converts a table that states that its lengths are in Mpc/h.

    Returns:
        (row, 2 or 3), with k rising and in 1/Mpc, and the spectra in Mpc³.
    """
    table = read_table(source)
    indices = _columns(table)
    if len(table.numbers) < _FEWEST_ROWS:
        raise InputError(f"{table.label}: reference_power needs at least {_FEWEST_ROWS} rows")
    values = np.column_stack([table.column(index) for index in indices])
    if values.min() <= 0:
        column = indices[int(np.argmin(values.min(axis=0)))]
        raise InputError(
            f"{table.label}: reference_power needs k and spectra above zero, and not their "
            f"logarithms, but {table.title(column)} goes down to {values.min():g}"
        )
    if values[0, 0] > values[-1, 0]:
        values = values[::-1]
    if (np.diff(values[:, 0]) <= 0).any():
        raise InputError(f"{table.label}: k, in {table.title(indices[0])}, repeats or turns back")

    units = _length_units(table, indices)
    lengths = np.array([power_units.length_in_mpc(unit, h) for unit in units])
    dimensions = np.array([-1, 3, 3][: len(indices)])
    log.inform(
        f"{table.label}: the reference is in {table.title(*indices)}, with lengths in {units[0]}"
    )
    return values * lengths**dimensions


def _length_units(table: Table, indices: list[int]) -> list[str]:
    """The unit of length of each column. One that states none follows the first that does."""
    stated = [power_units.stated_length(table, index) for index in indices]
    known = [unit for unit in stated if unit is not None]
    if not known and power_units.comments_mention(table, power_units.MPC_OVER_H):
        raise InputError(
            f"{table.label}: a comment speaks of Mpc/h, but no column states its unit; name them "
            "as in 'k [h/Mpc]' and 'P_ge [(Mpc/h)^3]'"
        )
    common = known[0] if known else power_units.MPC
    return [unit or common for unit in stated]


def _columns(table: Table) -> list[int]:
    """Those of k, P_ge and any P_gg."""
    numeric = [index for index in range(table.width) if not table.is_text(index)]
    wavenumbers = _matching(table, _WAVENUMBER, numeric) or numeric[:1]
    others = [index for index in numeric if index != wavenumbers[0]]
    if table.choice is not None:
        others = _chosen(table, table.choice, others)

    electrons = _matching(table, _GALAXY_ELECTRON, others)
    galaxies = _matching(table, _GALAXY_GALAXY, others)
    if len(electrons) == 1 and len(galaxies) <= 1:
        return [wavenumbers[0], *electrons, *galaxies]
    if not electrons and len(others) in (1, 2) and galaxies in ([], others[1:]):
        return [wavenumbers[0], *others]
    raise InputError(
        f"{table.label}: reference_power needs k, one P_ge and at most one P_gg, but the table has "
        f"the {table.title(*range(table.width))}; choose them as FILE:P_ge_column:P_gg_column"
    )


def _chosen(table: Table, choice: str, among: list[int]) -> list[int]:
    """The columns that follow the file's name."""
    with_word = _matching(table, rf"\b{re.escape(bare_name(choice))}$", among)
    if ":" not in choice and not choice.isdigit() and with_word:
        return with_word
    return [table.find(column, "reference_power") for column in choice.split(":")]


def _matching(table: Table, pattern: str, among: list[int]) -> list[int]:
    return [index for index in among if re.search(pattern, bare_name(table.name(index)))]
