"""How far the members' phases err, and which of them err together."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import squared
from vhetnet.common.scenario import Scenario


def clock_of(scenario: Scenario, station: str) -> tuple[int, float]:
    """The stations of one site share a clock, unless different values of `phase_error_deg` say that they do not."""
    return scenario.cooperation.site_number(station), scenario.station(station).phase_error_deg or 0


class PhaseErrors(NamedTuple):
    """Each array has an entry for each member, and the members of one clock are neighbours. Variances are in rad²."""

    clocks: Array  # the number of its clock, counted from 0
    of_clock: Array  # the variance that it shares with the other stations on that clock
    own: Array  # the variance that the jumps of its estimates add

    @classmethod
    def of(cls, scenario: Scenario, members: Sequence[str], own: Array) -> Self:
        keys = [clock_of(scenario, name) for name in members]
        return cls(np.unique(keys, axis=0, return_inverse=True)[1].ravel(), np.radians(keys)[:, 1] ** 2, own)

    def for_design(self) -> tuple[Array, Array]:
        """Each member's phase error in degrees, and its clock, for a design that knows one error for each clock.

        Stations whose own errors outweigh their clock's count as having a clock each.
        """
        largest = np.array([self.own[self.clocks == clock].max() for clock in self.clocks])
        shares = largest < self.of_clock
        is_first = ~shares | (np.diff(self.clocks, prepend=-1) != 0)
        return np.degrees(np.sqrt(self.of_clock + np.where(shares, largest, self.own))), np.cumsum(is_first)

    @property
    def least_between_two(self) -> float:
        """The variance of the worse station in the pair that agrees best."""
        same = self.clocks == self.clocks[:, None]
        variance = self.own + np.where(same, 0, self.of_clock)
        return float(np.maximum(variance, variance.T)[~np.eye(len(same), dtype=bool)].min())

    def mean_interference(self, leakage: Array) -> Array:
        """(lanes, users), from each member's leakage (lanes, members, users, layers), in the mean over the errors."""
        firsts = np.flatnonzero(np.diff(self.clocks, prepend=-1))
        kept, kept_of_clock = np.exp(-self.own), np.exp(-self.of_clock[firsts])  # shares of the power
        by_clock = np.add.reduceat(leakage * np.sqrt(kept)[:, None, None], firsts, 1)
        together = squared(np.tensordot(by_clock, np.sqrt(kept_of_clock), (1, 0))).sum(2)
        return together + (1 - kept_of_clock) @ squared(by_clock).sum(3) + (1 - kept) @ squared(leakage).sum(3)
