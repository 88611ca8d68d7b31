"""The built-in steps of a station, for a user's own method: on beams at the antennas, with checked arguments."""

from collections.abc import Callable

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.admm import Block2
from vhetnet.bs_agent.solvers.response import PriceResponse, local_zero_forcing, signal_and_leakage
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.consensus import StartingPoint
from vhetnet.common.maths.steering import ScaledChannel, prepare
from vhetnet.common.methods.declarations import checked
from vhetnet.common.wire.quantizer import quantizer_of


class OwnSteps:
    """The `StationSteps` of one epoch."""

    def __init__(self, local_channel: LocalChannel) -> None:
        self._local_channel, self._response, self._quantizer = (
            local_channel,
            PriceResponse(local_channel.budgets),
            quantizer_of(local_channel.terms),
        )
        self._error = local_channel.channel.error  # less what the last reported beams make harmless
        self.carried = np.ones(local_channel.users, bool)

    def priced_beams(self, prices: Array, far_price: Array | None = None) -> Array:
        local_channel = self._local_channel
        prices = checked(prices, (local_channel.lanes, 2, local_channel.users), "`prices`")
        if far_price is not None:
            far_price = checked(
                far_price, (local_channel.lanes, len(local_channel.budgets.sector_antennas)), "`far_price`"
            )
            far_price = far_price if local_channel.budgets.is_site else far_price[:, 0]
        if not prices.min() > 0 or (far_price is not None and far_price.min() < 0):
            raise ValueError("prices must be positive, and a far price cannot be negative")
        channel = ScaledChannel(local_channel.channel.matrix, self._error)
        return local_channel.at_antennas(self._response.beams(channel, prices, far_price, self.carried))

    def block2(self, start: StartingPoint) -> Callable[[Array, Array], Array]:
        local_channel = self._local_channel
        if local_channel.budgets.is_site or local_channel.band.shared:
            raise ValueError("Block 2 has one budget for each lane, so it serves neither a site nor a band")
        start = StartingPoint(
            *(checked(each, (local_channel.lanes, local_channel.users), "each part of `start`") for each in start)
        )
        solver = Block2(
            local_channel.channel,
            start,
            local_zero_forcing(local_channel.budgets, local_channel.channel.matrix),
            "native",
        )

        def solve(targets: Array, penalties: Array) -> Array:
            shape = local_channel.lanes, 1, 2, local_channel.users
            targets, penalties = checked(targets, shape, "`targets`"), checked(penalties, shape, "`penalties`")
            return local_channel.at_antennas(solver.solve(targets[:, 0], penalties[:, 0]).beams)

        return solve

    def within_budget(self, beams: Array) -> Array:
        return self._local_channel.budgets.within(
            checked(beams, self._local_channel.matrix.shape, "`beams`", complex) * self.carried
        )

    def signal_and_leakage(self, beams: Array) -> Array:
        local_channel, beams = self._local_channel, self.within_budget(beams)
        if local_channel.sectors.has_harmless_error:
            self._error = local_channel.sectors.harmful_error(local_channel.channel.error, local_channel.matrix, beams)
        achieved = signal_and_leakage(local_channel.budgets, prepare(local_channel.matrix, self._error), beams)
        return np.array(self._quantizer.achieved(achieved), float)

    def power(self, beams: Array) -> Array:
        return self._local_channel.budgets.powers(self.within_budget(beams)).reshape(self._local_channel.lanes, -1)
