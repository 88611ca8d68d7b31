"""Who the run's users are, and which of them each column of a station's channel is."""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.coordinator.roster.member import Member

MOST_LISTED = 24


def unnamed(number: int) -> str:
    """What stands in for the name of a user that no station has named yet."""
    return f"(user {number})"


class _Entry(NamedTuple):
    digest: bytes | None
    layers: Array  # of the channel's columns
    named: bool
    by_number: bool = False


class UserDirectory:
    """The run's order of users is that of `names`, or else that of the first station that names them."""

    def __init__(self, layers: LayerMap, names: Sequence[str] | None = None) -> None:
        self._map, self._everyone = layers, np.arange(layers.layers)
        self._number_of = {name: number for number, name in enumerate(names or ())}
        self._origin = "the run"
        self._stations: dict[str, _Entry] = {}

    @property
    def names(self) -> list[str] | None:
        """One for each user, if any has a name."""
        if not self._number_of:
            return None
        return [*self._number_of, *map(unnamed, range(len(self._number_of), self._map.users))]

    def knows(self, member: Member, digest: bytes | None) -> bool:
        entry = self._stations.get(member.name)
        return entry is not None and entry.digest == digest and len(entry.layers) == member.hello.users

    def users_of(self, member: Member) -> Array:
        """The layer of each column of the station's channel. A user with one antenna has its own number."""
        return self._stations[member.name].layers

    def columns_of(self, member: Member, users: Array) -> Array:
        """The column of the station's channel that each of these users has."""
        heard, columns = self.users_of(member), np.empty(self._map.layers, int)
        columns[heard] = np.arange(len(heard))
        return columns[users]

    def in_run_order(self, member: Member) -> bool:
        users = self.users_of(member)
        return users is self._everyone or np.array_equal(users, self._everyone)

    def enter(self, member: Member, digest: bytes | None, labels: bytes | None) -> None:
        """Take in a station's `description`, if it has one. An `InputError` says why its users do not fit the run's."""
        who, count = f"station '{member.name}'", member.hello.users // self._map.antennas
        if labels is None:
            if count != self._map.users:
                raise InputError(
                    f"{who} has {count} of the run's {self._map.users} users, and does not say which; "
                    "list their names or indices in `csi.users`"
                )
            self._stations[member.name] = _Entry(digest, self._everyone, named=False)
            return
        listed = _parsed(labels, count, who)
        if isinstance(listed[0], int):
            if not 0 <= min(listed) <= max(listed) < self._map.users:
                raise InputError(f"{who} lists user {max(listed)}, but the run has {self._map.users}; set `users`")
            measured = member.hello.world is None
            self._stations[member.name] = _Entry(digest, self._map.layers_of(np.array(listed)), named=measured)
        else:
            self._stations[member.name] = self._by_name(who, digest, listed)

    def warnings(self, members: Sequence[Member]) -> list[str]:
        """Warn where a match rests on the order of the columns, although there are names."""
        if not self._number_of:
            return []
        found = []
        entries = {member.name: self._stations[member.name] for member in members}
        unnamed = [name for name, entry in entries.items() if not entry.named]
        if unnamed and len(unnamed) < len(entries):
            found.append(
                f"The channels of {_listed(unnamed)} do not name their users, so they are taken to be in this order: "
                f"{_listed(list(self._number_of))}. If not, name them in `csi.users`."
            )
        if by_number := [name for name, entry in entries.items() if entry.by_number]:
            found.append(
                f"The users of {_listed(by_number)} were matched by the numbers in their names, which otherwise "
                "differ. If that is wrong, name them in `csi.users`."
            )
        return found

    def _by_name(self, who: str, digest: bytes | None, names: list[str]) -> _Entry:
        count, new = len(self._number_of), [name for name in names if name not in self._number_of]
        if count + len(new) > self._map.users:
            known = list(self._number_of)
            if (
                len(names) == self._map.users
                and numbers_in(names) is not None
                and numbers_in(names) == numbers_in(known)
            ):
                return _Entry(digest, self._everyone, named=True, by_number=True)
            raise InputError(
                f"{who} has the users {_listed(names)}, but {self._origin} has {_listed(known)}, and the run has "
                f"{self._map.users} users; it does not know {_listed(new)}. Give them the same names, in the files "
                "or in `csi.users`"
            )
        if new:
            self._origin = "the run" if count else who
            self._number_of |= {name: number for number, name in enumerate(new, count)}
        return _Entry(digest, self._map.layers_of(np.array([self._number_of[name] for name in names])), named=True)


def _parsed(labels: bytes, count: int, who: str) -> list:
    """Read a station's labels, which must be all names or all indices."""
    try:
        listed = json.loads(labels)
    except (ValueError, RecursionError):
        listed = None
    if not isinstance(listed, list) or len(listed) != count or set(map(type, listed)) not in ({str}, {int}):
        raise InputError(f"{who} does not give a name or an index for each of its {count} users; check `csi.users`")
    if len(set(listed)) < count:
        raise InputError(f"{who} has a user twice among {_listed(listed)}; name them apart in `csi.users`")
    return listed


def numbers_in(names: Sequence[str]) -> list[int] | None:
    """The numbers of names such as UE1, UE2, UE3; None unless all are one stem and a number."""
    parts = [re.fullmatch(r"(.*\D)(\d{1,9})", name) for name in names]
    found = [(part[1], int(part[2])) for part in parts if part is not None]
    return [number for _, number in found] if len(found) == len(names) and len(dict(found)) == 1 else None


def _listed(names: Sequence[object]) -> str:
    shown = ", ".join(f"{name!r:.40}" for name in names[:MOST_LISTED])
    return shown if len(names) <= MOST_LISTED else f"{shown} and {len(names) - MOST_LISTED} more"
