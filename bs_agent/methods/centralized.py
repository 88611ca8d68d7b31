"""`centralized` and `compressed`: send the channel, or its triangular factor, and take the beams that come back."""

import numpy as np

from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod, shaped
from vhetnet.bs_agent.solvers.priced import LeakageTargets, first_guess, priced_beams
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.steering import zero_forcing
from vhetnet.common.wire.coded_matrices import coded_factor
from vhetnet.common.wire.messages import (
    Ack,
    Beams,
    Disclose,
    Factor,
    FullChannel,
    Message,
    Mixing,
    Offsets,
    RoundedFactor,
)
from vhetnet.common.wire.rounding import steps_of_a_solve
from vhetnet.common.wire.triangles import hermitian, packed


class CentralizedStation(StationMethod):
    _received: Array | None = None

    def answer(self, request: Message) -> Message:
        if isinstance(request, Disclose):
            return self._disclosure(request)
        if isinstance(request, Beams):
            self._received = self._at_antennas(request.beams)
            return Ack()
        return super().answer(request)

    def beams(self, flags: LaneFlags) -> Array:
        return super().beams(flags) if self._received is None else self._received

    def _disclosure(self, request: Disclose) -> Message:
        rounded = self.quantizer.columns if request.coded else self.quantizer.rounded
        return FullChannel(matrix=rounded(self.local_channel.matrix), error=self._link_error)

    @property
    def _link_error(self) -> Array | None:
        error = self.local_channel.link_error
        return None if error is None else error.astype(np.float32)

    def _at_antennas(self, beams: Array) -> Array:
        return shaped(beams, *self.local_channel.matrix.shape)


class CompressedStation(CentralizedStation):
    """Of G = QR only R leaves: 2rU − r² reals for r = min(antennas, users), as its diagonal is real.

    With `quantize`, a rounded R leaves, and the station forms its beams itself from the leakage targets that come back.
    """

    def answer(self, request: Message) -> Message:
        if isinstance(request, Offsets):
            self._received = self._following(request)
            return Ack()
        if not isinstance(request, Mixing):
            return super().answer(request)
        lanes, users = self.local_channel.lanes, self.local_channel.users
        mix = hermitian(shaped(request.diagonal, lanes, users), shaped(request.upper, lanes, users * (users - 1) // 2))
        basis, triangle = self.local_channel.factors
        # Multiply in the same order as the coordinator's check, since the product loses many digits.
        self._received = basis @ (triangle @ mix * shaped(request.scales, lanes, users)[:, None])
        return Ack()

    def _disclosure(self, request: Disclose) -> Message:
        if request.coded:
            return FullChannel(matrix=self.quantizer.columns(self.local_channel.factors[1]), error=self._link_error)
        if request.stations is None:
            diagonal, upper = map(self.quantizer.rounded, packed(self.local_channel.factors[1]))
            return Factor(diagonal=diagonal, upper=upper, error=self._link_error)
        if self.quantizer.bits is None:
            raise ProtocolError("'disclose' asks for a rounded factor, but the run's quantizer has none")
        steps = steps_of_a_solve(self.quantizer.bits, self.local_channel.users, request.stations)
        matrix, error = self.local_channel.channel
        # At rest λ/μ is about β·users/stations, and the station's own estimation error is a part of β.
        interference = 1 + error if error.size else np.ones(matrix.shape[::2])
        floor = interference * (self.local_channel.users / request.stations)
        return RoundedFactor(transposed=coded_factor(matrix, floor, steps.factor), error=self._link_error)

    def _following(self, request: Offsets) -> Array:
        local_channel, channel = self.local_channel, self.local_channel.channel
        prices = shaped(request.prices, local_channel.lanes, 2, local_channel.users)
        targets = LeakageTargets.for_each_lane(
            shaped(request.offsets, local_channel.lanes, local_channel.users, local_channel.users)
        )
        if not prices.min() > 0:
            raise ProtocolError("prices must be positive")
        guess = first_guess(channel, prices, zero_forcing(channel))
        return local_channel.at_antennas(
            priced_beams(channel, prices, guess, band=local_channel.band, targets=targets)[0]
        )

    def _at_antennas(self, beams: Array) -> Array:
        basis, triangle = self.local_channel.factors
        return basis @ shaped(beams, *triangle.shape)
