"""The code `rice`: complex matrices, (lanes, lines, places), as whole multiples of one step for each line.

docs/protocol.md specifies it. A number's Rice parameter is the sum of one for its line and one for its place, and the
zeros at the end of a line are left off. So a factor's triangle, and the order of its users, need no separate
description.
"""

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import codes as in_c
from vhetnet.common.maths.target_rounding import MOST_MULTIPLE, MOST_STEP_LEVEL, ROOT_OF_TWO, Multiples, round_factor
from vhetnet.common.wire.coded_array import CodedArray, coded
from vhetnet.common.wire.coded_bits import (
    ENDS_TOO_SOON,
    OUT_OF_RANGE,
    TOO_LONG,
    BitReader,
    bits_of,
    fold,
    unary_bits,
    unfold,
)

MOST_PARAMETER = 36
MOST_PLACES = 1 << 13
RICE_SHARE = 0.94
"""For Gaussian numbers, the best parameter is the whole part of log2(this · their mean)."""
FAULTS = None, ENDS_TOO_SOON, OUT_OF_RANGE, TOO_LONG
"""Indexed by the fault numbers that the C decoder returns."""
_LIST_HEADER = np.array([16, 4])
_LEAST_BASE = -(1 << 15)


def coded_factor(channel: Array, floor: Array, step: float) -> CodedArray:
    """Rᵀ, (lanes, users, rank), for a rounded factor R with RᴴR ≈ GᴴG. `round_factor` explains the arguments."""
    return coded_multiples(round_factor(channel, floor, step))


def coded_multiples(multiples: Multiples, hollow: bool = False) -> CodedArray:
    """The values that the multiples stand for. If they are `hollow`, their diagonals are 0 and take no bits."""
    if kernel.compiled():
        values, data = in_c.encode_multiples(*multiples, hollow, RICE_SHARE)
    else:
        values, data = multiples.values(), _encode(multiples, hollow)
    return coded(values, "rice", data)


def decode(data: bytes, shape: tuple[int, ...]) -> Array:
    if len(shape) != 3 or shape[2] > MOST_PLACES:
        raise ValueError(f"the code rice needs three axes, the last with up to {MOST_PLACES} entries")
    if not kernel.compiled():
        return _decode(data, shape)
    values, fault = in_c.decode_multiples(data, shape)
    if fault:
        raise ValueError(FAULTS[fault])
    return values


def _is_sent(lengths: Array, places: int, hollow: bool) -> Array:
    """A mask (lanes, lines, 2·places) of the real and imaginary parts that have bits."""
    part = np.arange(2 * places)
    sent = part < lengths[..., None]
    return sent & (part // 2 != np.arange(lengths.shape[1])[:, None]) if hollow else sent


def _parameters(of_line: Array, of_place: Array, sent: Array) -> Array:
    return (of_line[..., None] + of_place.repeat(2, 1)[:, None]).clip(0, MOST_PARAMETER)[sent]


def _encode(multiples: Multiples, hollow: bool) -> bytes:
    numbers, line_levels, place_levels = multiples
    folded = fold(np.ascontiguousarray(numbers).view(float).astype(np.int64))
    lengths = np.where(folded > 0, np.arange(1, folded.shape[2] + 1), 0).max(2)
    sent = _is_sent(lengths, numbers.shape[2], hollow)
    of_line, of_place = _fit(folded, sent)
    parameters, folded = _parameters(of_line, of_place, sent), folded[sent]
    unary = unary_bits(folded >> parameters)
    lists = map(_list_bits, (line_levels, place_levels, lengths, of_line, of_place))
    bits = np.concatenate([np.array([hollow], np.uint8), *lists, unary, bits_of(folded, parameters)])
    return np.packbits(bits).tobytes().ljust((numbers.size + 7) // 8, b"\0")


def _fit(folded: Array, sent: Array) -> tuple[Array, Array]:
    """The parameters of the lines and of the places. A line's is fitted last, which keeps every unary part short."""
    lanes, _, parts = folded.shape
    counts = np.maximum(sent.sum(2), 1)
    relative = np.where(sent, (folded + 0.5) / (folded.sum(2) / counts + 0.5)[..., None], 0)
    sums, sent_at = (values.sum(1).reshape(lanes, parts // 2, 2).sum(2) for values in (relative, sent))
    of_place = _whole_log2(ROOT_OF_TWO * np.where(sent_at > 0, sums, 1) / np.maximum(sent_at, 1))
    scaled = np.ldexp(folded.astype(float), -of_place.repeat(2, 1)[:, None]).sum(2) / counts
    return _whole_log2(np.where(scaled > 0, RICE_SHARE * scaled, 1)), of_place


def _whole_log2(values: Array) -> Array:
    return np.frexp(values)[1].astype(np.int64) - 1


def _list_bits(numbers: Array) -> Array:
    base = int(numbers.min())
    width = (int(numbers.max()) - base).bit_length()
    header = bits_of(np.array([base - _LEAST_BASE, width]), _LIST_HEADER)
    return np.concatenate([header, bits_of(numbers.ravel() - base, np.full(numbers.size, width))])


def _read_list(reader: BitReader, lanes: int, count: int) -> Array:
    base, width = reader.numbers(_LIST_HEADER).tolist()
    return (_LEAST_BASE + base + reader.numbers(np.full(lanes * count, width))).reshape(lanes, count)


def _decode(data: bytes, shape: tuple[int, ...]) -> Array:
    (lanes, lines, places), reader = shape, BitReader(data)
    hollow = bool(reader.numbers(np.array([1]))[0])
    lists = [_read_list(reader, lanes, count) for count in (lines, places, lines, lines, places)]
    line_levels, place_levels, lengths, of_line, of_place = lists
    most_level = max(np.abs(line_levels).max(), np.abs(place_levels).max())
    if most_level > MOST_STEP_LEVEL or lengths.min() < 0 or lengths.max() > 2 * places:
        raise ValueError(OUT_OF_RANGE)
    sent = _is_sent(lengths, places, hollow)
    parameters = _parameters(of_line, of_place, sent)
    high, low = reader.unary(len(parameters)), reader.numbers(parameters)
    if (high > (2 * MOST_MULTIPLE - low) >> parameters).any():
        raise ValueError(OUT_OF_RANGE)
    if len(data) != (max(reader.position, lanes * lines * places) + 7) // 8:
        raise ValueError(TOO_LONG)
    whole = np.zeros(sent.shape)
    whole[sent] = unfold(high << parameters | low)
    return Multiples(whole.view(complex), line_levels, place_levels).values()
