"""From an agent's `hello` to its `welcome` or its refusal."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress

from vhetnet.common.errors import ProtocolError
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import REVISION, Hello, Refuse
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.network.links import Links
from vhetnet.coordinator.network.listener import Arrival
from vhetnet.coordinator.network.replies import message_limit
from vhetnet.coordinator.network.requests import Requests, read_message
from vhetnet.coordinator.network.states import Change
from vhetnet.coordinator.network.station_link import Applicant, Connection, StationLink
from vhetnet.coordinator.network.subcarriers import SubcarrierVote
from vhetnet.coordinator.roster.member import Member

MOST_RESTORES = 20
"""In one epoch. An agent that keeps crashing at the same request must not hold the others for ever."""


class _NotNow(ProtocolError):
    """A refusal after which the agent should try again."""


class Joining:
    """An agent must fit one of `scenarios`: the run's own, or that from before stations were added or revoked."""

    def __init__(
        self, scenarios: Sequence[Scenario], run: str, links: Links, requests: Requests, vote: SubcarrierVote
    ) -> None:
        self._scenarios, self._run, self._links, self._requests, self._vote = scenarios, run, links, requests, vote
        self._endless = scenarios[0].run.epochs == 0
        self.last_join = -math.inf  # on the monotonic clock
        self.under_way = False  # whether an epoch has begun

    def receive(self, arrival: Arrival) -> None:
        """A message on a connection that belongs to no station."""
        kind, link = "invalid", None
        try:
            hello, revision = read_message(arrival, message_limit(None))
            kind = hello.kind
            if not isinstance(hello, Hello):
                raise _NotNow("this connection has not joined the run; say 'hello' on a new one")
            holder = self._links.listener.key_holder(arrival)
            if holder not in (None, hello.name):
                raise ProtocolError(f"this key belongs to station '{holder}', not to '{hello.name}'; use its own key")
            link = self._links.by_name.get(hello.name)
            member = self._admit(hello, revision)
            assert link is not None
            if link.applicant is not None and link.applicant.connection.route == arrival.route:
                raise _NotNow("'hello' is replayed")
        except ProtocolError as error:
            self._links.meter.count_frames(None, kind, arrival.frame_sizes())
            self._links.refuse(arrival.route, str(error), not isinstance(error, _NotNow), link.name if link else None)
            if link is not None and link.member is None:
                link.note_error(str(error))
                link.change(Change.IS_REFUSED)
            return
        kernel = self._links.listener.kernel_counter(arrival)
        self._apply(link, Connection(arrival.route, member, len(arrival.payload), message_limit(member), kernel))

    def welcome_applicant(self, link: StationLink) -> None:
        """The station's old connection has proved to be dead."""
        assert link.applicant is not None
        connection, link.applicant = link.applicant.connection, None
        self._welcome(link, connection)

    def agree_on_subcarriers(self) -> None:
        """Before an epoch: refuse the stations whose number of subcarriers is not the run's."""
        if not self._vote.settled:
            self._count_subcarriers(must_decide=True)

    def _admit(self, hello: Hello, revision: int) -> Member:
        if not self._vote.settled and self._vote.count is not None:
            self._count_subcarriers(must_decide=False)
        for scenario in self._scenarios[1:]:
            with suppress(ProtocolError):
                return admit(scenario, hello, self._run, self._vote.count, revision)
        try:
            return admit(self._scenarios[0], hello, self._run, self._vote.count, revision)
        except ProtocolError as error:
            if self._vote.count not in (None, hello.subcarriers) and self._may_yet_be_right():
                raise _NotNow(str(error)) from None
            raise

    def _may_yet_be_right(self) -> bool:
        """Whether an agent with another number of subcarriers should keep trying: the others may be the wrong ones."""
        return self._endless and not self._vote.settled

    def _count_subcarriers(self, must_decide: bool) -> None:
        members = [(link, link.member.hello.subcarriers) for link in self._links.all if link.member is not None]
        self._vote.take([count for _, count in members], must_decide or len(members) == len(self._links.all))
        for link, count in members:
            if self._vote.count not in (None, count):
                reason = (
                    f"station '{link.name}' has {count} subcarriers, but the run has {self._vote.count}; set "
                    "`subcarriers`, and check the channel's `axes`"
                )
                self._links.send(link, Refuse(reason=reason, final=not self._may_yet_be_right()))
                self._links.remove(link, Change.IS_REFUSED)
                link.note_error(reason)
                self._links.events.add("refused", link.name, f"refused an agent: {reason}")

    def _apply(self, link: StationLink, connection: Connection) -> None:
        """An agent that says hello again has given up its old connection, whatever may still arrive on it."""
        self._links.refuse_applicant(link, f"a newer connection claims to be station '{link.name}'", final=False)
        if link.connection is not None and link.connection.member.hello.instance != connection.member.hello.instance:
            self._links.ping(link, time.monotonic())  # which shows if the connection is known to have closed
            if not link.connection.seen_closed:
                link.applicant = Applicant(connection, link.connection.pings)
                return
        self._welcome(link, connection)

    def _welcome(self, link: StationLink, connection: Connection) -> None:
        member, before, events = connection.member, link.member, self._links.events
        self.last_join = time.monotonic()
        self._links.attach(link, connection)
        if before is not None and self._can_restore(link, before, member):
            link.restores += 1
            link.replay.position, link.silent_since = 0, self.last_join
            link.change(Change.RETURNS_IN_EPOCH)
            how = "reconnected" if before.hello.instance == member.hello.instance else "restarted"
            count = len(link.replay.requests)
            events.add("restored", link.name, f"station '{link.name}' has {how}; restoring it from {count} requests")
        else:
            link.leave_epoch()
            link.silent_since, link.fails_slowly = math.inf, False
            link.change(Change.JOINS)
            if self.under_way:
                events.add("joined", link.name, f"station '{link.name}' is back, and joins the next epoch")
            else:
                events.add("joined", link.name, f"station '{link.name}' has joined", shown=False)
        self._links.send(link, member.terms, min(REVISION, member.revision))
        self._requests.forward(link)
        if not self._vote.settled and 2 * len(self._links.by_route) > len(self._links.all):
            self._count_subcarriers(must_decide=False)

    @staticmethod
    def _can_restore(link: StationLink, before: Member, now: Member) -> bool:
        same_station = before.same_as(now) and before.revision == now.revision
        return link.in_epoch and link.replay.complete and same_station and link.restores < MOST_RESTORES
