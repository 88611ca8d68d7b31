"""The power limits of one agent. Beams are (lanes, rows, users), in units in which each sector's budget is 1."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import squared, total_power, within_budget
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, Band


@dataclass(frozen=True, eq=False)
class Budgets:
    """A station has one limit, and a site one for each sector. With `per_antenna`, each of N antennas may use 1/N."""

    sector_antennas: tuple[int, ...]
    per_antenna: bool = False
    band: Band = EACH_LANE_ALONE
    """The lanes for whose mean the limits hold."""

    @property
    def is_site(self) -> bool:
        return len(self.sector_antennas) > 1

    @cached_property
    def shares(self) -> Array:
        """What each limit allows of its sector's budget."""
        antennas = np.array(self.sector_antennas)
        return np.repeat(1 / antennas, antennas) if self.per_antenna else np.ones(len(antennas))

    @property
    def is_single(self) -> bool:
        return not (self.per_antenna or self.is_site)

    def in_each_lane(self) -> "Budgets":
        return replace(self, band=EACH_LANE_ALONE)

    def powers(self, beams: Array) -> Array:
        """‖V‖², as (lanes,) for a station and (lanes, sectors) for a site."""
        return self._by_sector(squared(beams).sum(2)) if self.is_site else total_power(beams)

    def error_power(self, error: Array, beams: Array) -> Array:
        """Σ ε·‖V‖² over the sectors, (lanes, users). At a site, `error` is (lanes, sectors, users)."""
        lanes, users = len(error), error.shape[-1]
        return (self.powers(beams).reshape(lanes, 1, -1) @ error.reshape(lanes, -1, users))[:, 0]

    def load(self, beams: Array) -> Array:
        """The share of each limit that is used, (lanes, limits)."""
        by_row = squared(beams).sum(2, dtype=float)
        return self.band.mean(by_row / self.shares if self.per_antenna else self._by_sector(by_row))

    def within(self, beams: Array) -> Array:
        """Back each lane off until it keeps every limit. One factor for all rows keeps the nulls."""
        if self.is_single:
            return within_budget(beams, self.band)
        return beams / np.sqrt(np.maximum(self.load(beams).max(1), 1))[:, None, None]

    def for_rows(self, values: Array) -> Array:
        """Spread (lanes, sectors) over the rows. Values for each row already, or one for all, stay as they are."""
        is_by_sector = self.is_site and values.shape[1] == len(self.sector_antennas)
        return np.repeat(values, self.sector_antennas, 1) if is_by_sector else values

    def _by_sector(self, by_row: Array) -> Array:
        return np.add.reduceat(by_row, np.cumsum([0, *self.sector_antennas[:-1]]), 1)
