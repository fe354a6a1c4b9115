"""The fixed weights that turn thousands of angular spectra into a few bands in wavenumber."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recco_like.data.index import MapIndex
from recco_like.numerics import Array

#: The three kinds of pair that velocity maps and galaxy maps can form.
PAIR_KINDS = ("vv", "gv", "gg")

#: The kinds of spectrum in wavenumber, and the kind of pair that each is made from.
K_SPECTRA = {"gv": "gv", "gv_even": "gv", "vv": "vv", "gg": "gg", "gg_quadrupole": "gg"}

#: The terms whose level can vary over the sky, in the order of `Compression.windows`.
WHITE_TERMS = ("n0", "shot_noise")

#: Stands for the galaxy maps, where velocity maps would have the number of their channel.
GALAXIES = -1


class KSpectrum(NamedTuple):
    """One spectrum in wavenumber, such as g x v in the second channel."""

    kind: str  #: one of `K_SPECTRA`
    first: int = GALAXIES  #: the channel of one set of maps
    second: int = GALAXIES  #: that of the other, which is not the lower

    @classmethod
    def named(cls, name: str) -> "KSpectrum":
        """The inverse of `name`."""
        kind, *numbers = name.split(":")
        channels = [GALAXIES, GALAXIES, *map(int, numbers)]
        return cls(kind, channels[-2], channels[-1])

    @property
    def name(self) -> str:
        """For files: the kind, then the channel of each velocity, as in "gg" and "vv:0:1"."""
        channels = [str(channel) for channel in self.channels if channel != GALAXIES]
        return ":".join([self.kind, *channels])

    @property
    def pair_kind(self) -> str:
        """The kinds of map that it joins: one of `PAIR_KINDS`."""
        return K_SPECTRA[self.kind]

    @property
    def channels(self) -> tuple[int, int]:
        """Of its two sets of maps."""
        return self.first, self.second

    def block(self, index: MapIndex) -> tuple[slice, slice]:
        """Its rows and its columns, in a matrix over the maps of an index."""
        return _rows_of(index, self.first), _rows_of(index, self.second)


@dataclass(frozen=True, eq=False)
class Compression:
    """From the maps' pseudo-spectra C̃, in narrow bands B of multipole, to bands in wavenumber:

        P_b = Σ_B Σ_ij Q_bBij C̃_Bij,    Q = scales × rounded

    The weights are rounded to one byte, to keep files small. The data and the theory pass through
    the same numbers, so the rounding loses a little information but causes no bias.
    """

    edges: Array  #: (B + 1,) band B has edges[B] <= L < edges[B + 1]
    #: (3, B, L = 1..) the mean C̃_B for unit power at L: of an even field, of N0 and of shot noise.
    windows: Array
    rounded: dict[KSpectrum, Array]  #: (band, B, sample, sample) for each spectrum
    scales: dict[KSpectrum, Array]  #: likewise, (band, B)
    #: (shape, sample) radial shapes of the galaxy maps that every band is blind to; often none.
    dropped: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @cached_property
    def weights(self) -> dict[KSpectrum, Array]:
        """Q (band, B, sample, sample) of each spectrum.

        Rounding would let a little of the `dropped` shapes back in, and a pattern in them can have
        a thousand times the galaxies' power. So they are projected out after the rounding.
        """
        weights = {}
        for spectrum, rounded in self.rounded.items():
            matrices = self.scales[spectrum][..., None, None] * rounded
            if self.dropped.size:
                projector = np.eye(rounded.shape[-1]) - np.linalg.pinv(self.dropped) @ self.dropped
                if spectrum.first == GALAXIES:
                    matrices = projector @ matrices
                if spectrum.second == GALAXIES:
                    matrices = matrices @ projector
            weights[spectrum] = matrices
        return weights

    def mixing(self, basis: Array, columns: Mapping[str, slice]) -> Array:
        """(B, t) what each of the theory's matrices adds to the pseudo-spectra of each band B.

        Args:
            basis: (L, t) the dependence of each matrix on L.
            columns: The matrices that belong to each term, by the term's name. The white terms
                have windows of their own, since their level may vary over the sky.
        """
        mixing, *white_mixings = self.windows @ basis[: self.windows.shape[-1]]
        for name, white_mixing in zip(WHITE_TERMS, white_mixings, strict=True):
            if name in columns:
                mixing[:, columns[name]] = white_mixing[:, columns[name]]
        return mixing

    def __call__(self, pseudo: Array, index: MapIndex) -> dict[KSpectrum, Array]:
        """P (band,) of each spectrum, from C̃ (B, map, map) over the maps of an index."""
        powers = {}
        for spectrum, weights in self.weights.items():
            rows, columns = spectrum.block(index)
            powers[spectrum] = np.tensordot(weights, pseudo[:, rows, columns], 3)
        return powers

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays by name, for a file."""
        arrays = {"edges": self.edges, "windows": self.windows}
        if self.dropped.size:
            arrays["dropped"] = self.dropped
        for spectrum, rounded in self.rounded.items():
            arrays[f"shape_{spectrum.name}"] = rounded
            arrays[f"scale_{spectrum.name}"] = self.scales[spectrum]
        return arrays

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Compression":
        """The inverse of `arrays`."""
        rounded = {}
        scales = {}
        for key, array in arrays.items():
            if key.startswith("shape_"):
                name = key.removeprefix("shape_")
                rounded[KSpectrum.named(name)] = array
                scales[KSpectrum.named(name)] = arrays[f"scale_{name}"]
        return cls(
            edges=arrays["edges"],
            windows=arrays["windows"],
            rounded=rounded,
            scales=scales,
            dropped=arrays.get("dropped", np.zeros((0, 0))),
        )


def _rows_of(index: MapIndex, channel: int) -> slice:
    """The maps of one channel lie together, and a slice of a matrix costs no copy."""
    if channel == GALAXIES:
        return index.galaxy_rows
    rows = index.of_channel(channel)
    return slice(int(rows[0]), int(rows[-1]) + 1)
