"""One solve of a channel that stands still, as the coordinator's side of a method sees it.

A lane is a subcarrier that is solved. Arrays are (lanes, streams) unless their description says
otherwise; a user with one antenna has one stream.
"""

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from vhetnet.common.arrays import Array, every
from vhetnet.common.maths.batch import Lanes, mean
from vhetnet.common.maths.sinr import decibels
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import ACTIVE, KEEP, Message
from vhetnet.common.wire.quantizer import quantizer_of
from vhetnet.coordinator.records.epoch_record import Counters, RoundDetails, RoundLine
from vhetnet.coordinator.roster.carriage import Carriage
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap

ALL_LANES = slice(None)
Exchange = Generator[Message | list[Message], list[Any], None]
"""A method yields one request for all stations, or one for each, and is sent their replies in order."""
FLOOR_MARGIN = 10 ** (0.03 / 10)
"""Methods aim this far above the floor, so that an iterate near the aim meets the floor itself."""
COST_PER_DB_MISSED = 10
"""Among beams that miss the floor, each dB that a user lacks weighs this much against the objective."""
FLOOR_TOLERANCE = 0.005
"""The tolerance on |ln(γ_min/γ)| of a user whose floor binds."""
OUT_OF_REACH = 1e6
"""A floor whose multiplier passes this cannot be met."""


class EpochProblem:
    """What is to be solved in one epoch: for which stations and users, and to what end."""

    weights: Array
    """The weight of each stream's user, or 0 if no station reaches it."""
    floor: Array
    """The SINR to aim for at least, or 0."""

    def __init__(self, scenario: Scenario, members: Sequence[Member], serving: ServingMap) -> None:
        self.scenario, self.members, self.serving = scenario, members, serving
        self.lanes, self.streams = members[0].lanes, scenario.streams
        self.objective = scenario.objective_over(members[0].hello.subcarriers, scenario.subcarrier_group)
        self._given_weights = scenario.stream_map.for_streams(np.full(scenario.users, scenario.weights or 1.0))
        self.least_sinr = 0.0 if scenario.min_sinr_db is None else 10 ** (scenario.min_sinr_db / 10)
        self.serve(np.ones((self.lanes, self.streams), bool))

    def serve(self, reached: Array) -> None:
        """Leave the users whom no station reaches out of the objective and the floor."""
        self.weights, self.floor = reached * self._given_weights, reached * (self.least_sinr * FLOOR_MARGIN)


class Offer(NamedTuple):
    """How the beams that were just offered compare with the earlier ones, for each of their lanes."""

    objective: Array
    better: Array  # a mask of those whose beams are the best so far


class BestBeams:
    """The scores of each lane's best beams so far. The beams themselves stay at the stations.

    Beams that meet the floor beat all that do not, which are ranked mainly by how far they miss it.
    """

    def __init__(self, problem: EpochProblem) -> None:
        self._problem = problem
        self.sinr: Array | None = None
        """The SINR of the best beams, or None until some are offered."""
        self.meets_floor = np.zeros(problem.lanes, bool)
        """The lanes that have had beams which meet the floor, as all beams do if there is none."""
        self._score = np.full(problem.lanes, -np.inf)
        self._objective = np.zeros(problem.lanes)  # of the best beams; without a floor it is the score
        self._news = np.zeros(problem.lanes, bool)

    def offer(self, lanes: Lanes, sinr: Array) -> Offer:
        """Score the lanes' new beams by their SINR."""
        problem = self._problem
        score = objective = problem.objective.value(sinr, problem.weights[lanes])
        if problem.least_sinr:
            lacking_db = np.maximum(10 * math.log10(problem.least_sinr) - decibels(sinr), 0)
            missed_db = lacking_db.sum(1, where=problem.weights[lanes] > 0)
            score, meets_floor = objective - COST_PER_DB_MISSED * missed_db, missed_db == 0
            better = np.where(meets_floor == self.meets_floor[lanes], score > self._score[lanes], meets_floor)
            self.meets_floor[lanes] |= meets_floor
        else:
            better = score > self._score[lanes]
            if not every(self.meets_floor):
                self.meets_floor[lanes] |= better
        if self.sinr is None:
            self.sinr = np.zeros(problem.weights.shape)
        if every(better):
            self.sinr[lanes], self._score[lanes], self._objective[lanes] = sinr, score, objective
        else:
            self.sinr[lanes] = np.where(better[:, None], sinr, self.sinr[lanes])
            self._score[lanes] = np.where(better, score, self._score[lanes])
            self._objective[lanes] = np.where(better, objective, self._objective[lanes])
        self._news[lanes] = better
        return Offer(objective, better)

    def forget(self) -> None:
        """Rank the next beams as if they were the first, since the problem has changed."""
        self._score[:], self.meets_floor[:] = -np.inf, False

    def take_news(self) -> Array:
        """A mask of the lanes whose last beams are the best, unless an earlier call has already said so."""
        news, self._news = self._news, np.zeros(len(self._news), bool)
        return news

    def mean_objective(self) -> float | None:
        return None if self.sinr is None else mean(self._objective)


class FloorMultiplier:
    """m ≥ 1 on each user's weight, raised while the user is below the floor: m ← max(1, m·(γ_min/γ)^step).

    The step starts at 1/2 and grows while m rises to no effect, so that a floor just out of reach shows soon.
    """

    def __init__(self, problem: EpochProblem, best: BestBeams) -> None:
        self._problem, self._best = problem, best
        shape = problem.lanes, problem.streams
        self.values = np.ones(shape)
        self.out_of_reach = np.zeros(shape, bool)
        self._step, self._miss = np.full(shape, 0.5), np.zeros(shape)

    def update(self, lanes: Lanes, sinr: Array) -> Array | float:
        """Return how far each lane is from complementary slackness, as |ln(γ_min/γ)|."""
        if not self._problem.least_sinr:
            return 0.0
        miss = (decibels(self._problem.floor[lanes]) - decibels(sinr)) * (np.log(10) / 10)
        previous = self._miss[lanes]
        stuck = (previous > 0) & (np.abs(miss - previous) < 0.1 * previous)
        self._step[lanes] = step = np.where(
            stuck, 1.3 * self._step[lanes], np.where(miss * previous > 0, self._step[lanes], 0.5)
        )
        self._miss[lanes] = miss
        self.values[lanes] = values = np.maximum(1, self.values[lanes] * np.exp(np.clip(step * miss, -1, 1)))
        hopeless = (values > OUT_OF_REACH).any(1) & ~self._best.meets_floor[lanes]
        self.out_of_reach[lanes] = hopeless[:, None] & (miss > 0) & (values > OUT_OF_REACH**0.5)
        return np.abs(miss).max(1, where=values > 1, initial=0)

    def ends(self, lanes: Lanes, settled: Array, floor_error: Array | float) -> Array:
        """A mask of the lanes that are done: their prices have `settled` with the floor met, or it is out of reach."""
        if not self._problem.least_sinr:
            return settled
        met = (floor_error < FLOOR_TOLERANCE) & self._best.meets_floor[lanes]
        return (settled & met) | self.out_of_reach[lanes].any(1)


@dataclass
class Limits:
    """What ends a solve before it converges: its deadline, or a limit on its rounds."""

    deadline: float  # on the monotonic clock; infinite if there is none
    reached: Literal["deadline", "round_limit"] | None = None

    def must_stop(self, done: int, most: int) -> bool:
        """Whether another round is forbidden, after `done` of them."""
        if time.monotonic() >= self.deadline:
            self.reached = "deadline"
        elif done >= most:
            self.reached = "round_limit"
        return self.reached is not None


@dataclass
class WarmStart:
    """What one solve leaves to the next. Each method lays the prices out in its own way."""

    prices: Array | None = None
    floor_multipliers: Array | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # whatever a user's own method keeps

    def clear(self) -> None:
        vars(self).update(vars(WarmStart()))


class RoundLog:
    """Writes the lines of rounds.jsonl. `earlier_rounds` are those of attempts at this epoch that lost a station."""

    def __init__(self, listener: Callable[[RoundLine], None] | None, earlier_rounds: int = 0) -> None:
        self._listener, self._earlier_rounds = listener, earlier_rounds
        self.listening = listener is not None
        self._started = self._last_written = time.perf_counter()

    def write(self, number: int, stage: str, best_objective: float | None, details: RoundDetails) -> None:
        if self._listener is None:
            return
        now = time.perf_counter()
        self._listener(
            {
                "round": self._earlier_rounds + number,
                "stage": stage,
                "objective": best_objective,
                "best_objective": best_objective,
                **details,
                "seconds": now - self._last_written,
                "elapsed": now - self._started,
            }
        )
        self._last_written = now


class Solve:
    """All that a method is given for one solve, and the counts that it keeps."""

    def __init__(self, problem: EpochProblem, warm_start: WarmStart, limits: Limits, log: RoundLog) -> None:
        self.problem, self.scenario, self.warm_start, self.limits = problem, problem.scenario, warm_start, limits
        self.quantizer = quantizer_of(problem.scenario)
        self.best = BestBeams(problem)
        self.floor = FloorMultiplier(problem, self.best)
        self.carriage = Carriage(problem.scenario, problem.members, problem.serving)
        self.round = 0
        self.fallbacks = 0  # how often a conic solver stood in for a native one
        self.counters: Counters = {}
        self._log = log

    def flags(self, active: Lanes | None = None, extra: Array | int = 0) -> bytes:
        """The flags of the next request. They tell the agents, once, which of the last beams to keep."""
        news = self.best.take_news()
        if active is ALL_LANES and isinstance(extra, int):
            return news.tobytes().translate(bytes((ACTIVE | extra, ACTIVE | extra | KEEP)).ljust(256))
        flags = news.view(np.uint8) * np.uint8(KEEP)
        if active is not None:
            flags[active] |= ACTIVE | extra
        return flags.tobytes()

    def log_round(self, stage: str, details: Callable[[], RoundDetails] | None = None) -> None:
        """Write the line of the round just finished. `details` runs only if someone is listening."""
        if self._log.listening:
            self._log.write(self.round, stage, self.best.mean_objective(), details() if details else {})


def no_exchange(_: Solve) -> Exchange:
    """The coordinator's side of `local-rzf` and `mrt`, under which each station decides alone."""
    yield from ()
