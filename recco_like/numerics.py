"""Array helpers. Interpolations are matrices, so that fixed grids are paid for once."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import CubicSpline
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]


@contextmanager
def serial_blas() -> Iterator[None]:
    """Runs linear algebra on one thread; also a decorator.

    Our matrices are too small to gain from more, and on a busy machine threads that wait for each
    other cost a factor of ten. CAMB and the harmonic transforms keep theirs.
    """
    libraries = _blas_libraries()
    if any(library.num_threads > 1 for library in libraries.lib_controllers):
        with libraries.limit(limits=1):
            yield
    else:
        yield


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def spline_matrix(nodes: Array, x: Array, derivative: int = 0) -> Array:
    """The (x, node) matrix that evaluates a cubic spline through values at the nodes."""
    return CubicSpline(nodes, np.eye(nodes.size))(x, derivative)


def lagrange_matrix(nodes: Array, x: Array, points: int = 4) -> Array:
    """The (x, node) matrix of local polynomial interpolation through `points` nearby nodes.

    Node i has the weight Π_{j≠i} (x - x_j) / (x_i - x_j), which is the polynomial that is one at
    that node and zero at the others. Unlike a spline, it leaves the matrix sparse.
    """
    points = min(points, nodes.size)
    first = np.clip(np.searchsorted(nodes, x) - points // 2, 0, nodes.size - points)
    stencil = first[:, None] + np.arange(points)  # (x, i)
    x_i = nodes[stencil]
    all_but_i = (np.arange(points)[:, None] + np.arange(1, points)) % points
    x_j = x_i[:, all_but_i]  # (x, i, j)
    weights = np.prod((x[:, None, None] - x_j) / (x_i[..., None] - x_j), axis=2)
    matrix = np.zeros((x.size, nodes.size))
    matrix[np.arange(x.size)[:, None], stencil] = weights
    return matrix


def ell_interpolation(nodes: Array) -> sparse.csr_array:
    """The matrix that takes a spectrum on these nodes to ℓ = 0 to the last node; ℓ = 0 is zero."""
    ell = np.arange(1, nodes[-1] + 1)
    matrix = lagrange_matrix(np.log(nodes), np.log(ell), points=6)
    return sparse.csr_array(np.pad(matrix, ((1, 0), (0, 0))))


def interpolate_rows(table: Array, grid: Array, x: Array) -> Array:
    """Cubic interpolation of each row of `table` (..., grid) at its own `x` (..., n).

    The grid is uniform. Points outside it take the end values.
    """
    position = np.minimum(np.maximum((x - grid[0]) / (grid[1] - grid[0]), 0), grid.size - 1)
    index = np.minimum(np.maximum(position, 1), grid.size - 3).astype(np.intp)
    t = position - index
    # The four values around each point, at t = -1, 0, 1 and 2, from the flattened table.
    row_starts = np.arange(0, table.size, grid.size).reshape(*table.shape[:-1], 1)
    first = index + (row_starts - 1)
    values = table.ravel()
    a, b, c, d = (values[shift:].take(first) for shift in range(4))

    # This is an inner loop of the halo model, so the arrays are reused and none is allocated.
    d -= c
    c -= b  # the first difference, Δ
    a -= b
    a += c  # the second, Δ²
    d -= c
    d -= a  # the third, Δ³
    # Newton's form: b + t (Δ + (t - 1) (Δ² / 2 + (t + 1) Δ³ / 6)).
    d *= (t + 1) / 3
    d += a
    d *= (t - 1) / 2
    d += c
    d *= t
    d += b
    return d


def trapezoid_weights(x: Array) -> Array:
    """Weights of the trapezoid rule on the increasing points x."""
    half_steps = np.diff(x) / 2
    return np.append(half_steps, 0) + np.insert(half_steps, 0, 0)


def fade(x: Array, start: float, end: float) -> Array:
    """One below `start`, zero above `end`, and smooth between."""
    progress = np.clip((x - start) / (end - start), 0, 1)
    return np.where(x < end, np.cos(np.pi / 2 * progress) ** 2, 0)


def transposed(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(matrices, -1, -2)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer^T, for matrices or stacks of them."""
    return outer @ inner @ transposed(outer)


def outer_products(vectors: Array) -> Array:
    """v v^T for each vector of a stack."""
    return vectors[..., :, None] * vectors[..., None, :]


def diagonals(matrices: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def matrix_root(covariance: Array) -> Array:
    """Symmetric-root factors F with F F^T = C for a stack of covariances, singular ones too.

    Rows may differ in scale by many orders of magnitude, as velocities and galaxies do, so the
    root is taken of the correlation matrix and then scaled. Negative eigenvalues count as zero.
    """
    scale = np.sqrt(np.maximum(diagonals(covariance), 0))
    correlation = covariance / outer_products(np.where(scale > 0, scale, 1))
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ transposed(vectors)
    return scale[..., :, None] * root
