"""Counting every message of a live run, into the totals and into wire.jsonl."""

import time
from collections import Counter

from vhetnet.common.wire.framing import handshake_bytes, wire_bytes
from vhetnet.common.wire.messages import Phase
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.coordinator.records.logs import Log
from vhetnet.coordinator.records.traffic import DIRECTIONS, Direction, Totals, Traffic

Place = tuple[Phase, int | None]
"""A message's phase and round."""


class Meter:
    def __init__(self, stations: list[str], log: Log, encrypted: bool) -> None:
        self.totals, self.epoch, self._log, self._encrypted = Totals(stations), 0, log, encrypted
        self._open: dict[str, TcpCounter] = {}
        self._closed: dict[str, Counter[str]] = {station: Counter() for station in stations}

    def count(
        self,
        station: str | None,
        direction: Direction,
        kind: str,
        frames: list[int],
        scalars: int = 0,
        place: Place = ("setup", None),
    ) -> None:
        """`frames` are the sizes of the payload. A stranger's messages are logged, but add to no station's total."""
        on_wire = sum([wire_bytes(size, self._encrypted) for size in frames])
        self._add(station, direction, kind, place, scalars, sum(frames), on_wire)

    def connect(self, station: str, kernel: TcpCounter) -> None:
        self._open[station] = kernel
        for direction in DIRECTIONS:
            self._add(
                station, direction, "handshake", ("setup", None), 0, 0, handshake_bytes(direction, self._encrypted)
            )

    def disconnect(self, station: str) -> None:
        kernel = self._open.pop(station)
        self._closed[station].update(kernel.read())
        kernel.close()

    def record(self) -> Traffic:
        traffic = self.totals.record()
        for station, closed in self._closed.items():
            if kernel := closed + Counter(self._open[station].read() if station in self._open else {}):
                traffic[station]["kernel"] = dict(kernel)
        return traffic

    def _add(
        self,
        station: str | None,
        direction: Direction,
        kind: str,
        place: Place,
        scalars: int,
        payload: int,
        on_wire: int,
    ) -> None:
        if station is not None:
            self.totals.add(station, direction, place[0], scalars, payload, on_wire)
        self._log.add(
            {
                "time": time.time(),
                "station": station,
                "direction": direction,
                "kind": kind,
                "phase": place[0],
                "epoch": self.epoch,
                "round": place[1],
                "scalars": scalars,
                "payload_bytes": payload,
                "wire_bytes": on_wire,
            }
        )
