"""One epoch from the coordinator's side, with no socket: open, solve, commit, evaluate."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
from pydantic import ValidationError

from vhetnet.common.errors import VhetnetError
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import spectral_efficiency
from vhetnet.common.methods import find_method
from vhetnet.common.methods.registry import load_code
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Commit, Evaluate, Evaluation, Status
from vhetnet.coordinator.epoch.opening import Opening, open_epoch
from vhetnet.coordinator.epoch.session import Session
from vhetnet.coordinator.records.epoch_record import EpochRecord, NeighbourFacts, RoundLine
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.roster.turn import StationsLost, Turn, Turns, answering, ask_all
from vhetnet.coordinator.scoring import quality
from vhetnet.coordinator.scoring.evaluation import Score, score
from vhetnet.coordinator.scoring.neighbour_evaluation import score_neighbourhoods, wants_far_power
from vhetnet.coordinator.solve import Limits, Problem, RoundLog, Solve


def converse(
    scenario: Scenario,
    members: Sequence[Member],
    epoch: int,
    session: Session,
    log: Callable[[RoundLine], None] | None = None,
) -> Turns[EpochRecord]:
    """Run an epoch and return its record. When a station is lost, the others start over without it."""
    method = find_method(scenario.method)
    if method.frame_by_frame:
        return (yield from load_code(method.coordinator_code)(scenario, members, epoch, session, log))
    rounds, started = 0, None
    while members:
        try:
            opening = yield from open_epoch(scenario, members, epoch, session)
            started = started or time.perf_counter()
            if not scenario.run.warm_start:
                session.warm_start.clear()
            limits = Limits(deadline=time.monotonic() + (scenario.run.deadline_s or math.inf))
            problem = Problem(scenario, opening.members, opening.neighbourhoods)
            solve = Solve(problem, session.warm_start, limits, RoundLog(log, rounds))
            try:
                yield from _optimize(solve, rounds)
            finally:
                rounds += solve.round
            record = yield from _commit(solve, epoch, rounds, started)
            yield from _add_quality(record, solve, opening)
            opening.describe_in(record, session)
            return record
        except StationsLost as loss:
            members = loss.left
            session.warm_start.clear()
    return failed_epoch(scenario, epoch, rounds)


def failed_epoch(scenario: Scenario, epoch: int, rounds: int = 0) -> EpochRecord:
    return {"epoch": epoch, "status": "failed", "rounds": rounds, "missing_stations": missing_stations(scenario, ())}


def missing_stations(scenario: Scenario, members: Sequence[Member]) -> list[str]:
    present = {member.name for member in members}
    return [station.name for station in scenario.stations if station.name not in present]


def evaluate(
    scenario: Scenario, members: Sequence[Member], neighbourhoods: Neighbourhoods | None, after_s: float | None = None
) -> Turns[Score | None]:
    """Score the committed beams on their own channel, or on the one `after_s` later; None if that is not known."""
    replies = yield from ask_all(members, Evaluate(after_s=after_s, far_power=wants_far_power(scenario, members)))
    if not all(isinstance(reply, Evaluation) for reply in replies):
        return None
    if neighbourhoods is None:
        return score(scenario, members, replies)
    return score_neighbourhoods(scenario, members, replies, neighbourhoods)


def _optimize(solve: Solve, earlier_rounds: int) -> Turns[None]:
    """Drive the method to its end or to the deadline."""
    members, deadline = solve.problem.members, solve.limits.deadline
    method = load_code(find_method(solve.scenario.method).coordinator_code)(solve)
    try:
        requests = next(method)
        while True:
            each = requests if isinstance(requests, list) else [requests] * len(members)
            replies = yield Turn(members, each, earlier_rounds + solve.round, deadline)
            if all(reply is not None for reply in replies):
                requests = method.send(replies)
            elif time.monotonic() >= deadline:
                solve.limits.reached = "deadline"
                return
            else:
                raise StationsLost(answering(members, replies))
    except StopIteration:
        return
    except ValidationError:
        raise VhetnetError("the method has diverged; check every channel's units, or try --method price") from None
    finally:
        method.close()


def _commit(solve: Solve, epoch: int, rounds: int, started: float) -> Turns[EpochRecord]:
    """Have the stations release their beams. Return the record, as far as it needs no evaluation."""
    members, infeasible = solve.problem.members, _infeasible(solve)
    status: Status = solve.limits.reached or "converged"
    if len(members) < len(solve.scenario.stations):
        status = "degraded"
    elif infeasible.any():
        status = "infeasible"
    solve_seconds = time.perf_counter() - started
    yield from ask_all(members, Commit(flags=solve.flags(), status=status))
    return {
        "epoch": epoch,
        "rounds": rounds,
        "status": status,
        **solve.counters,
        "solve_seconds": solve_seconds,
        "time_to_beams_seconds": time.perf_counter() - started,
        "fallbacks": solve.fallbacks,
        "missing_stations": missing_stations(solve.scenario, members),
        "se": None,
        "pf": None,
        "sinr_kind": None,
        "surrogate": None,
        "design": None,
        "unserved": quality.users_in(~solve.problem.weights.any(0)),
        "infeasible_users": quality.users_in(infeasible),
    }


def _infeasible(solve: Solve) -> Array:
    """The users whose floor is out of reach, which it always is for the unserved."""
    problem = solve.problem
    if not problem.least_sinr or not find_method(solve.scenario.method).optimizes:
        return np.zeros(problem.users, bool)
    reached = problem.weights > 0
    return np.asarray((solve.floor.out_of_reach | ~reached)[quality.in_use(reached)].any(0))


def _add_quality(record: EpochRecord, solve: Solve, opening: Opening) -> Turns[None]:
    """What the method believes it has reached; the true figures; and those on the air, where the channel moves."""
    scenario, members, neighbourhoods = solve.scenario, opening.members, opening.neighbourhoods
    designed_for = solve.problem.weights > 0
    if solve.best.sinr is not None:
        record["design"] = quality.designed(scenario, solve.best.sinr, designed_for)
        quality.add_objective(record, scenario, spectral_efficiency(solve.best.sinr), designed_for)
        if find_method(scenario.method).optimizes == "surrogate":
            record["surrogate"] = record["design"]
    evaluating = scenario.evaluate and all(member.hello.evaluates for member in members)
    if neighbourhoods is not None:
        record["neighbours"] = neighbour_facts(scenario, members, neighbourhoods, evaluating)
    scored = (yield from evaluate(scenario, members, neighbourhoods)) if evaluating else None
    if scored is None:
        return
    reached = scored.reached
    if solve.best.sinr is not None:  # a user that the method has designed for counts, whatever its beam
        lane_of_subcarrier = np.arange(len(reached)) // scenario.subcarrier_group
        reached = reached | (designed_for[lane_of_subcarrier] & quality.in_use(reached)[:, None])
    quality.add_evaluation(record, scenario, members, scored, reached)
    if all(ready.knows_later for ready in opening.ready):
        age_s = record["time_to_beams_seconds"] if scenario.air.delay_s is None else scenario.air.delay_s
        if (on_air := (yield from evaluate(scenario, members, neighbourhoods, age_s))) is not None:
            record["on_air"] = {**quality.figures(scenario, on_air.se, reached), "age_s": age_s}


def neighbour_facts(
    scenario: Scenario, members: Sequence[Member], neighbourhoods: Neighbourhoods, evaluated: bool
) -> NeighbourFacts:
    assert scenario.users_per_station is not None
    facts = NeighbourFacts(users_per_station=scenario.users_per_station, links=neighbourhoods.links, evaluation=None)
    if evaluated:
        facts["evaluation"] = "far-power" if wants_far_power(scenario, members) else "exact"
    return facts
