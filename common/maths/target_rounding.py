"""Rounding a matrix to whole multiples of a step for each line, and a station's factor with error feedback."""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import codes as in_c
from vhetnet.common.maths.batch import adjoint, diagonal, squared

MOST_MULTIPLE = (1 << 36) - 1
MOST_STEP_LEVEL = 224
ROOT_OF_TWO = 92682 / 65536
"""To 17 bits, so that any multiple of a step is exact in double precision, and the same on every CPU."""
FLOOR_SHARES = 1e-12, 16
"""A user's floor is kept within these shares of ‖g‖². Below them GᴴG has no digits left, and above them a weak user's
whole column could round to 0, so that it would seem out of reach."""
DEPENDENT = 1e-14
"""A column with only this share of its power outside the earlier columns adds no row to the factor."""
LEAST_COST = 1e-3
"""It limits the coarsest step, whose errors would otherwise take a station's power price far from the agreed one."""


class Multiples(NamedTuple):
    numbers: Array  # (lanes, lines, places): complex, with whole real and imaginary parts
    line_levels: Array  # (lanes, lines). An entry's step is the sum of its two levels, in half octaves.
    place_levels: Array  # (lanes, places)

    def values(self) -> Array:
        steps = step_at(self.line_levels[..., None] + self.place_levels[:, None])
        return (self.numbers.view(float) * steps.repeat(2, 2)).view(complex)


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
    rank = min(rows, users)
    if kernel.compiled():
        return Multiples(
            *in_c.round_factor(channel, floor, step, FLOOR_SHARES, DEPENDENT), np.zeros((lanes, rank), np.int64)
        )
    channel, lane = np.asarray(channel, complex), np.arange(lanes)
    gram = adjoint(channel) @ channel
    power = gram.diagonal(0, 1, 2).real.copy()
    floor = np.where(power > 0, floor.clip(FLOOR_SHARES[0] * power, FLOOR_SHARES[1] * power), 1)
    floored = gram.copy()
    diagonal(floored)[:] += floor

    factor, feedback = np.zeros((lanes, rank, users), complex), np.zeros((lanes, users, users), complex)
    numbers, misses = np.zeros((2, lanes, users, rank), complex)
    levels, left, waiting = np.zeros((lanes, users), np.int64), power.copy(), np.ones((lanes, users), bool)
    for stage in range(users):
        user = np.where(waiting, np.maximum(left if stage < rank else power, 0) / floor, -1).argmax(1)
        if stage < rank:
            row = _next_row(gram, factor[:, :stage], user, DEPENDENT * power[lane, user])
            factor[:, stage] = np.where(waiting, row, 0)
            left -= squared(factor[:, stage])
        feedback[:, stage] = _next_row(floored, feedback[:, :stage], user, 0)
        pivot = np.maximum(feedback[lane, stage, user].real, np.sqrt(floor[lane, user]))
        levels[lane, user] = level_of(step * pivot)
        size = step_at(levels[lane, user])[:, None]
        wanted = factor[lane, :, user] + (feedback[lane, :stage, user][:, None] @ misses[:, :stage])[:, 0]
        numbers[lane, user] = nearest(wanted / size)
        misses[:, stage] = (numbers[lane, user] * size - wanted) / pivot[:, None]
        waiting[lane, user] = False
    return Multiples(numbers, levels, np.zeros((lanes, rank), np.int64))


def _next_row(gram: Array, earlier: Array, user: Array, least: Array | float) -> Array:
    """The row of Cholesky's factor for the pivot `user` (lanes,), or 0 where no more than `least` is left of it."""
    lane = np.arange(len(gram))
    row = gram[lane, user] - (earlier[lane, :, user].conj()[:, None] @ earlier)[:, 0]
    row[lane, user] = left = row[lane, user].real
    return row / np.sqrt(np.where(left > least, left, np.inf))[:, None]


def round_targets(
    targets: Array, gains: Array, mean_gains: Array, kept: Array, leakage_price: Array, step: Array
) -> list[Multiples]:
    """Round each station's targets in turn, and let the later stations cancel the leakage that its rounding causes.

    The first three arrays are (lanes, stations, users, users): C; GᴴG/λ; and what is left of that on average over the
    phase error. `kept` (stations,) is the mean share of an amplitude, and `step` is (lanes, users), for each layer. An
    entry's error costs about step²/6 of the objective. So a row's steps are fine only where a station follows its
    targets and no later one can make up for it.
    """
    largest = step.max(1, keepdims=True)
    place_levels = level_of(step / largest)
    if kernel.compiled():
        problem = targets, gains, mean_gains, kept, leakage_price, largest[:, 0], place_levels
        found = in_c.round_targets(*problem, LEAST_COST, DEPENDENT)
        return [Multiples(numbers, levels, place_levels) for numbers, levels in zip(*found, strict=True)]
    lanes, stations, users, _ = targets.shape
    root, identity = np.sqrt(leakage_price)[..., None], np.eye(users)
    gains, mean_gains = (each * (root * root.mT)[:, None] for each in (gains, mean_gains))
    from_here = np.cumsum(mean_gains[:, ::-1], 1)[:, ::-1]
    missing_alone, missing_from_here = missing_part(gains), missing_part(from_here)
    amiss, rounded = np.zeros((lanes, users, users), complex), []
    for station, share in enumerate(kept):
        residue = _left_of(missing_from_here[:, station], amiss)
        change = -share * (residue + mean_gains[:, station] @ residue)
        missing, following = missing_alone[:, station], identity - missing_alone[:, station]
        later = missing_from_here[:, station + 1] if station + 1 < stations else identity
        uncancelled = (1 - share**2) * following + share**2 * (later @ following)
        cost = np.vecdot(following.mT, (missing + uncancelled).mT).real
        levels = level_of((leakage_price * np.maximum(cost, LEAST_COST)) ** -0.5 * largest)
        numbers = nearest((targets[:, station] + change / root) / step_at(levels[..., None] + place_levels[:, None]))
        diagonal(numbers)[:] = 0
        rounded.append(Multiples(numbers, levels, place_levels))
        change = (rounded[-1].values() - targets[:, station]) * root
        amiss += share * (change - _left_of(missing, change))
    return rounded


def missing_part(gains: Array) -> Array:
    """N = (I + H)⁻¹, for H = √μ·GᴴG·√μ/λ: the part of a target that the stations find too costly to follow."""
    users = gains.shape[-1]
    scale = (1 + gains.diagonal(0, -2, -1).real) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    return np.linalg.inv((gains + np.eye(users)) * scales + DEPENDENT * np.eye(users)) * scales


def _left_of(missing: Array, targets: Array) -> Array:
    """N·targets, but with each column's own user free, since what a layer brings to its user is no leakage."""
    left = missing @ targets
    return left - missing * (left.diagonal(0, 1, 2) / missing.diagonal(0, 1, 2).real)[:, None]
