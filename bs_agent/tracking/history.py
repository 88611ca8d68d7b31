"""A station's latest channel estimates, and their correlations in time."""

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.kernel import prediction as in_c
from vhetnet.common.maths.batch import Array

FIT_SAMPLES = 256
"""Correlations are summed over evenly spaced lanes that give about this many samples of each user's channel."""


class History:
    """A ring of the last `length` frames, each (lanes, antennas, users). Lag 0 is the newest.

    The frames are kept times `scale` and in single precision, since reading them is the predictor's main cost. Sums
    are in double precision.
    """

    def __init__(self, length: int, lanes: int, antennas: int, users: int, scale: float = 1) -> None:
        self._frames = np.zeros((length, lanes, antennas, users), np.complex64)
        self._newest, self._scale = 0, scale
        self._stride = lanes * antennas // FIT_SAMPLES | 1  # odd, so as to meet both halves of a comb of pilots
        self.samples = len(range(0, lanes, self._stride)) * antennas
        """Terms in each sum of `gram`."""
        self.gram = np.zeros((users, length, length), complex)
        """[u, i, j] = Σ conj(h[lag i])·h[lag j], over the samples of user u."""

    def push(self, frame: Array) -> None:
        """Only the newest row of `gram` is computed. The rest is the last frame's, one lag older."""
        self._newest = (self._newest + 1) % len(self._frames)
        np.multiply(frame, self._scale, out=self._frames[self._newest], casting="same_kind")
        row = lagged_products(self._frames, self._newest, self._stride)
        self.gram[:, 1:, 1:] = self.gram[:, :-1, :-1]
        self.gram[:, :, 0], self.gram[:, 0] = row, row.conj()

    def bridge(self, frame: Array, missing: int) -> None:
        """Fill in the frames that were lost before `frame`, on the straight line from the newest to it."""
        last = self._frames[self._newest].astype(complex) / self._scale
        for share in np.arange(1, missing + 1) / (missing + 1):
            self.push(last + share * (frame - last))

    def combine(self, coefficients: Array) -> Array:
        """Σ_j coefficients[u, j]·h[lag j], as (lanes, antennas, users)."""
        return extrapolate(self._frames, self._newest, coefficients)

    def keep_users(self, columns: Array, known: Array) -> None:
        """Make user n the one that was `columns[n]` where `known[n]`, and a new one elsewhere."""
        self._frames = np.ascontiguousarray(self._frames[..., columns] * known)
        self.gram = self.gram[columns] * known[:, None, None]


def lagged_products(history: Array, newest: int, stride: int = 1) -> Array:
    """(users, length): [u, j] = Σ conj(h[lag j])·h[lag 0], over every `stride`-th lane and all antennas."""
    if kernel.compiled():
        return in_c.lagged_products(history, newest, stride)
    length, users = len(history), history.shape[-1]
    samples = history[:, ::stride].astype(complex).reshape(length, -1, users)
    by_slot = np.vecdot(samples.mT, samples[newest].T)
    return by_slot[(newest - np.arange(length)) % length].T


def extrapolate(history: Array, newest: int, coefficients: Array) -> Array:
    """(lanes, antennas, users): Σ_j coefficients[u, j]·h[lag j]."""
    if kernel.compiled():
        return in_c.extrapolate(history, newest, coefficients)
    total = np.zeros(history.shape[1:], complex)
    for lag, weights in enumerate(coefficients.T):
        total += history[newest - lag] * weights
    return total
