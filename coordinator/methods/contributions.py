"""Between the stations' own signal and leakage and the network's totals, in both directions."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.utility import LEAKAGE, totals
from vhetnet.common.wire.messages import Message, Prices, Report, rounded
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.solve import Problem


class Contributions:
    """What the stations last achieved, where each serves every user: `achieved` is (lanes, stations, 2, users)."""

    def __init__(self, problem: Problem) -> None:
        self.achieved = np.zeros((problem.lanes, len(problem.members), 2, problem.users))

    def take_in(self, lanes: Lanes, reports: Sequence[Report]) -> None:
        for station, report in enumerate(reports):
            self.achieved[lanes, station] = report.achieved

    def totals(self, lanes: Lanes) -> tuple[Array, Array]:
        """S and β, each (lanes, users)."""
        return totals(self.achieved[lanes])

    def post(self, flags: bytes, prices: Array) -> Message | list[Message]:
        """The requests that carry prices (active lanes, 2, users), which are already rounded for the wire."""
        return Prices(flags=flags, prices=prices)


class NeighbourContributions(Contributions):
    """Where each station serves some users: `achieved` is (lanes, 2, links), and `power` is (lanes, stations)."""

    def __init__(self, problem: Problem, neighbourhoods: Neighbourhoods) -> None:
        self.neighbourhoods, self._single = neighbourhoods, problem.scenario.float32
        self.achieved = np.zeros((problem.lanes, 2, neighbourhoods.links))
        self.power = np.zeros((problem.lanes, len(problem.members)))

    def take_in(self, lanes: Lanes, reports: Sequence[Report]) -> None:
        self.achieved[lanes] = np.concatenate([report.achieved for report in reports], axis=2)
        self.power[lanes] = np.transpose([np.asarray(report.power) for report in reports])

    def totals(self, lanes: Lanes) -> tuple[Array, Array]:
        return self.neighbourhoods.totals(self.achieved[lanes], self.power[lanes])

    def post(self, flags: bytes, prices: Array) -> Message | list[Message]:
        far_prices = rounded(self.neighbourhoods.far_prices(prices[:, LEAKAGE]), self._single)
        return [
            Prices(flags=flags, prices=prices[..., users], far_price=far_prices[:, station])
            for station, users in enumerate(self.neighbourhoods.users)
        ]


def contributions_to(problem: Problem) -> Contributions:
    if problem.neighbourhoods is None:
        return Contributions(problem)
    return NeighbourContributions(problem, problem.neighbourhoods)
