"""MAT-files of level 4 (`save -v4`): matrices one after another, each behind five integers and its name."""

import os
import struct
from collections.abc import Iterator
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from vhetnet.bs_agent.readers.containers.flat import gather_column_major
from vhetnet.bs_agent.readers.stored import (
    MAX_LABEL_BYTES,
    ItemCounter,
    Loader,
    Picks,
    Shape,
    StoredArray,
    everything,
    join,
    rows_of_characters,
)

_HEADER_BYTES = 20
_LONGEST_NAME = 256
_BYTE_ORDERS = {0: "<", 1: ">"}
_NUMBERS = {
    0: ("f8", "double"),
    1: ("f4", "single"),
    2: ("i4", "int32"),
    3: ("i2", "int16"),
    4: ("u2", "uint16"),
    5: ("u1", "uint8"),
}
_FULL, _TEXT, _SPARSE = 0, 1, 2


class _MatrixHeader(NamedTuple):
    name: str
    shape: Shape
    dtype: np.dtype
    type: str
    kind: int
    is_complex: bool
    length: int
    """In bytes, with the name."""


def _header(head: bytes) -> _MatrixHeader | None:
    """The first integer has the decimal digits MOPT: byte order, zero, number type and kind of matrix."""
    if len(head) < _HEADER_BYTES:
        return None
    for machine, order in _BYTE_ORDERS.items():
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5i", head)
        number, kind = divmod(code - 1000 * machine, 10)
        if number not in _NUMBERS or kind > _SPARSE or min(rows, columns) < 0 or imaginary not in (0, 1):
            continue
        name = head[_HEADER_BYTES : _HEADER_BYTES + name_bytes]
        if not 1 < name_bytes == len(name) <= _LONGEST_NAME or not name.endswith(b"\0") or not name[:1].isalpha():
            continue
        storage, type_name = _NUMBERS[number]
        text = name.rstrip(b"\0").decode(errors="replace")
        dtype = np.dtype(order + storage)
        return _MatrixHeader(text, (rows, columns), dtype, type_name, kind, imaginary == 1, _HEADER_BYTES + name_bytes)
    return None


def starts_like_one(head: bytes) -> bool:
    """The format has no signature, so its first header must make sense."""
    return _header(head) is not None


def arrays(file: IO[bytes], what: str) -> Iterator[StoredArray]:
    size, start, counter = file.seek(0, os.SEEK_END), 0, ItemCounter(what)
    while start < size:
        counter.count(0)
        file.seek(start)
        header = _header(file.read(_HEADER_BYTES + _LONGEST_NAME))
        if header is None:
            raise ValueError(f"no matrix starts at byte {start}")
        part_bytes = header.shape[0] * header.shape[1] * header.dtype.itemsize
        real_start = start + header.length
        offsets = (real_start, real_start + part_bytes) if header.is_complex else (real_start,)
        start = offsets[-1] + part_bytes
        if start > size:
            raise EOFError(f"it has {size} of at least {start} bytes")
        load = partial(_load, file, header, offsets)
        if header.kind == _FULL:
            type_name = f"complex {header.type}" if header.is_complex else header.type
            yield StoredArray(header.name, header.shape, type_name, header.is_complex, load, matlab=True)
        elif header.kind == _TEXT:
            text = partial(_text, load, header.shape) if 0 < part_bytes <= MAX_LABEL_BYTES else None
            yield StoredArray(header.name, header.shape, "text", text=text)
        else:
            yield StoredArray(header.name, (), "a sparse matrix, which full() converts")


def _load(file: IO[bytes], header: _MatrixHeader, offsets: tuple[int, ...], picks: Picks) -> np.ndarray:
    parts = [gather_column_major(file, offset, header.dtype, header.shape, picks) for offset in offsets]
    return join(*parts) if header.is_complex else parts[0]


def _text(load: Loader, shape: Shape) -> list[str]:
    return rows_of_characters(load(everything(shape)).real)
