"""What the users get in one case of a plan, what a change of case does to that, and the verdict on such a change."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.studies.statistics import Estimate, PooledPercentile, estimate

Verdict = Literal["helps", "adds little", "no difference", "mixed", "harms", "too few drops"]
WORTHWHILE = 0.05
"""A clear change of this share of a rate, or of this share of the users, counts as help or harm."""
LEAST_WORTHWHILE_MBPS = 0.1
LOSS = 0.2
"""A user counts as losing if its rate falls by over this share."""


class Figures(NamedTuple):
    """Over all users of all drops; or the paired differences of these."""

    served: Estimate
    """The share of the users who get the target."""
    median: Estimate
    p5: Estimate


class Users(NamedTuple):
    """Those of one drop."""

    rate_mbps: Array
    has_uplink: Array


class Outcome:
    """The users of one case, by the number of their drop."""

    def __init__(self, drops: Mapping[int, Users], target_mbps: float) -> None:
        self.drops, self.target_mbps = drops, target_mbps

    def of(self, members: Mapping[int, Array]) -> Self:
        """The same for some of the users, given as a mask for each drop."""
        some = {n: Users(*(each[members[n]] for each in users)) for n, users in self.drops.items() if members[n].any()}
        return type(self)(some, self.target_mbps)

    def on_drops_of(self, other: "Outcome") -> Self:
        if self.drops.keys() <= other.drops.keys():
            return self
        return type(self)({n: users for n, users in self.drops.items() if n in other.drops}, self.target_mbps)

    @cached_property
    def rate_mbps(self) -> Array:
        return np.concatenate([[], *(users.rate_mbps for users in self.drops.values())])

    @cached_property
    def has_uplink(self) -> Array:
        return np.concatenate([np.zeros(0, bool), *(users.has_uplink for users in self.drops.values())])

    @property
    def is_served(self) -> Array:
        return (self.rate_mbps >= self.target_mbps) & self.has_uplink

    def share(self, counts: Array) -> Estimate:
        """The mean of a value for each user. Drops are the independent draws, and each weighs by its users."""
        if not self.drops:
            return Estimate(math.nan, math.nan)
        sizes = np.array([len(users.rate_mbps) for users in self.drops.values()])
        sums, mean = np.add.reduceat(counts.astype(float), np.cumsum(sizes) - sizes), float(counts.mean())
        return Estimate(mean, estimate((sums - mean * sizes) / sizes.mean()).margin)

    @cached_property
    def percentiles(self) -> list[PooledPercentile]:
        return [PooledPercentile([users.rate_mbps.tolist() for users in self.drops.values()], p) for p in (50, 5)]

    @cached_property
    def figures(self) -> Figures:
        rates = (percentile.estimate().within(0, math.inf) for percentile in self.percentiles)
        return Figures(self.share(self.is_served).within(0, 1), *rates)


class Effect(NamedTuple):
    """Of going from one case to another, on the drops that both have."""

    before: Figures
    after: Figures
    gain: Figures
    losing: Estimate
    """The share of the users who lose over `LOSS` of their rate."""

    @classmethod
    def between(cls, before: Outcome, after: Outcome) -> Self:
        before, after = before.on_drops_of(after), after.on_drops_of(before)
        rates = (new.gain_over(old) for new, old in zip(after.percentiles, before.percentiles, strict=True))
        gain = Figures(after.share(1.0 * after.is_served - before.is_served), *rates)
        losing = after.share(after.rate_mbps < (1 - LOSS) * before.rate_mbps).within(0, 1)
        return cls(before.figures, after.figures, gain, losing)

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.before, self.gain)


def verdict_of(before: Figures, gain: Figures) -> Verdict:
    """A change is clear if its interval leaves out 0. There is no difference only if the intervals show that too.

    The 5th percentile is measured against the median, since a twentieth of almost nothing is worth nothing.
    """
    if math.isnan(gain.median.margin):
        return "too few drops"
    worthwhile_mbps = max(WORTHWHILE * before.median.mean, LEAST_WORTHWHILE_MBPS)
    changes = list(zip(gain, (WORTHWHILE, worthwhile_mbps, worthwhile_mbps), strict=True))
    signs = {change.mean > 0 for change, least in changes if abs(change.mean) > max(change.margin, least)}
    if signs:
        return "mixed" if len(signs) == 2 else "helps" if signs.pop() else "harms"
    if any(abs(change.mean) + change.margin > 2 * least for change, least in changes):
        return "too few drops"
    return "adds little" if any(change.mean > change.margin for change, _ in changes) else "no difference"
