"""Channel estimates from the radio, as a source: the newest frame wins."""

import math

import numpy as np

from vhetnet.bs_agent.feeds.receiver import FrameCounts, Receiver
from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.readers import arrange
from vhetnet.bs_agent.sources.base import Shape
from vhetnet.bs_agent.sources.live import Frame, LiveSource
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_MESSAGE_BYTES
from vhetnet.common.settings.csi import Csi
from vhetnet.common.settings.feeds import estimate_address
from vhetnet.common.system.process import Notice, throttled, to_stderr
from vhetnet.common.wire.messages import Welcome

MAX_VALUES = MAX_MESSAGE_BYTES // 8
SENDERS = {"sub": "PUB", "pull": "PUSH", "req": "REP"}


class FeedSource(LiveSource):
    """The frames at `csi.stream`, each an array of `csi.shape` in C order."""

    def __init__(self, csi: Csi, users: int | None, insecure: bool = False, notice: Notice | None = None) -> None:
        assert csi.stream is not None and csi.shape is not None
        self._address, self._conjugated = estimate_address(csi.stream), csi.convention == "hx"
        self.what = f"the feed {self._address.endpoint}"
        self._has_waited = False
        length, what = math.prod(csi.shape), f"a frame of {self.what}"
        if length > MAX_VALUES:
            raise InputError(f"{what} would hold {length} values, and the limit is {MAX_VALUES}; check `shape`")
        if "path" in (csi.axes or ()):
            raise InputError(f'{what} cannot have a "path" axis; add up the paths before sending it')
        if csi.axes is None and len(csi.shape) == 3:
            csi = csi.model_copy(update={"axes": ("antenna", "user", "subcarrier")})
        # The layout is worked out once, on a frame that holds its own positions, counted from 1.
        layout = arrange(np.arange(1, length + 1, dtype=complex).reshape(csi.shape), csi, users, what)
        self._positions = layout.values[-1].real.astype(np.intp) - 1
        subcarriers, antennas, found_users = self._positions.shape
        self.shape = Shape(antennas, found_users, subcarriers, layout.has_subcarriers)
        self.user_names, self.user_indices = layout.user_names, layout.user_indices
        self._receiver = Receiver(self._address, length, insecure, notice or throttled(to_stderr))

    @property
    def counts(self) -> FrameCounts:
        return self._receiver.counts

    def receive(self, wait_s: float) -> Frame | None:
        raw = self._receiver.take(wait_s)
        if raw is None:
            return None
        estimate = raw.values.take(self._positions).astype(complex)
        if self._conjugated:
            np.conjugate(estimate, out=estimate)
        return Frame(estimate, raw.number, raw.arrived, raw.dropped, raw.time_s, raw.numbered)

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        """Only the first epoch waits for a radio that has not started, so that it does not slow the other stations."""
        if self.latest is not None:
            return super().snapshot(epoch, terms)
        wait_s = 0 if self._has_waited else terms.timeout_s / 2
        self._has_waited = True
        if self.next_frame(wait_s) is None:
            raise InputError(self._why_nothing_came())
        return self._latest_snapshot(terms)

    def frame_number(self) -> int | None:
        return None if self.latest is None else self.latest.sequence

    def close(self) -> None:
        self._receiver.close()

    def _why_nothing_came(self) -> str:
        address = self._address
        if self._receiver.last_problem is not None:
            return f"no usable estimate has come from {address.endpoint}: {self._receiver.last_problem}"
        role = "connects to" if address.bind else "listens on"
        return (
            f"no estimate has come from {address.endpoint}; start the radio, and check that a "
            f"{SENDERS[address.socket]} socket of its own {role} that address"
        )
