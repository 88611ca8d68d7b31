"""Beams to the radio over ZeroMQ. Sending never blocks, and beams that the radio has not taken give way to newer ones.

The newest beams stay due until the socket has really taken them, so a radio that is slow, late or restarted ends on
them. Each kind of socket can lose a message in a way of its own, which its `Outlet` makes up for.
"""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import zmq
from zmq.utils.monitor import parse_monitor_message

from vhetnet.bs_agent.feeds.framing import SAMPLE, tag_header
from vhetnet.bs_agent.feeds.sockets import close_socket, open_socket
from vhetnet.bs_agent.local.release import Release
from vhetnet.common.settings.feeds import BEAM_AXES, BeamAddress, beam_address
from vhetnet.common.system.process import Notice, to_stderr

QUEUED_MESSAGES = 16
RETRY_S, LONGEST_REPEAT_S = 0.05, 1.0
OVERDUE_S = 2.0
"""The agent says so when the radio has taken no beams for this long. At its end, it waits this long for a slow one."""
LAST_CALL_S = 0.3
"""How long the last beams wait for a radio that is not connected. ZeroMQ peers reconnect every 0.1 to 0.2 s."""
NOW, EVENTS, READABLE = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
INT16_PAIR: np.dtype[np.generic] = np.dtype("<i4")
"""I and Q as one value, so that they stay together in any order of the axes."""
SUBSCRIBE, UNSUBSCRIBE = b"\x01", b"\x00"


class Outlet(ABC):
    """A socket, and the newest message for it. One thread at a time may use it."""

    advice = "check that the radio is running, and that it reads its beams"

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self.socket, self.descriptors = socket, [socket.fileno()]
        self.message: list[bytes] = []
        self.is_due = False
        """Whether the radio has yet to be sent the message."""
        self.has_radio = False
        """Whether a radio is known to be connected."""

    def offer(self, message: list[bytes]) -> None:
        self.message, self.is_due = message, True
        self.serve()

    @abstractmethod
    def serve(self) -> None:
        """Take note of who has connected, and send the message if it is due and the radio can take it."""

    def close(self, linger_ms: int) -> None:
        close_socket(self.socket, linger_ms)

    def _send(self, parts: list[bytes]) -> bool:
        try:
            self.socket.send_multipart(parts, NOW)
        except zmq.Again:
            return False
        return True


class Publisher(Outlet):
    """XPUB is a PUB that reports its subscribers, and that can refuse a message where PUB would drop it."""

    def __init__(self, address: BeamAddress, insecure: bool) -> None:
        options: dict[int, int] = {zmq.SNDHWM: QUEUED_MESSAGES, zmq.XPUB_VERBOSER: 1, zmq.XPUB_NODROP: 1}
        super().__init__(open_socket(address, zmq.XPUB, insecure, options))
        self._key, self._subscribers = address.key.encode(), 0
        self._repeat_s, self._repeat_at = RETRY_S, math.inf

    def offer(self, message: list[bytes]) -> None:
        if self._repeat_at < math.inf:
            self._repeat_s = RETRY_S
        super().offer(message)

    def serve(self) -> None:
        for news, *_ in _waiting(self.socket):
            if not self._key or self._key.startswith(news[1:]):
                change = news.startswith(SUBSCRIBE) - news.startswith(UNSUBSCRIBE)
                self._subscribers = max(self._subscribers + change, 0)
                self.is_due |= change > 0 and bool(self.message)
        self.has_radio = self._subscribers > 0
        if not self.has_radio:
            self._repeat_at = math.inf
        elif self.is_due or time.monotonic() >= self._repeat_at:
            self._publish()

    def _publish(self) -> None:
        """A subscriber whose queue is full must not hold up the others, so it is passed over.

        ZeroMQ does not say when it has room again. From then on the message is repeated, at growing intervals.
        """
        repeats = self._repeat_at < math.inf
        if not self._send(self.message):
            if self._subscribers == 1 and not repeats:
                return
            self.socket.set(zmq.XPUB_NODROP, 0)
            self._send(self.message)
            self.socket.set(zmq.XPUB_NODROP, 1)
            repeats = True
        self.is_due = False
        if repeats:
            self._repeat_at = time.monotonic() + self._repeat_s
            self._repeat_s = min(2 * self._repeat_s, LONGEST_REPEAT_S)


class Pusher(Outlet):
    """What PUSH had queued for a connection is lost with it, so each new connection gets the message again."""

    def __init__(self, address: BeamAddress, insecure: bool) -> None:
        # Without IMMEDIATE, old beams would queue for a radio that is not there yet.
        super().__init__(open_socket(address, zmq.PUSH, insecure, {zmq.SNDHWM: QUEUED_MESSAGES, zmq.IMMEDIATE: 1}))
        self._ends = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._connections, self._has_had_radio = 0, False
        self.descriptors.append(self._ends.fileno())

    def serve(self) -> None:
        """A connection's queue outlives its radio, and may swallow a message. So a new one gets it anew.

        A restarted radio can connect before its old connection ends. PUSH then takes turns, so each gets a copy.
        """
        copies = 1
        for event in map(parse_monitor_message, _waiting(self._ends)):
            has_ended = event["event"] == zmq.EVENT_DISCONNECTED
            if self._has_had_radio:
                self.has_radio, self.is_due = False, bool(self.message)
            copies = max(copies, self._connections + (not has_ended))
            self._connections = max(self._connections + (-1 if has_ended else 1), 0)
            self._has_had_radio |= not has_ended
        self.socket.get(EVENTS)  # takes in the news of connections, and rearms the descriptor
        for _ in range(copies if self.is_due else 0):
            if self._send(self.message):
                self.has_radio, self.is_due = True, False

    def close(self, linger_ms: int) -> None:
        self.socket.disable_monitor()
        self._ends.close(0)
        super().close(linger_ms)


class Replier(Outlet):
    """A ROUTER stands in for REP, which could not tell a restarted radio's request from that of the one before."""

    advice = (
        "check that the radio is running; if it was started before this agent, restart it, because GNU Radio's REQ "
        "Source never asks again once a request is lost (socket=pub and socket=push resume by themselves)"
    )

    def __init__(self, address: BeamAddress, insecure: bool) -> None:
        super().__init__(open_socket(address, zmq.ROUTER, insecure, {zmq.SNDHWM: QUEUED_MESSAGES}))
        self._requests: dict[bytes, list[bytes]] = {}  # the envelope of each connection's open request
        self._served: set[bytes] = set()  # the connections that have been sent this message

    def offer(self, message: list[bytes]) -> None:
        self._served.clear()
        super().offer(message)

    def serve(self) -> None:
        for request in _waiting(self.socket):
            if b"" in request:
                self._requests[request[0]] = request[: request.index(b"") + 1]
        for connection in self._requests.keys() - self._served if self.message else ():
            self._send(self._requests.pop(connection) + self.message)
            self._served.add(connection)
            self.has_radio, self.is_due = True, False


OUTLETS: dict[str, type[Publisher | Pusher | Replier]] = {"pub": Publisher, "push": Pusher, "rep": Replier}


class FeedSink:
    """A sink that sends each release as one frame: antennas × users (× subcarriers), as complex64 or int16."""

    def __init__(self, address: str, insecure: bool = False, notice: Notice = to_stderr) -> None:
        self._address, self._notice = beam_address(address), notice
        self._order = [BEAM_AXES.index(axis) for axis in self._address.axes]
        self._offset = 0
        self._outlet = OUTLETS[self._address.socket](self._address, insecure)
        self._due_since: float | None = None  # infinite once the agent has said that the beams are overdue
        self._lock, self._closing, self._stopped = threading.Lock(), threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._serve_latecomers, name="beams", daemon=True)
        self._thread.start()

    def __call__(self, release: Release) -> None:
        if release.stale and self._address.stale == "keep" and not self._address.tags:
            return
        if self._address.format == "int16":
            beams, sample = release.as_int16().view(INT16_PAIR)[..., 0], INT16_PAIR
        else:
            beams, sample = release.beams, SAMPLE
        if release.stale and self._address.stale == "zeros":
            beams = np.zeros_like(beams)
        payload = np.atleast_3d(beams).transpose(self._order).astype(sample, order="C").tobytes()
        with self._lock:
            if self._stopped.is_set():
                return
            if self._address.tags:
                payload = tag_header(self._offset, _tags(release)) + payload
                self._offset += 1
            self._outlet.offer([self._address.key.encode(), payload] if self._address.key else [payload])
            if not self._outlet.is_due:
                self._due_since = None

    def close(self) -> None:
        """Give the radio a last chance to take the newest beams, and say so if it does not."""
        with self._closing:
            if self._stopped.is_set():
                return
            outlet, began = self._outlet, time.monotonic()
            while outlet.is_due and time.monotonic() - began < (OVERDUE_S if outlet.has_radio else LAST_CALL_S):
                time.sleep(RETRY_S / 5)
            with self._lock:
                self._stopped.set()
            self._thread.join()
            linger_s = max(began + OVERDUE_S - time.monotonic(), LAST_CALL_S)
            give_up = time.monotonic() + linger_s
            outlet.close(math.ceil(1000 * linger_s) + 1)
            if outlet.has_radio and (outlet.is_due or time.monotonic() >= give_up):
                self._notice(
                    f"the radio at {self._address.endpoint} has not taken the last beams, and may still be sending "
                    "on older ones; check it"
                )

    def _serve_latecomers(self) -> None:
        """The descriptors signal changes, such as a request or a subscription; the time-out covers a missed one."""
        poller = zmq.Poller()  # `select` would fail above descriptor 1,023
        for descriptor in self._outlet.descriptors:
            poller.register(descriptor, zmq.POLLIN)
        while not self._stopped.is_set():
            poller.poll(int(1000 * RETRY_S))
            with self._lock:
                self._outlet.serve()
                is_overdue = self._becomes_overdue()
            if is_overdue:
                self._notice(
                    f"no radio has taken the beams at {self._address.endpoint} for {OVERDUE_S:g} s; "
                    f"{self._outlet.advice}"
                )

    def _becomes_overdue(self) -> bool:
        """True once for each spell in which no beams are taken."""
        now = time.monotonic()
        self._due_since = (self._due_since or now) if self._outlet.is_due else None
        if self._due_since is None or now - self._due_since < OVERDUE_S:
            return False
        self._due_since = math.inf
        return True


def _waiting(socket: zmq.Socket[bytes]) -> Iterator[list[bytes]]:
    """The messages that have arrived. Asking for them also rearms the socket's descriptor."""
    while socket.get(EVENTS) & READABLE:  # type: ignore[operator]
        with suppress(zmq.Again):
            yield socket.recv_multipart(NOW)


def _tags(release: Release) -> dict[str, bool | int | float]:
    tags: dict[str, bool | int | float] = {"epoch": release.epoch, "stale": release.stale}
    if release.frame is not None:
        tags["frame"] = release.frame
    if release.full_scale is not None:
        tags["full_scale"] = float(release.full_scale)
    return tags
