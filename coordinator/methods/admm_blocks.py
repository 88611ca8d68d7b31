"""Blocks 1 and 2 as the coordinator's loop calls them. Flags, rounding and the choice of solver are kept here."""

from collections.abc import Generator
from typing import TYPE_CHECKING, Any

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.consensus import Consensus, StartingPoint
from vhetnet.common.maths.utility import pair
from vhetnet.common.wire.messages import GROW, OUTER, Message, rounded, widened
from vhetnet.coordinator.methods.admm_columns import columns_of
from vhetnet.coordinator.methods.admm_progress import Progress
from vhetnet.coordinator.methods.price import PriceIteration
from vhetnet.coordinator.methods.price_rules import fair_elasticity
from vhetnet.coordinator.solve import Solve
from vhetnet.coordinator.solvers import block1

if TYPE_CHECKING:
    from vhetnet.coordinator.solvers.sca import ConicBlock1

LAST_REWEIGHTING = 15
"""The weights are fixed after this outer iteration, as the proof of convergence needs."""


class Stations:
    """All stations, as one party that solves Block 2. Both ends go on with the values as they travel."""

    objective: Array
    """Of the last round's beams, for each lane that ran in it."""

    def __init__(self, solve: Solve, prices: PriceIteration, progress: Progress) -> None:
        self._solve, self._prices, self._progress = solve, prices, progress
        totals = prices.totals(progress.lanes)
        self.start = StartingPoint(*totals, fair_elasticity(solve, progress.lanes, totals.sinr))
        self.columns = columns_of(prices.contributions, progress.lanes, self.start)
        self._anchor: Array | None = rounded(np.stack(self.columns.start, axis=1), solve.scenario.float32)
        self._news = np.zeros(solve.problem.lanes, np.uint8)  # flags that the next proposal carries
        self._new_interference: Array | None = None

    def initial_variables(self) -> Consensus:
        assert self._anchor is not None
        start, terms = StartingPoint(*widened(self._anchor).swapaxes(0, 1)), self._solve.problem.members[0].terms
        return Consensus(self.columns.achieved(self._progress.lanes), start, terms.penalty, terms.delta)

    def solve_block2(self, proposed: Array) -> Generator[Message | list[Message], list[Any], Array]:
        """Send each station its part of Block 1's answer; return the s and I that their beams achieve."""
        lanes = self._progress.lanes
        reports = yield self._request(lanes, proposed)
        _, self.objective = self._prices.take_in(lanes, reports)
        return self.columns.achieved(lanes)

    def announce_outer_iteration(self, starting: Array, penalty_grows: Array) -> tuple[Array, Array]:
        """Have the next proposal say so, for two masks of the running lanes. Return s, I and β for the new weights."""
        lanes = self._progress.lanes[starting]
        self._news[lanes] = np.where(penalty_grows[starting], OUTER | GROW, OUTER)
        interference = self.columns.interference(self._prices.totals(lanes).interference).copy()
        interference[self._progress.outer[starting] > LAST_REWEIGHTING] = 0
        self._new_interference = rounded(interference, self._solve.scenario.float32)
        return self.columns.achieved(lanes), widened(self._new_interference)

    def _request(self, lanes: Array, proposed: Array) -> Message | list[Message]:
        flags = self._solve.flags(lanes, self._news[lanes])
        anchor, interference = self._anchor, self._new_interference
        self._anchor, self._new_interference, self._news[:] = None, None, 0
        if anchor is not None:  # in the first round each station's proposal is what it has achieved
            return self.columns.anchors(flags, anchor)
        return self.columns.proposals(flags, rounded(proposed, self._solve.scenario.float32), interference)


class Block1:
    """By its closed form, or by the paper's Algorithm 1 where that fails or a conic solver is asked for."""

    def __init__(self, solve: Solve, prices: PriceIteration, progress: Progress, stations: Stations) -> None:
        self._solve, self._prices, self._progress, self._columns = solve, prices, progress, stations.columns
        self._least_interference, self._elasticity = np.ones((2, solve.problem.lanes, solve.problem.users))
        self._elasticity[progress.lanes] = stations.start.elasticity  # the last answer, where the next one starts
        self.start_outer_iteration(slice(None))
        self._first_round = True
        self._conic: ConicBlock1 | None = None

    def start_outer_iteration(self, running: Lanes) -> None:
        """Let β fall to half of what it is now, and no further."""
        lanes = self._progress.lanes[running]
        self._least_interference[lanes] = np.maximum(1, self._prices.totals(lanes).interference / 2)

    def solve(self, variables: Consensus) -> Array:
        """The proposed s and I of every station, with no more digits than the wire will carry."""
        if self._first_round:  # the initial multipliers make the starting point the answer
            self._first_round = False
            return variables.local
        solve, lanes = self._solve, self._progress.lanes
        problem = block1.Problem(
            variables.block1_targets(),
            variables.inner_penalty,
            self._least_interference[lanes],
            np.maximum(solve.problem.weights[lanes], 1e-6),
            solve.problem.floor[lanes],
        )
        proposed = self._columns.solve_block1(lanes, problem, self._solve_by_user)
        return widened(rounded(proposed, solve.scenario.float32))

    def _solve_by_user(self, problem: block1.Problem) -> Array:
        lanes = self._progress.lanes
        if self._solve.scenario.solver == "native":
            proposed, self._elasticity[lanes] = block1.solve(problem, self._elasticity[lanes])
        else:
            proposed = np.full_like(problem.targets, np.nan)
        if not np.isfinite(proposed).all():
            self._fill_in_by_sca(problem, proposed)
        return proposed

    def _fill_in_by_sca(self, problem: block1.Problem, proposed: Array) -> None:
        from vhetnet.coordinator.solvers.sca import ConicBlock1

        solve = self._solve
        self._conic = self._conic or ConicBlock1(problem.targets.shape[1], solve.problem.users)
        around = pair(*self._prices.totals(self._progress.lanes))
        for row in np.flatnonzero(~np.isfinite(proposed).all((1, 2, 3))).tolist():
            proposed[row] = self._conic.solve(problem, row, around[row], solve.scenario.solver)
            if solve.scenario.solver == "native":
                solve.fallbacks += 1
