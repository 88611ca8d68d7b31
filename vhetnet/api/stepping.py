"""A network in memory that moves on by one frame at each call, with the stations and the coordinator of a live run."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.tracking.fed import FedSource
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.methods import find_method
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.epoch.skeleton import EpochRun
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.roster.member import Exchange
from vhetnet.memory import MemoryNetwork

Estimates = Mapping[str, Array]
"""By station, for those that take part in a frame: (subcarriers, antennas, users), such that a user receives hᴴw."""


class SteppedNetwork:
    """Takes the steps of an `EpochRun` as the frames arrive.

    A round in which the stations steer frames stays open until those have been handed in. A method that has no such
    rounds solves one whole epoch in each frame.
    """

    def __init__(self, scenario: Scenario, sources: Mapping[str, FedSource]) -> None:
        self._agents, self._shapes = scenario.cooperation.agents, {name: own.shape for name, own in sources.items()}
        self._sources = {
            agent.name: FedSource.of_agent({station.name: sources[station.name] for station in agent.stations})
            for agent in self._agents
        }
        self._network = MemoryNetwork(scenario, self._sources)
        self.station_records = self._network.station_records()
        self._frame_by_frame = find_method(scenario.method).frame_by_frame
        self._epochs, self._present = 0, set(self._sources)
        self._open_round: tuple[EpochRun, Exchange] | None = None
        self._silent: dict[str, Array] = {}  # by station, the columns of the users whom the serving map has not heard
        self._first_frame_of_prices = 0
        self.record: EpochRecord | None = None
        """The record of the last epoch that has ended."""
        self.prices_age_frames = 0
        """The age of the prices in the last frame."""

    def step(self, estimates: Estimates, frame: int, refresh: bool, time_s: float | None = None) -> dict[str, Release]:
        """Return the beams of the stations that take part. They belong to the caller.

        Without `refresh`, the coordinator does not hear of this frame, as far as the method can do without it.
        """
        by_agent = self._by_agent(estimates)
        self._take(by_agent)
        if by_agent.keys() != self._present:
            self._open_round, self._present = None, set(by_agent)
        if not estimates:
            return {}
        releases = self._network.releases
        has_no_beams = not self._frame_by_frame and any(name not in releases for name in estimates)
        if self._open_round is None and (refresh or has_no_beams):
            self._epochs, self._first_frame_of_prices = self._epochs + 1, frame
            self._run_rounds(self._network.begin_epoch(self._epochs - 1, self._sources.keys() - self._present), frame)
        self.prices_age_frames = frame - self._first_frame_of_prices
        if not self._frame_by_frame:  # the same beams may be asked for again
            return {name: replace(releases[name], beams=np.copy(releases[name].beams)) for name in estimates}
        for name in by_agent:
            self._sources[name].steer(frame, time_s)
        if refresh and self._open_round is not None:
            run, exchange = self._open_round
            self._network.carry(run.procedure.after_frame(frame))
            if self._round_is_over():
                run.take_replies(exchange, self._network.exchange(exchange))
                self._run_rounds(run, frame + 1)
        return {name: releases[name] for name in estimates}

    def _by_agent(self, estimates: Estimates) -> Estimates:
        """A site takes part while any of its sectors does. One that is away reaches nobody."""

        def of_station(name: str) -> Array:
            shape = self._shapes[name]
            return estimates[name] if name in estimates else np.zeros((shape.subcarriers, shape.antennas, shape.users))

        by_agent = {}
        for agent in self._agents:
            if any(station.name in estimates for station in agent.stations):
                parts = [of_station(station.name) for station in agent.stations]
                by_agent[agent.name] = parts[0] if len(parts) == 1 else np.concatenate(parts, 1)
        return by_agent

    def _take(self, estimates: Estimates) -> None:
        """Hand the estimates to the stations. All are checked first, so that a bad one changes nothing."""
        for name, estimate in estimates.items():
            try:
                self._sources[name].check(estimate)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        for name, estimate in estimates.items():
            self._sources[name].estimate = estimate

    def _run_rounds(self, run: EpochRun, next_frame: int) -> None:
        """Go on until the stations have frames to steer, or the epoch has ended."""
        self._open_round = None
        while not run.finished:
            exchange = self._network.carry(run.next_round())
            replies = self._network.exchange(exchange)
            if not run.procedure.prices_are_late:
                self._first_frame_of_prices = next_frame
            if run.procedure.steers_frames:  # the request is sent again for its reply, once the frames are steered
                self._open_round, self._silent = (run, exchange), self._silent_columns(run)
                return
            run.take_replies(exchange, replies)
        self.record = self._network.carry(run.close())

    def _silent_columns(self, run: EpochRun) -> dict[str, Array]:
        members, serving = run.procedure.opening.members, run.procedure.opening.serving
        if not len(serving.unheard):
            return {}
        return {
            member.name: np.isin(heard, serving.unheard) & ~self._sources[member.name].estimate.any((0, 1))
            for member, heard in zip(members, serving.heard, strict=True)
        }

    def _round_is_over(self) -> bool:
        """It ends early when a user appears who has no station yet, so that the next one can serve that user."""
        return all(self._sources[name].means_are_due for name in self._present) or any(
            self._sources[name].estimate[..., columns].any() for name, columns in self._silent.items()
        )
