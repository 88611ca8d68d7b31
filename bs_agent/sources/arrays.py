"""Live sources that deliver whole arrays, laid out as `csi` says: a watched file and a plug-in."""

from vhetnet.bs_agent.readers import Channel
from vhetnet.bs_agent.sources.base import Shape
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError


class ArraySource(LiveSource):
    """The first channel fixes the size and the users. Of several snapshots in one array, the last one counts."""

    stands_still = True

    def _adopt_layout(self, first: Channel, convention: str) -> None:
        _, subcarriers, antennas, users = first.values.shape
        self.shape = Shape(antennas, users, subcarriers, first.has_subcarriers)
        self.user_names, self.user_indices = first.user_names, first.user_indices
        self._conjugated = convention == "hx"

    def _estimate(self, channel: Channel) -> Array:
        """(subcarriers, antennas, users), such that a user receives hᴴw."""
        values = channel.in_order_of(self.user_names, self.user_indices, self.what)[-1]
        expected = self.shape.subcarriers, self.shape.antennas, self.shape.users
        if values.shape != expected:
            raise InputError(
                f"{self.what} now has {values.shape} subcarriers, antennas and users, but had {expected} at the "
                "start; restart the agent to change the size"
            )
        return values.conj() if self._conjugated else values
