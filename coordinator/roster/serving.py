"""The serving map: the users whose channels each agent knows and designs for, and what it leaks to the others."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import sums_by
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL
from vhetnet.common.wire.quantizer import Quantizer
from vhetnet.coordinator.roster.member import Member

Posted = TypeVar("Posted")
LOYALTY = 2
"""Where users move, a link in use counts for this much more in a survey, which sees the fading too."""
MOST_DENSE_GAINS = 1 << 18
"""Beyond this many stations × users, the far gains are a sparse matrix, unless a third of them are heard."""


class ServingMap:
    """A link is an agent and a user that it designs for, and links are numbered agent by agent.

    To a user that it does not serve, station b leaks f_bu·‖V_b‖², where the far gain f_bu is their mean gain per
    antenna. Without `users_per_station` the map is `dense`: every station serves every user, in the run's order, and
    no power or far price crosses the wire.

    Where users have several antennas, each antenna's layer counts as a user here. A station serves all layers of a
    user or none. At a site each sector has its own far gains, power and far price.
    """

    def __init__(
        self, users: int, heard: Sequence[Array], served: Sequence[Array], gains: Sequence[Array] | None = None
    ) -> None:
        self.users, self.dense = users, gains is None
        self.heard = heard
        """For each station, the user of each row of its evaluation."""
        self.served = served
        """For each station, the user of each column of its beams and of its messages."""
        self.sizes = [len(own) for own in served]
        self.links = sum(self.sizes)
        self.sectors = [1] * len(served) if gains is None else [len(own) for own in gains]
        self.left_out = self.unheard = np.arange(0)
        """The users for whom no station has room, and those whom the survey did not find at any station."""
        self._far_gains: Any = None  # (sectors, users)
        if gains is not None:
            within_reach = np.zeros(users, bool)
            within_reach[np.concatenate(heard)[np.concatenate([own.max(0) for own in gains]) > 0]] = True
            self.left_out = np.setdiff1d(np.flatnonzero(within_reach), self.user_of_link)
            self.unheard = np.flatnonzero(~within_reach)
            agents = np.repeat(range(len(served)), self.sectors)
            rows = [row for own in gains for row in own]
            self._far_gains = _far_gains(users, [heard[n] for n in agents], [served[n] for n in agents], rows)

    @classmethod
    def of_everyone(cls, stations: int, users: int) -> Self:
        everyone = [np.arange(users)] * stations
        return cls(users, everyone, everyone)

    @classmethod
    def from_survey(
        cls,
        members: Sequence[Member],
        heard: Sequence[Array],
        gains: Sequence[Array],
        layers: LayerMap,
        earlier: Sequence[Array] | None = None,
    ) -> Self:
        """Choose each station's users. `heard` has the user of each column of its channel, and `gains` their f.

        The users that each station has served `earlier`, if given, are preferred.
        """
        gains = [np.atleast_2d(np.asarray(own, np.float32)) for own in gains]  # (sectors, users)
        users = [layers.users_of(own) for own in heard] if layers.antennas > 1 else heard
        kept = (
            None
            if earlier is None
            else [np.isin(own, old // layers.antennas) for own, old in zip(users, earlier, strict=True)]
        )
        places = _choose(members, users, [layers.by_user(own) for own in gains], layers.users, kept)
        served = [layers.layers_of(own[chosen]) for own, chosen in zip(users, places, strict=True)]
        return cls(layers.layers, heard, served, gains)

    @cached_property
    def user_of_link(self) -> Array:
        return np.concatenate(self.served)

    @cached_property
    def _links_of_agents(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([0, *accumulate(self.sizes)])]

    def by_agent(self, values: Array) -> list[Array]:
        """Split (..., links) into each agent's part."""
        return [values[..., links] for links in self._links_of_agents]

    def by_user(self, values: Array) -> Array:
        """Sum over each user's links, from (lanes, 2, links) to (lanes, 2, users)."""
        if self.dense:
            return values.reshape(len(values), 2, -1, self.users).sum(2)
        return sums_by(self.user_of_link, values, self.users)

    def totals(self, achieved: Array, power: Array) -> tuple[Array, Array]:
        """Return S and β (lanes, users), from each link's s and I (lanes, 2, links) and ‖V_b‖² (lanes, sectors)."""
        sums = self.by_user(achieved)
        interference = 1 + sums[:, LEAKAGE]
        return sums[:, SIGNAL], interference if self.dense else interference + self.far_leakage(power)

    def far_leakage(self, power: Array) -> Array:
        """Σ_b f_bu·‖V_b‖² over the stations that do not serve user u, (lanes, users), from (lanes, sectors)."""
        if self._far_gains is None:
            return np.zeros((len(power), self.users))
        return power.astype(np.float32) @ self._far_gains

    def far_prices(self, leakage_price: Array) -> Array:
        """Σ_u μ_u·f_bu over the users that station b does not serve, (lanes, sectors), from μ (lanes, users)."""
        if self._far_gains is None:
            return np.zeros((len(leakage_price), len(self.served)))
        return (leakage_price.astype(np.float32) @ self._far_gains.T).astype(float)

    def post(
        self, prices: Array, quantizer: Quantizer, request: Callable[..., Posted], carries: Sequence[bytes]
    ) -> list[Posted]:
        """Make each agent's request from its own `prices`, `far_price` and `carries`. The prices are rounded."""
        if self.dense:
            made = {own: request(prices=prices, carries=own) for own in set(carries)}
            return [made[own] for own in carries]
        far_prices, ends = quantizer.rounded(self.far_prices(prices[:, LEAKAGE])), np.cumsum(self.sectors).tolist()
        by_link = prices.take(self.user_of_link, 2)
        return [
            request(
                prices=quantizer.prices(by_link[..., links]),
                far_price=far_prices[:, end - 1] if sectors == 1 else far_prices[:, end - sectors : end],
                carries=own,
            )
            for links, end, sectors, own in zip(self._links_of_agents, ends, self.sectors, carries, strict=True)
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


def _choose(
    members: Sequence[Member], heard: Sequence[Array], gains: Sequence[Array], users: int, kept: Sequence[Array] | None
) -> list[Array]:
    """Each station takes first the users whose best station it is, then those of whose total gain it has most."""
    antennas = [member.hello.sector_antennas or [member.hello.antenna_count] for member in members]
    values = [np.array(sizes, np.float32) @ own for sizes, own in zip(antennas, gains, strict=True)]
    if kept is not None:
        values = [np.where(mask, np.float32(LOYALTY) * own, own) for own, mask in zip(values, kept, strict=True)]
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
