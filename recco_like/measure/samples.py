"""Which of the experiment's samples each row of a catalogue belongs to."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from recco_like import log
from recco_like.data.catalogue import Chunk
from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.theory.model import Model

#: A redshift is outside every sample where each dN/dz is below this share of its peak.
_FAINT = 1e-3

_Label = int | str


class SampleSorter:
    """Sorts rows by a column of labels, by the bins' edges, or by which dN/dz is the highest."""

    def __init__(self, model: Model, chunks: Iterable[Chunk], labelled: bool, name: str) -> None:
        """`chunks` are the galaxies, which are read only if they are `labelled`."""
        self.n_samples = model.experiment.index.n_galaxies
        self._kind = model.experiment.survey_kind
        self._densities = np.array(model.experiment.galaxy_density)
        self._edges = model.engine.fiducial.grid.bin_edges
        self._z, self._distributions = model.experiment.distribution
        self._sample_of_label = None
        if labelled:
            self._sample_of_label = self._number_labels(chunks, name)
        elif self._kind.separate_samples:
            self._warn_of_overlap(name)

    def can_sort(self, chunk: Chunk) -> bool:
        """Whether the chunk has the column that this needs."""
        if self._sample_of_label is None:
            return chunk.z is not None
        return chunk.sample is not None

    def __call__(self, chunk: Chunk) -> Array:
        """(row,) the sample of each, or -1."""
        if self._sample_of_label is not None and chunk.sample is not None:
            labels, label_of_row = np.unique(chunk.sample, return_inverse=True)
            samples = [self._sample_of_label.get(label, -1) for label in labels.tolist()]
            return np.array(samples)[label_of_row]
        if chunk.z is None or self._kind.one_galaxy_map:
            return np.zeros(chunk.ra.size, int)
        if self._kind.separate_samples:
            return self._likeliest_sample(chunk.z)
        sample = np.searchsorted(self._edges, chunk.z, side="right") - 1
        return np.where(sample < self._edges.size - 1, sample, -1)

    def _likeliest_sample(self, z: Array) -> Array:
        """The sample that has the most galaxies at each redshift, or -1."""
        heights = np.array([np.interp(z, self._z, n, left=0, right=0) for n in self._distributions])
        present = heights > _FAINT * self._distributions.max(axis=1, keepdims=True)
        counts = np.where(present, self._densities[:, None] * heights, 0)
        return np.where(present.any(axis=0), counts.argmax(axis=0), -1)

    def _warn_of_overlap(self, name: str) -> None:
        samples = np.arange(len(self._distributions))
        elsewhere = self._likeliest_sample(self._z) != samples[:, None]
        misplaced = np.trapezoid(np.where(elsewhere, self._distributions, 0), self._z).max()
        if misplaced > 0.1:
            log.warn(
                f"{name}: the samples overlap in redshift, so sorting by Z misplaces "
                f"{misplaced:.0%} of one; name a column of samples with --columns sample=NAME"
            )

    def _number_labels(self, chunks: Iterable[Chunk], name: str) -> dict[_Label, int]:
        """Numbers go in their own order, and negative ones are no sample. Names go by redshift."""
        mean_z = _mean_redshifts(chunks, most_labels=self.n_samples + 10)
        labels = sorted(mean_z)
        if len(labels) != self.n_samples:
            raise InputError(
                f"{name}: the column of samples holds {', '.join(map(str, labels[:12]))}, but the "
                f"experiment has {self.n_samples} samples; give a row that is in none a negative "
                "number"
            )
        samples = np.arange(self.n_samples)
        are_names = isinstance(labels[0], str)
        if are_names and any(mean_z.values()):
            labels.sort(key=lambda label: mean_z[label])
            if len(self._distributions) > 1:
                samples = np.argsort(np.trapezoid(self._distributions * self._z, self._z))
        elif are_names and self.n_samples > 1:
            log.warn(f"{name}: with no redshifts, the named samples are in alphabetical order")
        sample_of_label = dict(zip(labels, samples.tolist(), strict=True))
        pairs = (f"'{label}' is sample {sample}" for label, sample in sample_of_label.items())
        log.inform(f"{name}: {', '.join(pairs)}")
        return sample_of_label


def _mean_redshifts(chunks: Iterable[Chunk], most_labels: int) -> dict[_Label, float]:
    """Of the rows with each label; zero if they have none. Too many labels end the reading."""
    counts: dict[_Label, float] = defaultdict(float)
    sums: dict[_Label, float] = defaultdict(float)
    for chunk in chunks:
        assert chunk.sample is not None
        labels, label_of_row = np.unique(chunk.sample, return_inverse=True)
        # A redshift that is negative or NaN stands for none, as does that of a row with no weight.
        z = np.zeros(chunk.ra.size)
        if chunk.z is not None:
            z = np.where(chunk.weight > 0, np.fmax(chunk.z, 0), 0)
        chunk_counts = np.bincount(label_of_row, z > 0)
        chunk_sums = np.bincount(label_of_row, z)
        for number, label in enumerate(labels.tolist()):
            if isinstance(label, str) or label >= 0:
                counts[label] += chunk_counts[number]
                sums[label] += chunk_sums[number]
        if len(counts) > most_labels:
            break
    return {label: sums[label] / max(count, 1) for label, count in counts.items()}
