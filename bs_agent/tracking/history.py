"""A station's latest channel estimates, their correlations in time, and the jump of each.

A frame's *jump* is what a receiver adds to a user's estimate without changing any SINR: a gain, and on each subcarrier
a phase that all antennas share. One phase for each subcarrier covers a timing offset on any grid of subcarriers.
"""

import numpy as np

from vhetnet.bs_agent.tracking.rings import Taps, ring_for
from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import prediction as in_c
from vhetnet.common.maths.batch import column_power

FIT_SAMPLES = 256
"""Correlations are taken on evenly spaced subcarriers that give about this many samples of each user's channel."""
JITTERING, JUMP_RATE_FRAMES = 0.3, 20
"""A gain that has jumped in over this share of about so many last frames is matched in every frame."""
WIDEST_GAIN = 1e15
"""A correction of the gain stays within this factor of 1, so that single precision holds it."""


class EstimateHistory:
    """The last `length` frames, each (subcarriers, antennas, users), times `scale`. Lag 0 is the newest.

    `noise` is the NMSE of the estimates, as a ratio, and decides how precisely they are kept. Frames stay as they
    came: aligning one only notes the factors that would undo its jump.
    """

    def __init__(self, length: int, shape: tuple[int, ...], scale: float = 1, noise: float = 0) -> None:
        self._subcarriers, antennas, self._users = shape
        self._ring, self._length, self._scale = ring_for(length, shape, noise), length, scale
        self._corrections: Array | None = None  # (subcarriers, length, users), while frames are being aligned
        # The stride is odd, so as to meet both halves of a comb of pilots.
        self._stride = self._subcarriers * antennas // FIT_SAMPLES | 1
        self.sampled_subcarriers = len(range(0, self._subcarriers, self._stride))

    def push(self, frame: Array) -> Array:
        """Add a frame, and return its `lagged_products` with the whole history on the sampled subcarriers."""
        self._ring.push(frame, self._scale)
        return self._ring.products(self._stride)

    def align(self, products: Array, fading: Array) -> Array:
        """Match the newest frame's phases to the last aligned frame's, and its power too where that has jumped.

        Return `products` as aligned. `fading` is the largest squared change of a user's log amplitude that counts as
        its own fading, which is left in to be predicted.
        Frames from before the first call count as aligned already.
        """
        if self._corrections is None:
            self._corrections = np.ones((self._subcarriers, self._length, self._users), np.complex64)
            self._jump_rate, self._last_power = np.zeros(self._users), column_power(self._ring.frame(1)).sum(0)
        pair, newest = products[:, :2] if self._stride == 1 else self._ring.pair(), self._ring.newest
        if kernel.compiled():
            state = self._corrections, self._last_power, self._jump_rate
            return in_c.align(pair, products, fading, newest, self._stride, *state)
        power, overlap, last = pair[:, 0].real.sum(0), pair[:, 1], self._corrections[:, newest - 1]
        with np.errstate(all="ignore"):
            gain = np.sqrt(self._last_power / power)
            has_jumped = ~(np.log(gain) ** 2 <= fading)
            self._jump_rate += (has_jumped - self._jump_rate) / JUMP_RATE_FRAMES
            gain = np.where(has_jumped | (self._jump_rate > JITTERING), gain, 1)
            correction = last * overlap.conj() * (gain / np.abs(overlap))
            total_gain = gain * np.abs(last[0])
        is_usable = (total_gain < WIDEST_GAIN) & (total_gain > 1 / WIDEST_GAIN)
        fallback = np.where(is_usable, total_gain, 1)
        self._corrections[:, newest] = np.where(is_usable & (overlap != 0), correction, fallback)
        self._last_power = power
        by_lag = self._corrections[:: self._stride, newest - np.arange(self._length)]
        return products * by_lag.conj() * by_lag[:, :1]

    def stop_aligning(self) -> None:
        self._corrections = None

    def jump(self) -> Array:
        """(subcarriers, users): the newest frame is its aligned version times this."""
        if self._corrections is None:
            return np.ones((self._subcarriers, self._users), complex)
        return 1 / self._corrections[:, self._ring.newest].astype(complex)

    def forecast(self, coefficients: Array, aligned: Array, serves: int) -> Array:
        """`combine`, once after each `push`, with coefficients that are expected to serve for so many frames."""
        return self._ring.forecast(self._taps(coefficients, aligned), serves)

    def combine(self, coefficients: Array, aligned: Array, subcarriers: Array | None = None) -> Array:
        """Σ_j coefficients[u, j]·h[lag j]. For the `aligned` users, it is over aligned frames, with the newest jump."""
        return self._ring.combine(self._taps(coefficients, aligned), subcarriers)

    def _taps(self, coefficients: Array, aligned: Array) -> Taps:
        return Taps(coefficients) if self._corrections is None else Taps(coefficients, self._corrections, aligned)

    def keep_users(self, columns: Array, known: Array) -> None:
        """Make user n the one that was `columns[n]` where `known[n]`, and a new one elsewhere."""
        self._ring.keep_users(columns, known)
        self._users = len(columns)
        if self._corrections is not None:
            self._corrections = np.ascontiguousarray(self._corrections[..., columns])
            self._last_power, self._jump_rate = self._last_power[columns] * known, self._jump_rate[columns] * known
