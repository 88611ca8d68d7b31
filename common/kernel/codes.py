"""Rounding and coding in C: c/rounding.c and c/codes.c.

The references, with the shapes, are `maths.target_rounding`, `wire.coded_logarithms` and `wire.coded_matrices`.
"""

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles
from vhetnet.common.kernel import native


def round_factor(
    matrix: Array, floor: Array, step: float, floor_shares: tuple[float, float], dependent: float
) -> tuple[Array, Array]:
    """The numbers and the levels of their lines."""
    lanes, rows, users = matrix.shape
    results = np.empty((lanes, users, min(rows, users)), complex), np.empty((lanes, users), np.int64)
    native().round_factor(np.asarray(matrix, complex), doubles(floor), step, *floor_shares, dependent, *results)
    return results


def round_targets(targets: Array, *arguments: Array | float) -> tuple[Array, Array]:
    """The numbers and the levels of their lines, each with the station as its first axis."""
    lanes, stations, users, _ = targets.shape
    results = np.empty((stations, lanes, users, users), complex), np.empty((stations, lanes, users), np.int64)
    native().round_targets(targets, *arguments, *results)
    return results


def encode_logarithms(rows: Array, mantissas: Array, bits: int, size: int) -> tuple[Array, bytes]:
    rounded, words = np.empty(rows.shape), np.empty(size // 8 + 2, np.int64)
    native().encode_logarithms(rows, mantissas, bits, rounded, words)
    return rounded, words.tobytes()[:size]


def decode_logarithms(data: bytes, mantissas: Array, rows: int, length: int) -> Array | None:
    """None if a number is out of range."""
    values = np.empty((rows, length))
    native().decode_logarithms(_as_words(data), mantissas, values)
    return None if values[0, 0] < 0 else values


def encode_multiples(
    numbers: Array, line_levels: Array, place_levels: Array, hollow: bool, rice_share: float
) -> tuple[Array, bytes]:
    values = np.empty(numbers.shape, complex)
    words = np.empty(2 * numbers.size + line_levels.size + place_levels.size + 4, np.int64)
    native().encode_multiples(numbers, line_levels, place_levels, hollow, rice_share, values, words)
    return values, words.data.cast("B")[: words[-1]].tobytes()


def decode_multiples(data: bytes, shape: tuple[int, ...]) -> tuple[Array, int]:
    """The values, and 0 or the number of what is wrong with the bytes."""
    fault, values = np.empty(1, np.int64), np.empty(shape, complex)
    native().decode_multiples(_as_words(data), len(data), fault, values)
    return values, fault.item()


def _as_words(data: bytes) -> memoryview:
    return memoryview(data + bytes(16 - len(data) % 8)).cast("q")
