"""The joint design from start to end: the fixed point, the test of a floor, and further starts where they pay."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import put, take
from vhetnet.common.objectives.max_min import MaxMin
from vhetnet.coordinator.solvers import starts
from vhetnet.coordinator.solvers.elasticities import scatter
from vhetnet.coordinator.solvers.fixed_point import (
    Allowance,
    Found,
    Goal,
    beats,
    scores,
    settle,
    settle_plainly,
    unsolved,
)
from vhetnet.coordinator.solvers.joint import JointNetwork, first_prices

FIRST_STEPS = 100
"""The first start takes this many steps before its floor is tested, and before any other start is tried."""


class Design(NamedTuple):
    found: Found
    out_of_reach: Array  # (lanes, users): the users left below a floor that no beams can meet
    starts: int  # the most that any lane has tried


def design(network: JointNetwork, goal: Goal, prices: Array | None, allowance: Allowance, most_starts: int) -> Design:
    """The best beams that can be found from `prices` (logarithms), if any, and from further starts where they pay."""
    if goal.objective.pooled:
        # Streams that can switch off sort themselves out from one start, and have no floor. Earlier prices would keep
        # the schedule of an earlier channel, which costs up to 5%.
        start = unsolved(network, first_prices(network, scatter(goal.objective, network.weights.shape)))
        return Design(settle(network, goal, start, allowance, allowance.max_steps), np.zeros(start.sinr.shape, bool), 1)
    if prices is None:
        prices = first_prices(network)
    found = settle(network, goal, settle_plainly(network, goal, prices, allowance), allowance, FIRST_STEPS)
    no_room, tried = np.zeros(len(prices), bool), 0
    if goal.least_sinr and len(lanes := np.flatnonzero(~found.settled | (found.shortfall > 0))):
        tested, no_room[lanes] = _test_floor(network.lanes(lanes), goal, take(found, lanes), allowance)
        found = put(found, lanes, tested)
    # Max-min has no local optimum but the best one.
    if not goal.objective.utility.balances and most_starts > 1:
        lanes = (starts.overloaded(network) & ~no_room).nonzero()[0]
        if len(lanes):
            searched, tried = starts.search(network.lanes(lanes), goal, take(found, lanes), allowance, most_starts - 1)
            found = put(found, lanes, searched)
    found = settle(network, goal, found, allowance, allowance.max_steps)
    below = (found.sinr < goal.least_sinr) & (network.weights > 0)
    return Design(found, below & no_room[:, None], 1 + tried)


def _test_floor(network: JointNetwork, goal: Goal, found: Found, allowance: Allowance) -> tuple[Found, Array]:
    """Maximize the least SINR. Keep those beams where they are better; say which lanes have no room above the floor.

    A floor can be met exactly if the max-min design meets it. A lane without room is settled: its floor is out of
    reach, or leaves nothing to choose.
    """
    served = network.weights > 0
    alike = network._replace(weights=served.astype(float), floor=np.zeros_like(network.floor))
    start = unsolved(alike, first_prices(alike))
    balanced = settle(
        alike, Goal(replace(goal.objective, utility=MaxMin()), goal.tolerance), start, allowance, allowance.max_steps
    )
    no_room = balanced.settled & (balanced.sinr < network.floor).any(1)
    shortfall, value = scores(network, goal, balanced.sinr)
    better = np.flatnonzero(beats(shortfall, value, found.shortfall, found.value))
    found = put(found, better, take(balanced._replace(shortfall=shortfall, value=value), better))
    return found._replace(settled=no_room), no_room
