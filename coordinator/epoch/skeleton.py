"""One epoch from the coordinator's side, with no socket: open, run the method's rounds, conclude, evaluate.

`EpochRun` has these steps for every method. What differs between a solve and a period of tracked frames is in a
`Procedure`. `converse` takes the steps in one go, and `Tracker` takes them as its frames arrive.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
from pydantic import ValidationError

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.maths.sinr import spectral_efficiency
from vhetnet.common.methods import find_method
from vhetnet.common.methods.registry import load_code
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Commit, Evaluate, Evaluation, Message, Status
from vhetnet.coordinator.epoch.opening import CarryOver, Opening, open_epoch
from vhetnet.coordinator.epoch.solve import EpochProblem, Limits, RoundLog, Solve
from vhetnet.coordinator.records.epoch_record import EpochRecord, RoundLine
from vhetnet.coordinator.records.sentences import missed_floor
from vhetnet.coordinator.roster.carriage import Carriage
from vhetnet.coordinator.roster.member import Exchange, Exchanges, Member, StationsLost, ask_all
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.scoring import quality
from vhetnet.coordinator.scoring.backhaul import add_backhaul
from vhetnet.coordinator.scoring.scorer import Score, score, wants_far_power

RoundListener = Callable[[RoundLine], None]


def converse(
    scenario: Scenario, members: Sequence[Member], epoch: int, carried: CarryOver, log: RoundListener | None = None
) -> Exchanges[EpochRecord]:
    """Run an epoch and return its record. When a station is lost, the others start over without it."""
    run = EpochRun(scenario, epoch, carried, log)
    while members:
        try:
            yield from run.open(members)
            while not run.finished:
                exchange = yield from run.next_round()
                run.take_replies(exchange, (yield exchange))
            return (yield from run.close())
        except StationsLost as loss:
            members = loss.left
            run.abandon()
    return {"epoch": epoch, "status": "failed", "rounds": run.rounds, "missing_stations": _missing(scenario, ())}


class Procedure(ABC):
    """What a kind of method does inside one epoch. It is started again for each attempt at that epoch."""

    opening: Opening

    def __init__(self, scenario: Scenario, epoch: int, carried: CarryOver) -> None:
        self.scenario, self.epoch, self.carried = scenario, epoch, carried
        self.finished = False
        """Whether this attempt has had its last round."""
        self.deadline = math.inf
        """When to stop waiting for replies, on the monotonic clock."""
        self.steers_frames = False
        """Whether the stations steer frames between the next requests and their replies."""
        self.prices_are_late = False
        """Whether the last requests repeat old prices, because the new ones are still on a simulated backhaul."""
        self.links_in_use: Array | None = None
        """A mask of the links over which data is sent, or None for all."""

    @property
    def status(self) -> Status:
        return "degraded" if len(self.opening.members) < len(self.scenario.cooperation.agents) else self.own_status()

    @property
    def may_evaluate(self) -> bool:
        return self.scenario.evaluate and all(member.hello.evaluates for member in self.opening.members)

    @property
    @abstractmethod
    def rounds(self) -> int:
        """The rounds of this attempt, up to that of the last requests."""

    @abstractmethod
    def own_status(self) -> Status:
        """The status of the beams, apart from any missing station."""

    @abstractmethod
    def start(self, log: RoundLog) -> None:
        """Begin an attempt with the stations of `opening`."""

    @abstractmethod
    def requests(self) -> Sequence[Message | None]:
        """Return each station's request for the next round, or None if it is not asked."""

    def next_requests(self) -> Exchanges[Sequence[Message | None]]:
        """Return `requests`, after any exchanges that have to come before them."""
        yield from ()
        return self.requests()

    def after_frame(self, frame: int) -> Exchanges[None]:
        """Take any exchanges that are due once a program has handed in this frame."""
        yield from ()

    @abstractmethod
    def take_replies(self, replies: list[Any]) -> None:
        """Take every station's reply to those requests. It is None for one that was not asked."""

    def stop(self) -> None:
        """End this attempt early, because the deadline has passed or a station is lost."""
        self.finished = True

    @abstractmethod
    def conclude(self, record: EpochRecord, started: float) -> Exchanges[None]:
        """See to it that the beams are released, and record how long that took and what is expected of them."""

    @abstractmethod
    def evaluate(self, record: EpochRecord) -> Exchanges[bool]:
        """Record what the users receive. Return whether the stations were asked for it."""


class EpochRun:
    """The steps of one epoch. Any of them may raise `StationsLost`; `abandon` and `open` then begin a new attempt."""

    def __init__(self, scenario: Scenario, epoch: int, carried: CarryOver, log: RoundListener | None = None) -> None:
        self._scenario, self._epoch, self._carried, self._log = scenario, epoch, carried, log
        method = find_method(scenario.method)
        kind = load_code(method.coordinator_code) if method.frame_by_frame else SolveOnce
        self.procedure: Procedure = kind(scenario, epoch, carried)
        self._earlier_rounds, self._attempting, self._started = 0, False, 0.0
        self._started_on_backhaul = 0.0

    @property
    def rounds(self) -> int:
        """The rounds of all attempts so far."""
        return self._earlier_rounds + (self.procedure.rounds if self._attempting else 0)

    @property
    def finished(self) -> bool:
        return self.procedure.finished

    @property
    def backhaul_seconds(self) -> float:
        """The simulated time since the first attempt was opened."""
        return self._carried.clock.now - self._started_on_backhaul

    def open(self, members: Sequence[Member]) -> Exchanges[None]:
        self.procedure.opening = yield from open_epoch(self._scenario, members, self._epoch, self._carried)
        if not self._started:
            self._started, self._started_on_backhaul = time.perf_counter(), self._carried.clock.now
        self.procedure.finished, self._attempting = False, True
        self.procedure.start(RoundLog(self._log, self._earlier_rounds))

    def next_round(self) -> Exchanges[Exchange]:
        """Return the next round's exchange. If frames have passed, look first for the users whom nobody had heard."""
        procedure, members = self.procedure, self.procedure.opening.members
        if procedure.steers_frames and procedure.rounds and len(procedure.opening.serving.unheard):
            procedure.opening = yield from open_epoch(self._scenario, members, self._epoch, self._carried)
            if len(procedure.opening.members) < len(members):
                raise StationsLost(procedure.opening.members)
        requests = yield from procedure.next_requests()
        asked = [member for member, request in zip(members, requests, strict=True) if request is not None]
        return Exchange(
            asked, [request for request in requests if request is not None], self.rounds, procedure.deadline
        )

    def take_replies(self, exchange: Exchange, replies: list[Any]) -> None:
        members = self.procedure.opening.members
        by_name = {member.name: reply for member, reply in zip(exchange.members, replies, strict=True)}
        lost = {name for name, reply in by_name.items() if reply is None}
        if not lost:
            self.procedure.take_replies([by_name.get(member.name) for member in members])
        elif time.monotonic() >= exchange.deadline:
            self.procedure.stop()
        else:
            raise StationsLost([member for member in members if member.name not in lost])

    def abandon(self) -> None:
        if self._attempting:
            self.procedure.stop()
        self._earlier_rounds, self._attempting = self.rounds, False
        self._carried.warm_start.clear()

    def close(self) -> Exchanges[EpochRecord]:
        scenario, procedure, opening = self._scenario, self.procedure, self.procedure.opening
        record: EpochRecord = {
            "epoch": self._epoch,
            "rounds": self.rounds,
            "status": procedure.status,
            "solve_seconds": time.perf_counter() - self._started,
            "fallbacks": 0,
            "missing_stations": _missing(scenario, opening.members),
            "se": None,
            "pf": None,
            "sinr_kind": None,
            "surrogate": None,
            "design": None,
            "infeasible_users": [],
        }
        opening.describe_in(record, self._carried)
        yield from procedure.conclude(record, self._started)
        if self._carried.clock.is_used:
            record.setdefault("backhaul_seconds", self.backhaul_seconds)
            record["resent_bytes"] = self._carried.clock.take_resent()
        evaluated = yield from procedure.evaluate(record)
        if (missed := missed_floor(record, scenario.min_sinr_db)) is not None:
            record["warnings"] = [*record.get("warnings", ()), missed]
        add_backhaul(record, scenario, opening.members, opening.serving, procedure.links_in_use)
        if not opening.serving.dense:
            record["neighbours"] = quality.neighbour_facts(scenario, opening.members, opening.serving, evaluated)
        return record


class SolveOnce(Procedure):
    """Solves the channel of the opening with the method's generator of rounds, and commits the best beams."""

    @property
    def rounds(self) -> int:
        return self._solve.round

    def own_status(self) -> Status:
        return "infeasible" if self._infeasible().any() else self._solve.limits.reached or "converged"

    def start(self, log: RoundLog) -> None:
        scenario, warm_start = self.scenario, self.carried.warm_start
        if not scenario.run.warm_start:
            warm_start.clear()
        self.deadline = time.monotonic() + (scenario.run.deadline_s or math.inf)
        problem = EpochProblem(scenario, self.opening.members, self.opening.serving)
        self._solve = Solve(problem, warm_start, Limits(self.deadline), log)
        self._method = find_method(scenario.method)
        self._exchange = load_code(self._method.coordinator_code)(self._solve)
        self.take_replies(None)

    def requests(self) -> Sequence[Message | None]:
        return [self._next] * len(self.opening.members) if isinstance(self._next, Message) else self._next

    def take_replies(self, replies: list[Any] | None) -> None:
        try:
            self._next: Message | Sequence[Message | None] = self._exchange.send(replies)
        except StopIteration:
            self.finished = True
        except ValidationError:
            raise VhetnetError("the method has diverged; check every channel's units, or try --method price") from None

    def stop(self) -> None:
        self._solve.limits.reached, self.finished = "deadline", True
        self._exchange.close()

    def conclude(self, record: EpochRecord, started: float) -> Exchanges[None]:
        solve, designed_for = self._solve, self._solve.problem.weights > 0
        self.links_in_use = solve.carriage.links
        yield from self._commit(record["status"], solve.carriage)
        record["time_to_beams_seconds"], record["fallbacks"] = time.perf_counter() - started, solve.fallbacks
        record.update(solve.counters)
        if solve.warnings:
            record["warnings"] = [*record.get("warnings", ()), *solve.warnings]
        record["unserved"] = quality.unserved(self.scenario, designed_for)
        record["infeasible_users"] = quality.users_in(self._infeasible())
        if solve.best.sinr is not None:
            record["design"] = quality.designed(self.scenario, solve.best.sinr, designed_for)
            quality.add_objective(record, self.scenario, spectral_efficiency(solve.best.sinr), designed_for)
            if self._method.optimizes == "surrogate":
                record["surrogate"] = record["design"]

    def evaluate(self, record: EpochRecord) -> Exchanges[bool]:
        """Record the true figures, and those on the air where the channel moves."""
        scenario, members, serving = self.scenario, self.opening.members, self.opening.serving
        scored = (yield from score_beams(scenario, members, serving)) if self.may_evaluate else None
        if scored is None:
            return self.may_evaluate
        reached, self.links_in_use = self._counted(scored.reached), scored.links_in_use
        quality.add_evaluation(record, scenario, members, scored, reached)
        if all(ready.knows_later for ready in self.opening.ready):
            age_s = self._age_on_air(record)
            if (on_air := (yield from score_beams(scenario, members, serving, age_s))) is not None:
                record["on_air"] = quality.on_air(scenario, on_air, reached, age_s)
        return True

    def pf_so_far(self) -> Exchanges[float]:
        """The true PF, were the solve to end with the round that has just been logged. The solve can go on."""
        scenario, members, carriage = self.scenario, self.opening.members, copy(self._solve.carriage)
        carriage.cut_short()
        yield from self._commit("round_limit", carriage)
        scored = yield from score_beams(scenario, members, self.opening.serving)
        assert scored is not None
        return quality.true_pf(scenario, scored, self._counted(scored.reached))

    def _commit(self, status: Status, carriage: Carriage) -> Exchanges[None]:
        each = zip(self._solve.pending_flags(), carriage.for_agents(), strict=True)
        yield from ask_all(
            self.opening.members, [Commit(flags=flags, status=status, carries=own) for flags, own in each]
        )

    def _counted(self, reached: Array) -> Array:
        """A user that the method has designed for counts, whatever its beam."""
        if self._solve.best.sinr is None or reached.all():
            return reached
        designed_for = self._solve.problem.weights[np.arange(len(reached)) // self.scenario.subcarrier_group] > 0
        return np.asarray(reached | (designed_for & quality.in_use(reached)[:, None]))

    def _age_on_air(self, record: EpochRecord) -> float:
        """Over sockets the backhaul is part of the measured time. In memory its simulated time stands for that."""
        if self.scenario.air.delay_s is not None:
            return self.scenario.air.delay_s
        if self.carried.in_memory and "backhaul_seconds" in record:
            return record["backhaul_seconds"]
        return record["time_to_beams_seconds"]

    def _infeasible(self) -> Array:
        """Return a mask of the users whose floor is out of reach, which it always is for the unserved."""
        solve, problem = self._solve, self._solve.problem
        infeasible = np.isin(np.arange(problem.layers), solve.infeasible_users)
        if not problem.goal.least_sinr or not self._method.optimizes:
            return infeasible
        missed = problem.weights == 0
        if solve.best.sinr is not None:
            missed |= solve.floor_out_of_reach[:, None] & (solve.best.sinr < problem.goal.least_sinr)
        return infeasible | missed[quality.in_use(problem.weights > 0)].any(0)


def score_beams(
    scenario: Scenario, members: Sequence[Member], serving: ServingMap, after_s: float | None = None
) -> Exchanges[Score | None]:
    """Score the committed beams on their own channel, or on the one `after_s` later; None if that is not known."""
    replies = yield from ask_all(members, Evaluate(after_s=after_s, far_power=wants_far_power(scenario, members)))
    if not all(isinstance(reply, Evaluation) for reply in replies):
        return None
    return score(scenario, members, replies, serving)


def _missing(scenario: Scenario, members: Sequence[Member]) -> list[str]:
    present = {member.name for member in members}
    return [agent.name for agent in scenario.cooperation.agents if agent.name not in present]
