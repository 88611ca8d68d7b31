"""The in-memory transport: the same stations and coordinator as a live run, joined by direct calls."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.sources import source_of as source_of
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.site import agents_source
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.bs_agent.together import Together
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.methods import check_method
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.framing import handshake_bytes, wire_bytes
from vhetnet.common.wire.messages import REVISION, Ack, Bye, Message, Phase
from vhetnet.coordinator.epoch.opening import CarryOver
from vhetnet.coordinator.epoch.skeleton import EpochRun, RoundListener, converse, score_beams
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.records.epoch_record import RoundLine
from vhetnet.coordinator.records.result import RunResult, StationRecord, run_result, station_records
from vhetnet.coordinator.records.traffic import DIRECTIONS, Totals
from vhetnet.coordinator.roster.member import Exchange, Exchanges, Member, Returned

RUN_NAME = "00000000-000000-0000"
"""As long as the name of a live run, so that the byte counts match."""


@dataclass
class Outcome:
    record: RunResult
    releases: list[Release]  # each station's last
    history: list[RoundLine]  # as in rounds.jsonl, if asked for
    heard: list[int]  # the columns of each station's channel, which for a simulated one are the network's

    @property
    def beams(self) -> list[Array]:
        """For each station, in the shape of its channel."""
        return [release.for_all_users(users) for release, users in zip(self.releases, self.heard, strict=True)]


def agents_sources(scenario: Scenario, of_stations: Mapping[str, Source]) -> dict[str, Source]:
    return {agent.name: agents_source(agent, of_stations) for agent in scenario.cooperation.agents}


def _keep(releases: dict[str, Release], release: Release) -> None:
    releases[release.station] = release


def _answered(conversation: Exchanges[Returned], answer: Callable[[Exchange], list[Message]]) -> Returned:
    try:
        exchange = next(conversation)
        while True:
            exchange = conversation.send(answer(exchange))
    except StopIteration as end:
        returned: Returned = end.value
        return returned


class MemoryNetwork:
    """With `metered`, every message is also encoded, to count the bytes that an unencrypted run would send.

    `sources` has each agent's channel. By default they are those that the scenario describes.
    """

    def __init__(self, scenario: Scenario, sources: Mapping[str, Source] | None = None, metered: bool = False) -> None:
        check_method(scenario)
        self._scenario, self._metered, self._carried = scenario, metered, CarryOver(scenario, in_memory=True)
        self._totals = Totals(agent.name for agent in scenario.cooperation.agents if metered)
        self.releases: dict[str, Release] = {}
        """The last release of each station."""
        self._stations: dict[str, BaseStation] = {}
        self._members: list[Member] = []
        self._number, self._together = 0, Together()
        policy = Policy(share_channel=True, methods=frozenset({scenario.method}))
        sources = sources or agents_sources(
            scenario, {each.name: source_of(scenario, each.name) for each in scenario.stations}
        )
        for agent in scenario.cooperation.agents:
            self._join(agent.name, sources[agent.name], policy)

    def epoch(self, epoch: int = 0, history: bool = False, last: bool = True) -> Outcome:
        """Solve one epoch, warm-started from the one before. Traffic adds up over epochs."""
        lines: list[RoundLine] = []

        def log(line: RoundLine) -> None:
            line["wire_bytes"] = self._totals.optimization_bytes
            lines.append(line)

        conversation = converse(self._scenario, self._members, epoch, self._carried, log if history else None)
        record = self.carry(conversation, self._metered)
        if self._metered:
            self._totals.add_cancellation_load(record)
        if self._metered and last:
            self._number += 1
            for name in self._stations:
                self._meter(name, "setup", Bye(status=record["status"], reason=""), Ack())
        traffic = self._totals.record() if self._metered else {}
        columns = {
            name: self._scenario.layers if member.hello.world else member.hello.users
            for member in self._members
            for name in member.hello.sectors or [member.name]
        }
        settings = self._scenario.model_dump(mode="json")
        return Outcome(
            run_result(self._scenario, settings, RUN_NAME, self.station_records(), record, traffic, live=False),
            [self.releases[station.name] for station in self._scenario.stations],
            lines,
            [columns[station.name] for station in self._scenario.stations],
        )

    @property
    def optimization_bytes(self) -> int:
        """Of all epochs so far, with what TCP would have sent again in the one that is under way."""
        return self._totals.optimization_bytes + self._carried.clock.resent["optimization"]

    def station_records(self) -> dict[str, StationRecord]:
        return station_records(self._scenario, self._members)

    def epochs(self, count: int) -> Iterator[Outcome]:
        return (self.epoch(epoch, last=epoch == count - 1) for epoch in range(count))

    def se_under_phase_error(self, degrees: float) -> Array:
        """The SE (subcarriers, users) of the last epoch's beams, had every station this phase error."""
        stations = tuple(each.model_copy(update={"phase_error_deg": degrees}) for each in self._scenario.stations)
        scenario = self._scenario.model_copy(update={"stations": stations})
        scored = self.carry(score_beams(scenario, self._members, self._carried.serving))
        assert scored is not None
        return scored.se

    def begin_epoch(self, epoch: int, absent: Collection[str] = (), log: RoundListener | None = None) -> EpochRun:
        """Open an epoch, for a caller that takes its further steps at its own pace."""
        run = EpochRun(self._scenario, epoch, self._carried, log)
        self.carry(run.open([member for member in self._members if member.name not in absent]), self._metered)
        return run

    def carry(self, conversation: Exchanges[Returned], metered: bool = False) -> Returned:
        """Answer each exchange by calling the stations."""
        return _answered(conversation, partial(self.exchange, metered=metered))

    def carry_aside(self, conversation: Exchanges[Returned]) -> Returned:
        """The same for an instrument, whose messages cost no bytes and no simulated time."""
        return _answered(conversation, self._replies)

    def exchange(self, exchange: Exchange, metered: bool = False) -> list[Message]:
        replies = self._replies(exchange)
        self._carried.clock.count(exchange, replies)
        if metered:
            self._number += 1
            for member, request, reply in zip(exchange.members, exchange.requests, replies, strict=True):
                self._meter(member.name, exchange.phase, request, reply)
        return replies

    def _replies(self, exchange: Exchange) -> list[Message]:
        return self._together.answer(
            [self._stations[member.hello.name] for member in exchange.members], exchange.requests
        )

    def _join(self, name: str, source: Source, policy: Policy) -> None:
        keep = partial(_keep, self.releases)  # a method would make a cycle, which holds the arrays
        station = self._stations[name] = BaseStation(name, source, policy, keep)
        subcarriers = self._members[0].hello.subcarriers if self._members else None
        try:
            member = admit(self._scenario, station.hello(), RUN_NAME, subcarriers, REVISION)
        except ProtocolError as error:
            raise InputError(str(error)) from None
        station.accept(member.terms, REVISION)
        self._members.append(member)
        if self._metered:
            for direction in DIRECTIONS:
                self._totals.add(name, direction, "setup", 0, 0, handshake_bytes(direction, False))
            self._meter(name, "setup", member.terms, member.hello)

    def _meter(self, name: str, phase: Phase, down: Message, up: Message) -> None:
        for direction, message in zip(DIRECTIONS, (up, down), strict=True):
            size = len(encode(message, self._number))
            self._totals.add(name, direction, phase, message.scalars, size, wire_bytes(size, False))
