"""`centralized` and `compressed`: send the channel, or its triangular factor, and take the beams that come back."""

from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod, shaped
from vhetnet.common.maths.batch import Array
from vhetnet.common.wire.messages import Ack, Beams, Disclose, Factor, FullChannel, Message, Mixing
from vhetnet.common.wire.triangles import hermitian


class CentralizedStation(StationMethod):
    _received: Array | None = None

    def answer(self, request: Message) -> Message:
        if isinstance(request, Disclose):
            return self._disclosure()
        if isinstance(request, Beams):
            self._received = self._at_antennas(request.beams)
            return Ack()
        return super().answer(request)

    def beams(self, flags: LaneFlags) -> Array:
        return super().beams(flags) if self._received is None else self._received

    def _disclosure(self) -> Message:
        return FullChannel(matrix=self.quantizer.rounded(self.site.matrix))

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
        diagonal, upper = self.quantizer.factor(self.site.factors[1])
        return Factor(diagonal=diagonal, upper=upper)

    def _at_antennas(self, beams: Array) -> Array:
        basis, triangle = self.site.factors
        return basis @ shaped(beams, *triangle.shape)
