"""`admm`: the paper's Algorithms 2 and 3. The coordinator solves Block 1 and steers the outer loop.

Each lane keeps its own schedule of inner and outer iterations, so a batch gives what separate runs would.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vhetnet.common.maths import consensus
from vhetnet.common.maths.batch import Array, put, take, where
from vhetnet.common.maths.consensus import Consensus
from vhetnet.common.maths.utility import pair
from vhetnet.common.wire.messages import GROW, OUTER, Anchor, Message, Proposal, rounded, widened
from vhetnet.coordinator.job import Exchange, Job
from vhetnet.coordinator.methods.price import Market
from vhetnet.coordinator.solvers import block1

if TYPE_CHECKING:
    from vhetnet.coordinator.solvers.sca import ConicBlock1

LAST_REWEIGHTING = 15
"""The weights are fixed after this outer iteration, as the proof of convergence needs."""
WARMUP_TOLERANCE = 1e-4
WARMUP_ROUNDS = 300


class Schedule(NamedTuple):
    """Where each running lane stands."""

    lane: Array
    outer: Array  # k, from 1
    inner: Array  # rounds so far in this outer iteration
    objective: Array  # at the end of the last outer iteration
    slack: Array  # (lanes, stations): ‖z_b‖ then
    least_interference: Array
    pull: Array  # Block 1's last weighted elasticity


def solve(job: Job) -> Exchange:
    market = Market(job)
    yield from market.open()
    try:
        yield from _warm_up(job, market)
        job.counters.update(warmup_rounds=job.round, outer_iterations=0)
        lanes = np.flatnonzero(~job.out_of_reach.any(1))
        if len(lanes) and not job.must_stop(job.round, job.scenario.admm.max_rounds):
            yield from _TwoLevels(job, market, lanes).run()
    finally:
        if job.counters.get("outer_iterations"):
            market.prices = market.gradient(slice(None), *market.totals(slice(None)))
        market.remember()


def _warm_up(job: Job, market: Market) -> Exchange:
    """Rounds of `price`: to carry the last epoch's prices over to the new channel, and where ADMM needs a head start.

    From a cold start it ends short of the optimum when the stations cannot null their leakage, for want of antennas or
    of exact CSI, and it cannot tell a floor that is out of reach from one that is merely far.
    """
    scenario, warm = job.scenario, job.best_sinr is None
    overloaded = any(member.rank < scenario.users for member in job.members)
    uncertain = scenario.robust and any(member.terms.csi_error_db is not None for member in job.members)
    if scenario.admm.warmup_rounds != "auto":
        tolerance, most = 0.0, max(scenario.admm.warmup_rounds, int(warm))
    elif job.least_sinr or overloaded or uncertain:
        tolerance, most = WARMUP_TOLERANCE, WARMUP_ROUNDS
    else:
        tolerance, most = scenario.price.tolerance, WARMUP_ROUNDS * warm
    yield from market.trade(tolerance, min(most, scenario.admm.max_rounds))
    job.limit = None


def _rms(scaled: Array) -> Array:
    return np.sqrt(np.vecdot(scaled, scaled) / scaled.shape[-1])


class _TwoLevels:
    state: Consensus
    schedule: Schedule

    def __init__(self, job: Job, market: Market, lanes: Array) -> None:
        self.job, self.market, self.settings, self.lanes = job, market, job.scenario.admm, lanes
        self._conic: ConicBlock1 | None = None

    def run(self) -> Exchange:
        job = self.job
        request, proposed = self._begin()
        while True:
            job.round += 1
            _, interference, objective = self.market.hear(self.schedule.lane, (yield request))
            before = self.state
            targets = consensus.block2_targets(before, proposed)
            self.state = consensus.advance(before, proposed, targets, self.market.achieved[self.schedule.lane])
            inner_done = self._inner_test(before, proposed, objective)
            flags, renewed = self._outer_step(inner_done, objective, interference)
            if not len(flags) or job.must_stop(job.round, self.settings.max_rounds):
                return
            sent = rounded(self._block1(), job.scenario.float32)
            proposed, wire_flags = widened(sent), job.flags(self.schedule.lane, flags)
            request = [
                Proposal(flags=wire_flags, proposed=sent[:, station], interference=renewed)
                for station in range(len(job.members))
            ]

    def _begin(self) -> tuple[Message | list[Message], Array]:
        job, lanes = self.job, self.lanes
        signal, interference = self.market.totals(lanes)
        pull = self.market.pull(lanes, signal * signal / interference)
        anchor = rounded(np.stack([signal, interference, pull], axis=1), job.scenario.float32)
        achieved = self.market.achieved[lanes]
        self.state = consensus.begin(achieved, widened(anchor), self.settings.penalty, self.settings.delta)
        count, never = len(lanes), np.full(achieved.shape[:2], np.inf)
        least = np.maximum(1, interference / 2)
        self.schedule = Schedule(
            lanes, np.ones(count, int), np.zeros(count, int), never[:, 0].copy(), never, least, pull
        )
        return Anchor(flags=job.flags(lanes), anchor=anchor), achieved

    def _inner_test(self, before: Consensus, proposed: Array, objective: Array) -> Array:
        """The paper's three inner criteria, in scaled variables, against a tolerance that shrinks as 1/k."""
        state, schedule, settings = self.state, self.schedule, self.settings
        root, step = np.sqrt(state.weight), settings.delta * state.penalty[:, 0, 0, 0]
        moved = root * (state.slack - before.slack)
        residuals = _rms(root * (proposed - state.local + state.slack))
        block1_dual = step * _rms(moved - root * (state.local - before.local)).max((1, 2))
        block2_dual = step * _rms(moved).max((1, 2))
        primal = residuals.max((1, 2))
        schedule.inner[:] += 1
        self.job.counters["outer_iterations"] = max(self.job.counters["outer_iterations"], int(schedule.outer.max()))

        def details() -> dict[str, Any]:
            return {
                "objective": float(objective.sum()) / len(objective),
                "outer": int(schedule.outer.max()),
                "inner": int(schedule.inner.max()),
                "penalty": float(state.penalty.max()),
                "residual": float(primal.max()),
                "residual_sum": float(residuals.sum()) / len(objective),
                "dual_residuals": [float(block1_dual.max()), float(block2_dual.max())],
                "slack": float(_rms(root * state.slack).max()),
                "lanes": len(objective),
            }

        self.job.log("admm", details)
        worst = np.maximum(np.maximum(block1_dual, block2_dual), primal)
        return (worst * schedule.outer < settings.inner_tolerance) | (schedule.inner >= settings.inner_rounds)

    def _outer_step(self, inner_done: Array, objective: Array, interference: Array) -> tuple[Array, Array | None]:
        """Retire the lanes that have converged and start a new outer iteration in the others whose inner loop is
        done. Return the flags of the lanes that go on, and the β that the new weights need."""
        if not inner_done.any():
            return np.zeros(len(inner_done), np.uint8), None
        job, schedule, settings = self.job, self.schedule, self.settings
        slack = _rms(np.sqrt(self.state.weight) * self.state.slack).max(2)
        scale = np.maximum(np.abs(objective), job.weights[schedule.lane].sum(1))
        steady = np.abs(objective - schedule.objective) <= settings.objective_tolerance * scale
        converged = inner_done & steady & (slack.max(1) < settings.outer_tolerance) & job.meets_floor()[schedule.lane]
        renew, sent = inner_done & ~converged, None
        grow = renew & (slack >= settings.omega * schedule.slack).all(1)
        if renew.any():
            lanes = where(renew)
            sent = rounded(
                interference[lanes] * (schedule.outer[lanes, None] <= LAST_REWEIGHTING), job.scenario.float32
            )
            achieved, growth = self.market.achieved[schedule.lane[lanes]], np.where(grow[lanes], settings.growth, 1.0)
            renewed = consensus.next_outer(take(self.state, lanes), achieved, widened(sent), growth, settings.delta)
            self.state = put(self.state, lanes, renewed)
            schedule.outer[lanes] += 1
            schedule.inner[lanes], schedule.objective[lanes], schedule.slack[lanes] = 0, objective[lanes], slack[lanes]
            schedule.least_interference[lanes] = np.maximum(1, interference[lanes] / 2)
        going = where(~converged)
        self.state, self.schedule = take(self.state, going), take(schedule, going)
        return (OUTER * renew + GROW * grow)[going], sent

    def _block1(self) -> Array:
        job, schedule = self.job, self.schedule
        problem = block1.Problem(
            consensus.block1_targets(self.state),
            self.state.inner_penalty,
            schedule.least_interference,
            np.maximum(job.weights[schedule.lane], 1e-6),
            job.floor[schedule.lane],
        )
        proposed = np.full_like(problem.targets, np.nan)
        if job.scenario.solver == "native":
            proposed, schedule.pull[:] = block1.solve(problem, schedule.pull)
            if np.isfinite(proposed).all():
                return proposed
        from vhetnet.coordinator.solvers.sca import ConicBlock1

        self._conic = self._conic or ConicBlock1(len(job.members), job.scenario.users)
        around = pair(*self.market.totals(schedule.lane))
        for row in np.flatnonzero(~np.isfinite(proposed).all((1, 2, 3))).tolist():
            proposed[row] = self._conic.solve(problem, row, around[row], job.scenario.solver)
            job.fallbacks += job.scenario.solver == "native"
        return proposed
