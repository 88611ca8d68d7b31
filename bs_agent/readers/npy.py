"""NumPy's .npy and .npz. Headers are read first, and nothing is unpickled."""

import io
import math
import os
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO

import numpy as np

from vhetnet.bs_agent.readers.stored import Census, Index, Stored, typed
from vhetnet.common.errors import InputError

_HEADER_BYTES = 1 << 14


def single(file: IO[bytes], what: str) -> Generator[Stored, None, None]:
    yield _describe("", lambda: nullcontext(file), file.seek(0, os.SEEK_END), what)


def archive(file: IO[bytes], what: str) -> Generator[Stored, None, None]:
    import zipfile

    zipped, census = zipfile.ZipFile(file), Census(what)
    members = [member for member in zipped.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(
            f"{what} is a ZIP archive without NumPy arrays; save a spreadsheet as CSV, and a tensor with numpy.save"
        )
    for member in members:
        census.count(0)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without bound
            raise InputError(f"{what} is packed by a method that NumPy does not use; save it with numpy.savez")
        yield _describe(member.filename.removesuffix(".npy"), partial(zipped.open, member), member.file_size, what)


def _describe(name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int, what: str) -> Stored:
    with opened() as file:
        file.seek(0)
        head = io.BytesIO(file.read(_HEADER_BYTES))
    first_version = np.lib.format.read_magic(head) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(head)

    def load(index: Index) -> np.ndarray:
        expected = head.tell() + math.prod(shape) * dtype.itemsize
        if size < expected:
            raise EOFError(f"it has {size} of {expected} bytes")
        if size > expected:
            raise InputError(
                f"{what} goes on for {size - expected} bytes after its array; save one array per file, "
                "with snapshots stacked along an axis"
            )
        with opened() as file:
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)[index]

    return typed(name, shape, dtype, load)
