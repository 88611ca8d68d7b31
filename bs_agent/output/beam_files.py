"""A station's beams on disk: stations/NAME/beamformers.npy, and station.json to say what they are."""

import math
import os
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from vhetnet.bs_agent.site.release import Release
from vhetnet.common.errors import InputError, VhetnetError
from vhetnet.common.files import atomic, file_name, read_json, write_json
from vhetnet.common.maths.batch import Array
from vhetnet.common.worker import Worker

FORMAT_VERSION = 1
RUNS = Path("runs")
GATHER_S = 0.002
"""The writer starts this long after a release, by when the reply to the commit has left."""
COMMIT_GAP_S, FRAME_GAP_S = 0.02, 0.25
"""The least time between two writes of a station's files. Of the releases in between, the last is written."""
REST_PER_WORK = 9
"""The writer rests this many times as long as it has computed, so that many stations' files leave time for rounds."""


class BeamRecord(TypedDict):
    """The contents of station.json."""

    format_version: int
    run: str
    station: str
    epoch: int
    status: str
    stale: bool
    time: float  # of the release, in seconds since 1970
    final: NotRequired[bool]  # the run has ended with these beams
    users: NotRequired[list[int]]  # of the beams' columns, if those are not all users
    frame: NotRequired[int]
    prices_age_s: NotRequired[float]


class DatedRelease(NamedTuple):
    release: Release
    time: float
    final: bool = False

    def record(self) -> BeamRecord:
        release = self.release
        record = BeamRecord(
            format_version=FORMAT_VERSION,
            run=release.run,
            station=release.station,
            epoch=release.epoch,
            status=release.status,
            stale=release.stale,
            time=self.time,
        )
        if self.final:
            record["final"] = True
        if release.users is not None:
            record["users"] = list(release.users)
        if release.frame is not None:
            record["frame"] = release.frame
        if release.prices_age_s is not None:
            record["prices_age_s"] = release.prices_age_s
        return record


class BeamFiles:
    """Without `out`, each run gets runs/<its name>, as at the coordinator."""

    def __init__(self, station: str, out: Path | None, overwrite: bool, beam_format: str) -> None:
        self._station, self._out, self._beam_format = station, out, beam_format
        self._may_replace = overwrite
        self._beams_on_disk: Array | None = None
        self._held: tuple[Path, int] | None = None
        self.failure: VhetnetError | None = None
        self.written_at = -math.inf

    def folder(self, run: str) -> Path:
        return (self._out or RUNS / run) / "stations" / file_name(self._station)

    def claim(self, run: str) -> None:
        """Refuse a folder with another run's beams, unless this process wrote them."""
        marker = self.folder(run) / "station.json"
        is_recorded = not self._may_replace and marker.exists() and marker.stat().st_size > 0  # a power cut empties it
        if is_recorded and read_json(marker, FORMAT_VERSION).get("run") != run:
            raise InputError(
                f"{marker.parent} holds the beams of an earlier run; give the agent another --out, or --overwrite"
            )
        self._may_replace = True

    def abandoned(self) -> Release | None:
        """The last beams of an earlier agent of this station, if it ended in the middle of a run."""
        with suppress(OSError, ValueError, KeyError, TypeError, EOFError):
            name = Path("stations", file_name(self._station), "station.json")
            markers = [run / name for run in ([self._out] if self._out else RUNS.iterdir())]
            marker = max(filter(Path.exists, markers), key=os.path.getmtime)
            record = cast(BeamRecord, read_json(marker, FORMAT_VERSION))
            if record.get("final") or marker.parent != self.folder(record["run"]) or not self._hold(marker.parent):
                return None
            self._beams_on_disk = beams = np.load(marker.with_name("beamformers.npy"), allow_pickle=False)
            users = tuple(record["users"]) if "users" in record else None
            return Release(self._station, record["run"], record["epoch"], record["status"], beams, users=users)
        return None

    def write(self, entry: DatedRelease) -> None:
        """The beams go first, so that station.json never announces beams that are not there."""
        release, record = entry.release, entry.record()
        folder = self.folder(release.run)
        if release.beams is not self._beams_on_disk:
            with atomic(folder / "beamformers.npy") as file:
                np.save(file, release.beams)
            if self._beam_format == "mat":
                from scipy.io import savemat

                users = {"users": record["users"]} if "users" in record else {}
                with atomic(folder / "beamformers.mat") as file:
                    savemat(file, {"W": release.beams, "epoch": release.epoch} | users)
            self._beams_on_disk = release.beams
        write_json(folder / "station.json", record)
        self._hold(folder)

    def _hold(self, folder: Path) -> bool:
        """Show other agents that this folder's writer is alive. False if another is.

        So a second agent that is started by mistake does not declare the beams of the first one stale.
        """
        if sys.platform == "win32" or (self._held is not None and self._held[0] == folder):
            return True
        import fcntl

        if self._held is not None:
            os.close(self._held[1])
            self._held = None
        with suppress(OSError):  # a file system without locks
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(descriptor)
                return not isinstance(error, BlockingIOError)
            self._held = folder, descriptor
        return True


class DiskWriter:
    """Writes the files of all stations of a process, in one thread. Nobody waits for it unless they ask to."""

    def __init__(self) -> None:
        self._worker = Worker()
        self._lock = threading.Lock()
        self._pending: dict[BeamFiles, DatedRelease] = {}
        self._hurry = threading.Event()
        self._rested_at = -math.inf

    def submit(self, files: BeamFiles, entry: DatedRelease) -> None:
        """A failure to write is kept as `files.failure`, until a later write succeeds."""
        with self._lock:
            if not self._pending:
                self._worker.submit(self._write_when_due)
            self._pending[files] = entry

    def flush(self) -> Future[None]:
        """Done when all that has been submitted is written."""
        self._hurry.set()
        return self._worker.submit(self._write_now)

    def _write_when_due(self) -> None:
        with self._lock:
            due = min((_due(files, entry) for files, entry in self._pending.items()), default=-math.inf)
        self._hurry.wait(max(max(due, self._rested_at) - time.monotonic(), GATHER_S))
        self._write_now()

    def _write_now(self) -> None:
        self._hurry.clear()
        began_s = time.thread_time()
        with self._lock:
            entries, self._pending = self._pending, {}
        for files, entry in entries.items():
            try:
                files.write(entry)
                files.failure = None
            except VhetnetError as error:
                files.failure = error
            except Exception as error:  # or the run would end well, with no beams
                files.failure = VhetnetError(f"cannot write the beams to {files.folder(entry.release.run)}: {error}")
            files.written_at = time.monotonic()
        self._rested_at = time.monotonic() + REST_PER_WORK * (time.thread_time() - began_s)


def _due(files: BeamFiles, entry: DatedRelease) -> float:
    is_frame = entry.release.frame is not None and not entry.release.stale
    return files.written_at + (FRAME_GAP_S if is_frame else COMMIT_GAP_S)
