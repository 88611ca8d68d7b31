"""The bytes of a stream's message, as GNU Radio's ZeroMQ blocks (gr-zeromq) frame them.

A message holds whole frames of little-endian complex64. With "Pass Tags" a header comes first:

    uint16 0x5FF0, uint8 version 1, uint64 offset of the first frame, uint64 count of tags
    for each tag: uint64 offset, then its key, value and source, each a serialized PMT (big-endian)
"""

import struct
from collections.abc import Mapping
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
"""Of a uniform vector, by its type code: u8, s8, u16, s16, u32, s32, u64, s64, f32, f64, c32, c64."""


class Malformed(Exception):
    """A message that is not whole frames. The text completes "the message …"."""


class Frames(NamedTuple):
    values: NDArray[np.complex64]  # (frames, values of one frame), oldest first
    offset: int | None  # the sender's number for the first of them, where a tag header gives it


def unpack(message: bytes, length: int) -> Frames:
    """Read frames of `length` values each, with or without a tag header.

    There may be none: GNU Radio's REP Sink answers a request that comes just after its last frame in that way.
    """
    frame_bytes = length * SAMPLE.itemsize
    start, offset = _header(message)
    if (len(message) - start) % frame_bytes and len(message) % frame_bytes == 0:
        start, offset = 0, None  # samples that only look like a header
    size = len(message) - start
    if size % frame_bytes:
        raise Malformed(f"has {size} bytes of samples, but a frame of {length} complex64 values has {frame_bytes}")
    return Frames(np.frombuffer(message, SAMPLE, offset=start).reshape(-1, length), offset)


def tag_header(offset: int, tags: Mapping[str, bool | int]) -> bytes:
    """The header of a message with one frame, which bears these tags."""
    parts = [HEADER.pack(MAGIC, offset, len(tags))]
    for key, value in tags.items():
        parts += [TAG_OFFSET.pack(offset), _serialized(key), _serialized(value), _serialized(False)]
    return b"".join(parts)


def _serialized(value: str | bool | int) -> bytes:
    if isinstance(value, str):
        return struct.pack(">BH", Pmt.SYMBOL, len(value.encode())) + value.encode()
    if isinstance(value, bool):
        return bytes([Pmt.TRUE if value else Pmt.FALSE])
    return struct.pack(">BQ", Pmt.UINT64, value)


def _header(message: bytes) -> tuple[int, int | None]:
    """Where the samples start, and the offset that the header states; (0, None) if there is no whole header."""
    if not message.startswith(MAGIC):
        return 0, None
    try:
        _, offset, tags = HEADER.unpack_from(message)
        position = HEADER.size
        for _ in range(tags):
            position = _skip_pmts(message, position + TAG_OFFSET.size, PMTS_PER_TAG)
    except (struct.error, IndexError, ValueError):
        return 0, None
    return (position, offset) if position <= len(message) else (0, None)


def _skip_pmts(message: bytes, position: int, count: int) -> int:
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
            position += 6 + padding + elements * ELEMENT_BYTES[element]
    return position
