"""The ZeroMQ transport: it carries each turn to the agents, and deals with those that come, fail and go."""

import math
import time
import zlib
from collections.abc import Callable

from vhetnet.common.errors import ProtocolError, VhetnetError
from vhetnet.common.process import Notice
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.common.wire.link import BEATS_PER_TIMEOUT, Heartbeat
from vhetnet.common.wire.messages import REVISION, Bye, Epoch, Fault, Hello, Message, Ping, Pong, Refuse
from vhetnet.coordinator.admission import admit, check_reply, message_limit
from vhetnet.coordinator.epoch import Turn
from vhetnet.coordinator.member import Member
from vhetnet.coordinator.network.listener import Arrival, Listener
from vhetnet.coordinator.network.meter import Meter, Place
from vhetnet.coordinator.network.station_link import Connection, Request, Seat

TICK_S = 0.1
MOST_RESTORES = 20
"""In one epoch. An agent that keeps crashing at the same request must not hold the others for ever."""


class Hub:
    """`tick` is called several times a second while the hub waits, and may raise to end the run."""

    def __init__(
        self, scenario: Scenario, run: str, listener: Listener, meter: Meter, notice: Notice, tick: Callable[[], None]
    ) -> None:
        self._scenario, self._run, self._listener, self._meter = scenario, run, listener, meter
        self._notice, self._tick, self._timeout = notice, tick, scenario.run.timeout_s
        self.seats = {station.name: Seat(station.name) for station in scenario.stations}
        self.heartbeat = Heartbeat(self._ping, self._timeout)
        self._routes: dict[bytes, Seat] = {}
        self._number, self._next_tick = 0, 0.0

    def members(self) -> list[Member]:
        return [seat.member for seat in self.seats.values() if seat.member is not None]

    async def serve(self, done: Callable[[], bool], until: float) -> None:
        """Attend to the agents until `done` holds or the monotonic clock passes `until`."""
        while True:
            self._receive()
            now = time.monotonic()
            if now >= self._next_tick:
                self._next_tick = now + min(TICK_S, self._timeout / 8)
                self._tick()
                self._ping()
                self._expire(now)
            if done() or now >= until:
                return
            await self._listener.port.wait(min(until, self._next_tick) - now)

    async def exchange(self, turn: Turn) -> list[Message | None]:
        """Send all requests at once, then collect the replies as they come."""
        self._number += 1
        seats, opening = [self.seats[member.name] for member in turn.members], isinstance(turn.requests[0], Epoch)
        if opening:
            self.rest()
        now = time.monotonic()
        request: Request | None = None
        for seat, member, message in zip(seats, turn.members, turn.requests, strict=True):
            if seat.journal or (opening and seat.member is not None and seat.member.same_as(member)):
                payload = request.payload if request and request.message is message else encode(message, self._number)
                seat.journal.append(request := Request(message, payload, self._number, turn.round))
                seat.reply, seat.silent_since = None, min(seat.silent_since, now)
                self._forward(seat)
        waiting = seats.copy()

        def answered() -> bool:
            while waiting and not waiting[-1].awaited:
                waiting.pop()
            return not waiting

        await self.serve(answered, turn.deadline)
        return [seat.reply for seat in seats]

    def rest(self) -> None:
        """Forget the epoch's requests."""
        for seat in self.seats.values():
            seat.leave_epoch()
            seat.restores = 0

    async def dismiss(self, bye: Bye) -> None:
        """Say goodbye, and wait briefly for the answers, so that the last bytes are counted too."""
        self.rest()
        self._number += 1
        self._tick = lambda: None
        seats = [seat for seat in self.seats.values() if seat.connection is not None]
        for seat in seats:
            seat.journal.append(Request(bye, encode(bye, self._number), self._number, None))
            self._forward(seat)
        patience = 0.5 if bye.status == "failed" else self._timeout
        await self.serve(lambda: not any(s.awaited and s.connection for s in seats), time.monotonic() + patience)

    def close(self) -> None:
        self.heartbeat.stop()
        for seat in self.seats.values():
            self._hang_up(seat)
            if seat.challenger is not None:
                seat.challenger.kernel.close()

    def _send(self, seat: Seat, message: Message, payload: bytes = b"", place: Place | None = None) -> None:
        """To the station's connection, if it has one."""
        if (connection := seat.connection) is None:
            return
        payload, connection.last_sent = payload or encode(message, 0), time.monotonic()
        if self._listener.send(connection.route, payload):
            place = place or (message.phase, None)
            self._meter.count(seat.name, "down", message.kind, [len(payload)], message.scalars, place)
        else:
            self._hang_up(seat)

    def _forward(self, seat: Seat) -> None:
        """Send what the connection has not had yet. One that is being restored gets a request at a time, so that it
        is told to commit only after it has proved to be in the same state."""
        while (connection := seat.connection) is not None and connection.position < len(seat.journal):
            if connection.restoring and connection.unanswered:
                return
            request = seat.journal[connection.position]
            connection.position += 1
            connection.unanswered.append((request, request.sent))
            self._send(seat, request.message, request.payload, _place(request, request.sent))
            request.sent = True
        if connection is not None and not connection.unanswered:
            connection.restoring = False

    def _ping(self) -> None:
        now = time.monotonic()
        for seat in self.seats.values():
            interval = TICK_S if seat.challenger else self._timeout / BEATS_PER_TIMEOUT
            if seat.connection is not None and now - seat.connection.last_sent >= interval:
                seat.silent_since = min(seat.silent_since, now)
                self._send(seat, Ping())

    def _expire(self, now: float) -> None:
        for seat in self.seats.values():
            silent = now - seat.silent_since > self._timeout
            if seat.challenger is not None and (silent or seat.connection is None):
                challenger, seat.challenger = seat.challenger, None
                self._seat(seat, challenger)
            elif silent:
                reason = f"station '{seat.name}' has not answered for {self._timeout:g} s (run.timeout_s)"
                self._send(seat, Refuse(reason=reason, final=False))
                self._unseat(seat)
                self._notice(f"{reason}; going on without it")

    def _hang_up(self, seat: Seat) -> None:
        """The seat stays the station's until the timeout."""
        if seat.connection is not None:
            del self._routes[seat.connection.route]
            self._meter.disconnect(seat.name)
            seat.connection, seat.silent_since = None, min(seat.silent_since, time.monotonic())

    def _unseat(self, seat: Seat) -> None:
        self._hang_up(seat)
        seat.leave_epoch()
        seat.member, seat.silent_since = None, math.inf

    def _receive(self) -> None:
        """Strangers come last: by then all that a dead agent sent has been read, and it cannot pass for alive."""
        strangers = []
        for arrival in self._listener.arrivals(4 * len(self.seats) + 64):
            if (seat := self._routes.get(arrival.route)) is None:
                strangers.append(arrival)
                continue
            try:
                self._from_member(seat, arrival)
            except ProtocolError as error:
                self._notice(f"refused a message from station '{seat.name}': {error}")
                self._send(seat, Refuse(reason=str(error)[:2000], final=False))
        for arrival in strangers:
            self._from_stranger(arrival)

    def _from_member(self, seat: Seat, arrival: Arrival) -> None:
        connection = seat.connection
        assert connection is not None
        if seat.challenger is not None:
            challenger, seat.challenger = seat.challenger, None
            challenger.kernel.close()
            self._turn_away(
                challenger.route, f"another agent is already running as station '{seat.name}'; stop it first"
            )
        try:
            message, number = _read(arrival, connection.member)
        except ProtocolError:
            self._meter.count(seat.name, "up", "invalid", arrival.sizes)
            raise
        request, repeated = connection.unanswered[0] if connection.unanswered else (None, False)
        if request is not None and (request.number != number or isinstance(message, Pong)):
            request = None
        place: Place = (
            _place(request, repeated) if request else ("keepalive" if isinstance(message, Pong) else "setup", None)
        )
        self._meter.count(seat.name, "up", message.kind, arrival.sizes, message.scalars, place)
        if isinstance(message, Pong):
            if connection.unanswered and not message.busy:
                return
        elif request is None and not (isinstance(message, Fault) and number == 0):
            raise ProtocolError(f"'{message.kind}' number {number} answers no open request: it is stale or replayed")
        elif isinstance(message, Fault):
            if request is not None:
                connection.unanswered.popleft()
            self._fault(seat, connection, message)
        elif request is not None:
            check_reply(connection.member, request.message, message)
            connection.unanswered.popleft()
            self._accept(seat, request, message, zlib.crc32(arrival.frame.buffer))
        if seat.connection is not None:
            seat.silent_since = time.monotonic() if connection.unanswered else math.inf

    def _accept(self, seat: Seat, request: Request, reply: Message, checksum: int) -> None:
        if request.checksum not in (None, checksum):
            self._notice(f"station '{seat.name}' came back with another channel; it sits out this epoch")
            seat.leave_epoch()
            return
        request.checksum = checksum
        if seat.journal and request is seat.journal[-1]:
            seat.reply = reply
        self._forward(seat)

    def _fault(self, seat: Seat, connection: Connection, fault: Fault) -> None:
        seat.refusal = fault.reason
        seat.leave_epoch()
        if fault.final:
            self._unseat(seat)
        if not connection.member.terms.continuous:
            raise VhetnetError(f"station '{seat.name}' reports: {fault.reason}")
        self._notice(f"station '{seat.name}' reports: {fault.reason}; going on without it")

    def _from_stranger(self, arrival: Arrival) -> None:
        kind, seat, final = "invalid", None, True
        try:
            hello, revision = _read(arrival, None)
            kind = hello.kind
            if not isinstance(hello, Hello):
                final = False
                raise ProtocolError("this connection has no seat in the run; say 'hello' on a new one")
            if (holder := self._listener.key_holder(arrival)) not in (None, hello.name):
                raise ProtocolError(f"this key belongs to station '{holder}', not to '{hello.name}'; use its own key")
            seat = self.seats.get(hello.name)
            others = (member.hello.subcarriers for member in self.members())
            member = admit(self._scenario, hello, self._run, next(others, None), revision)
        except ProtocolError as error:
            self._meter.count(None, "up", kind, arrival.sizes)
            self._turn_away(arrival.route, str(error), final)
            if seat is not None:
                seat.refusal = str(error)
            return
        assert seat is not None
        if arrival.route in self._routes:  # a second hello, right behind the first
            self._turn_away(arrival.route, "'hello' is replayed", final=False)
            return
        connection = Connection(arrival.route, member, arrival.sizes, self._listener.kernel_counter(arrival))
        self._send(seat, Ping())
        if seat.challenger is not None:
            seat.challenger.kernel.close()
            self._turn_away(seat.challenger.route, f"a third agent claims to be station '{seat.name}'", final=False)
        seat.challenger = None
        if seat.connection is None:
            self._seat(seat, connection)
        else:
            seat.challenger, seat.silent_since = connection, min(seat.silent_since, time.monotonic())

    def _seat(self, seat: Seat, connection: Connection) -> None:
        self._hang_up(seat)
        member, before = connection.member, seat.member
        seat.restores += bool(seat.journal)
        if seat.journal and before is not None and before.same_as(member) and seat.restores <= MOST_RESTORES:
            how = "reconnected" if before.hello.instance == member.hello.instance else "restarted"
            self._notice(f"station '{seat.name}' has {how}; restoring it from {len(seat.journal)} requests")
        else:
            seat.leave_epoch()
            if self._number:
                self._notice(f"station '{seat.name}' is back, and joins the next epoch")
        connection.restoring = bool(seat.journal)
        seat.member, seat.connection, seat.refusal, self._routes[connection.route] = member, connection, "", seat
        seat.silent_since = time.monotonic() if seat.journal else math.inf
        self._meter.connect(seat.name, connection.kernel)
        self._meter.count(seat.name, "up", Hello.kind, connection.hello_sizes)
        self._send(seat, member.terms, encode(member.terms, REVISION))
        self._forward(seat)

    def _turn_away(self, route: bytes, reason: str, final: bool = True) -> None:
        self._notice(f"refused an agent: {reason}")
        payload = encode(Refuse(reason=reason[:2000], final=final), 0)
        if self._listener.send(route, payload):
            self._meter.count(None, "down", Refuse.kind, [len(payload)])


def _read(arrival: Arrival, member: Member | None) -> tuple[Message, int]:
    if len(arrival.sizes) > 1:
        raise ProtocolError(f"a message is one frame, not {len(arrival.sizes)}")
    return decode(arrival.frame.buffer, "up", message_limit(member))


def _place(request: Request, repeated: bool) -> Place:
    """Restoring an agent counts as setup, so that a round's count stays that of the algorithm."""
    return ("setup", None) if repeated else (request.message.phase, request.round)
