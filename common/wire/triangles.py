"""Triangular and Hermitian matrices on the wire: a real diagonal, and the entries above it row by row."""

from functools import cache

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint


@cache
def _above_diagonal(rows: int, columns: int) -> Array:
    return np.triu(np.ones((rows, columns), bool), 1)


def packed(matrix: Array) -> tuple[Array, Array]:
    """The diagonal and the upper entries of (lanes, rows, columns) matrices with rows ≤ columns."""
    return matrix.diagonal(0, 1, 2).real, matrix[:, _above_diagonal(*matrix.shape[1:])]


def triangular(diagonal: Array, upper: Array, columns: int) -> Array:
    """The upper triangular matrices that `packed` gave these parts of."""
    lanes, rows = diagonal.shape
    matrix = np.zeros((lanes, rows, columns), complex)
    matrix[:, _above_diagonal(rows, columns)] = upper
    matrix.reshape(lanes, -1)[:, :: columns + 1] = diagonal
    return matrix


def hermitian(diagonal: Array, upper: Array) -> Array:
    """The Hermitian matrices that `packed` gave these parts of."""
    half = triangular(diagonal / 2, upper, diagonal.shape[1])
    return half + adjoint(half)
