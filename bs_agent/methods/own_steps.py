"""The built-in steps of a station, for a user's own method: on beams at the antennas, with checked arguments."""

from collections.abc import Callable

import numpy as np

from vhetnet.bs_agent.methods.admm import Block2
from vhetnet.bs_agent.site.channel import Site
from vhetnet.bs_agent.solvers.response import PriceResponse, local_zero_forcing, signal_and_leakage
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.consensus import StartingPoint
from vhetnet.common.maths.steering import ScaledChannel, prepare
from vhetnet.common.methods.declarations import checked
from vhetnet.common.wire.quantizer import quantizer_of


class OwnSteps:
    """The `StationSteps` of one epoch."""

    def __init__(self, site: Site) -> None:
        self._site, self._response, self._quantizer = site, PriceResponse(site.budgets), quantizer_of(site.terms)
        self._error = site.channel.error  # less what the last reported beams make harmless
        self.carried = np.ones(site.users, bool)

    def priced_beams(self, prices: Array, far_price: Array | None = None) -> Array:
        site = self._site
        prices = checked(prices, (site.lanes, 2, site.users), "`prices`")
        if far_price is not None:
            far_price = checked(far_price, (site.lanes, len(site.budgets.sector_antennas)), "`far_price`")
            far_price = far_price if site.budgets.is_site else far_price[:, 0]
        if not prices.min() > 0 or (far_price is not None and far_price.min() < 0):
            raise ValueError("prices must be positive, and a far price cannot be negative")
        channel = ScaledChannel(site.channel.matrix, self._error)
        return site.at_antennas(self._response.beams(channel, prices, far_price, self.carried))

    def block2(self, start: StartingPoint) -> Callable[[Array, Array], Array]:
        site = self._site
        if site.budgets.is_site or site.band.shared:
            raise ValueError("Block 2 has one budget for each lane, so it serves neither a site nor a band")
        start = StartingPoint(*(checked(each, (site.lanes, site.users), "each part of `start`") for each in start))
        solver = Block2(site.channel, start, local_zero_forcing(site.budgets, site.channel.matrix), "native")

        def solve(targets: Array, penalties: Array) -> Array:
            shape = site.lanes, 1, 2, site.users
            targets, penalties = checked(targets, shape, "`targets`"), checked(penalties, shape, "`penalties`")
            return site.at_antennas(solver.solve(targets[:, 0], penalties[:, 0]).beams)

        return solve

    def within_budget(self, beams: Array) -> Array:
        return self._site.budgets.within(checked(beams, self._site.matrix.shape, "`beams`", complex) * self.carried)

    def signal_and_leakage(self, beams: Array) -> Array:
        site, beams = self._site, self.within_budget(beams)
        if site.sectors.has_harmless_error:
            self._error = np.maximum(site.channel.error - site.sectors.harmless_error(site.matrix, beams), 0)
        achieved = signal_and_leakage(site.budgets, prepare(site.matrix, self._error), beams)
        return np.array(self._quantizer.achieved(achieved), float)

    def power(self, beams: Array) -> Array:
        return self._site.budgets.powers(self.within_budget(beams)).reshape(self._site.lanes, -1)
