"""A channel from the user's own function."""

import time
from pathlib import Path

import numpy as np

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.readers import Channel, arrange
from vhetnet.bs_agent.sources.arrays import ArraySource
from vhetnet.bs_agent.sources.live import Frame
from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.csi import Csi
from vhetnet.common.system.plugins import load_plugin
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.messages import Welcome

POLL_S = 0.0005


class PluginSource(ArraySource):
    """Calls function(station, number) for every epoch or frame, and once before to learn the shape.

    A call that returns exactly the same values gives no new frame, so the channel of a stuck driver ages.
    With a `worker`, the function is called in that thread, whichever thread asks for a frame.
    """

    def __init__(
        self, station: str, csi: Csi, users: int | None, folder: Path | None, worker: Worker | None = None
    ) -> None:
        self.what = f"the channel from {csi.plugin}"
        self._station, self._csi, self._users, self._worker = station, csi, users, worker
        self._function = load_plugin(str(csi.plugin), folder)
        self._sequence = 0
        self._last_estimate: Array | None = None  # before calibration
        self._adopt_layout(self._call(0), csi.convention)

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        if (frame := self._news(epoch)) is not None:
            self._hand_over(frame)
        return self._latest_snapshot(terms)

    def receive(self, wait_s: float) -> Frame | None:
        until = time.monotonic() + wait_s
        while (frame := self._news(self._sequence)) is None and time.monotonic() < until:
            time.sleep(POLL_S)
        return frame

    def _call(self, number: int) -> Channel:
        def read() -> Channel:
            return arrange(self._function(self._station, number), self._csi, self._users, self.what)

        return read() if self._worker is None else self._worker.call(read)

    def _news(self, number: int) -> Frame | None:
        estimate = self._estimate(self._call(number))
        if self._last_estimate is not None and np.array_equal(estimate, self._last_estimate):
            return None
        self._last_estimate = estimate
        frame = Frame(estimate, self._sequence, time.monotonic())
        self._sequence += 1
        return frame
