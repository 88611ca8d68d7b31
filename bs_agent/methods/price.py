"""`price`: answer each set of prices with the signal and leakage of the best beams at those prices."""

import numpy as np

from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod, read_flags, shaped
from vhetnet.bs_agent.site.channel import Site
from vhetnet.bs_agent.site.neighbours import with_far_price
from vhetnet.bs_agent.solvers.antenna_power import antenna_priced_beams, within_antenna_limit
from vhetnet.bs_agent.solvers.priced import first_guess, priced_beams
from vhetnet.common.arrays import Array
from vhetnet.common.errors import ProtocolError
from vhetnet.common.maths.batch import Lanes, least, squared, take
from vhetnet.common.maths.steering import ScaledChannel, achieved_by, zero_forcing
from vhetnet.common.wire.messages import Message, Prices, Report, Start


class PriceStation(StationMethod):
    """Holds the beams of the last round, and those that the coordinator has marked as the best so far."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.latest = np.zeros(site.channel.matrix.shape, complex)
        self.achieved = np.zeros((site.lanes, 2, site.users))
        self.power = np.zeros(site.lanes)  # ‖V‖² as it was reported, with `users_per_station`
        self._kept: Array | None = None
        self._per_antenna = self.terms.power_limit == "antenna"
        self._power_price: Array | None = None  # (lanes, 1), or (lanes, antennas) with a limit per antenna

    def answer(self, request: Message) -> Message:
        if isinstance(request, Start):
            beams = zero_forcing(self.site.channel)
            if self._per_antenna:
                beams = within_antenna_limit(beams)
            return self.report(slice(None), beams, achieved_by(self.site.channel, beams))
        if not isinstance(request, Prices):
            return super().answer(request)
        flags = self.open_round(request.flags)
        lanes, prices = flags.active, shaped(request.prices, flags.rows, 2, self.site.users)
        channel = take(self.site.channel, lanes)
        if not least(prices) > 0:
            raise ProtocolError("prices must be positive")
        priced = channel
        if self.terms.users_per_station is not None:
            priced = with_far_price(channel, prices, shaped(request.far_price, flags.rows))
        beams = self._best_beams(priced, prices, lanes)
        return self.report(lanes, beams, achieved_by(channel, beams))

    def _best_beams(self, channel: ScaledChannel, prices: Array, lanes: Lanes) -> Array:
        """The search for the power price goes on from that of the last round."""
        if self._power_price is None:
            self._power_price = np.ones((self.site.lanes, self.site.antennas if self._per_antenna else 1))
            known = self.latest[lanes] if np.count_nonzero(self.latest) else zero_forcing(channel)
            self._power_price[lanes] = first_guess(channel, prices, known)
        solver = antenna_priced_beams if self._per_antenna else priced_beams
        beams, self._power_price[lanes] = solver(channel, prices, self._power_price[lanes], band=self.site.band)
        return beams

    def beams(self, flags: LaneFlags) -> Array:
        self._keep(flags)
        return super().beams(flags) if self._kept is None else self.site.at_antennas(self._kept)

    def open_round(self, wire_flags: bytes) -> LaneFlags:
        """Read the flags, and keep the beams that they mark."""
        flags = read_flags(wire_flags, self.site.lanes)
        if not flags.rows:
            raise ProtocolError("no lane is active")
        if self.site.band.shared and flags.rows < self.site.lanes:
            raise ProtocolError("with fairness over the band, every lane must be active")
        self._keep(flags)
        return flags

    def report(self, lanes: Lanes, beams: Array, achieved: Array, fallbacks: int = 0) -> Report:
        achieved = self.quantizer.achieved(achieved)
        self.latest[lanes], self.achieved[lanes] = beams, achieved
        if self.terms.users_per_station is None:
            return Report(achieved=achieved, fallbacks=fallbacks)
        self.power[lanes] = power = self.quantizer.rounded(squared(beams).sum((1, 2)))
        return Report(achieved=achieved, fallbacks=fallbacks, power=power)

    def _keep(self, flags: LaneFlags) -> None:
        if flags.keep is not None:
            if self._kept is None or isinstance(flags.keep, slice):
                self._kept = self.latest.copy()
            else:
                self._kept[flags.keep] = self.latest[flags.keep]
