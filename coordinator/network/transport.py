"""The ZeroMQ transport: it carries each exchange of an epoch to the agents, and attends to them in between.

It is the one part of this package that waits and that reads the clock.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from vhetnet.common.system.process import raise_if_stopped
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.messages import Bye, Epoch, Message
from vhetnet.coordinator.network.epoch_progress import EpochWatch
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.station_link import KeptRequest, StationLink
from vhetnet.coordinator.network.switchboard import Switchboard
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.records.status import EpochProgress
from vhetnet.coordinator.records.traffic import Booking
from vhetnet.coordinator.roster.member import Exchange, Member

TICK_S = 0.1
TICK_PER_STATION_S = 0.0005
"""A tick looks at every station, so a large network has fewer."""
RECEIVE_S = 0.02
"""The longest single wait for a message, and so for a signal to be noticed."""
LATE_S = 1.5
"""In a run with a deadline, how far a station may fall behind half of the others. A watched file may take a second."""
FAILED_BYE_S = 0.5
LAST_REPLIES_S = 0.5
REQUEST_OVERHEAD_BYTES = 200
"""About what Python needs for a `KeptRequest` beside its payload."""


class ExchangeProgress(NamedTuple):
    kind: str  # of the request
    awaited: int  # stations
    asked: int
    seconds: float  # so far
    of_epoch: EpochProgress


class Transport:
    """`on_tick` is called several times a second while the transport waits, and may raise to end the run."""

    def __init__(self, listener: Listener, records: Records, on_tick: Callable[[], None]) -> None:
        self._listener, self._on_tick, self._settings = listener, on_tick, records.scenario.run
        self.switchboard = Switchboard(listener, records, time.monotonic())
        self._links = self.switchboard.links
        self._tick_s = min(max(TICK_S, TICK_PER_STATION_S * len(self._links)), self._settings.timeout_s / 8)
        self._next_tick = 0.0
        self._number = 0  # of the last request
        self._asked: Sequence[StationLink] = ()  # the stations that got it
        self._late_at: float | None = None  # when stragglers are left behind; infinite until half have answered
        self._replay_bytes = 0
        self._records, self._watch = records, EpochWatch(records.scenario.track.frames)

    def available(self) -> list[Member]:
        """Return the stations to open an epoch with."""
        now = time.monotonic()
        self.switchboard.agree_on_subcarriers(now)
        return [link.member for link in self._links if link.member is not None and link.is_available(now)]

    def serve(self, done: Callable[[], bool], until: float) -> None:
        """Attend to the agents until `done` holds or the monotonic clock passes `until`."""
        while not done():
            raise_if_stopped()
            now = time.monotonic()
            if now >= self._next_tick:
                self._tick(now)
            elif now >= until:
                self._drain()
                return
            else:
                self._receive(min(RECEIVE_S, until - now))

    def exchange(self, exchange: Exchange) -> list[Message | None]:
        """Send all requests at once, then collect the replies as they come."""
        links = [self.switchboard.by_name[member.name] for member in exchange.members]
        opening = type(exchange.requests[0]) is Epoch
        if opening:
            self._open_epoch(exchange.members)
        self._watch.asked(exchange.requests[0], exchange.round, time.monotonic())
        self._ask(links, exchange.requests, exchange.round)
        needed = [link for link in links if not link.fails_slowly] if opening else links.copy()
        if (
            exchange.deadline == math.inf
            and self._settings.deadline_s is not None
            and exchange.members[0].terms.continuous
        ):
            self._late_at = math.inf
        self._await(needed or links.copy(), exchange.deadline)
        self._late_at = None
        if opening:
            for link in links:
                if link.awaited is not None and link.fails_slowly:
                    link.leave_epoch()
        return [link.reply for link in links]

    def close_epoch(self, served: bool) -> None:
        """`served` says whether the stations that are still in the epoch have their beams."""
        now, self._replay_bytes = time.monotonic(), 0
        for link in self._links:
            if actions := link.close_epoch(served, now):
                self.switchboard.carry_out(link, actions, now)

    def dismiss(self, bye: Bye) -> None:
        """Say goodbye, and wait briefly for the answers, so that the last bytes are counted too."""
        self.close_epoch(served=False)
        self._on_tick, self._late_at = lambda: None, None
        links = self._links.copy()
        for link in links:
            link.prepare_goodbye()
        self._ask(links, [bye] * len(links), None)
        self._await(links, time.monotonic() + (FAILED_BYE_S if bye.status == "failed" else self._settings.timeout_s))

    def collect_last_replies(self) -> None:
        """Without a goodbye, wait briefly for the replies that are on their way, so that their bytes are counted."""
        self.close_epoch(served=False)
        until, owing = time.monotonic() + LAST_REPLIES_S, self._links.copy()
        while owing and time.monotonic() < until:
            if (connection := owing[-1].connection) is None or not connection.unanswered:
                owing.pop()
            else:
                self._receive(RECEIVE_S)

    def progress(self) -> ExchangeProgress | None:
        """Return how far the exchange that is under way has got."""
        waiting = [link.awaited for link in self._links if link.awaited is not None]
        if not waiting:
            return None
        now, asked = time.monotonic(), len(self._asked)
        of_epoch = self._watch.progress(self._records.epochs, now, 1 - len(waiting) / asked)
        return ExchangeProgress(waiting[0].booking.kind, len(waiting), asked, now - waiting[0].asked_at, of_epoch)

    def _open_epoch(self, members: Sequence[Member]) -> None:
        now, self._replay_bytes = time.monotonic(), 0
        by_name = {member.name: member for member in members}
        for link in self._links:
            link.open_epoch(by_name.get(link.name), now)

    def _ask(self, links: Sequence[StationLink], messages: Sequence[Message], round: int | None) -> None:
        """A message that goes to several stations in a row is encoded, and kept, once."""
        self._number, self._asked = self._number + 1, tuple(links)
        now, encoded, carry_out = time.monotonic(), None, self.switchboard.carry_out
        for link, message in zip(links, messages, strict=True):
            if not link.in_epoch:
                continue
            if message is not encoded:
                encoded, payload = message, encode(message, self._number)
                booking = Booking(message.kind, message.phase, round, message.scalars)
                self._replay_bytes += len(payload)
            carry_out(link, link.ask(KeptRequest(message, payload, booking, self._number, now), now), now)
        self._replay_bytes += REQUEST_OVERHEAD_BYTES * len(links)
        if self._replay_bytes > self._settings.replay_mb * 1e6:
            for link in links:
                link.drop_replay()

    def _await(self, waiting: list[StationLink], until: float) -> None:
        def all_answered() -> bool:
            while waiting and waiting[-1].awaited is None:
                waiting.pop()
            return not waiting

        self.serve(all_answered, until)

    def _receive(self, seconds: float) -> bool:
        arrival = self._listener.receive(seconds)
        if arrival is not None:
            self.switchboard.receive(arrival, time.monotonic())
        return arrival is not None

    def _drain(self) -> None:
        """Take the queued messages, up to a limit, whatever a peer may send."""
        for _ in range(4 * len(self._links) + 64):
            if not self._receive(0):
                return

    def _tick(self, now: float) -> None:
        self._drain()
        self.switchboard.tick(now)
        if self._late_at == math.inf and 2 * sum(link.reply is not None for link in self._asked) >= len(self._asked):
            self._late_at = now + LATE_S
        if self._late_at is not None and now > self._late_at:
            for link in self._asked:
                self.switchboard.carry_out(link, link.others_have_answered(now), now)
        self._on_tick()
        self._next_tick = time.monotonic() + self._tick_s
