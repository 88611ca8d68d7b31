"""A run's logs: JSON lines that rotate. wire.jsonl is the newest part, wire.000001.jsonl the oldest."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from vhetnet.common.files import writing

LOGS = "wire", "rounds", "epochs"
Line = dict[str, Any]
_encode = json.JSONEncoder(separators=(",", ":")).encode


def rotated_parts(folder: Path, name: str) -> list[Path]:
    return sorted((path for path in folder.glob(f"{name}.*.jsonl") if _is_part(path)), key=part_number)


def _is_part(path: Path) -> bool:
    return path.name.count(".") == 2 and path.name.split(".")[1].isdecimal()


def part_number(path: Path) -> int:
    return int(path.name.split(".")[1])


class Log:
    """Lines wait in memory until `flush`, so that a round never waits for the disk."""

    def __init__(self, folder: Path, name: str, most_bytes: float, keep: int) -> None:
        self._folder, self._name, self._most_bytes, self._keep = folder, name, most_bytes, keep
        self._path = folder / f"{name}.jsonl"
        self._waiting: list[Line] = []
        with writing(self._path):
            self._file = self._path.open("a+b", buffering=0)
            if self._file.tell() and self._file.seek(-1, os.SEEK_END) >= 0 and self._file.read(1) != b"\n":
                self._file.write(b"\n")  # a killed run cut this line

    def add(self, line: Line) -> None:
        self._waiting.append(line)

    def flush(self) -> None:
        if not self._waiting:
            return
        lines, self._waiting = self._waiting, []
        text = memoryview("".join(_encode(line) + "\n" for line in lines).encode())
        with writing(self._path):
            if self._file.tell() >= self._most_bytes:
                self._rotate()
            while text:
                text = text[self._file.write(text) :]

    def close(self) -> None:
        self._file.close()

    def _rotate(self) -> None:
        parts = rotated_parts(self._folder, self._name)
        parts.append(self._folder / f"{self._name}.{part_number(parts[-1]) + 1 if parts else 1:06}.jsonl")
        self._file.close()
        self._path.rename(parts[-1])
        self._file = self._path.open("ab", buffering=0)
        for part in parts[: -self._keep] if self._keep else ():
            part.unlink()


def _parse(raw: bytes) -> Iterator[Line]:
    """The line, unless it was cut short."""
    try:
        line = json.loads(raw)
    except ValueError:
        return
    if isinstance(line, dict):
        yield line


def _tail(file: IO[bytes], more_may_come: Callable[[], bool]) -> Iterator[Line | None]:
    unfinished = b""
    while True:
        going = more_may_come()
        for raw in file:
            unfinished += raw
            if raw.endswith(b"\n"):
                yield from _parse(unfinished)
                unfinished = b""
        if not going:
            yield from _parse(unfinished)
            return
        yield None
        time.sleep(0.1)


def follow_log(folder: Path, name: str, live: Callable[[], bool]) -> Iterator[Line | None]:
    """Every whole line, oldest first, through rotations, while `live` holds. None means: nothing more for now."""
    newest, last_read = folder / f"{name}.jsonl", 0

    def unread() -> list[Path]:
        return [part for part in rotated_parts(folder, name) if part_number(part) > last_read]

    while True:
        for part in unread():
            last_read = part_number(part)
            with suppress(FileNotFoundError), part.open("rb") as file:
                yield from _tail(file, lambda: False)
        try:
            with newest.open("rb") as file:
                if unread():  # it rotated just now
                    continue
                yield from _tail(file, lambda: live() and not unread())
                if not (parts := unread()):
                    return
                if os.path.samestat(os.fstat(file.fileno()), parts[0].stat()):
                    yield from _tail(file, lambda: False)
                    last_read = part_number(parts[0])
        except FileNotFoundError:
            if not live() and not unread():
                return
            yield None
            time.sleep(0.1)


def read_log(folder: Path, name: str) -> Iterator[Line]:
    """Every whole line of one log, oldest first."""
    return (line for line in follow_log(folder, name, lambda: False) if line is not None)
