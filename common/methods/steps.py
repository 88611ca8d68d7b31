"""The steps of the built-in methods, as a user's own method may call them. docs/research.md shows how."""

from collections.abc import Callable
from typing import Protocol

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.consensus import StartingPoint


class Totals(Protocol):
    """What the stations' beams give each user, summed over all stations. Each is (lanes, users)."""

    @property
    def signal(self) -> Array:
        """S."""

    @property
    def interference(self) -> Array:
        """β, with the noise."""

    @property
    def sinr(self) -> Array:
        """The surrogate SINR."""


class PriceRule(Protocol):
    """How `price` moves its prices, for the scenario's objective, fairness, weights and floor."""

    prices: Array
    """c and μ for the next round, (lanes, 2, users), rounded as they will travel."""

    def move(self) -> float:
        """Move `prices`, after `offer_reports` of their beams. Return the share of the rates left to gain."""


class StationSteps(Protocol):
    """What the built-in methods do at a station. Beams are (lanes, antennas, users)."""

    carried: Array
    """A mask of the users whose data the station has, as of the last request. The others' beams are cleared."""

    def priced_beams(self, prices: Array, far_price: Array | None = None) -> Array:
        """The beams that maximize Σ 2·c·s − μ·I within all power limits, less `far_price` (lanes, sectors) · ‖V‖²."""

    def block2(self, start: StartingPoint) -> Callable[[Array, Array], Array]:
        """A solver of the ADMM's Block 2, from a `Consensus`'s `block2_targets` and `inner_penalty` to beams."""

    def within_budget(self, beams: Array) -> Array:
        """The beams as they would be released: scaled down to the power limits, and for the carried users alone."""

    def signal_and_leakage(self, beams: Array) -> Array:
        """s and I of those released beams, (lanes, 2, users), with the error's share, rounded as they will travel."""

    def power(self, beams: Array) -> Array:
        """‖V‖² of each sector under those released beams, (lanes, sectors)."""
