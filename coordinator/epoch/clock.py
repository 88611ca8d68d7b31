"""Simulated time: what the run's messages take on the stations' modelled links. Computing takes none of it."""

from collections import Counter
from collections.abc import Sequence

from vhetnet.common.scenario import Scenario
from vhetnet.common.simulation.backhaul import ASYNC, BackhaulLink, Transit
from vhetnet.common.wire.cancellation import AsyncMessage
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.messages import Message, Phase
from vhetnet.coordinator.roster.member import Exchange, Member


class BackhaulClock:
    """Whoever carries the run's exchanges tells it of each, in memory and over sockets alike."""

    def __init__(self, scenario: Scenario) -> None:
        self.is_used = any(station.backhaul is not None for station in scenario.stations)
        self.now = self.last_exchange_s = 0.0
        self.resent: Counter[Phase] = Counter()
        """The bytes that TCP would have sent again, since the last epoch ended."""
        self._links: dict[str, BackhaulLink] = {}
        self._number = 0  # of the last request

    def count(self, exchange: Exchange, replies: Sequence[Message | None]) -> None:
        """An exchange lasts until its slowest station has answered.

        The evaluation is an instrument, and takes no time. Nobody waits for an asynchronous message.
        """
        self._number += 1
        if not self.is_used or exchange.phase == "evaluation":
            return
        round_trips = [
            sum(self.carry(member, message, request).seconds for message in (request, reply))
            for member, request, reply in zip(exchange.members, exchange.requests, replies, strict=True)
            if reply is not None and not isinstance(reply, AsyncMessage) and not isinstance(request, AsyncMessage)
        ]
        self.last_exchange_s = max(round_trips, default=0.0)
        self.now += self.last_exchange_s

    def carry(self, member: Member, message: Message, request: Message | None = None) -> Transit:
        """Put a message on the member's link. One that belongs to no `request` is asynchronous."""
        if member.name not in self._links:
            self._links[member.name] = BackhaulLink(member.name, member.terms)
        link = self._links[member.name]
        number, kind, phase = (
            (0, ASYNC, message.phase) if request is None else (self._number, request.kind, request.phase)
        )
        transit = link.carry(len(encode(message, number)) if link.depends_on_size else 0, kind)
        self.resent[phase] += transit.resent_bytes
        return transit

    def take_resent(self) -> dict[Phase, int]:
        resent, self.resent = self.resent, Counter()
        return {"setup": resent["setup"], "optimization": resent["optimization"]}
