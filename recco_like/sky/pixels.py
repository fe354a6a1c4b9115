"""The two ways that maps divide the sphere: HEALPix, and the cylindrical images CAR and CEA.

A map is a flat array with one value for each pixel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np
from scipy import fft

from recco_like.errors import InputError
from recco_like.numerics import Array
from recco_like.sky.harmonics import (
    Pixels,
    band_limit,
    filtered,
    healpix_analysis,
    healpix_map,
    is_turn,
    pixel_window,
)

#: Pixels that are handled at a time.
SLAB = 2**18


@dataclass(frozen=True)
class Healpix:
    """HEALPix pixels in RING order."""

    nside: int

    def __str__(self) -> str:
        return f"HEALPix nside {self.nside}"

    @property
    def size(self) -> int:
        """The number of pixels."""
        return 12 * self.nside**2

    @property
    def largest_area(self) -> float:
        """Of a pixel, in sr."""
        return 4 * np.pi / self.size

    def areas(self, part: slice) -> float:
        """Of the pixels of a slab, in sr."""
        return self.largest_area

    def slabs(self) -> Iterator[slice]:
        """Ranges of pixels that together are the whole map."""
        return (slice(i, min(i + SLAB, self.size)) for i in range(0, self.size, SLAB))

    def vectors(self, part: slice) -> Array:
        """(pixel, 3) the centres of the pixels of a slab."""
        return self._base.pix2vec(np.arange(part.start, part.stop))

    def locate(self, vectors: Array) -> Array:
        """The pixel of each unit vector (point, 3)."""
        # ducc0 0.42 fails at longitudes that are a rounding error short of 360°.
        seam = np.abs(vectors[:, 1]) < 1e-12
        if seam.any():
            vectors = np.where(seam[:, None], vectors * [1, 0, 1], vectors)
        return self._base.vec2pix(vectors)

    def containing(self, other: "Healpix") -> Array:
        """(other's pixel,) the pixel that holds the centre of each."""
        return looked_up(np.arange(self.size), self, other)

    def synthesis(self, alm: Array) -> Array:
        """The map of complex coefficients."""
        return healpix_map(alm, self.nside)

    def analysis(self, values: Array, lmax: int, averaged: bool = False, steps: int = 0) -> Array:
        """Complex coefficients, after least-squares `steps`; `averaged` removes the window."""
        alm = healpix_analysis(values, lmax, steps)
        return filtered(alm, 1 / pixel_window(self.nside, np.arange(lmax + 1))) if averaged else alm

    @property
    def _base(self) -> ducc0.healpix.Healpix_Base:
        return ducc0.healpix.Healpix_Base(self.nside, "RING")


@dataclass(frozen=True)
class Cylinder:
    """An image whose rows have constant latitude b, and whose columns have constant longitude.

    Rows are evenly spaced in y = b (CAR), or in y = (180°/π) sin b / λ (CEA); see Calabretta and
    Greisen 2002, section 5.2. The pixels run row by row.
    """

    shape: tuple[int, int]  #: rows, columns
    first: tuple[float, float]  #: y and longitude of the first pixel's centre, in degrees
    step: tuple[float, float]  #: the same from one row or column to the next
    equal_area: float | None = None  #: λ of CEA; None for CAR

    @classmethod
    def band(cls, rows: int, south: float = -90, north: float = 90) -> "Cylinder":
        """Those of the `rows` from pole to pole of Fejér's CAR grid that lie between latitudes."""
        step = 180 / rows
        y = step * (np.arange(rows) + 0.5) - 90
        y = y[(south <= y) & (y <= north)]
        return cls((y.size, 2 * rows), (float(y[0]), 180.0), (step, -step))

    def __str__(self) -> str:
        kind = "CAR" if self.equal_area is None else "CEA"
        return f"{kind} {self.shape[1]} x {self.shape[0]}, {60 * abs(self.step[1]):.3g}' pixels"

    @property
    def size(self) -> int:
        """The number of pixels."""
        return self.shape[0] * self.shape[1]

    @property
    def nside(self) -> int:
        """Of a HEALPix map that holds the same multipoles: a third of the Nyquist multipole."""
        heights = np.abs(np.diff(self._latitude(np.arange(self.shape[0] + 1) - 0.5)))
        width = np.radians(abs(self.step[1])) * np.sin(self._theta).max()
        return int(np.pi / max(np.median(heights), width) / 3 + 1e-6)

    @property
    def largest_area(self) -> float:
        """Of a pixel, in sr."""
        return float(self._row_areas.max())

    def areas(self, part: slice) -> Array:
        """Of the pixels of a slab, in sr."""
        return np.repeat(self._row_areas[self._rows(part)], self.shape[1])

    def slabs(self) -> Iterator[slice]:
        """Ranges of whole rows that together are the whole map."""
        size = max(1, SLAB // self.shape[1]) * self.shape[1]
        return (slice(i, min(i + size, self.size)) for i in range(0, self.size, size))

    def vectors(self, part: slice) -> Array:
        """(pixel, 3) the centres of the pixels of a slab."""
        theta = self._theta[self._rows(part), None]
        phi = np.radians(self.first[1] + self.step[1] * np.arange(self.shape[1]))
        parts = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
        return np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(-1, 3)

    def locate(self, vectors: Array) -> Array:
        """The pixel of each unit vector (point, 3), or -1 outside the image."""
        z = np.clip(vectors[:, 2], -1, 1)
        y = np.degrees(np.arcsin(z) if self.equal_area is None else z / self.equal_area)
        row = np.floor((y - self.first[0]) / self.step[0] + 0.5)
        offset = np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0])) - self.first[1]
        # The remainder of a tiny negative number rounds to a whole turn.
        column = np.floor((offset / self.step[1] + 0.5) % self._around) % self._around
        inside = (row >= 0) & (row < self.shape[0]) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1).astype(np.int64)

    @property
    def heights(self) -> Array:
        """sin b at the edges of the rows."""
        return np.sin(self._latitude(np.arange(self.shape[0] + 1) - 0.5))

    @property
    def full_sky(self) -> str | None:
        """ducc0's name of the grid, if it is a complete Clenshaw-Curtis or Fejér grid."""
        if self.equal_area is not None or self.shape[1] < self._around:
            return None
        gaps = np.array([self._theta.min(), np.pi - self._theta.max()])
        gaps /= np.radians(abs(self.step[0]))
        if np.allclose(gaps, 0, atol=1e-3):
            return "CC"
        return "F1" if np.allclose(gaps, 0.5, atol=1e-3) else None

    def synthesis(self, alm: Array) -> Array:
        """The map of complex coefficients."""
        rings = self._rings.synthesis(self._mirrored(alm)).reshape(self.shape[0], -1)
        if self._cut:
            rings = rings[:, np.arange(self.shape[1]) % rings.shape[1]]
        return rings.ravel()

    def analysis(
        self, values: Array, lmax: int, averaged: bool = False, known: Array | None = None
    ) -> Array:
        """Complex coefficients. Beyond the image, the map is taken to be zero.

        With the coefficients `known`, it is their map there, and wherever `values` is NaN.
        `averaged` removes the window of the pixels, sinc(k_x Δx / 2) sinc(k_y Δy / 2). Either of
        these two overwrites `values`.
        """
        image = values.reshape(self.shape)
        if known is not None or averaged:
            smooth = np.zeros_like(values) if known is None else self.synthesis(known)
            # The cosine transform reflects the image at its ends, and so adds no step there.
            window = np.sinc(np.arange(self.shape[0]) / (2 * self.shape[0]))[:, None]
            for start in range(0, self.shape[1], 256):
                strip, base = (
                    x.reshape(self.shape)[:, start : start + 256] for x in (values, smooth)
                )
                whole = np.where(np.isnan(strip), base, strip)
                if averaged:
                    whole = fft.idct(fft.dct(whole, axis=0) / window.astype(whole.dtype), axis=0)
                strip[:] = whole - base
            del smooth, base
        if self._cut:
            image = image[:, : int(self._around)]
            image = np.pad(image, ((0, 0), (0, int(self._around) - image.shape[1])))
        rings = self._rings
        if self.full_sky and lmax <= self.shape[0] - 2:
            alm = ducc0.sht.analysis_2d(
                map=image[None, :: -1 if self.step[0] > 0 else 1],
                spin=0,
                lmax=lmax,
                geometry=self.full_sky,
                phi0=rings.rings["phi0"][0],
                nthreads=0,
            )[0]
        else:
            alm = rings.integrate(image.reshape(1, -1), lmax)
        alm = self._mirrored(alm) + (0 if known is None else known)
        if averaged:
            m = np.arange(band_limit(alm) + 1)
            window = np.sinc(np.minimum(m / self._around, 0.5)).astype(alm.real.dtype)
            alm /= np.repeat(window, m[::-1] + 1)
        return alm

    @cached_property
    def _around(self) -> float:
        """Columns in a whole turn."""
        count = 360 / abs(self.step[1])
        return round(count) if abs(count - round(count)) < 0.01 else count

    @property
    def _cut(self) -> bool:
        return self.shape[1] != self._around

    @cached_property
    def _theta(self) -> Array:
        return np.pi / 2 - self._latitude(np.arange(self.shape[0]))

    @cached_property
    def _row_areas(self) -> Array:
        return np.abs(np.diff(self.heights)) * 2 * np.pi / self._around

    @cached_property
    def _rings(self) -> Pixels:
        if not isinstance(self._around, int):
            raise InputError(f"the pixels of a map ({self}) must divide 360° evenly; reproject it")
        phi0 = np.radians(self.first[1]) * np.sign(self.step[1])
        return Pixels.rows(self._theta, self._row_areas, self._around, phi0)

    def _mirrored(self, alm: Array) -> Array:
        """Rings run east. An image that runs west is their mirror image, φ → -φ."""
        return alm if self.step[1] > 0 else alm.conj()

    def _latitude(self, rows: Array) -> Array:
        y = np.radians(self.first[0] + self.step[0] * rows)
        if self.equal_area is None:
            return np.clip(y, -np.pi / 2, np.pi / 2)
        return np.arcsin(np.clip(y * self.equal_area, -1, 1))

    def _rows(self, part: slice) -> slice:
        return slice(part.start // self.shape[1], part.stop // self.shape[1])


Pixelisation = Healpix | Cylinder


def looked_up(
    values: Array, own: Pixelisation, new: Pixelisation, turn: Array | None = None
) -> Array:
    """A map at the centres of other pixels, and zero beyond its edge. `turn` is from own to new."""
    if own == new and not is_turn(turn):
        return values
    result = np.zeros(new.size, values.dtype)
    for part in new.slabs():
        if isinstance(own, Cylinder) and isinstance(new, Healpix) and not is_turn(turn):
            north, south = (new.vectors(slice(i, i + 1))[0, 2] for i in (part.start, part.stop - 1))
            if north < own.heights.min() or south > own.heights.max():
                continue
        vectors = new.vectors(part)
        pixels = own.locate(vectors @ turn if is_turn(turn) else vectors)
        result[part] = np.where(pixels >= 0, values[pixels], 0)
    return result


def resampled(values: Array, own: Pixelisation, nside: int, turn: Array | None = None) -> Array:
    """The mean of a map in each RING pixel of this nside. `turn` is from its frame to the new."""
    new = Healpix(nside)
    # Look up a grid at least as fine as the input, then average it into the new pixels. The largest
    # images are only sampled, at 64 points to a pixel or at nside 1024.
    finest = own.nside if isinstance(own, Healpix) else min(2 * own.nside, 8 * nside, 1024)
    fine = Healpix(nside * 2 ** max(0, int(np.ceil(np.log2(max(finest, 1) / nside)))))
    values = looked_up(values, own, fine, turn)
    if fine == new:
        return values
    total = np.zeros(new.size)
    for part in fine.slabs():
        if not values[part].any():
            continue
        target = new.locate(fine.vectors(part))
        low, high = target.min(), target.max() + 1
        total[low:high] += np.bincount(target - low, values[part])
    return total * (new.size / fine.size)
