"""Reading a run's folder for its report."""

from collections.abc import Iterable
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from vhetnet.common.files import read_json
from vhetnet.coordinator.records.logs import read_log
from vhetnet.coordinator.records.result import FORMAT_VERSION
from vhetnet.coordinator.records.traffic import total

Line = dict[str, Any]


class Run:
    """`result` describes the last epoch. Rounds are those of the first whole epoch in the logs, so that the time to
    draw does not grow with the run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.result = read_json(folder / "result.json", FORMAT_VERSION)
        self.method: str = self.result["method"]
        self.settings: Line = self.result["settings"]
        self.stations: dict[str, Line] = self.result["stations"]
        self.traffic: dict[str, Line] = self.result["traffic"]
        self.epoch_count: int = max(self.result.get("epochs") or 1, 1)

    @cached_property
    def rounds(self) -> list[Line]:
        return _first_whole_epoch(read_log(self.folder, "rounds"))

    @cached_property
    def messages(self) -> list[Line]:
        """Those of the optimization."""
        if not self.total("messages", "optimization"):
            return []
        return _first_whole_epoch(line for line in read_log(self.folder, "wire") if line["phase"] == "optimization")

    @cached_property
    def epochs(self) -> list[Line]:
        return list(read_log(self.folder, "epochs"))

    @property
    def mean_se(self) -> float | None:
        return sum(self.result["se"]) / len(self.result["se"]) if self.result["se"] else None

    @property
    def se_label(self) -> str:
        return f"{'Expected ' * (self.result.get('sinr_kind') == 'expected')}SE (b/s/Hz)"

    @property
    def csi_bytes(self) -> int:
        """Every channel up and all beams down, once, as bare numbers."""
        return sum(station["csi_bytes"] for station in self.stations.values())

    def total(self, count: str, phase: str | None = None, station: str | None = None) -> int:
        return total(self.traffic if station is None else {station: self.traffic[station]}, count, phase)

    def which_epoch(self, lines: list[Line]) -> str:
        return f", in epoch {lines[0]['epoch']}" if self.epoch_count > 1 else ""


def _first_whole_epoch(lines: Iterable[Line]) -> list[Line]:
    """A rotated log may begin within an epoch, so any first epoch but 0 gives way to the next."""
    chosen: list[Line] = []
    for position, (epoch, group) in enumerate(groupby(lines, lambda line: line["epoch"])):
        chosen = list(group)
        if position or not epoch:
            break
    return chosen
