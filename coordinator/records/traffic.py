"""Totals of what crossed the wire, by station, direction and phase."""

from collections.abc import Iterable
from typing import Any, get_args

from vhetnet.common.wire.messages import Phase

PHASES: tuple[Phase, ...] = get_args(Phase)
DIRECTIONS = "up", "down"
COUNTS = "messages", "scalars", "payload_bytes", "wire_bytes"


class Totals:
    def __init__(self, stations: Iterable[str]) -> None:
        self._cells = {(s, d, p): [0, 0, 0, 0] for s in stations for d in DIRECTIONS for p in PHASES}
        self.optimization_bytes = 0

    def add(
        self, station: str, direction: str, phase: Phase, scalars: int, payload_bytes: int, wire_bytes: int
    ) -> None:
        cell = self._cells[station, direction, phase]
        cell[0] += 1
        cell[1] += scalars
        cell[2] += payload_bytes
        cell[3] += wire_bytes
        if phase == "optimization":
            self.optimization_bytes += wire_bytes

    def sums(self) -> tuple[int, int]:
        """The optimization's scalars and all wire bytes."""
        cells = self._cells.items()
        return sum(cell[1] for key, cell in cells if key[2] == "optimization"), sum(cell[3] for _, cell in cells)

    def restore(self, traffic: dict[str, Any]) -> None:
        """Go on from a `record`."""
        for station, direction, phase in self._cells:
            counts = traffic[station][direction]["by_phase"][phase]
            self._cells[station, direction, phase] = [counts[key] for key in COUNTS]
        self.optimization_bytes = total(traffic, "wire_bytes", "optimization")

    def record(self) -> dict[str, Any]:
        """`traffic` of result.json. Beside `by_phase`, `scalars` is of the optimization alone, the rest of all."""
        record: dict[str, Any] = {}
        for (station, direction, phase), cell in self._cells.items():
            entry = record.setdefault(station, {}).setdefault(direction, dict.fromkeys(COUNTS, 0) | {"by_phase": {}})
            entry["by_phase"][phase] = counts = dict(zip(COUNTS, cell, strict=True))
            for key, count in counts.items():
                entry[key] += count * (key != "scalars" or phase == "optimization")
        return record


def total(traffic: dict[str, Any], count: str, phase: str | None = None) -> int:
    """Sum one count of a `traffic` record over stations and directions, in one phase or in all."""
    entries = [station[direction] for station in traffic.values() for direction in DIRECTIONS]
    phases = PHASES if phase is None else (phase,)
    return sum(entry["by_phase"][name][count] for entry in entries for name in phases)
