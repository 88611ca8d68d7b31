"""Taking a run up again: its last saved result, plus what the logs gained after that, whatever the run's age."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from statistics import fmean
from typing import NotRequired, cast

from vhetnet.common.basics.errors import InputError
from vhetnet.common.methods import find_method
from vhetnet.common.scenario import Scenario
from vhetnet.common.scenario_checks.stored_settings import refusal_text, setting_changes, stored_defaults
from vhetnet.common.system.own_code import Digests, code_changes, code_digests
from vhetnet.coordinator.records.epoch_record import EpochRecord, OnAir
from vhetnet.coordinator.records.layout import CHECKPOINT, RESULT, STATION, STATUS, read_if_whole
from vhetnet.coordinator.records.logs import EventLine, Line, read_log, read_log_after, read_log_backwards
from vhetnet.coordinator.records.result import FORMAT_VERSION, RunResult, StationRecord
from vhetnet.coordinator.records.traffic import Totals, total

OPERATING_KEYS = frozenset({"max_age_s", "sink", "beam_format", "full_scale", "oran", "calibration"})
"""These keys of a station say nothing about the problem that is solved."""


class SavedResult(RunResult):
    code: NotRequired[Digests]  # of a user's own method


@dataclass
class RunHistory:
    """What a run has done so far. A new run has the defaults."""

    run: str
    scenario: Scenario
    last: EpochRecord | None = None
    on_air: OnAir | None = None  # the latest: a recording's last epoch has no later channel, and so none
    statuses: Counter[str] = field(default_factory=Counter)  # of all finished epochs
    stations: dict[str, StationRecord] = field(default_factory=dict)  # those that have ever served
    changes: list[EventLine] = field(default_factory=list)
    roster: list[str] | None = None  # the stations of the last coordinator's scenario, if known
    rebuilt_from: str | None = None  # what stood in for a damaged result.json
    warnings: list[str] = field(default_factory=list)

    def add_epoch(self, record: EpochRecord) -> None:
        if "on_air" in record:
            self.on_air = record["on_air"]
        elif self.last is not None and "on_air" in self.last and self.last["se"]:
            self.on_air = {**self.last["on_air"], "earlier_design_se": fmean(self.last["se"])}
        self.last = record
        self.statuses[record["status"]] += 1


def take_up(folder: Path, scenario: Scenario, totals: Totals, new_name: str) -> RunHistory:
    """Return the history of the run in `folder`, and add its traffic to `totals`."""
    result, checkpoint = _saved(folder / RESULT), _saved(folder / CHECKPOINT)
    if result is not None and checkpoint is not None and checkpoint["run"] != result["run"]:
        checkpoint = None  # release 0.1.0 has overwritten its run, and does not know this file
    saves = [save for save in (result, checkpoint) if save is not None]
    saved = max(saves, key=lambda save: (save["epochs"], total(save["traffic"], "messages")), default=None)
    if saved is None:
        history = RunHistory(_name_of_run(folder) or new_name, scenario, rebuilt_from="the logs")
        messages: Iterable[Line] = read_log(folder, "wire")
    else:
        scenario, warnings = _as_resumed(folder, scenario, saved)
        history = RunHistory(
            saved["run"], scenario, None, saved.get("on_air"), Counter(saved["epochs_by_status"]), saved["stations"]
        )
        history.changes, history.warnings = saved.get("changes", []), warnings
        history.roster = [station["name"] for station in saved["settings"]["stations"]]
        history.rebuilt_from = f"{CHECKPOINT} and the logs" if result is None else None
        totals.restore(saved["traffic"])
        messages = _messages_after(folder, saved)
    for line in messages:
        if line["station"] is not None:
            totals.add(
                line["station"],
                line["direction"],
                line["phase"],
                line["scalars"],
                line["payload_bytes"],
                line["wire_bytes"],
            )
    _add_later_epochs(folder, history, saved)
    return history


def _saved(path: Path) -> SavedResult | None:
    record = read_if_whole(path)
    if record is not None and record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {record['format_version']}; upgrade vhetnet to read it")
    return cast(SavedResult | None, record)


def _name_of_run(folder: Path) -> str | None:
    records = (read_if_whole(path) for path in (folder / STATUS, *folder.glob(f"stations/*/{STATION}")))
    return next((record["run"] for record in records if isinstance(record, dict) and "run" in record), None)


def _messages_after(folder: Path, saved: RunResult) -> Iterator[Line]:
    """Return the messages that the saved totals lack.

    Release 0.1.0 saved no position, and a log may have been edited. Then the epochs' numbers decide, and the clock,
    which can step back, only within the one epoch that was under way.
    """
    if "wire_position" in saved and (lines := read_log_after(folder, "wire", saved["wire_position"])) is not None:
        return lines
    if saved["finished"]:
        return iter(())

    def is_later(line: Line) -> bool:
        return bool((line["epoch"], line["time"]) > (saved["epochs"], saved["time"]))

    return takewhile(is_later, read_log_backwards(folder, "wire"))


def _add_later_epochs(folder: Path, history: RunHistory, saved: RunResult | None) -> None:
    counted = history.statuses.total()
    for line in read_log_backwards(folder, "epochs"):
        if history.last is None and line["epoch"] >= counted - 1:
            history.last = _epoch_record(line)
        if line["epoch"] < counted:
            break
        history.statuses[line["status"]] += 1
    if history.last is None and saved is not None and counted:  # the log has lost its end
        history.last = _epoch_record(dict(saved))
    if history.last is not None and (unlogged := history.last["epoch"] + 1 - history.statuses.total()) > 0:
        history.statuses["unknown"] += unlogged


def _epoch_record(line: Line) -> EpochRecord:
    return cast(EpochRecord, {key: value for key, value in line.items() if key in EpochRecord.__annotations__})


def _as_resumed(folder: Path, scenario: Scenario, saved: SavedResult) -> tuple[Scenario, list[str]]:
    """Return the scenario under the defaults that the run began with, and a warning for each that is not today's.

    Stations may come and go, and `[run]` and `OPERATING_KEYS` may change. Anything else makes it another run.
    """
    then = saved["settings"]
    defaults = stored_defaults(then, [scenario])
    grid_has_moved = {station["name"] for station in then["stations"]} != {each.name for each in scenario.stations}

    def ignored(key: Sequence[str]) -> bool:
        if key[0] == "stations":
            return len(key) == 2 or key[2] in OPERATING_KEYS or (key[2] == "position_m" and grid_has_moved)
        if key[0] in ("macro", "haps"):
            return key[1] in ("count", *OPERATING_KEYS)
        if key[0] == "subcarriers":  # how an operator overrules the number that the radios have had so far
            return then["subcarriers"] is None
        return key[0] == "run" or any(default.key == ".".join(key) for default in defaults)

    changes = setting_changes(then, scenario, ignored)
    if not changes and "code" in saved:
        changes = code_changes(saved["code"], method_code(scenario))
    if changes:
        raise InputError(
            f"cannot resume the run in {folder}: {refusal_text(changes)}. Undo that, or start a new run with "
            "another --out"
        )
    kept = [default for default in defaults if default.matters_in(scenario)]
    for default in kept:
        scenario = default.set_in(scenario)
    return scenario, [default.warning("run") for default in kept]


def method_code(scenario: Scenario) -> Digests:
    """Of a user's own method. A channel model runs at the stations, where the coordinator cannot see it."""
    method = type(find_method(scenario.method))
    return code_digests([method, method.station])
