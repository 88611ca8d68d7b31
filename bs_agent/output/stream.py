"""Beams to the radio. Sending never blocks, and beams that the radio has not taken give way to newer ones."""

import select
import threading
import time
from contextlib import suppress

import numpy as np
import zmq

from vhetnet.bs_agent.site.release import Release
from vhetnet.bs_agent.streams.framing import SAMPLE, tag_header
from vhetnet.bs_agent.streams.sockets import close_socket, open_socket
from vhetnet.common.settings.streams import BEAM_AXES, beam_address

# XPUB is a PUB that reports its subscribers, so that one who comes late can be given the current beams.
SOCKETS = {"pub": zmq.XPUB, "push": zmq.PUSH, "rep": zmq.REP}
QUEUED_MESSAGES = 16
RETRY_S = 0.05
LAST_CALL_S = 0.3
"""How long the last beams wait for the radio when the agent ends. ZeroMQ peers reconnect every 0.1 to 0.2 s."""
NOW, EVENTS, READABLE = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
SUBSCRIBE = b"\x01"


class StreamSink:
    """A sink that sends each release as one frame: antennas × users (× subcarriers), complex64, in √W."""

    def __init__(self, address: str, insecure: bool = False) -> None:
        self._address = beam_address(address)
        self._order = [BEAM_AXES.index(axis) for axis in self._address.axes]
        self._offset = 0
        self._message: list[bytes] = []
        self._unsent = False
        self._had_subscriber = False
        options: dict[int, int | bytes] = {zmq.SNDHWM: QUEUED_MESSAGES}
        if self._address.socket == "pub":
            options[zmq.XPUB_VERBOSE] = 1
        if self._address.socket == "push":
            options[zmq.IMMEDIATE] = 1  # or old beams would queue for a radio that is not there yet
        self._socket = open_socket(self._address, SOCKETS[self._address.socket], insecure, options)
        self._descriptor = self._socket.fileno()
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._serve_latecomers, name="beams", daemon=True)
        self._thread.start()

    def __call__(self, release: Release) -> None:
        if release.stale and self._address.stale == "keep" and not self._address.tags:
            return
        muted = release.stale and self._address.stale == "zeros"
        beams = np.zeros_like(release.beams) if muted else release.beams
        payload = np.atleast_3d(beams).transpose(self._order).astype(SAMPLE, order="C").tobytes()
        with self._lock:
            if self._stopped.is_set():
                return
            if self._address.tags:
                payload = tag_header(self._offset, _tags(release)) + payload
                self._offset += 1
            self._message = [self._address.key.encode(), payload] if self._address.key else [payload]
            self._unsent = True
            self._send()

    def close(self) -> None:
        until = time.monotonic() + LAST_CALL_S
        while self._unsent and time.monotonic() < until and not self._stopped.is_set():
            time.sleep(RETRY_S / 5)
        self._stopped.set()
        self._thread.join()

    def _serve_latecomers(self) -> None:
        """The descriptor signals changes, such as a request or a subscription; the time-out covers a missed one."""
        while not self._stopped.is_set():
            select.select([self._descriptor], [], [], RETRY_S)
            with self._lock:
                self._send()
        with self._lock:
            close_socket(self._socket, int(1000 * LAST_CALL_S))

    def _send(self) -> None:
        """Send the newest beams, if they are due and the radio can take them."""
        readable = self._readable()
        if self._address.socket == "pub":
            self._note_subscribers(readable)
            if not self._had_subscriber:
                return
        if not self._unsent:
            return
        if self._address.socket == "rep":
            if not readable:
                return
            self._socket.recv_multipart()
        with suppress(zmq.Again):
            self._socket.send_multipart(self._message, NOW)
            self._unsent = False

    def _note_subscribers(self, readable: bool) -> None:
        while readable:
            if self._socket.recv().startswith(SUBSCRIBE):
                self._had_subscriber = True
                self._unsent = bool(self._message)
            readable = self._readable()

    def _readable(self) -> bool:
        """Asking also rearms the descriptor."""
        return bool(self._socket.get(EVENTS) & READABLE)  # type: ignore[operator]


def _tags(release: Release) -> dict[str, bool | int]:
    tags = {"epoch": release.epoch, "stale": release.stale}
    if release.frame is not None:
        tags["frame"] = release.frame
    return tags
