"""One solve as a method's coordinator half sees it: the problem, the best beams so far, and the round log."""

import math
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.utility import decibels, fairness
from vhetnet.common.methods import METHODS
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import ACTIVE, KEEP, Message, Status
from vhetnet.coordinator.member import Member

Exchange = Generator[Message | list[Message], list[Any], None]
"""A coordinator half yields one request for all stations, or one for each, and is sent their replies in order."""

FLOOR_MARGIN = 10 ** (0.03 / 10)
"""Methods aim this far above the floor, so that an iterate near the aim meets the floor itself."""
OUT_OF_REACH = 1e6
"""A floor whose multiplier passes this cannot be met."""


class Job:
    """Arrays are (lanes, users) unless said. `memory` is what the last epoch left for a warm start."""

    def __init__(
        self,
        scenario: Scenario,
        members: Sequence[Member],
        memory: dict[str, Any],
        deadline: float,
        log: Callable[[dict[str, Any]], None] | None,
        earlier_rounds: int = 0,
    ) -> None:
        self.scenario, self.members, self.memory, self.deadline, self._log = scenario, members, memory, deadline, log
        self.earlier_rounds = earlier_rounds  # of attempts at this epoch that lost a station
        self.optimizes, self.lanes = METHODS[scenario.method].optimizes, members[0].lanes
        self.lane_of_subcarrier = np.arange(members[0].hello.subcarriers) // scenario.subcarrier_group
        shape = self.lanes, scenario.users
        self.least_sinr = 0.0 if scenario.min_sinr_db is None else 10 ** (scenario.min_sinr_db / 10)
        self.serve(np.ones(shape, bool))
        self.round, self.fallbacks = 0, 0
        self.counters: dict[str, int] = {}
        self.limit: Status | None = None
        self.out_of_reach = np.zeros(shape, bool)
        self.best_sinr: Array | None = None
        self._best_merit = np.full(self.lanes, -np.inf)
        self._keep = np.zeros(self.lanes, np.uint8)
        self._started = self._last_logged = time.perf_counter()

    def serve(self, reached: Array) -> None:
        """Leave the users whom no station reaches out of the objective and the floor."""
        self.weights = reached * np.array(self.scenario.weights or 1.0)
        self.floor = reached * self.least_sinr * FLOOR_MARGIN

    def offer(self, lanes: Lanes, sinr: Array) -> tuple[Array, Array]:
        """Score the lanes' new beams; return their objective, and a mask of those that are the best so far.

        Beams that meet the floor beat all that do not, which are ranked by how far they miss it.
        """
        objective = merit = fairness(sinr, self.weights[lanes])
        if self.least_sinr:
            missed = (np.maximum(10 * math.log10(self.least_sinr) - decibels(sinr), 0) * (self.weights[lanes] > 0)).sum(
                1
            )
            merit = np.where(missed > 0, objective - 1e9 - 10 * missed, objective)
        better = merit > self._best_merit[lanes]
        if self.best_sinr is None:
            self.best_sinr = np.zeros_like(self.weights)
        self.best_sinr[lanes] = np.where(better[:, None], sinr, self.best_sinr[lanes])
        self._best_merit[lanes] = np.fmax(merit, self._best_merit[lanes])
        self._keep[lanes] = KEEP * better
        return objective, better

    def meets_floor(self) -> Array:
        """Which lanes have had beams that meet the floor."""
        return self._best_merit > -5e8

    def flags(self, active: Lanes | None = None, extra: Array | int = 0) -> bytes:
        """The flags of the next request. They tell the agents, once, which of the last beams to keep."""
        flags, self._keep = self._keep, np.zeros(self.lanes, np.uint8)
        if active is not None:
            flags[active] |= np.uint8(ACTIVE) | np.asarray(extra, np.uint8)
        return flags.tobytes()

    def must_stop(self, done: int, most: int) -> bool:
        """Whether the deadline or the limit on rounds forbids another one."""
        if time.monotonic() >= self.deadline:
            self.limit = "deadline"
        elif done >= most:
            self.limit = "round_limit"
        return self.limit is not None

    def log(self, stage: str, details: Callable[[], dict[str, Any]] = dict) -> None:
        """Write the line of the round just finished. `details` runs only if someone is listening."""
        if self._log is None:
            return
        now = time.perf_counter()
        best = None if self.best_sinr is None else float(fairness(self.best_sinr, self.weights).mean())
        line = {
            "round": self.earlier_rounds + self.round,
            "stage": stage,
            "objective": best,
            "best_objective": best,
            **details(),
        }
        self._log(line | {"seconds": now - self._last_logged, "elapsed": now - self._started})
        self._last_logged = now


class FloorMultiplier:
    """m ≥ 1 on each user's weight, raised while the user is below the floor: m ← max(1, m·(γ_min/γ)^step).

    The step starts at 1/2 and grows while m rises to no effect, so that a floor just out of reach shows soon.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self.values = np.ones_like(job.weights)
        self._step, self._miss = np.full_like(job.weights, 0.5), np.zeros_like(job.weights)

    def update(self, lanes: Lanes, sinr: Array) -> Array:
        """Return how far each lane is from complementary slackness, as |ln(γ_min/γ)|."""
        miss = (decibels(self._job.floor[lanes]) - decibels(sinr)) * (np.log(10) / 10)
        previous = self._miss[lanes]
        stuck = (previous > 0) & (np.abs(miss - previous) < 0.1 * previous)
        self._step[lanes] = step = np.where(
            stuck, 1.3 * self._step[lanes], np.where(miss * previous > 0, self._step[lanes], 0.5)
        )
        self._miss[lanes] = miss
        self.values[lanes] = values = np.maximum(1, self.values[lanes] * np.exp(np.clip(step * miss, -1, 1)))
        hopeless = (values > OUT_OF_REACH).any(1) & ~self._job.meets_floor()[lanes]
        self._job.out_of_reach[lanes] = hopeless[:, None] & (miss > 0) & (values > OUT_OF_REACH**0.5)
        return np.abs(miss * (values > 1)).max(1)
