"""The stations that have joined a run, and the exchanges in which an epoch talks to them, whatever carries those."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from vhetnet.common.methods.declarations import Sizes
from vhetnet.common.wire.messages import Hello, Message, Phase, Welcome


@dataclass(frozen=True)
class Member:
    """A station that has joined, with the terms that hold for it."""

    hello: Hello
    terms: Welcome
    revision: int = 0  # of the protocol, as its agent speaks it

    @property
    def name(self) -> str:
        return self.hello.name

    @cached_property
    def served_users(self) -> int:
        """The columns of its beams: one for each antenna of all users that it hears, or of `users_per_station`."""
        return min(self.hello.users, (self.terms.users_per_station or self.hello.users) * self.terms.user_antennas)

    @property
    def sector_axis(self) -> tuple[int, ...]:
        """The last axis of a value that each sector has, such as its power. A station's has none."""
        return (len(self.hello.sectors),) if self.hello.sectors else ()

    @property
    def rank(self) -> int:
        return min(self.hello.antenna_count, self.served_users)

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.lanes, self.served_users, self.hello.antenna_count, len(self.hello.sectors) or 1)

    @property
    def lanes(self) -> int:
        return math.ceil(self.hello.subcarriers / self.terms.subcarrier_group)

    def draws_some_links(self, layers: int) -> bool:
        """Whether it simulates a sample of its links to the run's `streams`, which stands for the others."""
        return self.hello.world is not None and self.hello.users < layers

    def same_as(self, other: "Member") -> bool:
        """Whether both describe the same station, even if its agent has restarted in between."""
        return self is other or self.hello == other.hello.model_copy(update={"instance": self.hello.instance})


class Exchange(NamedTuple):
    """One request to each member. The transport returns their replies in order.

    A reply is None if its station is lost, or if the deadline passes first.
    """

    members: Sequence[Member]
    requests: Sequence[Message]
    round: int | None = None
    deadline: float = math.inf

    @property
    def phase(self) -> Phase:
        return self.requests[0].phase


Returned = TypeVar("Returned")
Exchanges = Generator[Exchange, list[Any], Returned]


class StationsLost(Exception):
    """Some stations did not answer, so the epoch starts over with those that are `left`."""

    def __init__(self, left: Sequence[Member]) -> None:
        self.left = left


def answering(members: Sequence[Member], replies: Sequence[Message | None]) -> list[Member]:
    return [member for member, reply in zip(members, replies, strict=True) if reply is not None]


def ask_all(members: Sequence[Member], requests: Message | Sequence[Message]) -> Exchanges[list[Any]]:
    """Send one request to all or one to each, and return the replies. Raise `StationsLost` if any is missing."""
    replies = yield Exchange(members, [requests] * len(members) if isinstance(requests, Message) else requests)
    if len(left := answering(members, replies)) < len(members):
        raise StationsLost(left)
    return replies
