"""`price`: post a price for each user's signal and leakage, and move it toward the utility's gradient."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.arrays import Array, every, some
from vhetnet.common.kernel.price_round import network_totals
from vhetnet.common.maths.batch import Lanes, mean
from vhetnet.common.maths.sinr import SIGNAL
from vhetnet.common.wire.messages import Prices, Report, Start
from vhetnet.coordinator.epoch.solve import ALL_LANES, EpochProblem, Exchange, Solve
from vhetnet.coordinator.methods.price_rules import NetworkTotals, fair_elasticity, rule_for
from vhetnet.coordinator.records.epoch_record import RoundDetails

LEAST_SIGNAL = 1e-30


def solve(solve: Solve) -> Exchange:
    iteration, settings = PriceIteration(solve), solve.scenario.price
    try:
        yield from iteration.start()
        yield from iteration.run(settings.tolerance, settings.max_rounds)
        while not solve.carriage.is_final and solve.limits.reached is None:
            if solve.carriage.tighten():
                solve.best.forget()
                yield from iteration.run(settings.tolerance, settings.max_rounds)
    finally:
        solve.carriage.cut_short()
        iteration.leave_warm_start()


class PriceIteration:
    """The rounds of `price`, with which `admm` opens too. `prices` is (lanes, 2, users): c and then μ."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._problem = solve, solve.problem
        self._serving = solve.problem.serving
        self.achieved = np.zeros((solve.problem.lanes, 2, self._serving.links))
        """Each link's s and I, as last reported."""
        self.power = np.zeros((solve.problem.lanes, sum(self._serving.sectors)))
        """Each station's ‖V‖², which it reports unless the serving map is dense."""
        self._rule = rule_for(solve)
        self.prices = np.ones((solve.problem.lanes, 2, solve.problem.streams))

    def start(self) -> Exchange:
        """Start from the last epoch's prices, or else from local zero-forcing as if it leaked nothing."""
        solve, warm = self._solve, self._solve.warm_start
        if warm.prices is not None and warm.floor_multipliers is not None:
            self.prices, solve.floor.values = warm.prices, warm.floor_multipliers
            return
        totals, _ = self.take_in(ALL_LANES, (yield Start()))
        self.move_to_gradient(NetworkTotals(totals.signal, np.ones_like(totals.signal)))
        solve.log_round("start")

    def run(self, tolerance: float, most_rounds: int) -> Exchange:
        """Run rounds until the prices settle, lane by lane."""
        solve = self._solve
        finished, carries = np.zeros(self._problem.lanes, bool), solve.carriage.for_agents()
        standstill = Standstill(self._problem) if solve.quantizer.coarse else None
        while not every(finished) and not solve.limits.must_stop(solve.round, most_rounds):
            lanes: Lanes = (~finished).nonzero()[0] if some(finished) else ALL_LANES
            solve.round += 1
            posted = solve.quantizer.prices(self.prices[lanes].copy())
            request = partial(Prices, flags=solve.flags(lanes))
            reports = yield self._serving.post(posted, solve.quantizer, request, carries)
            totals, objective = self.take_in(lanes, reports)
            self.prices[lanes], error, floor_error = self._rule.move(lanes, posted, totals)
            finished[lanes] = solve.floor.ends(lanes, error < tolerance, floor_error)
            if standstill is not None:
                finished[lanes] |= standstill.reached(lanes, objective)
            solve.log_round("price", partial(_details, objective, error))

    def take_in(self, lanes: Lanes, reports: Sequence[Report]) -> tuple[NetworkTotals, Array]:
        """Sum a round's reports and offer its beams; return the totals and each lane's objective."""
        solve = self._solve
        self.achieved[lanes] = np.concatenate([report.achieved for report in reports], axis=2)
        if not self._serving.dense:
            self.power[lanes] = np.column_stack([np.asarray(report.power) for report in reports])
        solve.fallbacks += sum([report.fallbacks for report in reports])
        if solve.best.sinr is None:  # the first reports show whom no station reaches
            self._problem.serve(self._serving.totals(self.achieved, self.power)[0] > 0)
        totals = self.totals(lanes)
        objective = solve.best.offer(lanes, totals.sinr).objective
        if not solve.carriage.is_final:
            solve.carriage.note(self.achieved[:, SIGNAL], self.totals(ALL_LANES).sinr)
        return totals, objective

    def totals(self, lanes: Lanes) -> NetworkTotals:
        """Return S and β. An unserved user gets S = 1; any value would do, since its beams are 0."""
        if self._serving.dense and kernel.compiled():
            return NetworkTotals(*network_totals(self.achieved[lanes], self._problem.weights[lanes], LEAST_SIGNAL))
        signal, interference = self._serving.totals(self.achieved[lanes], self.power[lanes])
        served = self._problem.weights[lanes] > 0
        return NetworkTotals(np.where(served, np.maximum(signal, LEAST_SIGNAL), 1), interference)

    def move_to_gradient(self, totals: NetworkTotals) -> None:
        """Set the prices to the gradient of proportional fairness, where every objective starts: it serves everyone."""
        self.prices = totals.prices(fair_elasticity(self._solve, ALL_LANES, totals.sinr))

    def leave_warm_start(self) -> None:
        """Leave the prices to the next epoch, also when a deadline has cut this one short."""
        floor, warm = self._solve.floor, self._solve.warm_start
        if some(floor.out_of_reach):
            warm.clear()
        else:
            warm.prices, warm.floor_multipliers = self.prices, floor.values


class Standstill:
    """Ends the rounds of a lane whose coarsely rounded prices circle, or stay, short of the tolerance.

    That is when its best beams are older than a third of its rounds, and than `LEAST_ROUNDS`.
    """

    LEAST_ROUNDS = 8

    def __init__(self, problem: EpochProblem) -> None:
        self._band, self._rounds = problem.objective.band, 0
        self._best, self._best_round = np.full(problem.lanes, -np.inf), np.zeros(problem.lanes, int)

    def reached(self, lanes: Lanes, objective: Array) -> Array:
        """Take in a round's objective, and return a mask of its lanes."""
        self._rounds += 1
        self._best_round[lanes] = np.where(objective > self._best[lanes], self._rounds, self._best_round[lanes])
        self._best[lanes] = np.maximum(self._best[lanes], objective)
        age = self._rounds - self._band.most(self._best_round[lanes])
        return age >= max(self.LEAST_ROUNDS, self._rounds // 3)


def _details(objective: Array, error: Array) -> RoundDetails:
    return {"objective": mean(objective), "residual": max(error.tolist())}
