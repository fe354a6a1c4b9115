"""One field, made ready for the many windows that steps in the nuisance parameters bring."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from recco_like.numerics import Array, transposed
from recco_like.theory.projection.exact import LightCone, LinearField

# The basis is taken in strips of so many functions, each with only the windows that reach it.
_STRIP = 60


class Projector:
    """A field in one cosmology, at some multipoles. With M the windows' moments against the basis
    and T the transfer function (basis, q) of each basis function,

        C_L = (M T) (M T)ᵀ = M (T Tᵀ) Mᵀ

    A sampler rejects most cosmologies after one set of windows, which takes the first form. The
    second form costs five times as much to set up, and then a quarter for each further set.
    """

    def __init__(self, cone: LightCone, kernel: LinearField, multipoles: Array) -> None:
        self._cone = cone
        self._kernel = kernel
        self._multipoles = multipoles.tolist()
        size = cone.grid.basis.centres.size
        self._rows = [slice(start, min(start + _STRIP, size)) for start in range(0, size, _STRIP)]
        self._first: tuple[Array, Array] | None = None

    def project(self, windows: Array) -> Array:
        """C_L (L, map, map) of windows (map, cell)."""
        moments = np.ascontiguousarray(self._cone.moments(self._kernel, windows))
        if self._first is None:
            self._first = moments, self._from_transfers(moments)
        # The two forms round differently, and the same windows must give the same bits.
        if np.array_equal(moments, self._first[0]):
            return self._first[1].copy()
        return self._from_covariance(moments)

    def _from_transfers(self, moments: Array) -> Array:
        basis, kernel = self._cone.grid.basis, self._kernel
        reached = list(self._reached(moments))
        spectra = np.empty((len(self._multipoles), len(moments), len(moments)))
        for L, spectrum in zip(self._multipoles, spectra, strict=True):
            transfer = np.zeros((len(moments), basis.q[basis.span(L)].size))
            for _, rows, some in reached:
                transfer[some] += moments[some, rows] @ kernel.table(basis, L, rows)
            spectrum[:] = transfer @ transfer.T
        return spectra

    def _from_covariance(self, moments: Array) -> Array:
        half = np.zeros((len(moments), len(self._multipoles), len(moments)))
        for i, rows, some in self._reached(moments):
            strip = self._covariance[i]
            left = moments[some, rows] @ strip.reshape(len(strip), -1)
            both = left.reshape(-1, strip.shape[-1]) @ moments[:, rows.start :].T
            half[some] += both.reshape(-1, *half.shape[1:])
        half = half.swapaxes(0, 1)
        return half + transposed(half)

    def _reached(self, moments: Array) -> Iterator[tuple[int, slice, slice]]:
        """The number, the rows and the windows of each strip that some window reaches."""
        for i, rows in enumerate(self._rows):
            if (windows := np.flatnonzero(moments[:, rows].any(axis=1))).size:
                yield i, rows, slice(windows[0], windows[-1] + 1)

    @cached_property
    def _covariance(self) -> list[Array]:
        """T Tᵀ as strips (row, L, column), each from the diagonal on, with half of its square."""
        size, count = self._rows[-1].stop, len(self._multipoles)
        strips = [np.empty((r.stop - r.start, count, size - r.start)) for r in self._rows]
        for i, L in enumerate(self._multipoles):
            transfer = self._cone.basis_transfer(self._kernel, L)
            covariance = transfer @ transfer.T
            for rows, strip in zip(self._rows, strips, strict=True):
                covariance[rows, rows] /= 2
                strip[:, i] = covariance[rows, rows.start :]
        return strips
