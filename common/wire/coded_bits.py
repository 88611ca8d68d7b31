"""What the codes are made of: numbers of any width in a sequence of bits, and powers of two that any CPU agrees on."""

import numpy as np

from vhetnet.common.basics.arrays import Array

ENDS_TOO_SOON = "an array's bits end too soon"
OUT_OF_RANGE = "an array's bits hold a number that is out of range"
TOO_LONG = "an array has more bytes than its bits need"
OCTAVE = 256
MOST_LEVEL = 112 * OCTAVE
MANTISSAS = np.rint(2 ** (16 + np.arange(OCTAVE) / OCTAVE))
"""None of them is near a tie, so they do not depend on the last digits of a CPU's powers."""


def at_level(levels: Array) -> Array:
    """2^(level/256) to 17 bits. Its product with a whole number below 2³⁶ is exact."""
    return np.ldexp(MANTISSAS[levels % OCTAVE], levels // OCTAVE - 16)


def bits_of(numbers: Array, widths: Array) -> Array:
    """The lowest bits of each number, the most significant first, as one array of 0 and 1."""
    ends = np.cumsum(widths)
    shifts = np.repeat(ends - 1, widths) - np.arange(widths.sum())
    return (np.repeat(numbers, widths) >> shifts & 1).astype(np.uint8)


def unary_bits(numbers: Array) -> Array:
    """For each number as many zeros, and then a one."""
    ends = np.cumsum(numbers + 1)
    bits = np.zeros(ends.max(initial=0), np.uint8)
    bits[ends - 1] = 1
    return bits


def fold(whole: Array) -> Array:
    """Number 0, 1, −1, 2, −2, ... from 0 up."""
    return np.where(whole > 0, 2 * whole - 1, -2 * whole)


def unfold(folded: Array) -> Array:
    return np.where(folded & 1, (folded + 1) >> 1, -(folded >> 1))


class BitReader:
    """Reads bytes from the network, and raises a `ValueError` where they end too soon."""

    def __init__(self, data: bytes) -> None:
        self.position, self._data = 0, np.frombuffer(data, np.uint8)
        self._words = np.ndarray(len(data) + 1, ">u8", data + bytes(8), strides=(1,))  # one at each byte

    def numbers(self, widths: Array) -> Array:
        """The inverse of `bits_of`, for widths of up to 56."""
        starts = self.position + np.cumsum(widths) - widths
        self.position += int(widths.sum())
        if self.position > 8 * len(self._data):
            raise ValueError(ENDS_TOO_SOON)
        words = self._words[starts >> 3].astype(np.int64)
        return words >> np.minimum(64 - (starts & 7) - widths, 63) & (1 << widths) - 1

    def unary(self, count: int) -> Array:
        """Read numbers that are each as many zeros, and then a one."""
        if not count:
            return np.arange(0)
        first, skipped = divmod(self.position, 8)
        used = first + np.flatnonzero(self._data[first:])[: count + 1]  # only bytes with a one in them are unpacked
        byte, bit = np.nonzero(np.unpackbits(self._data[used, None], axis=1))
        ones = 8 * used[byte] + bit
        ones = ones[ones >= 8 * first + skipped][:count]
        if len(ones) < count:
            raise ValueError(ENDS_TOO_SOON)
        numbers = np.diff(ones, prepend=self.position - 1) - 1
        self.position = int(ones[-1]) + 1
        return numbers
