"""The users' side: channel estimates from the pilots, and each user's SINR from the data."""

import threading
import time
from typing import NamedTuple

import numpy as np
import pmt  # type: ignore[import-not-found]
from gnuradio import gr  # type: ignore[attr-defined]
from numpy.typing import NDArray
from transmitter import DATA, PILOTS, SEARCHING, is_estimated

STEP_SHARE = 0.05
"""The share of a user's packets for which a station's automatic gain control picks another gain."""


class EstimateFlaws(NamedTuple):
    """What a real receiver does to its estimates, and not to the channel.

    On one carrier a timing offset is a turn of the phase, so the phase jumps stand for both.
    """

    phase_deg: float  # the largest jump of a user's phase, drawn anew for each packet
    gain_db: float  # the size of a step
    rng: np.random.Generator

    def factors(self, stations: int, users: int) -> NDArray:
        """(stations, users). The phase is that of the user's oscillator, so all stations see the same."""
        turns = np.exp(1j * np.radians(self.rng.uniform(-self.phase_deg, self.phase_deg, users)))
        steps = self.rng.choice([-1, 0, 1], (stations, users), p=[STEP_SHARE / 2, 1 - STEP_SHARE, STEP_SHARE / 2])
        return turns * 10 ** (steps * self.gain_db / 20)


class Estimator(gr.basic_block):
    """Received frames and their numbers in; for each station, the least-squares H (antennas, users) out.

    Each estimate has its frame's time as an rx_time tag, in the form that a USRP gives it.
    """

    def __init__(
        self, pilots: NDArray, antennas: list[int], users: int, hold: int, flaws: EstimateFlaws, times_s: NDArray
    ) -> None:
        inputs = [(np.complex64, (PILOTS + DATA) * users), np.int32]
        super().__init__("estimator", inputs, [(np.complex64, count * users) for count in antennas])
        self._inverse, self._splits, self._hold = np.linalg.pinv(pilots), np.cumsum(antennas)[:-1], hold
        self._flaws, self._times_s = flaws, times_s
        self.departures: dict[int, float] = {}  # of each estimate after the search, by its number

    def forecast(self, outputs: int, inputs: int) -> list[int]:
        return [1] * inputs

    def general_work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        number, pilots = int(inputs[1][0]), inputs[0][0].reshape(PILOTS + DATA, -1)[:PILOTS]
        estimate = self._inverse @ pilots
        self.consume_each(1)
        if not is_estimated(number, self._hold):
            return 0
        factors = self._flaws.factors(len(outputs), estimate.shape[1])
        for output, part, own in zip(outputs, np.split(estimate, self._splits), factors, strict=True):
            output[0] = (part * own).ravel()
        if number != SEARCHING:
            whole, fraction = divmod(float(self._times_s[number]), 1)
            stamp = pmt.make_tuple(pmt.from_uint64(int(whole)), pmt.from_double(fraction))
            for port in range(len(outputs)):
                self.add_item_tag(port, self.nitems_written(port), pmt.intern("rx_time"), stamp)
            self.departures[self.nitems_written(0)] = time.monotonic()
        return 1


class SinrMeter(gr.sync_block):
    """Received frames y, their numbers, and the symbols s that were sent in. It knows no channel and no beam.

    For each user and frame, it fits y = g·s + r, and takes |g|² over the power of r as the SINR.
    """

    def __init__(self, users: int) -> None:
        inputs = [(np.complex64, (PILOTS + DATA) * users), np.int32, (np.complex64, DATA * users)]
        super().__init__("SINR meter", inputs, None)
        self.sinr: list[NDArray] = []  # of each user, for each frame
        self.finished = threading.Event()

    def stop(self) -> bool:
        """GNU Radio calls this after the last frame."""
        self.finished.set()
        return True

    def work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        for frame, number, symbols in zip(*inputs, strict=True):
            if number != SEARCHING:
                sent, received = symbols.reshape(DATA, -1), frame.reshape(PILOTS + DATA, -1)[PILOTS:]
                gain = (received * sent.conj()).mean(0)
                rest = (np.abs(received - gain * sent) ** 2).sum(0) / (DATA - 1)
                self.sinr.append(np.abs(gain) ** 2 / rest)
        return len(inputs[0])
