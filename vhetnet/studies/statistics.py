"""Estimates with 95% confidence intervals. Networks are the independent draws; the users of one network are not."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from vhetnet.common.basics.arrays import Array

RESAMPLES = 400
"""Of a bootstrap. They fix the width of an interval to about 4%."""


class Estimate(NamedTuple):
    """A figure, and half the width of its 95% interval. Either is NaN for want of data."""

    mean: float
    margin: float

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean - self.margin, self.mean + self.margin

    def within(self, least: float, most: float) -> "Estimate":
        """For a figure that cannot leave this range, so that its interval does not either."""
        low, high = self.interval
        if not (low < least or high > most):
            return self
        cut = _CutEstimate(*self)
        cut.ends = min(max(low, least), self.mean), max(min(high, most), self.mean)
        return cut

    def text(self, digits: int = 2, absent: str = "no data", signed: bool = False) -> str:
        if math.isnan(self.mean):
            return absent
        value = f"{self.mean:{'+' if signed else ''}z,.{digits}f}"
        return value if math.isnan(self.margin) else f"{value} ± {self.margin:,.{digits}f}"


class _CutEstimate(Estimate):
    ends: tuple[float, float]

    @property
    def interval(self) -> tuple[float, float]:
        return self.ends

    def text(self, digits: int = 2, absent: str = "no data", signed: bool = False) -> str:
        return "{} ({} to {})".format(*(f"{value:z,.{digits}f}" for value in (self.mean, *self.ends)))


def estimate(values: ArrayLike) -> Estimate:
    """The mean of one value from each network, with Student's t interval."""
    sample = np.asarray(values, float)
    if len(sample) < 2:
        return Estimate(float(sample[0]) if len(sample) else math.nan, math.nan)
    return Estimate(float(sample.mean()), _margin(sample.std(ddof=1) / math.sqrt(len(sample)), len(sample)))


def _margin(standard_error: float, networks: int) -> float:
    return float(stdtrit(networks - 1, 0.975) * standard_error)


class PooledPercentile:
    """A percentile of all users of all networks, and its value in each resample of whole networks.

    The resamples depend on the number of networks alone. Two cases on the same networks therefore get the same ones,
    and the interval of their difference is a paired one.
    """

    def __init__(self, networks: Sequence[Sequence[float]], percent: float) -> None:
        self._networks = len(networks)
        users = np.concatenate([[], *networks])
        self._value = float(np.percentile(users, percent)) if len(users) else math.nan
        self._resampled = _resampled_percentiles(networks, percent) if len(networks) > 1 else np.empty(0)

    def estimate(self) -> Estimate:
        return self._with_interval(self._value, self._resampled)

    def gain_over(self, other: "PooledPercentile") -> Estimate:
        """`other` must be of the same networks, in the same order."""
        if self._networks != other._networks:
            return Estimate(math.nan, math.nan)
        return self._with_interval(self._value - other._value, self._resampled - other._resampled)

    def _with_interval(self, value: float, resampled: Array) -> Estimate:
        """A bootstrap's spread is too small for few networks, so it gets Bessel's correction and Student's t."""
        if (count := self._networks) < 2:
            return Estimate(value, math.nan)
        return Estimate(value, _margin(resampled.std(ddof=1) * math.sqrt(count / (count - 1)), count))


def _resampled_percentiles(networks: Sequence[Sequence[float]], percent: float) -> Array:
    """The users are sorted once. A resample then only weights each user by how often its network was drawn."""
    count, users = len(networks), np.concatenate([[], *networks])
    order = np.argsort(users)
    ordered, network_of = users[order], np.repeat(np.arange(count), [len(each) for each in networks])[order]
    draws = np.random.default_rng(count).multinomial(count, np.full(count, 1 / count), RESAMPLES)
    found = np.empty(RESAMPLES)
    for resample, draw in enumerate(draws):
        ranks = draw[network_of].cumsum()
        place = (ranks[-1] - 1) * percent / 100
        below, above = ordered[ranks.searchsorted([math.floor(place), math.ceil(place)], "right")]
        found[resample] = below + (above - below) * (place % 1)
    return found
