"""MAT-files of level 5 (`save -v6`, `save -v7`, SciPy's `savemat`).

`scipy.io.loadmat` allocates whatever sizes a struct or a cell declares, and a damaged type code crashes the
interpreter. This module walks the tags itself, in bounded memory, and loads the picked part of one array.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from vhetnet.bs_agent.readers.containers.flat import Unpacked, gather_column_major
from vhetnet.bs_agent.readers.stored import (
    MAX_LABEL_BYTES,
    ItemCounter,
    Picks,
    Shape,
    StoredArray,
    element_name,
    join,
    rows_of_characters,
)

_FILE_HEADER_BYTES, _TAG_BYTES = 128, 8
_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_UTF8 = 16
_CHARACTER_STORAGE = {1: "u1", 2: "u1", 4: "u2", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHARACTERS, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMBERS = dict(
    enumerate(("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"), 6)
)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_BLOCK = 1 << 20


class _Tag(NamedTuple):
    """What stands before a data element: its type code, its size, and how far after the tag's start it begins."""

    code: int
    size: int
    offset: int


def _parse_tag(data: bytes | bytearray, order: str) -> _Tag:
    code, size = struct.unpack(f"{order}II", data)
    if code >> 16:  # up to four bytes share the tag
        return _Tag(code & 0xFFFF, min(code >> 16, 4), 4)
    return _Tag(code, size, _TAG_BYTES)


def _aligned(position: int) -> int:
    return position + -position % 8


@dataclass(frozen=True)
class _Variable:
    """Where one top-level variable lies in the file."""

    file: IO[bytes]
    order: str
    start: int
    end: int
    compressed: bool
    unpacked: Unpacked

    def contents(self) -> tuple[IO[bytes], int]:
        """A file with its plain bytes, and their offset. Unpacking tests the checksum."""
        if not self.compressed:
            return self.file, self.start
        return self.unpacked.get(self.start, lambda: iter(partial(_Reader(self).some, _BLOCK), b"")), 0


class _Reader:
    """The bytes of one top-level variable, read forwards and unpacked as they are needed."""

    def __init__(self, variable: _Variable) -> None:
        self.variable, self.order, self.position = variable, variable.order, 0
        self._next = variable.start
        self._inflater = zlib.decompressobj() if variable.compressed else None

    def _from_file(self, count: int) -> bytes:
        self.variable.file.seek(self._next)
        data = self.variable.file.read(min(count, self.variable.end - self._next))
        self._next += len(data)
        return data

    def some(self, count: int) -> bytes:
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
            block = self.some(min(count - len(data), _BLOCK))
            if not block:
                raise EOFError("a variable ends early")
            data += block
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an element is longer than its container")
        if self._inflater is None and self.variable.start + position <= self.variable.end:
            self.position, self._next = position, self.variable.start + position
        while self.position < position:
            self.read(min(position - self.position, _BLOCK))

    def element(self, most: int) -> tuple[int, bytearray]:
        """The type code and the content of the next data element, of at most `most` bytes."""
        self.skip_to(_aligned(self.position))
        data = self.read(_TAG_BYTES)
        tag = _parse_tag(data, self.order)
        if tag.offset < _TAG_BYTES:
            return tag.code, data[tag.offset : tag.offset + tag.size]
        if tag.size > most:
            raise ValueError(f"an element declares {tag.size} bytes where {most} can be")
        return tag.code, self.read(tag.size)

    def numbers(self, most: int) -> np.ndarray:
        code, data = self.element(8 * most)
        return np.frombuffer(data, _number_type(code, self.order))


def _number_type(code: int, order: str) -> np.dtype:
    if code not in _STORAGE:
        raise ValueError(f"{code} is not the code of a number type")
    return np.dtype(order + _STORAGE[code])


def arrays(file: IO[bytes], order: str, unpacked: Unpacked, what: str) -> Iterator[StoredArray]:
    size, start, counter = file.seek(0, os.SEEK_END), _FILE_HEADER_BYTES, ItemCounter(what)
    while start < size:
        file.seek(start)
        code, length = struct.unpack(f"{order}II", file.read(_TAG_BYTES))
        end = start + _TAG_BYTES + length
        if end > size:
            raise EOFError(f"it has {size} of at least {end} bytes")
        compressed = code == _COMPRESSED
        variable = _Variable(file, order, start + _TAG_BYTES if compressed else start, end, compressed, unpacked)
        yield from _walk(_Reader(variable), None, (), counter, 0)
        start = end


def _walk(
    reader: _Reader, name: str | None, cell_shapes: tuple[Shape, ...], counter: ItemCounter, depth: int
) -> Iterator[StoredArray]:
    """The arrays in the matrix element at which `reader` stands."""
    counter.count(depth)
    reader.skip_to(_aligned(reader.position))
    code, length = struct.unpack(f"{reader.order}II", reader.read(_TAG_BYTES))
    if code != _MATRIX:
        raise ValueError(f"an element of type {code} stands in the place of an array")
    if length == 0:
        return
    end = reader.position + length
    flags = int(reader.numbers(2)[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(reader.numbers(32).tolist())
    if any(type(length) is not int or length < 0 for length in shape):
        raise ValueError(f"an array has the shape {shape}")
    own_name = reader.element(1 << 12)[1].decode(errors="replace")
    name = name or own_name
    if not name:  # the nameless variable is MATLAB's store for objects
        return
    count = math.prod(shape)
    if kind == _CELL:
        for n in range(count):
            yield from _walk(reader, element_name(name, n, count, "{}"), (*cell_shapes, shape), counter, depth + 1)
    elif kind == _STRUCT:
        fields = _field_names(reader)
        inner_shapes = cell_shapes if count == 1 else (*cell_shapes, shape)
        for n in range(count if fields else 0):
            for field in fields:
                field_name = f"{element_name(name, n, count, '()')}.{field}"
                yield from _walk(reader, field_name, inner_shapes, counter, depth + 1)
    elif flags & _LOGICAL_FLAG:
        yield StoredArray(name, shape, "logical values")
    elif kind in _NUMBERS:
        is_complex = bool(flags & _COMPLEX_FLAG)
        type_name = f"complex {_NUMBERS[kind]}" if is_complex else _NUMBERS[kind]
        load = partial(_load, reader.variable, reader.position, shape, is_complex)
        yield StoredArray(name, shape, type_name, is_complex, load, matlab=True, cell_shapes=cell_shapes)
    elif kind == _CHARACTERS:
        readable = len(shape) == 2 and 0 < 4 * count <= MAX_LABEL_BYTES
        text = partial(_text, reader.variable, reader.position, shape) if readable else None
        yield StoredArray(name, shape, "text", text=text, cell_shapes=cell_shapes)
    else:
        yield StoredArray(
            name, shape, "a sparse matrix, which full() converts" if kind == _SPARSE else "a MATLAB object"
        )
    if depth:
        reader.skip_to(end)


def _field_names(reader: _Reader) -> list[str]:
    width, packed = int(reader.numbers(1)[0]), reader.element(_BLOCK)[1]
    return [packed[n : n + width].split(b"\0")[0].decode(errors="replace") for n in range(0, len(packed), width or 1)]


def _element_at(variable: _Variable, position: int) -> tuple[IO[bytes], int, _Tag]:
    """The file and the offset of the content of the data element at or after `position`, and its tag."""
    file, start = variable.contents()
    file.seek(start + _aligned(position))
    tag = _parse_tag(file.read(_TAG_BYTES), variable.order)
    offset = start + _aligned(position) + tag.offset
    if not variable.compressed and offset + tag.size > variable.end:
        raise EOFError("a variable ends early")
    return file, offset, tag


def _load(variable: _Variable, position: int, shape: Shape, is_complex: bool, picks: Picks) -> np.ndarray:
    parts = []
    for _ in ("real", "imaginary") if is_complex else ("real",):
        file, offset, tag = _element_at(variable, position)
        dtype = _number_type(tag.code, variable.order)
        if tag.size != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{tag.size} bytes stand for an array of the shape {shape}")
        parts.append(gather_column_major(file, offset, dtype, shape, picks))
        position = _aligned(position) + tag.offset + tag.size
    return join(*parts) if is_complex else parts[0]


def _text(variable: _Variable, position: int, shape: Shape) -> list[str]:
    file, offset, tag = _element_at(variable, position)
    file.seek(offset)
    data = file.read(min(tag.size, MAX_LABEL_BYTES))
    if tag.code == _UTF8:
        codes = np.frombuffer(data.decode(errors="replace").encode("utf-16-le"), "<u2")
    else:
        codes = np.frombuffer(data, variable.order + _CHARACTER_STORAGE[tag.code])
    return rows_of_characters(codes.reshape((shape[0], -1), order="F")) if codes.size % shape[0] == 0 else []
