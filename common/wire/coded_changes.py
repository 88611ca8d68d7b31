"""How `admm` sends s and I under `quantize`: as the changes of their places on a grid. docs/protocol.md specifies it.

The grid is even up to a unit, and logarithmic beyond it: place k stands for about unit·(2^(k/steps) − 1). Its values
are short binary fractions, so every CPU finds the same ones.
"""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL

LEAKAGE_UNIT = -4
"""As a power of two, times the noise."""
SIGNAL_UNIT = -7
"""As a power of two, times the power of two next above the user's S, so that a faint user's steps are fine too."""
OCTAVES = 88
"""The grid ends here, beyond what any channel gives."""
FEWER_BITS = 2
"""An octave has 2^(`quantize_bits` − this) steps."""


class Changes:
    """The places of the values that have last travelled one way. Sender and receiver each hold one, and start at 0.

    `signal` is the anchor's S for the lanes that it names, (lanes, ..., users), and values are (lanes, ..., 2, users).
    """

    def __init__(self, bits: int, all_lanes: int, lanes: Lanes, signal: Array) -> None:
        self._bits = bits - FEWER_BITS
        self._unit = np.full((all_lanes, *signal.shape[1:-1], 2, signal.shape[-1]), LEAKAGE_UNIT)
        self._unit[lanes, ..., SIGNAL, :] = np.frexp(signal)[1] + SIGNAL_UNIT
        self._places = np.zeros(self._unit.shape, np.int64)

    def send(self, lanes: Lanes, values: Array) -> tuple[Array, Array]:
        """Return the nearest values on the grid, and the changes that stand for them."""
        fraction, octave = np.frexp(1 + np.fmin(np.ldexp(np.abs(values), -self._unit[lanes]), 2.0**OCTAVES))
        places = np.rint(np.ldexp(octave - 2 + 2 * fraction, self._bits)).astype(np.int64)
        changes = np.where(values < 0, -places, places) - self._places[lanes]
        return self.receive(lanes, changes), changes

    def receive(self, lanes: Lanes, changes: Array) -> Array:
        """Move the places, within the ends of the grid, and return their values."""
        last, steps = OCTAVES << self._bits, 1 << self._bits
        self._places[lanes] = places = np.minimum(np.maximum(self._places[lanes] + changes, -last), last)
        octave, step = np.divmod(np.abs(places), steps)
        return np.ldexp(np.sign(places) * (np.ldexp(1 + step / steps, octave) - 1), self._unit[lanes])

    def receive_report(self, lanes: Lanes, changes: Array) -> Array:
        """As `receive`, for what beams achieve: a leakage is never negative."""
        achieved = self.receive(lanes, changes)
        np.maximum(achieved[..., LEAKAGE, :], 0, out=achieved[..., LEAKAGE, :])
        return achieved
