"""Following a moving channel frame by frame, from Python."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.api.arguments import FilePath, MethodArgument, PerStation, plain_settings, station_arrays
from vhetnet.api.call import Call
from vhetnet.api.stepping import SteppedNetwork
from vhetnet.bs_agent.tracking.fed import FedSource
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.coordinator.records.epoch_record import EpochRecord


@dataclass(frozen=True)
class Step:
    """What `Tracker.step` found."""

    beamformers: list[Array] = field(repr=False)
    """For each station, in √W and in the shape and the convention of its channel; zeros for one that is away.

    The arrays belong to the caller, who may change them.
    """
    frame: int
    """The number of the estimate, from 0. Dropped frames count."""
    status: str
    """converged; round_limit while the prices settle; degraded while a station is away; failed while all are."""
    prices_age_frames: int
    """Frames since the last refresh of the prices: 0 in the first one on new prices."""
    record: EpochRecord | None = field(repr=False)
    """As the latest line of a run's epochs.jsonl; None until the first epoch has ended."""

    @property
    def se(self) -> Array | None:
        """Each user's SE in b/s/Hz in `record`. Under `track` it is what the stations expected of their beams."""
        se = None if self.record is None else self.record.get("se")
        return None if se is None else np.array(se)


class Tracker:
    """Beams for a channel that moves, from the same stations and coordinator as in a live run.

    The arguments are those of `solve`. `csi_error_db` is the NMSE of the estimates. `settings` holds further scenario
    keys, such as `{"track.lead": 2}`. The method is "track" unless it or the `scenario` names another. One that does
    not track solves each frame anew from a warm start, for the channel as it was estimated.
    Bad input raises `InputError`, and leaves the tracker as it was.
    """

    def __init__(
        self,
        power_dbm: PerStation | None = None,
        noise_dbm: float | None = None,
        method: MethodArgument | None = None,
        csi_error_db: PerStation | None = None,
        settings: Mapping[str, Any] | None = None,
        *,
        weights: ArrayLike | None = None,
        convention: str | None = None,
        site_of: Sequence[str] | None = None,
        scenario: FilePath | None = None,
    ) -> None:
        keys, levels = {"method": method, "weights": weights}, (power_dbm, noise_dbm, csi_error_db)
        self._call = Call("Tracker", scenario, keys, plain_settings(settings), *levels, convention, site_of, "track")
        self._doubts: list[str] = []
        self._network: SteppedNetwork | None = None
        self._stations: list[_StationInput] = []
        self._next_frame = 0

    @property
    def warnings(self) -> list[str]:
        """From the first frame on, the keys with no effect; and the warnings of the last epoch that has ended."""
        record = None if self._network is None else self._network.record
        return [*self._doubts, *(record.get("warnings", []) if record else [])]

    def step(
        self,
        channels: Sequence[ArrayLike | None] | Array,
        *,
        dropped: int = 0,
        refresh: bool = True,
        time_s: float | None = None,
    ) -> Step:
        """Take this frame's estimates, and return the beams to send in the next frame (`track.lead` frames on).

        `channels` is as for `solve`, and keeps the shapes of the first call. None stands for a station that is away,
        and a column of zeros for a user who is. `dropped` counts the frames that were lost since the last call.
        With `refresh=False` the stations go on without the coordinator, on the prices that they hold.
        `time_s` is when the estimates were measured, on any clock, for frames that do not come at regular times.
        """
        if not isinstance(dropped, (int, numbers.Integral)) or dropped < 0:
            raise InputError(f"`dropped` must be a count of frames, not {dropped!r:.40}")
        if time_s is not None and not (isinstance(time_s, numbers.Real) and math.isfinite(time_s)):
            raise InputError(f"`time_s` must be a finite number of seconds, not {time_s!r:.40}")
        network = self._network or self._first_network(channels)
        if not isinstance(channels, (list, np.ndarray, Sequence)) or len(channels) != len(self._stations):
            raise InputError(
                f"`channels` must be a list with an entry for each of the {len(self._stations)} stations of the first "
                "frame; write None for one that is away"
            )
        estimates = {
            station.name: station.estimate(channel)
            for station, channel in zip(self._stations, channels, strict=True)
            if channel is not None
        }
        frame = self._next_frame + int(dropped)
        releases = network.step(estimates, frame, refresh, None if time_s is None else float(time_s))
        self._network, self._next_frame = network, frame + 1
        beams = [
            releases[station.name].for_all_users(station.shape[1])
            if station.name in releases
            else np.zeros(station.beam_shape, complex)
            for station in self._stations
        ]
        status = next((release.status for release in releases.values()), "failed")
        if 0 < len(releases) < len(self._stations):  # the stations do not know it unless the coordinator has told them
            status = "degraded"
        return Step(beams, frame, status, network.prices_age_frames, network.record)

    def _first_network(self, channels: Any) -> SteppedNetwork:
        if isinstance(channels, Sequence) and any(channel is None for channel in channels):
            raise InputError(
                "the first frame needs every station's array, for its size; give zeros for one that is away"
            )
        arranged = station_arrays(channels, "channels")
        scenario = self._call.scenario_for(channels, arranged)
        self._stations, sources = [], {}
        for index, (entry, channel) in enumerate(zip(scenario.stations, arranged, strict=True)):
            conjugated = entry.csi is not None and entry.csi.convention == "hx"
            steered, shape = channel.in_time_slots(scenario.time_slots), np.shape(channels[index])
            slots = steered.values.shape[1] // channel.values.shape[1]
            self._stations.append(_StationInput(entry.name, index, shape, conjugated, slots))
            sources[entry.name] = FedSource(steered.values[0], steered.has_subcarriers)
        network = SteppedNetwork(scenario, sources)
        self._doubts = self._call.warn(channels, scenario, network.station_records)
        return network


@dataclass(frozen=True)
class _StationInput:
    name: str
    index: int
    shape: tuple[int, ...]
    conjugated: bool
    time_slots: int  # over which a flat channel is repeated

    @property
    def beam_shape(self) -> tuple[int, ...]:
        return self.shape if self.time_slots == 1 else (*self.shape[:2], self.time_slots)

    def estimate(self, channel: ArrayLike) -> Array:
        """(subcarriers, antennas, users), such that a user receives hᴴw. It is a view where it can be."""
        try:
            values = np.asarray(channel, complex)
        except (TypeError, ValueError):
            raise InputError(f"channels[{self.index}] must be an array of numbers") from None
        if values.shape != self.shape:
            raise InputError(
                f"channels[{self.index}] has shape {values.shape}, but had {self.shape} in the first frame; give a "
                "user who comes or goes a column of zeros while away, or start another Tracker"
            )
        if self.conjugated:
            values = values.conj()
        values = values.transpose(2, 0, 1) if values.ndim == 3 else values[None]
        return values if self.time_slots == 1 else values.repeat(self.time_slots, 0)
