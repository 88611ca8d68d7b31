"""`price`: post a price for each user's signal and leakage, and move it toward the utility's gradient."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes, where
from vhetnet.common.maths.utility import elasticity, pair, totals
from vhetnet.common.wire.messages import Prices, Report, Start, rounded
from vhetnet.coordinator.job import Exchange, FloorMultiplier, Job

FLOOR_TOLERANCE = 0.005


class Market:
    """The prices (lanes, 2, users), c and μ, and what the stations last achieved (lanes, stations, 2, users)."""

    def __init__(self, job: Job) -> None:
        self.job, self.floor = job, FloorMultiplier(job)
        self.achieved = np.zeros((job.lanes, len(job.members), 2, job.scenario.users))
        self.prices = np.ones((job.lanes, 2, job.scenario.users))

    def hear(self, lanes: Lanes, reports: Sequence[Report], first: bool = False) -> tuple[Array, Array, Array]:
        """Take in a round's reports and offer its beams; return S, β and the objective."""
        for station, report in enumerate(reports):
            self.achieved[lanes, station] = report.achieved
            self.job.fallbacks += report.fallbacks
        if first:
            self.job.serve(self.achieved[:, :, 0].sum(1) > 0)
        signal, interference = self.totals(lanes)
        return signal, interference, self.job.offer(lanes, signal * signal / interference)[0]

    def totals(self, lanes: Lanes) -> tuple[Array, Array]:
        """S and β, with S = 1 for an unserved user: any value does, since its beams are 0."""
        signal, interference = totals(self.achieved[lanes])
        return np.where(self.job.weights[lanes] > 0, np.maximum(signal, 1e-30), 1), interference

    def pull(self, lanes: Lanes, sinr: Array) -> Array:
        """e: the elasticity, times the user's weight and the floor's multiplier."""
        return np.maximum(self.job.weights[lanes], 1e-6) * self.floor.values[lanes] * elasticity(sinr)

    def gradient(self, lanes: Lanes, signal: Array, interference: Array) -> Array:
        """The prices e/S and e/β at which the stations would stay where they are."""
        pull = self.pull(lanes, signal * signal / interference)
        return pair(pull / signal, pull / interference)

    def open(self) -> Exchange:
        """Start from the last epoch's prices, or else from local zero-forcing as if it leaked nothing."""
        job, everyone = self.job, slice(None)
        if "prices" in job.memory:
            self.prices, self.floor.values = job.memory["prices"], job.memory["floor"]
            return
        signal, _, _ = self.hear(everyone, (yield Start()), first=True)
        self.prices = self.gradient(everyone, signal, np.ones_like(signal))
        job.log("start")

    def trade(self, tolerance: float, most: int) -> Exchange:
        """Run rounds until the prices settle, lane by lane. Undamped they diverge; geometric means converge."""
        job = self.job
        running = np.ones(job.lanes, bool)
        while running.any() and not job.must_stop(job.round, most):
            lanes, first = where(running), job.best_sinr is None
            job.round += 1
            posted = rounded(self.prices[lanes].copy(), job.scenario.float32)
            reports = yield Prices(flags=job.flags(lanes), prices=posted)
            signal, interference, objective = self.hear(lanes, reports, first)
            unmet = self.floor.update(lanes, signal * signal / interference) if job.least_sinr else 0
            ratio = self.gradient(lanes, signal, interference) / posted
            self.prices[lanes] = posted * np.sqrt(ratio)
            error = self._error(lanes, ratio, signal * signal / interference)
            settled = (error < tolerance) & (unmet < FLOOR_TOLERANCE) & job.meets_floor()[lanes]
            running[lanes] = ~(settled | job.out_of_reach[lanes].any(1))
            job.log("price", lambda: {"objective": float(objective.mean()), "residual": float(error.max())})  # noqa: B023

    def _error(self, lanes: Lanes, ratio: Array, sinr: Array) -> Array:
        """The mean over users of e·ln²(gradient/price): about what is left to gain, per user."""
        weights = self.job.weights[lanes]
        return (weights * elasticity(sinr) * (np.log(ratio) ** 2).sum(1)).sum(1) / np.maximum(weights.sum(1), 1e-9)

    def remember(self) -> None:
        """Leave the prices to the next epoch, also when a deadline has cut this one short."""
        if self.job.out_of_reach.any():
            self.job.memory.clear()
        else:
            self.job.memory.update(prices=self.prices, floor=self.floor.values)


def solve(job: Job) -> Exchange:
    market, settings = Market(job), job.scenario.price
    yield from market.open()
    try:
        yield from market.trade(settings.tolerance, settings.max_rounds)
    finally:
        market.remember()
