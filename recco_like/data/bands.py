"""Band powers: in multipole for each pair of maps, or in wavenumber for all maps together."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from recco_like.data.record import Record
from recco_like.numerics import Array

#: A tracer: "v" or "g", and its index.
MapName = tuple[str, int]

#: The spectra in wavenumber. The first two letters are the kinds of map that each one joins.
K_SPECTRA = ("gv", "gv_even", "vv", "gg", "gg_quadrupole")

#: The terms whose level can vary over the sky, in the order of `Compression.windows`.
WHITE_TERMS = ("n0", "shot_noise")


@dataclass(frozen=True, eq=False)
class Compression:
    """From the maps' pseudo-spectra C̃, in narrow bands B of multipole, to bands in wavenumber:

        P_b = Σ_B Σ_ij Q_bBij C̃_Bij,    Q = scales × shapes

    The shapes are rounded to one byte, to keep files small. The data and the theory pass through
    the same numbers, so the rounding is no error. Each spectrum has a key: one of `K_SPECTRA`,
    and then the channel of each velocity in it, as in "gg", "gv:0" and "vv:0:1".
    """

    edges: Array  #: (B + 1,) band B has edges[B] <= L < edges[B + 1]
    #: (3, B, L = 1..) the mean C̃_B for unit power at L: of an even field, of N0 and of shot noise.
    windows: Array
    shapes: dict[str, Array]  #: (band, B, sample, sample) for each key
    scales: dict[str, Array]  #: likewise, (band, B)

    @cached_property
    def weights(self) -> dict[str, Array]:
        """Q of each spectrum."""
        return {key: self.scales[key][..., None, None] * x for key, x in self.shapes.items()}

    def mixing(self, basis: Array, columns: Mapping[str, slice]) -> Array:
        """(B, t) from the basis (L, t) of the theory's terms, and each term's columns in it."""
        mixings = self.windows @ basis[: self.windows.shape[-1]]
        for name, own in zip(WHITE_TERMS, mixings[1:], strict=True):
            if name in columns:
                mixings[0][:, columns[name]] = own[:, columns[name]]
        return mixings[0]

    def __call__(self, pseudo: Array, n_estimators: int) -> dict[str, Array]:
        """P (band,) of each spectrum, from C̃ (B, map, map) with the estimators first."""
        return {
            key: np.tensordot(x, pseudo[:, *block(key, n_estimators, x.shape[-1])], 3)
            for key, x in self.weights.items()
        }

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays by name, for a file."""
        arrays = {f"shape_{key}": x for key, x in self.shapes.items()}
        arrays |= {f"scale_{key}": x for key, x in self.scales.items()}
        return arrays | {"edges": self.edges, "windows": self.windows}

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Compression":
        """The inverse of `arrays`."""
        keys = [name.removeprefix("shape_") for name in arrays if name.startswith("shape_")]
        shapes, scales = ({k: arrays[f"{stem}_{k}"] for k in keys} for stem in ("shape", "scale"))
        return cls(arrays["edges"], arrays["windows"], shapes, scales)


@dataclass(frozen=True, eq=False)
class Wavenumbers:
    """What the rows of band powers in wavenumber are."""

    keys: Array  #: (row,) its spectrum in the `compression`
    bands: Array  #: (row,) the number of its band there
    k: Array  #: (3, row) the nominal k, and the band's two edges, in 1/Mpc
    z: float  #: the redshift that the spectra are quoted at
    compression: Compression

    def only(self, rows: Array) -> "Wavenumbers":
        """Some of the rows."""
        keys, whole = self.keys[rows], self.compression
        shapes = {key: x for key, x in whole.shapes.items() if key in keys}
        compression = replace(whole, shapes=shapes)
        return Wavenumbers(keys, self.bands[rows], self.k[:, rows], self.z, compression)

    def rows(self, pseudo: Array, n_estimators: int) -> Array:
        """(row,) from the pseudo-spectra (B, map, map)."""
        spectra = self.compression(pseudo, n_estimators)
        return np.array([spectra[k][b] for k, b in zip(self.keys, self.bands, strict=True)])


@dataclass(frozen=True)
class BandPowers:
    """Measured spectra, one row for each band and pair of tracers.

    Bands in wavenumber have `wavenumbers` in place of `pairs`, `ell` and `windows`.
    """

    pairs: list[tuple[MapName, MapName]]
    ell: Array  #: (row,) nominal multipole
    values: Array  #: (row,)
    windows: Array | None  #: (row, L) weights of L = 0, 1, ...; None for unbinned spectra
    covariance: Array | None  #: (row, row)
    nz: dict[int, tuple[Array, Array]]  #: z and dN/dz of each galaxy tracer that has them
    record: Record
    arrays: dict[str, Array] = field(default_factory=dict)  #: `Origin.arrays`
    #: (row,) the noise in the row, over what its window makes of uniform noise
    noise_levels: Array | None = None
    wavenumbers: Wavenumbers | None = None

    @property
    def kinds(self) -> Array:
        """(row,) one of `K_SPECTRA`."""
        if self.wavenumbers is not None:
            return np.array([parts(key)[0] for key in self.wavenumbers.keys])
        return np.array(["".join(sorted(kind for kind, _ in pair)) for pair in self.pairs])

    @property
    def nominal(self) -> Array:
        """(row,) the multipole, or else the wavenumber in 1/Mpc."""
        return self.ell if self.wavenumbers is None else self.wavenumbers.k[0]

    @property
    def channels(self) -> Array:
        """(row, 2) the channels of its velocities, the lower first; -1 stands for the galaxies."""
        if self.wavenumbers is not None:
            return np.array([parts(key)[1] for key in self.wavenumbers.keys])
        experiment = self.record.experiment or {}
        each = experiment["n_bins"] if experiment.get("channels") else np.inf
        return np.sort([[int(i // each) if x == "v" else -1 for x, i in row] for row in self.pairs])


def parts(key: str) -> tuple[str, list[int]]:
    """The kind of a spectrum in wavenumber, and its `BandPowers.channels`."""
    kind, *channels = key.split(":")
    return kind, [-1, -1, *map(int, channels)][-2:]


def block(key: str, n_estimators: int, n_samples: int) -> tuple[slice, slice]:
    """Where a spectrum's maps are, in a matrix with the estimators first."""
    first, second = (n_estimators if c < 0 else c * n_samples for c in parts(key)[1])
    return slice(first, first + n_samples), slice(second, second + n_samples)
