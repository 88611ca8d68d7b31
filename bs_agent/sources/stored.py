"""A channel that is known in full: an array, or a file that does not change."""

import weakref
from contextlib import ExitStack, closing

import numpy as np

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.readers import Channel
from vhetnet.bs_agent.readers.channel import StationSlice
from vhetnet.bs_agent.readers.channel_file import ChannelFile
from vhetnet.bs_agent.readers.gaps import GapError
from vhetnet.bs_agent.readers.read import layout_of
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.bs_agent.sources.interpolation import NEIGHBOURS, Interpolator
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import Csi
from vhetnet.common.wire.messages import Welcome

HELD_ENTRIES = 1 << 22
"""A selection of more entries (64 MiB) is read in blocks, as the epochs reach them."""
BLOCK_ENTRIES = 1 << 20


class Stored(Source):
    """A channel in memory. Epochs past its last snapshot start over."""

    _interpolator: Interpolator | None = None

    def __init__(self, channel: Channel, convention: str, step_s: float | None = None) -> None:
        self._snapshots, subcarriers, antennas, users = channel.values.shape
        count = self._snapshots if channel.has_snapshots else None
        self.shape = Shape(antennas, users, subcarriers, channel.has_subcarriers, count)
        self._values, self._conjugated = channel.values, convention == "hx"
        self.user_names, self.user_indices, self.step_s = channel.user_names, channel.user_indices, step_s
        self._adopt_times(channel.times_s)

    def time_s(self, epoch: int) -> float | None:
        return None if self._times_s is None else float(self._times_s[epoch % self._snapshots])

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        return Snapshot(self._in_paper_convention(self._stored(epoch % self._snapshots)))

    def later(self, epoch: int, terms: Welcome, seconds: float) -> Array | None:
        """The recording's own channel; past its last snapshot there is none."""
        if self.step_s is None:
            return None
        if self._interpolator is None:
            even = np.arange(self._snapshots) * self.step_s
            self._interpolator = Interpolator(even if self._times_s is None else self._times_s - self._times_s[0])
        try:
            channel = self._interpolator.after(epoch % self._snapshots, seconds, self._stored)
        except GapError:  # reported in the epoch of that snapshot
            return None
        return None if channel is None else self._in_paper_convention(channel)

    def _adopt_times(self, times_s: Array | None) -> None:
        """Take the file's own times. A frame then lasts the median time between two snapshots."""
        self._times_s = times_s
        if times_s is not None and len(times_s) > 1:
            self.step_s = float(np.median(np.diff(times_s)))

    def _stored(self, snapshot: int) -> Array:
        """(subcarriers, antennas, users), in the convention of the source."""
        return self._values[snapshot]

    def _in_paper_convention(self, values: Array) -> Array:
        values = values.conj() if self._conjugated else values
        return values if self.calibration is None else values * self.calibration


class Recording(Stored):
    """A long recording. Its file stays open, and one block of its snapshots is in memory."""

    def __init__(self, file: ChannelFile, own: StationSlice, csi: Csi) -> None:
        super().__init__(own.read(slice(1)), csi.convention, csi.step_s)
        self._snapshots, self.shape = own.snapshots, self.shape._replace(snapshots=own.snapshots)
        self._adopt_times(own.times_s)
        self._file, self._own, self._first = file, own, 0
        self._block = max(BLOCK_ENTRIES // own.entries_per_snapshot, 1)
        self._close = weakref.finalize(self, file.close)

    def _stored(self, snapshot: int) -> Array:
        if not self._first <= snapshot < self._first + len(self._values):
            first = max(snapshot - min(2 * NEIGHBOURS, self._block // 2), 0)  # `later` looks back as well
            try:
                self._load(first, self._block)
            except GapError:  # it costs only the epochs that have a gap
                self._load(snapshot, 1)
        return self._values[snapshot - self._first]

    def _load(self, first: int, count: int) -> None:
        with self._file.reading():
            values = self._own.read(slice(first, first + count)).values
        self._values, self._first = values, first

    def close(self) -> None:
        self._close()


def open_file(csi: Csi, users: int | None) -> Source:
    """The source for a file that does not change. `users` is the expected count, or None where it is unknown."""
    with ExitStack() as stack:
        file = stack.enter_context(closing(ChannelFile(csi)))
        with file.reading():
            own = layout_of(file, csi, users).own_slice()
            if csi.step_s is not None and own.snapshots == 1:
                raise InputError(
                    f"{file.path} gives one snapshot, so `step_s` has nothing to measure; "
                    'name an axis "snapshot" in `axes`, or leave `step_s` out'
                )
            if own.snapshots == 1 or own.snapshots * own.entries_per_snapshot <= HELD_ENTRIES:
                return Stored(own.read(), csi.convention, csi.step_s)
            recording = Recording(file, own, csi)
        stack.pop_all()
        return recording
