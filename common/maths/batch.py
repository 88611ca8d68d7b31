"""Helpers for arrays whose first axis is the lane. A lane is a subcarrier that is solved, and never a SIMD lane.

Those that go through whole channels run in the C kernel where that is built: c/arrays.c.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.subcarriers import Band

Lanes = Array | slice
Record = TypeVar("Record", bound=tuple)
MOST_ENTRIES_IN_C = 1 << 14
"""BLAS multiplies a larger matrix than this as fast as the kernel does."""
_COMPLEX = np.dtype(complex)
ROUNDING = 1e-14
"""A power that has been scaled to a budget may exceed it by this share."""


def take(record: Record, lanes: Lanes) -> Record:
    """Some lanes of every array in a named tuple."""
    return record if isinstance(lanes, slice) else type(record)(*(field[lanes] for field in record))


def put(record: Record, lanes: Lanes, part: Record) -> Record:
    """A copy of `record` with `part` in the given lanes; the inverse of `take`."""
    if isinstance(lanes, slice):
        return part
    merged = type(record)(*(field.copy() for field in record))
    for whole, piece in zip(merged, part, strict=True):
        whole[lanes] = piece
    return merged


def joined(records: Sequence[Record]) -> Record:
    """The lanes of several named tuples of arrays, one after the other."""
    return type(records[0])(*map(np.concatenate, zip(*records, strict=True)))


def where(mask: Array) -> Lanes:
    """The lanes of a mask; a slice, which costs nothing to index with, if that is all of them."""
    return slice(None) if mask.all() else mask.nonzero()[0]


def sums_by(places: Array, values: Array, count: int) -> Array:
    """Add up (..., n) values into (..., count), where `places` (n,) says to which sum each belongs."""
    if values.dtype.kind == "c":
        return sums_by(places, values.real, count) + 1j * sums_by(places, values.imag, count)
    rows = [np.bincount(places, row, count) for row in values.reshape(-1, len(places))]
    return np.reshape(rows, (*values.shape[:-1], count))


def numbered(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in rising order, and each key's place among them. Keys that lie close need no sorting."""
    if (end := int(keys.max()) + 1) > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    occurs = np.zeros(end, bool)
    occurs[keys] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1)[keys]


def diagonal(square: Array) -> Array:
    """A writable view of the diagonals of contiguous (lanes, n, n) matrices."""
    assert square.flags.c_contiguous
    return square.reshape(len(square), -1)[:, :: square.shape[1] + 1]


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def squared(values: Array) -> Array:
    """|values|², entry by entry."""
    return (values * values.conj()).real


def column_power(matrix: Array, factor: float = 1) -> Array:
    """factor·‖column‖² of (lanes, rows, columns) matrices, as (lanes, columns). What overflows is infinite."""
    if _suits_kernel(matrix):
        power = np.empty(matrix.shape[::2])
        kernel.native().column_power(matrix, factor, power)
        return power
    with np.errstate(over="ignore", invalid="ignore"):
        return np.vecdot(matrix.mT, matrix.mT).real * factor


def adjoint_product(matrix: Array, beams: Array, factor: float = 1) -> Array:
    """factor·Gᴴ·V for each lane: entry [u, k] is what user u receives of beam k."""
    lanes, rows, users = matrix.shape
    if rows * users <= MOST_ENTRIES_IN_C and _suits_kernel(matrix) and _suits_kernel(beams):
        amplitudes = np.empty((lanes, users, beams.shape[2]), complex)
        kernel.native().adjoint_product(matrix, beams, factor, amplitudes)
        return amplitudes
    return adjoint(matrix) @ (beams * factor)


def lanes_first(values: Array, factor: float = 1) -> Array:
    """Return antennas × users × subcarriers, times a factor, as a new array (subcarriers, antennas, users)."""
    antennas, users, subcarriers = values.shape
    return _transposed(values.reshape(-1, subcarriers), factor).reshape(subcarriers, antennas, users)


def lanes_last(values: Array, factor: float = 1) -> Array:
    """The inverse of `lanes_first`, times a factor."""
    subcarriers, antennas, users = values.shape
    return _transposed(values.reshape(subcarriers, -1), factor).reshape(antennas, users, subcarriers)


def _transposed(matrix: Array, factor: float) -> Array:
    transposed = np.empty(matrix.shape[::-1], complex)
    if _suits_kernel(matrix):
        kernel.native().transpose(matrix, factor, transposed)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(matrix.T, factor, transposed, dtype=complex)
    return transposed


def _suits_kernel(values: Array) -> bool:
    return kernel.compiled() and values.dtype == _COMPLEX and values.flags.c_contiguous and values.size > 0


def total_power(matrix: Array) -> Array:
    """‖matrix‖_F² of (lanes, rows, columns) matrices, as (lanes,), in one pass."""
    flat = matrix.reshape(len(matrix), matrix.shape[1] * matrix.shape[2])
    return np.vecdot(flat, flat).real


def off_diagonal_power(amplitudes: Array) -> Array:
    """Σ_{k≠u} |amplitudes[u, k]|², with the signal left out and not subtracted, which would cancel."""
    if _suits_kernel(amplitudes):
        leakage = np.empty(amplitudes.shape[:2])
        kernel.native().off_diagonal_power(amplitudes, leakage)
        return leakage
    power = np.ascontiguousarray(squared(amplitudes))
    diagonal(power)[:] = 0
    return power.sum(-1)


def within_budget(beams: Array, band: Band | None = None) -> Array:
    """Scale down each lane of (lanes, antennas, users) beams whose power, or mean power over the band, is over 1.

    If no lane is, the result is the same array.
    """
    power = total_power(beams) if band is None else band.mean(total_power(beams))
    return beams if power.max() <= 1 + ROUNDING else beams * (np.maximum(power, 1) ** -0.5)[:, None, None]
