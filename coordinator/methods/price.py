"""`price`: post a price for each user's signal and leakage, and move it toward the utility's gradient."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes, where
from vhetnet.common.maths.sinr import SIGNAL
from vhetnet.common.wire.messages import Prices, Report, Start
from vhetnet.coordinator.epoch.solve import ALL_LANES, MethodRounds, Offer, Solve
from vhetnet.coordinator.pricing.elasticity import first_elasticity
from vhetnet.coordinator.pricing.goal import Stall
from vhetnet.coordinator.pricing.rule import Feedback, PriceRule
from vhetnet.coordinator.pricing.tuning import TUNING
from vhetnet.coordinator.records.epoch_record import RoundDetails

LEAST_SIGNAL = 1e-30


def solve(solve: Solve, iteration: "PriceIteration | None" = None) -> MethodRounds:
    """Settle with every link first, and then anew after each choice of the links that the backhaul can carry."""
    iteration, settings = iteration or PriceIteration(solve), solve.scenario.price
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
    """The rounds of `price`, with which `admm` opens too."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._problem = solve, solve.problem
        self._serving, lanes = solve.problem.serving, solve.problem.lanes
        self.achieved = np.zeros((lanes, 2, self._serving.links))
        """Each link's s and I, as last reported."""
        self.power = np.zeros((lanes, sum(self._serving.sectors)))
        """Each sector's ‖V‖², which it reports unless the serving map is dense."""
        self.prices = np.ones((lanes, 2, solve.problem.layers))
        """c and μ for the next round."""
        self._has_prices = False

    def start(self) -> MethodRounds:
        """Start from the last epoch's prices, or else from local zero-forcing as if it leaked nothing."""
        solve = self._solve
        if solve.warm_start.prices is not None:
            self.prices, self._has_prices = solve.warm_start.prices, True
            return
        self.take_in(ALL_LANES, (yield Start()))
        self.first_prices()
        solve.log_round("start")

    def first_prices(self) -> None:
        feedback = self.feedback(ALL_LANES)
        self.move_to_gradient(feedback._replace(interference=np.ones_like(feedback.signal)))

    def run(self, tolerance: float, most_rounds: int) -> MethodRounds:
        """Run rounds until the prices settle, lane by lane."""
        solve, problem = self._solve, self._problem
        self.begin()
        finished, carries = np.zeros(problem.lanes, bool), solve.carriage.for_agents()
        while not finished.all() and not solve.limits.must_stop(solve.round, most_rounds):
            lanes, solve.round = where(~finished), solve.round + 1
            self.prices[lanes] = posted = solve.quantizer.prices(self.prices[lanes].copy())
            request = partial(Prices, flags=solve.flags(lanes))
            offer = self.take_in(lanes, (yield self._serving.post(posted, solve.quantizer, request, carries)))
            error, out_of_reach = self.move(lanes, offer)
            finished[lanes] = (error < tolerance) | out_of_reach
            solve.log_round("price", partial(_details, offer.objective, error))

    def begin(self) -> None:
        """Start the rule anew, from the prices as they stand."""
        goal, lanes = self._problem.goal, self._problem.lanes
        patience = TUNING.rounded_stall_moves if self._solve.quantizer.coarse else TUNING.stall_moves
        self._rule, self._stall = PriceRule(goal, lanes), Stall(goal, lanes, patience)

    def move(self, lanes: Lanes, offer: Offer) -> tuple[Array, Array]:
        """Move the prices of the last reports. Return the share left to gain, and where no beams meet the floor."""
        solve, weights = self._solve, self._problem.weights[lanes]
        feedback = self._latest._replace(prices=self.prices[lanes])
        move = self._rule.move(lanes, feedback, weights)
        error = np.minimum(move.left_to_gain, self._stall.recent_gain(lanes, offer.score, feedback.sinr, weights))
        self.prices[lanes] = feedback.prices * np.exp(move.step)
        solve.floor_out_of_reach[lanes] = move.out_of_reach & ~solve.best.meets_floor[lanes]
        return error, move.out_of_reach

    def take_in(self, lanes: Lanes, reports: Sequence[Report]) -> Offer:
        """Sum a round's reports, and offer its beams."""
        solve = self._solve
        self.achieved[lanes] = np.concatenate([report.achieved for report in reports], axis=2)
        if not self._serving.dense:
            self.power[lanes] = np.concatenate(
                [np.asarray(own.power).reshape(len(own.achieved), -1) for own in reports], 1
            )
        solve.fallbacks += sum(report.fallbacks for report in reports)
        if solve.best.sinr is None:  # the first reports show whom no station reaches
            self._problem.serve(self._serving.totals(self.achieved, self.power)[0] > 0)
        self._latest = self.feedback(lanes)
        if not solve.carriage.is_final:
            solve.carriage.note(self.achieved[:, SIGNAL], self.feedback(ALL_LANES).sinr)
        return solve.best.offer(lanes, self._latest.sinr)

    def feedback(self, lanes: Lanes) -> Feedback:
        """S and β of the last reports. An unserved user gets S = 1; any value would do, since its beams are 0."""
        signal, interference = self._serving.totals(self.achieved[lanes], self.power[lanes])
        served = self._problem.weights[lanes] > 0
        return Feedback(self.prices[lanes], np.where(served, np.maximum(signal, LEAST_SIGNAL), 1), interference)

    def move_to_gradient(self, feedback: Feedback) -> None:
        """Set the prices to the gradient of proportional fairness, where every objective starts: it serves everyone."""
        elasticity = first_elasticity(self._problem.goal, feedback.sinr, self._problem.weights)
        self.prices, self._has_prices = feedback.gradient(elasticity), True

    def leave_warm_start(self) -> None:
        """Leave the prices to the next epoch, also when a deadline has cut this one short."""
        is_usable = self._has_prices and not self._solve.floor_out_of_reach.any()
        self._solve.warm_start.prices = self.prices if is_usable else None


def _details(objective: Array, error: Array) -> RoundDetails:
    details: RoundDetails = {"objective": float(objective.mean())}
    return details | {"residual": float(error.max())} if np.isfinite(error).all() else details
