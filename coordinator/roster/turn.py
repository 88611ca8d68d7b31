"""How an epoch talks to the stations, whatever carries the messages."""

import math
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

from vhetnet.common.wire.messages import Message, Phase
from vhetnet.coordinator.roster.member import Member


class Turn(NamedTuple):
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
Turns = Generator[Turn, list[Any], Returned]


class StationsLost(Exception):
    """Some stations did not answer, so the epoch starts over with those that are `left`."""

    def __init__(self, left: Sequence[Member]) -> None:
        self.left = left


def answering(members: Sequence[Member], replies: Sequence[Message | None]) -> list[Member]:
    return [member for member, reply in zip(members, replies, strict=True) if reply is not None]


def ask_all(members: Sequence[Member], requests: Message | Sequence[Message]) -> Turns[list[Any]]:
    """The replies to one request for all, or to one for each. Raises `StationsLost` unless every member answers."""
    replies = yield Turn(members, [requests] * len(members) if isinstance(requests, Message) else requests)
    if len(left := answering(members, replies)) < len(members):
        raise StationsLost(left)
    return replies
