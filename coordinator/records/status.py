"""status.json: how a run is going, rewritten twice a second, and the verdict of a reader on it."""

import time
from pathlib import Path
from typing import Literal, NotRequired, TypedDict, cast

from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.locks import is_locked
from vhetnet.coordinator.records.epoch_record import CancellationFacts
from vhetnet.coordinator.records.layout import RESULT, STATUS, read_if_whole

FORMAT_VERSION = 1
SILENT_S, SILENT_PER_STATION_S = 5.0, 0.003
"""A coordinator that has not written its status for this long is stopped or hung."""

RunState = Literal["starting", "waiting", "running", "not responding", "finished", "stopped", "failed", "dead"]
ENDED: tuple[RunState, ...] = "finished", "stopped", "failed"


class StationStatus(TypedDict):
    state: str
    """What the station is doing, as `vhetnet status` shows it."""
    since: float
    """When that began."""
    channel_age_s: float | None
    """The age of its live channel."""
    last_error: str | None
    """Its last fault, in words."""
    last_error_time: float | None
    """When that was."""
    wire_bytes_up: int
    """Its bytes to the coordinator so far."""
    wire_bytes_down: int
    """The coordinator's bytes to it."""


class EpochStatus(TypedDict):
    epoch: int
    """Its number."""
    status: str
    """How it ended."""
    time: float | None
    """When it ended; `null` if an earlier coordinator solved it."""
    rounds: int
    """Its rounds."""
    warmup_rounds: NotRequired[int | None]
    """Those of `admm` that were rounds of `price`."""
    mean_se: float | None
    """The users' mean SE."""
    min_se: float | None
    """Their least SE."""
    pf: float | None
    """Their PF."""
    sinr_kind: NotRequired[str | None]
    """The kind of those three figures."""
    on_air_mean_se: NotRequired[float | None]
    """The mean SE on the air."""
    prediction_gain_db: NotRequired[float | None]
    """The mean of the stations' gains from prediction."""
    plans: NotRequired[CancellationFacts | None]
    """Under `joint-track`: what became of the cancellation targets."""
    median_mbps: NotRequired[float | None]
    """With a bandwidth: the median rate."""
    p5_mbps: NotRequired[float | None]
    """The 5th percentile of the rates."""
    users_at_top_mcs: NotRequired[int | None]
    """The number of users at the top MCS."""
    time_to_beams_seconds: float | None
    """The time until the last station had committed its beams."""


class EpochProgress(TypedDict):
    """Of the epoch that is under way. Only a method that steers frame by frame has the last three keys."""

    epoch: int
    """Its number."""
    seconds: float
    """Its time so far."""
    round: int | None
    """The round that it has reached."""
    frame: NotRequired[int]
    """For a method that tracks: the frames that all stations have steered in it."""
    frames: NotRequired[int]
    """The frames that it is expected to have."""
    seconds_left: NotRequired[float]
    """The time that is left, at the pace so far."""


class LiveStatus(TypedDict):
    format_version: int
    """The version of the format."""
    run: str
    """The run's name."""
    method: str
    """The method that runs."""
    pid: int | None
    """The coordinator's process."""
    time: float
    """When the file was written."""
    state: RunState
    """What the coordinator is doing."""
    epochs: int
    """The number of finished epochs."""
    epochs_by_status: dict[str, int]
    """That number for each status."""
    epochs_per_second: float | None
    """The recent pace."""
    last_epoch: EpochStatus | None
    """The last finished epoch."""
    under_way: NotRequired[EpochProgress | None]
    """The epoch that is being solved."""
    stations: dict[str, StationStatus]
    """The state of each station."""
    problems: list[str]
    """What is wrong, in words. All is well if there is nothing."""
    warnings: list[str]
    """Doubts that are no fault."""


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
