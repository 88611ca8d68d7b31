"""Opening an epoch: the stations take a new channel, and agree on its users and subcarriers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vhetnet.common.errors import InputError
from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import Scenario
from vhetnet.common.subcarriers import designed_subcarriers
from vhetnet.common.wire.fields import pack_indices
from vhetnet.common.wire.messages import Arrange, Describe, Epoch, Exclude, Ready, Survey
from vhetnet.coordinator.epoch.session import Session
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.roster.turn import StationsLost, Turn, Turns, ask_all

MOST_NAMED = 5


class Opening(NamedTuple):
    members: Sequence[Member]  # those that take part
    ready: Sequence[Ready]  # what each has said of its channel
    empty: Array  # a mask of the subcarriers that are empty at all of them
    neighbourhoods: Neighbourhoods | None
    warnings: list[str]

    def describe_in(self, record: EpochRecord, session: Session) -> None:
        """Add the keys that apply."""
        if names := session.users.names:
            record["user_names"] = names
        if self.empty.any():
            record["empty_subcarriers"] = int(np.count_nonzero(self.empty))
        ages = {member.name: ready.age_s for member, ready in zip(self.members, self.ready, strict=True)}
        if known := {name: age for name, age in ages.items() if age is not None}:
            record["channel_age_s"] = known
        if self.warnings:
            record["warnings"] = self.warnings


def open_epoch(
    scenario: Scenario, members: Sequence[Member], epoch: int, session: Session, frame: int | None = None
) -> Turns[Opening]:
    """Stations that have no channel for this epoch are left out. A later loss raises `StationsLost`.

    A method whose epochs span many snapshots names the `frame` on which this one opens.
    """
    replies = yield Turn(members, [Epoch(epoch=epoch if frame is None else frame)] * len(members))
    nothing_to_say = Ready()
    ready = {
        member.name: reply if isinstance(reply, Ready) else nothing_to_say
        for member, reply in zip(members, replies, strict=True)
        if reply is not None
    }
    return (yield from agree(scenario, [member for member in members if member.name in ready], ready, epoch, session))


def agree(
    scenario: Scenario, members: Sequence[Member], ready: dict[str, Ready], epoch: int, session: Session
) -> Turns[Opening]:
    """Match the stations' users, choose whom each serves and which subcarriers are solved, and tell them."""
    excluded = yield from _match_users(members, ready, session)
    members = [member for member in members if member.name not in excluded]
    if not members:
        raise StationsLost(members)
    session.use_stations(members)
    neighbourhoods = yield from _neighbourhoods(scenario, members, epoch, session)
    said = [ready[member.name] for member in members]
    empty_at = _empty_at(said, members[0].hello.subcarriers)
    yield from _arrange(members, session, neighbourhoods, _moved_subcarriers(scenario, members, empty_at))
    warnings = [f"Left out: {reason}." for reason in excluded.values()] + session.users.warnings(members)
    warnings += _snr_warnings(members, said) + _room_warnings(scenario, neighbourhoods)
    return Opening(members, said, empty_at == len(members), neighbourhoods, warnings)


def _match_users(members: Sequence[Member], ready: dict[str, Ready], session: Session) -> Turns[dict[str, str]]:
    """Return why each station that does not fit must sit out. In a run of one epoch that is an error."""
    new = [member for member in members if not session.users.knows(member, ready[member.name].labels)]
    labels: dict[str, bytes] = {}
    if labelled := [member for member in new if ready[member.name].labels is not None]:
        replies = yield from _ask_some(members, labelled, [Describe()] * len(labelled))
        labels = {member.name: reply.labels for member, reply in zip(labelled, replies, strict=True)}
    excluded = {}
    for member in sorted(new, key=lambda member: -member.hello.users):  # the fullest list sets the order
        try:
            session.users.enter(member, ready[member.name].labels, labels.get(member.name))
        except InputError as error:
            if not member.terms.continuous:
                raise
            excluded[member.name] = str(error)
    if told := [member for member in new if member.name in excluded]:
        yield Turn(told, [Exclude(reason=excluded[member.name][:2000]) for member in told])
    return excluded


def _neighbourhoods(
    scenario: Scenario, members: Sequence[Member], epoch: int, session: Session
) -> Turns[Neighbourhoods | None]:
    if scenario.users_per_station is None:
        return None
    heard, old = [session.users.users_of(member) for member in members], session.neighbourhoods
    due = epoch - session.neighbourhoods_epoch >= scenario.neighbours.renew_epochs
    if old is None or due or any(now is not before for now, before in zip(heard, old.heard, strict=True)):
        replies = yield from ask_all(members, Survey())
        session.neighbourhoods = Neighbourhoods(members, heard, [reply.gains for reply in replies], scenario.users)
        session.neighbourhoods_epoch = epoch
    return session.neighbourhoods


def _empty_at(ready: Sequence[Ready], subcarriers: int) -> Array:
    """At how many stations each subcarrier is empty."""
    count = np.zeros(subcarriers, int)
    for own in ready:
        if own.empty:
            count += np.unpackbits(np.frombuffer(own.empty, np.uint8), count=subcarriers)
    return count


def _moved_subcarriers(scenario: Scenario, members: Sequence[Member], empty_at: Array) -> bytes:
    """The subcarriers to solve, unless they are the middle ones. An agent of revision 0 solves no others."""
    if not empty_at.any() or not all(member.revision for member in members):
        return b""
    chosen = designed_subcarriers(len(empty_at), scenario.subcarrier_group, empty_at)
    middle = designed_subcarriers(len(empty_at), scenario.subcarrier_group)
    return b"" if np.array_equal(chosen, middle) else pack_indices(chosen)


def _arrange(
    members: Sequence[Member], session: Session, neighbourhoods: Neighbourhoods | None, subcarriers: bytes
) -> Turns[None]:
    told, requests = [], []
    for station, member in enumerate(members):
        if neighbourhoods is not None:
            columns = pack_indices(neighbourhoods.columns[station])
        elif session.users.in_run_order(member):
            columns = b""
        else:
            columns = pack_indices(np.argsort(session.users.users_of(member)))
        if columns or subcarriers:
            told.append(member)
            requests.append(Arrange(columns=columns, subcarriers=subcarriers))
    if told:
        yield from _ask_some(members, told, requests)


def _ask_some(
    members: Sequence[Member], asked: Sequence[Member], requests: Sequence[Describe | Arrange]
) -> Turns[list]:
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


def _room_warnings(scenario: Scenario, neighbourhoods: Neighbourhoods | None) -> list[str]:
    if neighbourhoods is None or not len(neighbourhoods.left_out):
        return []
    return [
        f"No station has room for {len(neighbourhoods.left_out)} of the users, which are unserved; raise "
        f"users_per_station from {scenario.users_per_station}."
    ]
