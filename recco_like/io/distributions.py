"""Redshift distributions, as surveys release them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recco_like import log
from recco_like.constants import Z_TOP
from recco_like.errors import InputError
from recco_like.io import columns as heads
from recco_like.io import files, sacc_files
from recco_like.io.tables import Table, read_table
from recco_like.numerics import Array

#: Redshifts, and dN/dz at them.
Curve = tuple[Array, Array]
#: The option nz_columns.
ColumnChoice = Sequence[int | str] | None

# What the names of columns say that they hold.
_COUNTS = r"^(n ?bin|n ?gals?|n ?obj\w*|n ?data|num\w*)\b(?! dens)|counts?\b|\bgal(s|axies)$|^hist"
_PER_Z = r"d ?n ?d ?z|density|pdf|^[np] ?(of )?z\b"
_VOLUME = r"\b(vol\w*|d?v)\b"
# A name that does not say which sample it is.
_UNQUALIFIED = r"^(d ?n ?d ?z|[np] ?(of )?z|n|density|pdf|counts?|n ?bin|n ?gals?)$"
# A total, or another version of the same sample.
_DERIVED = r"\b(all|total|tot|sum|raw|(un)?weighted|smooth(ed)?|fit(ted)?|model|normali[sz]ed)\b"

_REMEDY = "choose the samples with nz_columns"

#: A measured dN/dz may scatter below zero by this share of its peak.
_NEGATIVE_NOISE = 0.01


def read_nz(sources: str | Path | Sequence[str | Path], columns: ColumnChoice) -> Curve:
    """Increasing z and dN/dz (sample, z), each sample with unit integral.

    The samples of several files follow one another. `columns` lists each file's samples, by name
    or counted from 0, and may hold the redshift's too. A SACC file reads as a table of z and a
    column for each tracer.
    """
    if isinstance(sources, str | Path):
        sources = [sources]
    labelled: list[tuple[str, Curve]] = []
    for source in sources:
        if sacc_files.is_sacc(source):
            labelled += _from_sacc(source, columns)
        else:
            labelled += _from_table(source, columns)
        files.check_size(source, len(labelled), files.MAX_MAPS, "samples")
    labels = [label for label, _ in labelled]
    z, samples = _on_one_grid([curve for _, curve in labelled])

    # A histogram may have empty bins below zero.
    if z[0] < 0 < z[-1] and not np.any([n[z < 0] for n in samples]):
        from_zero = np.union1d(0, z[z > 0])
        samples = [np.interp(from_zero, z, n) for n in samples]
        z = from_zero
    return z, np.array([_normalised(label, z, n) for label, n in zip(labels, samples, strict=True)])


def _from_sacc(source: str | Path, columns: ColumnChoice) -> list[tuple[str, Curve]]:
    path, choices = files.split_choices(source)
    curves, galaxy_samples = sacc_files.read_distributions(path)
    # A table with no rows lets the user choose tracers in the same ways as columns.
    names = ("z", *curves)
    table = Table(str(path), np.zeros((0, len(names))), names, choice=":".join(choices) or None)
    chosen = [names[i] for i in _users_columns(table, columns, axis=[0])] or galaxy_samples
    if not chosen:
        raise heads.doubt(table, "the tracers do not say which are the galaxy samples", _REMEDY)
    log.inform(f"{path}: dN/dz from the tracers {', '.join(chosen)}")
    return [(f"{path}: the tracer {name}", curves[name]) for name in chosen]


def _from_table(source: str | Path, columns: ColumnChoice) -> list[tuple[str, Curve]]:
    """The samples of one table, each with its name for messages."""
    table = read_table(source, lambda name: heads.place(name, heads.REDSHIFT))
    table = heads.without_title(table, heads.REDSHIFT)
    axis = heads.read_axis(table, heads.REDSHIFT, "redshift")
    chosen, volume_column = _choose_samples(table, axis, columns)

    curves = []
    for i in chosen:
        values = table.column(i)
        if volume_column is not None:
            values = values * table.column(volume_column)
        n = values[axis.order] / _bin_widths(table, axis, i, are_counts=volume_column is not None)
        curves.append((f"{table.label}: {table.title(i)}", (axis.points, n)))

    account = f"{table.label}: {axis.account}; dN/dz from {table.title(*chosen)}"
    unused = [i for i in range(table.width) if i not in (*chosen, *axis.columns)]
    if volume_column is not None:
        account += f" times {table.title(volume_column)}"
    elif unused:
        account += f"; {table.title(*unused)} passed over"
    log.inform(account)
    return curves


def _choose_samples(
    table: Table, axis: heads.Axis, columns: ColumnChoice
) -> tuple[list[int], int | None]:
    """The columns of the samples, and any column of volumes that they must be multiplied by."""
    candidates = heads.value_columns(table, axis.columns)
    candidates = sorted(candidates + _lower_or_upper_samples(table, candidates, axis.columns))
    comoving = _comoving_densities(table, candidates)
    chosen = _users_columns(table, columns, axis.columns)
    if not candidates and not chosen:
        # With nothing else to read, a "weight" is the sum of the galaxies' weights.
        chosen = heads.value_columns(table, axis.columns, f"{heads.ERRORS}|sigma|{_VOLUME}")
    for i in chosen:
        if i not in candidates or i in comoving:
            kind = "a comoving density" if i in comoving else "an error or a weight"
            log.warn(
                f"{table.label}: {table.title(i)} is read as dN/dz, but its name suggests {kind}; "
                "check nz_columns"
            )
    if chosen:
        return chosen, None

    volumes = _volume_columns(table)
    if candidates == comoving and len(comoving) == len(volumes) == 1:
        if axis.widths is None and _is_uneven(axis.points):
            raise heads.doubt(table, "the shells' widths are not given", "add their edges")
        return comoving, volumes[0]

    chosen = _samples_by_name(table, candidates, comoving)
    doubtful = heads.doubtful_asides(table, chosen + axis.columns)
    if doubtful:
        log.warn(
            f"{table.label}: {table.title(*doubtful)} not read as dN/dz, for the name or for "
            f"words among the numbers; {_REMEDY}"
        )
    return chosen, None


def _users_columns(table: Table, columns: ColumnChoice, axis: list[int]) -> list[int]:
    """The samples that the user chose, if any."""
    if table.choice is not None:
        if columns is not None:
            raise InputError(f"{table.label}: give either FILE:{table.choice} or nz_columns")
        columns = [table.choice]
    if columns is None:
        return []
    indices = [table.find(column, "nz_columns") for column in columns]
    chosen = [i for i in indices if i not in axis]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{table.label}: nz_columns must name each dN/dz column once, counted from 0"
        )
    return chosen


def _lower_or_upper_samples(table: Table, candidates: list[int], axis: list[int]) -> list[int]:
    """Columns named lower or upper that are samples, at lower or higher redshifts.

    They cross every other sample, which neither a bound of it nor its error would do.
    """
    if not candidates:
        return []
    samples = table.numbers[:, candidates]
    margin = 0.25 * samples.max(axis=0)
    crossing = []
    for i in heads.value_columns(table, axis, heads.ASIDES.replace("lower|upper|", "")):
        excess = table.numbers[:, [i]] - samples
        crosses = (excess.max(axis=0) > margin) & (excess.min(axis=0) < -margin)
        if i not in candidates and crosses.all():
            crossing.append(i)
    return crossing


def _volume_columns(table: Table) -> list[int]:
    return heads.named(table, _VOLUME, list(range(table.width)))


def _comoving_densities(table: Table, candidates: list[int]) -> list[int]:
    """The columns of galaxies per volume, which DESI names n(z) and BOSS nbar."""
    comoving = {i for i in candidates if "mpc" in table.name(i).lower()}
    comoving |= set(heads.named(table, "comoving", candidates))
    volumes = _volume_columns(table)
    counts = heads.named(table, _COUNTS, candidates)

    # Elsewhere n(z) means dN/dz, so it is suspect only in a table of shells.
    suspect_names = r"^n ?bar|^n ?z$|density$" if volumes or counts else r"^n ?bar"
    for i in heads.named(table, suspect_names, candidates):
        # No sample has 0.1 galaxies per (Mpc/h)³, and a histogram of shares sums to one.
        n = np.nan_to_num(table.numbers[:, i])
        if n.max() < 0.1 and abs(n.sum() - 1) > 0.01:
            comoving.add(i)

    # Whatever its name, a column that gives the counts when times the volume is a density.
    if volumes:
        for i in candidates:
            product = table.numbers[:, i] * table.numbers[:, volumes[0]]
            if any(np.allclose(product, table.numbers[:, j], rtol=0.02) for j in counts if j != i):
                comoving.add(i)
    return sorted(comoving)


def _samples_by_name(table: Table, candidates: list[int], comoving: list[int]) -> list[int]:
    """The samples of a table whose user chose none."""
    chosen = [i for i in candidates if i not in comoving]
    if not chosen:
        present = "only a comoving density" if comoving else "nothing named like a sample"
        raise heads.doubt(table, f"expected dN/dz or counts, and found {present}", _REMEDY)
    if len(chosen) == 1:
        return chosen
    if not table.names:
        _warn_of_volumes(table, chosen)
        return chosen

    unqualified = heads.named(table, _UNQUALIFIED, chosen)
    if len(chosen) == 2 and unqualified == chosen and _is_one_sample_twice(table, *chosen):
        return chosen[:1]
    names = {i: heads.bare_name(table.names[i]) for i in chosen}
    differ_only_by_numbers = len({re.sub(r" ?\d+", "", name) for name in names.values()}) == 1
    if not differ_only_by_numbers:
        if unqualified or heads.named(table, _DERIVED, chosen):
            raise heads.doubt(table, "the names leave doubt which columns are samples", _REMEDY)
    elif all(len(re.findall(r"\d+", name)) == 1 for name in names.values()):
        return sorted(chosen, key=lambda i: int(re.sub(r"\D", "", names[i])))
    return chosen


def _is_one_sample_twice(table: Table, first: int, second: int) -> bool:
    """Whether two columns of different names are in proportion, as counts and dN/dz are."""
    if table.name(first) == table.name(second):
        return False
    a = table.column(first)
    b = table.column(second)
    return np.allclose(a * b.sum(), b * a.sum(), rtol=0.01)


def _warn_of_volumes(table: Table, chosen: list[int]) -> None:
    """In a table with no header, a column that never falls is more likely a volume."""
    if len(table.numbers) < 10:
        return
    for i in chosen:
        values = table.column(i)
        if values[1] > 0 and (np.diff(values) >= 0).all():
            log.warn(
                f"{table.label}: {table.title(i)} is read as a sample, but never falls with "
                f"redshift; add a header, or {_REMEDY}"
            )


def _is_uneven(values: Array) -> bool:
    return bool(np.ptp(np.diff(values)) > 0.05 * np.diff(values).mean())


def _bin_widths(table: Table, axis: heads.Axis, column: int, are_counts: bool) -> Array | float:
    """What to divide a column by, for dN/dz in any normalisation."""
    if not _is_uneven(axis.points):
        return 1.0
    if not are_counts:
        if heads.named(table, _PER_Z, [column]):
            return 1.0
        are_counts = bool(heads.named(table, _COUNTS, [column]))
    if axis.widths is None:
        if are_counts:
            log.warn(
                f"{table.label}: {table.title(column)} is read as dN/dz, at uneven redshifts; if "
                "it holds counts in bins, add the columns z_low and z_high"
            )
        return 1.0
    if not are_counts or not axis.widths.all():
        raise InputError(
            f"{table.label}: the bins have unequal widths, so counts and dN/dz differ; name "
            f"{table.title(column)} 'counts' or 'dndz' in a header"
        )
    log.inform(f"{table.label}: the counts are divided by the bins' unequal widths")
    return axis.widths


def _on_one_grid(curves: list[Curve]) -> tuple[Array, list[Array]]:
    """Each curve at the redshifts of all of them. It is zero beyond its own."""
    grid = np.unique(np.concatenate([z for z, _ in curves]))
    cliffs = []
    for z, n in curves:
        for end, outwards in ((0, -1), (-1, 1)):
            neighbour = np.clip(np.searchsorted(grid, z[end]) + outwards, 0, grid.size - 1)
            # A straight line to the next point would add galaxies that are not there.
            if n[end] * abs(grid[neighbour] - z[end]) > 2e-3 * np.trapezoid(n, z):
                cliffs.append(z[end] + outwards * 1e-6)
    grid = np.union1d(grid, cliffs)
    return grid, [np.interp(grid, z, n, left=0, right=0) for z, n in curves]


def _normalised(label: str, z: Array, n: Array) -> Array:
    """dN/dz with unit integral, once it is known to make sense."""
    if z[0] < 0:
        raise InputError(f"{label} starts at the negative redshift {z[0]:g}")
    if not np.isfinite(n).all():
        raise InputError(f"{label} is not finite at z = {z[np.argmin(np.isfinite(n))]:g}")
    if (n < 0).any():
        cause = f"{label} is negative at z = {z[np.argmin(n)]:g}"
        if -n.min() > _NEGATIVE_NOISE * n.max():
            raise InputError(cause)
        if -n.min() > 1e-9 * n.max():
            log.warn(f"{cause}, by {-n.min() / n.max():.1e} of its peak; such values are read as 0")
        n = n.clip(min=0)
    if not n.any():
        raise InputError(f"{label} is zero everywhere")
    n = n / n.max()
    n = n / np.trapezoid(n, z)
    beyond = np.trapezoid(n * (z > Z_TOP), z)
    if beyond > 1e-3:
        raise InputError(
            f"{label} has {beyond:.1%} beyond z = {Z_TOP:g}, where the model ends; is the first "
            "column really redshift?"
        )
    return n
