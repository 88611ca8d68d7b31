"""Which subcarriers are solved, and what they share.

A lane is a subcarrier that is solved. It stands for its group of `subcarrier_group` neighbours.
"""

from dataclasses import dataclass

import numpy as np

from vhetnet.common.basics.arrays import Array


@dataclass(frozen=True, eq=False)
class Band:
    """The lanes over which a user's rate and a station's power are counted. By default each lane stands alone.

    Its methods take and return arrays whose first axis is the lane, so that one formula serves both cases.
    """

    shares: Array | None = None
    """With `fairness = "band"`, each lane's share of the subcarriers."""

    @classmethod
    def of(cls, fairness: str, subcarriers: int, group: int = 1) -> "Band":
        if fairness != "band" or subcarriers <= group:
            return EACH_LANE_ALONE
        return cls(np.bincount(np.arange(subcarriers) // group) / subcarriers)

    @property
    def shared(self) -> bool:
        return self.shares is not None

    def in_subbands(self, count: int) -> "Band":
        """The same band with up to `count` subbands for its lanes, as `track` prices it."""
        if self.shares is None or count == 1:
            return EACH_LANE_ALONE
        return Band(np.bincount(subband_of_lanes(len(self.shares), min(count, len(self.shares))), self.shares))

    def mean(self, values: Array) -> Array:
        """In each lane, the mean over the band of values (lanes,) or (lanes, n)."""
        return values if self.shares is None else (self.shares @ values)[None].repeat(len(values), 0)

    def most(self, values: Array) -> Array:
        """In each lane, the largest over the band."""
        return values if self.shares is None else values.max(0)[None].repeat(len(values), 0)


EACH_LANE_ALONE = Band()


def subband_of_lanes(lanes: int, subbands: int) -> Array:
    """The number of each lane's subband. The subbands are runs of neighbours, as equal as they can be."""
    return np.arange(lanes) * subbands // lanes


def designed_subcarriers(subcarriers: int, group: int, empty_at: Array | None = None) -> Array:
    """For each group, the subcarrier whose beams the whole group uses: the middle one, rounded down.

    `empty_at` counts the stations at which each subcarrier is empty. A group then takes, of its subcarriers with the
    lowest count, the one nearest to its middle.
    """
    first = np.arange(0, subcarriers, group)
    middle = (first + np.minimum(first + group, subcarriers) - 1) // 2
    if empty_at is None:
        return middle
    lane = np.arange(subcarriers) // group
    distance = np.abs(np.arange(subcarriers) - middle[lane])
    return np.lexsort((distance, empty_at, lane))[first]
