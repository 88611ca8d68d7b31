"""A seeded soak: a continuous run of real processes on loopback, under a mix of faults, kills and pauses.

    python -m benchmarks.soak [--minutes 30] [--seed 0] [--out DIR]

Each fault must get its proper response, and every station must come back after it. At the end no epoch may be lost or
doubled, the totals must equal the byte log, and memory and logs must have stayed flat.
"""

import argparse
import json
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.soak_faults import Faults
from benchmarks.soak_ledger import Ledger
from benchmarks.soak_testbed import KEPT_PARTS, LOG_MB, SoakFailure, SoakStation, Testbed, size_on_disk
from vhetnet.common.system.process import to_stderr
from vhetnet.coordinator.records.logs import part_number, rotated_parts

NAMES = ["north", "south", "mast", "haps"]
LOGS = 4
LARGEST_BATCH_MB = 0.1
"""A part is closed after the write that fills it, and a write holds at most one epoch."""
WARM_S = 10
"""A process has loaded all that it needs this long after it first served."""
MAX_GROWTH_MB = 5
LAST_EPOCHS = 10


@dataclass
class SoakReport:
    seconds: float
    faults: Counter[str]
    statuses: Counter[str]  # of the epochs
    wire_bytes: int
    relayed_bytes: int  # of the stretch without faults, in which the log was held against the relays
    largest_logs_mb: float
    memory_mb: dict[str, tuple[float, float]]  # of each process, early and late in the run
    longest_life: tuple[float, float, float]  # of one process: its seconds, and its MB early and late
    durations: dict[str, list[float]]

    def lines(self) -> Iterator[str]:
        yield f"{self.seconds / 60:.1f} minutes, {self.faults.total()} faults of {len(self.faults)} kinds"
        yield "  " + ", ".join(f"{name} {count}" for name, count in sorted(self.faults.items()))
        yield f"{self.statuses.total():,} epochs, none lost or doubled: {dict(self.statuses)}"
        yield f"{self.wire_bytes:,} bytes in the totals, the same as in the log, for each station and direction"
        yield f"{self.relayed_bytes:,} bytes of a last stretch without faults, the same as the relays carried"
        yield f"logs on disk: at most {self.largest_logs_mb:.2f} MB"
        for name, (early, late) in self.memory_mb.items():
            yield f"memory of {name}: {early:.1f} MB in the first fifth, {late:.1f} MB in the last"
        yield "the longest-lived process ran {:.0f} s, and went from {:.1f} to {:.1f} MB".format(*self.longest_life)
        for what, seconds in self.durations.items():
            yield f"{what}: median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s, of {len(seconds)}"
        yield "every station was back at the end"


class Gauges:
    """The processes' memory and the logs' size, once a second."""

    def __init__(self, testbed: Testbed) -> None:
        self.largest_logs_mb = 0.0
        self._bed, self._due = testbed, 0.0
        self._by_name: dict[str, list[float]] = defaultdict(list)
        self._by_life: dict[tuple[str, float], list[float]] = defaultdict(list)
        self._ages: dict[tuple[str, float], float] = {}
        self._served_since: dict[tuple[str, float], float] = {}

    def note_all_serving(self) -> None:
        for process in self._bed.processes:
            self._served_since.setdefault((process.name, process.started), time.monotonic())

    def read(self) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + 1
        self.largest_logs_mb = max(self.largest_logs_mb, size_on_disk(self._bed.out) / 1e6)
        for process in self._bed.processes:
            served_s = now - self._served_since.get((process.name, process.started), now)
            if served_s > WARM_S and (megabytes := process.memory_mb()):
                self._by_name[process.name].append(megabytes)
                self._by_life[process.name, process.started].append(megabytes)
                self._ages[process.name, process.started] = now - process.started

    def memory_mb(self) -> dict[str, tuple[float, float]]:
        return {name: _early_and_late(readings) for name, readings in self._by_name.items()}

    def longest_life(self) -> tuple[float, float, float]:
        if not self._ages:
            return 0, 0, 0
        life = max(self._ages, key=self._ages.__getitem__)
        return self._ages[life], *_early_and_late(self._by_life[life])

    def check(self, at_peak: bool) -> None:
        """The logs are held to their bound as they end, and with `at_peak` throughout, which needs a prompt disk."""
        for name, readings in [*self._by_name.items(), *self._by_life.items()]:
            early, late = _early_and_late(readings)
            if late - early > MAX_GROWTH_MB:
                raise SoakFailure(f"the memory of {name} grew from {early:.1f} to {late:.1f} MB")
        bound_mb = LOGS * (KEPT_PARTS + 2) * LOG_MB + LARGEST_BATCH_MB
        logs_mb = max(size_on_disk(self._bed.out) / 1e6, self.largest_logs_mb if at_peak else 0)
        if logs_mb > bound_mb:
            raise SoakFailure(f"the logs took {logs_mb:.2f} MB, and their bound is {bound_mb:.2f} MB")


def _early_and_late(readings: list[float]) -> tuple[float, float]:
    fifth = max(len(readings) // 5, 1)
    return statistics.median(readings[:fifth]), statistics.median(readings[-fifth:])


def schedule(faults: Faults, seconds: float, rng: np.random.Generator) -> Iterator[Callable[[SoakStation], None]]:
    """Every kind of fault, in shuffled rounds. The middle third restarts nothing, so that a leak has time to show."""
    started = time.monotonic()

    def share_done() -> float:
        return (time.monotonic() - started) / seconds

    every_kind = faults.without_restarts() + faults.with_restarts()
    for kinds, until in ((every_kind, 1 / 3), (faults.without_restarts(), 2 / 3), (every_kind, 1)):
        while share_done() < until:
            for index in rng.permutation(len(kinds)):
                if share_done() < until:
                    yield kinds[index]


def soak(
    folder: Path,
    seed: int,
    seconds: float,
    only: Sequence[str] = (),
    stations: int = len(NAMES),
    interval_s: float = 0.2,
    rest_s: float = 4,
    say: Callable[[str], None] = print,
) -> SoakReport:
    """Run faults for `seconds`, or each of those named in `only` once. Raises `SoakFailure`."""
    started, applied = time.monotonic(), Counter[str]()
    channels, choices, order = np.random.default_rng(seed).spawn(3)
    with closing(Testbed(folder, NAMES[:stations], interval_s, channels)) as bed, closing(Ledger(bed.out)) as ledger:
        faults, gauges = Faults(bed, ledger, choices), Gauges(bed)
        bed.observers += [ledger.catch_up, gauges.read]
        for process in bed.processes:
            process.start()
        faults.all_back()
        for fault in [getattr(faults, name) for name in only] or schedule(faults, seconds, order):
            gauges.note_all_serving()
            bed.let_run(choices.uniform(0, 2 * rest_s))
            station = bed.stations[choices.integers(stations)]
            say(f"{time.monotonic() - started:7.1f} s, epoch {len(ledger.epochs)}: {fault.__name__} ({station.name})")
            fault(station)
            faults.all_back()
            applied[fault.__name__] += 1
        bed.wait_for("the byte log to lose its oldest part", lambda: _has_lost_a_part(bed.out))
        relayed_bytes = _finish_against_relays(bed, ledger, faults)
        _check_records(bed, ledger)
        gauges.check(at_peak=not only)
    return SoakReport(
        time.monotonic() - started,
        applied,
        ledger.statuses,
        ledger.wire_bytes.total(),
        relayed_bytes,
        gauges.largest_logs_mb,
        gauges.memory_mb(),
        gauges.longest_life(),
        faults.seconds,
    )


def _has_lost_a_part(out: Path) -> bool:
    numbers = [part_number(part) for part in rotated_parts(out, "wire")]
    return bool(numbers) and numbers[0] > 1


def _finish_against_relays(bed: Testbed, ledger: Ledger, faults: Faults) -> int:
    """Resume for some last epochs. Bytes in flight at a kill reach no log, but those of this stretch must all.

    It ends with the coordinator's goodbye, and nothing in it times out, so it is the same on a busy machine.
    """

    def carried() -> Counter[tuple[str, str]]:
        return Counter({(s.name, way): count for s in bed.stations for way, count in s.link.carried.items()})

    for process in bed.processes:
        process.end(signal.SIGTERM)
    bed.wait_for("the relays to empty", lambda: all(station.link.is_idle for station in bed.stations))
    ledger.catch_up()
    logged_before, carried_before = ledger.wire_bytes.copy(), carried()
    with ExitStack() as stack:
        for process in bed.processes:
            stack.enter_context(process.may_end())
        faults.resume(f"--epochs={len(ledger.epochs) + LAST_EPOCHS}", "--wait=600", "--set=run.timeout_s=600")
        for station in bed.stations:
            station.agent.start()
        bed.wait_for("the run to end", lambda: all(process.has_ended for process in bed.processes))
    ledger.catch_up()
    logged, relayed = ledger.wire_bytes - logged_before, carried() - carried_before
    if logged != relayed:
        raise SoakFailure(f"the log has {dict(logged)} bytes, and the relays carried {dict(relayed)}")
    return relayed.total()


def _check_records(bed: Testbed, ledger: Ledger) -> None:
    result = json.loads((bed.out / "result.json").read_text())
    ledger.check_epochs(result["epochs"])
    if Counter(result["epochs_by_status"]) != ledger.statuses:
        raise SoakFailure(f"result.json has the epochs {result['epochs_by_status']}, and the log {ledger.statuses}")
    totals = {
        (name, way): ways[way]["wire_bytes"] for name, ways in result["traffic"].items() for way in ("up", "down")
    }
    if totals != dict(ledger.wire_bytes):
        raise SoakFailure(f"result.json has the bytes {totals}, and the log {dict(ledger.wire_bytes)}")
    for process in bed.processes:
        if "Traceback" in process.log.read_text():
            raise SoakFailure(f"{process.name} printed a traceback; see {process.log}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[], metavar="FAULT", help="apply these faults, once each")
    parser.add_argument("--rest", type=float, default=4, help="the mean seconds between two faults")
    parser.add_argument("--out", type=Path, help="a new folder for the run and the processes' output")
    options = parser.parse_args()
    if options.out is not None and options.out.exists():
        parser.error(f"{options.out} exists; name a new folder")
    if unknown := [name for name in options.only if not hasattr(Faults, name)]:
        parser.error(f"no fault is called {unknown[0]}; benchmarks/soak_faults.py has them")
    folder = (options.out or Path(tempfile.mkdtemp(prefix="soak-"))).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    print(f"The run is in {folder}", flush=True)
    try:
        report = soak(folder, options.seed, 60 * options.minutes, options.only, rest_s=options.rest, say=to_stderr)
    except SoakFailure as failure:
        sys.exit(f"FAILED: {failure}")
    print(*report.lines(), sep="\n")


if __name__ == "__main__":
    main()
