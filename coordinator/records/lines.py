"""The lines of a run's logs. A round's line and an epoch's record are the methods'; here they get their traffic."""

from typing import Literal, TypedDict

from vhetnet.common.wire.messages import Phase
from vhetnet.coordinator.records.traffic import Direction

EventKind = Literal[
    "started", "resumed", "ended", "joined", "restored", "disconnected", "left", "lost", "refused", "sitting out",
    "late", "serving", "added", "revoked", "warning",
]  # fmt: skip


class WireLine(TypedDict):
    """A line of wire.jsonl: one message, or one side of a handshake."""

    time: float  # s since 1970
    station: str | None  # None for a connection that was not admitted
    direction: Direction
    kind: str
    phase: Phase
    epoch: int
    round: int | None
    scalars: int
    payload_bytes: int
    wire_bytes: int


class EventLine(TypedDict):
    """A line of events.jsonl."""

    time: float
    epoch: int
    event: EventKind
    station: str | None
    text: str
