"""What one epoch leaves to the next."""

from dataclasses import dataclass

from vhetnet.common.maths.batch import Array


@dataclass
class WarmStart:
    """Each method lays the prices out in its own way."""

    prices: Array | None = None
    multipliers: Array | None = None  # of the floor, or of max-min

    def clear(self) -> None:
        vars(self).update(vars(WarmStart()))
