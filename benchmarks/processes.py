"""Speed and size as real processes."""

import csv
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from statistics import mean
from typing import NamedTuple

import psutil

from benchmarks.measure import (
    SCENARIOS,
    Ratio,
    as_processes,
    children_cpu_s,
    finish,
    in_memory,
    middle,
    pf_of,
    require_close,
    running,
    seconds,
)
from vhetnet.common.scenario import load_scenario


def loopback() -> Iterator[Ratio]:
    pairs = []
    for seed in range(21):
        before, live = in_memory({"seed": seed}).record, as_processes("--seed", seed)
        after = in_memory({"seed": seed}).record
        require_close(live["pf"], pf_of(after), 1e-9, "the PF")
        pairs.append((live["solve_seconds"], (before["solve_seconds"] + after["solve_seconds"]) / 2))
    yield Ratio("admm: over ZeroMQ / in memory", *middle(pairs))


def _six_pythons() -> None:
    for process in [subprocess.Popen([sys.executable, "-c", "import numpy, zmq, msgpack, pydantic"]) for _ in range(6)]:
        process.wait()


def start_up() -> Iterator[Ratio]:
    pairs = [(seconds(as_processes), seconds(_six_pythons)) for _ in range(7)]
    yield Ratio("vhetnet run, to its summary / six Pythons", *middle(pairs), "s", most=2)


class _Sweep(NamedTuple):
    wall_s: float  # from start to exit
    cpu_s: float  # of all its processes
    mean_pf: float


def _sweep(workers: int) -> _Sweep:
    before_s = children_cpu_s()
    with running("sweep", "--networks", 400, "--workers", workers, "--no-report") as (process, out):
        spent = seconds(partial(finish, process, out))
        rows = csv.DictReader((out / "networks.csv").read_text().splitlines())
        return _Sweep(spent, children_cpu_s() - before_s, mean(float(row["pf"]) for row in rows))


def study() -> Iterator[Ratio]:
    runs = [(_sweep(1), _sweep(2)) for _ in range(3)]
    for one, two in runs:
        require_close(one.mean_pf, two.mean_pf, 0, "the study's PF")
    yield Ratio("a study of 400 networks: 1 core / 2", *middle([(a.wall_s, b.wall_s) for a, b in runs]), "s")
    yield Ratio("its CPU time: 2 cores / 1", *middle([(b.cpu_s, a.cpu_s) for a, b in runs]), "s")


def agent_memory() -> Iterator[Ratio]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with ExitStack() as stack:
        _, out = stack.enter_context(running("coordinator", "--bind", endpoint, "--epochs", 0, "--no-report"))
        names = [station.name for station in load_scenario().stations]
        agents = [stack.enter_context(running("agent", "--name", name, "--connect", endpoint)) for name in names]
        while not (out / "epochs.jsonl").exists() or (out / "epochs.jsonl").read_text().count("\n") < 10:
            if agents[0][0].poll() is not None:
                finish(*agents[0])
            time.sleep(0.1)
        largest = max(psutil.Process(process.pid).memory_info().rss for process, _ in agents)
    yield Ratio("the largest agent's resident memory / 100 MB", largest, 100e6, "MB", most=1)


def backhaul() -> Iterator[Ratio]:
    """The HAPS link is by far the slowest, so its messages and bytes predict the time, less the computing."""
    scenario = SCENARIOS / "slow-haps-link.toml"
    link = load_scenario(scenario).station("haps").backhaul
    assert link is not None and link.rate_kbps is not None
    for method in ("admm", "price", "compressed", "centralized"):
        record = as_processes(scenario, "--method", method)
        counts = [record["traffic"]["haps"][direction]["by_phase"]["optimization"] for direction in ("up", "down")]
        each_ms = link.delay_ms + link.jitter_ms / 2
        predicted = sum(c["messages"] * each_ms + 8 * c["wire_bytes"] / link.rate_kbps for c in counts) / 1e3
        yield Ratio(f"{method} on a slow link: measured / link alone", record["solve_seconds"], predicted)
