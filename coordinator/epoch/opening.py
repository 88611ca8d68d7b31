"""Opening an epoch: the stations take a new channel, and agree on its users and subcarriers."""

from collections.abc import Sequence
from statistics import median_high
from typing import Any, NamedTuple, Protocol

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.maths.subcarriers import designed_subcarriers
from vhetnet.common.methods import find_method
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.cancellation import AsyncMessage, Command
from vhetnet.common.wire.fields import pack_indices
from vhetnet.common.wire.messages import Arrange, Describe, Epoch, Exclude, Message, Ready, Survey
from vhetnet.common.wire.tracking import AskPace
from vhetnet.coordinator.epoch.clock import BackhaulClock
from vhetnet.coordinator.epoch.solve import WarmStart
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.roster.carriage import Carriage
from vhetnet.coordinator.roster.member import Exchange, Exchanges, Member, StationsLost, ask_all
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.roster.users import UserDirectory, unnamed

MOST_NAMED = 5
LEAST_RENEWAL_UNDER_TARGETS = 20
"""Cancellation starts over when a station's users change, which takes about an epoch. So it keeps them this many."""
MOST_FRAMES_AHEAD = 1 << 32
"""No station steers this many frames alone, so a count that is further ahead of the run's is a fault."""


class AsyncReceiver(Protocol):
    def receive(self, station: str, message: AsyncMessage, now: float) -> list[tuple[str, Command]]:
        """Take a station's message, and return the commands that follow, each with the station that it is for."""


class CarryOver:
    """What the coordinator carries from one epoch to the next.

    `user_names` are those of the run's last epoch, if it is being resumed. They keep the users in their order.
    """

    def __init__(self, scenario: Scenario, user_names: Sequence[str] | None = None, in_memory: bool = False) -> None:
        self.clock, self.in_memory = BackhaulClock(scenario), in_memory
        given = list(user_names or ())
        while given and given[-1] == unnamed(len(given) - 1):
            given.pop()
        self.users = UserDirectory(scenario.layer_map, scenario.user_names or given)
        self.warm_start = WarmStart()
        self.serving = ServingMap.of_everyone(0, scenario.layers)
        self.survey_epoch: int | None = None
        """The epoch whose survey gave `serving`, or None if these stations have had no survey."""
        self.next_frame: int | None = None
        """The first frame that no station has been told to steer, under a method that steers frame by frame."""
        self.method_state: Any = None
        """What such a method keeps, even when the stations change."""
        self.held_prices: tuple[Array, float] | None = None
        """Under such a method: the prices that the stations have, and the frame in which newer ones reach them."""
        self.carriage: Carriage | None = None
        """Whom each site carries, under such a method."""
        self.async_receiver: AsyncReceiver | None = None
        """Who takes the stations' asynchronous messages, if the method has any. They come during and between epochs."""
        self._members: Sequence[Member] = ()

    def take_async_message(self, station: str, message: AsyncMessage, now: float) -> list[tuple[str, Command]]:
        return [] if self.async_receiver is None else self.async_receiver.receive(station, message, now)

    def use_stations(self, members: Sequence[Member]) -> None:
        """Forget what holds only for the stations of the last epoch, if these are others."""
        pairs = zip(members, self._members, strict=False)
        if len(members) != len(self._members) or not all(now.same_as(before) for now, before in pairs):
            self.warm_start.clear()
            self.serving, self.survey_epoch = ServingMap.of_everyone(len(members), self.serving.users), None
        self._members = members


class Opening(NamedTuple):
    """What the stations and the coordinator have agreed on."""

    members: Sequence[Member]  # those that take part
    ready: Sequence[Ready]  # what each has said of its channel
    empty: Array  # a mask of the subcarriers that are empty at all of them
    serving: ServingMap
    warnings: list[str]

    def describe_in(self, record: EpochRecord, carried: CarryOver) -> None:
        """Add to the record what the opening has found out."""
        if names := carried.users.names:
            record["user_names"] = names
        if self.empty.any():
            record["empty_subcarriers"] = int(np.count_nonzero(self.empty))
        ages = {member.name: ready.age_s for member, ready in zip(self.members, self.ready, strict=True)}
        if known := {name: age for name, age in ages.items() if age is not None}:
            record["channel_age_s"] = known
        if self.warnings:
            record["warnings"] = self.warnings


def open_epoch(scenario: Scenario, members: Sequence[Member], epoch: int, carried: CarryOver) -> Exchanges[Opening]:
    """Have the stations take their channel, match their users, and tell each which users and subcarriers it solves.

    Stations that have no channel for this epoch are left out. A later loss raises `StationsLost`.
    """
    if carried.next_frame is None and find_method(scenario.method).frame_by_frame:
        carried.next_frame = yield from _first_frame(scenario, members, epoch)
    snapshot = epoch if carried.next_frame is None else carried.next_frame
    replies = yield Exchange(members, [Epoch(epoch=snapshot)] * len(members))
    nothing_to_say = Ready()
    ready = {
        member.name: reply if isinstance(reply, Ready) else nothing_to_say
        for member, reply in zip(members, replies, strict=True)
        if reply is not None
    }
    members = [member for member in members if member.name in ready]
    excluded = yield from _match_users(members, ready, carried)
    members = [member for member in members if member.name not in excluded]
    if not members:
        raise StationsLost(members)
    carried.use_stations(members)
    yield from _renew_serving(scenario, members, epoch, carried)
    said = [ready[member.name] for member in members]
    empty_at = _empty_at(said, members[0].hello.subcarriers)
    yield from _arrange(members, carried, _moved_subcarriers(scenario, members, empty_at))
    warnings = [f"Left out: {reason}." for reason in excluded.values()] + carried.users.warnings(members)
    warnings += _snr_warnings(members, said) + _room_warnings(members, carried.serving) + _band_warnings(members[0])
    warnings += _mode_warnings(scenario, members, said)
    return Opening(members, said, empty_at == len(members), carried.serving, warnings)


def _first_frame(scenario: Scenario, members: Sequence[Member], epoch: int) -> Exchanges[int]:
    """A coordinator that resumes a run goes on from the frame that most of its stations have reached.

    A live source has a count of its own, which says nothing about a recording or a simulation.
    """
    if not epoch:
        return 0
    paces, least = (yield Exchange(members, [AskPace()] * len(members))), epoch * scenario.track.frames
    reached = [pace.next_frame for pace in paces if pace is not None and pace.frames_dropped is None]
    return median_high([frame for frame in reached if least <= frame < least + MOST_FRAMES_AHEAD] or [least])


def _match_users(members: Sequence[Member], ready: dict[str, Ready], carried: CarryOver) -> Exchanges[dict[str, str]]:
    """Return why each station that does not fit must sit out. In a run of one epoch that is an error."""
    new = [member for member in members if not carried.users.knows(member, ready[member.name].labels)]
    labels: dict[str, bytes] = {}
    if labelled := [member for member in new if ready[member.name].labels is not None]:
        replies = yield from ask_some(members, labelled, [Describe()] * len(labelled))
        labels = {member.name: reply.labels for member, reply in zip(labelled, replies, strict=True)}
    excluded = {}
    for member in sorted(new, key=lambda member: -member.hello.users):  # the fullest list sets the order
        try:
            carried.users.enter(member, ready[member.name].labels, labels.get(member.name))
        except InputError as error:
            if not member.terms.continuous:
                raise
            excluded[member.name] = str(error)
    if told := [member for member in new if member.name in excluded]:
        yield Exchange(told, [Exclude(reason=excluded[member.name][:2000]) for member in told])
    return excluded


def _renew_serving(scenario: Scenario, members: Sequence[Member], epoch: int, carried: CarryOver) -> Exchanges[None]:
    """With `users_per_station`, survey the gains and choose each station's users.

    The choice holds for `neighbours.renew_epochs`, but gives way as soon as a user appears whom nobody had heard.
    """
    if members[0].terms.users_per_station is None:
        return
    heard, old = [carried.users.users_of(member) for member in members], carried.serving
    least = LEAST_RENEWAL_UNDER_TARGETS if find_method(scenario.method).sends_targets else 1
    due = (
        carried.survey_epoch is None
        or epoch - carried.survey_epoch >= max(scenario.neighbours.renew_epochs, least)
        or any(now is not before for now, before in zip(heard, old.heard, strict=True))
    )
    if due or len(old.unheard):
        replies = yield from ask_all(members, Survey())
        earlier = old.served if carried.survey_epoch is not None and carried.next_frame is not None else None
        found = ServingMap.from_survey(members, heard, [reply.gains for reply in replies], scenario.layer_map, earlier)
        if due or len(np.setdiff1d(old.unheard, found.unheard)):
            carried.serving, carried.survey_epoch = found, epoch


def _empty_at(ready: Sequence[Ready], subcarriers: int) -> Array:
    """Count the stations at which each subcarrier is empty."""
    count = np.zeros(subcarriers, int)
    for own in ready:
        if own.empty:
            count += np.unpackbits(np.frombuffer(own.empty, np.uint8), count=subcarriers)
    return count


def _moved_subcarriers(scenario: Scenario, members: Sequence[Member], empty_at: Array) -> bytes:
    """The subcarriers to solve, unless they are the middle ones. An agent of revision 0 solves no others."""
    if not np.count_nonzero(empty_at) or not all(member.revision for member in members):
        return b""
    chosen = designed_subcarriers(len(empty_at), scenario.subcarrier_group, empty_at)
    middle = designed_subcarriers(len(empty_at), scenario.subcarrier_group)
    return b"" if np.array_equal(chosen, middle) else pack_indices(chosen)


def _arrange(members: Sequence[Member], carried: CarryOver, subcarriers: bytes) -> Exchanges[None]:
    told, requests = [], []
    for member, served in zip(members, carried.serving.served, strict=True):
        as_they_stand = carried.serving.dense and carried.users.in_run_order(member)
        columns = b"" if as_they_stand else pack_indices(carried.users.columns_of(member, served))
        if columns or subcarriers:
            told.append(member)
            requests.append(Arrange(columns=columns, subcarriers=subcarriers))
    if told:
        yield from ask_some(members, told, requests)


def ask_some(members: Sequence[Member], asked: Sequence[Member], requests: Sequence[Message]) -> Exchanges[list]:
    """As `ask_all`, to those of the members that are `asked`."""
    try:
        return (yield from ask_all(asked, requests))
    except StationsLost as loss:
        lost = {member.name for member in asked} - {member.name for member in loss.left}
        raise StationsLost([member for member in members if member.name not in lost]) from None


def _snr_warnings(members: Sequence[Member], ready: Sequence[Ready]) -> list[str]:
    found = [
        f"{own.implausible_snr_db:.0f} dB at '{member.name}'"
        for member, own in zip(members, ready, strict=True)
        if own.implausible_snr_db is not None
    ]
    if not found:
        return []
    listed = ", ".join(found[:MOST_NAMED])
    if len(found) > MOST_NAMED:
        listed += f" and alike at {len(found) - MOST_NAMED} more stations"
    return [
        f"The median SNR is implausible: {listed}. Check the channel's units against noise_dbm "
        f"({members[0].terms.noise_dbm:g}) and power_dbm; a channel without path loss needs a noise_dbm near power_dbm."
    ]


def _mode_warnings(scenario: Scenario, members: Sequence[Member], ready: Sequence[Ready]) -> list[str]:
    names = [f"'{member.name}'" for member, own in zip(members, ready, strict=True) if own.few_modes]
    if not names or scenario.denoise is not None:
        return []
    listed = ", ".join(names[:MOST_NAMED]) + (f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED))
    return [
        f"The channel has few spatial modes at {listed}, and an estimate's error fills the others, so the expected SE "
        "may be too high. Set denoise = true to design on the real modes alone, or false if the channel is exact."
    ]


def _band_warnings(member: Member) -> list[str]:
    if member.terms.fairness != "band" or member.lanes > 1:
        return []
    return [
        'fairness = "band" has nothing to schedule, since only one subcarrier is solved. On a flat channel, set '
        "`subcarriers` to a number of time slots, and lower noise_dbm to that of one; see methods.md."
    ]


def _room_warnings(members: Sequence[Member], serving: ServingMap) -> list[str]:
    if not (count := len(serving.left_out) // members[0].terms.user_antennas):
        return []
    limits = sorted(
        {member.terms.users_per_station or 0 for member in members if member.served_users < member.hello.users}
    )
    return [
        f"No station has room for {count} of the users, which are unserved; raise "
        f"users_per_station from {' or '.join(map(str, limits))}."
    ]
