"""What a worker does: solve some cases on one network, and keep what the tables and figures need."""

import json
import math
import time
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from vhetnet import __version__
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.errors import VhetnetError
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Evaluate, Evaluation
from vhetnet.coordinator.evaluation import score
from vhetnet.coordinator.records.traffic import DIRECTIONS, total
from vhetnet.memory import Network, Outcome, source_of
from vhetnet.studies.study import Case

Record = dict[str, Any]
Solved = list[tuple[int, str, Record]]
"""Network, key of the case, and record."""
HISTORY = "objective", "outer", "residual_sum", "wire_bytes"


class Task(NamedTuple):
    document: dict[str, Any]
    network: int
    cases: tuple[Case, ...]
    session: str
    """New for every start of a study, so that a lasting worker reads channel files afresh."""
    version: str = __version__


def solve_task(task: Task) -> Solved:
    if task.version != __version__:
        raise VhetnetError(f"a worker has vhetnet {__version__}, not {task.version}; install the same on every machine")
    with _thread_pools().limit(limits=1):  # sums in a threaded BLAS depend on the number of threads
        return [(task.network, case.key, _attempt(task, case)) for case in task.cases]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _attempt(task: Task, case: Case) -> Record:
    """Whatever goes wrong in one solve becomes its record, and the study goes on."""
    try:
        return _solve(task, case)
    except Exception as error:
        text = str(error) if isinstance(error, VhetnetError) else f"{type(error).__name__}: {error}"
        return {"status": "failed", "error": text[:500]}


def _solve(task: Task, case: Case) -> Record:
    scenario = case.scenario(task.document)
    scenario = scenario.model_copy(update={"seed": scenario.seed + task.network})
    started = time.thread_time()
    network = _Rescorable(scenario, sources(scenario, task.session), metered=True)
    from_files = any(station.csi is not None for station in scenario.stations)
    outcome = network.epoch(task.network if from_files else 0, history=case.detailed)
    record = _essentials(outcome.record) | {"cpu_seconds": round(time.thread_time() - started, 6)}
    if case.detailed:
        record |= _details(outcome)
    if case.phase_errors_deg:
        record["se_by_phase_error"] = network.mean_se(case.phase_errors_deg)
    return record


def sources(scenario: Scenario, session: str) -> dict[str, Source]:
    """Each station's channel. A process reads a file once per session."""
    opened = _opened_files(session)
    found = {}
    for station in scenario.stations:
        if station.csi is None:
            found[station.name] = source_of(scenario, station.name)
            continue
        key = json.dumps([station.csi.model_dump(), scenario.users])
        if key not in opened:
            opened[key] = source_of(scenario, station.name)
        found[station.name] = opened[key]
    return found


@lru_cache(maxsize=1)
def _opened_files(session: str) -> dict[str, Source]:
    return {}


def _essentials(result: Record) -> Record:
    if result["pf"] is None or not math.isfinite(result["pf"] + sum(result["se"])):
        raise VhetnetError(f"the solve ended as '{result['status']}' with no finite SE")
    traffic = result["traffic"]
    return {
        "status": result["status"],
        "se": _rounded(result["se"]),
        "pf": result["pf"],
        "surrogate_pf": result["surrogate"]["pf"],
        "unserved": len(result["unserved"]),
        "rounds": result["rounds"],
        "outer_iterations": result.get("outer_iterations"),
        "fallbacks": result["fallbacks"],
        "scalars": total(traffic, "scalars", "optimization"),
        "optimization_bytes": total(traffic, "wire_bytes", "optimization"),
        "total_bytes": total(traffic, "wire_bytes") - total(traffic, "wire_bytes", "evaluation"),
    }


def _details(outcome: Outcome) -> Record:
    result = outcome.record
    stations = {
        name: {"kind": station["kind"], "antennas": station["antennas"]}
        | {direction: result["traffic"][name][direction]["by_phase"]["optimization"] for direction in DIRECTIONS}
        for name, station in result["stations"].items()
    }
    history = {key: [line.get(key) for line in outcome.history] for key in HISTORY}
    return {"surrogate_se": _rounded(result["surrogate"]["se"]), "stations": stations, "history": history}


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.8g}") for value in values]


class _Rescorable(Network):
    """Phase error enters only the evaluation, so one solve serves every value of it."""

    def mean_se(self, phase_errors_deg: Iterable[float]) -> list[float]:
        replies = [reply for station in self._stations if isinstance(reply := station.answer(Evaluate()), Evaluation)]
        means = []
        for degrees in phase_errors_deg:
            stations = tuple(s.model_copy(update={"phase_error_deg": degrees}) for s in self._scenario.stations)
            scored = score(self._scenario.model_copy(update={"stations": stations}), self._members, replies)
            means.append(float(np.mean(scored.se)))
        return means
