"""What the station's side of every method has."""

from vhetnet.bs_agent.methods.flags import Flags
from vhetnet.bs_agent.site.channel import Site
from vhetnet.common.errors import ProtocolError
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.steering import zero_forcing
from vhetnet.common.wire.messages import Message, widened


class StationMethod:
    """A station that exchanges nothing and uses local regularized zero-forcing. It lives for one epoch.

    Other methods extend it, and fall back on these beams when an epoch ends before they have any.
    """

    def __init__(self, site: Site) -> None:
        self.site, self.terms = site, site.terms

    def answer(self, request: Message) -> Message:
        raise ProtocolError(f"'{request.kind}' has no place here in method {self.terms.method}")

    def beams(self, flags: Flags) -> Array:
        """The committed beams, (lanes, antennas, users) with a budget of 1."""
        return self.site.at_antennas(zero_forcing(self.site.channel))


def shaped(values: Array | None, *shape: int) -> Array:
    """A received array in double precision, if it has the right shape."""
    if values is None or values.shape != shape:
        raise ProtocolError(f"an array has shape {None if values is None else values.shape}, not {shape}")
    return widened(values)
