"""Frames that a Python program hands in one by one."""

import time
from collections.abc import Mapping

import numpy as np

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.bs_agent.tracking.frames import FrameFeed
from vhetnet.bs_agent.tracking.period import Period
from vhetnet.bs_agent.tracking.steerer import Steerer, check_finite
from vhetnet.bs_agent.tracking.timing import Arrival
from vhetnet.common.basics.arrays import Array
from vhetnet.common.wire.messages import Welcome
from vhetnet.common.wire.tracking import Refresh


class FedSource(Source):
    """Its owner sets `estimate`, (subcarriers, antennas, users). Under `track`, it then calls `steer`."""

    def __init__(self, estimate: Array, has_subcarriers: bool) -> None:
        subcarriers, antennas, users = estimate.shape
        self.shape, self.estimate = Shape(antennas, users, subcarriers, has_subcarriers), estimate
        self.frames: FedFrames | None = None

    @classmethod
    def of_agent(cls, stations: Mapping[str, "FedSource"]) -> "FedSource":
        """The source of a lone station, or one for all sectors of a site."""
        first, *others = stations.values()
        if not others:
            return first
        site = cls(np.concatenate([own.estimate for own in stations.values()], 1), first.shape.has_subcarriers)
        site.sectors = {name: own.shape for name, own in stations.items()}
        return site

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        return Snapshot(self.estimate)

    def check(self, estimate: Array) -> None:
        """Raise `InputError` for an estimate that cannot be steered."""
        if self.frames is None:
            check_finite(estimate)
        else:
            self.frames.check(estimate)

    def steer(self, frame: int, time_s: float | None = None) -> None:
        assert self.frames is not None
        self.frames.steer(frame, time_s)

    @property
    def means_are_due(self) -> bool:
        return self.frames is not None and self.frames.period is not None and self.frames.period.complete.is_set()


class FedFrames(FrameFeed):
    """A `refresh` is answered at once. The owner sends the same one again when its frames have been steered."""

    paced_by = "program"

    def __init__(self, steerer: Steerer, source: FedSource) -> None:
        super().__init__(steerer)
        self._source, source.frames = source, self

    def snapshot(self, frame: int) -> Snapshot:
        return self._source.snapshot(frame, self._steerer.terms)

    def time_of(self, frame: int) -> float:
        return time.monotonic()

    def complete(self, period: Period, request: Refresh) -> None:
        return None

    def check(self, estimate: Array) -> None:
        self._steerer.check(estimate)

    def steer(self, frame: int, time_s: float | None = None) -> None:
        """Steer the source's estimate, which has passed `check`. Frames that were skipped count as dropped."""
        self.period = self.period or self._steerer.first_period(self._source.estimate)
        dropped, self.next_frame = frame - self.next_frame, frame + 1
        arrival = Arrival(frame, dropped, time_s)
        self._steerer.steer(self._source.estimate, arrival, self.period, self._prices_age_s(self.period, frame))
