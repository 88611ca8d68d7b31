"""What one epoch leaves to the next."""

from dataclasses import dataclass

from vhetnet.common.maths.batch import Array


@dataclass
class WarmStart:
    """Each method lays the prices out in its own way."""

    prices: Array | None = None
    floor_multipliers: Array | None = None

    def clear(self) -> None:
        vars(self).update(vars(WarmStart()))
