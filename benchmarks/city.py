"""`python -m benchmarks.city [run's flags]`: 101 agents as processes, for three methods. It needs Linux."""

import sys
import time
from contextlib import suppress

import psutil

from benchmarks.measure import SCENARIOS, finish, result_of, running
from coordinator.traffic import total
from vhetnet.tables import table

HEADINGS = [
    "method", "PF", "mean SE", "rounds", "solve\ns", "whole run\ns", "coordinator\nCPU s", "optimization\nMB",
    "evaluation\nMB", "coordinator\nMB", "largest agent\nMB",
]  # fmt: skip


def measure(method: str) -> list[object]:
    own = agent = 0
    with running("run", SCENARIOS / "city.toml", "--method", method, "--no-report", *sys.argv[1:]) as (process, out):
        started, launcher, cpu_seconds = time.perf_counter(), psutil.Process(process.pid), 0.0
        while process.poll() is None:
            with suppress(psutil.Error):
                own, cpu_seconds = max(own, launcher.memory_info().rss), sum(launcher.cpu_times()[:2])
                agent = max([agent, *(child.memory_info().rss for child in launcher.children())])
            time.sleep(0.25)
        wall = time.perf_counter() - started
        finish(process, out)
        record = result_of(out)
    sizes = [total(record["traffic"], "wire_bytes", phase) / 1e6 for phase in ("optimization", "evaluation")]
    figures = [f"{record['pf']:.2f}", f"{sum(record['se']) / len(record['se']):.2f}", record["rounds"]]
    return [method, *figures, record["solve_seconds"], wall, cpu_seconds, *sizes, own / 1e6, agent / 1e6]


print(table(HEADINGS, [measure(method) for method in ("admm", "price", "compressed")]))
