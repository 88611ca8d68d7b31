"""`price`: answer each set of prices with the signal and leakage of the best beams at those prices."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod, checked_prices, read_flags
from vhetnet.bs_agent.solvers.response import PriceResponse, local_zero_forcing, signal_and_leakage
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.batch import Lanes, joined, take
from vhetnet.common.maths.steering import ScaledChannel
from vhetnet.common.wire.fields import unpack_carries
from vhetnet.common.wire.messages import Message, Prices, Report, Start
from vhetnet.common.wire.quantizer import quantizer_of


class Held(NamedTuple):
    """What each lane carries from one round to the next."""

    latest: Array  # the beams of the last round
    achieved: Array  # their s and I, as reported
    power: Array  # their ‖V‖², as reported with `users_per_station`
    error: Array  # the channel's, without the calibration error of each user's own latest beams
    kept: Array  # the beams that the coordinator has marked as the best so far
    has_kept: Array


class PriceLanes:
    """The lanes of one station, or those of several alike in turn. All have the users and the limits of `like`."""

    def __init__(self, like: LocalChannel, given: ScaledChannel, held: Held) -> None:
        self._like, self._given, self.held = like, given, held
        self._budgets, self._quantizer = like.budgets, quantizer_of(like.terms)
        self._response = PriceResponse(like.budgets)

    @classmethod
    def of_station(cls, local_channel: LocalChannel) -> Self:
        given, lanes = local_channel.channel, local_channel.lanes
        latest, kept = np.zeros((2, *given.matrix.shape), complex)
        achieved, power = np.zeros((lanes, 2, local_channel.users)), local_channel.budgets.powers(latest)
        return cls(local_channel, given, Held(latest, achieved, power, given.error.copy(), kept, np.zeros(lanes, bool)))

    @classmethod
    def of_several(cls, parts: Sequence[Self]) -> Self:
        """From now on each part holds its lanes of the whole, so either of them can answer the next request."""
        whole = cls(parts[0]._like, joined([own._given for own in parts]), joined([own.held for own in parts]))
        lanes = whole._like.lanes
        for place, own in enumerate(parts):
            own.held = Held(*(values[place * lanes : (place + 1) * lanes] for values in whole.held))
        return whole

    @property
    def channel(self) -> ScaledChannel:
        """With the error that does harm."""
        return ScaledChannel(self._given.matrix, self.held.error)

    def start(self) -> Report:
        return self._report_of(slice(None), local_zero_forcing(self._budgets.in_each_lane(), self._given.matrix))

    def respond(self, wire_flags: bytes, prices: Array, far_price: Array | None, carried: Array | None) -> Report:
        flags = self.open_round(wire_flags)
        prices, far_price = checked_prices(prices, far_price, self._like, flags.rows)
        beams = self._response.beams(self.channel, prices, far_price, carried, flags.active)
        return self._report_of(flags.active, beams)

    def open_round(self, wire_flags: bytes) -> LaneFlags:
        """Read the flags, and keep the beams that they mark."""
        flags = read_flags(wire_flags, lanes := len(self._given.matrix))
        if not flags.rows:
            raise ProtocolError("no subcarrier is active")
        if self._budgets.band.shared and flags.rows < lanes:
            raise ProtocolError("with fairness over the band, every subcarrier must be active")
        self.keep(flags)
        return flags

    def keep(self, flags: LaneFlags) -> None:
        if flags.keep is not None:
            self.held.kept[flags.keep], self.held.has_kept[flags.keep] = self.held.latest[flags.keep], True

    def report(self, lanes: Lanes, beams: Array, achieved: Array, fallbacks: int = 0) -> Report:
        achieved = self._quantizer.achieved(achieved)
        return Report(achieved=achieved, fallbacks=fallbacks, power=self.hold(lanes, beams, achieved))

    def hold(self, lanes: Lanes, beams: Array, achieved: Array) -> Array | None:
        """Note a round's beams, and their s and I as they travel. Return their power, if a report has to give it."""
        self.held.latest[lanes], self.held.achieved[lanes] = beams, achieved
        if self._like.terms.users_per_station is None:
            return None
        self.held.power[lanes] = power = self._quantizer.rounded(self._budgets.powers(beams))
        return power

    def _report_of(self, lanes: Lanes, beams: Array) -> Report:
        if (sectors := self._like.sectors).has_harmless_error:
            matrix, error = take(self._given, lanes)
            self.held.error[lanes] = sectors.harmful_error(error, matrix, beams)
        return self.report(lanes, beams, signal_and_leakage(self._budgets, take(self.channel, lanes), beams))


class PriceStation(StationMethod):
    def __init__(self, local_channel: LocalChannel) -> None:
        super().__init__(local_channel)
        self.priced = PriceLanes.of_station(local_channel)

    def answer(self, request: Message) -> Message:
        if isinstance(request, Start):
            return self.priced.start()
        if isinstance(request, Prices):
            carried = unpack_carries(request.carries, self.local_channel.users)
            return self.priced.respond(request.flags, request.prices, request.far_price, carried)
        return super().answer(request)

    def beams(self, flags: LaneFlags) -> Array:
        self.priced.keep(flags)
        held = self.priced.held
        return self.local_channel.at_antennas(held.kept) if held.has_kept.any() else super().beams(flags)
