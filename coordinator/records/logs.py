"""A run's logs: JSON lines that rotate. wire.jsonl is the newest part, wire.000001.jsonl the oldest."""

import json
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal, TypedDict

from pydantic_core import from_json

from vhetnet.common.basics.words import plain
from vhetnet.common.system.files import open_with_folder, writing
from vhetnet.common.system.process import Notice

LOGS = "wire", "rounds", "epochs", "events"
Line = dict[str, Any]
"""A line as it was read, from whichever release wrote it."""
MARK_BYTES = 256
BLOCK_BYTES = 1 << 16
QUIET_S = 60
MOST_REFUSALS = 200
"""Within `QUIET_S` this many are told, each once, since anyone who reaches the port can cause them without end."""
_encode = json.JSONEncoder(separators=(",", ":")).encode

EventKind = Literal[
    "started", "resumed", "ended", "joined", "restored", "disconnected", "left", "lost", "refused", "sitting out",
    "late", "serving", "added", "revoked", "warning",
]  # fmt: skip


class EventLine(TypedDict):
    """A line of events.jsonl."""

    time: float
    """When it happened."""
    epoch: int
    """The epoch that was under way."""
    event: EventKind
    """What happened."""
    station: str | None
    """The station that it happened to; `null` for the run as a whole."""
    text: str
    """The same in words, with the cause."""


class Position(TypedDict):
    """A place in a log that can be found again after rotations, and is known to be gone if the log was changed."""

    part: int
    """The number that the file gets when it rotates."""
    offset: int
    """The bytes of that file that are covered."""
    mark: int
    """The CRC-32 of the last bytes before that place, by which a changed log is known."""


def part_path(folder: Path, name: str, number: int) -> Path:
    """A part's number always starts with 0, which tells it from a year or a date in the name of a user's copy."""
    return folder / f"{name}.0{number:05}.jsonl"


def part_number(path: Path) -> int:
    return int(path.name.split(".")[1])


def _part_numbers(folder: Path, name: str) -> list[int]:
    """Return them in rising order. A month leaves tens of thousands, so no `Path` is made here."""
    is_part = re.compile(rf"{name}\.0([0-9]{{5}}|[1-9][0-9]{{5,}})\.jsonl").fullmatch
    try:
        return sorted(int(found[1]) for found in map(is_part, os.listdir(folder)) if found)
    except OSError:
        return []


def rotated_parts(folder: Path, name: str, first: int = 0) -> list[Path]:
    """Return the parts oldest first, from the number `first` on."""
    return [part_path(folder, name, number) for number in _part_numbers(folder, name) if number >= first]


def has_parts(folder: Path) -> bool:
    return any(_part_numbers(folder, name) for name in LOGS)


def _is_still_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError:
        return False


def _mark(file: IO[bytes], offset: int) -> int:
    start = file.seek(max(0, offset - MARK_BYTES))
    return zlib.crc32(file.read(offset - start))


class Log:
    """Lines wait in memory until `flush`, so that a round never waits for the disk."""

    def __init__(self, folder: Path, name: str, most_bytes: float, keep: int) -> None:
        self._folder, self._name, self._most_bytes, self._keep = folder, name, most_bytes, keep
        self.path = folder / f"{name}.jsonl"
        self.written_bytes = 0  # by this process
        self._waiting: list[Mapping[str, object]] = []
        self._parts = _part_numbers(folder, name)
        self._number = self._parts[-1] + 1 if self._parts else 1
        with writing(self.path):
            self._open()

    def add(self, line: Mapping[str, object]) -> None:
        self._waiting.append(line)

    def flush(self) -> None:
        if self._waiting:
            lines, self._waiting = self._waiting, []
            self.write("".join([_encode(line) + "\n" for line in lines]))

    def write(self, whole_lines: str) -> None:
        if not whole_lines:
            return
        rest = memoryview(whole_lines.encode())
        self.written_bytes += len(rest)
        with writing(self.path):
            if self._file.seek(0, os.SEEK_END) >= self._most_bytes:
                self._rotate()
            while rest:
                rest = rest[self._file.write(rest) :]

    def reopen_if_gone(self) -> bool:
        """Start the file anew if someone has deleted or moved it, and return whether that was so."""
        if _is_still_at(self._file, self.path):
            return False
        self._file.close()
        with writing(self.path):
            self._open()
        return True

    def position(self) -> Position:
        offset = self._file.seek(0, os.SEEK_END)
        return Position(part=self._number, offset=offset, mark=_mark(self._file, offset))

    @property
    def has_surplus(self) -> bool:
        return 0 < self._keep < len(self._parts)

    def take_surplus(self) -> list[Path]:
        """Return the parts past the number to keep. The caller deletes them once their totals are safe."""
        if not self.has_surplus:
            return []
        surplus, self._parts = self._parts[: -self._keep], self._parts[-self._keep :]
        return [part_path(self._folder, self._name, number) for number in surplus]

    def close(self) -> None:
        self._file.close()

    def _open(self) -> None:
        self._file = open_with_folder(self.path, lambda path: path.open("a+b", buffering=0))
        if self._file.seek(0, os.SEEK_END) > 0:
            self._file.seek(-1, os.SEEK_END)
            if self._file.read(1) != b"\n":  # a killed run cut this line
                self._file.write(b"\n")

    def _rotate(self) -> None:
        while (part := part_path(self._folder, self._name, self._number)).exists():
            self._number += 1
        self._file.close()
        try:
            with suppress(FileNotFoundError):
                self.path.rename(part)
                self._parts.append(self._number)
                self._number += 1
        finally:
            self._open()


class Events:
    """Tells what happens to a run and its stations, in events.jsonl and on the terminal."""

    def __init__(self, log: Log, epoch: Callable[[], int], notice: Notice) -> None:
        self._log, self._epoch, self._notice = log, epoch, notice
        self._refusals: set[str] = set()
        self._refusals_since = time.monotonic()
        self.count = 0

    def add(self, event: EventKind, station: str | None, text: str, shown: bool = True) -> EventLine:
        """`text` is a whole sentence, with the station's name in it."""
        line = EventLine(time=time.time(), epoch=self._epoch(), event=event, station=station, text=plain(text))
        if event != "refused" or self._is_news(text):
            self.count += 1
            self._log.add(line)
            if shown:
                self._notice(line["text"])
        return line

    def _is_news(self, refusal: str) -> bool:
        if time.monotonic() - self._refusals_since > QUIET_S:
            self._refusals, self._refusals_since = set(), time.monotonic()
        if refusal in self._refusals or len(self._refusals) >= MOST_REFUSALS:
            return False
        self._refusals.add(refusal)
        return True


def _parse(raw: bytes) -> Iterator[Line]:
    """Yield the line, unless it was cut short."""
    try:
        line = from_json(raw)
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
    """Yield every whole line, oldest first and through rotations, while `live` holds. None says that it is waiting."""
    newest, last_read = folder / f"{name}.jsonl", 0

    def unread() -> list[Path]:
        return rotated_parts(folder, name, last_read + 1)

    def is_growing(file: IO[bytes]) -> bool:
        """It is not once it has been rotated, deleted or emptied."""
        return _is_still_at(file, newest) and file.tell() <= os.fstat(file.fileno()).st_size

    while True:
        for part in unread():
            last_read = part_number(part)
            with suppress(FileNotFoundError), part.open("rb") as file:
                yield from _tail(file, lambda: False)
        try:
            with newest.open("rb") as file:
                if unread():  # it rotated just now
                    continue
                yield from _tail(file, lambda: live() and is_growing(file))
                if is_growing(file):
                    return
                yield from _tail(file, lambda: False)
                last_read = next((part_number(part) for part in unread() if _is_still_at(file, part)), last_read)
        except FileNotFoundError:
            if not live() and not unread():
                return
            yield None
            time.sleep(0.1)


def read_log(folder: Path, name: str) -> Iterator[Line]:
    """Yield every whole line of one log, oldest first."""
    return (line for line in follow_log(folder, name, lambda: False) if line is not None)


def read_log_backwards(folder: Path, name: str) -> Iterator[Line]:
    """Yield every whole line, newest first. It reads no more of the log than is asked for."""
    parts = (part_path(folder, name, number) for number in reversed(_part_numbers(folder, name)))
    for path in chain([folder / f"{name}.jsonl"], parts):
        with suppress(FileNotFoundError), path.open("rb") as file:
            end, line_end = file.seek(0, os.SEEK_END), b""
            while end > 0:
                start = file.seek(max(0, end - max(BLOCK_BYTES, len(line_end))))
                line_end, *whole = (file.read(end - start) + line_end).split(b"\n")
                for raw in reversed(whole):
                    yield from _parse(raw)
                end = start
            yield from _parse(line_end)


def read_log_after(folder: Path, name: str, position: Position) -> Iterator[Line] | None:
    """Return the lines after `position`, or None if the log no longer has that place."""
    paths = [*rotated_parts(folder, name, position["part"]), folder / f"{name}.jsonl"]

    def lines() -> Iterator[Line]:
        for path in paths:
            with suppress(FileNotFoundError), path.open("rb") as file:
                file.seek(position["offset"] if path == paths[0] else 0)
                yield from (line for raw in file for line in _parse(raw))

    with suppress(FileNotFoundError), paths[0].open("rb") as first:
        if _mark(first, position["offset"]) == position["mark"]:
            return lines()
    return None
