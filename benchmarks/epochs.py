"""`python -m benchmarks.epochs`: what a warm start saves, and memory over 10,000 epochs as processes."""

import json
import time
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.measure import SCENARIOS, finish, pf_of, result_of, running
from vhetnet.common.scenario import load_scenario
from vhetnet.coordinator.records.logs import read_log, rotated_parts
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.tables import table

WALKING = SCENARIOS / "walking.toml"
NETWORKS, EPOCHS = 10, 6


def per_epoch(method: str, step_s: float, warm: bool) -> list[str]:
    """Mean rounds, optimization bytes and PF, without each network's first epoch, which is always cold."""
    rows, settings = [], {"method": method, "model.step_s": step_s, "run.warm_start": warm}
    for seed in range(NETWORKS):
        network = MemoryNetwork(load_scenario(WALKING, settings | {"seed": seed}), metered=True)
        records = [outcome.record for outcome in network.epochs(EPOCHS)]
        sizes = np.diff([total(record["traffic"], "wire_bytes", "optimization") for record in records])
        rows += [(record["rounds"], size, pf_of(record)) for record, size in zip(records[1:], sizes, strict=True)]
    return [format(mean, form) for mean, form in zip(np.mean(rows, axis=0), (".1f", ",.0f", ".2f"), strict=True)]


def soak() -> None:
    rows = []
    with running("run", WALKING, "--epochs", 10_000, "--set", "run.log_mb=8", "--no-report") as (process, out):
        launcher = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(OSError, psutil.Error):
                epoch = json.loads((out / "stations/haps/station.json").read_text())["epoch"]
                if 500 < epoch < 9990:
                    agent = max(child.memory_info().rss for child in launcher.children())
                    rows.append([epoch, launcher.memory_info().rss / 1e6, agent / 1e6])
            time.sleep(0.5)
        finish(process, out)
        record, logged = result_of(out), sum(line["wire_bytes"] for line in read_log(out, "wire"))
        parts, sent = len(rotated_parts(out, "wire")) + 1, total(record["traffic"], "wire_bytes")
    print(table(["epoch", "coordinator MB", "largest agent MB"], [rows[0], rows[-1]]))
    print(f"{record['epochs_by_status']}; {parts} parts of the log hold {logged:,} of {sent:,} bytes")


rows = [
    [method, f"{step_s * 1e3:g} ms", *per_epoch(method, step_s, False), *per_epoch(method, step_s, True)]
    for method in ("admm", "price")
    for step_s in (0.001, 0.005, 0.01)
]
print(table(["method", "every", "cold\nrounds", "bytes", "PF", "warm\nrounds", "bytes", "PF"], rows), flush=True)
soak()
