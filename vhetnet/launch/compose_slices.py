"""A channel file that holds several stations, cut into one file for each, so that no container sees another's part."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.readers import Channel, read_channel
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.csi import Csi
from vhetnet.common.settings.stations import Station
from vhetnet.common.system.files import atomic


class Slice(NamedTuple):
    """One station's channel, as its agent would have read it from the shared file."""

    file: Path  # on the host
    channel: Channel
    original: Csi

    def csi(self, file: str) -> Csi:
        """The `csi` that reads the same channel from the saved slice, at this path."""
        return Csi(
            file=file,
            axes=self._axes(),
            users=self.channel.user_names or self.channel.user_indices,
            convention=self.original.convention,
            step_s=self.original.step_s,
            variable=None if self.channel.times_s is None else "channel",
        )

    def save(self) -> None:
        snapshots = slice(None) if self.channel.has_snapshots else 0
        subcarriers = slice(None) if self.channel.has_subcarriers else 0
        values = self.channel.values[snapshots, subcarriers]
        with atomic(self.file) as file:
            if self.channel.times_s is None:
                np.save(file, values)
            else:
                np.savez(file, channel=values, time_s=self.channel.times_s)

    def _axes(self) -> tuple[str, ...]:
        axes: tuple[str, ...] = ("antenna", "user")
        if self.channel.has_subcarriers:
            axes = ("subcarrier", *axes)
        if self.channel.has_snapshots:
            axes = ("snapshot", *axes)
        return axes


def shared_files(stations: Sequence[Station]) -> set[Path]:
    """The channel files that more than one station reads."""
    readers = Counter(Path(each.csi.file).resolve() for each in stations if each.csi and each.csi.file)
    return {file for file, count in readers.items() if count > 1}


def cut_slices(scenario: Scenario, stations: dict[str, Station], folder: Path) -> dict[str, Slice]:
    """For those of `stations` (by service) that share a file, by their names. A watched file cannot be cut."""
    shared, slices = shared_files(scenario.stations), {}
    for service, station in stations.items():
        csi = station.csi
        if csi is not None and csi.file is not None and not csi.watch and Path(csi.file).resolve() in shared:
            try:
                channel = read_channel(csi, scenario.expected_users(station))
            except InputError as error:
                raise InputError(f"station '{station.name}': {error}") from None
            suffix = "npy" if channel.times_s is None else "npz"
            slices[station.name] = Slice(folder / f"{service}.{suffix}", channel, csi)
    return slices
