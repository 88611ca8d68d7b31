"""What a worker does: solve some cases on one network."""

import math
import time
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from vhetnet import __version__
from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.uplink import uplink_reaches
from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.basics.words import listed
from vhetnet.common.methods.base import Method
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.csi import Csi
from vhetnet.common.settings.tracking import STARTUP_FRAMES
from vhetnet.common.system.own_code import other_modules_here
from vhetnet.coordinator.methods.joint_track.procedure import TARGET_SETTLING_EPOCHS
from vhetnet.coordinator.methods.track import SETTLING_EPOCHS
from vhetnet.memory import MemoryNetwork, agents_sources
from vhetnet.studies.condense import condensed, details
from vhetnet.studies.curves import curve_of, single_point
from vhetnet.studies.network_bound import bounds_of
from vhetnet.studies.records import Solved, SolveRecord
from vhetnet.studies.study import Case, OwnMethods, Settings


class Task(NamedTuple):
    document: Settings
    network: int
    cases: tuple[Case, ...]
    start: str
    """New for every start of a study, so that a lasting worker reads channel files afresh."""
    own_methods: OwnMethods = OwnMethods()
    version: str = __version__
    with_curves: bool = False


def solve_task(task: Task) -> list[Solved]:
    if task.version != __version__:
        raise VhetnetError(f"a worker has vhetnet {__version__}, not {task.version}; install the same on every machine")
    with _thread_pools().limit(limits=1):  # sums in a threaded BLAS depend on the number of threads
        return [Solved(task.network, case.key, _attempt(task, case)) for case in task.cases]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _attempt(task: Task, case: Case) -> SolveRecord:
    """Whatever goes wrong in one solve becomes its record, and the study goes on."""
    try:
        return _solve(task, case)
    except Exception as error:
        text = str(error) if isinstance(error, VhetnetError) else f"{type(error).__name__}: {error}"
        return SolveRecord(status="failed", error=text[:500])


def _solve(task: Task, case: Case) -> SolveRecord:
    scenario = case.scenario(task.document)
    scenario = scenario.model_copy(update={"seed": scenario.seed + task.network})
    method = task.own_methods.find(scenario.method)
    task.own_methods.find_channel_models(scenario)
    if other := _other_modules(task.own_methods.code, task.start):
        raise VhetnetError(
            f"a worker has another version of {listed(other)} than the study; restart Python and any Dask workers, "
            "with the same code on every machine"
        )
    from_files = any(station.csi is not None for station in scenario.stations)
    first = task.network * _epochs_between_networks(scenario, method) if from_files else 0
    if case.is_bound:
        return SolveRecord(status="converged", **bounds_of(scenario, sources(scenario, task.start), first))
    started = time.thread_time()
    of_stations = sources(scenario, task.start)
    network = MemoryNetwork(scenario, agents_sources(scenario, of_stations), metered=True)
    count = _epochs_per_solve(method)
    settling = [network.epoch(epoch, last=False) for epoch in range(first, first + count - 1)]
    outcome = network.epoch(first + count - 1, history=case.detailed)
    record = condensed(outcome.record, settling[-1].record["traffic"] if settling else {})
    record["cpu_seconds"] = round(time.thread_time() - started, 6)
    is_aged_by_model = method.frame_by_frame or scenario.air.delay_s is not None or "backhaul_seconds" in record
    if "on_air_se" in record and not is_aged_by_model:
        record["on_air_measured"] = True
    if case.detailed:
        record |= details(outcome)
    if task.with_curves and (method.frame_by_frame or record["rounds"] <= 1):
        record["curve"] = single_point(outcome.record, record["optimization_bytes"])
    elif task.with_curves:
        record["curve"] = curve_of(scenario, sources(scenario, task.start), outcome.record, first)
    if case.uplink:
        record["uplink_fails"] = np.flatnonzero(~uplink_reaches(scenario, scenario.seed, of_stations)).tolist()
    if case.phase_errors_deg:
        record["se_by_phase_error"] = [float(np.mean(network.se_under_phase_error(d))) for d in case.phase_errors_deg]
    return record


@lru_cache(maxsize=1)
def _other_modules(code: tuple[tuple[str, str], ...], start: str) -> list[str]:
    """A worker looks once for each start of a study, when it has just loaded them."""
    return other_modules_here(dict(code))


def _epochs_per_solve(method: Method) -> int:
    """A method that tracks the channel is scored in the epoch after its prices and any targets have settled."""
    if method.sends_targets:
        return SETTLING_EPOCHS + TARGET_SETTLING_EPOCHS + 1
    return SETTLING_EPOCHS + 1 if method.frame_by_frame else 1


def _epochs_between_networks(scenario: Scenario, method: Method) -> int:
    """In a recording. They cover all frames of a method that tracks, so that no two networks share a snapshot."""
    if not method.frame_by_frame:
        return 1
    return _epochs_per_solve(method) + math.ceil((STARTUP_FRAMES + scenario.track.lead) / scenario.track.frames)


def snapshots_per_solve(scenario: Scenario, method: Method) -> int:
    return _epochs_between_networks(scenario, method) * method.frames_per_epoch(scenario)


def sources(scenario: Scenario, start: str) -> dict[str, Source]:
    """Each station's channel. A process reads a file once for each start of a study."""
    opened = _opened_files(start)
    found = {}
    for station in scenario.stations:
        if station.csi is None:
            found[station.name] = source_of(scenario, station.name)
            continue
        key = station.csi, station.calibration, scenario.expected_users(station)
        if key not in opened:
            opened[key] = source_of(scenario, station.name)
        found[station.name] = opened[key]
    return found


def close_files() -> None:
    """Let go of the channels that this process has read, for a caller that lives on after its study."""
    _opened_files.cache_clear()  # a recording closes its file when nothing refers to it


@lru_cache(maxsize=1)
def _opened_files(start: str) -> dict[tuple[Csi, str | None, int | None], Source]:
    return {}
