"""An open file of any format, which its content decides."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from vhetnet.bs_agent.readers.containers import csv_columns, foreign, json_values, mat4, mat5, netcdf3, npy, raw
from vhetnet.bs_agent.readers.containers.flat import Unpacked
from vhetnet.bs_agent.readers.stored import StoredArray
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.settings.csi import Csi
from vhetnet.common.system.files import decode_text, read_text

_HEAD_BYTES = 4096
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(512 << n for n in range(12)))

Detected = tuple[str, Iterator[StoredArray]]
"""A format's name, and the file's arrays, found as they are asked for."""


class ChannelFile:
    """`csi.file`. Use `arrays`, and load them, inside `reading()`, where every failure becomes an `InputError`."""

    def __init__(self, csi: Csi) -> None:
        if csi.file is None:
            raise InputError("`csi` names no file to read; set `file`")
        self.path, self.format, self._csi = Path(csi.file), "channel", csi
        self._stack = ExitStack()
        try:
            _check_status(self.path, self.path.stat())
            self._file = self._stack.enter_context(self.path.open("rb"))
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {self.path}: {getattr(error, 'strerror', error)}; check the path") from None
        self._opened_version = self._version()
        try:
            with self.reading():
                self.format, self.arrays = self._detect()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._stack.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except VhetnetError:
            raise
        except MemoryError:
            raise InputError(f"{self.path} does not fit in this machine's memory; read a part with `select`") from None
        except Exception as error:  # the formats' libraries raise almost any type for a damaged file
            raise InputError(
                f"{self.path} is a damaged or half-written {self.format} file "
                f"({str(error) or type(error).__name__:.200}); save or copy it again"
            ) from None
        if self._version() != self._opened_version:
            raise InputError(f"{self.path} changed while it was read; write a new file and rename it")

    def _version(self) -> tuple[int, int]:
        status = os.fstat(self._file.fileno())
        return status.st_size, status.st_mtime_ns

    def _detect(self) -> Detected:
        head = self._file.read(_HEAD_BYTES)
        detected = self._by_signature(head)
        if self._csi.shape is not None:
            if detected is not None:
                raise InputError(
                    f"{self.path} is a {detected[0]} file, which has a shape of its own; leave `shape` out"
                )
            return "raw complex64", raw.arrays(self._file, self._csi.shape, str(self.path))
        if detected is not None:
            return detected
        if description := foreign.describe(head):
            raise InputError(f"{self.path} is {description}")
        if _is_binary(head):
            raise InputError(f"{self.path} is {foreign.describe_binary(self.path)}")
        text = read_text(self.path, legacy=True)
        if json_values.starts_like_one(text):
            return "JSON", json_values.arrays(text, str(self.path))
        return "CSV", self._csv_arrays(text)

    def _by_signature(self, head: bytes) -> Detected | None:
        file, what = self._file, str(self.path)
        unpacked = self._stack.enter_context(closing(Unpacked(what)))
        matlab_version = head[124:128]
        if head.startswith(b"\x93NUMPY"):
            return "NumPy", npy.single(file, what)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return "NumPy archive", npy.archive(file, unpacked, what)
        if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
            return "NetCDF-3", netcdf3.arrays(file, what)
        if matlab_version in (b"\x00\x01IM", b"\x01\x00MI"):
            return "MAT v5", mat5.arrays(file, "<" if matlab_version.endswith(b"IM") else ">", unpacked, what)
        if matlab_version in (b"\x00\x02IM", b"\x02\x00MI") or head.startswith(b"MATLAB 7.3 MAT-file"):
            return "MAT v7.3", self._hdf5_arrays(is_matlab=True)
        if re.match(rb"MATLAB \d\.\d MAT-file", head):
            raise EOFError("its MAT header is cut off")
        for offset in _HDF5_OFFSETS:
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return "HDF5", self._hdf5_arrays(is_matlab=False)
        return ("MAT v4", mat4.arrays(file, what)) if mat4.starts_like_one(head) else None

    def _hdf5_arrays(self, is_matlab: bool) -> Iterator[StoredArray]:
        from vhetnet.bs_agent.readers.containers import hdf5

        return hdf5.arrays(self._file, self.path, is_matlab, self._stack)

    def _csv_arrays(self, text: str) -> Iterator[StoredArray]:
        if self.path.suffix.lower() in foreign.RAW_SUFFIXES and not text.isascii():
            raise InputError(f"{self.path} is {foreign.describe_binary(self.path)}")
        if self._csi.watch and not text.endswith("\n"):
            raise InputError(
                f"{self.path} stops in the middle of a line; with `watch`, end the last line with a newline"
            )
        yield csv_columns.array(text, self._csi, str(self.path))


def _check_status(path: Path, status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a folder, pipe or device; give the path of a file")
    if status.st_size == 0:
        raise InputError(f"{path} is empty; save or copy it again")


def _is_binary(head: bytes) -> bool:
    """Whether a file's start is no text: it has control characters, or it is neither Unicode nor has a line of numbers.

    Zero bytes after text are what a crash leaves of a file, so they do not count.
    """
    whole_units = head[: len(head) - len(head) % 4] if len(head) == _HEAD_BYTES else head
    try:
        text = decode_text(whole_units, "", legacy=True).rstrip("\0")
    except InputError:  # zero bytes in front, and yet no UTF-16
        return len(head) < _HEAD_BYTES or head.count(0) < len(head) // 4 or b"\0\0\0\0" in head
    if not text or re.search(r"[\x00-\x08]", text):
        return True
    is_garbled = "\ufffd" in text or b"\0" in head[:2]
    return is_garbled and not text.isascii() and not any(map(_is_line_of_numbers, text.split("\n")))


def _is_line_of_numbers(line: str) -> bool:
    """Whether at least half of a line is spelled like values."""
    return re.search(r"[0-9][.,+-][0-9]", line) is not None and 2 * len(re.findall(r"[-+0-9.,;eij ]", line)) > len(line)
