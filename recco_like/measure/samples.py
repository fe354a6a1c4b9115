"""Which of the experiment's samples each row of a catalogue belongs to."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from recco_like import log
from recco_like.data.catalogue import Chunk
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.theory.model import Model

#: A redshift is outside every sample where each dN/dz is below this share of its peak.
_FAINT = 1e-3


class Sorter:
    """By a column of labels, by the photo-z edges, or by which dN/dz is highest at the redshift."""

    def __init__(self, model: Model, chunks: Iterator[Chunk], labelled: bool, name: str) -> None:
        """`chunks` are the galaxies, which are read only if they are `labelled`."""
        self._experiment, self._edges = model.experiment, model.engine.fiducial.grid.bin_edges
        self._z, self._shapes = self._experiment.distribution
        self._labels = self._read_labels(chunks, name) if labelled else None
        if not labelled and self._experiment.survey == "tomographic":
            lost = np.trapezoid(
                self._shapes * (self._owner(self._z) != np.c_[: len(self._shapes)]), self._z
            )
            if lost.max() > 0.1:
                log.warn(
                    f"{name}: the samples overlap in redshift, so sorting by Z misplaces "
                    f"{lost.max():.0%} of one; name a column of samples with --columns sample=NAME"
                )

    def can_sort(self, chunk: Chunk) -> bool:
        """Whether the chunk has the column that this needs."""
        return (chunk.z if self._labels is None else chunk.sample) is not None

    def __call__(self, chunk: Chunk) -> Array:
        """The sample of each row, or -1."""
        if self._labels is not None and chunk.sample is not None:
            labels, rows = np.unique(chunk.sample, return_inverse=True)
            return np.array([self._labels.get(label, -1) for label in labels.tolist()])[rows]
        if chunk.z is None or self._experiment.survey == "single":
            return np.zeros(chunk.ra.size, int)
        if self._experiment.survey == "tomographic":
            return self._owner(chunk.z)
        sample = np.searchsorted(self._edges, chunk.z, side="right") - 1
        return np.where(sample < self._edges.size - 1, sample, -1)

    def _owner(self, z: Array) -> Array:
        shapes = np.array([np.interp(z, self._z, n, left=0, right=0) for n in self._shapes])
        present = shapes > _FAINT * self._shapes.max(axis=1, keepdims=True)
        counts = np.c_[list(self._experiment.galaxy_density)] * shapes * present
        return np.where(present.any(axis=0), counts.argmax(axis=0), -1)

    def _read_labels(self, chunks: Iterator[Chunk], name: str) -> dict[int | str, int]:
        """Numbers go in their own order, and negative ones are no sample. Names go by redshift."""
        rows: Counter[int | str] = Counter()
        total_z: dict[int | str, float] = {}
        count = self._experiment.n_samples
        for chunk in chunks:
            assert chunk.sample is not None
            labels, members = np.unique(chunk.sample, return_inverse=True)
            # A redshift that is negative or NaN stands for none.
            known = np.fmax(0 * chunk.ra if chunk.z is None else chunk.z, 0)
            sizes, sums = np.bincount(members, known > 0), np.bincount(members, known)
            for label, size, z in zip(labels.tolist(), sizes, sums, strict=True):
                if isinstance(label, str) or label >= 0:
                    rows[label] += size
                    total_z[label] = total_z.get(label, 0) + z
            if len(rows) > count + 10:
                break
        order = sorted(rows)
        if len(order) != count:
            raise InputError(
                f"{name}: the column of samples holds {', '.join(map(str, order[:12]))}, but the "
                f"experiment has {count} samples; give a row that is in none a negative number"
            )
        ranks = np.arange(count)
        if isinstance(order[0], str) and any(total_z.values()):
            order.sort(key=lambda label: total_z[label] / max(rows[label], 1))
            if len(self._shapes) > 1:
                ranks = np.argsort(np.trapezoid(self._shapes * self._z, self._z))
        elif isinstance(order[0], str) and count > 1:
            log.warn(f"{name}: with no redshifts, the named samples are in alphabetical order")
        found = dict(zip(order, ranks.tolist(), strict=True))
        log.inform(f"{name}: " + ", ".join(f"'{x}' is sample {i}" for x, i in found.items()))
        return found
