"""The joint design from start to end: the fixed point, and further starts where they pay."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import put, take
from vhetnet.coordinator.pricing.elasticity import scatter
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.solvers import starts
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.fixed_point import Allowance, Found, begin, settle, unsolved
from vhetnet.coordinator.solvers.joint import JointNetwork, first_prices

FIRST_STEPS = 100
"""The first start takes this many steps before any other is tried."""


class Design(NamedTuple):
    found: Found
    starts: int = 1  # the most that any lane has tried


def design(network: JointNetwork, goal: Goal, prices: Array | None, allowance: Allowance, most_starts: int) -> Design:
    """The best beams that can be found from `prices` (logarithms), if any, and from further starts where they pay."""
    if goal.objective.pooled:
        # Where layers can switch off, one start is enough. Earlier prices would keep the schedule of an
        # earlier channel, which costs up to 5%.
        found = unsolved(network, first_prices(network, scatter(goal.objective, network.weights.shape)))
    else:
        found = begin(network, goal, first_prices(network) if prices is None else prices, allowance)
    tried = 0
    # Max-min has no local optimum but the best one.
    has_local_optima = not (goal.objective.pooled or goal.objective.utility.balances) and most_starts > 1
    if isinstance(network, DenseNetwork) and has_local_optima and (overloaded := starts.overloaded(network)).any():
        found = settle(network, goal, found, allowance, allowance.max_steps if goal.least_sinr else FIRST_STEPS)
        if len(lanes := np.flatnonzero(overloaded & goal.meets_floor(found.score))):
            searched, tried = starts.search(network.lanes(lanes), goal, take(found, lanes), allowance, most_starts - 1)
            found = put(found, lanes, searched)
    return Design(settle(network, goal, found, allowance, allowance.max_steps), 1 + tried)
