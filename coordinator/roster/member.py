"""A station that has joined a run."""

import math
from dataclasses import dataclass

from vhetnet.common.methods.declarations import Sizes
from vhetnet.common.wire.messages import Hello, Welcome


@dataclass(frozen=True)
class Member:
    """A station that has joined, with the terms that hold for it."""

    hello: Hello
    terms: Welcome
    revision: int = 0  # of the protocol, as its agent speaks it

    @property
    def name(self) -> str:
        return self.hello.name

    @property
    def served_users(self) -> int:
        """How many users it serves and nulls: all that it hears, or `users_per_station` of them."""
        return min(self.hello.users, self.terms.users_per_station or self.hello.users)

    @property
    def rank(self) -> int:
        return min(self.hello.antenna_count, self.served_users)

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.lanes, self.served_users, self.hello.antenna_count)

    @property
    def lanes(self) -> int:
        return math.ceil(self.hello.subcarriers / self.terms.subcarrier_group)

    def same_as(self, other: "Member") -> bool:
        """Whether both describe one station, be it in another process."""
        return self is other or self.hello == other.hello.model_copy(update={"instance": self.hello.instance})
