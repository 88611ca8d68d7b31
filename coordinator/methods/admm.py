"""`admm` at the coordinator: the paper's Algorithm 3, which calls its Algorithm 2.

The coordinator solves Block 1 and the stations Block 2. Both ends then take the remaining steps, which are in
`common/maths/consensus.py`. Each lane has its own outer iterations, so that a batch gives what separate runs would:
the inner loop hands over to the outer one as soon as any lane asks for it.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import where
from vhetnet.common.maths.consensus import Consensus
from vhetnet.common.radio.transmitter import design_error_db
from vhetnet.common.wire.messages import Message
from vhetnet.coordinator.epoch.solve import ALL_LANES, MethodRounds, Solve
from vhetnet.coordinator.methods.admm_blocks import AdmmStations, Block1
from vhetnet.coordinator.methods.admm_progress import AdmmProgress
from vhetnet.coordinator.methods.price import PriceIteration

WARMUP_TOLERANCE = 1e-4
WARMUP_ROUNDS = 300


class Variant(NamedTuple):
    """The steps that a method which extends this one may change."""

    consensus: type[Consensus] = Consensus
    propose: Callable[[Consensus, Array], Array] | None = None  # has the last word on Block 1's answer


THE_PAPERS = Variant()


def solve(solve: Solve, variant: Variant = THE_PAPERS) -> MethodRounds:
    """Run the algorithm, and restart it from its last point for as long as a high penalty is all that stopped it."""
    prices = PriceIteration(solve)
    yield from prices.start()
    try:
        yield from _warm_up(solve, prices)
        solve.counters.update({"warmup_rounds": solve.round, "outer_iterations": 0})
        progress = AdmmProgress(solve, np.flatnonzero(~solve.floor_out_of_reach))
        while progress.may_go_on():
            yield from two_level_algorithm(solve, prices, progress, variant)
            progress = AdmmProgress(solve, progress.frozen_lanes(), again=True)
    finally:
        if solve.counters.get("outer_iterations"):
            prices.move_to_gradient(prices.feedback(ALL_LANES))
        prices.leave_warm_start()


def two_level_algorithm(solve: Solve, prices: PriceIteration, progress: AdmmProgress, variant: Variant) -> MethodRounds:
    """Algorithm 3: the augmented Lagrangian method around the ADMM."""
    stations = AdmmStations(solve, prices, progress)
    variables = stations.initial_variables(variant.consensus)
    block1 = Block1(solve, prices, progress, stations, variant.propose)

    while progress.may_go_on():
        inner_ended = yield from inner_admm(variables, block1, stations, progress)
        if not inner_ended.any():  # for lack of rounds or of time
            return
        converged, slack_stalled = progress.outer_criteria(variables, inner_ended, stations.objective)

        go_on = inner_ended & ~converged
        if go_on.any():
            lanes = where(go_on)
            variables.update_outer_multipliers(lanes)
            variables.grow_penalty(go_on & slack_stalled, solve.scenario.admm.growth)
            variables.refresh_weights(lanes, *stations.announce_outer_iteration(go_on, slack_stalled))
            variables.start_inner_loop(lanes)
            block1.start_outer_iteration(lanes)
            progress.start_outer_iteration(lanes, stations.objective)

        variables.keep_lanes(where(~converged))
        progress.keep_lanes(where(~converged))


def inner_admm(
    variables: Consensus, block1: Block1, stations: AdmmStations, progress: AdmmProgress
) -> Generator[Message | list[Message], list[Any], Array]:
    """Algorithm 2: three-block ADMM. Return a mask of the lanes whose inner loop has ended."""
    while True:
        before = progress.begin_round(variables)
        proposed = block1.solve(variables)  # Block 1
        proposed, achieved = yield from stations.solve_block2(proposed)  # Block 2, at all stations in parallel
        variables.finish_block2(variables.block2_targets(proposed), achieved)
        variables.block3(proposed)  # Block 3
        variables.update_inner_multipliers(proposed)

        ended = progress.inner_criteria(variables, before, proposed, stations.objective)
        if ended.any() or not progress.may_go_on():
            return ended


def _warm_up(solve: Solve, prices: PriceIteration) -> MethodRounds:
    """Rounds of `price`: to carry the last epoch's prices over to the new channel, and where ADMM needs a head start.

    From a cold start it ends short of the optimum when the stations cannot null their leakage, for want of antennas or
    of exact CSI, and it cannot tell a floor that is out of reach from one that is merely far. It is also slow to
    find out which of a user's layers should be off.
    """
    scenario, members = solve.scenario, solve.problem.members
    warm = solve.best.sinr is None  # the stations have no beams yet, so they need a round at least
    overloaded = any(member.rank < member.served_users for member in members)
    uncertain = (scenario.robust and scenario.pilots is not None) or any(
        design_error_db(member.terms) is not None for member in members
    )
    if scenario.admm.warmup_rounds != "auto":
        tolerance, most = 0.0, max(scenario.admm.warmup_rounds, 1 if warm else 0)
    elif solve.problem.goal.least_sinr or overloaded or uncertain or solve.problem.objective.pooled:
        tolerance, most = WARMUP_TOLERANCE, WARMUP_ROUNDS
    elif warm:
        tolerance, most = scenario.price.tolerance, WARMUP_ROUNDS
    else:
        return
    yield from prices.run(tolerance, min(most, scenario.admm.max_rounds))
    solve.limits.reached = None
