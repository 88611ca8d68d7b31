"""The stations' radios: they take the agents' beams, and send frames of pilots and precoded QPSK."""

import threading
import time
from typing import NamedTuple

import numpy as np
import pmt  # type: ignore[import-not-found]
from gnuradio import gr  # type: ignore[attr-defined]
from numpy.typing import NDArray

PILOTS, DATA = 128, 512
"""Symbols in a frame: first the pilots, then the data."""
SEARCHING = -1
"""The number of the frames that are sent until every agent has answered. The channel stands still meanwhile."""
FIRST_PATIENCE_S, LONGEST_PATIENCE_S = 0.1, 60


def pilot_symbols(antenna_watts: NDArray) -> NDArray:
    """(PILOTS, antennas): a tone of its own for each antenna, so that the pilots are orthogonal."""
    tones = np.outer(np.arange(PILOTS), np.arange(len(antenna_watts)))
    return (np.exp(2j * np.pi * tones / PILOTS) * np.sqrt(antenna_watts)).astype(np.complex64)


class Beams(NamedTuple):
    weights: NDArray  # (antennas, users), in √W
    estimate: int | None = None  # the number of the estimate that they were designed on


class BeamInput(gr.sync_block):
    """Keeps the newest beams of one station, and notes when those for each estimate came."""

    def __init__(self, antennas: int, users: int) -> None:
        super().__init__("beam input", [(np.complex64, antennas * users)], None)
        self.newest = Beams(np.zeros((antennas, users), np.complex64))
        self.arrivals: dict[int, float] = {}
        self._news = threading.Condition()

    def work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        count = len(inputs[0])
        tags = self.get_tags_in_window(0, count - 1, count, pmt.intern("frame"))
        estimate = pmt.to_uint64(tags[0].value) if tags else None
        with self._news:
            self.newest = Beams(inputs[0][-1].reshape(self.newest.weights.shape).copy(), estimate)
            if estimate is not None:
                self.arrivals.setdefault(estimate, time.monotonic())
            self._news.notify()
        return count

    def wait_for(self, estimate: int, seconds: float) -> bool:
        with self._news:
            return self._news.wait_for(lambda: self.newest.estimate == estimate, seconds)


class Transmitter(gr.sync_block):
    """A frame's QPSK symbols s in; the antennas' samples x = W·s, after the pilots, and the frame's number out.

    In lockstep, each frame waits for the beams of the last estimate, so the result does not depend on the computer's
    speed. Given `frame_s`, frames leave by the clock, with whatever beams have come.
    """

    def __init__(self, stations: list[BeamInput], pilots: NDArray, frames: int, hold: int, frame_s: float | None):
        antennas, users = pilots.shape[1], stations[0].newest.weights.shape[1]
        outputs = [(np.complex64, (PILOTS + DATA) * antennas), np.int32]
        super().__init__("transmitter", [(np.complex64, DATA * users)], outputs)
        self._stations, self._pilots, self._frames, self._hold, self._frame_s = stations, pilots, frames, hold, frame_s
        self._number, self._estimates, self._patience_s = SEARCHING, 0, FIRST_PATIENCE_S
        self.started = self.ended = 0.0
        self.unanswered = False

    def work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        self._wait_for_next_frame()
        if self.unanswered or self._number == self._frames:
            self.ended = time.monotonic()
            return int(gr.WORK_DONE)
        weights = np.concatenate([station.newest.weights for station in self._stations])
        outputs[0][0] = np.concatenate([self._pilots, inputs[0][0].reshape(DATA, -1) @ weights.T]).ravel()
        outputs[1][0] = self._number
        if is_estimated(self._number, self._hold):
            self._estimates += 1
        return 1

    def _wait_for_next_frame(self) -> None:
        if self._number == SEARCHING:
            self._search()
            return
        self._number += 1
        if self._frame_s is None:
            self.unanswered = not self._answered(LONGEST_PATIENCE_S)
        else:
            time.sleep(max(self.started + self._number * self._frame_s - time.monotonic(), 0))

    def _search(self) -> None:
        """An estimate is lost if its agent has not subscribed yet, so send more, each with a longer wait."""
        if self._answered(self._patience_s):
            self._number, self.started = 0, time.monotonic()
        else:
            self._patience_s *= 1.25
            self.unanswered = self._patience_s > LONGEST_PATIENCE_S / 2

    def _answered(self, seconds: float) -> bool:
        return all(station.wait_for(self._estimates - 1, seconds) for station in self._stations)


def is_estimated(number: int, hold: int) -> bool:
    """Whether this frame's pilots go to the agents."""
    return number == SEARCHING or number % hold == 0
