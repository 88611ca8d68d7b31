"""One station's place in a live run. It outlasts the station's connections, so a restarted agent can be restored."""

import math
from collections import deque
from dataclasses import dataclass, field

from vhetnet.common.wire.messages import Message
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.coordinator.member import Member


@dataclass(slots=True)
class Request:
    message: Message
    payload: bytes
    number: int
    round: int | None
    checksum: int | None = None  # of the reply, once there has been one
    sent: bool = False


@dataclass
class Connection:
    route: bytes
    member: Member
    hello_sizes: list[int]
    kernel: TcpCounter
    last_sent: float = 0
    unanswered: deque[tuple[Request, bool]] = field(default_factory=deque)  # each with: is it a repetition?
    position: int = 0  # in the journal
    restoring: bool = False


@dataclass
class Seat:
    name: str
    member: Member | None = None  # from its hello until it has been silent past the timeout
    connection: Connection | None = None
    challenger: Connection | None = None  # claims the name; it gets the seat unless `connection` answers
    journal: list[Request] = field(default_factory=list)  # the requests of this attempt at the epoch; empty if out
    reply: Message | None = None  # to the last of them
    silent_since: float = math.inf  # since when it has owed an answer
    restores: int = 0
    refusal: str = ""  # why its last agent was turned away

    @property
    def awaited(self) -> bool:
        return self.reply is None and bool(self.journal)

    def leave_epoch(self) -> None:
        self.journal, self.reply = [], None
        if self.connection is not None:
            self.connection.position, self.connection.restoring = 0, False
