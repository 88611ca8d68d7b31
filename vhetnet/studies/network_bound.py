"""The bound on the PF of one of a scenario's networks, counted as a run counts its PF."""

import json
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from vhetnet.bs_agent.local.channel import LEAST_SNR, units
from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.basics.limits import MAX_SNR
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import REVISION
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.roster.users import UserDirectory
from vhetnet.memory import RUN_NAME
from vhetnet.studies.bound import pf_bound

NOT_FOR_TRACKING = "the bound is of one channel, and a method that tracks is scored over many; compare the others"
MOST_USERS = 512
MOST_ENTRIES = 1 << 25
"""Of subcarriers × rows × users in one factorization, 512 MiB."""


class Bounds(TypedDict):
    pf_bound: float
    weighted_pf_bound: NotRequired[float]  # if the scenario has weights


def check_bound(scenario: Scenario) -> None:
    """Say why a scenario has no bound, if its keys tell."""
    simulated = (station for station in scenario.stations if station.csi is None)
    if scenario.user_antennas > 1:
        raise InputError(
            "the bound is for users with one antenna, as more need a covariance each; drop `user_antennas`"
        )
    if scenario.users > MOST_USERS:
        raise InputError(f"the bound's work grows with the cube of the users, so it takes up to {MOST_USERS} of them")
    if any(scenario.users_heard_by(station) < scenario.users for station in simulated):
        raise InputError(
            f"the bound needs every link, and this simulation draws a sample; set macro.heard_users={scenario.users}"
        )


def bounds_of(scenario: Scenario, sources: Mapping[str, Source], epoch: int = 0) -> Bounds:
    """On the true channels of that epoch, for an ideal radio. No error or flaw that a scenario adds can pass it."""
    channels = scaled_channels(scenario, sources, epoch)
    found = Bounds(pf_bound=bound_on(channels, np.ones(scenario.users), scenario.fairness == "band"))
    if scenario.weights is not None:
        found["weighted_pf_bound"] = bound_on(channels, np.array(scenario.weights), scenario.fairness == "band")
    return found


def last_epochs_bounds(scenario: Scenario, home: Path | None, epoch: int) -> Bounds:
    """Of a run that has ended, whose channels are opened again."""
    with ExitStack() as stack:
        names = [station.name for station in scenario.stations]
        return bounds_of(
            scenario, {name: stack.enter_context(closing(source_of(scenario, name, home))) for name in names}, epoch
        )


def bound_on(channels: list[Array], weights: Array, over_the_band: bool) -> float:
    """`channels` are (subcarriers, antennas, users). A PF leaves out the users that no station reaches."""
    reached = np.any([np.linalg.norm(channel, axis=1) ** 2 > LEAST_SNR for channel in channels], axis=0)
    subcarriers, users = reached.shape
    if not reached.any():
        raise InputError("every channel is zero, so there is nothing to bound")
    entries = users * (users + sum(min(channel.shape[1:]) for channel in channels))
    if entries * (subcarriers if over_the_band else 1) > MOST_ENTRIES:
        raise InputError("the network is too large for the bound; take fewer stations, users or subcarriers")
    if over_the_band:
        counts = reached.any(0)
        return float(pf_bound([channel[None, ..., counts] for channel in channels], weights[counts])[0])
    alike = defaultdict(list)  # the subcarriers on which the same users count; an empty one adds 0
    for subcarrier in np.flatnonzero(reached.any(1)):
        alike[reached[subcarrier].tobytes()].append(subcarrier)
    total, at_once = 0.0, max(MOST_ENTRIES // 32 // entries, 1)
    for group in alike.values():
        for first in range(0, len(group), at_once):
            batch, counts = group[first : first + at_once], reached[group[0]]
            total += pf_bound([channel[batch][:, None][..., counts] for channel in channels], weights[counts]).sum()
    return float(total / subcarriers)


def scaled_channels(scenario: Scenario, sources: Mapping[str, Source], epoch: int) -> list[Array]:
    """Each station's G, with the users in the run's order, as its agent and the coordinator would arrange it."""
    check_bound(scenario)
    scenario = scenario.model_copy(update={"cancel_within": "station"})  # each sector keeps its own budget
    directory, channels = UserDirectory(scenario.layer_map, scenario.user_names), list[Array]()
    for entry in scenario.stations:
        source = sources[entry.name]
        hello = BaseStation(entry.name, source, Policy(), lambda _: None).hello()
        try:
            member = admit(scenario, hello, RUN_NAME, len(channels[0]) if channels else None, REVISION)
        except ProtocolError as error:
            raise InputError(str(error)) from None
        snapshot = source.snapshot(epoch, member.terms)
        labels = source.user_names or source.user_indices
        directory.enter(member, None, None if labels is None else json.dumps(list(labels)).encode())
        heard = snapshot.estimate if snapshot.truth is None else snapshot.truth
        channel = np.zeros((*heard.shape[:2], scenario.users), complex)
        channel[..., directory.users_of(member)] = heard
        channel *= units(member.terms, len(heard))[1]
        if np.abs(channel).max() ** 2 > MAX_SNR:
            raise InputError(f"the SNR of station '{entry.name}' is absurdly high; check its channel, power and noise")
        channels.append(channel)
    return channels
