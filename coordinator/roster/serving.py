"""The serving map: which users each station serves and nulls, and what it leaks to the others."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL
from vhetnet.common.maths.stream_map import StreamMap
from vhetnet.common.wire.quantizer import Quantizer
from vhetnet.coordinator.roster.member import Member

Posted = TypeVar("Posted")
MOST_DENSE_GAINS = 1 << 18
"""Beyond this many stations × users, the far gains are a sparse matrix, unless a third of them are heard."""


class ServingMap:
    """Who serves whom. A link is a station and a user that it serves, and links are numbered station by station.

    To a user that it does not serve, station b leaks f_bu·‖V_b‖², where the far gain f_bu is their mean gain per
    antenna. Without `users_per_station` the map is `dense`: every station serves every user, in the run's order, and
    no power or far price crosses the wire.

    Where users have several antennas, each antenna's stream counts as a user here. A station serves all streams of a
    user or none.
    """

    def __init__(
        self, users: int, heard: Sequence[Array], served: Sequence[Array], gains: Sequence[Array] | None = None
    ) -> None:
        self.users, self.dense = users, gains is None
        self.heard = heard
        """For each station, the user of each row of its evaluation."""
        self.served = served
        """For each station, the user of each column of its beams and of its messages."""
        self.links = sum(map(len, served))
        self.left_out = self.unheard = np.arange(0)
        """The users for whom no station has room, and those whom the survey did not find at any station."""
        self._far_gains: Any = None  # (stations, users)
        if gains is not None:
            within_reach = np.zeros(users, bool)
            within_reach[np.concatenate(heard)[np.concatenate(gains) > 0]] = True
            self.left_out = np.setdiff1d(np.flatnonzero(within_reach), self.user_of_link)
            self.unheard = np.flatnonzero(~within_reach)
            self._far_gains = _far_gains(users, heard, served, gains)

    @classmethod
    def of_everyone(cls, stations: int, users: int) -> Self:
        everyone = [np.arange(users)] * stations
        return cls(users, everyone, everyone)

    @classmethod
    def from_survey(
        cls, members: Sequence[Member], heard: Sequence[Array], gains: Sequence[Array], streams: StreamMap
    ) -> Self:
        """Choose each station's users. `heard` has the user of each column of its channel, and `gains` their f."""
        gains = [np.asarray(own, np.float32) for own in gains]
        users = [streams.users_of(own) for own in heard] if streams.antennas > 1 else heard
        places = _choose(members, users, [streams.by_user(own) for own in gains], streams.users)
        served = [streams.streams_of(own[chosen]) for own, chosen in zip(users, places, strict=True)]
        return cls(streams.streams, heard, served, gains)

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


def _far_gains(users: int, heard: Sequence[Array], served: Sequence[Array], gains: Sequence[Array]) -> Any:
    """f_bu as a matrix (stations, users), which is 0 where the station serves the user or does not hear it."""
    starts, shape = np.cumsum([0, *map(len, heard)]), (len(heard), users)
    values, is_served = np.concatenate(gains), np.zeros(users, bool)
    for start, own_heard, own_served in zip(starts, heard, served, strict=False):
        is_served[own_served] = True
        values[start : start + len(own_heard)][is_served[own_heard]] = 0
        is_served[own_served] = False
    if len(heard) * users > max(MOST_DENSE_GAINS, 3 * len(values)):
        from scipy.sparse import csr_array

        return csr_array((values, np.concatenate(heard, dtype=np.int32), starts.astype(np.int32)), shape)
    matrix = np.zeros(shape, np.float32)
    for row, own_heard, own_values in zip(matrix, heard, np.split(values, starts[1:-1]), strict=True):
        row[own_heard] = own_values
    return matrix


class _Shares(NamedTuple):
    """For each station, the users that it hears, and its share of each one's total gain."""

    users: Sequence[Array]
    values: Sequence[Array]

    def offers_to(self, wanted: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each user of a mask, with the stations that reach it and its column at each, by falling share."""
        starts = np.cumsum([0, *map(len, self.users)])
        users, shares = np.concatenate(self.users), np.concatenate(self.values)
        links = np.flatnonzero(wanted[users] & (shares > 0))
        links = links[np.lexsort((-shares[links], users[links]))]
        for own in np.split(links, np.flatnonzero(np.diff(users[links])) + 1):
            stations = np.searchsorted(starts, own, "right") - 1
            yield int(users[own[0]]), stations, own - starts[stations]


def _choose(members: Sequence[Member], heard: Sequence[Array], gains: Sequence[Array], users: int) -> list[Array]:
    """Each station takes first the users whose best station it is, then those of whose total gain it has most."""
    values = [own * np.float32(member.hello.antenna_count) for member, own in zip(members, gains, strict=True)]
    total, best_share, best_station = np.zeros(users, np.float32), np.zeros(users, np.float32), np.full(users, -1)
    for own_users, own in zip(heard, values, strict=True):
        total[own_users] += own
    total = np.maximum(total, np.finfo(np.float32).tiny)
    for station, (own_users, own) in enumerate(zip(heard, values, strict=True)):
        own /= total[own_users]
        better = own > best_share[own_users]
        best_share[own_users[better]], best_station[own_users[better]] = own[better], station
    columns = []
    for station, (member, own_users, own) in enumerate(zip(members, heard, values, strict=True)):
        rank = own.astype(float) + (best_station[own_users] == station)
        columns.append(np.argsort(-rank, kind="stable")[: member.terms.users_per_station].copy())
    _make_room(columns, _Shares(heard, values), best_station >= 0)
    return [np.sort(own) for own in columns]


def _make_room(columns: list[Array], shares: _Shares, within_reach: Array) -> None:
    """Give each user that has no station the place of one that has several, at the best station where there is one."""
    servers = np.zeros(len(within_reach), int)  # of each user, counting only those that reach it
    for users, values, own in zip(shares.users, shares.values, columns, strict=True):
        servers[users[own]] += values[own] > 0
    if not (waiting := within_reach & (servers == 0)).any():
        return
    may_have_room = np.ones(len(columns), bool)
    for user, stations, places in shares.offers_to(waiting):
        open_to_it = may_have_room[stations]
        for station, column in zip(stations[open_to_it], places[open_to_it], strict=True):
            served, share = shares.users[station][columns[station]], shares.values[station][columns[station]]
            spare = np.flatnonzero((servers[served] > 1) | (share == 0))
            if not len(spare):
                may_have_room[station] = False
                continue
            place = spare[share[spare].argmin()]
            if share[place] > 0:
                servers[served[place]] -= 1
            columns[station][place], servers[user] = column, 1
            break
