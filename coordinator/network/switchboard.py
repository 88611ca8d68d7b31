"""Joins the socket to the stations' links: it admits agents, routes messages, and carries out the links' actions."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from vhetnet.common.basics.errors import ProtocolError, VhetnetError
from vhetnet.common.wire.cancellation import AsyncMessage, Command
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.messages import Hello, Refuse
from vhetnet.common.wire.tcp_counter import TcpCounter
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.network.listener import ArrivedMessage, Listener
from vhetnet.coordinator.network.replies import message_limit, read_message
from vhetnet.coordinator.network.station_link import (
    LONGEST_REASON,
    Action,
    AgentConnection,
    Attach,
    BookArrival,
    Deliver,
    Detach,
    FailRun,
    RefuseApplicant,
    Send,
    StationLink,
    Tell,
)
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.records.traffic import Booking
from vhetnet.coordinator.roster.member import Member


class _NotNow(ProtocolError):
    """A refusal after which the agent should try again."""


class SubcarrierVote:
    """Decides the number of subcarriers where the scenario leaves it to the radios.

    It is what most stations have, and never what the first to join happens to have. `earlier` holds the count of each
    station that served before this coordinator started.
    """

    def __init__(self, stations: int, configured: int | None, earlier: Sequence[int]) -> None:
        self._stations = stations
        self.count = configured  # None while any is admitted
        self.settled = configured is not None  # by the scenario or by a majority, and so for good
        self._earlier_count = Counter(earlier).most_common(1)[0][0] if earlier else None
        if self._earlier_count is not None:
            self.take([count for count in earlier if count == self._earlier_count], must_decide=False)

    def take(self, counts: Sequence[int], must_decide: bool) -> None:
        """Weigh the counts of the stations that are there. With no majority, a choice lasts while someone has it."""
        if self.settled:
            return
        votes = Counter(counts)
        if self.count not in votes:
            self.count = None
        if votes:
            leading = max(votes, key=lambda count: (votes[count], count == self._earlier_count))
            self.settled = 2 * votes[leading] > self._stations
            if self.settled or must_decide:
                self.count = leading


class Switchboard:
    """Like the links, it is told the time, on the monotonic clock."""

    def __init__(self, listener: Listener, records: Records, now: float) -> None:
        scenario, settings = records.scenario, records.scenario.run
        self._listener, self._meter, self._events = listener, records.meter, records.events
        self._scenarios, self._run, self._endless = records.admissible_scenarios(), records.run, settings.epochs == 0
        agents = scenario.cooperation.agents
        self._vote = SubcarrierVote(len(agents), scenario.subcarriers, records.earlier_subcarriers())
        keeps_pace = self._endless or settings.deadline_s is not None
        self.links = [StationLink(agent.name, settings.timeout_s, keeps_pace, now) for agent in agents]
        self.by_name = {link.name: link for link in self.links}
        self._by_route: dict[bytes, StationLink] = {}
        self._tcp_counters: dict[bytes, TcpCounter] = {}  # by route, of applicants too
        self.last_join = -math.inf
        self.on_async_message: Callable[[str, AsyncMessage, float], list[tuple[str, Command]]] = lambda *_: []
        """Takes a station's asynchronous message, and returns the commands that are to be sent."""

    @property
    def connected(self) -> int:
        """How many stations have a connection."""
        return len(self._by_route)

    def receive(self, arrival: ArrivedMessage, now: float) -> None:
        link = self._by_route.get(arrival.route)
        if link is None:
            self._receive_hello(arrival, now)
        else:
            self._tcp_counters[arrival.route].message_arrived()
            self.carry_out(link, link.receive(arrival.payload, arrival.further_frames, now), now, arrival)

    def tick(self, now: float) -> None:
        """Tell each link the time, and what the operating system knows of its connection."""
        for link in self.links:
            if link.connection is None:
                self.carry_out(link, link.tick(now), now)
            else:
                tcp_counter = self._tcp_counters[link.connection.route]
                is_receiving = link.owes_answer(now) and tcp_counter.receiving()
                self.carry_out(link, link.tick(now, tcp_counter.peer_has_closed(), is_receiving), now)
        for key in self._listener.refused_keys():
            self._events.add("refused", None, f"refused a connection: its key {key} is not in the allow-list")
        self._listener.check_authenticator()

    def ping_idle(self, now: float) -> None:
        for link in self.links:
            self.carry_out(link, link.ping_if_idle(now), now)

    def agree_on_subcarriers(self, now: float) -> None:
        """Before an epoch, refuse the stations whose number of subcarriers is not the run's."""
        self._count_subcarriers(now, must_decide=True)

    def close(self, now: float) -> None:
        for link in self.links:
            self.carry_out(link, link.close(), now)

    def carry_out(
        self, link: StationLink, actions: list[Action], now: float, arrival: ArrivedMessage | None = None
    ) -> None:
        """Do what the link has asked for, in order. `arrival` is the message that has led to it, if any."""
        has_joined = False
        for action in actions:
            if type(action) is Send:  # these two first, as they are all that a round has
                if self._listener.send(action.connection.route, action.payload):
                    self._meter.count(link.name, "down", action.booking, len(action.payload), payload=action.payload)
                else:
                    actions += link.send_failed(action, now)
            elif type(action) is BookArrival:
                assert arrival is not None
                self._meter.count(
                    link.name, "up", action.booking, len(arrival.payload), arrival.further_frames, arrival.payload
                )
            elif isinstance(action, Deliver):
                for name, command in self.on_async_message(link.name, action.message, now):
                    self.carry_out(self.by_name[name], self.by_name[name].post(command), now)
            elif isinstance(action, Attach):
                route, self.last_join, has_joined = action.connection.route, now, True
                self._by_route[route] = link
                self._meter.connect(link.name, self._tcp_counters[route])
                member = action.connection.member
                hello = encode(member.hello, member.revision)
                self._meter.count(link.name, "up", Booking(Hello.kind), action.connection.hello_bytes, payload=hello)
            elif isinstance(action, Detach):
                del self._by_route[action.connection.route]
                self._meter.disconnect(link.name)
                self._tcp_counters.pop(action.connection.route).close()
            elif isinstance(action, RefuseApplicant):
                self._tcp_counters.pop(action.connection.route).close()
                self._meter.count(None, "up", Booking(Hello.kind), action.connection.hello_bytes)
                self._refuse(action.connection.route, action.reason, action.final, link.name)
            elif isinstance(action, Tell):
                self._events.add(action.event, link.name, action.text, action.shown)
            elif isinstance(action, FailRun):
                raise VhetnetError(action.reason)
        if has_joined and 2 * self.connected > len(self.links):
            self._count_subcarriers(now, must_decide=False)

    def _receive_hello(self, arrival: ArrivedMessage, now: float) -> None:
        """Take a message on a connection that belongs to no station."""
        kind, link = "invalid", None
        try:
            hello, revision = read_message(arrival.payload, arrival.further_frames, message_limit(None))
            kind = hello.kind
            if not isinstance(hello, Hello):
                raise _NotNow("this connection has not joined the run; say 'hello' on a new one")
            holder = self._listener.key_holder(arrival)
            if holder not in (None, hello.name):
                raise ProtocolError(f"this key belongs to station '{holder}', not to '{hello.name}'; use its own key")
            link = self.by_name.get(hello.name)
            member = self._admit(hello, revision, now)
            if arrival.route in self._tcp_counters:
                raise _NotNow("'hello' is replayed")
        except ProtocolError as error:
            self._meter.count(None, "up", Booking(kind), len(arrival.payload), arrival.further_frames)
            self._refuse(arrival.route, str(error), not isinstance(error, _NotNow), link.name if link else None)
            if link is not None:
                link.not_admitted(str(error), now)
            return
        assert link is not None
        self._tcp_counters[arrival.route] = self._listener.tcp_counter(arrival)
        connection = AgentConnection(arrival.route, member, len(arrival.payload), message_limit(member))
        self.carry_out(link, link.hello(connection, now), now)

    def _admit(self, hello: Hello, revision: int, now: float) -> Member:
        """The agent must fit the run's scenario, or the one from before stations were added or revoked."""
        if self._vote.count is not None:
            self._count_subcarriers(now, must_decide=False)
        for scenario in self._scenarios[1:]:
            with suppress(ProtocolError):
                return admit(scenario, hello, self._run, self._vote.count, revision)
        try:
            return admit(self._scenarios[0], hello, self._run, self._vote.count, revision)
        except ProtocolError as error:
            if self._vote.count not in (None, hello.subcarriers) and self._vote_may_change():
                raise _NotNow(str(error)) from None
            raise

    def _refuse(self, route: bytes, reason: str, final: bool, station: str | None) -> None:
        """Answer a connection that belongs to no station. `station` is the one that it asked to be."""
        self._events.add("refused", station, f"refused an agent: {reason}")
        payload = encode(Refuse(reason=reason[:LONGEST_REASON], final=final), 0)
        if self._listener.send(route, payload):
            self._meter.count(None, "down", Booking(Refuse.kind), len(payload))

    def _vote_may_change(self) -> bool:
        """Whether an agent with another number of subcarriers should keep trying, as the others may be wrong."""
        return self._endless and not self._vote.settled

    def _count_subcarriers(self, now: float, must_decide: bool) -> None:
        if self._vote.settled:
            return
        members = [(link, link.member.hello.subcarriers) for link in self.links if link.member is not None]
        self._vote.take([count for _, count in members], must_decide or len(members) == len(self.links))
        for link, count in members:
            if self._vote.count not in (None, count):
                reason = (
                    f"station '{link.name}' has {count} subcarriers, but the run has {self._vote.count}; set "
                    "`subcarriers`, and check the channel's `axes`"
                )
                self.carry_out(link, link.expel(reason, not self._vote_may_change(), now), now)
