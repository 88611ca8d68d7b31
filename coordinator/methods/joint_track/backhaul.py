"""Asynchronous messages in simulated time, for stations whose frames do not come by the clock.

Each message takes the time that its station's `backhaul` gives it, counted in frames. So a simulation shows what a slow
link costs, and still gives the same result at any speed of the machine.
"""

import heapq
import itertools
import math
from collections.abc import Sequence

from vhetnet.common.wire.cancellation import Advance, AsyncMessage
from vhetnet.coordinator.epoch.clock import BackhaulClock
from vhetnet.coordinator.epoch.opening import ask_some
from vhetnet.coordinator.methods.joint_track.broker import Outgoing, TargetBroker
from vhetnet.coordinator.roster.member import Exchanges, Member, ask_all


class SimulatedBackhaul:
    """A command is handed over at once, with the frame in which it `arrives`. A station's message waits here."""

    def __init__(self, broker: TargetBroker, stations: Sequence[Member], frame_s: float, clock: BackhaulClock) -> None:
        self._broker, self._frame_s, self._clock = broker, frame_s, clock
        self._stations = {member.name: member for member in stations}
        self._last_arrival: dict[tuple[str, str], float] = {}  # by station and direction; nothing overtakes
        self._under_way: list[tuple[float, int, str, AsyncMessage]] = []
        self._sequence = itertools.count()

    def exchange(self, members: Sequence[Member], frame: int, frames: int) -> Exchanges[None]:
        """Fetch this frame's CSI reports, and carry all messages that reach the coordinator within `frames` frames."""
        reports = yield from ask_all(members, Advance(frame=frame))
        for member, report in zip(members, reports, strict=True):
            self._send_up(member.name, report, frame)
        while self._under_way and self._under_way[0][0] < frame + frames:
            now, _, name, message = heapq.heappop(self._under_way)
            outgoing = self._broker.receive(name, message, now * self._frame_s)
            for _, same_kind in itertools.groupby(outgoing, key=lambda addressed: addressed[1].kind):
                yield from self._send_down(members, list(same_kind), now)

    def _send_down(self, members: Sequence[Member], outgoing: Outgoing, now: float) -> Exchanges[None]:
        arrivals = [self._arrival(name, "down", message, now) for name, message in outgoing]
        stamped = [
            message.model_copy(update={"arrives": math.floor(arrival) + 1})
            for (_, message), arrival in zip(outgoing, arrivals, strict=True)
        ]
        replies = yield from ask_some(members, [self._stations[name] for name, _ in outgoing], stamped)
        for (name, _), reply, arrival in zip(outgoing, replies, arrivals, strict=True):
            self._send_up(name, reply, arrival)

    def _send_up(self, name: str, reply: object, now: float) -> None:
        if isinstance(reply, AsyncMessage):
            heapq.heappush(self._under_way, (self._arrival(name, "up", reply, now), next(self._sequence), name, reply))

    def _arrival(self, name: str, direction: str, message: AsyncMessage, now: float) -> float:
        transit = self._clock.carry(self._stations[name], message)
        arrival = transit.arrival(now, self._last_arrival.get((name, direction), 0), self._frame_s)
        self._last_arrival[name, direction] = arrival
        return arrival
