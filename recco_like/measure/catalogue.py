"""From catalogues of galaxies and randoms to coefficients, without pixels."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import healpy as hp
import numpy as np

from recco_like import log
from recco_like.data.maps import Maps
from recco_like.data.region import Completeness, Observed, Region
from recco_like.errors import InputError
from recco_like.io.catalogue import read_catalogue
from recco_like.io.masks import mask_weights
from recco_like.measure import agreement, inputs
from recco_like.measure.galaxies import (
    LEAST_COMPLETENESS,
    Overdensities,
    complete_enough,
    mean_coverage,
)
from recco_like.measure.guesses import Guesses, slope, warn_of_zeros
from recco_like.measure.rows import Rows, Table, Tally, check_distinct, held_if_short
from recco_like.measure.samples import Sorter
from recco_like.numerics import Array
from recco_like.sky.harmonics import filtered, pixel_window, without_monopole
from recco_like.sky.pixels import Healpix, looked_up
from recco_like.sky.points import point_alm
from recco_like.theory.model import Model, with_selection

#: Randoms in the cells that outline the footprint, and in those that measure the completeness.
OUTLINE_COUNT, COMPLETENESS_COUNT = 40, 1000

#: Points that wait for a transform, in all samples together: ell_max², but at least this.
_FEWEST_WAITING = 2**20


@dataclass(frozen=True, eq=False)
class Catalogues:
    """Galaxies and randoms. In a region of area Ω, a sample's overdensity and shot noise are

        δ_ℓm = Ω [Σ_galaxies u Y*_ℓm / Σ u  -  Σ_randoms u Y*_ℓm / Σ u]
        N = Ω [Σ_galaxies u² / (Σ u)²  +  Σ_randoms u² / (Σ u)²]

    (Baleato Lizancos and White 2024, arXiv:2312.12285). u is a row's weight over the randoms'
    smoothed density, which gives δ the same amplitude everywhere. Without randoms, the mask
    stands in for them.
    """

    galaxies: Table
    randoms: Table | None
    ell_max: int
    guesses: Guesses
    null: str | None = None  #: "shuffled" or "randoms", to make samples that trace nothing
    shares: Array | None = None  #: (bin,) of the experiment's galaxies, if bins cut one dN/dz

    @property
    def name(self) -> str:
        """For messages."""
        return self.galaxies.catalogue.name

    @property
    def roles(self) -> frozenset[str]:
        """The fields of `Chunk` that the galaxies have a column for."""
        return self.galaxies.catalogue.roles

    @property
    def tables(self) -> list[Table]:
        """The galaxies, and then any randoms."""
        return [self.galaxies, *filter(None, [self.randoms])]

    def restricted(self, region: Region, masks: list[Maps]) -> tuple[Region, Completeness]:
        """The part of a region with galaxies. `masks` might be their coverage, likeliest first."""
        if self.randoms is not None:
            return _following(self.randoms, region, self.galaxies.n_samples)
        counts, inside = self.galaxies.tally(region).first, region.shares > 0.5
        empty = self.guesses.galaxy_filler(counts.sum(axis=0), region.output, inside, counts=True)
        if empty is not None:
            warn_of_zeros(self.name, empty, inside)
            region = region.within(~empty, region.output, np.eye(3), self.name)
        inside = region.shares > 0.5
        coverages = [mean_coverage(mask, region) for mask in masks]
        densities = counts[:, inside] / region.shares[inside]
        slopes = [[slope(one, c[inside]) for c in coverages] for one in densities if masks]
        if (mask := self.guesses.followed_mask(masks, slopes, self.name)) is None:
            return region, Completeness()
        region, pattern = complete_enough(region, coverages[masks.index(mask)], self.name)
        return region, Completeness(pattern, np.tile(pattern, (len(counts), 1)), mask)

    def tallies(
        self, observed: Observed, each: Mapping[str, Callable[[Rows], None]] | None = None
    ) -> dict[str, Tally]:
        """Of "galaxies" and of any "randoms", once the two are known to belong together. `each`
        has a function for each of the two that sees its rows."""
        region, tallies, each = observed.region, {}, each or {}
        for table in self.tables:
            tally = table.tally(region, observed.completeness.of_samples, each.get(table.kind))
            tallies[table.kind], rows = tally, tally.rows
            log.inform(
                f"{table.catalogue.name}: of {rows['total']} {table.kind}, {rows['outside_bins']} "
                f"are outside the bins and {rows['outside_mask']} more outside the mask"
            )
        if self.randoms and np.array_equal(tallies["galaxies"].first, tallies["randoms"].first):
            raise InputError(
                f"{self.name} and its randoms are the same; for a null test use null='randoms'"
            )
        claim = "the mask" if self.randoms is None else f"the randoms {self.randoms.catalogue.name}"
        agreement.check_filled(tallies["galaxies"], region, self.name, claim)
        if self.shares is not None:
            agreement.warn_of_distribution(tallies["galaxies"], self.shares, self.name)
        return tallies

    def shot_noise(self, observed: Observed, tallies: dict[str, Tally]) -> Array:
        """(sample, sample) N in the footprint. Randoms that serve every sample correlate them."""
        footprint, n = observed.footprint, self.galaxies.n_samples
        scale = 4 * np.pi * footprint.shares.mean() ** 2 / footprint.f_sky
        parts = (t.second @ footprint.kept / t.first.sum(axis=1) ** 2 for t in tallies.values())
        return scale * sum((np.diag(x) if x.size == n else x for x in parts), np.zeros((n, n)))

    def overdensities(self, observed: Observed) -> Overdensities:
        """Counts the rows now, and transforms them on demand."""
        tallies = self.tallies(observed)
        rows = {kind: tally.rows for kind, tally in tallies.items()}
        if self.null is not None:
            return Overdensities(self.name, lambda: self._null_alms(observed, tallies), None, rows)
        noise = self.shot_noise(observed, tallies)
        return Overdensities(self.name, lambda: self._alms(observed, tallies), noise, rows)

    def _alms(self, observed: Observed, tallies: dict[str, Tally]) -> Iterator[Array]:
        n, area = self.galaxies.n_samples, observed.region.area
        shared = self.randoms is not None and self.randoms.n_samples < n
        sums = _Sums(n + shared, self.ell_max)
        for table, sign, offset in zip(self.tables, (1, -1), (0, n * shared), strict=False):
            total = tallies[table.kind].first.sum(axis=1)
            for rows in table.rows(observed.region, observed.completeness.of_samples):
                weight = sign * area * rows.weight / total[rows.sample]
                sums.add(rows.sample + offset, rows.vectors, weight)
        mean = sums.pop(n) if shared else 0 if self.randoms else minus_mask(observed, self.ell_max)
        yield from (without_monopole(sums.pop(sample) + mean) for sample in range(n))

    def _null_alms(self, observed: Observed, tallies: dict[str, Tally]) -> Iterator[Array]:
        """Each sample is a random part of a parent, less the whole parent, so it traces nothing.

        The parent is all the galaxies, whatever their redshift, or it is the randoms.
        """
        n, area = self.galaxies.n_samples, observed.region.area
        parent = self.tables[self.null == "randoms"]
        mixed, rng = parent is self.galaxies or parent.n_samples < n, np.random.default_rng(0)
        own, wanted, sums = tallies[parent.kind], tallies["galaxies"], _Sums(n, self.ell_max)
        first, second = (
            np.full(n, x.sum()) if mixed else x.sum(1) for x in (own.first, own.second)
        )
        chances = wanted.first.sum(1) ** 2 / wanted.second.sum(1) / (first**2 / second)
        for rows in parent.rows(observed.region, observed.completeness.of_samples):
            for sample, chance in enumerate(np.minimum(chances, 0.5)):
                some = np.flatnonzero(mixed | (rows.sample == sample))
                drawn = (rng.random(some.size) < chance) / chance - 1
                weight = area * drawn * rows.weight[some] / first[sample]
                sums.add(np.full(some.size, sample), rows.vectors[some], weight)
        yield from (without_monopole(sums.pop(sample)) for sample in range(n))


def open_catalogues(
    model: Model,
    catalogue: Any,
    randoms: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    random_columns: Mapping[str, str] | None = None,
    frames: Mapping[str, str | None] | None = None,
    guesses: Guesses | None = None,
    null: str | None = None,
    progress: bool = False,
    shared_randoms: bool = False,
) -> Catalogues:
    """Checks the columns. `frames` may state those of "catalogue" and "randoms".

    With `shared_randoms`, every random serves every bin of redshift, whatever its own.
    """
    experiment, frames, n = model.experiment, frames or {}, model.experiment.n_samples
    if null == "shuffled" and n == 1:
        raise InputError("the null test 'shuffled' needs more than one sample")
    check_distinct([*inputs.listed(catalogue), *inputs.listed(randoms)])
    names, frame = {role.lower(): x for role, x in (columns or {}).items()}, frames.get("catalogue")
    read = read_catalogue(catalogue, names, need_z=experiment.survey != "single", frame=frame)
    if "ra" in names and frame is None and frames.get("output") not in (None, read.frame):
        log.warn(
            f"{read.name}: {names['ra']} is taken to be an equatorial longitude, whatever the "
            "output's frame; state its own with --frame catalogue=G or catalogue=C"
        )
    read, binned = held_if_short(read), experiment.survey in ("photoz", "spectroscopic")
    sorter = Sorter(model, iter(read), "sample" in names, read.name)
    galaxies, reference = Table("galaxies", read, sorter, n, progress), None
    if randoms is not None:
        optional = {k: x for k, x in names.items() if k in ("ra", "dec", "z", "weight", "sample")}
        frame = frames.get("randoms", frame)
        read = read_catalogue(randoms, random_columns, need_z=False, optional=optional, frame=frame)
        reference = Table("randoms", held_if_short(read), sorter, n, progress)
        if (shared_randoms and binned) or not sorter.can_sort(next(iter(read))):
            reference = replace(reference, sorter=None, n_samples=1)
    counts = 1 / with_selection(model, None).engine.fiducial.sky.samples.shot_noise
    shares = counts / counts.sum() if binned else None
    null = null if null in ("shuffled", "randoms") else None
    return Catalogues(galaxies, reference, experiment.ell_max, guesses or Guesses(), null, shares)


def minus_mask(observed: Observed, ell_max: int) -> Array | float:
    """The complex coefficients that take the place of the randoms'."""
    region, completeness = observed.region, observed.completeness
    if (inside := region.on()) is None:
        return 0
    expected = inside.astype(np.float32)
    if completeness.mask is not None and completeness.pattern is not None:
        expected *= mask_weights(completeness.mask, region.grid, region.turn(completeness.mask))
        expected /= looked_up(completeness.pattern, region.output, region.grid)
    expected *= -inside.mean() / expected.mean(dtype=float)
    window = pixel_window(region.grid.nside, np.arange(ell_max + 1))
    return filtered(region.grid.analysis(expected, ell_max), window)


def _following(randoms: Table, region: Region, n_samples: int) -> tuple[Region, Completeness]:
    """The footprint and the completeness that the randoms trace."""
    tally, name, grid = randoms.tally(region), randoms.catalogue.name, region.output
    counts = tally.first * (tally.first.sum(axis=1) / tally.second.sum(axis=1))[:, None]
    outline = _density(counts.sum(axis=0), region.shares, OUTLINE_COUNT, grid)
    keep = (outline > LEAST_COMPLETENESS) | (region.shares == 0)
    if not keep.all():
        region = region.within(keep, grid, np.eye(3), name)
    local = np.array([_density(x * keep, region.shares, COMPLETENESS_COUNT, grid) for x in counts])
    if not np.ptp(local[:, region.shares > 0], axis=1).any():
        return region, Completeness()
    for row in local:
        region, row[:] = complete_enough(region, np.maximum(row, 1e-9), name)
    every = np.broadcast_to(local, (n_samples, grid.size))
    return region, Completeness(1 / np.mean(1 / local, axis=0), every)


class _Sums:
    """Σ w Y*_ℓm of several fields. Points wait until there are enough to be worth a transform."""

    def __init__(self, count: int, lmax: int) -> None:
        self._lmax = lmax
        self._waiting: list[list[Array]] = [[] for _ in range(count)]
        self._alms: dict[int, Array] = {}

    def add(self, field: Array, vectors: Array, weights: Array) -> None:
        points = np.column_stack([*hp.vec2ang(vectors), weights]).astype(np.float32)
        for i, waiting in enumerate(self._waiting):
            waiting.append(points[field == i])
        sizes = [sum(map(len, waiting)) for waiting in self._waiting]
        if sum(sizes) > max(_FEWEST_WAITING, self._lmax**2):
            fullest = int(np.argmax(sizes))
            self._alms[fullest] = self.pop(fullest)

    def pop(self, field: int) -> Array:
        """The sum so far, which starts again from zero."""
        points = np.concatenate([np.zeros((0, 3), np.float32), *self._waiting[field]])
        self._waiting[field] = []
        if not points.size:
            return self._alms.pop(field)
        # Single precision may round an angle to just beyond its range.
        angles = np.minimum(points[:, :2], [np.pi, 2 * np.pi])
        return point_alm(angles, points[:, 2], self._lmax) + self._alms.pop(field, 0)


def _density(counts: Array, shares: Array, enough: int, grid: Healpix) -> Array:
    """The randoms' density over its median, in cells that are large enough to measure it.

    It is exactly one if the cells differ no more than Poisson's law allows.
    """
    for nside in [grid.nside, *(2**i for i in reversed(range(int(np.log2(grid.nside)) + 1)))]:
        cell = Healpix(nside).containing(grid)
        found, area = np.bincount(cell, counts), np.bincount(cell, shares)
        # The median by weight is that of the survey's interior, however small it is.
        order = np.argsort(found)
        middle = order[np.searchsorted(np.cumsum(found[order]), found.sum() / 2)]
        if found[middle] >= enough:
            break
    some, size = found[area > 0], area[area > 0]
    uniform = size * found.sum() / area.sum()
    if np.mean((some - uniform) ** 2 / np.maximum(uniform, 1)) < 1 + 5 * np.sqrt(2 / some.size):
        return np.ones(grid.size)
    rate = np.quantile(some / size, 0.5, weights=some, method="inverted_cdf")
    # Slivers of cells hold too few randoms to tell, and are drawn towards one.
    expected = rate * area
    prior = np.maximum(enough / 2 - expected, 0)
    return ((found + prior) / (expected + prior))[cell]
