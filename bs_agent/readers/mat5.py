"""MAT-files of level 5 (`save -v6`, `save -v7`, SciPy's `savemat`).

`scipy.io.loadmat` allocates whatever sizes a struct or a cell declares, and a damaged type code crashes the
interpreter. This module walks the tags itself, in bounded memory, and loads one array.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from vhetnet.bs_agent.readers.stored import Census, Index, Stored, join

_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _OPAQUE = 1, 2, 17
_NUMBERS = dict(
    enumerate(("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"), 6)
)
_OTHERS = {4: "text", 5: "a sparse matrix, which full() converts"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_BLOCK = 1 << 20


def element_name(name: str, position: int, count: int, brackets: str) -> str:
    """MATLAB's name for one element of a cell array, `c{2}`, or of a struct array, `s(2)`."""
    return name if count == 1 and brackets == "()" else f"{name}{brackets[0]}{position + 1}{brackets[1]}"


class _Variable:
    """The bytes of one top-level variable, read forwards and unpacked as they are needed."""

    def __init__(self, file: BinaryIO, order: str, start: int, end: int, compressed: bool) -> None:
        self.order, self.position = order, 0
        self._file, self._next, self._end = file, start, end
        self._inflater = zlib.decompressobj() if compressed else None

    def _from_file(self, count: int) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(min(count, self._end - self._next))
        self._next += len(data)
        return data

    def _some(self, count: int) -> bytes:
        """Up to `count` bytes; none at the end."""
        if self._inflater is None:
            return self._from_file(count)
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._from_file(1 << 14)
            if data := self._inflater.decompress(packed, count):
                return data
            if not packed:
                raise EOFError("a compressed variable ends early")
        return b""

    def read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            block = self._some(min(count - len(data), _BLOCK))
            if not block:
                raise EOFError("a variable ends early")
            data += block
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an element is longer than its container")
        while self.position < position:
            self.read(min(position - self.position, _BLOCK))

    def verify(self) -> None:
        """Unpack the rest, so that the checksum is tested."""
        while self._inflater and self._some(_BLOCK):
            self.position += _BLOCK
            if self.position > 1 << 33:
                raise ValueError("a variable is longer than the format allows")

    def element(self, most: int) -> tuple[int, bytearray]:
        """The type code and the content of the next data element, of at most `most` bytes."""
        self.skip_to(self.position + -self.position % 8)
        tag = self.read(8)
        code, size = struct.unpack(f"{self.order}II", tag)
        if code >> 16:  # up to four bytes share the tag
            return code & 0xFFFF, tag[4 : 4 + (code >> 16)]
        if size > most:
            raise ValueError(f"an element declares {size} bytes where {most} can be")
        return code, self.read(size)

    def numbers(self, most: int) -> np.ndarray:
        code, data = self.element(8 * most)
        if code not in _STORAGE:
            raise ValueError(f"{code} is not the code of a number type")
        return np.frombuffer(data, self.order + _STORAGE[code])


def arrays(file: BinaryIO, order: str, what: str) -> Generator[Stored, None, None]:
    size, start, census = file.seek(0, os.SEEK_END), 128, Census(what)
    while start < size:
        file.seek(start)
        code, length = struct.unpack(f"{order}II", file.read(8))
        end = start + 8 + length
        if end > size:
            raise EOFError(f"it has {size} of at least {end} bytes")
        compressed = code == _COMPRESSED
        reopen = partial(_Variable, file, order, start + 8 * compressed, end, compressed)
        yield from _walk(reopen(), reopen, None, census, 0)
        start = end


def _walk(
    stream: _Variable, reopen: Callable[[], _Variable], name: str | None, census: Census, depth: int
) -> Iterator[Stored]:
    """The arrays in the matrix element at which `stream` stands."""
    census.count(depth)
    stream.skip_to(stream.position + -stream.position % 8)
    code, length = struct.unpack(f"{stream.order}II", stream.read(8))
    if code != _MATRIX:
        raise ValueError(f"an element of type {code} stands in the place of an array")
    if length == 0:
        return
    end = stream.position + length
    flags = int(stream.numbers(2)[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(stream.numbers(32).tolist())
    if any(type(length) is not int or length < 0 for length in shape):
        raise ValueError(f"an array has the shape {shape}")
    own_name = stream.element(1 << 12)[1].decode(errors="replace")
    name = name or own_name
    if not name:  # the nameless variable is MATLAB's store for objects
        return
    count = math.prod(shape)
    if kind == _CELL:
        for n in range(count):
            yield from _walk(stream, reopen, element_name(name, n, count, "{}"), census, depth + 1)
    elif kind == _STRUCT:
        width, packed = int(stream.numbers(1)[0]), stream.element(_BLOCK)[1]
        fields = [
            packed[n : n + width].split(b"\0")[0].decode(errors="replace") for n in range(0, len(packed), width or 1)
        ]
        for n in range(count if fields else 0):
            for field in fields:
                yield from _walk(stream, reopen, f"{element_name(name, n, count, '()')}.{field}", census, depth + 1)
    elif kind in _NUMBERS and not flags & _LOGICAL_FLAG:
        is_complex = bool(flags & _COMPLEX_FLAG)
        load = partial(_load, reopen, stream.position, shape, is_complex)
        yield Stored(name, shape, "complex " * is_complex + _NUMBERS[kind], is_complex, load, matlab=True)
    else:
        yield Stored(name, shape, "logical values" if flags & _LOGICAL_FLAG else _OTHERS.get(kind, "a MATLAB object"))
    if depth:
        stream.skip_to(end)


def _load(
    reopen: Callable[[], _Variable], position: int, shape: tuple[int, ...], is_complex: bool, index: Index
) -> np.ndarray:
    stream = reopen()
    stream.skip_to(position)
    parts = [stream.numbers(math.prod(shape)).reshape(shape, order="F")[index] for _ in range(1 + is_complex)]
    stream.verify()
    return join(*parts) if is_complex else parts[0]
