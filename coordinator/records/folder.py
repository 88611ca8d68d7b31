"""A run's folder, as the coordinator writes it and takes it up again after a kill."""

import os
import shutil
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from vhetnet.common.errors import InputError, VhetnetError
from vhetnet.common.files import read_json, write_json, writing
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.member import Member
from vhetnet.coordinator.network.meter import Meter
from vhetnet.coordinator.records.logs import LOGS, Line, Log, read_log, rotated_parts
from vhetnet.coordinator.records.result import FORMAT_VERSION, result_record

RESULT = "result.json"
SAVE_EVERY_S = 1.0


def new_run_name() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"


def run_files(folder: Path) -> list[Path]:
    """What a coordinator has left in the folder."""
    names = [RESULT, "report.html", *(f"{name}.jsonl" for name in LOGS)]
    parts = [part for name in LOGS for part in rotated_parts(folder, name)]
    return [path for path in (*(folder / name for name in names), *parts) if path.exists()]


def clear(folder: Path) -> None:
    """Remove an earlier run, with its stations' beams, and nothing else."""
    with writing(folder):
        for path in run_files(folder):
            path.unlink()
        for marker in folder.glob("stations/*/station.json"):
            for path in (*marker.parent.glob("beamformers.*"), marker):
                path.unlink()
            if not any(marker.parent.iterdir()):
                shutil.rmtree(marker.parent)


def read_result(folder: Path) -> dict[str, Any]:
    if not (folder / RESULT).exists():
        raise InputError(f"{folder} has no {RESULT}; give the folder of a run")
    return read_json(folder / RESULT, FORMAT_VERSION)


class Records:
    """Each epoch is in epochs.jsonl before the next starts. result.json follows within a second, and at the end."""

    def __init__(self, scenario: Scenario, folder: Path, run: str, encrypted: bool) -> None:
        self.folder, self.run, self._scenario, self._encrypted = folder, run, scenario, encrypted
        earlier = read_result(folder) if (folder / RESULT).exists() else None
        if earlier is not None:
            self._check_same(earlier)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self._logs = {name: Log(folder, name, scenario.run.log_mb * 1e6, scenario.run.keep_logs) for name in LOGS}
        self.meter = Meter([station.name for station in scenario.stations], self._logs["wire"], encrypted)
        self.last: Line | None = None  # the record of the last finished epoch
        self.statuses: Counter[str] = Counter()
        self._members: dict[str, Member] = {}
        self._earlier_stations: dict[str, Any] = {}
        self._saved_at, self._unsaved = 0.0, False
        if earlier is not None:
            self._resume(earlier)
        self._counted = self.meter.totals.sums()
        self.save(finished=False)

    @property
    def epochs(self) -> int:
        return self.statuses.total()

    def add_round(self, line: Line) -> None:
        self._logs["rounds"].add({"epoch": self.epochs, **line, "wire_bytes": self.meter.totals.optimization_bytes})

    def add_epoch(self, record: Line, members: Iterable[Member]) -> None:
        (scalars, size), self._counted = self._counted, self.meter.totals.sums()
        spent = {"scalars": self._counted[0] - scalars, "wire_bytes": self._counted[1] - size}
        self._logs["epochs"].add({"time": time.time(), "se": None, "pf": None, **record, **spent})
        self._members |= {member.name: member for member in members}
        self.last, self._unsaved = record, True
        self.statuses[record["status"]] += 1
        self.meter.epoch = self.epochs
        self._flush_logs()

    def flush(self) -> None:
        self._flush_logs()
        if self._unsaved and time.monotonic() - self._saved_at >= SAVE_EVERY_S:
            self.save(finished=False)

    def save(self, finished: bool, error: str | None = None) -> dict[str, Any]:
        with suppress(*[VhetnetError] * bool(error)):  # a failed run keeps its result even if its logs cannot grow
            self._flush_logs()
        last = (self.last or {}) | ({"status": "failed", "error": error} if error or not self.last else {})
        record = result_record(self._scenario, self.run, self._members.values(), last, self.meter.record())
        record["stations"] = self._earlier_stations | record["stations"]
        record |= {"finished": finished, "time": time.time(), "encrypted": self._encrypted}
        record |= {"epochs": self.epochs, "epochs_by_status": dict(self.statuses)}
        write_json(self.folder / RESULT, record)
        self._saved_at, self._unsaved = time.monotonic(), False
        return record

    def close(self) -> None:
        for log in self._logs.values():
            log.close()

    def _flush_logs(self) -> None:
        for log in self._logs.values():
            log.flush()

    def _check_same(self, earlier: dict[str, Any]) -> None:
        now, then = self._scenario.model_dump(mode="json"), earlier["settings"]
        if changed := [key for key in then if key != "run" and not _contains(now.get(key), then[key])]:
            raise InputError(
                f"the run in {self.folder} had another `{changed[0]}`; resume it with its own settings, or start a "
                "new one with another --out"
            )

    def _resume(self, earlier: dict[str, Any]) -> None:
        """result.json, plus whatever the logs gained after it was saved."""
        self.run, self._earlier_stations = earlier["run"], earlier["stations"]
        self.statuses.update(earlier["epochs_by_status"])
        for line in read_log(self.folder, "epochs"):
            if line["epoch"] >= earlier["epochs"]:
                self.statuses[line["status"]] += 1
            self.last = {key: value for key, value in line.items() if key not in ("time", "scalars", "wire_bytes")}
        self.meter.epoch = self.epochs
        self.meter.totals.restore(earlier["traffic"])
        for line in read_log(self.folder, "wire"):
            if line["time"] > earlier["time"] and line["station"] is not None:
                keys = "station", "direction", "phase", "scalars", "payload_bytes", "wire_bytes"
                self.meter.totals.add(*(line[key] for key in keys))


def _contains(now: Any, then: Any) -> bool:
    """Equality, but for keys that a later release has added."""
    if isinstance(now, dict) and isinstance(then, dict):
        return all(_contains(now.get(key), value) for key, value in then.items())
    if isinstance(now, list) and isinstance(then, list):
        return len(now) == len(then) and all(map(_contains, now, then))
    return bool(now == then)
