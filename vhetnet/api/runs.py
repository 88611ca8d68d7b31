"""A stored run, from Python."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from vhetnet.api.arguments import FilePath
from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.output.beam_files import FORMAT_VERSION, BeamRecord, read_release
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.files import file_name, read_json
from vhetnet.coordinator.records.epoch_record import EpochRecord, RoundLine
from vhetnet.coordinator.records.layout import RESULT
from vhetnet.coordinator.records.logs import EventLine, read_log
from vhetnet.coordinator.records.result import read_result
from vhetnet.coordinator.records.traffic import WireLine


class Run:
    """A run's folder. Its figures are those of the last epoch. Beams and logs are read when they are asked for.

    It has the `folder`, the names of its `stations`, and the `method`, `status`, `rounds` and `user_names` of `record`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record = read_result(folder)
        """All of result.json."""
        try:
            self.method, self.status, self.rounds = self.record["method"], self.record["status"], self.record["rounds"]
            self.stations: list[str] = [station["name"] for station in self.record["settings"]["stations"]]
        except (KeyError, TypeError) as error:
            raise InputError(f"{folder / RESULT} is damaged or incomplete ({error!r})") from None
        se = self.record.get("se")
        self.se: Array | None = None if se is None else np.array(se)
        """Each user's SE in b/s/Hz. It and `pf` are None for a run with no evaluation."""
        self.pf = self.record.get("pf")
        """Σ log2(SE) over the users."""
        rates = self.record.get("rate_mbps")
        self.rate_mbps: Array | None = None if rates is None else np.array(rates)
        """Each user's delivered rate in Mbit/s, if the run had `radio.bandwidth_mhz`."""
        self.user_names = self.record.get("user_names")

    def __repr__(self) -> str:
        return f"<Run of {self.method} in {self.folder}: {self.status}, PF {self.pf}>"

    def release(self, station: str) -> Release:
        """A station's last beams as it stored them, with their epoch and whether they are stale."""
        own = self.folder / "stations" / file_name(station)
        if not (own / "station.json").is_file():
            raise InputError(
                f"{self.folder} has no beams of station '{station}'; an agent writes them on its own host, so copy "
                f"its folder to {own}"
            )
        stored = cast(BeamRecord, read_json(own / "station.json", FORMAT_VERSION))
        try:
            return read_release(own, station, stored)
        except (OSError, ValueError, EOFError, KeyError) as error:
            raise InputError(f"cannot read the beams in {own}: {error}") from None

    @cached_property
    def beamformers(self) -> list[Array]:
        """For each of `stations`, as `solve` gives them: in √W, and in the shape of its channel."""
        releases = [self.release(station) for station in self.stations]
        origins = {(release.run, release.epoch) for release in releases}
        if len(origins) > 1 or origins.pop()[0] != self.record["run"]:
            raise InputError(
                f"the beams in {self.folder} are not all of one epoch of this run, so they do not belong together; "
                "read each station's with `release(name)`"
            )
        return [release.for_all_users(self._columns(release.station)) for release in releases]

    def _columns(self, name: str) -> int:
        """A simulated station's beams name the network's users, however few of its links it has drawn."""
        agents, settings = self.record["stations"], self.record["settings"]
        station = next((own for own in agents.values() if name in own.get("sectors", ())), None) or agents[name]
        layers: int = settings["users"] * settings.get("user_antennas", 1)
        return layers if station["simulated"] else station.get("users", layers)

    def epochs(self) -> Iterator[EpochRecord]:
        """The lines of epochs.jsonl, oldest first, through its rotated parts. So are the other logs read."""
        return cast(Iterator[EpochRecord], read_log(self.folder, "epochs"))

    def history(self) -> Iterator[RoundLine]:
        """The lines of rounds.jsonl."""
        return cast(Iterator[RoundLine], read_log(self.folder, "rounds"))

    def messages(self) -> Iterator[WireLine]:
        """The lines of wire.jsonl."""
        return cast(Iterator[WireLine], read_log(self.folder, "wire"))

    def events(self) -> Iterator[EventLine]:
        """The lines of events.jsonl."""
        return cast(Iterator[EventLine], read_log(self.folder, "events"))


def load_run(folder: FilePath) -> Run:
    """Open the folder of a run, finished or not, of this release or an earlier one. No method is imported."""
    path = Path(folder).expanduser()
    if path.name == RESULT and path.is_file():
        path = path.parent
    if not (path / RESULT).exists() and (inner := sorted(path.glob(f"*/{RESULT}"))):
        raise InputError(f"{path} holds several runs, as a comparison does; name one, such as {inner[0].parent}")
    if (path / "study.json").exists():
        raise InputError(f"{path} holds a study, not a run; its rows are in {path / 'networks.csv'}")
    return Run(path)
