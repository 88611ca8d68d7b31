"""Whose each column of a station's ADMM variables is: every user's, or only its neighbours'."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.consensus import POWER_COLUMN, StartingPoint
from vhetnet.common.maths.utility import LEAKAGE
from vhetnet.common.wire.messages import Anchor, Message, Proposal
from vhetnet.coordinator.methods.contributions import Contributions, NeighbourContributions
from vhetnet.coordinator.solvers.block1 import Problem

LEAST_FAR_PRICE = 1e-9
"""For a station that reaches no user but its own. An anchor must be positive."""
LEAST_SHARE_OF_PRICE = 0.01

Block1Solver = Callable[[Problem], Array]


class Columns(Protocol):
    """Variables are (lanes, stations, 2, columns). Values per user become (lanes, columns) if all stations share
    them, and else (lanes, stations, columns)."""

    start: StartingPoint
    """The users' totals where ADMM starts, for the columns."""

    def achieved(self, lanes: Array) -> Array:
        """The last reports, as variables."""

    def interference(self, by_user: Array) -> Array:
        """β, for the columns."""

    def anchors(self, flags: bytes, anchor: Array) -> Message | list[Message]: ...

    def proposals(self, flags: bytes, proposed: Array, interference: Array | None) -> list[Message]: ...

    def solve_block1(self, lanes: Array, problem: Problem, solver: Block1Solver) -> Array:
        """With a solver for problems that have a column for each user."""


class UserColumns:
    """The paper's case: every station has a column for every user."""

    def __init__(self, contributions: Contributions, start: StartingPoint) -> None:
        self._contributions, self.start = contributions, start

    def achieved(self, lanes: Array) -> Array:
        return self._contributions.achieved[lanes]

    def interference(self, by_user: Array) -> Array:
        return by_user

    def anchors(self, flags: bytes, anchor: Array) -> Message | list[Message]:
        return Anchor(flags=flags, anchor=anchor)

    def proposals(self, flags: bytes, proposed: Array, interference: Array | None) -> list[Message]:
        return [Proposal(flags=flags, proposed=own, interference=interference) for own in proposed.swapaxes(0, 1)]

    def solve_block1(self, lanes: Array, problem: Problem, solver: Block1Solver) -> Array:
        return solver(problem)


class NeighbourColumns:
    """With `users_per_station`: a column for the station's power, then one for each user that it serves.

    The power stands in the leakage row, as what a user with no channel and an error of 1 would receive. So Blocks 2 and
    3 take it as any other variable. Entries with no meaning, such as those that pad a station with fewer users, are
    proposed as 0 and stay there.
    """

    def __init__(self, contributions: NeighbourContributions, lanes: Array, start: StartingPoint) -> None:
        self._contributions, self._neighbourhoods = contributions, contributions.neighbourhoods
        served = self._neighbourhoods.users
        self._widths = [1 + len(users) for users in served]
        self._station_of_link = np.repeat(np.arange(len(served)), [len(users) for users in served])
        self._column_of_link = np.concatenate([np.arange(1, width) for width in self._widths])

        leakage_price = start.elasticity / start.interference
        self._leakage_price = np.ones((len(contributions.power), leakage_price.shape[1]))
        self._leakage_price[lanes] = leakage_price
        self._least_price = LEAST_SHARE_OF_PRICE * self._leakage_price
        # For the power, S = β = 1, and e is its price.
        far_prices = np.maximum(self._neighbourhoods.far_prices(leakage_price), LEAST_FAR_PRICE)
        signal, interference = self._at_stations(start.signal), self._at_stations(start.interference)
        self.start = StartingPoint(signal, interference, self._at_stations(start.elasticity, far_prices))

    def achieved(self, lanes: Array) -> Array:
        return self._variables(self._contributions.achieved[lanes], self._contributions.power[lanes])

    def interference(self, by_user: Array) -> Array:
        return self._at_stations(by_user)

    def anchors(self, flags: bytes, anchor: Array) -> Message | list[Message]:
        return [Anchor(flags=flags, anchor=anchor[:, :, station, :width]) for station, width in enumerate(self._widths)]

    def proposals(self, flags: bytes, proposed: Array, interference: Array | None) -> list[Message]:
        return [
            Proposal(
                flags=flags,
                proposed=proposed[:, station, :, :width],
                interference=None if interference is None else interference[:, station, :width],
            )
            for station, width in enumerate(self._widths)
        ]

    def solve_block1(self, lanes: Array, problem: Problem, solver: Block1Solver) -> Array:
        """Merge each user's stations into one, solve that, and share the move out in proportion to 1/ρ.

        A station's power ties its far users together. Each user takes the others' prices to have changed by the same
        factor as its own since the last round. That keeps Block 1 separate by user, and is exact once the prices rest.
        """
        network, last_price = self._neighbourhoods, self._leakage_price[lanes]
        link_targets, power_target = self._parts(problem.targets)
        link_give, power_give = self._parts(1 / problem.penalties)
        sums, gives = network.by_user(link_targets), network.by_user(link_give)
        sums[:, LEAKAGE] += network.far_leakage(power_target)
        gives[:, LEAKAGE] += network.far_leakage(power_give * network.far_prices(last_price)) / last_price
        gives[gives == 0] = 1  # of a user whom no station serves

        totals = solver(problem._replace(targets=sums[:, None], penalties=1 / gives[:, None]))[:, 0]
        gradient = (totals - sums) / gives
        self._leakage_price[lanes] = np.maximum(-gradient[:, LEAKAGE], self._least_price[lanes])
        power = power_target - power_give * network.far_prices(-gradient[:, LEAKAGE])
        return self._variables(link_targets + link_give * gradient[..., network.user_of_link], power)

    def _variables(self, by_link: Array, power: Array) -> Array:
        """From (lanes, 2, links) and (lanes, stations)."""
        variables = np.zeros((len(power), len(self._widths), 2, max(self._widths)))
        variables.swapaxes(1, 2)[:, :, self._station_of_link, self._column_of_link] = by_link
        variables[:, :, LEAKAGE, POWER_COLUMN] = power
        return variables

    def _parts(self, variables: Array) -> tuple[Array, Array]:
        by_link = variables.swapaxes(1, 2)[:, :, self._station_of_link, self._column_of_link]
        return by_link, variables[:, :, LEAKAGE, POWER_COLUMN]

    def _at_stations(self, by_user: Array, for_power: Array | float = 1) -> Array:
        values = np.ones((len(by_user), len(self._widths), max(self._widths)))
        values[:, self._station_of_link, self._column_of_link] = by_user[:, self._neighbourhoods.user_of_link]
        values[:, :, POWER_COLUMN] = for_power
        return values


def columns_of(contributions: Contributions, lanes: Array, start: StartingPoint) -> Columns:
    if isinstance(contributions, NeighbourContributions):
        return NeighbourColumns(contributions, lanes, start)
    return UserColumns(contributions, start)
