"""`price`: answer each set of prices with the signal and leakage of the best beams at those prices."""

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod, checked_prices, read_flags
from vhetnet.bs_agent.solvers.response import PriceResponse, local_zero_forcing, signal_and_leakage
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.batch import Lanes, take
from vhetnet.common.wire.fields import unpack_carries
from vhetnet.common.wire.messages import Message, Prices, Report, Start


class PriceStation(StationMethod):
    """Holds the beams of the last round, and those that the coordinator has marked as the best so far."""

    def __init__(self, local_channel: LocalChannel) -> None:
        super().__init__(local_channel)
        self.channel = local_channel.channel._replace(error=local_channel.channel.error.copy())
        """The station's channel. Its error leaves out the calibration error of each user's own latest beams."""
        self.latest = np.zeros(local_channel.channel.matrix.shape, complex)
        self.achieved = np.zeros((local_channel.lanes, 2, local_channel.users))
        self.power = local_channel.budgets.powers(self.latest)  # ‖V‖² as it was reported, with `users_per_station`
        self.kept, self.has_kept = np.zeros_like(self.latest), np.zeros(local_channel.lanes, bool)
        self._response = PriceResponse(local_channel.budgets)

    def answer(self, request: Message) -> Message:
        local_channel = self.local_channel
        lanes: Lanes = slice(None)
        if isinstance(request, Start):
            beams = local_zero_forcing(local_channel.budgets.in_each_lane(), local_channel.channel.matrix)
        elif isinstance(request, Prices):
            flags = self.open_round(request.flags)
            lanes, carried = flags.active, unpack_carries(request.carries, local_channel.users)
            prices, far_price = checked_prices(request.prices, request.far_price, local_channel, flags.rows)
            beams = self._response.beams(self.channel, prices, far_price, carried, lanes)
        else:
            return super().answer(request)
        if local_channel.sectors.has_harmless_error:
            matrix, error = take(local_channel.channel, lanes)
            self.channel.error[lanes] = local_channel.sectors.harmful_error(error, matrix, beams)
        return self.report(lanes, beams, signal_and_leakage(local_channel.budgets, take(self.channel, lanes), beams))

    def beams(self, flags: LaneFlags) -> Array:
        self._keep(flags)
        return self.local_channel.at_antennas(self.kept) if self.has_kept.any() else super().beams(flags)

    def open_round(self, wire_flags: bytes) -> LaneFlags:
        """Read the flags, and keep the beams that they mark."""
        flags = read_flags(wire_flags, self.local_channel.lanes)
        if not flags.rows:
            raise ProtocolError("no subcarrier is active")
        if self.local_channel.band.shared and flags.rows < self.local_channel.lanes:
            raise ProtocolError("with fairness over the band, every subcarrier must be active")
        self._keep(flags)
        return flags

    def report(self, lanes: Lanes, beams: Array, achieved: Array, fallbacks: int = 0) -> Report:
        achieved = self.quantizer.achieved(achieved)
        return Report(achieved=achieved, fallbacks=fallbacks, power=self.hold(lanes, beams, achieved))

    def hold(self, lanes: Lanes, beams: Array, achieved: Array) -> Array | None:
        """Note a round's beams, and their s and I as they travel. Return their power, if a report has to give it."""
        self.latest[lanes], self.achieved[lanes] = beams, achieved
        if self.terms.users_per_station is None:
            return None
        self.power[lanes] = power = self.quantizer.rounded(self.local_channel.budgets.powers(beams))
        return power

    def _keep(self, flags: LaneFlags) -> None:
        if flags.keep is not None:
            self.kept[flags.keep], self.has_kept[flags.keep] = self.latest[flags.keep], True
