"""The ZeroMQ transport: it carries each turn of an epoch to the agents, and attends to them in between."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from vhetnet.common.process import raise_if_stopped
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.messages import Bye, Epoch, Message
from vhetnet.coordinator.network.joining import Joining
from vhetnet.coordinator.network.links import Links
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.replay import REQUEST_OVERHEAD_BYTES, Request
from vhetnet.coordinator.network.requests import Requests
from vhetnet.coordinator.network.states import Change, State
from vhetnet.coordinator.network.station_link import StationLink
from vhetnet.coordinator.network.subcarriers import SubcarrierVote
from vhetnet.coordinator.network.timeouts import Stragglers, Timeouts
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.turn import Turn

TICK_S = 0.1
TICK_PER_STATION_S = 0.0005
"""A tick looks at every station, so a large network has fewer."""
RECEIVE_S = 0.02
"""The longest single wait for a message, and so for a signal to be noticed."""
FAILED_BYE_S = 0.5
LAST_REPLIES_S = 0.5


class TurnProgress(NamedTuple):
    kind: str  # of the request
    awaited: int  # stations
    asked: int
    seconds: float  # so far


class Transport:
    """`on_tick` is called several times a second while the transport waits, and may raise to end the run."""

    def __init__(self, listener: Listener, records: Records, on_tick: Callable[[], None]) -> None:
        scenario, settings = records.scenario, records.scenario.run
        self._listener, self._on_tick, self._timeout_s = listener, on_tick, settings.timeout_s
        self._has_deadline, self._replay_limit = settings.deadline_s is not None, settings.replay_mb * 1e6
        self.links = Links((station.name for station in scenario.stations), listener, records.meter, records.events)
        self._keeps_pace = self._has_deadline or settings.epochs == 0
        self._requests = Requests(self.links)
        vote = SubcarrierVote(len(scenario.stations), scenario.subcarriers, records.earlier_subcarriers())
        self.joining = Joining(records.admissible_scenarios(), records.run, self.links, self._requests, vote)
        self.timeouts = Timeouts(self.links, self.joining, settings.timeout_s)
        self._tick_s = min(max(TICK_S, TICK_PER_STATION_S * len(scenario.stations)), settings.timeout_s / 8)
        self._next_tick = 0.0
        self._number = 0  # of the last request
        self._asked = 0  # how many stations got it
        self._replay_bytes = 0
        self._stragglers: Stragglers | None = None

    def available(self) -> list[Member]:
        """The stations to open an epoch with."""
        self.joining.agree_on_subcarriers()
        return [link.member for link in self.links.all if link.member is not None and self._is_available(link)]

    def serve(self, done: Callable[[], bool], until: float) -> None:
        """Attend to the agents until `done` holds or the monotonic clock passes `until`."""
        while not done():
            raise_if_stopped()
            now = time.monotonic()
            if now >= self._next_tick:
                self._tick(now)
            elif now >= until:
                self._receive_waiting()
                return
            else:
                self._receive(min(RECEIVE_S, until - now))

    def exchange(self, turn: Turn) -> list[Message | None]:
        """Send all requests at once, then collect the replies as they come."""
        links = [self.links.by_name[member.name] for member in turn.members]
        opening = type(turn.requests[0]) is Epoch
        if opening:
            self._open_epoch(links, turn.members)
        self._ask(links, turn.requests, turn.round)
        needed = [link for link in links if not link.fails_slowly] if opening else links.copy()
        if turn.deadline == math.inf and self._has_deadline and turn.members[0].terms.continuous:
            self._stragglers = Stragglers(self.links, links)
        self._await(needed or links.copy(), turn.deadline)
        self._stragglers = None
        if opening:
            for link in links:
                if link.awaited is not None and link.fails_slowly:
                    link.leave_epoch()
        return [link.reply for link in links]

    def close_epoch(self, served: bool) -> None:
        """`served` says whether the stations that are still in the epoch have their beams."""
        for link in self.links.all:
            recovering = link.state in (State.SITTING_OUT, State.LATE)
            if served and link.in_epoch and link.change(Change.FINISHES_EPOCH) and recovering:
                self.links.events.add("serving", link.name, f"station '{link.name}' serves again")
        self._forget_epoch()

    def dismiss(self, bye: Bye) -> None:
        """Say goodbye, and wait briefly for the answers, so that the last bytes are counted too."""
        self._forget_epoch()
        self._on_tick, self._stragglers = lambda: None, None
        links = [link for link in self.links.all if link.connection is not None]
        for link in links:
            link.in_epoch = True
            link.replay.forget_sent()  # an agent that disconnects now is not waited for
        self._ask(links, [bye] * len(links), None)
        self._await(links, time.monotonic() + (FAILED_BYE_S if bye.status == "failed" else self._timeout_s))

    def collect_last_replies(self) -> None:
        """After a signal, wait briefly for the replies that are on their way, so that their bytes are counted too."""
        self._forget_epoch()
        until = time.monotonic() + LAST_REPLIES_S
        owing = [link for link in self.links.all if link.connection is not None]
        while owing and time.monotonic() < until:
            if (connection := owing[-1].connection) is None or not connection.unanswered:
                owing.pop()
            else:
                self._receive(RECEIVE_S)

    def progress(self) -> TurnProgress | None:
        """Of the turn that is under way."""
        waiting = [link.awaited for link in self.links.all if link.awaited is not None]
        if not waiting:
            return None
        return TurnProgress(waiting[0].kind, len(waiting), self._asked, time.monotonic() - waiting[0].asked_at)

    def _goes_on_without(self, link: StationLink) -> bool:
        """Whether the others should not wait for a sick station, as the run has a deadline or has no end."""
        return self._keeps_pace and link.member is not None and link.member.terms.continuous

    def _is_available(self, link: StationLink) -> bool:
        if link.connection is None:
            return not self._goes_on_without(link)
        if link.state not in (State.SITTING_OUT, State.LATE):
            return True
        resting = self._goes_on_without(link) and time.monotonic() < link.rests_until
        return not resting and not link.connection.unanswered

    def _open_epoch(self, links: Sequence[StationLink], members: Sequence[Member]) -> None:
        self._forget_epoch()
        self.joining.under_way, now = True, time.monotonic()
        for link, member in zip(links, members, strict=True):
            link.in_epoch = link.member is not None and link.member.same_as(member)
            link.entered_epoch_at = now

    def _forget_epoch(self) -> None:
        self._replay_bytes = 0
        for link in self.links.all:
            link.leave_epoch()
            link.restores = 0
            if link.state is State.RESTORING:
                link.change(Change.CATCHES_UP)

    def _ask(self, links: Sequence[StationLink], messages: Sequence[Message], round: int | None) -> None:
        """A message that goes to several stations in a row is encoded, and kept, once."""
        self._number, self._asked = self._number + 1, len(links)
        now, encoded, payload, scalars = time.monotonic(), None, b"", 0
        for link, message in zip(links, messages, strict=True):
            if not link.in_epoch:
                continue
            if message is not encoded:
                encoded, payload, scalars = message, encode(message, self._number), message.scalars
                self._replay_bytes += len(payload)
            request = Request(message, payload, message.kind, message.phase, scalars, self._number, round, now)
            self._requests.ask(link, request)
        self._replay_bytes += REQUEST_OVERHEAD_BYTES * len(links)
        if self._replay_bytes > self._replay_limit:
            for link in links:
                if link.connection is not None and link.state is not State.RESTORING:
                    link.replay.forget_sent()

    def _await(self, waiting: list[StationLink], until: float) -> None:
        def all_answered() -> bool:
            while waiting and waiting[-1].awaited is None:
                waiting.pop()
            return not waiting

        self.serve(all_answered, until)

    def _receive(self, seconds: float) -> bool:
        arrival = self._listener.receive(seconds)
        if arrival is None:
            return False
        link = self.links.by_route.get(arrival.route)
        if link is None:
            self.joining.receive(arrival)
        else:
            self._requests.receive(link, arrival)
        return True

    def _receive_waiting(self) -> None:
        """What has arrived, but not without end, whatever a peer may send."""
        for _ in range(4 * len(self.links.all) + 64):
            if not self._receive(0):
                return

    def _tick(self, now: float) -> None:
        self._receive_waiting()
        self.timeouts.expire(now)
        self.timeouts.ping_idle()
        for link in self.links.all:
            if link.connection is None and self._goes_on_without(link):
                link.leave_epoch()
        if self._stragglers is not None:
            self._stragglers.leave_behind(now)
        for key in self._listener.refused_keys():
            self.links.events.add("refused", None, f"refused a connection: its key {key} is not in the allow-list")
        self._on_tick()
        self._next_tick = time.monotonic() + self._tick_s
