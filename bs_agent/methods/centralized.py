"""`centralized` and `compressed`: send the channel, or its triangular factor, and take the beams that come back."""

import numpy as np

from vhetnet.bs_agent.methods.base import StationMethod, shaped
from vhetnet.common.maths.batch import Array
from vhetnet.common.wire.messages import Ack, Beams, Disclose, Factor, FullChannel, Message, rounded


class CentralizedStation(StationMethod):
    _received: Array | None = None

    def answer(self, request: Message) -> Message:
        if isinstance(request, Disclose):
            return self._disclosure()
        if isinstance(request, Beams):
            self._received = self._at_antennas(request.beams)
            return Ack()
        return super().answer(request)

    def beams(self, flags: Array) -> Array:
        return super().beams(flags) if self._received is None else self._received

    def _disclosure(self) -> Message:
        return FullChannel(matrix=rounded(self.site.matrix, self.terms.float32))

    def _at_antennas(self, beams: Array) -> Array:
        return shaped(beams, *self.site.matrix.shape)


class CompressedStation(CentralizedStation):
    """Of G = QR only R leaves: 2rU − r² reals for r = min(antennas, users), as its diagonal is real."""

    def _disclosure(self) -> Message:
        triangle, single = self.site.factors[1], self.terms.float32
        rows, columns = np.triu_indices(triangle.shape[1], 1, triangle.shape[2])
        return Factor(
            diagonal=rounded(triangle.diagonal(0, 1, 2).real, single), upper=rounded(triangle[:, rows, columns], single)
        )

    def _at_antennas(self, beams: Array) -> Array:
        basis, triangle = self.site.factors
        return basis @ shaped(beams, *triangle.shape)
