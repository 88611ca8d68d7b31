"""`local-rzf` and `mrt`: a fixed rule, with equal power for each user whose data the station has."""

from vhetnet.bs_agent.methods.base import LaneFlags, StationMethod
from vhetnet.bs_agent.solvers.response import signal_and_leakage
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.steering import equal_power, prepare
from vhetnet.common.wire.fields import unpack_carries
from vhetnet.common.wire.messages import Message, Report, Start


class LocalRuleStation(StationMethod):
    """Zero-forces toward every user that it knows, carried or not."""

    _carried: Array | None = None

    def answer(self, request: Message) -> Message:
        if not isinstance(request, Start):
            return super().answer(request)
        local_channel, budgets = self.local_channel, self.local_channel.budgets
        self._carried = unpack_carries(request.carries, local_channel.users)
        channel, beams = prepare(local_channel.matrix, local_channel.channel.error), budgets.within(self._by_rule())
        return Report(
            achieved=self.quantizer.achieved(signal_and_leakage(budgets, channel, beams)),
            power=None if self.terms.users_per_station is None else self.quantizer.rounded(budgets.powers(beams)),
        )

    def beams(self, flags: LaneFlags) -> Array:
        return self._by_rule()

    def _by_rule(self) -> Array:
        beams, sectors = self.zero_forcing(), len(self.local_channel.sectors.all)
        return beams if self._carried is None else equal_power(beams * self._carried) * sectors**0.5


class MaximumRatioStation(LocalRuleStation):
    """Sends each beam along its user's channel."""

    def _by_rule(self) -> Array:
        matrix = self.local_channel.matrix if self._carried is None else self.local_channel.matrix * self._carried
        return self.local_channel.sectors.by_rows(lambda sector: equal_power(matrix[:, sector.rows]))
