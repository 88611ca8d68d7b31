"""Where a station's beams go: its own folder of the run, and the user's sink."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from vhetnet.bs_agent.station import Release
from vhetnet.common.errors import InputError
from vhetnet.common.files import atomic, file_name, read_json, write_json

FORMAT_VERSION = 1


class Output:
    """Without `out`, each run gets runs/<its name>, as at the coordinator."""

    def __init__(
        self, station: str, out: Path | None, overwrite: bool, beam_format: str, sink: Callable[[Release], None] | None
    ) -> None:
        self._station, self._out, self._may_replace = station, out, overwrite
        self._beam_format, self._sink = beam_format, sink
        self.last: Release | None = None

    def folder(self, run: str) -> Path:
        return (self._out or Path("runs", run)) / "stations" / file_name(self._station)

    def claim(self, run: str) -> None:
        """Refuse a folder with another run's beams, unless this process wrote them."""
        marker = self.folder(run) / "station.json"
        if not self._may_replace and marker.exists() and read_json(marker, FORMAT_VERSION).get("run") != run:
            raise InputError(
                f"{marker.parent} holds the beams of an earlier run; give the agent another --out, or --overwrite"
            )
        self._may_replace = True

    def release(self, release: Release) -> None:
        """The sink comes first, as it is the one in a hurry; the files are written even if it fails."""
        self.last = release
        try:
            if self._sink is not None:
                self._sink(dataclasses.replace(release, beams=release.beams.copy()))
        finally:
            self._write(release)

    def mark_stale(self) -> bool:
        """Say, once, that the other stations may have moved on from the last beams. Return whether that is news."""
        if self.last is None or self.last.stale:
            return False
        self.release(dataclasses.replace(self.last, stale=True))
        return True

    def _write(self, release: Release) -> None:
        folder = self.folder(release.run)
        record = {key: getattr(release, key) for key in ("run", "station", "epoch", "status", "stale")}
        if not release.stale:
            with atomic(folder / "beamformers.npy") as file:
                np.save(file, release.beams)
            if self._beam_format == "mat":
                from scipy.io import savemat

                with atomic(folder / "beamformers.mat") as file:
                    savemat(file, {"W": release.beams, "epoch": release.epoch})
        write_json(folder / "station.json", {"format_version": FORMAT_VERSION, **record, "time": time.time()})
