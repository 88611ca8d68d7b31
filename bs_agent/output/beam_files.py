"""A station's beams on disk: stations/NAME/beamformers.npy, the file of its `beam_format`, and station.json."""

import dataclasses
import math
import os
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.output.oran import CPlane
from vhetnet.bs_agent.sources.base import Shape
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.settings.beams import BEAM_FILES, LEAST_BITS, OranSettings
from vhetnet.common.settings.stations import Station
from vhetnet.common.system.files import atomic, file_name, read_json, write_json
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.messages import Welcome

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
    """The version of the format."""
    run: str
    """The run that the beams come from."""
    station: str
    """The station's name."""
    epoch: int
    """Their epoch. Its number repeats if it is solved again after a fault."""
    status: str
    """How that epoch ended."""
    stale: bool
    """Whether the others may have moved on: the run has failed, or this agent is cut off, stopping, sitting out or
    restarted."""
    time: float
    """When the beams were released."""
    final: NotRequired[bool]
    """Whether the run has ended with these beams."""
    users: NotRequired[list[int]]
    """The user of each column, if those are not all users."""
    frame: NotRequired[int]
    """With a method that tracks or a radio feed: the number of the beams' estimate."""
    prices_age_s: NotRequired[float]
    """With a method that tracks: the age of the prices."""
    full_scale: NotRequired[float]
    """For integer beams: the weight in √W that 32,768 stands for."""
    shape: NotRequired[list[int]]
    """For integer beams: the length of each axis."""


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
        if release.full_scale is not None:
            record["full_scale"], record["shape"] = release.full_scale, list(release.beams.shape)
        return record


def read_release(folder: Path, station: str, record: BeamRecord) -> Release:
    """The beams in a station's folder, which `record` describes."""
    beams = np.load(folder / BEAM_FILES["npy"], allow_pickle=False)
    users = tuple(record["users"]) if "users" in record else None
    return Release(
        station, record["run"], record["epoch"], record["status"], beams, record["stale"], users,
        record.get("frame"), record.get("prices_age_s"), record.get("full_scale"),
    )  # fmt: skip


class BeamFiles:
    """The files of one station. Without `out`, each run gets runs/<its name>, as at the coordinator."""

    def __init__(self, station: Station, out: Path | None, overwrite: bool) -> None:
        self._station, self._out, self._entry = station.name, out, station
        self._c_plane: CPlane | None = None
        self._may_replace = overwrite
        self._beams_on_disk: Array | None = None
        self._held: tuple[Path, int] | None = None
        self.failure: VhetnetError | None = None
        self.written_at = -math.inf

    def folder(self, run: str) -> Path:
        return (self._out or RUNS / run) / "stations" / file_name(self._station)

    def check_shape(self, shape: Shape) -> None:
        """Refuse, before any run, a channel whose beams the format could not hold even for one user at few bits."""
        if self._entry.beam_format == "oran":
            CPlane(self._entry.oran or OranSettings(), LEAST_BITS, shape.antennas, 1, shape.subcarriers)

    def accept(self, terms: Welcome, shape: Shape) -> None:
        """Refuse beams that the format cannot hold, and a folder with the beams of another process's earlier run."""
        if self._entry.beam_format == "oran":
            served = min(shape.users, (terms.users_per_station or shape.users) * terms.user_antennas)
            settings = self._entry.oran or OranSettings()
            self._c_plane = CPlane(settings, terms.weight_bits, shape.antennas, served, shape.subcarriers)
        run = terms.run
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
            release = read_release(marker.parent, self._station, record)
            self._beams_on_disk = release.beams
            return dataclasses.replace(release, frame=None, prices_age_s=None)
        return None

    def write(self, entry: DatedRelease) -> None:
        """Write the beams first, so that station.json never announces beams that are not there."""
        release, record = entry.release, entry.record()
        folder = self.folder(release.run)
        if release.beams is not self._beams_on_disk:
            for beam_format in dict.fromkeys(("npy", self._entry.beam_format)):
                with atomic(folder / BEAM_FILES[beam_format]) as file:
                    self._save(file, beam_format, entry)
            self._beams_on_disk = release.beams
        write_json(folder / "station.json", record)
        self._hold(folder)

    def _save(self, file: IO[bytes], beam_format: str, entry: DatedRelease) -> None:
        release = entry.release
        if beam_format == "mat":
            from scipy.io import savemat

            users = {} if release.users is None else {"users": list(release.users)}
            savemat(file, {"W": release.beams, "epoch": release.epoch} | users)
        elif beam_format == "int16":
            file.write(release.as_int16().tobytes())
        elif beam_format == "oran":
            assert self._c_plane is not None
            file.write(self._c_plane.capture(release, entry.time))
        else:
            np.save(file, release.beams)

    def _hold(self, folder: Path) -> bool:
        """Lock the folder to show that its writer is alive. Return False if another agent holds the lock.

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
        """Write now. The future is done when all that has been submitted is written."""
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
