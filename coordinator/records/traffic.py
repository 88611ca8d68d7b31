"""What crossed the wire: each message as a line of wire.jsonl, and the totals by station, direction and phase."""

import base64
import json
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, NotRequired, TypedDict, get_args

from vhetnet.common.wire.framing import handshake_bytes, wire_bytes
from vhetnet.common.wire.messages import Phase
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.coordinator.records.epoch_record import EpochRecord

Direction = Literal["up", "down"]
CountName = Literal["messages", "scalars", "payload_bytes", "wire_bytes"]
PHASES: tuple[Phase, ...] = get_args(Phase)
DIRECTIONS: tuple[Direction, ...] = get_args(Direction)
COUNTS: tuple[CountName, ...] = get_args(CountName)


class WireLine(TypedDict):
    """A line of wire.jsonl: one message, or one side of a handshake."""

    time: float
    """When the coordinator sent or received it."""
    station: str | None
    """The station; `null` for a connection that was not admitted."""
    direction: Direction
    """`up` is from the station to the coordinator."""
    kind: str
    """The message's name in the protocol."""
    phase: Phase
    """The part of the run that it belongs to."""
    epoch: int
    """The epoch's number."""
    round: int | None
    """The round's number, if it belongs to one."""
    scalars: int
    """The real numbers in its arrays."""
    payload_bytes: int
    """The size of the encoded message."""
    wire_bytes: int
    """That size with ZeroMQ's framing, encryption and handshake: everything above TCP."""
    payload: NotRequired[str]
    """With `run.log_values`: the message itself, in Base64."""


class Booking(NamedTuple):
    """What the byte log says of a message, beside its station, its direction and its size."""

    kind: str
    phase: Phase = "setup"
    round: int | None = None
    scalars: int = 0


class Counts(TypedDict):
    messages: int
    """The number of messages."""
    scalars: int
    """Their real numbers."""
    payload_bytes: int
    """Their encoded size."""
    wire_bytes: int
    """Their bytes above TCP."""


class DirectionTraffic(Counts):
    """`scalars` is of the optimization alone, the other counts of all phases."""

    by_phase: dict[Phase, Counts]
    """The same counts for each phase."""


class StationTraffic(TypedDict):
    up: DirectionTraffic
    """From the station. `scalars` is of the optimization alone, and the other counts are of all phases."""
    down: DirectionTraffic
    """To the station."""
    kernel: NotRequired[dict[str, int]]
    """On Linux, the bytes that the operating system counted in each direction, since this coordinator started."""


Traffic = dict[str, StationTraffic]
"""`traffic` of result.json, by the stations' names."""


def _no_counts() -> Counts:
    return Counts(messages=0, scalars=0, payload_bytes=0, wire_bytes=0)


class Totals:
    """A station that is not among `stations`, such as one that was revoked, gets its totals when it is first seen."""

    def __init__(self, stations: Iterable[str]) -> None:
        self._counts: dict[tuple[str, Direction, Phase], Counts] = {}
        self._stations: list[str] = []
        self._before_epoch: dict[str, int] = {}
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
        """Return the optimization's scalars and all wire bytes."""
        return self.optimization_scalars, self.wire_bytes

    def start_epoch(self) -> None:
        """Count from here on for `add_cancellation_load`."""
        self._before_epoch = self._optimization_by_station()

    def add_cancellation_load(self, record: EpochRecord) -> None:
        """Under `joint-track`, note what each station's backhaul has carried since the last epoch ended."""
        if (cancellation := record.get("plans")) is None:
            return
        before, self._before_epoch = self._before_epoch, self._optimization_by_station()
        bits = {name: 8 * (self._before_epoch[name] - before.get(name, 0)) for name in record["tracking"]}
        cancellation["bits_per_frame"] = {name: own / max(cancellation["frames"], 1) for name, own in bits.items()}
        if cancellation.get("seconds"):
            cancellation["backhaul_bps"] = {name: own / cancellation["seconds"] for name, own in bits.items()}

    def _optimization_by_station(self) -> dict[str, int]:
        return {
            station: sum(self._counts[station, direction, "optimization"]["wire_bytes"] for direction in DIRECTIONS)
            for station in self._stations
        }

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


class Meter:
    """Counts every message of a live run. The lines are formatted only when they are written."""

    def __init__(self, stations: Sequence[str], encrypted: bool, keeps_payloads: bool = False) -> None:
        self._keeps_payloads = keeps_payloads
        self.totals, self.epoch, self._encrypted = Totals(stations), 0, encrypted
        self._unwritten: list[tuple[float, str | None, Direction, Booking, int, int, int, str]] = []
        self._quoted = {name: json.dumps(name) for name in (*stations, None)}
        self._open: dict[str, TcpCounter] = {}
        self._closed: dict[str, Counter[str]] = {station: Counter() for station in stations}

    def count(
        self,
        station: str | None,
        direction: Direction,
        booking: Booking,
        size: int,
        further_frames: Sequence[int] = (),
        payload: bytes | None = None,
    ) -> None:
        """Count a message of `size` bytes. With no `station` it is logged, but adds to no total."""
        on_wire = wire_bytes(size, self._encrypted)
        for more in further_frames:
            size, on_wire = size + more, on_wire + wire_bytes(more, self._encrypted)
        kept = f',"payload":"{base64.b64encode(payload).decode()}"' if self._keeps_payloads and payload else ""
        self._add(station, direction, booking, size, on_wire, kept)

    def connect(self, station: str, tcp_counter: TcpCounter) -> None:
        self._open[station] = tcp_counter
        for direction in DIRECTIONS:
            self._add(station, direction, Booking("handshake"), 0, handshake_bytes(direction, self._encrypted))

    def disconnect(self, station: str) -> None:
        self._closed[station].update(self._open.pop(station).read())

    def take_lines(self) -> str:
        """Return the messages since the last call as JSON lines. A format string is much faster than `json`."""
        messages, self._unwritten, quoted = self._unwritten, [], self._quoted
        return "".join(
            [
                f'{{"time":{at:.6f},"station":{quoted[station]},"direction":"{direction}","kind":"{kind}",'
                f'"phase":"{phase}","epoch":{epoch},"round":{"null" if round is None else round},"scalars":{scalars},'
                f'"payload_bytes":{payload},"wire_bytes":{on_wire}{kept}}}\n'
                for at, station, direction, (kind, phase, round, scalars), epoch, payload, on_wire, kept in messages
            ]
        )

    def record(self) -> Traffic:
        traffic = self.totals.record()
        for station, closed in self._closed.items():
            counted = closed + Counter(self._open[station].read()) if station in self._open else closed
            if counted:
                traffic[station]["kernel"] = dict(counted)
        return traffic

    def _add(
        self, station: str | None, direction: Direction, booking: Booking, size: int, on_wire: int, kept: str = ""
    ) -> None:
        if station is not None:
            self.totals.add(station, direction, booking.phase, booking.scalars, size, on_wire)
        self._unwritten.append((time.time(), station, direction, booking, self.epoch, size, on_wire, kept))


def total(traffic: Traffic, count: CountName, phase: Phase | None = None) -> int:
    """Sum one count of a `traffic` record over stations and directions, in one phase or in all."""
    entries = [station[direction] for station in traffic.values() for direction in DIRECTIONS]
    phases = PHASES if phase is None else (phase,)
    return sum(entry["by_phase"][name][count] for entry in entries for name in phases)
