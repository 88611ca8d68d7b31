"""One station's place in a live run. It outlasts the station's connections, so a restarted agent can be restored."""

import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from vhetnet.common.wire.messages import Message
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.coordinator.network.replay import ReplayLog, Request
from vhetnet.coordinator.network.states import Change, State, after
from vhetnet.coordinator.roster.member import Member


class Unanswered(NamedTuple):
    request: Request
    repeated: bool  # an earlier connection was sent it too


@dataclass(slots=True)
class Connection:
    route: bytes  # ZeroMQ's name for it
    member: Member
    hello_bytes: int
    message_limit: int  # bytes
    kernel: TcpCounter
    last_sent: float = 0
    unanswered: deque[Unanswered] = field(default_factory=deque)
    pings: int = 0
    pongs: int = 0  # those that answer a ping
    seen_closed: bool = False


class Applicant(NamedTuple):
    """A second agent under a station's name. It takes over unless the first answers a ping sent after it came."""

    connection: Connection
    deciding_ping: int


@dataclass(slots=True)
class StationLink:
    """Times are on the monotonic clock, unless said."""

    name: str
    state: State = State.ABSENT
    state_since: float = field(default_factory=time.time)  # s since 1970
    member: Member | None = None  # from its hello until it leaves or is lost
    connection: Connection | None = None
    applicant: Applicant | None = None
    last_error: str | None = None
    last_error_time: float | None = None  # s since 1970
    snr_is_implausible: bool = False  # as the station said when the last epoch opened
    silent_since: float = math.inf  # since when it has owed an answer

    in_epoch: bool = False
    replay: ReplayLog = field(default_factory=ReplayLog)
    awaited: Request | None = None  # the turn's request, until its reply has come
    reply: Message | None = None
    restores: int = 0  # in this epoch
    entered_epoch_at: float = 0

    reply_seconds: dict[str, float] = field(default_factory=dict)  # of the last request of a kind, outside the rounds
    fails_slowly: bool = False  # whether its last fault kept the others waiting
    rests_until: float = 0  # after a fault that made the others solve again

    def change(self, change: Change) -> bool:
        """Return whether the state is a new one."""
        before, self.state = self.state, after(self.state, change)
        if self.state is before:
            return False
        self.state_since = time.time()
        return True

    def note_error(self, text: str) -> None:
        self.last_error, self.last_error_time = text, time.time()

    def expect_answer(self, now: float) -> None:
        if now < self.silent_since:
            self.silent_since = now

    def leave_epoch(self) -> None:
        self.in_epoch, self.awaited, self.reply = False, None, None
        self.replay.clear()
