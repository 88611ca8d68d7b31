"""The links to all stations: sending on them with every byte counted, and opening and closing them."""

import math
import time
from collections.abc import Iterable

from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.messages import Hello, Message, Phase, Ping, Refuse
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.states import Change
from vhetnet.coordinator.network.station_link import Connection, StationLink
from vhetnet.coordinator.records.events import Events
from vhetnet.coordinator.records.meter import Meter

LONGEST_REASON = 2000


class Links:
    def __init__(self, names: Iterable[str], listener: Listener, meter: Meter, events: Events) -> None:
        self.listener, self.meter, self.events = listener, meter, events
        self.by_name = {name: StationLink(name) for name in names}
        self.by_route: dict[bytes, StationLink] = {}
        self.all = list(self.by_name.values())

    def send(self, link: StationLink, message: Message, number: int = 0) -> None:
        self.send_payload(link, encode(message, number), message.kind, message.phase, None, 0)

    def send_payload(
        self, link: StationLink, payload: bytes, kind: str, phase: Phase, round: int | None, scalars: int
    ) -> None:
        """To the station's connection, if it has one. One that has closed is kept until its last messages are read."""
        connection = link.connection
        if connection is None or connection.seen_closed:
            return
        if self.listener.send(connection.route, payload):
            connection.last_sent = time.monotonic()
            self.meter.count(link.name, "down", kind, phase, round, scalars, len(payload))
        else:
            connection.seen_closed = True

    def ping(self, link: StationLink, now: float) -> None:
        if link.connection is not None:
            link.connection.pings += 1
            link.expect_answer(now)
            self.send(link, Ping())

    def refuse(self, route: bytes, reason: str, final: bool, station: str | None = None) -> None:
        """Answer a connection that belongs to no station. `station` is the one that it asked to be."""
        self.events.add("refused", station, f"refused an agent: {reason}")
        payload = encode(Refuse(reason=reason[:LONGEST_REASON], final=final), 0)
        if self.listener.send(route, payload):
            self.meter.count(None, "down", Refuse.kind, "setup", None, 0, len(payload))

    def refuse_applicant(self, link: StationLink, reason: str, final: bool) -> None:
        if link.applicant is not None:
            connection, link.applicant = link.applicant.connection, None
            connection.kernel.close()
            self.refuse(connection.route, reason, final, link.name)

    def attach(self, link: StationLink, connection: Connection) -> None:
        """Make this the station's connection, in place of any other."""
        self._detach(link)
        link.member, link.connection = connection.member, connection
        self.by_route[connection.route] = link
        self.meter.connect(link.name, connection.kernel)
        self.meter.count(link.name, "up", Hello.kind, "setup", None, 0, connection.hello_bytes)

    def disconnect(self, link: StationLink) -> None:
        """The station keeps its place until the timeout."""
        self._detach(link)
        link.expect_answer(time.monotonic())
        if not link.replay.complete:
            link.leave_epoch()
        if link.change(Change.DISCONNECTS):
            link.note_error("its connection has closed")
            self.events.add("disconnected", link.name, f"the connection of station '{link.name}' has closed")

    def remove(self, link: StationLink, change: Change) -> None:
        """The run goes on without the station, until an agent joins under its name again."""
        self._detach(link)
        link.leave_epoch()
        link.member, link.silent_since = None, math.inf
        link.change(change)

    def close(self) -> None:
        for link in self.all:
            self._detach(link)
            if link.applicant is not None:
                link.applicant.connection.kernel.close()

    def _detach(self, link: StationLink) -> None:
        if link.connection is not None:
            del self.by_route[link.connection.route]
            self.meter.disconnect(link.name)
            link.connection = None
