"""The two ways to keep a station's latest frames, and the passes over them that a linear predictor needs.

Each forecast reads all the frames, and that is the predictor's main cost. So a ring is no more precise than it must be.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import prediction as in_c

LEAST_NOISE_TO_PACK = 0.99e-5
"""Packing adds an error of about −90 dB, which is lost in that of estimates with this NMSE, −50 dB, or more."""
LEAST_SUBCARRIERS_TO_PACK, LEAST_USERS_TO_PACK = 16, 4
"""Smaller frames would leave most of each register empty."""
BLOCK, LARGEST_PART, SMALLEST_COLUMN = 8, 32766, 1e-25
BEGUN_FORECASTS = 4


class Taps(NamedTuple):
    """The filter Σ_j coefficients[u, j]·h[lag j], with an `aligned` user's frames times w[lag j]/w[lag 0]."""

    coefficients: Array  # (users, order)
    corrections: Array | None = None  # w, as `extrapolate` takes it
    aligned: Array | None = None  # a mask of the users

    def on(self, subcarriers: Array | None) -> Self:
        if subcarriers is None or self.corrections is None:
            return self
        return self._replace(corrections=self.corrections[subcarriers])

    def in_two_sets(self) -> tuple[Array, Array | None, Array | None]:
        """As the arguments of `extrapolate`."""
        if self.aligned is None:
            return self.coefficients, None, None
        return self.coefficients * ~self.aligned[:, None], self.corrections, self.coefficients * self.aligned[:, None]

    def key(self) -> bytes:
        """Equal for equal filters. The corrections of a frame never change."""
        return self.coefficients.tobytes() + (b"" if self.aligned is None else self.aligned.tobytes())


class PlainRing:
    """The last `length` frames, each (subcarriers, antennas, users), as complex64. Sums are in double precision."""

    def __init__(self, length: int, subcarriers: int, antennas: int, users: int) -> None:
        self._frames = np.zeros((length, subcarriers, antennas, users), np.complex64)
        self.newest = 0
        """The slot of lag 0. Lag j is j slots before it."""

    def push(self, frame: Array, scale: float) -> None:
        self.newest = (self.newest + 1) % len(self._frames)
        np.multiply(frame, scale, out=self._frames[self.newest], casting="same_kind")

    def frame(self, lag: int) -> Array:
        return self._frames[self.newest - lag].astype(complex)

    def products(self, stride: int) -> Array:
        """The `lagged_products` of the whole ring."""
        return lagged_products(self._frames, self.newest, stride)

    def pair(self) -> Array:
        """The products of lags 0 and 1 alone, on every subcarrier."""
        return lagged_products(self._frames, self.newest, 1, 2)

    def combine(self, taps: Taps, subcarriers: Array | None = None) -> Array:
        """Apply the taps on all subcarriers, or on some."""
        frames = self._frames if subcarriers is None else self._frames.take(subcarriers, 1)
        return extrapolate(frames, self.newest, *taps.on(subcarriers).in_two_sets())

    def forecast(self, taps: Taps, serves: int) -> Array:
        """`combine`, once after each `push`, with taps that are expected to serve for so many frames."""
        return self.combine(taps)

    def keep_users(self, columns: Array, known: Array) -> None:
        self._frames = np.ascontiguousarray(self._frames[..., columns] * known)


class PackedRing:
    """The same in half the memory, with 16 bits for each real and imaginary part. Its forecasts are complex64.

    Each user has a unit of its own in each frame and subcarrier, so a weak user is kept as well as a strong one.
    An entry is one 32-bit word w, and stands for unit·((w << 16) + j·w). The words and the units are kept
    `_in_blocks` of users, so that the kernel reads each block's history in one piece.
    """

    def __init__(self, length: int, subcarriers: int, antennas: int, users: int) -> None:
        self._words = _in_blocks(np.zeros((subcarriers, length, antennas, users), np.int32))
        self._units = _in_blocks(np.zeros((subcarriers, length, users), np.float32))
        self._pair = np.zeros((subcarriers, 2, users), complex)
        self._begun: list[Array] = []  # the next forecasts, for the taps with the key `_begun_for`
        self._begun_for = b""
        self.newest = 0

    def push(self, frame: Array, scale: float) -> None:
        self.newest = newest = (self.newest + 1) % self._words.shape[2]
        if kernel.compiled():
            self._pair = in_c.pack_frame(frame, scale, newest, self._words, self._units)
            return
        frame = frame * scale
        largest = np.maximum(np.abs(frame.real), np.abs(frame.imag)).max(1)
        gain = np.divide(LARGEST_PART, largest, out=np.zeros(largest.shape), where=largest > SMALLEST_COLUMN)
        lower = np.rint(frame.real * gain[:, None])
        upper = np.rint(frame.imag * gain[:, None] - lower / 2**16)
        self._words[:, :, newest] = _in_blocks(upper * 2**16 + lower)
        self._units[:, :, newest] = _in_blocks((gain > 0) * largest / (LARGEST_PART * 2**16))
        self._pair = lagged_products(self._unpacked(slice(None), np.array([newest - 1, newest])), 1)

    def frame(self, lag: int) -> Array:
        return self._unpacked(slice(None), np.array([self.newest - lag]))[0]

    def products(self, stride: int) -> Array:
        if kernel.compiled():
            return in_c.packed_products(self._words, self._units, self.newest, stride, self._pair.shape[2])
        return lagged_products(self._unpacked(slice(None, None, stride)), self.newest)

    def pair(self) -> Array:
        return self._pair

    def combine(self, taps: Taps, subcarriers: Array | None = None) -> Array:
        lanes, taps = slice(None) if subcarriers is None else subcarriers, taps.on(subcarriers)
        if kernel.compiled():
            return np.asarray(in_c.packed_extrapolate(self._words[lanes], self._units[lanes], self.newest, *taps)[0])
        return extrapolate(self._unpacked(lanes), self.newest, *taps.in_two_sets()).astype(np.complex64)

    def forecast(self, taps: Taps, serves: int) -> Array:
        """Return the next forecast.

        While the taps do not change, one pass over the ring computes partial sums for four forecasts, and each of the
        later three only adds the frames that have arrived since.
        """
        ring, key = (self._words, self._units, self.newest), taps.key()
        if key != self._begun_for or not kernel.compiled():
            self._begun = []
        if self._begun:
            newer = taps._replace(coefficients=taps.coefficients[:, : BEGUN_FORECASTS - len(self._begun)])
            return np.asarray(in_c.packed_extrapolate(*ring, *newer, begun=self._begun.pop(0))[0])
        if not kernel.compiled() or min(serves, taps.coefficients.shape[1]) < BEGUN_FORECASTS - 1:
            return self.combine(taps)
        whole, *self._begun = in_c.packed_extrapolate(*ring, *taps, count=BEGUN_FORECASTS)
        self._begun_for = key
        return np.asarray(whole)

    def keep_users(self, columns: Array, known: Array) -> None:
        self._words = _in_blocks(_by_user(self._words)[..., columns] * known)
        self._units = _in_blocks(_by_user(self._units)[..., columns] * known)
        self._pair, self._begun = self._pair[..., columns] * known, []

    def _unpacked(self, lanes: Array | slice, slots: Array | slice = slice(None)) -> Array:
        """Return (slots, subcarriers, antennas, users) in double precision."""
        users = self._pair.shape[2]
        words, units = (_by_user(each[lanes][:, :, slots])[..., :users] for each in (self._words, self._units))
        return np.asarray(((words << 16) + 1j * words) * units[:, :, None]).swapaxes(0, 1)


def ring_for(length: int, shape: tuple[int, ...], noise: float) -> PlainRing | PackedRing:
    """The faster ring for frames of this shape whose NMSE, as a ratio, is `noise`. Only the kernel gains by packing."""
    subcarriers, _, users = shape
    is_wide = subcarriers >= LEAST_SUBCARRIERS_TO_PACK and users >= LEAST_USERS_TO_PACK
    return (PackedRing if is_wide and noise >= LEAST_NOISE_TO_PACK and kernel.compiled() else PlainRing)(length, *shape)


def _in_blocks(values: Array) -> Array:
    """Return (subcarriers, ..., users) as (subcarriers, blocks, ..., 8), with zeros after the last user.

    The copy starts on a cache line, so that none of the kernel's loads straddles two.
    """
    blocks, line = math.ceil(values.shape[-1] / BLOCK), 64 // values.itemsize
    shape = len(values), blocks, *values.shape[1:-1], BLOCK
    room = np.zeros(math.prod(shape) + line, values.dtype)
    blocked = room[-room.ctypes.data // values.itemsize % line :][: math.prod(shape)].reshape(shape)
    for block in range(blocks):
        own = values[..., block * BLOCK : (block + 1) * BLOCK]
        blocked[:, block, ..., : own.shape[-1]] = own
    return blocked


def _by_user(blocked: Array) -> Array:
    """The inverse of `_in_blocks`, with its padding."""
    return np.concatenate(list(blocked.swapaxes(0, 1)), -1)


@kernel.replaced_by(in_c.lagged_products)
def lagged_products(history: Array, newest: int, stride: int = 1, lags: int | None = None) -> Array:
    """Σ_antennas conj(h[lag j])·h[lag 0], as (every `stride`-th subcarrier, lags, users)."""
    by_lag = history[(newest - np.arange(lags or len(history))) % len(history), ::stride].astype(complex)
    return np.vecdot(by_lag.mT, by_lag[0].mT).swapaxes(0, 1)


@kernel.replaced_by(in_c.extrapolate)
def extrapolate(
    history: Array,
    newest: int,
    coefficients: Array,
    corrections: Array | None = None,
    corrected_coefficients: Array | None = None,
) -> Array:
    """Σ_j (coefficients[u, j] + corrected_coefficients[u, j]·w[lag j]/w[lag 0])·h[lag j], in the shape of a frame.

    The `corrections` w have the slots of the history, as (subcarriers, slots, users), and none of them is 0.
    """
    total = np.zeros(history.shape[1:], complex)
    for lag, weights in enumerate(coefficients.T):
        if corrections is not None and corrected_coefficients is not None:
            relative = corrections[:, newest - lag].astype(complex) / corrections[:, newest]
            weights = (weights + corrected_coefficients[:, lag] * relative)[:, None]
        total += history[newest - lag] * weights
    return total
