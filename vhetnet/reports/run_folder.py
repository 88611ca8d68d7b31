"""Reading a run's folder for its report, in a time that does not grow with the length of the run."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, TypeVar, cast

from vhetnet.common.wire.messages import Phase
from vhetnet.coordinator.records.epoch_record import EpochRecord, RoundLine
from vhetnet.coordinator.records.logs import EventLine, read_log, read_log_backwards, rotated_parts
from vhetnet.coordinator.records.result import read_result
from vhetnet.coordinator.records.traffic import CountName, WireLine, total

MOST_LINES = 300_000
"""Of the log of messages or rounds, in search of one whole epoch."""
MOST_EPOCH_BYTES = 16_000_000
MOST_SAMPLED_EPOCHS = 4000
MOST_EVENTS = 200
Line = TypeVar("Line", WireLine, RoundLine)


class Epochs(NamedTuple):
    lines: list[EpochRecord]
    sampled: bool
    """Whether these are only some of the log's lines, evenly spread over it."""


class RunFolder:
    """`result` describes the last epoch. Rounds and messages are those of the first whole epoch in the logs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.result = read_result(folder)
        self.method = self.result["method"]
        self.settings = self.result["settings"]
        self.stations = self.result["stations"]
        self.traffic = self.result["traffic"]
        self.epoch_count = max(self.result.get("epochs") or 1, 1)

    @cached_property
    def rounds(self) -> list[RoundLine]:
        return _first_whole_epoch(cast(Iterator[RoundLine], read_log(self.folder, "rounds")))

    @cached_property
    def messages(self) -> list[WireLine]:
        """Those of the optimization."""
        lines = _first_whole_epoch(cast(Iterator[WireLine], read_log(self.folder, "wire")))
        return [line for line in lines if line["phase"] == "optimization"]

    @cached_property
    def epochs(self) -> Epochs:
        sizes = {}
        for path in (*rotated_parts(self.folder, "epochs"), self.folder / "epochs.jsonl"):
            with suppress(FileNotFoundError):  # a live run rotates and deletes its logs
                sizes[path] = path.stat().st_size
        if sum(sizes.values()) <= MOST_EPOCH_BYTES:
            return Epochs(cast(list[EpochRecord], list(read_log(self.folder, "epochs"))), sampled=False)
        return Epochs(_spread_over(sizes), sampled=True)

    @cached_property
    def events(self) -> list[EventLine]:
        """The latest, newest first."""
        return cast(list[EventLine], list(islice(read_log_backwards(self.folder, "events"), MOST_EVENTS)))

    @property
    def platforms(self) -> list[str]:
        """The names of the HAPS, which a figure names even where it has no room for every station."""
        return [name for name, station in self.stations.items() if station["kind"] == "haps"]

    @property
    def rounds_text(self) -> str:
        warm_up = self.result.get("warmup_rounds") if self.method == "admm" else None
        return f"{self.result['rounds']} ({warm_up} of price)" if warm_up else str(self.result["rounds"])

    @property
    def mean_se(self) -> float | None:
        se = self.result.get("se")
        return fmean(se) if se else None

    @property
    def on_air_mean_se(self) -> float | None:
        on_air = self.result.get("on_air")
        return fmean(on_air["se"]) if on_air else None

    @property
    def milliseconds_to_beams(self) -> float | None:
        seconds = self.result.get("time_to_beams_seconds")
        return None if seconds is None else 1000 * seconds

    @property
    def se_name(self) -> str:
        kind = self.result.get("sinr_kind")
        return "SE" if kind in (None, "true") else f"{kind} SE"

    @property
    def se_label(self) -> str:
        return f"{self.se_name[0].upper()}{self.se_name[1:]} (b/s/Hz)"

    @property
    def csi_bytes(self) -> int:
        """Every channel up and all beams down, once, as bare numbers."""
        return sum(station["csi_bytes"] for station in self.stations.values())

    @property
    def bytes_per_epoch(self) -> float:
        """Of the optimization."""
        return self.total("wire_bytes", "optimization") / self.epoch_count

    def total(self, count: CountName, phase: Phase | None = None, station: str | None = None) -> int:
        return total(self.traffic if station is None else {station: self.traffic[station]}, count, phase)

    def which_epoch(self, line: WireLine | RoundLine) -> str:
        return f", in epoch {line['epoch']}" if self.epoch_count > 1 else ""


def _first_whole_epoch(lines: Iterable[Line]) -> list[Line]:
    """A rotated log may begin within an epoch, so any first epoch but 0 gives way to the next."""
    chosen: list[Line] = []
    read = 0
    for position, (epoch, group) in enumerate(groupby(islice(lines, MOST_LINES), lambda line: line["epoch"])):
        chosen = list(group)
        read += len(chosen)
        if position > 0 or epoch == 0:
            break
    return chosen if read < MOST_LINES else []


def _spread_over(sizes: dict[Path, int]) -> list[EpochRecord]:
    """Lines at even steps through a log, whose parts have these sizes, for about `MOST_EPOCH_BYTES` of reading."""
    whole, offset = sum(sizes.values()), 0
    found: dict[int, EpochRecord] = {}
    for path, size in sizes.items():
        with suppress(FileNotFoundError), path.open("rb") as file:
            while offset < size:
                file.seek(offset)
                skipped = file.readline() if offset else b""  # the rest of a line
                raw = file.readline()
                with suppress(ValueError):  # the end of the part, or a line that a kill cut short
                    line = json.loads(raw)
                    found[line["epoch"]] = line
                cost = len(skipped) + len(raw)
                offset += max(1, whole // MOST_SAMPLED_EPOCHS, cost * whole // MOST_EPOCH_BYTES)
        offset = max(0, offset - size)
    return list(found.values())
