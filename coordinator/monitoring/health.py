"""Judging how a live run is going, and telling the operator: in status.json, in the metrics, and through systemd."""

import copy
import json
import math
import os
import shutil
import time
from collections import deque
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.basics.words import plain, rough_duration
from vhetnet.common.settings.run import RunSettings
from vhetnet.common.system.files import write_text
from vhetnet.common.system.service import Service
from vhetnet.coordinator.network.station_link import HEALTHY, StationLink
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.records.layout import STATUS
from vhetnet.coordinator.records.status import (
    FORMAT_VERSION,
    EpochProgress,
    EpochStatus,
    LiveStatus,
    RunState,
    StationStatus,
    longest_silence_s,
)

if TYPE_CHECKING:
    from vhetnet.coordinator.monitoring.metrics import Metrics

PUBLISH_EVERY_S, PUBLISHING_SHARE = 0.5, 0.02
"""The status of thousands of stations is written less often, to take only this share of the time."""
PACE_WINDOW_S = 10.0
OLD_CHANNEL_S = 60.0
"""A live channel older than this is a problem, at a station without `max_age_s`."""
SHORTEST_STALL_S = 5.0
MOST_NAMES = 8
WEEK_S = 7 * 86_400
FIRST_LOOK_S, LOOK_EVERY_S = 3.0, 60.0


def some_names(names: Sequence[str]) -> str:
    listed = ", ".join(f"'{name}'" for name in names[:MOST_NAMES])
    return listed if len(names) <= MOST_NAMES else f"{listed} and {len(names) - MOST_NAMES:,} more"


def serving_metrics(address: str | None) -> AbstractContextManager["Metrics | None"]:
    """The library is loaded only if there is an address."""
    if address is None:
        return nullcontext()
    from vhetnet.coordinator.monitoring.metrics import Metrics

    return closing(Metrics(address))


class DiskForecast:
    """Foresees a full disk, by extrapolating each log's growth up to its bound and to the run's end."""

    def __init__(self, folder: Path, settings: RunSettings) -> None:
        self._folder = folder
        self._bound_bytes = (settings.keep_logs + 1) * settings.log_mb * 1e6 if settings.keep_logs else math.inf
        self._start: tuple[float, int, Sequence[int]] | None = None
        self._next_look = math.inf
        self.warning: str | None = None

    def update(self, epochs: int, epochs_left: float, written: Sequence[int]) -> None:
        """Call it after each epoch, with the bytes that this process has written to each log."""
        now = time.monotonic()
        if self._start is None:
            self._start, self._next_look = (now, epochs, written), now + FIRST_LOOK_S
        if now < self._next_look:
            return
        started_at, epochs_then, written_then = self._start
        elapsed = now - started_at
        self._next_look = now + min(elapsed, LOOK_EVERY_S)
        horizon_s = min(WEEK_S, epochs_left * elapsed / (epochs - epochs_then))
        rates = [(size - then) / elapsed for size, then in zip(written, written_then, strict=True)]
        rooms = [max(0, self._bound_bytes - size) for size in written]
        needed = sum(min(rate * horizon_s, room) for rate, room in zip(rates, rooms, strict=True))
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError:  # the folder was deleted just now
            return
        self.warning = None
        if needed > free:
            self.warning = (
                f"the logs grow by {sum(rates) * 86_400 / 1e9:.3g} GB a day, and will fill the disk in "
                f"{rough_duration(free / sum(rates))}; bound them with run.keep_logs and run.log_mb, or raise "
                "run.interval_s"
            )


class Health:
    def __init__(self, records: Records, links: Sequence[StationLink], metrics: "Metrics | None") -> None:
        self._records, self._links, self._settings = records, links, records.scenario.run
        self._age_limits = {each.name: each.max_age_s or OLD_CHANNEL_S for each in records.scenario.cooperation.agents}
        self._disk = DiskForecast(records.folder, self._settings)
        self._channels: dict[str, tuple[float, float]] = {}  # each station's last age, and when that was
        self._epoch_ends: deque[tuple[float, int]] = deque()  # some recent ones, as (monotonic time, epochs)
        self._last_end: tuple[float, float] | None = None  # on the monotonic clock, and in s since 1970
        self._epoch_s = 0.0  # how long the last one took
        self._next_publication = 0.0
        self._published: tuple[RunState, int, bool] | None = None
        self._write_failed = False
        self.state: RunState = "waiting"
        self.under_way: EpochProgress | None = None
        self.service = Service()
        self.metrics = metrics

    def note_epoch(self, record: EpochRecord, seconds: float, epochs_left: float) -> None:
        now, records = time.monotonic(), self._records
        self._last_end, self._epoch_s, self.under_way = (now, time.time()), seconds, None
        for name, age_s in record.get("channel_age_s", {}).items():
            self._channels[name] = age_s, now
        if not self._epoch_ends or now - self._epoch_ends[-1][0] > PACE_WINDOW_S / 20:
            self._epoch_ends.append((now, records.epochs))
            while len(self._epoch_ends) > 2 and now - self._epoch_ends[0][0] > PACE_WINDOW_S:
                self._epoch_ends.popleft()
        if self.metrics is not None and "time_to_beams_seconds" in record:
            self.metrics.time_to_beams.observe(record["time_to_beams_seconds"])
        warned = self._disk.warning is not None
        self._disk.update(records.epochs, epochs_left, records.written_bytes())
        if self._disk.warning is not None and not warned:
            records.events.add("warning", None, f"warning: {self._disk.warning}")

    def publish(self) -> None:
        """Call it several times a second. News goes out at once, the rest at intervals."""
        self.service.alive()
        now, news = time.monotonic(), (self.state, self._records.events.count, self._last_end is None)
        if now >= self._next_publication or news != self._published:
            began_s, self._published = time.thread_time(), news
            self._write(self._status())
            pause_s = (time.thread_time() - began_s) / PUBLISHING_SHARE
            self._next_publication = now + min(max(PUBLISH_EVERY_S, pause_s), longest_silence_s(len(self._links)) / 3)

    def freeze_stations(self) -> None:
        """Have the last status show the stations as the run found them at its end, and not as its goodbye left them."""
        self._links = [copy.copy(link) for link in self._links]

    def conclude(self, state: RunState, error: str | None) -> None:
        self.state = state
        status = self._status()
        status["problems"], status["epochs_per_second"] = [error] if error else [], None
        self._write(status)

    def _write(self, status: LiveStatus) -> None:
        if self.metrics is not None:
            self.metrics.status, self.metrics.last_epoch = status, self._records.last
        self.service.status("; ".join([status["state"], *status["problems"][:1]]))
        try:
            write_text(self._records.folder / STATUS, json.dumps(status) + "\n")
            self._write_failed = False
        except VhetnetError as failure:  # a reader may hold the file, and the beams do not depend on it
            if not self._write_failed:
                self._records.events.add("warning", None, f"warning: {failure}")
            self._write_failed = True

    def _status(self) -> LiveStatus:
        records, now = self._records, time.monotonic()
        stations = {link.name: self._station_status(link, now) for link in self._links}
        warnings = [] if records.last is None else list(records.last.get("warnings", []))
        if self._disk.warning is not None:
            warnings.append(self._disk.warning)
        if self.metrics is not None and not self.metrics.is_serving:
            warnings.append("the thread that serves the metrics has died; restart the coordinator with --resume")
        return LiveStatus(
            format_version=FORMAT_VERSION,
            run=records.run,
            method=records.scenario.method,
            pid=os.getpid(),
            time=time.time(),
            state=self.state,
            epochs=records.epochs,
            epochs_by_status=records.statuses,
            epochs_per_second=self._pace(now),
            last_epoch=None if records.last is None else self._epoch_status(records.last),
            under_way=self.under_way if self.state == "running" else None,
            stations=stations,
            problems=self._station_problems(stations) + self._run_problems(now),
            warnings=warnings,
        )

    def _station_status(self, link: StationLink, now: float) -> StationStatus:
        """While a station takes no new channel, its last one goes on ageing."""
        age_s = None
        if link.name in self._channels:
            age_s, reported_at = self._channels[link.name]
            if link.state not in HEALTHY:
                age_s += now - reported_at
        totals, to_wall_s = self._records.meter.totals, time.time() - time.monotonic()
        return StationStatus(
            state=link.state.value,
            since=round(link.state_since + to_wall_s, 3),
            channel_age_s=age_s,
            last_error=None if link.last_error is None else plain(link.last_error),
            last_error_time=None if link.last_error_at is None else round(link.last_error_at + to_wall_s, 3),
            wire_bytes_up=totals.station_bytes(link.name, "up"),
            wire_bytes_down=totals.station_bytes(link.name, "down"),
        )

    def _epoch_status(self, record: EpochRecord) -> EpochStatus:
        se, on_air = record.get("se"), record.get("on_air")
        return EpochStatus(
            epoch=record["epoch"],
            status=record["status"],
            time=None if self._last_end is None else self._last_end[1],
            rounds=record["rounds"],
            warmup_rounds=record.get("warmup_rounds"),
            mean_se=fmean(se) if se else None,
            min_se=min(se) if se else None,
            pf=record.get("pf"),
            sinr_kind=record.get("sinr_kind"),
            on_air_mean_se=fmean(on_air["se"]) if on_air else None,
            prediction_gain_db=record.get("prediction_gain_db"),
            plans=record.get("plans"),
            median_mbps=record.get("median_mbps"),
            p5_mbps=record.get("p5_mbps"),
            users_at_top_mcs=len(record.get("top_mcs_users", ())) if "rate_mbps" in record else None,
            time_to_beams_seconds=record.get("time_to_beams_seconds"),
        )

    def _pace(self, now: float) -> float | None:
        """Return the recent epochs per second. The figure falls while the next epoch is overdue."""
        if self._last_end is None or self._records.epochs == self._epoch_ends[0][1]:
            return None
        since, epochs_then = self._epoch_ends[0]
        epochs, last_end = self._records.epochs - epochs_then, self._last_end[0]
        return min(epochs / max(last_end - since, 1e-9), (epochs + 1) / max(now - since, 1e-9))

    def _station_problems(self, stations: dict[str, StationStatus]) -> list[str]:
        names: dict[str, list[str]] = {}
        for link in self._links:
            if link.state not in HEALTHY:
                names.setdefault(link.state.value, []).append(link.name)
            elif (stations[link.name]["channel_age_s"] or 0) > self._age_limits[link.name]:
                names.setdefault("old channel", []).append(link.name)
            elif link.snr_is_implausible:
                names.setdefault("implausible SNR", []).append(link.name)
        return [f"{problem}: {some_names(affected)}" for problem, affected in names.items()]

    def _run_problems(self, now: float) -> list[str]:
        last, problems = self._records.last, []
        if self._last_end is None or last is None:
            return []
        if last["status"] in ("degraded", "infeasible", "failed"):
            problems.append(f"the last epoch ended as {last['status']}")
        waited_s = now - self._last_end[0]
        usual_s = self._settings.interval_s + 10 * self._epoch_s
        if waited_s > usual_s + max(self._settings.timeout_s, SHORTEST_STALL_S):
            problems.append(f"no epoch has ended for {waited_s:,.0f} s")
        return problems
