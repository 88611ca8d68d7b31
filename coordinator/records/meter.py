"""Counting every message of a live run, into the totals and into wire.jsonl."""

import json
import time
from collections import Counter
from collections.abc import Sequence

from vhetnet.common.wire.framing import handshake_bytes, wire_bytes
from vhetnet.common.wire.messages import Phase
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.coordinator.records.traffic import DIRECTIONS, Direction, Totals, Traffic

_Message = tuple[float, str | None, Direction, str, Phase, int, int | None, int, int, int]
"""The values of a `WireLine`, in its order."""


class Meter:
    """A round only adds to the totals and to a list; the lines are put into words when they are written."""

    def __init__(self, stations: Sequence[str], encrypted: bool) -> None:
        self.totals, self.epoch, self._encrypted = Totals(stations), 0, encrypted
        self._unwritten: list[_Message] = []
        self._quoted = {name: json.dumps(name) for name in (*stations, None)}
        self._open: dict[str, TcpCounter] = {}
        self._closed: dict[str, Counter[str]] = {station: Counter() for station in stations}

    def count(
        self,
        station: str | None,
        direction: Direction,
        kind: str,
        phase: Phase,
        round: int | None,
        scalars: int,
        payload_bytes: int,
        on_wire: int | None = None,
    ) -> None:
        """One frame, unless `on_wire` says otherwise. With no `station` it is logged, but adds to no total."""
        if on_wire is None:
            on_wire = wire_bytes(payload_bytes, self._encrypted)
        if station is not None:
            self.totals.add(station, direction, phase, scalars, payload_bytes, on_wire)
        self._unwritten.append(
            (time.time(), station, direction, kind, phase, self.epoch, round, scalars, payload_bytes, on_wire)
        )

    def count_frames(self, station: str | None, kind: str, sizes: Sequence[int]) -> None:
        """A message that came up and was refused."""
        on_wire = sum(wire_bytes(size, self._encrypted) for size in sizes)
        self.count(station, "up", kind, "setup", None, 0, sum(sizes), on_wire)

    def connect(self, station: str, kernel: TcpCounter) -> None:
        self._open[station] = kernel
        for direction in DIRECTIONS:
            self.count(
                station, direction, "handshake", "setup", None, 0, 0, handshake_bytes(direction, self._encrypted)
            )

    def disconnect(self, station: str) -> None:
        kernel = self._open.pop(station)
        self._closed[station].update(kernel.read())
        kernel.close()

    def take_lines(self) -> str:
        """The messages since the last call, as JSON lines. A format string is several times as fast as `json`."""
        messages, self._unwritten, quoted = self._unwritten, [], self._quoted
        return "".join(
            [
                f'{{"time":{at:.6f},"station":{quoted[station]},"direction":"{direction}","kind":"{kind}",'
                f'"phase":"{phase}","epoch":{epoch},"round":{"null" if round is None else round},"scalars":{scalars},'
                f'"payload_bytes":{payload},"wire_bytes":{on_wire}}}\n'
                for at, station, direction, kind, phase, epoch, round, scalars, payload, on_wire in messages
            ]
        )

    def record(self) -> Traffic:
        traffic = self.totals.record()
        for station, closed in self._closed.items():
            kernel = closed + Counter(self._open[station].read()) if station in self._open else closed
            if kernel:
                traffic[station]["kernel"] = dict(kernel)
        return traffic
