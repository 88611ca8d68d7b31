"""`centralized` and `compressed`: send the channel, or its triangular factor, and take the beams that come back."""

from vhetnet.bs_agent.methods.base import StationMethod, shaped
from vhetnet.bs_agent.methods.flags import Flags
from vhetnet.common.maths.batch import Array
from vhetnet.common.wire.messages import Ack, Beams, Disclose, Factor, FullChannel, Message, Mixing, rounded
from vhetnet.common.wire.triangles import hermitian, packed


class CentralizedStation(StationMethod):
    _received: Array | None = None

    def answer(self, request: Message) -> Message:
        if isinstance(request, Disclose):
            return self._disclosure()
        if isinstance(request, Beams):
            self._received = self._at_antennas(request.beams)
            return Ack()
        return super().answer(request)

    def beams(self, flags: Flags) -> Array:
        return super().beams(flags) if self._received is None else self._received

    def _disclosure(self) -> Message:
        return FullChannel(matrix=rounded(self.site.matrix, self.terms.float32))

    def _at_antennas(self, beams: Array) -> Array:
        return shaped(beams, *self.site.matrix.shape)


class CompressedStation(CentralizedStation):
    """Of G = QR only R leaves: 2rU − r² reals for r = min(antennas, users), as its diagonal is real."""

    def answer(self, request: Message) -> Message:
        if not isinstance(request, Mixing):
            return super().answer(request)
        lanes, users = self.site.lanes, self.site.users
        mix = hermitian(shaped(request.diagonal, lanes, users), shaped(request.upper, lanes, users * (users - 1) // 2))
        basis, triangle = self.site.factors
        # In the order in which the coordinator has checked the product, since it cancels deeply.
        self._received = basis @ (triangle @ mix * shaped(request.scales, lanes, users)[:, None])
        return Ack()

    def _disclosure(self) -> Message:
        diagonal, upper = (rounded(part, self.terms.float32) for part in packed(self.site.factors[1]))
        return Factor(diagonal=diagonal, upper=upper)

    def _at_antennas(self, beams: Array) -> Array:
        basis, triangle = self.site.factors
        return basis @ shaped(beams, *triangle.shape)
