"""The serving map: which users each station serves and nulls, and what it leaks to the others."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL
from vhetnet.common.maths.stream_map import StreamMap
from vhetnet.common.wire.quantizer import Quantizer
from vhetnet.coordinator.roster.member import Member

Posted = TypeVar("Posted")


class ServingMap:
    """Who serves whom. A link is a station and a user that it serves, and links are numbered station by station.

    To a user that it does not serve, station b leaks f_bu·‖V_b‖², where the far gain f_bu is their mean gain per
    antenna. Without `users_per_station` the map is `dense`: every station serves every user, in the run's order, and
    no power or far price crosses the wire.

    Where users have several antennas, each antenna's stream counts as a user here. A station serves all streams of a
    user or none.
    """

    def __init__(self, users: int, heard: Sequence[Array], served: Sequence[Array], gains: Array | None = None) -> None:
        self.users, self.dense = users, gains is None
        self.heard = heard
        """For each station, the user of each row of its evaluation."""
        self.served = served
        """For each station, the user of each column of its beams and of its messages."""
        self.links = sum(map(len, served))
        self.left_out = self.unheard = np.arange(0)
        """The users for whom no station has room, and those whom the survey did not find at any station."""
        self._far_gains = gains
        if gains is not None:
            within_reach = gains.any(0)
            self.left_out = np.setdiff1d(np.flatnonzero(within_reach), self.user_of_link)
            self.unheard = np.flatnonzero(~within_reach)
            for station, own in enumerate(served):
                gains[station, own] = 0

    @classmethod
    def of_everyone(cls, stations: int, users: int) -> Self:
        everyone = [np.arange(users)] * stations
        return cls(users, everyone, everyone)

    @classmethod
    def from_survey(
        cls, members: Sequence[Member], heard: Sequence[Array], gains: Sequence[Array], streams: StreamMap
    ) -> Self:
        """Choose each station's users. `heard` has the user of each column of its channel, and `gains` their f."""
        by_stream = np.zeros((len(members), streams.streams), np.float32)
        for station, (own_users, own_gains) in enumerate(zip(heard, gains, strict=True)):
            by_stream[station, own_users] = own_gains
        users = [streams.users_of(own) for own in heard]
        places = _choose(members, users, streams.by_user(by_stream))
        served = [streams.streams_of(own[chosen]) for own, chosen in zip(users, places, strict=True)]
        return cls(streams.streams, heard, served, by_stream)

    @cached_property
    def user_of_link(self) -> Array:
        return np.concatenate(self.served)

    def by_user(self, values: Array) -> Array:
        """Sum over each user's links, from (lanes, 2, links) to (lanes, 2, users)."""
        if self.dense:
            return values.reshape(len(values), 2, -1, self.users).sum(2)
        return np.array([[np.bincount(self.user_of_link, row, self.users) for row in lane] for lane in values])

    def totals(self, achieved: Array, power: Array) -> tuple[Array, Array]:
        """Return S and β (lanes, users), from each link's s and I (lanes, 2, links) and ‖V_b‖² (lanes, stations)."""
        sums = self.by_user(achieved)
        interference = 1 + sums[:, LEAKAGE]
        return sums[:, SIGNAL], interference if self.dense else interference + self.far_leakage(power)

    def far_leakage(self, power: Array) -> Array:
        """Σ_b f_bu·‖V_b‖² over the stations that do not serve user u, (lanes, users), from (lanes, stations)."""
        if self._far_gains is None:
            return np.zeros((len(power), self.users))
        return power.astype(np.float32) @ self._far_gains

    def far_prices(self, leakage_price: Array) -> Array:
        """Σ_u μ_u·f_bu over the users that station b does not serve, (lanes, stations), from μ (lanes, users)."""
        if self._far_gains is None:
            return np.zeros((len(leakage_price), len(self.served)))
        return (leakage_price.astype(np.float32) @ self._far_gains.T).astype(float)

    def post(self, prices: Array, quantizer: Quantizer, request: Callable[..., Posted]) -> list[Posted]:
        """Make each station's request from its own `prices` and `far_price`. The prices are rounded already."""
        if self.dense:
            return [request(prices=prices)] * len(self.served)
        far_prices = self.far_prices(prices[:, LEAKAGE])
        return [
            request(prices=quantizer.prices(prices[..., users]), far_price=quantizer.rounded(far_prices[:, station]))
            for station, users in enumerate(self.served)
        ]


def _choose(members: Sequence[Member], heard: Sequence[Array], gains: Array) -> list[Array]:
    """Each station takes first the users whose best station it is, then those of whose total gain it has most."""
    shares = gains * np.array([member.hello.antenna_count for member in members], np.float32)[:, None]
    shares /= np.maximum(shares.sum(0), np.finfo(np.float32).tiny)
    best_station = shares.argmax(0)
    columns = []
    for station, (member, users) in enumerate(zip(members, heard, strict=True)):
        share = shares[station, users].astype(float)
        rank = np.where((best_station[users] == station) & (share > 0), share + 1, share)
        columns.append(np.argsort(-rank, kind="stable")[: member.terms.users_per_station])
    _make_room(columns, heard, shares)
    return [np.sort(own) for own in columns]


def _make_room(columns: list[Array], heard: Sequence[Array], shares: Array) -> None:
    """Give each user that has no station the place of one that has several, at the best station where there is one."""
    servers = np.zeros(shares.shape[1], int)  # of each user, counting only those that reach it
    for station, (users, own) in enumerate(zip(heard, columns, strict=True)):
        servers[users[own]] += shares[station, users[own]] > 0
    may_have_room = np.ones(len(columns), bool)
    for user in np.flatnonzero((servers == 0) & shares.any(0)):
        candidates = np.flatnonzero(may_have_room & (shares[:, user] > 0))
        for station in candidates[np.argsort(-shares[candidates, user], kind="stable")]:
            served = heard[station][columns[station]]
            share = shares[station, served]
            spare = np.flatnonzero((servers[served] > 1) | (share == 0))
            if not len(spare):
                may_have_room[station] = False
                continue
            place = spare[share[spare].argmin()]
            if share[place] > 0:
                servers[served[place]] -= 1
            columns[station][place] = np.flatnonzero(heard[station] == user)[0]
            servers[user] = 1
            break
