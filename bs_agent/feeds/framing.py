"""The bytes of a feed's message, as GNU Radio's ZeroMQ blocks (gr-zeromq) frame them.

A message holds whole frames of little-endian complex64. With "Pass Tags" a header comes first:

    uint16 0x5FF0, uint8 version 1, uint64 offset of the first frame, uint64 count of tags
    for each tag: uint64 offset, then its key, value and source, each a serialized PMT (big-endian)
"""

import math
import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SAMPLE = np.dtype("<c8")
MAGIC = b"\xf0\x5f\x01"
HEADER = struct.Struct("<3sQQ")
TAG_OFFSET = struct.Struct("<Q")
PMTS_PER_TAG = 3


class Pmt(IntEnum):
    """The first byte of a serialized polymorphic type."""

    TRUE = 0
    FALSE = 1
    SYMBOL = 2
    INT32 = 3
    DOUBLE = 4
    COMPLEX = 5
    NULL = 6
    PAIR = 7
    VECTOR = 8
    DICT = 9
    UNIFORM_VECTOR = 10
    UINT64 = 11
    TUPLE = 12
    INT64 = 13


FIXED_BYTES = {
    Pmt.TRUE: 0,
    Pmt.FALSE: 0,
    Pmt.NULL: 0,
    Pmt.INT32: 4,
    Pmt.DOUBLE: 8,
    Pmt.UINT64: 8,
    Pmt.INT64: 8,
    Pmt.COMPLEX: 16,
}
ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
"""The size of a uniform vector's element, by type code: u8, s8, u16, s16, u32, s32, u64, s64, f32, f64, c32, c64."""
ELEMENT_BYTES_OF_3_8 = (*ELEMENT_BYTES[:8], 8, 8, 16, 16)
"""GNU Radio 3.8 writes single precision as double."""
TIME_KEY = struct.pack(">BH", Pmt.SYMBOL, 7) + b"rx_time"
TIME_PAIR = struct.Struct(">BIBQBd")
"""A tuple of whole seconds and their fraction, as UHD gives a time."""


class Malformed(Exception):
    """A message that is not whole frames. The text completes "the message …"."""


class Header(NamedTuple):
    size: int  # in bytes
    offset: int | None  # the sender's number for the first frame
    times_s: dict[int, float]  # of the frames that have an rx_time tag, by their place in the message


class FrameBatch(NamedTuple):
    """The frames of one message."""

    values: NDArray[np.complex64]  # (frames, values of one frame), oldest first
    offset: int | None  # as in `Header`; None where the message has no header
    times_s: dict[int, float]


def unpack(message: bytes, length: int) -> FrameBatch:
    """Read frames of `length` values each, with or without a tag header.

    There may be none: GNU Radio's REP Sink answers a request that comes just after its last frame in that way.
    """
    frame_bytes, is_tagged = length * SAMPLE.itemsize, message.startswith(MAGIC)
    sizes = []
    for header in _readings(message, is_tagged):
        sizes.append(len(message) - header.size)
        if sizes[-1] % frame_bytes == 0:
            values = np.frombuffer(message, SAMPLE, offset=header.size).reshape(-1, length)
            return FrameBatch(values, header.offset, header.times_s)
    if is_tagged and len(sizes) == 1:
        raise Malformed(
            'has a tag header that is damaged or of an unknown kind; turn "Pass Tags" off, or drop the tags with a '
            "Tag Gate"
        )
    raise Malformed(
        f"has {sizes[0]} bytes of samples, but a frame of {length} complex64 values has {frame_bytes}; check `shape` "
        "against the sender's vector length"
    )


def tag_header(offset: int, tags: Mapping[str, bool | int | float]) -> bytes:
    """The header of a message with one frame, which bears these tags."""
    parts = [HEADER.pack(MAGIC, offset, len(tags))]
    for key, value in tags.items():
        parts += [TAG_OFFSET.pack(offset), _serialized(key), _serialized(value), _serialized(False)]
    return b"".join(parts)


def _serialized(value: str | bool | int | float) -> bytes:
    if isinstance(value, str):
        return struct.pack(">BH", Pmt.SYMBOL, len(value.encode())) + value.encode()
    if isinstance(value, bool):
        return bytes([Pmt.TRUE if value else Pmt.FALSE])
    if isinstance(value, float):
        return struct.pack(">Bd", Pmt.DOUBLE, value)
    return struct.pack(">BQ", Pmt.UINT64, value)


def _readings(message: bytes, is_tagged: bool) -> Iterator[Header]:
    """Each way to read the start of a message, the likeliest first. Samples may only look like a header."""
    for element_bytes in (ELEMENT_BYTES, ELEMENT_BYTES_OF_3_8) if is_tagged else ():
        try:
            header = _header(message, element_bytes)
        except (struct.error, IndexError, ValueError):
            continue
        if header.size <= len(message):
            yield header
    yield Header(0, None, {})


def _header(message: bytes, element_bytes: tuple[int, ...]) -> Header:
    _, offset, tags = HEADER.unpack_from(message)
    position, times_s = HEADER.size, {}
    for _ in range(tags):
        key_at = position + TAG_OFFSET.size
        if message.startswith(TIME_KEY, key_at) and math.isfinite(time_s := _time_s(message, key_at + len(TIME_KEY))):
            times_s[TAG_OFFSET.unpack_from(message, position)[0] - offset] = time_s
        position = _skip_pmts(message, key_at, PMTS_PER_TAG, element_bytes)
    return Header(position, offset, times_s)


def _time_s(message: bytes, position: int) -> float:
    """The value of an rx_time tag: seconds as a double, or UHD's pair. Any other value gives NaN."""
    if message[position] == Pmt.DOUBLE:
        return float(struct.unpack_from(">d", message, position + 1)[0])
    if len(message) >= position + TIME_PAIR.size:
        kind, count, whole_kind, whole, fraction_kind, fraction = TIME_PAIR.unpack_from(message, position)
        if (kind, count, whole_kind, fraction_kind) == (Pmt.TUPLE, 2, Pmt.UINT64, Pmt.DOUBLE):
            return float(whole + fraction)
    return math.nan


def _skip_pmts(message: bytes, position: int, count: int, element_bytes: tuple[int, ...]) -> int:
    """The position after `count` serialized values. Each step reads a byte, so the message's end bounds the loop."""
    while count:
        kind = Pmt(message[position])
        position += 1
        count -= 1
        if kind in FIXED_BYTES:
            position += FIXED_BYTES[kind]
        elif kind in (Pmt.PAIR, Pmt.DICT):
            count += 2
        elif kind in (Pmt.VECTOR, Pmt.TUPLE):
            count += struct.unpack_from(">I", message, position)[0]
            position += 4
        elif kind is Pmt.SYMBOL:
            position += 2 + struct.unpack_from(">H", message, position)[0]
        else:
            element, elements, padding = struct.unpack_from(">BIB", message, position)
            position += 6 + padding + elements * element_bytes[element]
    return position
