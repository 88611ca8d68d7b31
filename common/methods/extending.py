"""The built-in methods that a user's own may extend. It then has their messages, options and stopping rules."""

from typing import Any, ClassVar

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.consensus import Consensus
from vhetnet.common.methods import built_in
from vhetnet.common.methods.base import Method, Network
from vhetnet.common.methods.steps import Totals
from vhetnet.common.scenario_parts.keys import ScenarioKeys


class Extension(Method):
    first_revision = 3

    def options_in(self, scenario: ScenarioKeys) -> dict[str, Any]:
        return Method.options_in(self, scenario)


class Admm(Extension, built_in.Admm):
    """`admm`, with two places for changes. Without any, it is `admm` to the byte."""

    reads = built_in.Admm.reads | {"options"}
    coordinator_code = "vhetnet.coordinator.methods.extended:admm"
    station_code = "vhetnet.bs_agent.methods.extended:ExtendedAdmmStation"
    consensus: ClassVar[type[Consensus]] = Consensus
    """Block 3 and the multipliers' updates. Both ends take them, so a subclass changes them at both."""

    def propose(self, network: Network, variables: Consensus, block1: Array) -> Array:
        """The s and I that go to the stations, and into all further steps, given those of Block 1.

        Arrays are (lanes that still run, stations, 2, users).
        """
        return block1

    def consensus_with(self, options: dict[str, Any]) -> type[Consensus]:
        return type(self.consensus.__name__, (self.consensus,), {"options": options})


class Price(Extension, built_in.Price):
    """`price`, with a place for another rule. Without one, it is `price` to the byte."""

    reads = built_in.Price.reads | {"options"}
    coordinator_code = "vhetnet.coordinator.methods.extended:price"

    def next_prices(self, network: Network, prices: Array, totals: Totals, moved: Array) -> Array:
        """The next c and μ, (running lanes, 2, users). `prices` gave `totals`, and `price` would post `moved`."""
        return moved
