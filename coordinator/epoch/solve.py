"""One solve of a channel that stands still, as the coordinator's side of a method sees it.

A lane is a subcarrier that is solved. Arrays are (lanes, layers) unless their description says
otherwise; a user with one antenna has one layer.
"""

import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import ACTIVE, KEEP, Message
from vhetnet.common.wire.quantizer import quantizer_of
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.records.epoch_record import Counters, RoundDetails, RoundLine
from vhetnet.coordinator.roster.carriage import Carriage
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap

ALL_LANES = slice(None)
MethodRounds = Generator[Message | Sequence[Message | None], list[Any], None]
"""A method yields one request for all stations, or one for each, and is sent their replies in order.

A station whose request is None is not asked, and its reply is None. The stations' opening report is round 0.
"""


class EpochProblem:
    """What is to be solved in one epoch: for which stations and users, and to what end."""

    weights: Array
    """The weight of each layer's user, or 0 if no station reaches it."""

    def __init__(self, scenario: Scenario, members: Sequence[Member], serving: ServingMap) -> None:
        self.scenario, self.members, self.serving = scenario, members, serving
        self.lanes, self.layers = members[0].lanes, scenario.layers
        self.objective = scenario.objective_over(members[0].hello.subcarriers, scenario.subcarrier_group)
        self._given_weights = scenario.layer_map.for_layers(np.full(scenario.users, scenario.weights or 1.0))
        self.goal = Goal(self.objective, 0.0 if scenario.min_sinr_db is None else 10 ** (scenario.min_sinr_db / 10))
        self.serve(np.ones((self.lanes, self.layers), bool))

    def serve(self, reached: Array) -> None:
        """Leave the users whom no station reaches out of the objective and the floor."""
        self.weights = reached * self._given_weights


class Offer(NamedTuple):
    """How the beams that were just offered rank, for each of their lanes."""

    score: Array
    objective: Array
    better: Array  # a mask of those whose beams are the best so far


class BestBeams:
    """The ranks of each lane's best beams so far. The beams themselves stay at the stations."""

    def __init__(self, problem: EpochProblem) -> None:
        self._problem = problem
        self.sinr: Array | None = None
        """The SINR of the best beams, or None until some are offered."""
        self._score, self._objective = np.full(problem.lanes, -np.inf), np.zeros(problem.lanes)
        self._news = np.zeros(problem.lanes, bool)

    @property
    def meets_floor(self) -> Array:
        """A mask of the lanes that have had beams which meet the floor, as all beams do if there is none."""
        return self._problem.goal.meets_floor(self._score)

    def offer(self, lanes: Lanes, sinr: Array) -> Offer:
        """Rank the lanes' new beams by their SINR."""
        rank = self._problem.goal.rank(sinr, self._problem.weights[lanes])
        self._news[lanes] = better = rank.score > self._score[lanes]
        if self.sinr is None:
            self.sinr = np.zeros(self._problem.weights.shape)
        improved = np.arange(len(self._news))[lanes][better]
        self.sinr[improved], self._score[improved] = sinr[better], rank.score[better]
        self._objective[improved] = rank.objective[better]
        return Offer(*rank, better)

    def forget(self) -> None:
        """Rank the next beams as if they were the first, since the problem has changed."""
        self._score[:] = -np.inf

    @property
    def news(self) -> Array:
        return self._news

    def take_news(self) -> Array:
        """A mask of the lanes whose last beams are the best, unless an earlier call has already said so."""
        news, self._news = self._news, np.zeros(len(self._news), bool)
        return news

    def mean_objective(self) -> float | None:
        return None if self.sinr is None else float(self._objective.mean())


@dataclass
class Limits:
    """What ends a solve before it converges: its deadline, a limit on its rounds, or a solver's breakdown."""

    deadline: float  # on the monotonic clock; infinite if there is none
    reached: Literal["deadline", "round_limit", "degraded"] | None = None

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
        self.floor_out_of_reach = np.zeros(problem.lanes, bool)
        self.infeasible_users: Sequence[int] = ()
        """Those that a user's own method names. For ours they are the users under a floor that is out of reach."""
        self.warnings: list[str] = []
        self.carriage = Carriage(problem.scenario, problem.members, problem.serving)
        self.round = 0
        self.fallbacks = 0  # how often a conic solver stood in for a native one
        self.counters: Counters = {}
        self._log = log
        self._untold = np.zeros((len(problem.members), problem.lanes), np.uint8)  # flags that each has yet to get

    def flags(self, active: Lanes | None = None, extra: Array | int = 0) -> bytes:
        """The flags of the next request. They tell the agents, once, which of the last beams to keep."""
        news = self.best.take_news()
        flags = news.view(np.uint8) * np.uint8(KEEP)
        if active is not None:
            flags[active] |= ACTIVE | extra
        return flags.tobytes()

    def flags_for(self, asked: Sequence[bool]) -> list[bytes]:
        """Each station's flags. One that is not asked keeps its beams meanwhile, so it can be told later."""
        self._untold |= np.frombuffer(self.flags(), np.uint8)
        flags = [own.tobytes() for own in self._untold]
        self._untold[np.array(asked)] = 0
        return flags

    def pending_flags(self) -> list[bytes]:
        """What `flags_for` would tell each station now. It is still to be told."""
        return [own.tobytes() for own in self._untold | self.best.news * np.uint8(KEEP)]

    def log_round(self, stage: str, details: Callable[[], RoundDetails] | None = None) -> None:
        """Write the line of the round just finished. `details` runs only if someone is listening."""
        if self._log.listening:
            self._log.write(self.round, stage, self.best.mean_objective(), details() if details else {})
