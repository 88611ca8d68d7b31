"""The code `log`: numbers from 0 up, each as a few bits of its logarithm. docs/protocol.md specifies it.

A level counts 1/256 of an octave. Each row of an array takes the finest spacing of levels at which its bits still span
it, so a byte resolves 1% in a row whose values lie within a factor of 15.
"""

import math

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import codes as in_c
from vhetnet.common.wire.coded_array import CodedArray, coded
from vhetnet.common.wire.coded_bits import MANTISSAS, MOST_LEVEL, OCTAVE, BitReader, at_level, bits_of

LEAST_BITS, MOST_BITS = 4, 16
MOST_SHIFT = 12
"""A spacing of 2¹² levels lets the fewest bits span all levels."""
_HEADER = np.dtype([("top", "<i2"), ("shift", "u1")])


def coded_logarithms(values: Array, bits: int = 8) -> CodedArray:
    """Round each row along the last axis. Positive values stay positive, and all others become 0.

    Rounding the result again changes nothing, and neither does rounding a part of a row.
    """
    rows = np.ascontiguousarray(values, float).reshape(-1, values.shape[-1])
    if kernel.compiled():
        rounded, data = in_c.encode_logarithms(rows, MANTISSAS, bits, _size(len(rows), rows.shape[1], bits))
    else:
        rounded, data = _encode(rows, bits)
    return coded(rounded.reshape(values.shape), "log", data)


def decode(data: bytes, shape: tuple[int, ...]) -> Array:
    if not shape or not data or not LEAST_BITS <= data[0] <= MOST_BITS:
        raise ValueError(f"the code log needs an axis, and from {LEAST_BITS} to {MOST_BITS} bits for a number")
    rows, length = math.prod(shape[:-1]), shape[-1]
    if len(data) != _size(rows, length, data[0]):
        raise ValueError("an array's bytes do not match its shape")
    values = in_c.decode_logarithms(data, MANTISSAS, rows, length) if kernel.compiled() else _decode(data, rows, length)
    if values is None:
        raise ValueError("a logarithm is out of range")
    return values.reshape(shape)


def _size(rows: int, length: int, bits: int) -> int:
    return 1 + _HEADER.itemsize * rows + (rows * length * bits + 7) // 8


def _encode(rows: Array, bits: int) -> tuple[Array, bytes]:
    positive, highest_code = rows > 0, (1 << bits) - 1
    levels = np.floor(OCTAVE * np.log2(np.where(positive, rows, 1)) + 0.5).clip(-MOST_LEVEL, MOST_LEVEL).astype(int)
    top = levels.max(1, where=positive, initial=-MOST_LEVEL, keepdims=True)
    span = top - levels.min(1, where=positive, initial=MOST_LEVEL, keepdims=True)
    shift = (span > (highest_code - 1) << np.arange(MOST_SHIFT)).sum(1, keepdims=True)
    top, levels = ((x + (1 << shift >> 1)) >> shift for x in (top, levels))
    header = np.empty(top.shape, _HEADER)
    header["top"], header["shift"] = top, shift
    codes = np.where(positive, highest_code - (top - levels), 0).ravel()
    data = bytes([bits]) + header.tobytes() + np.packbits(bits_of(codes, np.full(len(codes), bits))).tobytes()
    return np.where(positive, at_level(levels << shift), 0), data


def _decode(data: bytes, rows: int, length: int) -> Array | None:
    bits, header = data[0], np.frombuffer(data, _HEADER, rows, 1)[:, None]
    top, shift = header["top"].astype(int), header["shift"].astype(int)
    if shift.max() > MOST_SHIFT:
        return None
    codes = BitReader(data[1 + header.nbytes :]).numbers(np.full(rows * length, bits)).reshape(rows, length)
    levels = np.where(codes > 0, (top - ((1 << bits) - 1 - codes)) << shift, 0)
    return None if np.abs(levels).max() > MOST_LEVEL else np.where(codes > 0, at_level(levels), 0)
