"""One field, made ready for the many windows that steps in the nuisance parameters bring."""

from typing import Protocol

import numpy as np

from recco_like.numerics import Array, transposed
from recco_like.projection.exact import Kernel, LightCone

#: Up to this many windows, the covariance of the basis costs more than a chain gains from it.
_FEW_WINDOWS = 12

_STRIP = 60


class Projector(Protocol):
    """A field in one cosmology, at some multipoles."""

    def project(self, windows: Array) -> Array:
        """C_L (L, map, map) of windows (map, cell)."""


def projector(cone: LightCone, kernel: Kernel, multipoles: Array, n_windows: int) -> Projector:
    """The faster form for so many windows at a time. Either one serves any number."""
    form = BasisTransfers if n_windows <= _FEW_WINDOWS else BasisCovariance
    return form(cone, kernel, multipoles)


class BasisTransfers:
    """The transfer function of each basis function: quick to make, and slower to use."""

    def __init__(self, cone: LightCone, kernel: Kernel, multipoles: Array) -> None:
        self._cone = cone
        self._kernel = kernel
        self._transfers = [cone.basis_transfer(kernel, L) for L in multipoles.tolist()]

    def project(self, windows: Array) -> Array:
        """See `Projector`."""
        moments = np.ascontiguousarray(self._cone.moments(self._kernel, windows))
        transfers = (moments @ transfer for transfer in self._transfers)
        return np.array([transfer @ transfer.T for transfer in transfers])


class BasisCovariance:
    """The covariance between the basis functions, in which the sum over wavenumbers is done.

    It is kept as strips of rows, each from the diagonal on and with half of its square block. A
    strip is used only for the windows that reach its rows, and few reach the long, near strips.
    """

    def __init__(self, cone: LightCone, kernel: Kernel, multipoles: Array) -> None:
        self._cone = cone
        self._kernel = kernel
        size = cone.grid.basis.centres.size
        self._rows = [slice(start, min(start + _STRIP, size)) for start in range(0, size, _STRIP)]
        self._strips = [
            np.empty((rows.stop - rows.start, multipoles.size, size - rows.start))
            for rows in self._rows
        ]
        for i, L in enumerate(multipoles.tolist()):
            transfer = cone.basis_transfer(kernel, L)
            covariance = transfer @ transfer.T
            for rows, strip in zip(self._rows, self._strips, strict=True):
                covariance[rows, rows] /= 2
                strip[:, i] = covariance[rows, rows.start :]

    def project(self, windows: Array) -> Array:
        """See `Projector`."""
        moments = np.ascontiguousarray(self._cone.moments(self._kernel, windows))
        half = np.zeros((len(moments), self._strips[0].shape[1], len(moments)))
        for rows, strip in zip(self._rows, self._strips, strict=True):
            reached = np.flatnonzero(moments[:, rows].any(axis=1))
            if reached.size:
                some = slice(reached[0], reached[-1] + 1)
                left = moments[some, rows] @ strip.reshape(len(strip), -1)
                both = left.reshape(-1, strip.shape[-1]) @ moments[:, rows.start :].T
                half[some] += both.reshape(-1, *half.shape[1:])
        half = half.swapaxes(0, 1)
        return half + transposed(half)
