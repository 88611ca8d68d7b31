"""What ends a solve before it converges: its deadline, or a limit on its rounds."""

import time
from dataclasses import dataclass
from typing import Literal


@dataclass
class Limits:
    deadline: float  # on the monotonic clock; infinite if there is none
    reached: Literal["deadline", "round_limit"] | None = None

    def must_stop(self, done: int, most: int) -> bool:
        """Whether another round is forbidden, after `done` of them."""
        if time.monotonic() >= self.deadline:
            self.reached = "deadline"
        elif done >= most:
            self.reached = "round_limit"
        return self.reached is not None
