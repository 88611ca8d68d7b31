"""The in-memory transport: the same stations and coordinator as a live run, joined by direct calls."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.station import Policy, Release, Station
from vhetnet.common.errors import InputError, ProtocolError
from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.framing import handshake_bytes, wire_bytes
from vhetnet.common.wire.messages import Ack, Bye, Message, Phase
from vhetnet.coordinator.admission import admit
from vhetnet.coordinator.epoch import converse
from vhetnet.coordinator.member import Member
from vhetnet.coordinator.records.logs import Line
from vhetnet.coordinator.records.result import result_record
from vhetnet.coordinator.records.traffic import DIRECTIONS, Totals

RUN_NAME = "00000000-000000-0000"
"""As long as the name of a live run, so that the byte counts match."""


@dataclass
class Outcome:
    record: dict[str, Any]  # as in result.json
    beams: list[Array]
    history: list[Line]  # as in rounds.jsonl, if asked for


class Network:
    """With `metered`, every message is also encoded, to count the bytes that an unencrypted run would send."""

    def __init__(self, scenario: Scenario, sources: Mapping[str, Source] | None = None, metered: bool = False) -> None:
        self._scenario, self._metered = scenario, metered
        self._totals = Totals(station.name for station in scenario.stations)
        self._beams: dict[str, Array] = {}
        self._memory: dict[str, Any] = {}
        self._stations: list[Station] = []
        self._members: list[Member] = []
        self._number = 0
        for entry in scenario.stations:
            source = sources[entry.name] if sources else source_of(scenario, entry.name)
            station = Station(entry.name, source, Policy(share_channel=True), partial(self._keep, entry.name))
            try:
                member = admit(
                    scenario, station.hello(), RUN_NAME, self._members[0].hello.subcarriers if self._members else None
                )
            except ProtocolError as error:
                raise InputError(str(error)) from None
            station.accept(member.terms)
            self._stations.append(station)
            self._members.append(member)
            if metered:
                for direction in DIRECTIONS:
                    self._totals.add(entry.name, direction, "setup", 0, 0, handshake_bytes(direction, False))
                self._meter(entry.name, "setup", member.terms, member.hello)

    def epoch(self, epoch: int = 0, history: bool = False, last: bool = True) -> Outcome:
        """Solve one epoch, warm-started from the one before. Traffic adds up over epochs."""
        lines: list[Line] = []
        log = (lambda line: lines.append(line | {"wire_bytes": self._totals.optimization_bytes})) if history else None
        conversation = converse(self._scenario, self._members, epoch, self._memory, log)
        turn = next(conversation)
        try:
            while True:
                replies = [
                    station.answer(request) for station, request in zip(self._stations, turn.requests, strict=True)
                ]
                self._number += 1
                if self._metered:
                    for station, request, reply in zip(self._stations, turn.requests, replies, strict=True):
                        self._meter(station.name, turn.phase, request, reply)
                turn = conversation.send(replies)
        except StopIteration as end:
            record = end.value
        if self._metered and last:
            self._number += 1
            for station in self._stations:
                self._meter(station.name, "setup", Bye(status=record["status"], reason=""), Ack())
        traffic = self._totals.record() if self._metered else {}
        beams = [self._beams[station.name] for station in self._stations]
        return Outcome(result_record(self._scenario, RUN_NAME, self._members, record, traffic), beams, lines)

    def epochs(self, count: int) -> Iterator[Outcome]:
        return (self.epoch(epoch, last=epoch == count - 1) for epoch in range(count))

    def _keep(self, name: str, release: Release) -> None:
        self._beams[name] = release.beams

    def _meter(self, name: str, phase: Phase, down: Message, up: Message) -> None:
        for direction, message in (("down", down), ("up", up)):
            size = len(encode(message, self._number))
            self._totals.add(name, direction, phase, message.scalars, size, wire_bytes(size, False))
