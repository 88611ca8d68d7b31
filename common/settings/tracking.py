"""`[track]`, `[joint]` and `[air]`: the tables for a channel that moves."""

from typing import Self

from pydantic import Field, model_validator

from vhetnet.common.basics.limits import MAX_SUBCARRIERS
from vhetnet.common.settings.table import Table

STARTUP_REFRESHES = (1,) * 16 + (4,) * 6
"""The frames before each refresh while the prices settle: at first on the estimates, then on the first predictions."""
STARTUP_FRAMES = sum(STARTUP_REFRESHES)
LONGEST_PERIOD = LONGEST_DELAY = 200
"""In frames."""
MOST_SUBBANDS = 64


class TrackSettings(Table):
    """`[track]`."""

    frames: int = Field(50, ge=1, le=100_000)
    """The frames from one refresh of the prices to the next."""
    lead: int = Field(1, ge=1, le=32)
    """The frames from an estimate to the one in which its beams are sent. It takes the place of `air.delay_s`."""
    order: int = Field(24, ge=1, le=64)
    """How many past frames a prediction uses."""
    subbands: int = Field(4, ge=1, le=MOST_SUBBANDS)
    """The subbands that have prices of their own, under `fairness = "band"`."""


class JointSettings(Table):
    """`[joint]`: the cancellation targets of `joint-track`."""

    frames: int = Field(5, ge=1, le=LONGEST_PERIOD)
    """The frames for which one set of targets holds. Fewer suit faster users, and cost more bits."""
    delay: int = Field(3, ge=2, le=LONGEST_DELAY)
    """The fewest frames from an estimate to its targets on the air. A slower backhaul raises it."""
    max_delay: int = Field(30, ge=2, le=LONGEST_DELAY)
    """A station whose backhaul needs more frames than this takes no part in cancellation."""
    subbands: int | None = Field(None, ge=1, le=MAX_SUBCARRIERS)
    """The subbands that have targets of their own; the bits grow in proportion. Under `fairness = "band"` it is rounded
    up to a multiple of `track.subbands`. Default: as the measured channel needs."""
    coarseness: float = Field(1, ge=0.1, le=10)
    """How coarsely the targets are rounded. Doubling it saves about two bits of each complex number."""

    @model_validator(mode="after")
    def _delays_in_order(self) -> Self:
        if self.delay > self.max_delay:
            raise ValueError(f"`delay` is {self.delay} frames, over `max_delay` of {self.max_delay}; raise `max_delay`")
        return self


class AirSettings(Table):
    """`[air]`: when the beams are sent."""

    delay_s: float | None = Field(None, ge=0, le=3600)
    """The time from a channel to its beams on the air. Default: the measured time."""
