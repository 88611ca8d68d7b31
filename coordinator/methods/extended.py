"""A user's own method that extends `admm` or `price`, at the coordinator: ours, with the user's steps put in."""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.consensus import Consensus
from vhetnet.common.methods import find_method
from vhetnet.common.methods.declarations import checked, users_code
from vhetnet.common.methods.extending import Admm, Price
from vhetnet.coordinator.epoch.solve import MethodRounds, Offer, Solve
from vhetnet.coordinator.methods import admm as built_in_admm
from vhetnet.coordinator.methods import price as built_in_price
from vhetnet.coordinator.methods.network_view import NetworkView


def admm(solve: Solve) -> MethodRounds:
    method = find_method(solve.scenario.method)
    assert isinstance(method, Admm)
    network = NetworkView(solve, method)

    def propose(variables: Consensus, block1: Array) -> Array:
        return checked(method.propose(network, variables, block1), block1.shape, "what `propose` returns")

    variant = built_in_admm.Variant(method.consensus_with(method.options_in(solve.scenario)), propose)
    with users_code(method.name, "coordinator"):
        yield from built_in_admm.solve(solve, variant)


def price(solve: Solve) -> MethodRounds:
    method = find_method(solve.scenario.method)
    assert isinstance(method, Price)
    with users_code(method.name, "coordinator"):
        yield from built_in_price.solve(solve, _OwnPrices(solve, method))


class _OwnPrices(built_in_price.PriceIteration):
    def __init__(self, solve: Solve, method: Price) -> None:
        super().__init__(solve)
        self._method, self._network = method, NetworkView(solve, method)

    def move(self, lanes: Lanes, offer: Offer) -> tuple[Array, Array]:
        posted, totals = self.prices[lanes].copy(), self.feedback(lanes)
        verdict = super().move(lanes, offer)
        own = self._method.next_prices(self._network, posted, totals, self.prices[lanes].copy())
        self.prices[lanes] = checked(own, posted.shape, "what `next_prices` returns")
        if not np.min(own) > 0:
            raise ValueError("`next_prices` must return positive prices")
        return verdict
