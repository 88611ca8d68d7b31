"""A station's latest channel estimates, their correlations in time, and the turn of each.

A frame's *turn* is what a receiver adds to a user's estimate without changing any SINR: a gain, and on each subcarrier
a phase that all antennas share. One phase for each subcarrier covers a timing offset on any grid of subcarriers.
"""

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.kernel import prediction as in_c
from vhetnet.common.maths.batch import Array

FIT_SAMPLES = 256
"""Correlations are taken on evenly spaced subcarriers that give about this many samples of each user's channel."""
JITTERING, JUMP_RATE_FRAMES = 0.3, 20
"""A gain that has jumped in over this share of about so many last frames is matched in every frame."""
WIDEST_GAIN = 1e15
"""A correction of the gain stays within this factor of 1, so that single precision holds it."""


class EstimateHistory:
    """A ring of the last `length` frames, each (subcarriers, antennas, users). Lag 0 is the newest.

    The frames are kept times `scale` and in single precision, since reading them is the predictor's main cost. Sums
    are in double precision. Frames stay as they came: aligning one only notes the factors that would undo its turn.
    """

    def __init__(self, length: int, subcarriers: int, antennas: int, users: int, scale: float = 1) -> None:
        self._frames = np.zeros((length, subcarriers, antennas, users), np.complex64)
        self._corrections: Array | None = None  # (length, subcarriers, users), while frames are being aligned
        self._newest, self._scale = 0, scale
        self._stride = subcarriers * antennas // FIT_SAMPLES | 1  # odd, so as to meet both halves of a comb of pilots
        self.sampled_subcarriers = len(range(0, subcarriers, self._stride))

    def push(self, frame: Array) -> Array:
        """Add a frame, and return its `lagged_products` with the whole history on the sampled subcarriers."""
        self._newest = (self._newest + 1) % len(self._frames)
        np.multiply(frame, self._scale, out=self._frames[self._newest], casting="same_kind")
        return lagged_products(self._frames, self._newest, self._stride)

    def align(self, products: Array, fading: Array) -> Array:
        """Match the newest frame's phases to the last aligned frame's, and its power too where that has jumped.

        Return `products` as aligned. `fading` is the largest squared change of a user's log amplitude that counts as
        its own fading, which is left in to be predicted.
        Frames from before the first call count as aligned already.
        """
        length, subcarriers, _, users = self._frames.shape
        if self._corrections is None:
            self._corrections = np.ones((length, subcarriers, users), np.complex64)
            self._jump_rate = np.zeros(users)
            self._last_power = np.sum(np.abs(self._frames[self._newest - 1].astype(complex)) ** 2, (0, 1))
        pair = products if self._stride == 1 else lagged_products(self._frames, self._newest, 1, 2)
        power, overlap, last = pair[:, 0].real.sum(0), pair[:, 1], self._corrections[self._newest - 1]
        with np.errstate(all="ignore"):
            gain = np.sqrt(self._last_power / power)
            has_jumped = ~(np.log(gain) ** 2 <= fading)
            self._jump_rate += (has_jumped - self._jump_rate) / JUMP_RATE_FRAMES
            gain = np.where(has_jumped | (self._jump_rate > JITTERING), gain, 1)
            correction = last * overlap.conj() * (gain / np.abs(overlap))
            total_gain = gain * np.abs(last[0])
        is_usable = (total_gain < WIDEST_GAIN) & (total_gain > 1 / WIDEST_GAIN)
        self._corrections[self._newest] = np.where(
            is_usable & (overlap != 0), correction, np.where(is_usable, total_gain, 1)
        )
        self._last_power = power
        by_lag = self._corrections[(self._newest - np.arange(length)) % length, :: self._stride].swapaxes(0, 1)
        return products * by_lag.conj() * by_lag[:, :1]

    def stop_aligning(self) -> None:
        self._corrections = None

    def turn(self) -> Array:
        """(subcarriers, users): the newest frame is its aligned version times this."""
        if self._corrections is None:
            return np.ones(self._frames.shape[1::2], complex)
        return 1 / self._corrections[self._newest].astype(complex)

    def combine(
        self, coefficients: Array, aligned_coefficients: Array | None = None, subcarriers: Array | None = None
    ) -> Array:
        """Σ_j coefficients[u, j]·h[lag j], plus such a sum over the aligned frames with the newest turn put back."""
        corrections = None if aligned_coefficients is None else self._corrections
        frames = self._frames
        if subcarriers is not None:
            frames = frames.take(subcarriers, 1)
            corrections = None if corrections is None else corrections.take(subcarriers, 1)
        return extrapolate(frames, self._newest, coefficients, corrections, aligned_coefficients)

    def keep_users(self, columns: Array, known: Array) -> None:
        """Make user n the one that was `columns[n]` where `known[n]`, and a new one elsewhere."""
        self._frames = np.ascontiguousarray(self._frames[..., columns] * known)
        if self._corrections is not None:
            self._corrections = np.ascontiguousarray(self._corrections[..., columns])
            self._last_power, self._jump_rate = self._last_power[columns] * known, self._jump_rate[columns] * known


def lagged_products(history: Array, newest: int, stride: int = 1, lags: int | None = None) -> Array:
    """Σ_antennas conj(h[lag j])·h[lag 0], as (every `stride`-th subcarrier, lags, users)."""
    if kernel.compiled():
        return in_c.lagged_products(history, newest, stride, lags)
    by_lag = history[(newest - np.arange(lags or len(history))) % len(history), ::stride].astype(complex)
    return np.vecdot(by_lag.mT, by_lag[0].mT).swapaxes(0, 1)


def extrapolate(
    history: Array,
    newest: int,
    coefficients: Array,
    corrections: Array | None = None,
    corrected_coefficients: Array | None = None,
) -> Array:
    """Σ_j (coefficients[u, j] + corrected_coefficients[u, j]·w[lag j]/w[lag 0])·h[lag j], in the shape of a frame.

    The `corrections` w are a ring like the history, (slots, subcarriers, users), and none of them is 0.
    """
    if kernel.compiled():
        return in_c.extrapolate(history, newest, coefficients, corrections, corrected_coefficients)
    total = np.zeros(history.shape[1:], complex)
    for lag, weights in enumerate(coefficients.T):
        if corrections is not None and corrected_coefficients is not None:
            relative = corrections[newest - lag].astype(complex) / corrections[newest]
            weights = (weights + corrected_coefficients[:, lag] * relative)[:, None]
        total += history[newest - lag] * weights
    return total
