"""`python -m benchmarks.large_networks [PART ...]`: urban grids whose stations serve 64 users each. It needs Linux.

quality: 100 stations against the full design. growth: from 100 to 1,000 stations in memory. live: 1,000 over ZeroMQ.
Numbers in place of parts are live runs of that many stations.
"""

import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.measure import SCENARIOS, finish, print_parts, result_of, running
from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import load_scenario
from vhetnet.coordinator.records.logs import read_log
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import Network, Outcome
from vhetnet.terminal.tables import table

SCENARIO = SCENARIOS / "thousand.toml"
SPACING_M, USERS_PER_CELL = 500, 4
SAMPLE_S = 0.25
SEEDS = 0, 1, 2


def grid(stations: int) -> dict[str, Any]:
    return {"macro.count": stations, "users": USERS_PER_CELL * stations, "model.area_m": SPACING_M * stations**0.5}


def in_memory(stations: int, **settings: Any) -> Outcome:
    return Network(load_scenario(SCENARIO, grid(stations) | settings), metered=True).epoch(history=True)


def user_se(outcomes: Sequence[Outcome]) -> Array:
    return np.array([outcome.record["se"] for outcome in outcomes])


def quality() -> str:
    solved = {most: [in_memory(100, users_per_station=most, seed=seed) for seed in SEEDS] for most in (32, 64, None)}
    mean_se = {most: user_se(outcomes).mean() for most, outcomes in solved.items()}
    rows = [[most or "all", f"{se:.3f}", f"{se / mean_se[None]:.1%}"] for most, se in mean_se.items()]
    far_power = [in_memory(100, seed=seed, **{"neighbours.evaluation": "far-power"}) for seed in SEEDS]
    errors = user_se(far_power) - user_se(solved[64])
    return table(["users per station", "mean SE", "of the full design"], rows) + (
        f"\nFar leakage as power against the exact SE, at 64: {errors.mean():+.3f} in the mean, "
        f"{errors.std():.3f} RMS, {np.abs(errors).max():.2f} at the worst user"
    )


class Cost(NamedTuple):
    scalars: float  # of one station in one round
    rounds: int
    round_ms: float  # the median, of all stations in turn and the coordinator


def cost(stations: int) -> Cost:
    outcome = in_memory(stations)
    rounds = outcome.record["rounds"]
    scalars = total(outcome.record["traffic"], "scalars", "optimization") / (stations * rounds)
    return Cost(scalars, rounds, 1e3 * float(np.median([line["seconds"] for line in outcome.history[1:]])))


def growth() -> str:
    small, large = cost(100), cost(1000)
    names = "scalars per station and round", "rounds", "ms per round"
    rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}"] for name, a, b in zip(names, small, large, strict=True)]
    return table(["", "100 stations", "1,000 stations", "ratio"], rows)


def live(sizes: Sequence[int] = (100, 1000)) -> str:
    headings = [
        "stations", "status", "mean SE", "rounds", "ms per\nround", "of which\ncoordinator", "whole run\ns",
        "optimization\nMB", "set-up and\nevaluation MB", "coordinator\nMB", "all processes\nMB",
    ]  # fmt: skip
    return table(headings, [live_row(stations) for stations in sizes])


def live_row(stations: int) -> list[object]:
    """Memory is the peak resident size. The coordinator's share of a round is its CPU time."""
    own = everyone = 0
    cpu: list[tuple[float, float]] = []
    flags = [word for key, value in grid(stations).items() for word in ("--set", f"{key}={value}")]
    with running("run", SCENARIO, "--no-report", *flags) as (process, out):
        started, launcher = time.perf_counter(), psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error):
                cpu.append((time.time(), sum(launcher.cpu_times()[:2])))
                sizes = [each.memory_info().rss for each in (launcher, *launcher.children(recursive=True))]
                own, everyone = max(own, sizes[0]), max(everyone, sum(sizes))
            time.sleep(SAMPLE_S)
        wall = time.perf_counter() - started
        finish(process, out)
        record = result_of(out)
        solving = [line["time"] for line in read_log(out, "wire") if line["phase"] == "optimization"]
    before, after = np.interp([solving[0], solving[-1]], *np.transpose(cpu))
    rounds = record["rounds"]
    times = [f"{1e3 * seconds / rounds:.0f}" for seconds in (solving[-1] - solving[0], after - before)]
    wire = {phase: total(record["traffic"], "wire_bytes", phase) for phase in ("optimization", "setup", "evaluation")}
    sizes = [wire["optimization"], wire["setup"] + wire["evaluation"], own, everyone]
    figures = [record["status"], f"{np.array(record['se']).mean():.2f}", rounds]
    return [stations, *figures, *times, f"{wall:.0f}", *(f"{size / 1e6:,.0f}" for size in sizes)]


if __name__ == "__main__":
    if len(sys.argv) > 1 and all(word.isdecimal() for word in sys.argv[1:]):
        print(live([int(word) for word in sys.argv[1:]]))
    else:
        print_parts([quality, growth, live], sys.argv[1:])
