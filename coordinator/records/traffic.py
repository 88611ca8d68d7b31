"""Totals of what crossed the wire, by station, direction and phase."""

from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict, get_args

from vhetnet.common.wire.messages import Phase

Direction = Literal["up", "down"]
CountName = Literal["messages", "scalars", "payload_bytes", "wire_bytes"]
PHASES: tuple[Phase, ...] = get_args(Phase)
DIRECTIONS: tuple[Direction, ...] = get_args(Direction)
COUNTS: tuple[CountName, ...] = get_args(CountName)


class Counts(TypedDict):
    messages: int
    scalars: int
    payload_bytes: int
    wire_bytes: int


class DirectionTraffic(Counts):
    """`scalars` is of the optimization alone, the other counts of all phases."""

    by_phase: dict[Phase, Counts]


class StationTraffic(TypedDict):
    up: DirectionTraffic
    down: DirectionTraffic
    kernel: NotRequired[dict[str, int]]  # TCP's own count of each direction, since this coordinator started


Traffic = dict[str, StationTraffic]
"""`traffic` of result.json, by the stations' names."""


def _no_counts() -> Counts:
    return Counts(messages=0, scalars=0, payload_bytes=0, wire_bytes=0)


class Totals:
    """A station that is not among `stations`, such as one that was revoked, gets its totals when it is first seen."""

    def __init__(self, stations: Iterable[str]) -> None:
        self._counts: dict[tuple[str, Direction, Phase], Counts] = {}
        self._stations: list[str] = []
        self.optimization_scalars = self.optimization_bytes = self.wire_bytes = 0
        for station in stations:
            self._include(station)

    def add(
        self,
        station: str,
        direction: Direction,
        phase: Phase,
        scalars: int,
        payload_bytes: int,
        wire_bytes: int,
        messages: int = 1,
    ) -> None:
        counts = self._counts.get((station, direction, phase))
        if counts is None:
            self._include(station)
            counts = self._counts[station, direction, phase]
        counts["messages"] += messages
        counts["scalars"] += scalars
        counts["payload_bytes"] += payload_bytes
        counts["wire_bytes"] += wire_bytes
        self.wire_bytes += wire_bytes
        if phase == "optimization":
            self.optimization_scalars += scalars
            self.optimization_bytes += wire_bytes

    def sums(self) -> tuple[int, int]:
        """The optimization's scalars and all wire bytes."""
        return self.optimization_scalars, self.wire_bytes

    def station_bytes(self, station: str, direction: Direction) -> int:
        return sum(self._counts[station, direction, phase]["wire_bytes"] for phase in PHASES)

    def restore(self, traffic: Traffic) -> None:
        """Add the totals of an earlier `record`."""
        for station, both_ways in traffic.items():
            for direction in DIRECTIONS:
                for phase in PHASES:
                    self.add(station, direction, phase, **both_ways[direction]["by_phase"][phase])

    def record(self) -> Traffic:
        return {
            station: StationTraffic(up=self._one_way(station, "up"), down=self._one_way(station, "down"))
            for station in self._stations
        }

    def _include(self, station: str) -> None:
        self._stations.append(station)
        self._counts |= {(station, direction, phase): _no_counts() for direction in DIRECTIONS for phase in PHASES}

    def _one_way(self, station: str, direction: Direction) -> DirectionTraffic:
        by_phase = {phase: self._counts[station, direction, phase].copy() for phase in PHASES}
        return DirectionTraffic(
            messages=sum(counts["messages"] for counts in by_phase.values()),
            scalars=by_phase["optimization"]["scalars"],
            payload_bytes=sum(counts["payload_bytes"] for counts in by_phase.values()),
            wire_bytes=sum(counts["wire_bytes"] for counts in by_phase.values()),
            by_phase=by_phase,
        )


def total(traffic: Traffic, count: CountName, phase: Phase | None = None) -> int:
    """Sum one count of a `traffic` record over stations and directions, in one phase or in all."""
    entries = [station[direction] for station in traffic.values() for direction in DIRECTIONS]
    phases = PHASES if phase is None else (phase,)
    return sum(entry["by_phase"][name][count] for entry in entries for name in phases)
