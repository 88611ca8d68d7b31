"""Rounding a matrix to whole multiples of a step for each line, and a station's factor with error feedback."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, adjoint, diagonal, squared

MOST_MULTIPLE = (1 << 36) - 1
MOST_STEP_LEVEL = 224
ROOT_OF_TWO = 92682 / 65536
"""To 17 bits, so that any multiple of a step is exact in double precision, and the same on every CPU."""
FLOOR_SHARES = 1e-12, 16
"""A user's floor is kept within these shares of ‖g‖². Below them GᴴG has no digits left, and above them a weak user's
whole column could round to 0, so that it would seem out of reach."""
DEPENDENT = 1e-14
"""A column with only this share of its power outside the earlier columns adds no row to the factor."""


class Multiples(NamedTuple):
    numbers: Array  # (lanes, lines, places): complex, with whole real and imaginary parts
    levels: Array  # (lanes, lines): each line's step, in half octaves

    def values(self) -> Array:
        return (self.numbers.view(float) * step_at(self.levels)[..., None]).view(complex)


def step_at(levels: Array) -> Array:
    return np.ldexp(np.where(levels & 1, ROOT_OF_TWO, 1), levels >> 1)


def level_of(steps: Array) -> Array:
    return np.rint(2 * np.log2(steps)).clip(-MOST_STEP_LEVEL, MOST_STEP_LEVEL).astype(np.int64)


def nearest(values: Array) -> Array:
    """Round both parts of complex values to whole numbers that the wire can hold."""
    return (np.rint(np.ascontiguousarray(values).view(float)).clip(-MOST_MULTIPLE, MOST_MULTIPLE) + 0.0).view(complex)


def round_factor(channel: Array, floor: Array, step: float) -> Multiples:
    """A factor R of K = GᴴG, transposed, and rounded so that (R̂ − R)·L⁻¹ is small, where LᴴL = K + diag(floor).

    `channel` is (lanes, rows, users). `floor` (lanes, users) is about λ/μ: the power gain below which a direction of
    the channel matters little. Each entry of (R̂ − R)·L⁻¹ is within about `step`/2, so a direction in which users are
    hard to tell apart keeps as many digits as a strong one. Users are taken in the order of the pivots, and each one's
    rounding error is fed forward to those after it.
    """
    lanes, rows, users = channel.shape
    rank, lane = min(rows, users), np.arange(lanes)
    gram = adjoint(channel) @ channel
    power = gram.diagonal(0, 1, 2).real.copy()
    floor = np.where(power > 0, floor.clip(FLOOR_SHARES[0] * power, FLOOR_SHARES[1] * power), 1)
    floored = gram.copy()
    diagonal(floored)[:] += floor

    factor, feedback = np.zeros((lanes, rank, users), complex), np.zeros((lanes, users, users), complex)
    numbers, misses = np.zeros((2, lanes, users, rank), complex)
    levels, left, waiting = np.zeros((lanes, users), np.int64), power.copy(), np.ones((lanes, users), bool)
    for turn in range(users):
        user = np.where(waiting, np.maximum(left if turn < rank else power, 0) / floor, -1).argmax(1)
        if turn < rank:
            row = _next_row(gram, factor[:, :turn], user, DEPENDENT * power[lane, user])
            factor[:, turn] = np.where(waiting, row, 0)
            left -= squared(factor[:, turn])
        feedback[:, turn] = _next_row(floored, feedback[:, :turn], user, 0)
        pivot = np.maximum(feedback[lane, turn, user].real, np.sqrt(floor[lane, user]))
        levels[lane, user] = level_of(step * pivot)
        size = step_at(levels[lane, user])[:, None]
        wanted = factor[lane, :, user] + (feedback[lane, :turn, user][:, None] @ misses[:, :turn])[:, 0]
        numbers[lane, user] = nearest(wanted / size)
        misses[:, turn] = (numbers[lane, user] * size - wanted) / pivot[:, None]
        waiting[lane, user] = False
    return Multiples(numbers, levels)


def _next_row(gram: Array, earlier: Array, user: Array, least: Array | float) -> Array:
    """The row of Cholesky's factor for the pivot `user` (lanes,), or 0 where no more than `least` is left of it."""
    lane = np.arange(len(gram))
    row = gram[lane, user] - (earlier[lane, :, user].conj()[:, None] @ earlier)[:, 0]
    row[lane, user] = left = row[lane, user].real
    return row / np.sqrt(np.where(left > least, left, np.inf))[:, None]
