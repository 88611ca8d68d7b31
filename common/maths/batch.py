"""Helpers for arrays whose first axis is the lane. A lane is a subcarrier that is solved, and never a SIMD lane."""

import math
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from vhetnet.common.subcarriers import Band

Array = NDArray[Any]
Lanes = Array | slice
Record = TypeVar("Record", bound=tuple)
FEW_VALUES = 64
"""Python goes through this many sooner than NumPy can start, in a process that has only just been woken."""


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


def where(mask: Array) -> Lanes:
    """The lanes of a mask; a slice, which costs nothing to index with, if that is all of them."""
    return slice(None) if every(mask) else mask.nonzero()[0]


def every(mask: Array) -> bool:
    """`mask.all()`, for booleans, in a small part of the time for the masks of the inner loops."""
    return b"\0" not in mask.tobytes()


def doubles(values: Array) -> Array:
    """Return contiguous float64, as the C kernel takes it. An array that is so already is not copied."""
    return np.ascontiguousarray(values, float)


def doubles_or_none(values: Array) -> Array | None:
    """Return an optional argument of the C kernel, which takes None in place of an empty array."""
    return doubles(values) if values.size else None


def diagonal(square: Array) -> Array:
    """A writable view of the diagonals of contiguous (lanes, n, n) matrices."""
    assert square.flags.c_contiguous
    return square.reshape(len(square), -1)[:, :: square.shape[1] + 1]


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def squared(values: Array) -> Array:
    """|values|², entry by entry."""
    return (values * values.conj()).real


def column_power(matrix: Array) -> Array:
    """‖column‖² of (lanes, rows, columns) matrices, as (lanes, columns), in one pass."""
    return np.vecdot(matrix.mT, matrix.mT).real


def total_power(matrix: Array) -> Array:
    """‖matrix‖_F² of (lanes, rows, columns) matrices, as (lanes,), in one pass."""
    flat = matrix.reshape(len(matrix), matrix.shape[1] * matrix.shape[2])
    return np.vecdot(flat, flat).real


def surely_below(values: Array, limit: float) -> bool:
    """Whether the sum of squares shows that all values are finite and below `limit`. False proves nothing."""
    if values.size <= FEW_VALUES and values.dtype.kind == "f":
        return math.hypot(*values.ravel().tolist()) < limit
    return float(np.vdot(values, values).real) < limit * limit


def least(values: Array) -> float:
    """The smallest of some finite values."""
    return float(min(values.ravel().tolist()) if values.size <= FEW_VALUES else values.min())


def mean(values: Array) -> float:
    """Return the mean of one value for each lane, faster than NumPy does for a few."""
    return sum(values.tolist()) / len(values)


def off_diagonal_power(amplitudes: Array) -> Array:
    """Σ_{k≠u} |amplitudes[u, k]|², with the signal left out and not subtracted, which would cancel."""
    power = np.ascontiguousarray(squared(amplitudes))
    diagonal(power)[:] = 0
    return power.sum(-1)


def within_budget(beams: Array, band: "Band | None" = None) -> Array:
    """Scale down each lane of (lanes, antennas, users) beams whose power, or mean power over the band, is over 1."""
    power = total_power(beams)
    return beams * (np.maximum(power if band is None else band.mean(power), 1) ** -0.5)[:, None, None]
