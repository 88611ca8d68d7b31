"""`[track]`, `[joint]` and `[air]`: the tables for a channel that moves."""

from typing import Self

from pydantic import Field, model_validator

from vhetnet.common.limits import MAX_SUBCARRIERS
from vhetnet.common.settings.table import Table

STARTUP_REFRESHES = (1,) * 16 + (4,) * 6
"""The frames before each refresh while the prices settle: at first on the estimates, then on the first predictions."""
STARTUP_FRAMES = sum(STARTUP_REFRESHES)
LONGEST_PERIOD = LONGEST_DELAY = 200
"""In frames."""
MOST_SUBBANDS = 64


class TrackSettings(Table):
    """`[track]`."""

    frames: int = Field(50, ge=1, le=100_000)  # between refreshes of the prices
    lead: int = Field(1, ge=1, le=32)  # frames from an estimate to the one in which its beams are sent
    order: int = Field(24, ge=1, le=64)  # past frames in a prediction
    subbands: int = Field(4, ge=1, le=MOST_SUBBANDS)  # sets of prices, with `fairness = "band"`


class JointSettings(Table):
    """`[joint]`: the cancellation targets of `joint-track`."""

    frames: int = Field(5, ge=1, le=LONGEST_PERIOD)  # from one set of targets to the next, and as long as one lasts
    delay: int = Field(3, ge=2, le=LONGEST_DELAY)  # the fewest frames from an estimate to its targets on the air
    max_delay: int = Field(30, ge=2, le=LONGEST_DELAY)  # a station whose link needs more takes no part
    subbands: int | None = Field(None, ge=1, le=MAX_SUBCARRIERS)  # with targets each; by default as the channel needs
    coarseness: float = Field(1, ge=0.1, le=10)  # of the rounding; twice as much saves two bits of each complex number

    @model_validator(mode="after")
    def _delays_in_order(self) -> Self:
        if self.delay > self.max_delay:
            raise ValueError(f"`delay` is {self.delay} frames, over `max_delay` of {self.max_delay}; raise `max_delay`")
        return self


class AirSettings(Table):
    """`[air]`: when the beams are sent."""

    delay_s: float | None = Field(None, ge=0, le=3600)  # after their channel; by default the measured time
