"""`users_per_station`: which users each station serves and nulls, and what it leaks to the others."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.coordinator.roster.member import Member


class Neighbourhoods:
    """A link is a station and a user that it serves. Links are numbered station by station.

    To a user that it does not serve, station b leaks f_bu·‖V_b‖², where f_bu is their mean gain per antenna.
    `heard` has, for each station, the user of each column of its channel, and `gains` their f.
    """

    def __init__(self, members: Sequence[Member], heard: Sequence[Array], gains: Sequence[Array], users: int) -> None:
        self.heard = heard
        self._far_gains = far_gains = np.zeros((len(members), users), np.float32)
        for station, (own_users, own_gains) in enumerate(zip(heard, gains, strict=True)):
            far_gains[station, own_users] = own_gains
        self.columns = _choose(members, heard, far_gains)
        """For each station, the columns of its channel that it serves."""
        self.users = [own_users[columns] for own_users, columns in zip(heard, self.columns, strict=True)]
        """And their users."""
        self.user_of_link = np.concatenate(self.users)
        self.links = len(self.user_of_link)
        within_reach = far_gains.any(0)
        for station, served in enumerate(self.users):
            far_gains[station, served] = 0
        self.left_out = np.setdiff1d(np.flatnonzero(within_reach), self.user_of_link)
        """Users whom some station reaches, and for whom none has room."""

    def totals(self, achieved: Array, power: Array) -> tuple[Array, Array]:
        """S and β (lanes, users), from each link's s and I (lanes, 2, links) and ‖V_b‖² (lanes, stations)."""
        signal, leakage = self.by_user(achieved).swapaxes(0, 1)
        return signal, 1 + leakage + self.far_leakage(power)

    def by_user(self, values: Array) -> Array:
        """The sums over each user's links, from (lanes, 2, links) to (lanes, 2, users)."""
        users = self._far_gains.shape[1]
        return np.array([[np.bincount(self.user_of_link, row, users) for row in lane] for lane in values])

    def far_leakage(self, power: Array) -> Array:
        """Σ_b f_bu·‖V_b‖² over the stations that do not serve user u, (lanes, users), from (lanes, stations)."""
        return power.astype(np.float32) @ self._far_gains

    def far_prices(self, leakage_price: Array) -> Array:
        """Σ_u μ_u·f_bu over the users that station b does not serve, (lanes, stations), from μ (lanes, users)."""
        return (leakage_price.astype(np.float32) @ self._far_gains.T).astype(float)


def _choose(members: Sequence[Member], heard: Sequence[Array], gains: Array) -> list[Array]:
    """Each station takes first the users whose best station it is, then those of whose total gain it has most."""
    shares = gains * np.array([member.hello.antenna_count for member in members], np.float32)[:, None]
    shares /= np.maximum(shares.sum(0), np.finfo(np.float32).tiny)
    best_station = shares.argmax(0)
    columns = []
    for station, (member, users) in enumerate(zip(members, heard, strict=True)):
        share = shares[station, users].astype(float)
        rank = np.where((best_station[users] == station) & (share > 0), share + 1, share)
        columns.append(np.argsort(-rank, kind="stable")[: member.served_users])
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
