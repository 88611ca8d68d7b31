"""Reading a part of an array whose entries lie one after another in a file.

The file is read, not mapped: a writer that shortens a mapped file would kill this process.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import IO

import numpy as np

from vhetnet.bs_agent.readers.stored import Picks, Shape, take
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_FILE_BYTES

_SMALL_READ = 1 << 16
"""Reading this many bytes costs no more than skipping them."""
_LARGEST_READ = 1 << 22
_MOST_WASTE = 16
"""Bytes that are read for each byte that is wanted."""
IN_MEMORY_BYTES = 1 << 23
"""Larger compressed variables are unpacked into a temporary file."""
_MOST_UNPACKED = 4


def row_major_strides(shape: Shape, itemsize: int) -> Shape:
    return tuple(itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def gather(file: IO[bytes], offset: int, dtype: np.dtype, strides: Shape, picks: Picks) -> np.ndarray:
    """The picked entries of the array at `offset`. `strides` are in bytes, and the largest comes first."""
    values = np.empty([len(each) for each in picks], dtype)
    _fill(values, file, offset, strides, picks)
    return values


def gather_column_major(file: IO[bytes], offset: int, dtype: np.dtype, shape: Shape, picks: Picks) -> np.ndarray:
    """As `gather`, in the order of MATLAB and Fortran."""
    return gather(file, offset, dtype, row_major_strides(shape[::-1], dtype.itemsize), picks[::-1]).T


def _fill(values: np.ndarray, file: IO[bytes], offset: int, strides: Shape, picks: Picks) -> None:
    """Read the stretch from the first picked entry to the last; where that is too long, each half of the picks."""
    lengths = [each[-1] - each[0] + 1 for each in picks]
    span = values.itemsize + sum((length - 1) * stride for length, stride in zip(lengths, strides, strict=True))
    if values.size > 1 and span > min(max(_MOST_WASTE * values.nbytes, _SMALL_READ), _LARGEST_READ):
        axis = next(axis for axis, each in enumerate(picks) if len(each) > 1)
        middle = len(picks[axis]) // 2
        for half in (slice(None, middle), slice(middle, None)):
            part = values[(slice(None),) * axis + (half,)]
            _fill(part, file, offset, strides, (*picks[:axis], picks[axis][half], *picks[axis + 1 :]))
        return
    file.seek(offset + sum(each[0] * stride for each, stride in zip(picks, strides, strict=True)))
    data = file.read(span)
    if len(data) < span:
        raise EOFError("an array ends early")
    values[...] = take(np.ndarray(lengths, values.dtype, data, 0, strides), tuple(map(from_zero, picks)))


def from_zero(indices: Sequence[int]) -> Sequence[int]:
    """Ascending indices, counted from the first of them."""
    if isinstance(indices, range):
        return range(0, indices.stop - indices.start, indices.step)
    return [index - indices[0] for index in indices]


class Unpacked:
    """The compressed variables of a file that were used last, unpacked so that any part of them can be read."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._files: dict[Hashable, IO[bytes]] = {}

    def get(self, key: Hashable, blocks: Callable[[], Iterable[bytes]]) -> IO[bytes]:
        if key not in self._files:
            if len(self._files) == _MOST_UNPACKED:
                self._files.pop(next(iter(self._files))).close()
            self._files[key] = self._unpack(blocks())
        return self._files[key]

    def _unpack(self, blocks: Iterable[bytes]) -> IO[bytes]:
        import tempfile

        file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115 (`close` closes it)
        try:
            for block in blocks:
                if file.tell() + len(block) > MAX_FILE_BYTES:
                    raise InputError(
                        f"{self._what} has a compressed variable over the limit of {MAX_FILE_BYTES >> 30} GiB; "
                        "save it uncompressed, or as HDF5 or MAT v7.3"
                    )
                try:
                    file.write(block)
                except OSError as error:
                    raise InputError(
                        f"cannot unpack {self._what} into a temporary file: {error.strerror}; "
                        "set TMPDIR to a folder with more room, or save the file uncompressed"
                    ) from None
        except BaseException:
            file.close()
            raise
        return file

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()
