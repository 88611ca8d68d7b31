"""The code `int`: whole numbers in a Rice code, so that small ones take few bits. docs/protocol.md specifies it."""

import math

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.limits import MOST_INTEGER
from vhetnet.common.wire.coded_bits import OUT_OF_RANGE, TOO_LONG, BitReader, bits_of, fold, unary_bits, unfold

PARAMETER_BITS = 5


def encode(numbers: Array) -> bytes:
    """Each row along the last axis takes the Rice parameter with which it is shortest."""
    rows = fold(numbers.reshape(-1, numbers.shape[-1] if numbers.ndim else 1))
    tried, length = np.arange(max(1, int(rows.max()).bit_length())), rows.shape[1]
    of_row = ((rows >> tried[:, None, None]).sum(2) + length * tried[:, None]).argmin(0)
    parameters, folded = of_row.repeat(length), rows.ravel()
    header = bits_of(of_row, np.full(len(rows), PARAMETER_BITS))
    return np.packbits(
        np.concatenate([header, unary_bits(folded >> parameters), bits_of(folded, parameters)])
    ).tobytes()


def decode(data: bytes, shape: tuple[int, ...]) -> Array:
    reader = BitReader(data)
    parameters = reader.numbers(np.full(math.prod(shape[:-1]), PARAMETER_BITS)).repeat(shape[-1] if shape else 1)
    high, low = reader.unary(len(parameters)), reader.numbers(parameters)
    if (high > (2 * MOST_INTEGER - low) >> parameters).any():
        raise ValueError(OUT_OF_RANGE)
    if len(data) != (reader.position + 7) // 8:
        raise ValueError(TOO_LONG)
    return unfold(high << parameters | low).reshape(shape)
