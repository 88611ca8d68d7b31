"""Further starts for a network with more users than antennas.

There the problem has many local optima, which differ in who is nulled at whose cost. The first batch of starts scatters
around the usual first prices. Each later batch scatters around the best few optima so far, which finds far better
points on large networks than more blind starts do. The draws are seeded, and the same for every lane.
"""

from dataclasses import replace

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import put, take
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.fixed_point import Allowance, Found, settle, unsolved
from vhetnet.coordinator.solvers.joint import first_prices

BATCH = 24
FIRST_SPREAD, LATER_SPREAD = 5, 4
"""Standard deviations of the logarithms of a start's prices."""
PARENTS = 4
PATIENCE = 2
"""The search ends after this many batches in a row without a gain."""
SCREENING_STEPS, SCREENING_TOLERANCE = 40, 3e-3
"""A start runs only as long as it takes to tell which optimum it is heading for."""
DISTINCT = 1e-3
"""Optima whose values differ by less than this, per unit of the users' mean weight, count as the same."""
LARGEST_BATCH = 4_000_000
"""Entries of all users × users matrices of the starts that run at once, which bounds the memory."""


def overloaded(network: DenseNetwork) -> Array:
    """A mask of the lanes that serve more users than they have antennas that reach anyone."""
    lanes, rows, users = network.matrix.shape
    if rows >= users and (network.matrix[:, :users, 0] != 0).all():  # the first user alone shows enough antennas
        return np.zeros(lanes, bool)
    return (network.weights > 0).sum(1) > network.matrix.any(2).sum(1)


def search(network: DenseNetwork, goal: Goal, found: Found, allowance: Allowance, starts: int) -> tuple[Found, int]:
    """Improve on `found` with up to `starts` further starts; also return the most that a lane has tried.

    A lane that gains is left to be settled.
    """
    lanes, _, users = network.matrix.shape
    stations = 1 if network.coherence is None else len(network.coherence.rows)
    together = max(LARGEST_BATCH // (BATCH * users * users * stations), 1)
    spent, most_tried = allowance.steps, 0
    for first in range(0, lanes, together):
        some = np.arange(first, min(first + together, lanes))
        own = replace(
            allowance, tolerance=max(allowance.tolerance, SCREENING_TOLERANCE), steps=spent
        )  # as if all lanes ran at once
        searched, tried = _search(network.lanes(some), goal, take(found, some), own, starts)
        found = put(found, some, searched)
        allowance.steps, most_tried = max(allowance.steps, own.steps), max(most_tried, tried)
    return found, most_tried


def _search(network: DenseNetwork, goal: Goal, found: Found, allowance: Allowance, starts: int) -> tuple[Found, int]:
    lanes, size = found.prices.shape
    draws = np.random.default_rng(0)
    margins = DISTINCT * network.weights.mean(1)
    parents = [take(found, np.array([lane])) for lane in range(lanes)]
    idle_batches, tried = np.zeros(lanes, int), 0
    while tried < starts:
        searching, count = np.flatnonzero(idle_batches < PATIENCE), min(BATCH, starts - tried)
        if not len(searching) or allowance.left() <= 0:
            break
        batch, scatter = network.lanes(np.repeat(searching, count)), draws.standard_normal((count, size))
        if tried:
            centres = [parents[lane].prices[np.arange(count) % len(parents[lane].prices)] for lane in searching]
            prices = np.concatenate([centre + LATER_SPREAD * scatter for centre in centres])
        else:
            prices = first_prices(batch) + FIRST_SPREAD * np.tile(scatter, (len(searching), 1))
        screened = settle(batch, goal, unsolved(batch, prices), allowance, SCREENING_STEPS)
        screened.settled[:] = False
        for position, lane in enumerate(searching.tolist()):
            before, own = parents[lane], take(screened, position * count + np.arange(count))
            parents[lane] = after = _best_distinct(before, own, margins[lane])
            gained = after.score[0] - margins[lane] > before.score[0]
            idle_batches[lane] = 0 if gained else idle_batches[lane] + 1
        tried += count
    return Found(*(np.stack([field[0] for field in fields]) for fields in zip(*parents, strict=True))), tried


def _best_distinct(known: Found, new: Found, margin: float) -> Found:
    """The best few different optima of one lane, best first. A new one must beat a known one by the margin."""
    both = Found(*(np.concatenate(fields) for fields in zip(known, new, strict=True)))
    handicapped = np.concatenate([known.score, new.score - margin])
    chosen: list[int] = []
    for index in np.argsort(-handicapped, kind="stable").tolist():
        if len(chosen) < PARENTS and all(abs(both.score[index] - both.score[other]) > margin for other in chosen):
            chosen.append(index)
    return take(both, np.array(chosen))
