"""A station that has joined a run."""

import math
from dataclasses import dataclass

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
    def rank(self) -> int:
        return min(self.hello.antenna_count, self.hello.users)

    @property
    def lanes(self) -> int:
        return math.ceil(self.hello.subcarriers / self.terms.subcarrier_group)

    def same_as(self, other: "Member") -> bool:
        """Whether both describe one station, be it in another process."""
        return self is other or self.hello == other.hello.model_copy(update={"instance": self.hello.instance})
