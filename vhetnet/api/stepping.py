"""A network in memory that moves on by one frame at each call, with the stations and the coordinator of a live run."""

from collections.abc import Mapping

from vhetnet.bs_agent.site.release import Release
from vhetnet.bs_agent.tracking.fed import FedSource
from vhetnet.common.errors import InputError
from vhetnet.common.maths.batch import Array
from vhetnet.common.methods import find_method
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Message
from vhetnet.common.wire.tracking import Refresh
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.roster.turn import Turn, Turns
from vhetnet.memory import Network

Estimates = Mapping[str, Array]
"""By station, for those that take part in a frame: (subcarriers, antennas, users), such that a user receives hᴴw."""


class SteppedNetwork:
    """Under `track`, the coordinator's conversation rests at each `refresh` until its frames have been handed in.

    Any other method solves one epoch in each frame.
    """

    def __init__(self, scenario: Scenario, sources: Mapping[str, FedSource]) -> None:
        self._sources, self._network = sources, Network(scenario, sources)
        self._frame_by_frame = find_method(scenario.method).frame_by_frame
        self._epochs, self._present = 0, set(sources)
        self._resting: tuple[Turns[EpochRecord], Turn] | None = None
        self.record: EpochRecord | None = None
        """Of the last epoch that has ended."""
        self.prices_age_frames = 0
        """In the last frame."""
        self._first_frame_of_prices = 0

    def step(self, estimates: Estimates, frame: int, refresh: bool) -> dict[str, Release]:
        """Without `refresh`, the coordinator does not hear of this frame, as far as the method can do without it."""
        self._take(estimates)
        if estimates.keys() != self._present:
            self._resting, self._present = None, set(estimates)
        if not estimates:
            return {}
        if self._frame_by_frame:
            self._steer(frame, refresh)
        elif refresh or any(name not in self._network.releases for name in estimates):
            self.record, self.prices_age_frames = self._network.carry(self._next_epoch()), 0
            self._first_frame_of_prices = frame
        else:
            self.prices_age_frames = frame - self._first_frame_of_prices
        return {name: self._network.releases[name] for name in estimates}

    def _take(self, estimates: Estimates) -> None:
        """All are checked first, so that a bad one changes nothing."""
        for name, estimate in estimates.items():
            try:
                self._sources[name].check(estimate)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        for name, estimate in estimates.items():
            self._sources[name].estimate = estimate

    def _steer(self, frame: int, refresh: bool) -> None:
        sources = [self._sources[name] for name in self._present]
        if refresh and self._resting is None:
            self._go_on(self._next_epoch(), None, frame)
        self.prices_age_frames = frame - self._first_frame_of_prices
        for source in sources:
            source.steer(frame)
        if refresh and self._resting is not None and all(source.means_are_due for source in sources):
            conversation, turn = self._resting
            self._go_on(conversation, self._network.exchange(turn), frame + 1)

    def _next_epoch(self) -> Turns[EpochRecord]:
        self._epochs += 1
        return self._network.converse(self._epochs - 1, absent=self._sources.keys() - self._present)

    def _go_on(self, conversation: Turns[EpochRecord], replies: list[Message] | None, next_frame: int) -> None:
        """Until the stations have new prices, or the epoch ends."""
        self._resting = None
        try:
            while self._resting is None:
                turn = next(conversation) if replies is None else conversation.send(replies)
                replies = self._network.exchange(turn)
                if isinstance(turn.requests[0], Refresh):
                    self._resting, self._first_frame_of_prices = (conversation, turn), next_frame
        except StopIteration as end:
            self.record = end.value
