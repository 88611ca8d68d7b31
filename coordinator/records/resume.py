"""Taking a run up again: its last saved result, plus what the logs gained after that, whatever the run's age."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any, cast

from vhetnet.common.errors import InputError
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.epoch_record import EpochRecord, OnAir
from vhetnet.coordinator.records.layout import CHECKPOINT, RESULT, STATION, STATUS, read_if_whole
from vhetnet.coordinator.records.logs import EventLine, Line, read_log, read_log_after, read_log_backwards
from vhetnet.coordinator.records.result import FORMAT_VERSION, RunResult, StationRecord
from vhetnet.coordinator.records.traffic import Totals, total

OPERATING_KEYS = frozenset({"max_age_s", "sink", "beam_format", "full_scale", "oran", "calibration"})
"""These keys of a station say nothing about the problem that is solved."""


@dataclass
class RunHistory:
    """What a run has done so far. A new run has the defaults."""

    run: str
    last: EpochRecord | None = None
    on_air: OnAir | None = None  # the latest: a recording's last epoch has no later channel, and so none
    statuses: Counter[str] = field(default_factory=Counter)  # of all finished epochs
    stations: dict[str, StationRecord] = field(default_factory=dict)  # those that have ever served
    changes: list[EventLine] = field(default_factory=list)
    roster: list[str] | None = None  # the stations of the last coordinator's scenario, if known
    rebuilt_from: str | None = None  # what stood in for a damaged result.json


def take_up(folder: Path, scenario: Scenario, totals: Totals, new_name: str) -> RunHistory:
    """Return the history of the run in `folder`, and add its traffic to `totals`."""
    result, checkpoint = _saved(folder / RESULT), _saved(folder / CHECKPOINT)
    if result is not None and checkpoint is not None and checkpoint["run"] != result["run"]:
        checkpoint = None  # release 0.1.0 has overwritten its run, and does not know this file
    saves = [save for save in (result, checkpoint) if save is not None]
    saved = max(saves, key=lambda save: (save["epochs"], total(save["traffic"], "messages")), default=None)
    if saved is None:
        history = RunHistory(_name_of_run(folder) or new_name, rebuilt_from="the logs")
        messages: Iterable[Line] = read_log(folder, "wire")
    else:
        _check_same_settings(folder, scenario, saved["settings"])
        history = RunHistory(
            saved["run"], None, saved.get("on_air"), Counter(saved["epochs_by_status"]), saved["stations"]
        )
        history.changes = saved.get("changes", [])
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


def _saved(path: Path) -> RunResult | None:
    record = read_if_whole(path)
    if record is not None and record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {record['format_version']}; upgrade vhetnet to read it")
    return cast(RunResult | None, record)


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


def _check_same_settings(folder: Path, scenario: Scenario, then: dict[str, Any]) -> None:
    """Stations may come and go, and `[run]` and `OPERATING_KEYS` may change. Anything else makes it another run."""
    now, then = scenario.model_dump(mode="json"), _without(then, {"run"})
    if then["subcarriers"] is None:  # how an operator overrules the number that the radios have had so far
        del then["subcarriers"]
    for tier in ("macro", "haps"):
        then[tier] = _without(then[tier], {"count", *OPERATING_KEYS})
    stations_now = {station["name"]: station for station in now["stations"]}
    stations_then = {station["name"]: station for station in then.pop("stations")}
    grid_has_moved = stations_now.keys() != stations_then.keys()
    ignored = {"position_m", *OPERATING_KEYS} if grid_has_moved else OPERATING_KEYS
    changed = _changed_keys(now, then)
    for name in sorted(stations_then.keys() & stations_now.keys()):
        keys = _changed_keys(stations_now[name], _without(stations_then[name], ignored))
        changed += [f"stations.{name}.{key}" for key in keys]
    if changed:
        raise InputError(
            f"the run in {folder} had another `{changed[0]}`; resume it with its own settings, or start a new one "
            "with another --out"
        )


def _without(table: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _changed_keys(now: dict[str, Any], then: dict[str, Any]) -> list[str]:
    return [key for key, value in then.items() if not _contains(now.get(key), value)]


def _contains(now: Any, then: Any) -> bool:
    """Equality, but for keys that a later release has added."""
    if isinstance(now, dict) and isinstance(then, dict):
        return all(_contains(now.get(key), value) for key, value in then.items())
    if isinstance(now, list) and isinstance(then, list):
        return len(now) == len(then) and all(map(_contains, now, then))
    return bool(now == then)
