"""`price`: post a price for each user's signal and leakage, and move it toward the utility's gradient."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes, every, mean, where
from vhetnet.common.wire.messages import Report, Start, rounded
from vhetnet.coordinator.methods.contributions import contributions_to
from vhetnet.coordinator.methods.price_rules import Totals, fair_elasticity, rule_for
from vhetnet.coordinator.records.epoch_record import RoundDetails
from vhetnet.coordinator.solve import ALL_LANES, Exchange, Solve


def solve(solve: Solve) -> Exchange:
    iteration, settings = PriceIteration(solve), solve.scenario.price
    yield from iteration.start()
    try:
        yield from iteration.run(settings.tolerance, settings.max_rounds)
    finally:
        iteration.leave_warm_start()


class PriceIteration:
    """`prices` is (lanes, 2, users): c for the signal and μ for the leakage."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._problem = solve, solve.problem
        self.contributions = contributions_to(solve.problem)
        self._rule = rule_for(solve)
        self.prices = np.ones((solve.problem.lanes, 2, solve.problem.users))

    def start(self) -> Exchange:
        """Start from the last epoch's prices, or else from local zero-forcing as if it leaked nothing."""
        solve, warm = self._solve, self._solve.warm_start
        if warm.prices is not None and warm.floor_multipliers is not None:
            self.prices, solve.floor.values = warm.prices, warm.floor_multipliers
            return
        totals, _ = self.take_in(ALL_LANES, (yield Start()))
        self.move_to_gradient(Totals(totals.signal, np.ones_like(totals.signal)))
        solve.log_round("start")

    def run(self, tolerance: float, most_rounds: int) -> Exchange:
        """Run rounds until the prices settle, lane by lane."""
        solve = self._solve
        finished = np.zeros(self._problem.lanes, bool)
        while not every(finished) and not solve.limits.must_stop(solve.round, most_rounds):
            lanes = where(~finished)
            solve.round += 1
            posted = rounded(self.prices[lanes].copy(), solve.scenario.float32)
            reports = yield self.contributions.post(solve.flags(lanes), posted)
            totals, objective = self.take_in(lanes, reports)
            self.prices[lanes], error, floor_error = self._rule.move(lanes, posted, totals)
            finished[lanes] = solve.floor.ends(lanes, error < tolerance, floor_error)
            solve.log_round("price", partial(_details, objective, error))

    def take_in(self, lanes: Lanes, reports: Sequence[Report]) -> tuple[Totals, Array]:
        """Sum a round's reports and offer its beams; return the totals and each lane's objective."""
        solve = self._solve
        self.contributions.take_in(lanes, reports)
        solve.fallbacks += sum(report.fallbacks for report in reports)
        if solve.best.sinr is None:  # the first reports show whom no station reaches
            self._problem.serve(self.contributions.totals(ALL_LANES)[0] > 0)
        totals = self.totals(lanes)
        return totals, solve.best.offer(lanes, totals.sinr).objective

    def totals(self, lanes: Lanes) -> Totals:
        """With S = 1 for an unserved user: any value does, since its beams are 0."""
        signal, interference = self.contributions.totals(lanes)
        return Totals(np.where(self._problem.weights[lanes] > 0, np.maximum(signal, 1e-30), 1), interference)

    def move_to_gradient(self, totals: Totals) -> None:
        """That of proportional fairness. Every objective starts there, since it switches nobody off."""
        self.prices = totals.prices(fair_elasticity(self._solve, ALL_LANES, totals.sinr))

    def leave_warm_start(self) -> None:
        """Leave the prices to the next epoch, also when a deadline has cut this one short."""
        floor, warm = self._solve.floor, self._solve.warm_start
        if floor.out_of_reach.any():
            warm.clear()
        else:
            warm.prices, warm.floor_multipliers = self.prices, floor.values


def _details(objective: Array, error: Array) -> RoundDetails:
    return {"objective": mean(objective), "residual": max(error.tolist())}
