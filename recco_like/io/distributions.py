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

Curve = tuple[Array, Array]
Choice = Sequence[int | str] | None

_COUNTS = r"^(n ?bin|n ?gals?|n ?obj\w*|n ?data|num\w*)\b(?! dens)|counts?\b|\bgal(s|axies)$|^hist"
_PER_Z = r"d ?n ?d ?z|density|pdf|^[np] ?(of )?z\b"
_UNQUALIFIED = r"^(d ?n ?d ?z|[np] ?(of )?z|n|density|pdf|counts?|n ?bin|n ?gals?)$"
# A total, or another version of the same sample.
_DERIVED = r"\b(all|total|tot|sum|raw|(un)?weighted|smooth(ed)?|fit(ted)?|model|normali[sz]ed)\b"
_VOLUME = r"\b(vol\w*|d?v)\b"
_REMEDY = "choose the samples with nz_columns"

#: A measured dN/dz may scatter below zero by this share of its peak.
_NEGATIVE_NOISE = 0.01


def read_nz(sources: str | Path | Sequence[str | Path], columns: Choice) -> Curve:
    """Increasing z and dN/dz (sample, z), each sample with unit integral.

    The samples of several files follow one another. `columns` lists each file's samples, by name
    or counted from 0, and may hold the redshift's too. A SACC file reads as a table of z and a
    column for each tracer.
    """
    curves: list[tuple[str, Curve]] = []
    for source in [sources] if isinstance(sources, str | Path) else sources:
        read = _from_sacc if sacc_files.is_sacc(source) else _from_table
        curves += read(source, columns)
        files.check_size(source, len(curves), files.MAX_MAPS, "samples")
    z, samples = _on_one_grid([curve for _, curve in curves])
    if z[0] < 0 < z[-1] and not np.any([n[z < 0] for n in samples]):
        # A histogram may have empty bins below zero.
        above = np.union1d(0, z[z > 0])
        z, samples = above, [np.interp(above, z, n) for n in samples]
    pairs = zip(curves, samples, strict=True)
    return z, np.array([_normalised(label, z, n) for (label, _), n in pairs])


def _from_sacc(source: str | Path, columns: Choice) -> list[tuple[str, Curve]]:
    path, choices = files.split_choices(source)
    tracers, galaxies = sacc_files.read_distributions(path)
    names = ("z", *tracers)
    table = Table(str(path), np.zeros((0, len(names))), names, choice=":".join(choices) or None)
    chosen = [names[i] for i in _given(table, columns, [0])] or galaxies
    if not chosen:
        raise heads.doubt(table, "the tracers do not say which are the galaxy samples", _REMEDY)
    log.inform(f"{path}: dN/dz from the tracers {', '.join(chosen)}")
    return [(f"{path}: the tracer {name}", tracers[name]) for name in chosen]


def _from_table(source: str | Path, columns: Choice) -> list[tuple[str, Curve]]:
    table = read_table(source, lambda name: heads.place(name, heads.REDSHIFT))
    table = heads.without_title(table, heads.REDSHIFT)
    axis = heads.read_axis(table, heads.REDSHIFT, "redshift")
    offered = heads.value_columns(table, axis.columns)
    offered = sorted(offered + _not_bounds(table, offered, axis.columns))
    comoving = _comoving(table, offered)
    chosen = _given(table, columns, axis.columns)
    if not offered and not chosen:
        # With nothing else to read, a "weight" is the sum of the galaxies' weights.
        chosen = heads.value_columns(table, axis.columns, f"{heads.ERRORS}|sigma|{_VOLUME}")
    for i in chosen:
        if i not in offered or i in comoving:
            kind = "a comoving density" if i in comoving else "an error or a weight"
            log.warn(
                f"{table.label}: {table.title(i)} is read as dN/dz, but its name suggests {kind}; "
                "check nz_columns"
            )
    volumes = heads.named(table, _VOLUME, list(range(table.width)))
    scale, how = np.ones(len(table.numbers)), ""
    if not chosen and offered == comoving and len(offered) == len(volumes) == 1:
        if axis.widths is None and _uneven(axis.points):
            raise heads.doubt(table, "the shells' widths are not given", "add their edges")
        chosen, scale, how = offered, table.column(volumes[0]), f" times {table.title(*volumes)}"
    if not chosen:
        chosen = _samples(table, offered, comoving)
        if lost := heads.doubtful_asides(table, chosen + axis.columns):
            log.warn(
                f"{table.label}: {table.title(*lost)} not read as dN/dz, for the name or for "
                f"words among the numbers; {_REMEDY}"
            )
    curves = []
    for i in chosen:
        n = (table.column(i) * scale)[axis.order] / _widths(table, axis, i, counts=bool(how))
        curves.append((f"{table.label}: {table.title(i)}", (axis.points, n)))
    rest = [i for i in range(table.width) if i not in (*chosen, *axis.columns)]
    passed = f"; {table.title(*rest)} passed over" if rest and not how else ""
    log.inform(f"{table.label}: {axis.account}; dN/dz from {table.title(*chosen)}{how}{passed}")
    return curves


def _given(table: Table, columns: Choice, axis: list[int]) -> list[int]:
    """The samples that the user chose, if any."""
    if table.choice is not None and columns is not None:
        raise InputError(f"{table.label}: give either FILE:{table.choice} or nz_columns")
    columns = columns if table.choice is None else [table.choice]
    if columns is None:
        return []
    chosen = [i for column in columns if (i := table.find(column, "nz_columns")) not in axis]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{table.label}: nz_columns must name each dN/dz column once, counted from 0"
        )
    return chosen


def _not_bounds(table: Table, offered: list[int], axis: list[int]) -> list[int]:
    """The columns named lower or upper that cross every sample, so neither bound it nor give its
    error."""
    others = heads.value_columns(table, axis, heads.ASIDES.replace("lower|upper|", ""))
    samples = table.numbers[:, offered]

    def crosses(i: int) -> bool:
        excess, margin = table.numbers[:, [i]] - samples, 0.25 * samples.max(axis=0)
        return bool(((excess.max(axis=0) > margin) & (excess.min(axis=0) < -margin)).all())

    return [i for i in others if offered and i not in offered and crosses(i)]


def _comoving(table: Table, offered: list[int]) -> list[int]:
    """The columns of galaxies per volume, which DESI names n(z) and BOSS nbar."""
    found = {i for i in offered if table.names and "mpc" in table.names[i].lower()}
    found |= set(heads.named(table, "comoving", offered))
    has_volume = heads.named(table, _VOLUME, list(range(table.width)))
    shells = has_volume or heads.named(table, _COUNTS, offered)
    for i in heads.named(table, r"^n ?bar|^n ?z$|density$" if shells else r"^n ?bar", offered):
        # No sample has 0.1 galaxies per (Mpc/h)³, and a histogram of shares sums to one.
        n = np.nan_to_num(table.numbers[:, i])
        if n.max() < 0.1 and abs(n.sum() - 1) > 0.01:
            found.add(i)
    for counts in heads.named(table, _COUNTS, offered) if has_volume else []:
        for i in set(offered) - {counts}:
            product = table.numbers[:, i] * table.numbers[:, has_volume[0]]
            if np.allclose(product, table.numbers[:, counts], rtol=0.02):
                found.add(i)
    return sorted(found)


def _samples(table: Table, offered: list[int], comoving: list[int]) -> list[int]:
    """The samples of a table whose user chose none."""
    chosen = [i for i in offered if i not in comoving]
    if not chosen:
        found = "only a comoving density" if comoving else "nothing named like a sample"
        raise heads.doubt(table, f"expected dN/dz or counts, and found {found}", _REMEDY)
    if len(chosen) == 1:
        return chosen
    unqualified = heads.named(table, _UNQUALIFIED, chosen)
    if len(chosen) == 2 and unqualified == chosen and len(set(map(table.name, chosen))) == 2:
        first, second = (table.column(i) for i in chosen)
        if np.allclose(first * second.sum(), second * first.sum(), rtol=0.01):
            return chosen[:1]
    stems = [heads.stem(table.names[i]) for i in chosen if table.names]
    family = len({re.sub(r" ?\d+", "", stem) for stem in stems}) == 1
    if (unqualified or heads.named(table, _DERIVED, chosen)) and not family:
        raise heads.doubt(table, "the names leave doubt which columns are samples", _REMEDY)
    if family and all(len(re.findall(r"\d+", stem)) == 1 for stem in stems):
        return sorted(chosen, key=lambda i: int(re.sub(r"\D", "", heads.stem(table.names[i]))))
    for i in chosen:
        if not table.names and len(table.numbers) > 9 and _like_a_volume(table.column(i)):
            log.warn(
                f"{table.label}: {table.title(i)} is read as a sample, but never falls with "
                f"redshift; add a header, or {_REMEDY}"
            )
    return chosen


def _like_a_volume(values: Array) -> bool:
    return bool(values[1] > 0 and (np.diff(values) >= 0).all())


def _uneven(values: Array) -> bool:
    return bool(np.ptp(np.diff(values)) > 0.05 * np.diff(values).mean())


def _widths(table: Table, axis: heads.Axis, column: int, counts: bool) -> Array | float:
    """What to divide a column by, for dN/dz in any normalisation."""
    if not _uneven(axis.points) or (heads.named(table, _PER_Z, [column]) and not counts):
        return 1.0
    counts = counts or bool(heads.named(table, _COUNTS, [column]))
    if axis.widths is None:
        if counts:
            log.warn(
                f"{table.label}: {table.title(column)} is read as dN/dz, at uneven redshifts; if "
                "it holds counts in bins, add the columns z_low and z_high"
            )
        return 1.0
    if not counts or not axis.widths.all():
        raise InputError(
            f"{table.label}: the bins have unequal widths, so counts and dN/dz differ; name "
            f"{table.title(column)} 'counts' or 'dndz' in a header"
        )
    log.inform(f"{table.label}: the counts are divided by the bins' unequal widths")
    return axis.widths


def _on_one_grid(curves: list[Curve]) -> tuple[Array, list[Array]]:
    """Each curve is zero beyond its own redshifts."""
    z = np.unique(np.concatenate([own for own, _ in curves]))
    cliffs = []
    for own, n in curves:
        for end, side in ((0, -1), (-1, 1)):
            neighbour = np.clip(np.searchsorted(z, own[end]) + side, 0, z.size - 1)
            # A straight line to the next point would add galaxies that are not there.
            if n[end] * abs(z[neighbour] - own[end]) > 2e-3 * np.trapezoid(n, own):
                cliffs.append(own[end] + side * 1e-6)
    z = np.union1d(z, cliffs)
    return z, [np.interp(z, own, n, left=0, right=0) for own, n in curves]


def _normalised(label: str, z: Array, n: Array) -> Array:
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
