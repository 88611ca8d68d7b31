"""Opening a file of any format, which its content decides."""

import os
import stat
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from vhetnet.bs_agent.readers import csv_columns, csv_table, hdf5, mat5, netcdf3, npy
from vhetnet.bs_agent.readers.stored import Stored
from vhetnet.common.errors import InputError
from vhetnet.common.limits import MAX_FILE_BYTES

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(512 << n for n in range(12)))
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which is never loaded; save it with numpy.save",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed; unpack it first",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook; save the sheet as CSV",
    (b"CDF\x05",): "NetCDF in the CDF-5 layout; convert it with `nccopy -k nc4`",
    (b"# Created by Octave",): "in Octave's text format; write it with `save -v7`",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the file with `git lfs pull`",
}


@contextmanager
def open_arrays(
    path: Path, phase_unit: str | None = None, watch: bool = False
) -> Iterator[tuple[str, Iterator[Stored]]]:
    """The format's name and the file's arrays, found as they are asked for. Every failure is an `InputError`."""
    kind = "channel"
    with ExitStack() as stack:
        try:
            before = path.stat()
            _check_file(path, before)
            file = stack.enter_context(path.open("rb"))
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path") from None
        try:
            kind, arrays = _detect(file, path, phase_unit, watch, stack)
            yield kind, stack.enter_context(closing(arrays))
            after = os.fstat(file.fileno())
        except InputError:
            raise
        except MemoryError:
            raise InputError(f"{path} does not fit in this machine's memory; save the part you need") from None
        except Exception as error:  # the formats' libraries raise almost any type for a damaged file
            raise InputError(
                f"{path} is a damaged or half-written {kind} file ({str(error) or type(error).__name__:.200}); "
                "save or copy it again"
            ) from None
        if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            raise InputError(f"{path} changed while it was read; write a new file and rename it")


def _check_file(path: Path, status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a folder, pipe or device; give the path of a file")
    if status.st_size == 0:
        raise InputError(f"{path} is empty; save or copy it again")
    if status.st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB; save the part you need")


def _detect(
    file: BinaryIO, path: Path, phase_unit: str | None, watch: bool, stack: ExitStack
) -> tuple[str, Generator[Stored, None, None]]:
    head, what = file.read(128), str(path)
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", npy.single(file, what)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "NumPy archive", npy.archive(file, what)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "NetCDF-3", netcdf3.arrays(file, what)
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MAT v5", mat5.arrays(file, "<" if head.endswith(b"IM") else ">", what)
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI") or (head.startswith(b"MATLAB 7.3") and b"MAT-file" in head):
        return "MAT v7.3", hdf5.arrays(file, True, what, stack)
    for offset in _HDF5_OFFSETS:
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return "HDF5", hdf5.arrays(file, False, what, stack)
    for marks, problem in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(f"{path} is {problem}")
    if b"\0\0\0\0" in head:
        raise InputError(f"{path} {csv_table.BINARY}")
    return "CSV", csv_columns.arrays(path, phase_unit, watch)
