"""The joint design's fixed-point iteration: beams from prices, prices from beams, and the best beams kept."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel.joint import joint_fixed_point
from vhetnet.common.maths.batch import joined, put, take, where
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.joint import JointNetwork, JointPrices
from vhetnet.coordinator.solvers.joint_update import JointUpdate

KERNEL_STEPS = 30
"""The kernel's simpler rule settles most networks in about ten steps. The others go on with `JointUpdate`."""
WORK_OF_ONE_CALL = 4e6
"""The most of lanes · rows · users² that the kernel gets at once. Neither a deadline nor Ctrl-C can end its call, which
at this size takes about a tenth of a second. Python takes the steps of a larger lane, at no cost that shows."""


@dataclass
class Allowance:
    """The tolerance of a solve, and the steps and the time that it may take. A step of a batch counts once."""

    tolerance: float
    max_steps: int
    deadline: float = math.inf  # of time.monotonic()
    steps: int = 0

    def left(self) -> int:
        return 0 if time.monotonic() >= self.deadline else self.max_steps - self.steps


class Found(NamedTuple):
    """The best beams of each lane so far."""

    beams: Array  # within the budgets
    sinr: Array  # (lanes, users)
    score: Array  # (lanes,), as `Goal.rank` gives it
    best_prices: Array  # the logarithms of the prices that gave those beams
    prices: Array  # the logarithms to go on from
    settled: Array  # (lanes,): whether the iteration has reached a KKT point, or found the floor out of reach


def unsolved(network: JointNetwork, prices: Array) -> Found:
    """What is known before the first step."""
    lanes = len(prices)
    sinr, never = np.zeros_like(network.weights), np.full(lanes, -np.inf)
    return Found(network.no_beams(), sinr, never, prices, prices, np.zeros(lanes, bool))


def begin(network: JointNetwork, goal: Goal, prices: Array, allowance: Allowance) -> Found:
    """The first steps from `prices`, in the kernel if it can take them. For most networks they are all it takes."""
    exponent = goal.objective.utility.exponent
    if not (isinstance(network, DenseNetwork) and network.suits_kernel) or exponent is None or goal.least_sinr:
        return unsolved(network, prices)
    lanes, rows, users = network.matrix.shape
    if not (together := int(WORK_OF_ONE_CALL / (rows * users * users))):
        return unsolved(network, prices)
    parts = []
    for first in range(0, lanes, together):
        some = slice(first, first + together)
        part, most = network.lanes(some), min(KERNEL_STEPS, allowance.left())
        arrays = part.matrix, part.starts, part.error, part.weights, prices[some]
        parts.append(joint_fixed_point(*arrays, exponent, allowance.tolerance, most))
    done = joined(parts)
    allowance.steps += int(done.steps.max())
    score = goal.rank(done.best_sinr, network.weights).score
    return Found(done.best_beams, done.best_sinr, score, done.best_prices, done.prices, done.settled)


def settle(network: JointNetwork, goal: Goal, found: Found, allowance: Allowance, max_steps: int) -> Found:
    """Take the lanes that have not settled up to `max_steps` further."""
    if found.settled.all():
        return found
    rest = where(~found.settled)
    return put(found, rest, _iterate(network.lanes(rest), goal, take(found, rest), allowance, max_steps))


def _iterate(network: JointNetwork, goal: Goal, start: Found, allowance: Allowance, max_steps: int) -> Found:
    """Each lane stops by itself."""
    found = Found(*(field.copy() for field in start))
    update = JointUpdate(
        goal, start.prices, network.budgets, allowance.tolerance, exact=isinstance(network, DenseNetwork)
    )
    running, beams = np.arange(len(found.prices)), start.beams
    for _ in range(max_steps):
        if not len(running) or allowance.left() <= 0:
            break
        allowance.steps += 1
        prices = JointPrices.of(found.prices[running], network.weights.shape[1])
        posted = prices._replace(power=prices.power + network.scatter_price(prices.leakage, beams))
        sent = network.beams_at(posted)
        beams, sinr = sent.feasible()
        score = goal.rank(sinr, network.weights).score
        better = score > found.score[running]
        improved, kept = running[better], where(better)
        found.beams[improved], found.sinr[improved], found.score[improved] = beams[kept], sinr[kept], score[kept]
        found.best_prices[improved] = posted.logarithms()[kept]

        stepped = update.next(running, prices, sent, network.weights, score)
        found.prices[running] = stepped.prices
        found.settled[running] = settled = stepped.settled
        if settled.any():
            running, beams, network = running[~settled], beams[~settled], network.lanes(~settled)
    return found
