"""The users' data on each site's backhaul, and the rates that are delivered where it does not all fit."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.words import counted, listed
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.records.epoch_record import EpochRecord, Rates
from vhetnet.coordinator.roster.carriage import SiteLinks
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap

NOTABLE_LOSS = 0.02
"""A warning names the sites if the users lose this share of all their rates to the backhaul."""


def add_backhaul(
    record: EpochRecord, scenario: Scenario, members: Sequence[Member], serving: ServingMap, carried: Array | None
) -> None:
    """Hold every rate of the record to the backhaul, and add the traffic. `carried` is a mask of links, or all."""
    all_rates = [cast(Rates, each) for each in (record, *map(record.get, ("surrogate", "design", "on_air"))) if each]
    if not (all_rates := [rates for rates in all_rates if "rate_mbps" in rates]):
        return
    carried = np.ones(serving.links, bool) if carried is None else carried
    pairs, on_the_air = SiteLinks(scenario, members, serving), np.array(all_rates[0]["rate_mbps"])
    chosen = np.bincount(pairs.of_link, carried) > 0
    if scenario.cooperation.limits_data:
        for rates in all_rates:
            hold_to_capacity(rates, pairs.site[chosen], pairs.user[chosen], pairs.capacity)
    rate, layers = np.array(all_rates[0]["rate_mbps"]), scenario.layer_map
    names = [site.name for site in scenario.cooperation.sites]
    record["site_data_mbps"] = dict(zip(names, pairs.load(chosen, rate).tolist(), strict=True))
    record["user_data_mbps"] = {
        member.name: float(rate[layers.users_of(served)[layers.by_user(own) > 0]].sum())
        for member, served, own in zip(members, serving.served, serving.by_agent(carried), strict=True)
    }
    if (held := np.flatnonzero(rate < on_the_air)).size:
        record["held_by_backhaul"] = held.tolist()
    if rate.sum() < (1 - NOTABLE_LOSS) * on_the_air.sum():
        full = [names[site] for site in np.flatnonzero(pairs.load(chosen, on_the_air) > pairs.capacity)]
        warning = (
            f"The backhaul of {listed(full)} is full, so {counted(len(held), 'user')} get less than the air could "
            f"carry: {rate.sum():,.0f} of {on_the_air.sum():,.0f} Mbit/s are delivered in all. "
            "The SE is that of the air."
        )
        record["warnings"] = [*record.get("warnings", ()), warning]


def hold_to_capacity(rates: Rates, site: Array, user: Array, capacity: Array) -> None:
    """Lower the rates to what the sites can take. Site `site[n]` carries user `user[n]`."""
    rate = _fair_shares(np.array(rates["rate_mbps"]), site, user, capacity * (1 - 1e-12))
    rates["rate_mbps"] = rate.tolist()
    rates["median_mbps"], rates["p5_mbps"] = np.percentile(rate, [50, 5]).tolist()


def _fair_shares(rate: Array, site: Array, user: Array, capacity: Array) -> Array:
    """A full site holds its fastest users to one level, as a fair queue does. The tightest sites go first."""
    while (full := np.bincount(site, rate[user], len(capacity)) > capacity).any():
        fits, too_high = np.zeros(len(capacity)), np.full(len(capacity), rate.max())
        for _ in range(60):
            level = (fits + too_high) / 2
            over = np.bincount(site, np.minimum(rate[user], level[site]), len(capacity)) > capacity
            fits, too_high = np.where(over, fits, level), np.where(over, level, too_high)
        allowed, lowest = np.minimum(rate[user], np.where(full, fits, np.inf)[site]), rate.copy()
        np.minimum.at(lowest, user, allowed)
        is_tightest = np.bincount(site, lowest[user] < allowed, len(capacity)) == 0
        rate = rate.copy()
        np.minimum.at(rate, user[is_tightest[site]], allowed[is_tightest[site]])
    return rate
