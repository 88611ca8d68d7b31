"""A channel that is known in full: an array, or a file that does not change."""

from vhetnet.bs_agent.readers import Channel, read_channel
from vhetnet.bs_agent.site import Snapshot
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.csi import Csi
from vhetnet.common.wire.messages import Welcome


class Stored(Source):
    """A channel in memory. Epochs past its last snapshot start over."""

    def __init__(self, channel: Channel, convention: str) -> None:
        snapshots, subcarriers, antennas, users = channel.values.shape
        count = snapshots if channel.has_snapshots else None
        self.shape = Shape(antennas, users, subcarriers, channel.has_subcarriers, count)
        self._values, self._conjugated = channel.values, convention == "hx"
        self.user_names, self.user_indices = channel.user_names, channel.user_indices

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        return self._in_paper_convention(self._values[epoch % len(self._values)])

    def _in_paper_convention(self, values: Array) -> Snapshot:
        return Snapshot(values.conj() if self._conjugated else values)


def open_file(csi: Csi, users: int | None) -> Source:
    """The source for a file that does not change. `users` is the expected count, or None where it is unknown."""
    return Stored(read_channel(csi, users), csi.convention)
