"""Reading text as people save it, and writing files so that no reader sees half of one."""

import json
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.basics.limits import MAX_TEXT_BYTES

Opened = TypeVar("Opened")

REPLACE_WAITS_S = 0.005, 0.02, 0.05, 0.1, 0.3
_TEMPORARY = re.compile(r"\.(.+)\.[0-9a-f]{8}\.tmp")


def decode_text(raw: bytes, what: str, *, legacy: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, marked or not, and turn every line ending into a newline.

    With `legacy`, bytes of an unknown code page become U+FFFD, for files whose words do not matter.
    """
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding, "replace" if legacy and encoding.startswith("utf-8") else "strict")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{what}, line {line}: this is not Unicode text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, *, legacy: bool = False) -> str:
    """Read a text file of the user's; see `decode_text`."""
    return decode_text(read_bytes(path), str(path), legacy=legacy)


def read_bytes(path: Path) -> bytes:
    """The bytes of a text file of the user's, up to the limit for such files."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MiB for text files")
    return raw


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, such as a full disk, into a clear error."""
    try:
        yield
    except OSError as error:
        raise VhetnetError(
            f"cannot write {path}: {error.strerror or error}; free some space or choose another --out"
        ) from None


@contextmanager
def atomic(path: Path, mode: int = 0o666, durable: bool = False) -> Iterator[IO[bytes]]:
    """Open a temporary file that takes the place of `path` once it is complete; if `durable`, once it is on disk.

    If the folder is deleted or moved meanwhile, it is made anew.
    """
    temporary = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")

    def create(name: Path) -> IO[bytes]:
        return open(name, "x+b", opener=lambda name, flags: os.open(name, flags, mode))

    try:
        with writing(path), open_with_folder(temporary, create) as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
            if sys.platform == "win32":  # it renames no open file, and deletes no folder that has one
                file.close()
            try:
                _replace(temporary, path)
            except FileNotFoundError:
                file.seek(0)
                with atomic(path, mode, durable) as anew:
                    shutil.copyfileobj(file, anew)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def open_with_folder(path: Path, open_file: Callable[[Path], Opened]) -> Opened:
    """Make the file's folder and open the file. A user may delete the folder between the two, so it tries twice."""
    with suppress(FileNotFoundError, FileExistsError):  # `mkdir` gives the second for a folder that goes as it looks
        path.parent.mkdir(parents=True, exist_ok=True)
        return open_file(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    return open_file(path)


def _replace(temporary: Path, path: Path) -> None:
    """Windows refuses while a reader has `path` open, which most readers do only for a moment."""
    for wait_s in REPLACE_WAITS_S:
        with suppress(PermissionError):
            return os.replace(temporary, path)
        time.sleep(wait_s)
    os.replace(temporary, path)


def remove_unfinished(folder: Path, names: Collection[str]) -> None:
    """Delete what `atomic` left of these files in a process that was killed. Nobody may be writing them."""
    for entry in os.listdir(folder):
        if (found := _TEMPORARY.fullmatch(entry)) and found[1] in names:
            (folder / entry).unlink(missing_ok=True)


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    with atomic(path, mode) as file:
        file.write(text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """Read a stored JSON record, and refuse one that a later release wrote."""
    try:
        record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise InputError(f"{path} has no format_version, so vhetnet did not write it")
    if record["format_version"] > newest_version:
        raise InputError(f"{path} has format version {record['format_version']}; upgrade vhetnet to read it")
    return record


def file_name(name: str) -> str:
    """A station's name as one harmless part of a path: what file systems reserve is percent-encoded."""
    part = re.sub(r'[<>:"/\\|?*%]|^\.|\.$', lambda found: f"%{ord(found[0]):02X}", name)
    try:
        os.fsencode(part)
    except UnicodeEncodeError:  # the locale's encoding lacks a letter, so the name is stored as UTF-8
        return os.fsdecode(part.encode())
    return part
