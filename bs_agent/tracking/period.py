"""The frames between two refreshes: the prices that hold for them, and the means that they add up to."""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.tracking.contest import ContestGoal
from vhetnet.common.basics.arrays import Array
from vhetnet.common.wire.fields import Status


class SteeredLayout(NamedTuple):
    """What a station steers, as the opening of an epoch has arranged it. Users stay in the channel's own order."""

    columns: Array  # of the users that it serves, rising
    in_messages: Array  # for each user of a message, its place among `columns`
    designed: Array  # the subcarrier that is solved for each group
    empty: Array  # a mask of the subcarriers on which nothing is sent

    @classmethod
    def of(cls, local_channel: LocalChannel) -> Self:
        listed = np.arange(local_channel.users) if local_channel.columns is None else local_channel.columns
        columns = np.sort(listed)
        return cls(columns, np.searchsorted(columns, listed), local_channel.designed, local_channel.empty)

    def has_users_of(self, other: "SteeredLayout") -> bool:
        """Whether messages have the same users under both, in the same order."""
        return self is other or np.array_equal(self.columns[self.in_messages], other.columns[other.in_messages])


class HeldPrices(NamedTuple):
    values: Array  # (subbands, 2, users): c and μ, in the order of `SteeredLayout.columns`
    far: Array | None  # (subbands,): of the power that reaches the users whom the station does not serve
    since: float  # on the clock of the station's frames


class Sums(NamedTuple):
    frames: int = 0
    achieved: Array = np.zeros(())  # (subbands, 2, users): s and I
    power: Array = np.zeros(())  # (subbands,), or (subbands, sectors) at a site
    offered: Array = np.zeros(())  # (users,): s, had the station every user's data


@dataclass
class Period:
    """The thread that steers replaces `sums` whole, so another may read it at any time."""

    layout: SteeredLayout
    prices: HeldPrices | None = None
    epoch: int = 0
    status: Status = "round_limit"
    frames: int = 1  # after which the means are due
    goal: ContestGoal | None = None  # given only to a station that is alone in its network
    subbands: int = 1  # each has its own prices and means
    carried: Array | None = None  # a mask of the users whose data the station has, unless it has everyone's
    steered: int = 0
    sums: Sums = field(default_factory=Sums)  # of the first frame, and of all or some of the others
    complete: threading.Event = field(default_factory=threading.Event)

    def add(self, achieved: Array, power: Array, offered: Array | float = 0) -> None:
        sums = self.sums
        self.sums = Sums(sums.frames + 1, sums.achieved + achieved, sums.power + power, sums.offered + offered)

    def count_frame(self) -> None:
        self.steered += 1
        if self.steered == self.frames:
            self.complete.set()

    def prices_age_s(self, now: float) -> float | None:
        return None if self.prices is None else max(now - self.prices.since, 0)
