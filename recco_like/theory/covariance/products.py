"""Terms that are a fixed table times an amplitude for each of the two maps.

The signal and the foregrounds have this form. Stating it lets a likelihood compress the table
once, and then apply the amplitudes to its few bands; see `compression.py`.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recco_like.numerics import Array, transposed
from recco_like.parameters import Values
from recco_like.theory.covariance.term import CovarianceTerm


@dataclass(frozen=True)
class Factor:
    """One side of a `Product`: some maps, each of which is a sum of pieces with amplitudes.

    A galaxy map, for instance, is its bias times the density, plus the distortions.
    """

    maps: range  #: their rows in the covariance
    amplitudes: Callable[[Values], Array]  #: (piece, map), or (map,) if there is one piece
    n_pieces: int = 1  #: only so many of the first pieces are used

    def __call__(self, values: Values) -> Array:
        """(piece, map) the amplitudes at a point."""
        return np.atleast_2d(self.amplitudes(values))[: self.n_pieces]

    @property
    def rows(self) -> slice:
        """`maps`, as a slice."""
        return slice(self.maps.start, self.maps.stop)


#: Gives the amplitudes (piece, map) of each factor, at one point.
Amplitudes = Callable[[Factor], Array]


@dataclass(frozen=True, eq=False)
class Product:
    """The spectra of two sums of pieces, which are bilinear in the pieces' amplitudes a and b:

        M_ij = Σ_pq a_pi b_qj T_pq,ij

    If the two factors differ, the maps hold both, and the covariance gains the transpose too.
    """

    table: Array  #: T (piece of left, piece of right, t, map of left, map of right)
    left: Factor
    right: Factor

    @property
    def is_cross(self) -> bool:
        """Whether the two factors differ."""
        return self.left != self.right

    def matrices(self, values: Values) -> Array:
        """M (t, map of left, map of right)."""
        amplitudes = self.left(values)[:, None, :, None] * self.right(values)[None, :, None, :]
        if self.table.shape[:2] == (1, 1):
            return self.table[0, 0] * amplitudes[0, 0]
        return np.einsum("pqtij,pqij->tij", self.table, amplitudes)


def summed(products: Sequence[Product], values: Values) -> Array:
    """(t, map, map) the sum of products, over the maps up to the last that any of them reaches."""
    size = max(factor.maps.stop for product in products for factor in (product.left, product.right))
    if len(products) == 1 and not products[0].is_cross and len(products[0].left.maps) == size:
        return products[0].matrices(values)
    total = np.zeros((products[0].table.shape[2], size, size))
    for product in products:
        matrices = product.matrices(values)
        total[:, product.left.rows, product.right.rows] += matrices
        if product.is_cross:
            total[:, product.right.rows, product.left.rows] += transposed(matrices)
    return total


class ProductTerm(CovarianceTerm):
    """A term that is smooth in L, and a sum of products."""

    @abstractmethod
    def products(self, prepared: Any) -> list[Product]:
        """From the result of `for_response`. The tables are on `layout.nodes`."""

    def matrices(self, prepared: Any, values: Values) -> Array:
        """See `CovarianceTerm`."""
        return summed(self.products(prepared), values)

    @property
    def velocities(self) -> Factor:
        """The velocity maps, each with its velocity bias."""
        n_estimators = self.fiducial.experiment.index.n_velocities
        return Factor(range(n_estimators), self.fiducial.survey.estimator_bias)

    @property
    def galaxy_maps(self) -> range:
        """The rows of the galaxy maps."""
        index = self.fiducial.experiment.index
        return range(len(index))[index.galaxy_rows]
