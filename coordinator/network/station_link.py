"""One station's link, as the coordinator sees it. Every change of its state is in this file.

A `StationLink` has no socket and no clock. Each of its public methods is an event, is told the time, and returns the
actions that follow from it. The switchboard carries those out.

*Membership.* A station is a member from its welcome until it leaves, is refused or is lost. The link outlasts the
station's connections. A second agent under the same name is an applicant: the first is pinged, and keeps the place if
it answers a ping that was sent after the second came.

*Silence.* A station owes an answer from the moment that it is sent a request or a ping, or its connection closes. It
is lost when it has owed one for the timeout, with no reply, no sign that it is busy, and no bytes on their way.

*Replay.* A station's state in an epoch follows from that epoch's requests, so the link keeps them. A new connection
gets them again, one at a time, and each reply must equal the first. So a station is told to commit only after it has
proved to be where it was. One whose replies differ sits the epoch out.

*Bytes.* Every message is booked once. A request and its reply go to their round the first time that they cross, and to
the setup when they are repeated, so a round's count stays that of the algorithm.
"""

import math
import zlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.methods import find_method
from vhetnet.common.wire.cancellation import AsyncMessage, Command
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.link import BEATS_PER_TIMEOUT
from vhetnet.common.wire.messages import REVISION, Bye, Epoch, Fault, Message, Ping, Pong, Ready, Refuse
from vhetnet.coordinator.network.replies import check_reply, read_message
from vhetnet.coordinator.records.logs import EventKind
from vhetnet.coordinator.records.traffic import Booking
from vhetnet.coordinator.roster.member import Member

LONGEST_REASON = 2000
APPLICANT_PING_S = 0.1
"""While a second agent waits, the first is pinged this often, since a send shows soonest that it has gone."""
MOST_RESTORES = 20
"""The limit for one epoch. An agent that keeps crashing at the same request must not hold the others for ever."""
SLOW_FAULT_S = 0.5
"""A station whose fault takes longer to come is not waited for again until it has recovered."""
REST_PER_SECOND_WASTED, LONGEST_REST_S = 4, 30.0
"""A station that fails in mid-epoch, as with a broken sink, rests so that it wastes little of the others' time."""


class State(StrEnum):
    """The values are what `vhetnet status` and the metrics show."""

    ABSENT = "absent"  # no agent has joined since this coordinator started
    JOINED = "joined"  # connected, and has yet to finish an epoch
    SERVING = "serving"  # it finished the last epoch
    RESTORING = "restoring"  # a new connection is being given the epoch's requests again
    SITTING_OUT = "sitting out"  # connected, but its channel or its sink has failed
    LATE = "late"  # connected, but too slow for a run with a deadline
    DISCONNECTED = "disconnected"  # its place is kept until the timeout
    LEFT = "left"  # its agent said goodbye
    LOST = "lost"  # silent past the timeout
    REFUSED = "refused"  # its last agent was not admitted


class Change(Enum):
    JOINS = auto()
    RETURNS_IN_EPOCH = auto()
    CATCHES_UP = auto()
    FINISHES_EPOCH = auto()
    FAULTS = auto()
    LAGS = auto()
    DISCONNECTS = auto()
    LEAVES = auto()
    TIMES_OUT = auto()
    IS_REFUSED = auto()


HEALTHY = frozenset({State.JOINED, State.SERVING})
AILING = frozenset({State.SITTING_OUT, State.LATE})
CONNECTED = HEALTHY | AILING | {State.RESTORING}
MEMBERS = CONNECTED | {State.DISCONNECTED}
ANY = frozenset(State)

TRANSITIONS: dict[Change, tuple[frozenset[State], State]] = {
    # What happens: (the states in which it matters, the state that it leads to)
    Change.JOINS: (ANY, State.JOINED),
    Change.RETURNS_IN_EPOCH: (MEMBERS, State.RESTORING),
    Change.CATCHES_UP: (frozenset({State.RESTORING}), State.JOINED),
    Change.FINISHES_EPOCH: (CONNECTED, State.SERVING),
    Change.FAULTS: (CONNECTED, State.SITTING_OUT),
    Change.LAGS: (CONNECTED - {State.SITTING_OUT}, State.LATE),
    Change.DISCONNECTS: (CONNECTED, State.DISCONNECTED),
    Change.LEAVES: (MEMBERS, State.LEFT),
    Change.TIMES_OUT: (MEMBERS, State.LOST),
    Change.IS_REFUSED: (ANY, State.REFUSED),
}


@dataclass(slots=True)
class KeptRequest:
    """A request to one station, kept until the epoch ends."""

    message: Message | None  # dropped once its first reply has been checked; later ones must match `checksum`
    payload: bytes
    booking: Booking
    number: int
    asked_at: float
    checksum: int | None = None
    sent: bool = False


@dataclass(slots=True)
class AgentConnection:
    """One connection of an agent whose `hello` was admitted."""

    route: bytes  # ZeroMQ's name for it
    member: Member
    hello_bytes: int
    message_limit: int  # bytes
    last_sent: float = 0
    unanswered: deque[KeptRequest] = field(default_factory=deque)
    pings: int = 0
    pongs: int = 0  # those that answer a ping
    closed: bool = False  # it is kept for one more tick, so that its last messages are read


@dataclass(slots=True)
class Send:
    """Send a message, and book it if it leaves. If it does not, call `send_failed`."""

    connection: AgentConnection
    payload: bytes
    booking: Booking


@dataclass(slots=True)
class BookArrival:
    """Book the message that has just been received."""

    booking: Booking


class Attach(NamedTuple):
    """Route the connection's messages to this link from now on, and book its handshake and its `hello`."""

    connection: AgentConnection


class Detach(NamedTuple):
    connection: AgentConnection


class Deliver(NamedTuple):
    """Pass a station's asynchronous message on to the method."""

    message: AsyncMessage


class RefuseApplicant(NamedTuple):
    """Refuse an applicant."""

    connection: AgentConnection
    reason: str
    final: bool


class Tell(NamedTuple):
    """Log an event, and if `shown`, print it."""

    event: EventKind
    text: str
    shown: bool = True


class FailRun(NamedTuple):
    reason: str


Action = Send | BookArrival | Attach | Detach | Deliver | RefuseApplicant | Tell | FailRun


class StationLink:
    """All times are seconds on one monotonic clock. Other classes read the public attributes, and never write them.

    With `keeps_pace`, the run has a deadline or has no end, so the others do not wait for a station that is sick.
    """

    def __init__(self, name: str, timeout_s: float, keeps_pace: bool, now: float) -> None:
        self.name, self._timeout_s, self._keeps_pace = name, timeout_s, keeps_pace
        self.state, self.state_since = State.ABSENT, now
        self.last_error: str | None = None
        self.last_error_at: float | None = None
        self.snr_is_implausible = False  # as the station said when its last epoch opened

        self.member: Member | None = None
        self.connection: AgentConnection | None = None
        self._applicant: AgentConnection | None = None
        self._deciding_ping = 0  # the first one after the applicant came
        self._silent_since = math.inf  # since when the station has owed an answer

        self._run_has_begun = False
        self.in_epoch, self._entered_epoch_at = False, now
        self.awaited: KeptRequest | None = None  # the exchange's request, until its reply has come
        self.reply: Message | None = None
        self._unsent: deque[KeptRequest] = deque()  # those of the epoch that this connection has not had
        self._replay: list[KeptRequest] | None = []  # all of the epoch, or None once they have been dropped
        self._restores = 0

        self._reply_seconds: dict[str, float] = {}  # of the last request of each kind, outside the rounds
        self.fails_slowly = False  # whether its last fault kept the others waiting
        self._rests_until = -math.inf

    def is_available(self, now: float) -> bool:
        """Whether an epoch should open with this station."""
        if self.connection is None:
            return self.member is not None and not self._is_dispensable()
        if self.state not in AILING:
            return True
        return not (self._is_dispensable() and now < self._rests_until) and not self.connection.unanswered

    def owes_answer(self, now: float) -> bool:
        return self._silent_since < now

    # Joining and leaving

    def hello(self, connection: AgentConnection, now: float) -> list[Action]:
        """An agent was admitted. One that says hello again has given up its old connection, whatever arrives on it."""
        actions = self._refuse_applicant(f"a newer connection claims to be station '{self.name}'", final=False)
        old = self.connection
        if old is None or old.closed or old.member.hello.instance == connection.member.hello.instance:
            return actions + self._welcome(connection, now)
        self._applicant, self._deciding_ping = connection, old.pings + 1
        return actions + self._ping(old, now)

    def not_admitted(self, reason: str, now: float) -> None:
        """An agent under this name was refused, which does not concern one that is a member."""
        if self.member is None:
            self._note_error(reason, now)
            self._change(Change.IS_REFUSED, now)

    def expel(self, reason: str, final: bool, now: float) -> list[Action]:
        """A member has turned out not to fit the run."""
        self._note_error(reason, now)
        actions = self._refuse(reason, final, now) + self._remove(Change.IS_REFUSED, now)
        return [*actions, Tell("refused", f"refused an agent: {reason}")]

    def close(self) -> list[Action]:
        """The coordinator ends."""
        return self._refuse_applicant("the coordinator has ended", final=False) + self._detach()

    def _welcome(self, connection: AgentConnection, now: float) -> list[Action]:
        member, before = connection.member, self.member
        actions = [*self._detach(), Attach(connection)]
        self.member, self.connection, self._applicant = member, connection, None
        same_station = before is not None and before.same_as(member) and before.revision == member.revision
        if before and same_station and self.in_epoch and self._replay is not None and self._restores < MOST_RESTORES:
            self._restores += 1
            self._unsent, self._silent_since = deque(self._replay), now
            self._change(Change.RETURNS_IN_EPOCH, now)
            how = "reconnected" if before.hello.instance == member.hello.instance else "restarted"
            news = Tell("restored", f"station '{self.name}' has {how}; restoring it from {len(self._replay)} requests")
        else:
            self.leave_epoch()
            self._silent_since, self.fails_slowly = math.inf, False
            self._change(Change.JOINS, now)
            how = "is back, and joins the next epoch" if self._run_has_begun else "has joined"
            news = Tell("joined", f"station '{self.name}' {how}", shown=self._run_has_begun)
        return [*actions, news, *self._send(member.terms, now, min(REVISION, member.revision)), *self._forward(now)]

    def _refuse_applicant(self, reason: str, final: bool) -> list[Action]:
        applicant, self._applicant = self._applicant, None
        return [] if applicant is None else [RefuseApplicant(applicant, reason, final)]

    def _remove(self, change: Change, now: float) -> list[Action]:
        """The run goes on without the station, until an agent joins under its name again."""
        self.leave_epoch()
        self.member, self._silent_since = None, math.inf
        self._change(change, now)
        return self._detach()

    def _detach(self) -> list[Action]:
        connection, self.connection = self.connection, None
        return [] if connection is None else [Detach(connection)]

    # Epochs

    def open_epoch(self, member: Member | None, now: float) -> None:
        """An attempt at an epoch begins, with `member` as this station, or without it."""
        self.close_epoch(served=False, now=now)
        self._run_has_begun, self._entered_epoch_at = True, now
        self.in_epoch = member is not None and self.member is not None and self.member.same_as(member)

    def ask(self, request: KeptRequest, now: float) -> list[Action]:
        """Put a request to a station that is in the epoch."""
        self.awaited, self.reply = request, None
        self._unsent.append(request)
        if self._replay is not None:
            self._replay.append(request)
        if now < self._silent_since:
            self._silent_since = now
        return self._forward(now)

    def drop_replay(self) -> None:
        """Free the memory of the kept requests, unless they are needed now. No later connection can be restored."""
        if self.connection is not None and self.state is not State.RESTORING:
            self._replay = None

    def leave_epoch(self) -> None:
        """The others go on with the epoch, and no longer wait for this station."""
        self.in_epoch, self.awaited, self.reply, self._replay = False, None, None, []
        self._unsent.clear()

    def others_have_answered(self, now: float) -> list[Action]:
        """The station is late after twice its last time for such a request, so one that is always slow is not."""
        request = self.awaited
        if request is None or now - request.asked_at <= 2 * self._reply_seconds.get(request.booking.kind, math.inf):
            return []
        reason = f"no reply to '{request.booking.kind}' after {now - request.asked_at:.1f} s"
        self.leave_epoch()
        self._note_error(reason, now)
        return [Tell("late", f"station '{self.name}' is late: {reason}")] if self._change(Change.LAGS, now) else []

    def close_epoch(self, served: bool, now: float) -> list[Action]:
        """`served` says whether the stations that are still in the epoch have their beams."""
        was_ailing = self.state in AILING
        changed = self._change(Change.FINISHES_EPOCH if served and self.in_epoch else Change.CATCHES_UP, now)
        self.leave_epoch()
        self._restores = 0
        return [Tell("serving", f"station '{self.name}' serves again")] if changed and was_ailing else []

    def prepare_goodbye(self) -> None:
        """The goodbye is a last exchange, in which an agent that disconnects is not waited for."""
        self.in_epoch, self._replay = self.connection is not None, None

    def _forward(self, now: float) -> list[Action]:
        """Send the requests that the connection has not had. One that is being restored gets one at a time."""
        connection, restoring = self.connection, self.state is State.RESTORING
        actions: list[Action] = []
        if connection is None or connection.closed:
            return actions
        while self._unsent and not (restoring and connection.unanswered):
            request = self._unsent.popleft()
            booking = request.booking._replace(phase="setup", round=None) if request.sent else request.booking
            request.sent, connection.last_sent = True, now
            connection.unanswered.append(request)
            actions.append(Send(connection, request.payload, booking))
        if restoring and not connection.unanswered:
            self._change(Change.CATCHES_UP, now)
        return actions

    def post(self, command: Command) -> list[Action]:
        """Send a command, if there is a connection. It is not kept, owes no answer, and does not put off a ping."""
        if self.connection is None or self.connection.closed:
            return []
        return [Send(self.connection, encode(command, 0), Booking(command.kind, command.phase, None, command.scalars))]

    # Messages from the station

    def receive(self, payload: bytes, further_frames: Sequence[int], now: float) -> list[Action]:
        """A message has come on the connection. One that the protocol forbids is refused, and may be sent anew."""
        connection, booking = self.connection, None
        assert connection is not None
        try:
            message, number = read_message(payload, further_frames, connection.message_limit)
            kind = type(message)
            request = connection.unanswered[0] if connection.unanswered else None
            if (
                not number
                and isinstance(message, AsyncMessage)
                and find_method(connection.member.terms.method).sends_targets
            ):
                return [BookArrival(Booking(kind.kind, kind.phase, None, message.scalars)), Deliver(message)]
            if request is None or request.number != number or kind is Pong:
                booking = Booking(kind.kind, kind.phase if kind is Pong else "setup", None, message.scalars)
                return [BookArrival(booking), *self._take_unasked(connection, message, number, now)]
            if request.checksum is None:
                booking = Booking(kind.kind, request.booking.phase, request.booking.round, message.scalars)
            else:
                booking = Booking(kind.kind, "setup", None, message.scalars)
            return [BookArrival(booking), *self._take_reply(connection, request, message, payload, now)]
        except ProtocolError as error:
            self._note_error(str(error), now)
            news = Tell("refused", f"refused a message from station '{self.name}': {error}")
            return [BookArrival(booking or Booking("invalid")), news, *self._refuse(str(error), False, now)]

    def _take_reply(
        self, connection: AgentConnection, request: KeptRequest, reply: Message, payload: bytes, now: float
    ) -> list[Action]:
        if type(reply) is Fault:
            connection.unanswered.popleft()
            self._note_cost_of_fault(connection.member, request, now)
            return self._take_fault(connection, reply, now)
        if request.message is not None:
            check_reply(connection.member, request.message, reply)
        connection.unanswered.popleft()
        actions: list[Action] = []
        # The channel ages between a reply and its repetition, so its age is left out of the comparison.
        checksum = zlib.crc32(encode(reply.model_copy(update={"age_s": None}), 0) if type(reply) is Ready else payload)
        if request.checksum is None:
            request.message, request.checksum = None, checksum
        elif checksum != request.checksum:
            actions += self._sit_out("it came back with another channel", now)
        if request is self.awaited:
            self.awaited, self.reply = None, reply
        if self.state is State.RESTORING:
            actions += self._forward(now)
        self._heard(connection, now)
        if request.booking.round is None:
            kind = request.booking.kind
            self._reply_seconds[kind], self.fails_slowly = now - request.asked_at, False
            if kind == Epoch.kind:
                self.snr_is_implausible = type(reply) is Ready and reply.implausible_snr_db is not None
            elif kind == Bye.kind:
                actions += self._remove(Change.LEAVES, now)
        return actions

    def _take_unasked(self, connection: AgentConnection, message: Message, number: int, now: float) -> list[Action]:
        if isinstance(message, Fault) and number == 0:
            return self._take_fault(connection, message, now)
        if not isinstance(message, Pong):
            raise ProtocolError(f"'{message.kind}' number {number} answers no open request: it is stale or replayed")
        if message.busy or not connection.unanswered:  # an idle agent that has an open request counts as silent
            self._heard(connection, now)
        if not message.busy:
            connection.pongs = min(connection.pongs + 1, connection.pings)
        if connection.pongs < self._deciding_ping:
            return []
        reason = f"another agent is already running as station '{self.name}'; stop it first"
        return self._refuse_applicant(reason, final=True)

    def _take_fault(self, connection: AgentConnection, fault: Fault, now: float) -> list[Action]:
        """A final fault is also how an agent that is stopped says goodbye."""
        self._heard(connection, now)
        actions: list[Action] = []
        if fault.final:
            self._note_error(fault.reason, now)
            actions = self._remove(Change.LEAVES, now)
        if not connection.member.terms.continuous:
            return [*actions, FailRun(f"station '{self.name}' reports: {fault.reason}")]
        if fault.final:
            return [*actions, Tell("left", f"station '{self.name}' has left: {fault.reason}")]
        return self._sit_out(fault.reason, now)

    def _note_cost_of_fault(self, member: Member, failed: KeptRequest, now: float) -> None:
        """What a fault has cost the others decides how soon the station is waited for again."""
        if failed.booking.kind == Epoch.kind:
            is_recording = member.hello.snapshots is not None
            self.fails_slowly = not is_recording and now - failed.asked_at > SLOW_FAULT_S
        else:
            self._rests_until = now + min(REST_PER_SECOND_WASTED * (now - self._entered_epoch_at), LONGEST_REST_S)

    def _sit_out(self, reason: str, now: float) -> list[Action]:
        self.leave_epoch()
        self._note_error(reason, now)
        is_news = self._change(Change.FAULTS, now)
        return [Tell("sitting out", f"station '{self.name}' sits out: {reason}")] if is_news else []

    def _heard(self, connection: AgentConnection, now: float) -> None:
        self._silent_since = now if connection.unanswered or self._applicant else math.inf

    # Silence, and connections that close

    def tick(self, now: float, peer_has_closed: bool = False, bytes_are_coming: bool = False) -> list[Action]:
        """Time has passed. No message may be waiting, or the station would be blamed for the coordinator's delay."""
        actions: list[Action] = []
        if self.connection is not None and self.connection.closed:
            actions += self._disconnect(now)
        elif self.connection is not None:
            self.connection.closed = peer_has_closed
            if bytes_are_coming and self.owes_answer(now):
                self._silent_since = now
        silent = now - self._silent_since > self._timeout_s
        if self._applicant is not None and (silent or self.connection is None):
            actions += self._welcome(self._applicant, now)
        elif silent:
            reason = f"station '{self.name}' has not answered for {self._timeout_s:g} s (run.timeout_s)"
            self._note_error(f"no answer for {self._timeout_s:g} s", now)
            actions += self._refuse(reason, False, now) + self._remove(Change.TIMES_OUT, now)
            actions.append(Tell("lost", f"{reason}; going on without it"))
        if self.connection is None and self.in_epoch and self._is_dispensable():
            self.leave_epoch()
        return actions + self.ping_if_idle(now)

    def ping_if_idle(self, now: float) -> list[Action]:
        interval_s = self._timeout_s / BEATS_PER_TIMEOUT if self._applicant is None else APPLICANT_PING_S
        if self.connection is None or now - self.connection.last_sent < interval_s:
            return []
        return self._ping(self.connection, now)

    def send_failed(self, send: Send, now: float) -> list[Action]:
        """The connection is gone, or has long stopped reading. An applicant need not wait any longer."""
        connection = send.connection
        connection.closed = True
        for request in connection.unanswered:
            if request.booking is send.booking:  # this was to be its first crossing
                request.sent = False
        if connection is self.connection and self._applicant is not None:
            return self._welcome(self._applicant, now)
        return []

    def _disconnect(self, now: float) -> list[Action]:
        """The station keeps its place until the timeout."""
        self._silent_since = min(self._silent_since, now)
        if self._replay is None:
            self.leave_epoch()
        self._change(Change.DISCONNECTS, now)
        self._note_error("its connection has closed", now)
        return [*self._detach(), Tell("disconnected", f"the connection of station '{self.name}' has closed")]

    def _ping(self, connection: AgentConnection, now: float) -> list[Action]:
        connection.pings += 1
        self._silent_since = min(self._silent_since, now)
        return self._send(Ping(), now)

    def _refuse(self, reason: str, final: bool, now: float) -> list[Action]:
        return self._send(Refuse(reason=reason[:LONGEST_REASON], final=final), now)

    def _send(self, message: Message, now: float, number: int = 0) -> list[Action]:
        if self.connection is None or self.connection.closed:
            return []
        self.connection.last_sent = now
        return [Send(self.connection, encode(message, number), Booking(message.kind, message.phase))]

    def _is_dispensable(self) -> bool:
        return self._keeps_pace and self.member is not None and self.member.terms.continuous

    def _note_error(self, text: str, now: float) -> None:
        self.last_error, self.last_error_at = text, now

    def _change(self, change: Change, now: float) -> bool:
        """Return whether the state is a new one."""
        states_before, state_after = TRANSITIONS[change]
        if self.state not in states_before or self.state is state_after:
            return False
        self.state, self.state_since = state_after, now
        return True
