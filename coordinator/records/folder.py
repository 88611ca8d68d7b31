"""A run's folder, as the coordinator writes it.

One process at a time holds it, through a lock that a kill frees. Each epoch is handed to the operating system before
the next starts, but is not synced. If a power cut leaves result.json empty, a resume rebuilds it from checkpoint.json
and the logs. On Windows a program that holds status.json open only causes a warning, but one that holds result.json
for over 0.5 s ends the coordinator.
"""

import json
import math
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.basics.words import counted
from vhetnet.common.scenario import Scenario
from vhetnet.common.system.files import atomic, write_text, writing
from vhetnet.common.system.locks import renew_locks
from vhetnet.common.system.process import Notice
from vhetnet.coordinator.records.epoch_record import EpochLine, EpochRecord, RoundLine
from vhetnet.coordinator.records.layout import CHECKPOINT, RESULT
from vhetnet.coordinator.records.logs import LOGS, Events, Log
from vhetnet.coordinator.records.replacing import discard_earlier
from vhetnet.coordinator.records.result import RunResult, run_result, station_records
from vhetnet.coordinator.records.resume import RunHistory, method_code, take_up
from vhetnet.coordinator.records.traffic import Meter
from vhetnet.coordinator.roster.member import Member

SAVE_EVERY_S = 1.0
SAVING_SHARE = 0.02
"""Saving takes at most this share of the time, so the result of a thousand stations is saved less often."""
CHECKPOINT_EVERY_BYTES = 8e6
"""The logs grow by this much between checkpoints. It bounds what a resume has to read when result.json is lost."""


class Records:
    """Each epoch is in epochs.jsonl before the next starts. result.json follows within a second, and at the end.

    checkpoint.json is a rarer copy of it that is forced onto the disk. Old parts of the logs are deleted only after
    that, so the totals stay exact whenever the process or the power fails.
    """

    def __init__(
        self, scenario: Scenario, folder: Path, name: str, encrypted: bool, notice: Notice, resume: bool = False
    ) -> None:
        self.folder, self._encrypted, self._code = folder, encrypted, method_code(scenario)
        self.meter = Meter([agent.name for agent in scenario.cooperation.agents], encrypted, scenario.run.log_values)
        self._history = take_up(folder, scenario, self.meter.totals, name) if resume else RunHistory(name, scenario)
        self.run, self.scenario, self.resumed = self._history.run, self._history.scenario, resume
        self.epochs = self.meter.epoch = self._history.statuses.total()
        self._logs = {name: Log(folder, name, scenario.run.log_mb * 1e6, scenario.run.keep_logs) for name in LOGS}
        self.events = Events(self._logs["events"], lambda: self.epochs, notice)
        self._members: Sequence[Member] = ()  # of the last epoch
        self._counted = self.meter.totals.sums()
        self.meter.totals.start_epoch()
        self._has_beams = False
        self._next_save, self._saved_bytes = 0.0, 0
        self._checkpointed_bytes = 0.0
        self._checkpoint: Future[None] | None = None
        self._checkpoint_writer = ThreadPoolExecutor(1)

    @property
    def last(self) -> EpochRecord | None:
        """The record of the last finished epoch."""
        return self._history.last

    @property
    def statuses(self) -> dict[str, int]:
        return dict(self._history.statuses)

    def written_bytes(self) -> list[int]:
        return [log.written_bytes for log in self._logs.values()]

    def begin(self, without_key: Sequence[str]) -> None:
        """Record how the run starts, and which stations have been added or revoked since its last coordinator."""
        history, names = self._history, [agent.name for agent in self.scenario.cooperation.agents]
        if self.resumed:
            self.events.add("resumed", None, f"run {self.run} goes on from epoch {self.epochs}", shown=False)
        else:
            self.events.add("started", None, f"run {self.run} starts, method {self.scenario.method}", shown=False)
        if history.rebuilt_from is not None:
            self.events.add("warning", None, f"{RESULT} was missing or damaged; rebuilt it from {history.rebuilt_from}")
        for warning in history.warnings:
            self.events.add("warning", None, f"warning: {warning}")
        if history.roster is not None:
            latest = {change["station"]: change["event"] for change in history.changes}
            before = {name for name in history.roster if latest.get(name) != "revoked"}
            now = set(names) - set(without_key)
            for name in sorted(now - before):
                history.changes.append(self.events.add("added", name, f"station '{name}' is added to the run"))
            for name in sorted(before - now):
                history.changes.append(self.events.add("revoked", name, f"station '{name}' is revoked from the run"))
        self.save(checkpoint=self.resumed or self.scenario.run.epochs not in (None, 1))

    def earlier_subcarriers(self) -> list[int]:
        """Return the number of subcarriers at each of the scenario's stations that has served."""
        served = self._history.stations
        return [served[each.name]["subcarriers"] for each in self.scenario.cooperation.agents if each.name in served]

    def admissible_scenarios(self) -> list[Scenario]:
        """Return the run's scenario, and where it differs, the same with simulated stations where they last served.

        Adding or revoking a station moves the others on the default grid, but not those whose agents keep running.
        """
        stations = []
        for station in self.scenario.stations:
            served = self._history.stations.get(station.name)
            if served is not None and served["simulated"] and served["position_m"] is not None:
                station = station.model_copy(update={"position_m": tuple(served["position_m"])})
            stations.append(station)
        if tuple(stations) == self.scenario.stations:
            return [self.scenario]
        return [self.scenario, self.scenario.model_copy(update={"stations": tuple(stations)})]

    def add_round(self, line: RoundLine) -> None:
        self._logs["rounds"].add({"epoch": self.epochs, **line, "wire_bytes": self.meter.totals.optimization_bytes})

    def add_epoch(self, record: EpochRecord, members: Sequence[Member]) -> None:
        """The epoch counts once its line is written, so a disk that fills leaves no gap for a resumed run."""
        if not self._has_beams and record["status"] != "failed":
            self._has_beams = True
            discard_earlier(self.folder)
        (scalars, size), self._counted = self._counted, self.meter.totals.sums()
        self.meter.totals.add_cancellation_load(record)
        self._flush_logs()
        scalars, size = self._counted[0] - scalars, self._counted[1] - size
        figures: EpochRecord = {"se": None, "pf": None, **record}
        self._logs["epochs"].add(EpochLine(time=time.time(), **figures, scalars=scalars, wire_bytes=size))
        self._logs["epochs"].flush()
        self._note_members(members)
        self._history.add_epoch(record)
        self.epochs = self.meter.epoch = self.epochs + 1

    def maintain(self) -> None:
        """Call it several times a second."""
        renew_locks()
        for log in self._logs.values():
            if log.reopen_if_gone():
                self.events.add("warning", None, f"{log.path} was deleted or moved; starting it anew")
                self._next_save, self._checkpointed_bytes = 0, -math.inf
        self._flush_logs()
        written, is_time = sum(self.written_bytes()), time.monotonic() >= self._next_save
        has_grown = written - self._checkpointed_bytes > CHECKPOINT_EVERY_BYTES
        checkpoint_due = self._has_surplus() or (is_time and has_grown)
        writer_is_free = self._checkpoint is None or self._checkpoint.done()
        if writer_is_free:
            self._await_checkpoint()  # which raises if the last one could not be written
        if checkpoint_due and writer_is_free:
            self.save(checkpoint=True)
        elif is_time and written > self._saved_bytes:
            self.save()

    def finish(self, error: str | None) -> RunResult:
        """Save the result for the last time. That of a failed run is kept even if its logs cannot grow."""
        self.events.add(
            "ended", None, error or f"run {self.run} ends after {counted(self.epochs, 'epoch')}", shown=False
        )
        if error is not None:
            with suppress(VhetnetError):
                self._flush_logs()
        renew_locks()
        checkpoint = error is None and (self._checkpoint is not None or self._has_surplus())
        result = self.save(finished=True, error=error, checkpoint=checkpoint)
        self._await_checkpoint()
        return result

    def save(self, finished: bool = False, error: str | None = None, checkpoint: bool = False) -> RunResult:
        self._flush_logs()
        started, history = time.monotonic(), self._history
        settings = self.scenario.model_dump(mode="json")
        result = run_result(self.scenario, settings, self.run, history.stations, history.last, self.meter.record())
        if history.on_air is not None:
            result["on_air"] = history.on_air
        if error is not None:
            result["status"], result["error"] = "failed", error
        result["finished"], result["time"], result["encrypted"] = finished, time.time(), self._encrypted
        result["epochs"], result["epochs_by_status"] = self.epochs, self.statuses
        if history.changes:
            result["changes"] = history.changes
        with writing(self._logs["wire"].path):
            result["wire_position"] = self._logs["wire"].position()
        text = json.dumps(result | {"code": self._code} if self._code else result, indent=1, allow_nan=False) + "\n"
        write_text(self.folder / RESULT, text)
        self._saved_bytes = sum(self.written_bytes())
        self._next_save = started + max(SAVE_EVERY_S, (time.monotonic() - started) / SAVING_SHARE)
        if checkpoint:
            self._await_checkpoint()
            surplus = [part for log in self._logs.values() for part in log.take_surplus()]
            self._checkpoint = self._checkpoint_writer.submit(self._write_checkpoint, text, surplus)
            self._checkpointed_bytes = self._saved_bytes
        return result

    def close(self) -> None:
        self._checkpoint_writer.shutdown()
        for log in self._logs.values():
            log.close()

    def _note_members(self, members: Sequence[Member]) -> None:
        known = {id(member) for member in self._members}
        new = [member for member in members if id(member) not in known]
        self._members = members
        if new:
            scenario, *earlier = self.admissible_scenarios()
            records = station_records(scenario, new)
            for member in new if earlier else ():
                if member.hello.world not in (None, scenario.agents_digest(scenario.cooperation.agent(member.name))):
                    records |= station_records(earlier[0], [member])
            self._history.stations |= records
            self._next_save = 0  # a resume needs to know who has served

    def _has_surplus(self) -> bool:
        return any(log.has_surplus for log in self._logs.values())

    def _flush_logs(self) -> None:
        self._logs["wire"].write(self.meter.take_lines())
        for log in self._logs.values():
            log.flush()

    def _await_checkpoint(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.result()

    def _write_checkpoint(self, text: str, surplus: Sequence[Path]) -> None:
        with atomic(self.folder / CHECKPOINT, durable=True) as file:
            file.write(text.encode())
        with writing(self.folder):
            for part in surplus:
                part.unlink(missing_ok=True)
