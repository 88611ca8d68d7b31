"""Which sites carry each user's data, within `sites_per_user` and the capacity of each site's backhaul.

A link is worth its share of the user's signal when every site carries that user, and it costs the user's rate. A site
that knows a user and does not carry it still protects that user.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.radio.mcs import delivered_se
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.fields import pack_carries
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap

ROOM_IN_STAGES = 1.6, 1.15, 1.0, 1.0
"""The capacity that the choices of one solve assume in turn. Rates fall as links go, which makes room for others."""
LEAST_FOR_HANDOVER = 0.25
"""A user whose best site is full moves only to one that gives at least this share of that site's signal."""
LOYALTY = 1.3
"""Where users move, a link in use counts for this much more, so that fading does not hand a user back and forth."""


class SiteLinks:
    """The pairs of a site and a user that at least one of its stations knows, in rising order."""

    def __init__(self, scenario: Scenario, members: Sequence[Member], serving: ServingMap) -> None:
        cooperation = scenario.cooperation
        sites = np.repeat([cooperation.site_number(member.name) for member in members], serving.sizes)
        keys = sites * scenario.users + serving.user_of_link // scenario.user_antennas
        self.keys, self.of_link = np.unique(keys, return_inverse=True)
        self.site, self.user = np.divmod(self.keys, scenario.users)
        self.capacity = np.array([site.data_limit_mbps for site in cooperation.sites])

    def load(self, chosen: Array, rate: Array) -> Array:
        """Each site's traffic, from a mask of the pairs and each user's rate."""
        return np.bincount(self.site, chosen * rate[self.user], len(self.capacity))


class Carriage:
    """Every site carries all users that it knows at first. A method `note`s what its beams give, and `tighten`s."""

    def __init__(self, scenario: Scenario, members: Sequence[Member], serving: ServingMap) -> None:
        self._scenario, self._members, self.serving = scenario, members, serving
        self._chosen: Array | None = None  # a mask of the pairs
        self._worth: Array | None = None  # of each pair
        self._rate = np.zeros(scenario.users)
        limited = scenario.cooperation.limits_carriage
        self._stages = list(ROOM_IN_STAGES if scenario.cooperation.limits_data else [1.0] * limited)

    @cached_property
    def _pairs(self) -> SiteLinks:
        return SiteLinks(self._scenario, self._members, self.serving)

    @property
    def links(self) -> Array | None:
        """A mask of the links that carry data, or None for all."""
        return None if self._chosen is None else self._chosen[self._pairs.of_link]

    @property
    def is_final(self) -> bool:
        """Whether a solve has made its last choice, or has none to make."""
        return not self._stages

    def for_agents(self) -> list[bytes]:
        """The field `carries` of each agent's request."""
        if (links := self.links) is None:
            return [b""] * len(self._members)
        return [pack_carries(own) for own in self.serving.by_agent(links)]

    def note(self, signal: Array, sinr: Array) -> None:
        """Take in the latest beams: each link's s (lanes, links), and each layer's SINR (lanes, layers)."""
        if self._chosen is None:
            self._worth = self._shares(signal.sum(0))
        self._rate = self._rates(sinr)

    def tighten(self) -> bool:
        """Make the next choice, and return whether any link has changed."""
        return self._choose(self._stages.pop(0))

    def tighten_until_changed(self) -> bool:
        """Make further choices up to one that changes a link, and return whether there was one."""
        return any(self.tighten() for _ in range(len(self._stages)))

    def cut_short(self) -> None:
        """Keep the limits in a solve that ends before its last choice."""
        if self._stages and self._chosen is None:
            self._choose(1.0)

    def _shares(self, signal: Array) -> Array:
        pairs = self._pairs
        by_pair = np.bincount(pairs.of_link, np.abs(signal))
        return by_pair / np.maximum(np.bincount(pairs.user, by_pair)[pairs.user], 1e-300)

    def _rates(self, sinr: Array) -> Array:
        radio = self._scenario.radio
        return self._scenario.layer_map.by_user(delivered_se(sinr, radio.top_mcs).mean(0)) * (radio.data_mhz or 0)

    def _choose(self, room: float, loyalty: float = 1) -> bool:
        """Each user gets one site, and then each site fills its backhaul with the most signal for the Mbit/s."""
        pairs, rate = self._pairs, np.maximum(self._rate, 1e-3)
        worth = np.ones(len(pairs.keys)) if self._worth is None else self._worth
        if self._chosen is not None:
            worth = np.where(self._chosen, loyalty * worth, worth)
        capacity = room * pairs.capacity
        home = _homes(pairs, worth, rate, capacity)
        rank = _running_sums(pairs.user, np.where(home, np.inf, worth), np.ones(len(worth)))
        further = ~home & (rank <= (self._scenario.sites_per_user or np.inf))
        cost = rate[pairs.user]
        needed = _running_sums(pairs.site, worth / cost, further * cost)
        before = np.ones(len(worth), bool) if self._chosen is None else self._chosen
        self._chosen = home | (further & (needed <= (capacity - pairs.load(home, rate))[pairs.site]))
        return not np.array_equal(before, self._chosen)


class TrackedCarriage(Carriage):
    """The choice for moving users. It keeps the limits from the first frame, and is never final if there are any.

    It goes on from an `earlier` one when the stations come to know other users.
    """

    def __init__(
        self, scenario: Scenario, members: Sequence[Member], serving: ServingMap, earlier: Carriage | None
    ) -> None:
        super().__init__(scenario, members, serving)
        if self.is_final:
            return
        if earlier is not None and earlier._worth is not None and earlier._chosen is not None:
            keys = earlier._pairs.keys
            places = np.minimum(np.searchsorted(keys, self._pairs.keys), len(keys) - 1)
            is_known = keys[places] == self._pairs.keys
            self._worth = np.where(is_known, earlier._worth[places], 1e-9)
            self._chosen, self._rate = is_known & earlier._chosen[places], earlier._rate
        self._loyalty = LOYALTY
        self.tighten()

    def note(self, signal: Array, sinr: Array) -> None:
        """`signal` is what each link would give if it were carried. Links that were chosen blind earn no loyalty."""
        is_first, rate = self._worth is None, self._rates(sinr)
        self._worth, self._loyalty = self._shares(signal.sum(0)), 1.0 if is_first else LOYALTY
        self._rate = rate if is_first else (self._rate + rate) / 2

    def tighten(self) -> bool:
        return self._choose(1.0, self._loyalty)


def _homes(pairs: SiteLinks, worth: Array, rate: Array, capacity: Array) -> Array:
    """A mask of one pair for each user: that of its best site or, where this is full, of the next that has room."""
    home = _running_sums(pairs.user, worth, np.ones(len(worth))) == 1
    load, best = pairs.load(home, rate), np.zeros(len(rate), int)
    best[pairs.user[home]] = np.flatnonzero(home)
    best_of_pair = best[pairs.user]
    closeness = worth / np.maximum(worth[best_of_pair], 1e-300)
    may_move = ~home & (closeness >= LEAST_FOR_HANDOVER) & (load > capacity)[pairs.site[best_of_pair]]
    for pair in sorted(np.flatnonzero(may_move).tolist(), key=lambda pair: -closeness[pair]):
        old, cost = best_of_pair[pair], rate[pairs.user[pair]]
        full, other = pairs.site[old], pairs.site[pair]
        if home[old] and load[full] > capacity[full] and load[other] + cost <= capacity[other]:
            home[old], home[pair] = False, True
            load[full], load[other] = load[full] - cost, load[other] + cost
    return home


def _running_sums(group: Array, priority: Array, values: Array) -> Array:
    """For each entry, the sum of its value and of those in its group that have a higher priority."""
    order = np.lexsort((-priority, group))
    sums = np.cumsum(values[order])
    before_group = (sums - values[order])[np.searchsorted(group[order], group[order])]
    running = np.empty(len(order))
    running[order] = sums - before_group
    return running
