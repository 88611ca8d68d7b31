"""A thread that keeps the newest frame of a feed, so that no queue grows while the agent is busy."""

import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import zmq
from numpy.typing import NDArray

from vhetnet.bs_agent.feeds.framing import FrameBatch, Malformed, unpack
from vhetnet.bs_agent.feeds.sockets import close_socket, open_socket
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.settings.feeds import EstimateAddress
from vhetnet.common.system.process import Notice

# A DEALER stands in for REQ, which could not ask again after the radio has restarted.
SOCKETS = {"sub": zmq.SUB, "pull": zmq.PULL, "req": zmq.DEALER}
QUEUED_MESSAGES = 64
WAKE_MS = 100
ASK_AGAIN_S = 1.0
REQUEST = [b"", struct.pack("<I", 4096)]
"""GNU Radio's REP Sink is told how many frames it may send at most."""
NOW, EVENTS, READABLE = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
FRAME_NUMBERS = 1 << 62
"""A sender's number is taken modulo this, which leaves the protocol room to count on from it."""
MOST_NUMBERS_PER_S = 1e6
"""An offset that has run ahead faster than this shows a restart or a fault of the sender, and no lost frames."""
CONFIRM_S = 1.0
"""A sender's first message of several frames waits this long for the next, whose offset confirms the frames' size."""
STEADY_MESSAGES = 8
"""Offsets that step in the same way for this many messages are no accident."""


class RawFrame(NamedTuple):
    values: NDArray[np.complex64]  # flat, as sent
    number: int  # the sender's, where a tag header gives it; else a count from 0 of all frames, also the dropped ones
    arrived: float  # time.monotonic()
    dropped: int = 0  # since the last frame that was taken
    time_s: float | None = None  # from an rx_time tag
    numbered: bool = False  # whether `number` is the sender's


@dataclass
class FrameCounts:
    received: int = 0  # frames
    dropped: int = 0  # frames that a newer one replaced before use, or that the sender's offsets show as lost
    malformed: int = 0  # messages of a wrong size or shape, and frames with a NaN or an infinity


class Numbering:
    """Follows a sender's offsets, which count its vectors. They show lost frames, a restart, and a wrong `shape`."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._first, self._frames, self._arrived = 0, 0, 0.0  # of the last message
        self._pace, self._steady = 1.0, 0  # offsets for each frame, and for how many messages that has held
        self.is_confirmed = False
        """Whether an offset has followed on from the one before since the sender started."""
        self.mismatch: str | None = None
        """Set while the offsets prove that the sender's vectors are longer than a frame."""

    def follow(self, offset: int | None, frames: int, arrived: float) -> tuple[int, int]:
        """The number of a message's first frame, and how many frames were lost before it."""
        expected = self._first + self._frames
        first, lost = expected if offset is None else offset, 0
        step = first - self._first
        if not self._frames or not 0 < step <= self._frames + MOST_NUMBERS_PER_S * (arrived - self._arrived + 1):
            self._steady, self.is_confirmed, self.mismatch = 0, False, None  # the sender has just started
        else:
            self._note_step(step)
            lost = max(first - expected, 0)
        self._first, self._frames, self._arrived = first, frames, arrived
        return first, lost

    @property
    def doubt(self) -> str | None:
        """Set for one message when offsets run steadily ahead, which a sender that skips frames may also cause."""
        if self._steady != STEADY_MESSAGES or self._pace <= 1 or self._length % self._pace:
            return None
        return (
            f"its frame numbers rise by {self._pace:g} for each frame, as if its vectors held "
            f"{self._length / self._pace:g} values and not {self._length}; check `shape` against its vector length"
        )

    def _note_step(self, step: int) -> None:
        pace = step / self._frames
        self._pace, self._steady = pace, self._steady + 1 if pace == self._pace else 1
        vector_length, rest = divmod(self._frames * self._length, step)
        if pace < 1 and not rest:
            self.mismatch = (
                f"its frame numbers show vectors of {vector_length} values, but `shape` gives {self._length}; "
                "correct `shape`, or the sender's vector length"
            )
        elif pace == 1:
            self.is_confirmed = True
            if self._steady >= STEADY_MESSAGES:
                self.mismatch = None  # a restarted sender's first offset only looked like one


class Receiver:
    """Frames of `length` complex values from one address."""

    def __init__(self, address: EstimateAddress, length: int, insecure: bool, notice: Notice) -> None:
        self.counts = FrameCounts()
        self._newest: RawFrame | None = None
        self.last_problem: str | None = None
        self._address, self._length, self._notice = address, length, notice
        self._numbering = Numbering(length)
        self._held: tuple[FrameBatch, int, float] | None = None  # until `CONFIRM_S` has passed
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
        """The newest frame, as soon as there is one that was not taken before; None after this time.

        Raises `InputError` while the sender's frames are known to have another size.
        """
        with self._news:
            self._news.wait_for(lambda: self._newest or self._numbering.mismatch, timeout_s)
            if (mismatch := self._numbering.mismatch) is not None:
                raise InputError(f"the feed {self._address.endpoint} is refused: {mismatch}")
            frame, self._newest = self._newest, None
            if frame is None:
                if not self._thread.is_alive() and not self._stopped.is_set():
                    raise VhetnetError(f"the thread that reads {self._address.endpoint} has crashed; restart the agent")
                return None
            dropped, self._dropped_before = self.counts.dropped - self._dropped_before, self.counts.dropped
        return frame._replace(dropped=dropped)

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
                if self._held is not None and time.monotonic() > self._held[2] + CONFIRM_S:
                    with self._news:
                        self._numbering.is_confirmed = True  # its sender may be waiting for the beams
                        self._keep_held()
                        self._news.notify_all()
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
                self._read(parts, arrived)
            self._news.notify_all()
        if self.last_problem != problem_before:
            self._notice(f"skipping malformed frames from {self._address.endpoint}: {self.last_problem}")

    def _read(self, parts: list[bytes], arrived: float) -> None:
        if self._address.key and parts[0] != self._address.key.encode():
            return  # a subscription also matches longer keys, such as mbs-10 for mbs-1
        try:
            batch = unpack(parts[-1], self._length)  # a part before it is a key, or a reply's delimiter
        except Malformed as problem:
            self.counts.malformed += 1
            self.last_problem = f"a message {problem}"
            return
        numbering, frames = self._numbering, len(batch.values)
        if not frames:
            return
        first_number, lost = numbering.follow(batch.offset, frames, arrived)
        if numbering.mismatch is not None:
            self.counts.malformed += 1
            self._held, self._newest, self.last_problem = None, None, numbering.mismatch
            return
        if (doubt := numbering.doubt) is not None:
            self._notice(f"the feed {self._address.endpoint} may be misread: {doubt}")
        self.counts.dropped += lost
        was_held = self._held is not None
        self._keep_held()
        if frames > 1 and batch.offset is not None and not numbering.is_confirmed and not was_held:
            self._held = batch, first_number, arrived
        else:
            self._keep_newest(batch, first_number, arrived)

    def _keep_held(self) -> None:
        if self._held is not None:
            self._keep_newest(*self._held)
            self._held = None

    def _keep_newest(self, batch: FrameBatch, first_number: int, arrived: float) -> None:
        frames = batch.values
        usable = np.flatnonzero(np.isfinite(frames).all(1)).tolist()
        self.counts.received += len(usable)
        if len(usable) < len(frames):
            self.counts.malformed += len(frames) - len(usable)
            self.last_problem = "a frame holds a NaN or an infinity; send 0 where there is no link"
        if usable:
            self.counts.dropped += len(usable) - (self._newest is None)
            last = usable[-1]
            number = (first_number + last) % FRAME_NUMBERS
            self._newest = RawFrame(frames[last], number, arrived, 0, batch.times_s.get(last), batch.offset is not None)
