"""A thread that keeps the newest frame of a stream, so that no queue grows while the agent is busy."""

import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import zmq
from numpy.typing import NDArray

from vhetnet.bs_agent.streams.framing import Malformed, unpack
from vhetnet.bs_agent.streams.sockets import close_socket, open_socket
from vhetnet.common.process import Notice
from vhetnet.common.settings.streams import EstimateAddress

# A DEALER stands in for REQ, which could not ask again after the radio has restarted.
SOCKETS = {"sub": zmq.SUB, "pull": zmq.PULL, "req": zmq.DEALER}
QUEUED_MESSAGES = 64
WAKE_MS = 100
ASK_AGAIN_S = 1.0
REQUEST = [b"", struct.pack("<I", 4096)]
"""GNU Radio's REP Sink is told how many frames it may send at most."""
NOW, EVENTS, READABLE = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)


class RawFrame(NamedTuple):
    values: NDArray[np.complex64]  # flat, as sent
    number: int  # the sender's, where a tag header gives it; else a count from 0 of all frames, also the dropped ones
    arrived: float  # time.monotonic()
    dropped: int = 0  # since the last frame that was taken


@dataclass
class Counts:
    received: int = 0  # frames
    dropped: int = 0  # frames that a newer one replaced before use, or that the sender's offsets show as lost
    malformed: int = 0  # messages of a wrong size, and frames with a NaN or an infinity


class Receiver:
    """Frames of `length` complex values from one address."""

    def __init__(self, address: EstimateAddress, length: int, insecure: bool, notice: Notice) -> None:
        self.counts = Counts()
        self._newest: RawFrame | None = None
        self.last_problem: str | None = None
        self._address, self._length, self._notice = address, length, notice
        self._next_number: int | None = None
        self._dropped_before = 0
        self._news, self._stopped = threading.Condition(), threading.Event()
        options: dict[int, int | bytes] = {zmq.RCVHWM: QUEUED_MESSAGES, zmq.RCVTIMEO: WAKE_MS}
        if address.socket == "sub":
            options[zmq.SUBSCRIBE] = address.key.encode()
        if address.socket == "req":
            options |= {zmq.SNDHWM: 1, zmq.IMMEDIATE: 1}
        self._socket = open_socket(address, SOCKETS[address.socket], insecure, options)
        self._ask_at = 0.0
        self._thread = threading.Thread(target=self._run, name="estimates", daemon=True)
        self._thread.start()

    def take(self, timeout_s: float) -> RawFrame | None:
        """The newest frame, as soon as there is one that was not taken before; None after this time."""
        with self._news:
            frame = self._news.wait_for(lambda: self._newest, timeout_s)
            if frame is None:
                return None
            dropped = self.counts.dropped - self._dropped_before
            self._newest, self._dropped_before = None, self.counts.dropped
        return RawFrame(frame.values, frame.number, frame.arrived, dropped)

    def close(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            while not self._stopped.is_set():
                if self._address.socket == "req":
                    self._ask()
                with suppress(zmq.Again):
                    self._receive_waiting()
        finally:
            close_socket(self._socket)

    def _ask(self) -> None:
        if time.monotonic() >= self._ask_at:
            with suppress(zmq.Again):
                self._socket.send_multipart(REQUEST, NOW)
                self._ask_at = time.monotonic() + ASK_AGAIN_S

    def _receive_waiting(self) -> None:
        """Wait for a message, and read those behind it too, before the agent is woken for the newest."""
        messages = [self._socket.recv_multipart()]
        arrived = time.monotonic()
        while len(messages) < QUEUED_MESSAGES and self._socket.get(EVENTS) & READABLE:  # type: ignore[operator]
            messages.append(self._socket.recv_multipart())
        self._ask_at = 0.0
        problem_before = self.last_problem
        with self._news:
            for parts in messages:
                self._keep_newest(parts, arrived)
            self._news.notify_all()
        if self.last_problem != problem_before:
            self._notice(f"skipping malformed frames from {self._address.endpoint}: {self.last_problem}")

    def _keep_newest(self, parts: list[bytes], arrived: float) -> None:
        if self._address.key and parts[0] != self._address.key.encode():
            return  # a subscription also matches longer keys, such as mbs-10 for mbs-1
        try:
            frames, offset = unpack(parts[-1], self._length)  # a part before it is a key, or a reply's delimiter
        except Malformed as problem:
            self.counts.malformed += 1
            self.last_problem = f"a message {problem}; check `shape` against the sender's vector length"
            return
        first_number = self._number(offset, len(frames))
        usable = np.flatnonzero(np.isfinite(frames).all(1)).tolist()
        self.counts.received += len(usable)
        if len(usable) < len(frames):
            self.counts.malformed += len(frames) - len(usable)
            self.last_problem = "a frame holds a NaN or an infinity; send 0 where there is no link"
        if usable:
            self.counts.dropped += len(usable) - 1
            if self._newest is not None:
                self.counts.dropped += 1
            self._newest = RawFrame(frames[usable[-1]], first_number + usable[-1], arrived)

    def _number(self, offset: int | None, frames: int) -> int:
        """The number of a message's first frame. An offset that goes back is a restarted sender's: nothing is lost."""
        first = (self._next_number or 0) if offset is None else offset
        if self._next_number is not None:
            self.counts.dropped += max(first - self._next_number, 0)
        self._next_number = first + frames
        return first
