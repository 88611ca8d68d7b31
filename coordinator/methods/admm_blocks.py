"""The steps that the loops of `admm.py` call: Block 1 at the coordinator, and Block 2 at the stations."""

from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.consensus import Consensus, StartingPoint
from vhetnet.common.maths.sinr import TINY_SINR, pair, spectral_efficiency
from vhetnet.common.objectives import PF
from vhetnet.common.wire.coded_changes import Changes
from vhetnet.common.wire.messages import GROW, OUTER, Anchor, Message, Move, Moved, Proposal, Report, widened
from vhetnet.coordinator.epoch.solve import Solve
from vhetnet.coordinator.methods.admm_columns import AdmmColumns
from vhetnet.coordinator.methods.admm_progress import AdmmProgress
from vhetnet.coordinator.methods.price import PriceIteration
from vhetnet.coordinator.solvers import block1

if TYPE_CHECKING:
    from vhetnet.coordinator.solvers.sca import ConicBlock1

LAST_REWEIGHTING = 15
"""The weights are fixed after this outer iteration, as the proof of convergence needs."""
LEAST_WEIGHT = 1e-6


def layer_weights(solve: Solve, lanes: Array, sinr: Array) -> Array:
    """The weights (lanes, layers) under which ADMM may take each layer for a user.

    A layer gets its share a_k of its user's rate. Then Σ a_k·log(r_k/a_k) lies below log Σ r_k and touches it at these
    SINRs, so whatever raises the first raises the second.
    """
    weights, layers = solve.problem.weights[lanes], solve.problem.objective.layers
    if layers.antennas > 1:
        se = spectral_efficiency(np.maximum(sinr, TINY_SINR))
        weights = weights * se / layers.for_layers(layers.by_user(se))
    return np.maximum(weights, LEAST_WEIGHT)


class WholeValues:
    """s and I travel as floats."""

    def __init__(self, solve: Solve, columns: AdmmColumns) -> None:
        self._rounded, self._widths = solve.quantizer.rounded, columns.widths

    def send(self, lanes: Array, proposed: Array) -> tuple[Array, list[Callable[..., Message]]]:
        """Return the proposal as it will arrive, and each station's request but for its further fields."""
        proposed = widened(self._rounded(proposed))
        return proposed, [partial(Proposal, proposed=self._rounded(own)) for own in _parts(proposed, self._widths)]

    def receive(self, lanes: Array, replies: list[Report]) -> list[Report]:
        return replies


class ChangedValues:
    """Under `quantize`, s and I travel as the changes of their rounded values. `signal` is the anchor's S."""

    def __init__(self, solve: Solve, columns: AdmmColumns, bits: int, lanes: Array, signal: Array) -> None:
        self._serving, self._widths = solve.problem.serving, columns.widths
        by_station = np.broadcast_to(
            signal.reshape(len(lanes), -1, signal.shape[-1]), (len(lanes), len(self._widths), signal.shape[-1])
        )
        self._proposals = Changes(bits, solve.problem.lanes, lanes, by_station)
        self._reports = Changes(bits, solve.problem.lanes, lanes, columns.at_links(signal))

    def send(self, lanes: Array, proposed: Array) -> tuple[Array, list[Callable[..., Message]]]:
        proposed, changes = self._proposals.send(lanes, proposed)
        return proposed, [partial(Move, proposed_change=own) for own in _parts(changes, self._widths)]

    def receive(self, lanes: Array, replies: list[Moved]) -> list[Report]:
        changes = np.concatenate([reply.achieved_change for reply in replies], axis=2)
        achieved = self._serving.by_agent(self._reports.receive_report(lanes, changes))
        return [
            Report.model_construct(achieved=own, fallbacks=reply.fallbacks, power=reply.power)
            for own, reply in zip(achieved, replies, strict=True)
        ]


def _parts(variables: Array, widths: list[int]) -> list[Array]:
    return [variables[:, station, :, :width] for station, width in enumerate(widths)]


class AdmmStations:
    """All stations, as one party that solves Block 2. Both ends go on with the values as they travel."""

    objective: Array
    """The objective of the last round's beams, for each lane that ran in it."""

    def __init__(self, solve: Solve, prices: PriceIteration, progress: AdmmProgress) -> None:
        self._solve, self._prices, self._progress = solve, prices, progress
        totals = prices.feedback(progress.lanes)
        elasticity = layer_weights(solve, progress.lanes, totals.sinr) * PF.elasticity(totals.sinr)
        if solve.problem.goal.least_sinr and solve.round:  # the warm-up has raised the e of the users on the floor
            elasticity = np.maximum(elasticity, totals.elasticity)
        self.start = StartingPoint(totals.signal, totals.interference, elasticity)
        self.columns = AdmmColumns(solve.problem.serving, prices, progress.lanes, self.start)
        self._anchor: Array | None = widened(solve.quantizer.totals(np.stack(self.columns.start, axis=1)))
        self._wire: WholeValues | ChangedValues = WholeValues(solve, self.columns)
        if (bits := solve.quantizer.bits) is not None:
            self._wire = ChangedValues(solve, self.columns, bits, progress.lanes, self._anchor[:, 0])
        self._news = np.zeros(solve.problem.lanes, np.uint8)  # flags that the next proposal carries
        self._new_interference: Array | None = None

    def initial_variables(self, consensus: type[Consensus]) -> Consensus:
        assert self._anchor is not None
        start, terms = StartingPoint(*self._anchor.swapaxes(0, 1)), self._solve.problem.members[0].terms
        return consensus(self.columns.achieved(self._progress.lanes), start, terms.penalty, terms.delta)

    def solve_block2(self, proposed: Array) -> Generator[Message | list[Message], list[Any], tuple[Array, Array]]:
        """Send each station its part of Block 1's answer. Return that as it travelled, and what the beams achieve."""
        lanes = self._progress.lanes
        proposed, requests = self._requests(lanes, proposed)
        self.objective = self._prices.take_in(lanes, self._wire.receive(lanes, (yield requests))).objective
        return proposed, self.columns.achieved(lanes)

    def announce_outer_iteration(self, starting: Array, penalty_grows: Array) -> tuple[Array, Array]:
        """Flag a new outer iteration in the next `Proposal`, and return s, I and β for the new weights.

        Both arguments are masks of the running lanes.
        """
        lanes = self._progress.lanes[starting]
        self._news[lanes] = np.where(penalty_grows[starting], OUTER | GROW, OUTER)
        interference = self.columns.at_stations(self._prices.feedback(lanes).interference).copy()
        interference[self._progress.outer[starting] > LAST_REWEIGHTING] = 0
        self._new_interference = widened(self._solve.quantizer.totals(interference))
        return self.columns.achieved(lanes), self._new_interference

    def _requests(self, lanes: Array, proposed: Array) -> tuple[Array, list[Message]]:
        flags = self._solve.flags(lanes, self._news[lanes])
        anchor, interference = self._anchor, self._new_interference
        self._anchor, self._new_interference, self._news[:] = None, None, 0
        columns, rounded = self.columns, self._solve.quantizer.totals
        if anchor is not None:  # in the first round each station's proposal is what it has achieved
            return proposed, [Anchor(flags=flags, anchor=rounded(own)) for own in columns.each_station(anchor)]
        proposed, requests = self._wire.send(lanes, proposed)
        each = [None] * len(requests) if interference is None else map(rounded, columns.each_station(interference))
        return proposed, [request(flags=flags, interference=own) for request, own in zip(requests, each, strict=True)]


class Block1:
    """Solves Block 1 in closed form, or by the paper's Algorithm 1 if that fails or a conic solver is asked for."""

    def __init__(
        self,
        solve: Solve,
        prices: PriceIteration,
        progress: AdmmProgress,
        stations: AdmmStations,
        propose: Callable[[Consensus, Array], Array] | None,
    ) -> None:
        self._propose = propose
        self._solve, self._prices, self._progress, self._columns = solve, prices, progress, stations.columns
        self._least_interference, self._elasticity, self._weights = np.ones((3, *solve.problem.weights.shape))
        self._elasticity[progress.lanes] = stations.start.elasticity  # the last answer, where the next one starts
        self.start_outer_iteration(slice(None))
        self._first_round = True
        self._conic: ConicBlock1 | None = None

    def start_outer_iteration(self, running: Lanes) -> None:
        """Let β fall to half of what it is now, and no further. Share each user's weight out among its layers."""
        lanes = self._progress.lanes[running]
        totals = self._prices.feedback(lanes)
        self._least_interference[lanes] = np.maximum(1, totals.interference / 2)
        self._weights[lanes] = layer_weights(self._solve, lanes, totals.sinr)

    def solve(self, variables: Consensus) -> Array:
        """The proposed s and I of every station."""
        if self._first_round:  # the initial multipliers make the starting point the answer
            self._first_round = False
            return variables.local
        solve, lanes = self._solve, self._progress.lanes
        problem = block1.Block1Problem(
            variables.block1_targets(),
            variables.inner_penalty,
            self._least_interference[lanes],
            self._weights[lanes],
            solve.problem.goal.aim(solve.problem.weights[lanes]),
        )
        proposed = self._columns.solve_block1(lanes, problem, self._solve_by_user)
        return proposed if self._propose is None else self._propose(variables, proposed)

    def _solve_by_user(self, problem: block1.Block1Problem) -> Array:
        lanes = self._progress.lanes
        if self._solve.scenario.solver == "native":
            proposed, self._elasticity[lanes] = block1.solve(problem, self._elasticity[lanes])
        else:
            proposed = np.full_like(problem.targets, np.nan)
        if not np.isfinite(proposed).all():
            self._fill_in_by_sca(problem, proposed)
        return proposed

    def _fill_in_by_sca(self, problem: block1.Block1Problem, proposed: Array) -> None:
        from vhetnet.coordinator.solvers.sca import ConicBlock1

        solve = self._solve
        self._conic = self._conic or ConicBlock1(problem.targets.shape[1], solve.problem.layers)
        around = pair(*self._prices.feedback(self._progress.lanes)[1:])
        for row in np.flatnonzero(~np.isfinite(proposed).all((1, 2, 3))).tolist():
            proposed[row] = self._conic.solve(problem, row, around[row], solve.scenario.solver)
            if solve.scenario.solver == "native":
                solve.fallbacks += 1
