"""`python -m benchmarks.large_networks [PART ...]`: urban grids whose stations serve 64 users each. It needs Linux.

quality: 100 stations against the full design. sampling: the SE of drawn links against the exact one.
growth: from 100 to 1,000 stations in memory. live: 1,000 over ZeroMQ.
Numbers in place of parts are live runs of that many stations.
"""

import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.measure import SCENARIOS, Ratio, children_cpu_s, finish, print_parts, result_of, running
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import squared
from vhetnet.common.scenario import Scenario, load_scenario
from vhetnet.coordinator.records.logs import read_log
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork, Outcome
from vhetnet.terminal.tables import table

SCENARIO, LARGEST_SCENARIO = SCENARIOS / "thousand.toml", SCENARIOS / "ten-thousand.toml"
SPACING_M, USERS_PER_CELL = 500, 4
SAMPLE_S = 0.25
SEEDS = 0, 1, 2


def grid(stations: int) -> dict[str, Any]:
    return {"macro.count": stations, "users": USERS_PER_CELL * stations, "model.area_m": SPACING_M * stations**0.5}


def in_memory(stations: int, **settings: Any) -> Outcome:
    return MemoryNetwork(load_scenario(SCENARIO, grid(stations) | settings), metered=True).epoch(history=True)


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


def exact_se(scenario: Scenario, outcome: Outcome) -> Array:
    """What the beams give on every link of the network, added as amplitudes. It takes one subcarrier and time 0.

    A link that its station has drawn keeps its fading, and is taken back to its own gain.
    """
    amplitudes = np.zeros((scenario.users, scenario.users), np.complex64)  # a row for each beam
    for station, release in zip(scenario.stations, outcome.releases, strict=True):
        whole, source = Simulated(scenario, station, whole=True), Simulated(scenario, station)
        channel, drawn = whole.channel(scenario.seed)[0].copy(), source.channel(scenario.seed)[0]
        if source.hearing is not None:
            channel[:, source.hearing.users] = drawn / source.hearing.boost
        amplitudes[list(release.users or range(scenario.users))] += release.beams.T @ channel.conj()
    signal = squared(amplitudes.diagonal()).astype(float)
    np.fill_diagonal(amplitudes, 0)
    interference = sum(squared(row).astype(float) for row in amplitudes)
    return np.log2(1 + signal / (interference + 10 ** (scenario.noise_dbm / 10 - 3)))


def uneven(stations: int) -> dict[str, Any]:
    """A town whose sites and users thin out from its middle, by a factor of a hundred, under a HAPS."""
    rng, side_m = np.random.default_rng(0), SPACING_M * stations**0.5

    def places(count: int) -> list[list[float]]:
        radius_m, angle = side_m * rng.uniform(0.01, 1, count), rng.uniform(0, 2 * np.pi, count)
        return (side_m / 2 + radius_m * [np.cos(angle), np.sin(angle)]).T.tolist()

    sites = [{"name": f"mbs-{n}", "position_m": [*place, 25]} for n, place in enumerate(places(stations))]
    listed = {"macro.count": None, "haps.count": None, "stations": [*sites, {"name": "haps"}]}
    return grid(stations) | listed | {"model.user_positions_m": places(USERS_PER_CELL * stations)}


def sampling() -> str:
    networks = {
        "1,000, uma-nlos": grid(1000),
        "500, free-space": grid(500) | {"model.terrestrial": "free-space"},
        "500, uma, 80% indoors": grid(500) | {"model.terrestrial": "uma", "model.indoor_share": 0.8},
        "500, uneven, with a HAPS": uneven(500),
    }
    rows = []
    for name, settings in networks.items():
        scenario = load_scenario(SCENARIO, settings)
        outcome = MemoryNetwork(scenario).epoch()
        told, exact = np.array(outcome.record["se"]), exact_se(scenario, outcome)
        whole = MemoryNetwork(load_scenario(SCENARIO, settings | {"macro.heard_users": scenario.users})).epoch()
        means = [f"{se.mean():.3f}" for se in (told, exact, user_se([whole]))]
        lowest = [f"{np.percentile(se, 5):.3f}" for se in (told, exact)]
        rows.append([name, *means, *lowest, f"{(told - exact).std():.3f}", f"{np.abs(told - exact).max():.2f}"])
    headings = [
        "mean SE",
        "exact",
        "with every\nlink drawn",
        "5th\npercentile",
        "exact",
        "a user's\nerror, RMS",
        "at worst",
    ]
    return table(["stations", *headings], rows)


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


class LiveRun(NamedTuple):
    """One `vhetnet run`. Memory is the peak resident size, in bytes."""

    record: dict[str, Any]
    wall_s: float
    cpu_s: float  # of all processes
    load: float  # the machine's, as a mean over the run
    round_s: float
    coordinator_round_s: float  # its CPU time
    coordinator_bytes: int
    largest_bytes: int  # of any one process
    all_bytes: int


def live_run(stations: int) -> LiveRun:
    """Above 2,000 stations it takes the larger scenario, whose timeouts are longer."""
    own = largest = everyone = 0
    cpu: list[tuple[float, float]] = []
    loads, before_s = [], children_cpu_s()
    flags = [word for key, value in grid(stations).items() for word in ("--set", f"{key}={value}")]
    with running("run", SCENARIO if stations <= 2000 else LARGEST_SCENARIO, "--no-report", *flags) as (process, out):
        started, launcher = time.perf_counter(), psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                cpu.append((time.time(), sum(launcher.cpu_times()[:2])))
                family = launcher, *launcher.children(recursive=True)
                peaks = [_peak_bytes(each.pid) for each in family]
                own, largest = max(own, peaks[0]), max(largest, *peaks)
                everyone = max(everyone, sum(each.memory_info().rss for each in family))
            loads.append(os.getloadavg()[0])
            time.sleep(SAMPLE_S)
        wall_s, cpu_s = time.perf_counter() - started, children_cpu_s() - before_s
        finish(process, out)
        record = result_of(out)
        solving = [line["time"] for line in read_log(out, "wire") if line["phase"] == "optimization"]
    first, last = np.interp([solving[0], solving[-1]], *np.transpose(cpu))
    per_round = (solving[-1] - solving[0]) / record["rounds"], (last - first) / record["rounds"]
    return LiveRun(record, wall_s, cpu_s, float(np.mean(loads)), *per_round, own, largest, everyone)


def _peak_bytes(pid: int) -> int:
    """The kernel's own high-water mark, which no sample can miss. A process that has ended has none."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def live(sizes: Sequence[int] = (100, 1000)) -> str:
    columns = [_figures(live_run(stations)) for stations in sizes]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return table(["stations", *(f"{stations:,}" for stations in sizes)], rows)


def _figures(run: LiveRun) -> dict[str, object]:
    wire = {
        phase: total(run.record["traffic"], "wire_bytes", phase) for phase in ("optimization", "setup", "evaluation")
    }
    sizes = {
        "optimization": wire["optimization"],
        "set-up and evaluation": wire["setup"] + wire["evaluation"],
        "the coordinator's memory": run.coordinator_bytes,
        "the largest process's": run.largest_bytes,
        "all processes'": run.all_bytes,
    }
    return {
        "status": run.record["status"],
        "mean SE": f"{np.mean(run.record['se']):.3f}",
        "rounds": run.record["rounds"],
        "a round, ms": f"{1e3 * run.round_s:,.0f}",
        "the coordinator's CPU time in it, ms": f"{1e3 * run.coordinator_round_s:,.0f}",
        "the whole run, s": f"{run.wall_s:.1f}",
        "its CPU time, s": f"{run.cpu_s:.1f}",
        "the machine's load": f"{run.load:.1f}",
        **{f"{name}, MB": f"{size / 1e6:,.0f}" for name, size in sizes.items()},
    }


def largest_process() -> Iterator[Ratio]:
    """For `make bench`."""
    large, small = live_run(2000), live_run(500)
    yield Ratio("the largest process: 2,000 stations / 500", large.largest_bytes, small.largest_bytes, "MB", most=4.5)
    yield Ratio("a run's CPU time: 2,000 stations / 500", large.cpu_s, small.cpu_s, "s")


if __name__ == "__main__":
    if len(sys.argv) > 1 and all(word.isdecimal() for word in sys.argv[1:]):
        print(live([int(word) for word in sys.argv[1:]]))
    else:
        print_parts([quality, sampling, growth, live], sys.argv[1:])
