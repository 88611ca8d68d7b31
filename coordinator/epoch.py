"""One epoch from the coordinator's side, with no socket: load, solve, commit, evaluate."""

import math
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from vhetnet.common.errors import VhetnetError
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import decibels, spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Commit, Epoch, Evaluate, Message, Phase, Status
from vhetnet.coordinator.evaluation import Score, score
from vhetnet.coordinator.job import Job
from vhetnet.coordinator.member import Member
from vhetnet.coordinator.methods import HALVES
from vhetnet.coordinator.records.logs import Line


class Turn(NamedTuple):
    """One request to each member. The transport returns their replies in order.

    A reply is None if its station is lost, or if the deadline passes first.
    """

    members: Sequence[Member]
    requests: Sequence[Message]
    round: int | None = None
    deadline: float = math.inf

    @property
    def phase(self) -> Phase:
        return self.requests[0].phase


Conversation = Generator[Turn, list[Any], Line]


def converse(
    scenario: Scenario,
    members: Sequence[Member],
    epoch: int,
    memory: dict[str, Any],
    log: Callable[[Line], None] | None = None,
) -> Conversation:
    """Run an epoch and return its record. When a station is lost, the others start over without it."""
    rounds, started = 0, None
    while members:
        replies = yield Turn(members, [Epoch(epoch=epoch)] * len(members))
        if not (members := _answering(members, replies)):
            break
        started, deadline = started or time.perf_counter(), time.monotonic() + (scenario.run.deadline_s or math.inf)
        if memory.get("members") != (names := [member.name for member in members]) or not scenario.run.warm_start:
            memory.clear()
        memory["members"] = names
        job = Job(scenario, members, memory, deadline, log, rounds)
        members = yield from _optimize(job)
        rounds += job.round
        if len(members) == len(job.members):
            members, record = yield from _conclude(job, started)
            if record is not None:
                return {"epoch": epoch, "rounds": rounds} | record
        memory.clear()
    missing = [station.name for station in scenario.stations]
    return {"epoch": epoch, "status": "failed", "rounds": rounds, "missing_stations": missing}


def _answering(members: Sequence[Member], replies: Sequence[Message | None]) -> list[Member]:
    return [member for member, reply in zip(members, replies, strict=True) if reply is not None]


def _optimize(job: Job) -> Generator[Turn, list[Any], Sequence[Member]]:
    """Drive the method's half to its end or to the deadline; return the members that are left."""
    half, members = HALVES[job.scenario.method](job), job.members
    try:
        requests = next(half)
        while True:
            each = requests if isinstance(requests, list) else [requests] * len(members)
            replies = yield Turn(members, each, job.earlier_rounds + job.round, job.deadline)
            if all(reply is not None for reply in replies):
                requests = half.send(replies)
            elif time.monotonic() >= job.deadline:
                job.limit = "deadline"
                return members
            else:
                return _answering(members, replies)
    except StopIteration:
        return members
    except ValidationError:
        raise VhetnetError("the method has diverged; check every channel's units, or try --method price") from None
    finally:
        half.close()


def _conclude(job: Job, started: float) -> Generator[Turn, list[Any], tuple[Sequence[Member], Line | None]]:
    """Commit and evaluate. Return the members that are left and, if that is all of them, the record."""
    scenario, members, status = job.scenario, job.members, _status(job)
    solve_seconds = time.perf_counter() - started
    replies = yield Turn(members, [Commit(flags=job.flags(), status=status)] * len(members))
    beams_seconds = time.perf_counter() - started
    evaluating = scenario.evaluate and all(member.hello.evaluates for member in members)
    if evaluating and all(replies):
        replies = yield Turn(members, [Evaluate()] * len(members))
    if not all(replies):
        return _answering(members, replies), None
    present = {member.name for member in members}
    return members, {
        "status": status,
        **job.counters,
        "solve_seconds": solve_seconds,
        "time_to_beams_seconds": beams_seconds,
        "fallbacks": job.fallbacks,
        "missing_stations": [station.name for station in scenario.stations if station.name not in present],
        **_quality(job, score(scenario, members, replies) if evaluating else None),
    }


def _infeasible(job: Job) -> Array:
    """The users whose floor is out of reach, which it always is for the unserved."""
    if not job.least_sinr or not job.optimizes:
        return np.zeros(job.scenario.users, bool)
    return (job.out_of_reach | (job.weights == 0)).any(0)


def _status(job: Job) -> Status:
    if len(job.members) < len(job.scenario.stations):
        return "degraded"
    return "infeasible" if _infeasible(job).any() else job.limit or "converged"


def _users(mask: Array) -> list[int]:
    return np.flatnonzero(mask).tolist()


def _figures(se: Array, reached: Array, weights: Sequence[float] | None) -> Line:
    """Means over subcarriers of each user's SE and of the PF, which leaves out users that nobody reaches."""
    utility = np.log2(np.maximum(se, 1e-60)) * reached
    figures = {"se": (se * reached).mean(0).tolist(), "pf": float(utility.sum(1).mean())}
    if weights is not None:
        figures["weighted_pf"] = float((utility @ np.array(weights)).mean())
    if len(se) > 1:
        figures["pf_by_subcarrier"] = utility.sum(1).tolist()
    return figures


def _quality(job: Job, scored: Score | None) -> Line:
    weights, reached = job.scenario.weights, job.weights > 0
    quality: Line = {"se": None, "pf": None, "sinr_kind": None, "surrogate": None, "design": None}
    if job.best_sinr is not None:
        quality["design"] = _figures(spectral_efficiency(job.best_sinr), reached, weights)
        quality["design"]["sinr_db"] = decibels((job.best_sinr * reached).min(0)).tolist()
        if job.optimizes == "surrogate":
            quality["surrogate"] = quality["design"]
    if scored is not None:
        reached = scored.reached if job.best_sinr is None else scored.reached | reached[job.lane_of_subcarrier]
        sinr = np.expm1(scored.se * np.log(2)).min(0)
        quality |= _figures(scored.se, reached, weights) | {
            "sinr_kind": "expected" if scored.expected else "true",
            "sinr_db": decibels(sinr).tolist(),
            "surrogate": _figures(spectral_efficiency(scored.surrogate_sinr), reached, weights),
            "power_w": {member.name: power.tolist() for member, power in zip(job.members, scored.power, strict=True)},
        }
        if job.least_sinr:
            quality["below_floor"] = _users(sinr < job.least_sinr * (1 - 1e-6))
    return quality | {"unserved": _users(~reached.any(0)), "infeasible_users": _users(_infeasible(job))}
