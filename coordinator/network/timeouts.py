"""How long a station may keep the others waiting."""

import math
import time
from collections.abc import Sequence

from vhetnet.common.wire.link import BEATS_PER_TIMEOUT
from vhetnet.common.wire.messages import Refuse
from vhetnet.coordinator.network.joining import Joining
from vhetnet.coordinator.network.links import Links
from vhetnet.coordinator.network.states import Change
from vhetnet.coordinator.network.station_link import Connection, StationLink

LATE_S = 1.5
"""In a run with a deadline, how far a station may fall behind the others. A watched file may take a second."""
APPLICANT_PING_S = 0.1
"""While a second agent waits, the first is pinged this often: sending shows soonest that a connection has closed."""


class Timeouts:
    def __init__(self, links: Links, joining: Joining, timeout_s: float) -> None:
        self._links, self._joining, self._timeout_s = links, joining, timeout_s

    def ping_idle(self) -> None:
        now = time.monotonic()
        for link in self._links.all:
            interval = self._timeout_s / BEATS_PER_TIMEOUT if link.applicant is None else APPLICANT_PING_S
            if link.connection is not None and now - link.connection.last_sent >= interval:
                self._links.ping(link, now)

    def expire(self, now: float) -> None:
        """Call it with no message waiting, so that a station is not blamed for our own delay."""
        for link in self._links.all:
            if link.connection is not None:
                self._ask_kernel(link, link.connection, now)
            silent = now - link.silent_since > self._timeout_s
            if link.applicant is not None and (silent or link.connection is None):
                self._joining.welcome_applicant(link)
            elif silent:
                reason = f"station '{link.name}' has not answered for {self._timeout_s:g} s (run.timeout_s)"
                self._links.send(link, Refuse(reason=reason, final=False))
                self._links.remove(link, Change.TIMES_OUT)
                link.note_error(f"no answer for {self._timeout_s:g} s")
                self._links.events.add("lost", link.name, f"{reason}; going on without it")

    def _ask_kernel(self, link: StationLink, connection: Connection, now: float) -> None:
        """A link that is moving data is alive. One that has closed gets a tick for its last messages to be read."""
        if connection.seen_closed:
            self._links.disconnect(link)
            return
        connection.seen_closed = connection.kernel.peer_has_closed()
        if link.silent_since < now and connection.kernel.receiving():
            link.silent_since = now


class Stragglers:
    """In a continuous run with a deadline, leaves behind the stations that hold up a turn outside the rounds.

    A station is late once half have answered, `LATE_S` more has passed, and it has taken twice its last time for such
    a request. So one that is always slow is waited for.
    """

    def __init__(self, links: Links, asked: Sequence[StationLink]) -> None:
        self._links, self._asked = links, asked
        self._half_answered_at = math.inf

    def leave_behind(self, now: float) -> None:
        answered = sum(1 for link in self._asked if link.reply is not None)
        if 2 * answered >= len(self._asked):
            self._half_answered_at = min(self._half_answered_at, now)
        for link in self._asked:
            request = link.awaited
            if request is None:
                continue
            unusual = now - request.asked_at > 2 * link.reply_seconds.get(request.kind, math.inf)
            if unusual and now - self._half_answered_at > LATE_S:
                link.leave_epoch()
                reason = f"no reply to '{request.kind}' after {now - request.asked_at:.1f} s"
                link.note_error(reason)
                if link.change(Change.LAGS):
                    self._links.events.add("late", link.name, f"station '{link.name}' is late: {reason}")
