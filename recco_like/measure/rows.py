"""The rows of a survey's catalogues that are in its samples and its region."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from tqdm import tqdm

from recco_like import log
from recco_like.data.catalogue import Catalogue, Chunk
from recco_like.data.region import Region
from recco_like.errors import InputError
from recco_like.measure.samples import Sorter
from recco_like.numerics import Array
from recco_like.sky.frames import rotation

#: A catalogue of up to this many rows is read only once.
_HELD_ROWS = 2_000_000


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a chunk that are in a sample and in the region."""

    vectors: Array  #: (row, 3) in the output's frame
    pixel: Array  #: of the output
    sample: Array
    weight: Array  #: over the completeness
    completeness: Array | float
    chunk: Chunk
    used: Array  #: which rows of the chunk these are, for its other columns
    unbinned: int  #: how many of the others are in no sample


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over the `Rows` of a catalogue."""

    first: Array  #: (sample, output pixel) Σ u, with u the weight over the completeness
    second: Array  #: Σ u²
    rows: dict[str, int]  #: how many were read, and left out
    used: int  #: how many are in the sums


@dataclass(frozen=True, eq=False)
class Table:
    """The galaxies or the randoms, and the way to sort them into samples."""

    kind: str  #: "galaxies" or "randoms"
    catalogue: Catalogue
    sorter: Sorter | None  #: None for randoms that serve every sample, and are counted as one
    n_samples: int
    progress: bool = False

    def rows(self, region: Region, completeness: Array | None = None) -> Iterator[Rows]:
        """A chunk at a time. `completeness` is (sample, output pixel)."""
        inside, turn = region.on(), rotation(self.catalogue.frame, region.frame)
        bar = tqdm(desc=self.kind.title(), unit=" rows", unit_scale=True, disable=not self.progress)
        with bar:
            for chunk in self.catalogue:
                sample = self.sorter(chunk) if self.sorter else np.zeros(chunk.ra.size, int)
                vectors = hp.ang2vec(chunk.ra, chunk.dec, lonlat=True) @ turn.T
                binned = sample >= 0
                used = binned if inside is None else binned & inside[region.grid.locate(vectors)]
                vectors, sample, weight = vectors[used], sample[used], chunk.weight[used]
                pixel = region.output.locate(vectors)
                local = 1.0 if completeness is None else completeness[sample, pixel]
                unbinned = int(np.count_nonzero(~binned))
                yield Rows(vectors, pixel, sample, weight / local, local, chunk, used, unbinned)
                bar.update(binned.size)

    def tally(
        self,
        region: Region,
        completeness: Array | None = None,
        each: Callable[[Rows], None] | None = None,
    ) -> Tally:
        """One pass, in which `each` sees the rows too. Warns of any that repeat or are heavy."""
        size, name = region.output.size, self.catalogue.name
        sums, counts = np.zeros((2, self.n_samples * size)), np.zeros(3, int)
        heaviest, places = 0.0, []
        for rows in self.rows(region, completeness):
            if each is not None:
                each(rows)
            cell = rows.sample * size + rows.pixel
            for power, total in enumerate(sums, 1):
                total += np.bincount(cell, rows.weight**power, total.size)
            counts += rows.used.size, rows.unbinned, rows.weight.size
            heaviest = max(heaviest, rows.weight.max(initial=0))
            # Copies of a row are either all in this subsample or all out of it.
            chunk = rows.chunk
            some = np.flatnonzero((chunk.ra * 1e5).astype(np.int64) % 61 == 0)
            depth = 0 if chunk.z is None else np.nan_to_num(chunk.z[some]) * np.pi
            places.append(chunk.ra[some] + 1j * (chunk.dec[some] + depth))
        first, second = sums.reshape(2, self.n_samples, size)
        if (empty := np.flatnonzero(first.sum(axis=1) == 0)).size:
            raise InputError(
                f"{name}: no {self.kind} of sample {empty[0]} are inside the footprint; check the "
                "redshifts, the masks and their frames"
            )
        every, (read, unbinned, used) = np.concatenate(places), counts.tolist()
        if (copies := every.size - np.unique(every).size) > max(3, 0.02 * every.size):
            log.warn(
                f"{name}: about {copies / every.size:.0%} of the rows repeat others, which makes "
                "the counted shot noise too low; give each object once"
            )
        if heaviest**2 > max(0.05, 200 / used) * second.sum():
            log.warn(
                f"{name}: one row, of weight {heaviest:.3g}, is {heaviest**2 / second.sum():.0%} "
                "of the survey's shot noise; remove it, or cap the weights"
            )
        lost = {"outside_bins": unbinned, "outside_mask": read - unbinned - used}
        return Tally(first, second, {"total": read} | lost, used)


def check_distinct(sources: list[Any]) -> None:
    """Refuses a file or a table that is listed twice."""
    keys = [Path(x).expanduser().resolve() if isinstance(x, str | Path) else id(x) for x in sources]
    for i, key in enumerate(keys):
        if key in keys[:i]:
            raise InputError(
                f"{key if isinstance(key, Path) else 'a table'} is given twice: two of the "
                "catalogues and randoms are the same; for a null test use null='randoms'"
            )


def held_if_short(catalogue: Catalogue) -> Catalogue:
    """The same rows, from memory after their first reading if there are few enough."""
    held: list[Chunk] = []

    def read() -> Iterator[Chunk]:
        if held:
            yield from held
            return
        chunks: list[Chunk] = []
        count = 0
        for chunk in catalogue:
            count += chunk.ra.size
            chunks = [*chunks, chunk] if count <= _HELD_ROWS else []
            yield chunk
        held[:] = chunks

    return replace(catalogue, read=read)
