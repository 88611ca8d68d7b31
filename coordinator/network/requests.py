"""Carrying requests to the stations, and taking in whatever an admitted station sends."""

import math
import time

from vhetnet.common.errors import ProtocolError, VhetnetError
from vhetnet.common.wire.codec import decode
from vhetnet.common.wire.messages import Bye, Epoch, Fault, Message, Pong, Ready, Refuse
from vhetnet.coordinator.network.links import LONGEST_REASON, Links
from vhetnet.coordinator.network.listener import Arrival
from vhetnet.coordinator.network.replay import Request, reply_checksum
from vhetnet.coordinator.network.replies import check_reply
from vhetnet.coordinator.network.states import Change, State
from vhetnet.coordinator.network.station_link import Connection, StationLink, Unanswered

SLOW_FAULT_S = 0.5
"""A station whose fault takes longer to come is not waited for again until it has recovered."""
REST_PER_SECOND_WASTED, LONGEST_REST_S = 4, 30.0
"""A station that fails in mid-epoch, as with a broken sink, rests so that it wastes little of the others' time."""


def read_message(arrival: Arrival, limit: int) -> tuple[Message, int]:
    if arrival.further_frames:
        raise ProtocolError(f"a message is one frame, not {1 + len(arrival.further_frames)}")
    return decode(arrival.payload, "up", limit)


class Requests:
    def __init__(self, links: Links) -> None:
        self._links, self._meter, self._events = links, links.meter, links.events

    def ask(self, link: StationLink, request: Request) -> None:
        link.awaited, link.reply = request, None
        link.replay.requests.append(request)
        link.expect_answer(request.asked_at)
        self.forward(link)

    def forward(self, link: StationLink) -> None:
        """Send what the connection has not had yet.

        One that is being restored gets a request at a time, so that it is told to commit only after it has proved to
        be in the same state. Repetitions count as setup, so that a round's count stays that of the algorithm.
        """
        replay, restoring = link.replay, link.state is State.RESTORING
        while (connection := link.connection) is not None and replay.position < len(replay.requests):
            if restoring and connection.unanswered:
                return
            request = replay.requests[replay.position]
            replay.position += 1
            repeated, request.sent = request.sent, True
            connection.unanswered.append(Unanswered(request, repeated))
            if repeated:
                self._links.send_payload(link, request.payload, request.kind, "setup", None, request.scalars)
            else:
                self._links.send_payload(
                    link, request.payload, request.kind, request.phase, request.round, request.scalars
                )
        if restoring and connection is not None and not connection.unanswered:
            link.change(Change.CATCHES_UP)

    def receive(self, link: StationLink, arrival: Arrival) -> None:
        """A message that the protocol forbids is refused, and the station may try again."""
        connection = link.connection
        assert connection is not None
        connection.kernel.message_arrived()
        try:
            self._take(link, connection, arrival)
        except ProtocolError as error:
            link.note_error(str(error))
            self._events.add("refused", link.name, f"refused a message from station '{link.name}': {error}")
            self._links.send(link, Refuse(reason=str(error)[:LONGEST_REASON], final=False))

    def _take(self, link: StationLink, connection: Connection, arrival: Arrival) -> None:
        try:
            message, number = read_message(arrival, connection.message_limit)
        except ProtocolError:
            self._meter.count_frames(link.name, "invalid", arrival.frame_sizes())
            raise
        kind, size = type(message), len(arrival.payload)
        if kind is not Pong and connection.unanswered and connection.unanswered[0].request.number == number:
            request, repeated = connection.unanswered[0]
            if repeated:
                self._meter.count(link.name, "up", kind.kind, "setup", None, message.scalars, size)
            else:
                self._meter.count(link.name, "up", kind.kind, request.phase, request.round, message.scalars, size)
            self._reply(link, connection, request, message, arrival.payload)
        else:
            phase = message.phase if kind is Pong else "setup"
            self._meter.count(link.name, "up", kind.kind, phase, None, message.scalars, size)
            self._unasked(link, connection, message, number)

    def _reply(
        self, link: StationLink, connection: Connection, request: Request, reply: Message, payload: bytes
    ) -> None:
        if type(reply) is Fault:
            connection.unanswered.popleft()
            self._note_cost(link, connection, request)
            self._heard(link, connection)
            self._fault(link, connection, reply)
            return
        if request.message is not None:
            check_reply(connection.member, request.message, reply)
        connection.unanswered.popleft()
        checksum = reply_checksum(reply, payload)
        if request.checksum is None:
            request.message, request.checksum = None, checksum
        elif checksum != request.checksum:
            self._sit_out(link, "it came back with another channel")
        if request.round is None:
            link.reply_seconds[request.kind], link.fails_slowly = time.monotonic() - request.asked_at, False
        if request.kind == Epoch.kind:
            link.snr_is_implausible = type(reply) is Ready and reply.implausible_snr_db is not None
        if request is link.awaited:
            link.awaited, link.reply = None, reply
        if link.state is State.RESTORING:
            self.forward(link)
        self._heard(link, connection)
        if request.kind == Bye.kind:
            self._links.remove(link, Change.LEAVES)

    @staticmethod
    def _note_cost(link: StationLink, connection: Connection, failed: Request) -> None:
        """What a fault has cost the others decides how soon the station is waited for again."""
        now = time.monotonic()
        if failed.kind == Epoch.kind:
            is_recording = connection.member.hello.snapshots is not None
            link.fails_slowly = not is_recording and now - failed.asked_at > SLOW_FAULT_S
        else:
            link.rests_until = now + min(REST_PER_SECOND_WASTED * (now - link.entered_epoch_at), LONGEST_REST_S)

    def _unasked(self, link: StationLink, connection: Connection, message: Message, number: int) -> None:
        if isinstance(message, Pong):
            self._pong(link, connection, message)
        elif isinstance(message, Fault) and number == 0:
            self._heard(link, connection)
            self._fault(link, connection, message)
        else:
            raise ProtocolError(f"'{message.kind}' number {number} answers no open request: it is stale or replayed")

    def _pong(self, link: StationLink, connection: Connection, pong: Pong) -> None:
        """An agent that answers pings, but is not at work on a request that it has, stays silent."""
        if pong.busy or not connection.unanswered:
            self._heard(link, connection)
        if not pong.busy:
            connection.pongs += 1
            if link.applicant is not None and connection.pongs >= link.applicant.deciding_ping:
                reason = f"another agent is already running as station '{link.name}'; stop it first"
                self._links.refuse_applicant(link, reason, final=True)

    @staticmethod
    def _heard(link: StationLink, connection: Connection) -> None:
        if link.connection is connection:
            link.silent_since = time.monotonic() if connection.unanswered or link.applicant else math.inf

    def _fault(self, link: StationLink, connection: Connection, fault: Fault) -> None:
        """A final fault is also how an agent that is stopped says goodbye."""
        if fault.final:
            link.note_error(fault.reason)
            self._links.remove(link, Change.LEAVES)
        if not connection.member.terms.continuous:
            raise VhetnetError(f"station '{link.name}' reports: {fault.reason}")
        if fault.final:
            self._events.add("left", link.name, f"station '{link.name}' has left: {fault.reason}")
        else:
            self._sit_out(link, fault.reason)

    def _sit_out(self, link: StationLink, reason: str) -> None:
        link.leave_epoch()
        link.note_error(reason)
        if link.change(Change.FAULTS):
            self._events.add("sitting out", link.name, f"station '{link.name}' sits out: {reason}")
