"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from vhetnet.common.scenario import load_scenario
from vhetnet.coordinator.records.result import RunResult
from vhetnet.memory import MemoryNetwork, Outcome

SCENARIOS = Path(__file__).parent.parent / "deploy" / "scenarios"
VHETNET = sys.executable, "-m", "vhetnet"
UNITS = {"ms": 1e3, "s": 1, "kB": 1e-3, "MB": 1e-6, "B": 1}


class Ratio(NamedTuple):
    """`top / bottom`, which should be at most `most`."""

    case: str
    top: float
    bottom: float
    unit: str = "ms"
    most: float | None = None

    def row(self) -> list[str]:
        ratio, scale = self.top / self.bottom, UNITS[self.unit]
        target = f"<= {self.most:g}" if self.most else ""
        verdict = "met" if ratio <= (self.most or ratio) else "MISSED"
        sizes = [f"{_digits(value * scale)} {self.unit}" for value in (self.top, self.bottom)]
        return [self.case, *sizes, _digits(ratio), target, target and verdict]


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def require_close(first: float, second: float, tolerance: float, what: str) -> None:
    """A ratio of times means nothing unless both sides found the same answer."""
    if not abs(first - second) <= tolerance:
        sys.exit(f"{what} differs: {first} against {second}")


def pf_of(record: RunResult) -> float:
    assert record["pf"] is not None, "the beams were not evaluated"
    return record["pf"]


def middle(pairs: list[tuple[float, float]]) -> tuple[float, float]:
    """The pair with the median ratio."""
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of all this process's threads. Other programs on the machine hardly change it."""
    started = time.process_time()
    work()
    return time.process_time() - started


def children_cpu_s() -> float:
    """Of all processes that this one has started and waited for, with their own children."""
    times = os.times()
    return times.children_user + times.children_system


def print_parts(parts: Sequence[Callable[[], str]], names: Sequence[str]) -> None:
    """Those with these names, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"error: no part is called {unknown[0]}; choose from {', '.join(known)}")
    for name in names or known:
        print(known[name](), end="\n\n", flush=True)


def keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones. Until then, page faults slow NumPy down."""
    bytearray(30 << 20)


def in_memory(settings: dict[str, Any], metered: bool = False, history: bool = False) -> Outcome:
    return MemoryNetwork(load_scenario(None, settings), metered=metered).epoch(history=history)


@contextmanager
def running(*arguments: object) -> Iterator[tuple[subprocess.Popen[bytes], Path]]:
    """A `vhetnet` command that writes to a temporary folder, and is stopped on leaving."""
    with tempfile.TemporaryDirectory() as folder:
        words = [*VHETNET, *map(str, arguments), "--out", f"{folder}/out"]
        with open(f"{folder}/log", "w") as log, subprocess.Popen(words, stdout=log, stderr=log) as process:
            try:
                yield process, Path(folder, "out")
            finally:
                process.terminate()


def finish(process: subprocess.Popen[bytes], out: Path) -> None:
    if process.wait():
        sys.exit(out.with_name("log").read_text())


def result_of(out: Path) -> dict[str, Any]:
    record: dict[str, Any] = json.loads((out / "result.json").read_text())
    return record


def as_processes(*arguments: object) -> dict[str, Any]:
    with running("run", "--no-report", *arguments) as (process, out):
        finish(process, out)
        return result_of(out)
