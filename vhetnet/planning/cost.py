"""About how long a plan takes and how much memory it needs, and how many workers fit this machine."""

import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import counted, rough_duration
from vhetnet.common.scenario import Scenario
from vhetnet.planning.cases import BASELINE
from vhetnet.studies.study import Study

# Fitted to plans of 7 to 190 sites, on the machine of docs/results.md.
PROCESS_BYTES = 150e6
BYTES_PER_ENTRY = 80
SECONDS_PER_DRAWN_ENTRY = 0.4e-6
SECONDS_PER_SOLVE, SECONDS_PER_STATION = 0.3, 2e-3
SECONDS_PER_DESIGNED_ENTRY = 4e-6
PAGE_SECONDS = 12
USABLE_MEMORY = 0.8
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Cost(NamedTuple):
    cpu_seconds: float
    worker_bytes: float
    """For the largest solve."""


def cost_of(study: Study, done: set[tuple[int, str]]) -> Cost:
    """Of the solves that are not `done` yet."""
    seconds, most_bytes = 0.0, PROCESS_BYTES
    for case in study.cases:
        if missing := sum((drop, case.key) not in done for drop in study.networks_of(case)):
            one = _one_solve(case.scenario(study.document))
            seconds, most_bytes = seconds + missing * one.cpu_seconds, max(most_bytes, one.worker_bytes)
    return Cost(seconds, most_bytes)


def _one_solve(scenario: Scenario) -> Cost:
    """An entry is one antenna, one user and one subcarrier: drawn for those it hears, designed for those it knows."""
    drawn = designed = 0.0
    for station in scenario.stations:
        antennas, heard = math.prod(station.antennas or ()), scenario.users_heard_by(station)
        per_user = antennas * scenario.user_antennas * (scenario.subcarriers or 1)
        drawn += per_user * heard
        designed += per_user * min(scenario.users_served_by(station) or heard, heard)
    seconds = SECONDS_PER_SOLVE + SECONDS_PER_STATION * len(scenario.stations)
    seconds += SECONDS_PER_DRAWN_ENTRY * drawn
    if scenario.method != BASELINE:
        seconds += SECONDS_PER_DESIGNED_ENTRY * designed
    return Cost(seconds, PROCESS_BYTES + BYTES_PER_ENTRY * drawn)


def free_bytes() -> float:
    """psutil reports the host's memory, also inside a container."""
    import psutil

    free = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, float(Path(path).read_text()))
    return free


def fitted_workers(cost: Cost, cores: int, free: float) -> int:
    if cost.worker_bytes > free:
        raise InputError(
            f"one solve of this plan needs about {_size(cost.worker_bytes)} of memory, and {_size(free)} is free; "
            "choose a smaller area with --near or --region, or lower --users. To try anyway, give --workers 1"
        )
    return max(min(cores, int(USABLE_MEMORY * free / cost.worker_bytes)), 1)


def forecast(cost: Cost, workers: int, cores: int) -> str:
    seconds = cost.cpu_seconds / min(workers, cores) + PAGE_SECONDS
    return (
        f"This plan will take about {rough_duration(seconds)} with {counted(workers, 'worker')}, and about "
        f"{_size(workers * cost.worker_bytes + PROCESS_BYTES)} of memory."
    )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"
