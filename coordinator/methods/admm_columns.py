"""Which user each column of the ADMM variables belongs to, when stations serve different users."""

from collections.abc import Callable

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.consensus import POWER_COLUMN, StartingPoint
from vhetnet.common.maths.sinr import LEAKAGE
from vhetnet.coordinator.methods.price import PriceIteration
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.solvers import block1

LEAST_FAR_PRICE = 1e-9
"""The far price of a station that reaches no users but its own, since an anchor must be positive."""
LEAST_SHARE_OF_PRICE = 0.01


class AdmmColumns:
    """Maps the columns of the ADMM variables, (lanes, stations, 2, columns), to users.

    With a dense serving map, as in the paper, column u is user u at every station. Otherwise a station has a column
    for its power, and then one for each user that it serves. The power stands in the leakage row, as what a user with
    no channel and an error of 1 would receive, so Blocks 2 and 3 take it as any other variable. Entries with no
    meaning, such as those that pad a station with fewer users, are proposed as 0 and stay there.
    """

    def __init__(self, serving: ServingMap, prices: PriceIteration, lanes: Array, start: StartingPoint) -> None:
        self._serving, self._prices = serving, prices
        self.widths = [len(users) + (not serving.dense) for users in serving.served]
        self.start = start
        """The users' totals where ADMM starts, laid out by `at_stations`."""
        if serving.dense:
            return
        self._station_of_link = np.repeat(np.arange(len(self.widths)), np.subtract(self.widths, 1))
        self._column_of_link = np.concatenate([np.arange(1, width) for width in self.widths])
        leakage_price = start.elasticity / start.interference
        self._leakage_price = np.ones((len(prices.power), serving.users))
        self._leakage_price[lanes] = leakage_price
        self._least_price = LEAST_SHARE_OF_PRICE * self._leakage_price
        # For the power, S = β = 1, and e is its price.
        far_prices = np.maximum(serving.far_prices(leakage_price), LEAST_FAR_PRICE)
        signal, interference = self.at_stations(start.signal), self.at_stations(start.interference)
        self.start = StartingPoint(signal, interference, self.at_stations(start.elasticity, far_prices))

    def achieved(self, lanes: Array) -> Array:
        """Return the last reports as variables."""
        return self._variables(self._prices.achieved[lanes], self._prices.power[lanes])

    def at_stations(self, by_user: Array, for_power: Array | float = 1) -> Array:
        """Lay (lanes, users) out as (lanes, stations, columns). Under a dense map all stations share it as it is."""
        if self._serving.dense:
            return by_user
        values = np.ones((len(by_user), len(self.widths), max(self.widths)))
        values[:, self._station_of_link, self._column_of_link] = by_user[:, self._serving.user_of_link]
        values[:, :, POWER_COLUMN] = for_power
        return values

    def each_station(self, values: Array) -> list[Array]:
        """Split what `at_stations` has laid out, or a stack of such arrays along their second axis."""
        if self._serving.dense:
            return [values] * len(self.widths)
        return [values[..., station, :width] for station, width in enumerate(self.widths)]

    def at_links(self, values: Array) -> Array:
        """From the layout of `at_stations` to (lanes, links)."""
        if self._serving.dense:
            return np.tile(values, len(self.widths))
        return values[:, self._station_of_link, self._column_of_link]

    def solve_block1(
        self, lanes: Array, problem: block1.Block1Problem, solver: Callable[[block1.Block1Problem], Array]
    ) -> Array:
        """Solve Block 1 with a solver that needs a column for each user, as a dense map has.

        Otherwise, merge each user's stations into one, solve that, and share the move out in proportion to 1/ρ. A
        station's power ties its far users together. Each user takes the others' prices to have changed by the same
        factor as its own since the last round. That keeps Block 1 separate by user, and is exact once the prices rest.
        """
        if self._serving.dense:
            return solver(problem)
        serving, last_price = self._serving, self._leakage_price[lanes]
        link_targets, power_target = self._parts(problem.targets)
        link_inverse, power_inverse = self._parts(1 / problem.penalties)
        sums, inverse_penalty = serving.by_user(link_targets), serving.by_user(link_inverse)
        sums[:, LEAKAGE] += serving.far_leakage(power_target)
        inverse_penalty[:, LEAKAGE] += serving.far_leakage(power_inverse * serving.far_prices(last_price)) / last_price
        inverse_penalty[inverse_penalty == 0] = 1  # of a user whom no station serves

        totals = solver(problem._replace(targets=sums[:, None], penalties=1 / inverse_penalty[:, None]))[:, 0]
        gradient = (totals - sums) / inverse_penalty
        self._leakage_price[lanes] = np.maximum(-gradient[:, LEAKAGE], self._least_price[lanes])
        power = power_target - power_inverse * serving.far_prices(-gradient[:, LEAKAGE])
        return self._variables(link_targets + link_inverse * gradient[..., serving.user_of_link], power)

    def _variables(self, by_link: Array, power: Array) -> Array:
        """Lay each link's values (lanes, 2, links) and the powers (lanes, stations) out as variables."""
        if self._serving.dense:
            return by_link.reshape(len(by_link), 2, len(self.widths), -1).swapaxes(1, 2).copy()
        variables = np.zeros((len(power), len(self.widths), 2, max(self.widths)))
        variables.swapaxes(1, 2)[:, :, self._station_of_link, self._column_of_link] = by_link
        variables[:, :, LEAKAGE, POWER_COLUMN] = power
        return variables

    def _parts(self, variables: Array) -> tuple[Array, Array]:
        by_link = variables.swapaxes(1, 2)[:, :, self._station_of_link, self._column_of_link]
        return by_link, variables[:, :, LEAKAGE, POWER_COLUMN]
