"""The joint design's fixed-point iteration: beams from prices, prices from beams, and the best beams kept."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.arrays import Array, every
from vhetnet.common.kernel.joint import FixedPoint, joint_fixed_point
from vhetnet.common.maths.batch import put, take, where
from vhetnet.common.maths.sinr import decibels
from vhetnet.common.objectives import Objective
from vhetnet.coordinator.solvers.joint import JointNetwork, JointPrices, beams_at
from vhetnet.coordinator.solvers.price_updates import GeneralUpdate, PlainUpdate, PooledUpdate, Update

PLAIN_STEPS = 30
"""A lane that the plain rule has not settled by then goes on with the general one."""
WORK_OF_ONE_CALL = 4e6
"""The most of lanes · rows · users² that the kernel gets at once. Neither a deadline nor Ctrl-C can end its call, which
at this size takes about a tenth of a second. Python takes the steps of a larger lane, at no cost that shows."""


class Goal(NamedTuple):
    objective: Objective
    tolerance: float  # of the KKT conditions, in the logarithm
    least_sinr: float = 0  # the floor itself; `JointNetwork.floor` aims a little above it


@dataclass
class Allowance:
    """The steps and the time that a solve may take. A step of a batch counts once."""

    max_steps: int
    deadline: float = math.inf  # of time.monotonic()
    steps: int = 0

    def left(self) -> int:
        return 0 if time.monotonic() >= self.deadline else self.max_steps - self.steps


class Found(NamedTuple):
    """The best beams of each lane so far. A smaller shortfall is better, and at equal shortfalls a larger value."""

    beams: Array  # (lanes, rows, users), within the budgets
    sinr: Array  # (lanes, users)
    shortfall: Array  # (lanes,): dB below the floor, summed over the users; infinite before the first step
    value: Array  # (lanes,): the objective
    best_prices: Array  # the logarithms of the prices that gave those beams
    prices: Array  # the logarithms to go on from
    settled: Array  # (lanes,): whether the iteration has reached a KKT point


def unsolved(network: JointNetwork, prices: Array) -> Found:
    """What is known before the first step."""
    lanes = len(prices)
    beams, sinr, never = np.zeros_like(network.matrix), np.zeros_like(network.weights), np.full(lanes, np.inf)
    return Found(beams, sinr, never, -never, prices, prices, np.zeros(lanes, bool))


def scores(network: JointNetwork, goal: Goal, sinr: Array) -> tuple[Array, Array]:
    """The shortfall and the value of these SINRs, as in `Found`."""
    shortfall = np.zeros(len(sinr))
    if goal.least_sinr:
        below = np.maximum(10 * math.log10(goal.least_sinr) - decibels(sinr), 0)
        shortfall = np.where(network.weights > 0, below, 0).sum(1)
    return shortfall, goal.objective.value(sinr, network.weights)


def beats(shortfall: Array, value: Array, other_shortfall: Array, other_value: Array) -> Array:
    return (shortfall < other_shortfall) | ((shortfall == other_shortfall) & (value > other_value))


def settle(network: JointNetwork, goal: Goal, found: Found, allowance: Allowance, max_steps: int) -> Found:
    """Take the lanes that have not settled up to `max_steps` further, by the general rule."""
    if every(found.settled):
        return found
    rest = where(~found.settled)
    start = take(found, rest)
    update = (PooledUpdate if goal.objective.pooled else GeneralUpdate)(
        start.prices, goal.objective, len(network.starts)
    )
    return put(found, rest, iterate(network.lanes(rest), goal, start, update, allowance, max_steps))


def settle_plainly(network: JointNetwork, goal: Goal, prices: Array, allowance: Allowance) -> Found:
    """The first steps from `prices`, by the plain rule if it applies. For most networks they are all that is needed."""
    utility = goal.objective.utility
    if utility.exponent is None or goal.least_sinr or network.coherence is not None:
        return unsolved(network, prices)
    lanes, rows, users = network.matrix.shape
    together = int(WORK_OF_ONE_CALL / (rows * users * users))
    if not (kernel.compiled() and together):
        return iterate(network, goal, unsolved(network, prices), PlainUpdate(prices, utility), allowance, PLAIN_STEPS)
    parts = []
    for first in range(0, lanes, together):
        some = slice(first, first + together)
        part, most = network.lanes(some), min(PLAIN_STEPS, allowance.left())
        arrays = part.matrix, part.starts, part.error, part.weights, prices[some]
        parts.append(joint_fixed_point(*arrays, utility.exponent, goal.tolerance, most))
    done = parts[0] if len(parts) == 1 else FixedPoint(*map(np.concatenate, zip(*parts, strict=True)))
    allowance.steps += int(done.steps.max())
    shortfall, value = scores(network, goal, done.best_sinr)
    return Found(done.best_beams, done.best_sinr, shortfall, value, done.best_prices, done.prices, done.settled)


def iterate(
    network: JointNetwork, goal: Goal, start: Found, update: Update, allowance: Allowance, max_steps: int
) -> Found:
    """Improve on `start` with up to `max_steps` steps. Each lane stops by itself."""
    found = Found(*(field.copy() for field in start))
    running, logarithms = np.arange(len(found.prices)), start.prices
    for _ in range(max_steps):
        if not len(running) or allowance.left() <= 0:
            break
        allowance.steps += 1
        prices = JointPrices.of(logarithms, network.weights.shape[1])
        step = beams_at(network, prices)

        beams, sinr = step.feasible()
        shortfall, value = scores(network, goal, sinr)
        better = beats(shortfall, value, found.shortfall[running], found.value[running])
        improved = running[better]
        found.beams[improved], found.sinr[improved] = beams[better], sinr[better]
        found.shortfall[improved], found.value[improved] = shortfall[better], value[better]
        found.best_prices[improved] = logarithms[better]

        logarithms, error = update.next(network, logarithms, prices, step)
        found.prices[running], found.settled[running] = logarithms, error < goal.tolerance
        going = ~found.settled[running]
        if not every(going):
            running, logarithms, network = running[going], logarithms[going], network.lanes(going)
            update.keep(going)
    return found
