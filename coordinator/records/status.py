"""status.json: how a run is going, rewritten twice a second, and the verdict of a reader on it."""

import time
from pathlib import Path
from typing import Literal, NotRequired, TypedDict, cast

from vhetnet.common.errors import InputError
from vhetnet.common.locks import is_locked
from vhetnet.coordinator.records.epoch_record import PlanFacts
from vhetnet.coordinator.records.layout import RESULT, STATUS, read_if_whole

FORMAT_VERSION = 1
SILENT_S, SILENT_PER_STATION_S = 5.0, 0.003
"""A coordinator that has not written its status for this long is stopped or hung."""

RunState = Literal["starting", "waiting", "running", "not responding", "finished", "stopped", "failed", "dead"]
ENDED: tuple[RunState, ...] = "finished", "stopped", "failed"


class StationStatus(TypedDict):
    state: str
    since: float  # s since 1970
    channel_age_s: float | None  # of a live channel
    last_error: str | None
    last_error_time: float | None
    wire_bytes_up: int
    wire_bytes_down: int


class EpochStatus(TypedDict):
    epoch: int
    status: str
    time: float | None  # None if an earlier coordinator solved it
    rounds: int
    warmup_rounds: NotRequired[int | None]  # those of `admm` that were `price`
    mean_se: float | None
    min_se: float | None
    pf: float | None
    sinr_kind: NotRequired[str | None]  # of the three figures above, as in result.json
    on_air_mean_se: NotRequired[float | None]
    prediction_gain_db: NotRequired[float | None]  # under `track`, as in result.json
    plans: NotRequired[PlanFacts | None]  # under `joint-track`, as in result.json
    median_mbps: NotRequired[float | None]  # these three need `radio.bandwidth_mhz`
    p5_mbps: NotRequired[float | None]
    users_at_top_mcs: NotRequired[int | None]
    time_to_beams_seconds: float | None


class EpochProgress(TypedDict):
    """Of the epoch that is under way. Only a method that steers frame by frame has the last three keys."""

    epoch: int
    seconds: float  # so far
    round: int | None
    frame: NotRequired[int]  # those that all stations have steered in it
    frames: NotRequired[int]  # that it is expected to have
    seconds_left: NotRequired[float]  # at the pace of its frames so far


class LiveStatus(TypedDict):
    format_version: int
    run: str
    method: str
    pid: int | None
    time: float
    state: RunState
    epochs: int
    epochs_by_status: dict[str, int]
    epochs_per_second: float | None
    last_epoch: EpochStatus | None
    under_way: NotRequired[EpochProgress | None]
    stations: dict[str, StationStatus]
    problems: list[str]  # all is well if there are none
    warnings: list[str]


class JudgedStatus(LiveStatus):
    alive: bool
    well: bool


def longest_silence_s(stations: int) -> float:
    """After this long without a new status, the coordinator counts as not responding. A large one writes less often."""
    return max(SILENT_S, SILENT_PER_STATION_S * stations)


def read_status(folder: Path) -> JudgedStatus:
    was_locked = is_locked(folder)
    status = _stored_status(folder, was_locked)
    return judge(status, was_locked or is_locked(folder))  # it may have ended, or started, just now


def judge(account: LiveStatus, locked: bool) -> JudgedStatus:
    """Correct the coordinator's own account by whether it still holds the folder's lock and still writes."""
    status = account.copy()
    silent_s = abs(time.time() - status["time"])
    if status["state"] not in ENDED and not locked:
        status["state"] = "dead"
        status["problems"] = [f"the coordinator is gone, and did not end the run; it last wrote {silent_s:,.0f} s ago"]
    elif status["state"] not in (*ENDED, "starting") and silent_s > longest_silence_s(len(status["stations"])):
        status["state"] = "not responding"
        status["problems"] = [f"the coordinator (process {status['pid']}) has been silent for {silent_s:,.0f} s"]
    alive = status["state"] in ("starting", "waiting", "running")
    return JudgedStatus(**status, alive=alive, well=status["state"] == "running" and not status["problems"])


def _stored_status(folder: Path, locked: bool) -> LiveStatus:
    stored = read_if_whole(folder / STATUS)
    if isinstance(stored, dict) and isinstance(stored.get("format_version"), int):
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder / STATUS} has format version {stored['format_version']}; upgrade vhetnet")
        if stored.keys() >= LiveStatus.__required_keys__:
            return cast(LiveStatus, stored)
    result = read_if_whole(folder / RESULT)
    if isinstance(result, dict) and result.keys() >= {"run", "method", "finished", "epochs"}:  # as 0.1.0 left it
        status = _blank_status()
        status["run"], status["method"], status["time"] = result["run"], result["method"], result["time"]
        status["epochs"], status["epochs_by_status"] = result["epochs"], result["epochs_by_status"]
        if result["finished"] and not locked:
            status["state"] = "failed" if result.get("error") else "finished"
            status["problems"] = [result["error"]] if result.get("error") else []
        return status
    inside = sorted(folder.glob(f"*/{RESULT}"))
    if (locked and not inside) or (folder / "wire.jsonl").exists():
        return _blank_status()
    hint = f", such as {inside[-1].parent}" if inside else ""
    raise InputError(f"{folder} holds no run; give the --out folder of a run or a coordinator{hint}")


def _blank_status() -> LiveStatus:
    return LiveStatus(
        format_version=FORMAT_VERSION,
        run="",
        method="",
        pid=None,
        time=time.time(),
        state="starting",
        epochs=0,
        epochs_by_status={},
        epochs_per_second=None,
        last_epoch=None,
        stations={},
        problems=[],
        warnings=[],
    )
