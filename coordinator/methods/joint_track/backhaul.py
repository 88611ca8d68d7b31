"""Letters in simulated time, for stations whose frames do not come by the clock.

Each letter takes the time that its station's `backhaul` gives it, counted in frames. So a simulation shows what a slow
link costs, and still gives the same result at any speed of the machine.
"""

import heapq
import itertools
import math
from collections.abc import Sequence

from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.framing import transit_s
from vhetnet.common.wire.plans import Advance, Letter
from vhetnet.common.world import stream
from vhetnet.coordinator.epoch.opening import ask_some
from vhetnet.coordinator.methods.joint_track.broker import Mail, PlanBroker
from vhetnet.coordinator.roster.member import Member, Turns, ask_all


class SimulatedBackhaul:
    """A letter to a station is handed over at once, with the frame in which it `arrives`. One from a station waits."""

    def __init__(self, broker: PlanBroker, stations: Sequence[Member], frame_s: float) -> None:
        self._broker, self._frame_s = broker, frame_s
        self._stations = {member.name: member for member in stations}
        self._jitter = {member.name: stream(member.terms.seed, "letters", member.name) for member in stations}
        self._last_arrival: dict[tuple[str, str], float] = {}  # by station and direction; no letter overtakes another
        self._under_way: list[tuple[float, int, str, Letter]] = []
        self._order = itertools.count()

    def exchange(self, members: Sequence[Member], frame: int, frames: int) -> Turns[None]:
        """Fetch the outlooks of this frame, and carry all letters that reach the coordinator within `frames` frames."""
        outlooks = yield from ask_all(members, Advance(frame=frame))
        for member, outlook in zip(members, outlooks, strict=True):
            self._send_up(member.name, outlook, frame)
        while self._under_way and self._under_way[0][0] < frame + frames:
            now, _, name, letter = heapq.heappop(self._under_way)
            mail = self._broker.receive(name, letter, now * self._frame_s)
            for _, same_kind in itertools.groupby(mail, key=lambda addressed: addressed[1].kind):
                yield from self._send_down(members, list(same_kind), now)

    def _send_down(self, members: Sequence[Member], mail: Mail, now: float) -> Turns[None]:
        arrivals = [self._arrival(name, "down", letter, now) for name, letter in mail]
        stamped = [
            letter.model_copy(update={"arrives": math.floor(arrival) + 1})
            for (_, letter), arrival in zip(mail, arrivals, strict=True)
        ]
        replies = yield from ask_some(members, [self._stations[name] for name, _ in mail], stamped)
        for (name, _), reply, arrival in zip(mail, replies, arrivals, strict=True):
            self._send_up(name, reply, arrival)

    def _send_up(self, name: str, reply: object, now: float) -> None:
        if isinstance(reply, Letter):
            heapq.heappush(self._under_way, (self._arrival(name, "up", reply, now), next(self._order), name, reply))

    def _arrival(self, name: str, direction: str, letter: Letter, now: float) -> float:
        terms = self._stations[name].terms
        size = len(encode(letter, 0)) if terms.rate_kbps else 0
        sending, travelling = (part / self._frame_s for part in transit_s(terms, size, False, self._jitter[name]))
        arrival = max(now + travelling, self._last_arrival.get((name, direction), 0)) + sending
        self._last_arrival[name, direction] = arrival
        return arrival
