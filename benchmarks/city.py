"""`python -m benchmarks.city [run's flags]`: 101 stations over ZeroMQ, for three methods. It needs Linux."""

import sys
import time
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.measure import SCENARIOS, finish, result_of, running
from vhetnet.coordinator.records.logs import read_log
from vhetnet.coordinator.records.traffic import total
from vhetnet.terminal.tables import table

HEADINGS = [
    "method", "status", "PF", "mean SE", "rounds", "solve\ns", "of which\ncoordinator", "whole run\ns",
    "optimization\nMB", "evaluation\nMB", "coordinator\nMB", "largest process\nof agents, MB",
]  # fmt: skip
SAMPLE_S, SAMPLES_PER_CENSUS = 0.05, 20


def measure(method: str) -> list[object]:
    own = agent = 0
    cpu: list[tuple[float, float]] = []
    with running("run", SCENARIOS / "city.toml", "--method", method, "--no-report", *sys.argv[1:]) as (process, out):
        started, launcher = time.perf_counter(), psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error):
                cpu.append((time.time(), sum(launcher.cpu_times()[:2])))
                own = max(own, launcher.memory_info().rss)
                if len(cpu) % SAMPLES_PER_CENSUS == 0:
                    agent = max([agent, *(child.memory_info().rss for child in launcher.children())])
            time.sleep(SAMPLE_S)
        wall = time.perf_counter() - started
        finish(process, out)
        record = result_of(out)
        solving = [line["time"] for line in read_log(out, "wire") if line["phase"] == "optimization"]
    before, after = np.interp([solving[0], solving[-1]], [at for at, _ in cpu], [used for _, used in cpu])
    figures = [record["status"], f"{record['pf']:.2f}", f"{np.mean(record['se']):.2f}", record["rounds"]]
    times = [record["solve_seconds"], float(after - before), wall]
    sizes = [total(record["traffic"], "wire_bytes", phase) / 1e6 for phase in ("optimization", "evaluation")]
    return [method, *figures, *times, *sizes, own / 1e6, agent / 1e6]


print(table(HEADINGS, [measure(method) for method in ("admm", "price", "compressed")]))
