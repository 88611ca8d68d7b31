"""NumPy's .npy and .npz. Headers are read first, and nothing is unpickled."""

import io
import math
import os
import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, TYPE_CHECKING

import numpy as np

from vhetnet.bs_agent.readers.containers.flat import (
    IN_MEMORY_BYTES,
    Unpacked,
    gather,
    gather_column_major,
    row_major_strides,
)
from vhetnet.bs_agent.readers.containers.foreign import describe_archive
from vhetnet.bs_agent.readers.stored import ItemCounter, Picks, StoredArray, typed
from vhetnet.common.basics.errors import InputError

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo

_HEADER_BYTES = 1 << 14
_ZIP_ENTRY = struct.Struct("<26xHH")
"""The header before each member of a ZIP archive. It ends with the lengths of the two fields that follow it."""

Place = tuple[IO[bytes], int]
"""A file that can be read anywhere, and the offset of a .npy header in it."""


def single(file: IO[bytes], what: str) -> Iterator[StoredArray]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    yield _describe("", file.read(_HEADER_BYTES), size, lambda: (file, 0), what)


def archive(file: IO[bytes], unpacked: Unpacked, what: str) -> Iterator[StoredArray]:
    import zipfile

    zipped, counter = zipfile.ZipFile(file), ItemCounter(what)
    members = [member for member in zipped.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(f"{what} is {describe_archive(zipped.namelist())}")
    for member in members:
        counter.count(0)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without bound
            raise InputError(f"{what} is packed by a method that NumPy does not use; save it with numpy.savez")
        with zipped.open(member) as opened:
            head = opened.read(_HEADER_BYTES)
        if member.compress_type == zipfile.ZIP_STORED and member.file_size > IN_MEMORY_BYTES:
            place = partial(_in_archive, file, member)
        else:
            place = partial(_unpacked, zipped, member, unpacked)
        yield _describe(member.filename.removesuffix(".npy"), head, member.file_size, place, what)


def _in_archive(file: IO[bytes], member: "ZipInfo") -> Place:
    file.seek(member.header_offset)
    return file, member.header_offset + _ZIP_ENTRY.size + sum(_ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size)))


def _unpacked(zipped: "ZipFile", member: "ZipInfo", unpacked: Unpacked) -> Place:
    """Reading a member to its end also tests its checksum."""

    def blocks() -> Iterator[bytes]:
        with zipped.open(member) as opened:
            yield from iter(partial(opened.read, 1 << 20), b"")

    return unpacked.get(member.header_offset, blocks), 0


def _describe(name: str, head: bytes, size: int, place: Callable[[], Place], what: str) -> StoredArray:
    header = io.BytesIO(head)
    first_version = np.lib.format.read_magic(header) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = read_header(header)
    if any(length < 0 for length in shape):
        raise ValueError(f"an array has the shape {shape}")

    def load(picks: Picks) -> np.ndarray:
        expected = header.tell() + math.prod(shape) * dtype.itemsize
        if size < expected:
            raise EOFError(f"it has {size} of {expected} bytes")
        if size > expected:
            raise InputError(
                f"{what} goes on for {size - expected} bytes after its array; save one array per file, "
                "with snapshots stacked along an axis"
            )
        file, start = place()
        if column_major:
            return gather_column_major(file, start + header.tell(), dtype, shape, picks)
        return gather(file, start + header.tell(), dtype, row_major_strides(shape, dtype.itemsize), picks)

    return typed(name, shape, dtype, load)
