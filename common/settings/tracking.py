"""`[track]` and `[air]`: the tables for a channel that moves."""

from pydantic import Field

from vhetnet.common.settings.table import Table

STARTUP_REFRESHES = (1,) * 16 + (4,) * 6
"""The frames before each refresh while the prices settle: at first on the estimates, then on the first predictions."""
STARTUP_FRAMES = sum(STARTUP_REFRESHES)
MOST_SUBBANDS = 64


class TrackSettings(Table):
    """`[track]`."""

    frames: int = Field(50, ge=1, le=100_000)  # between refreshes of the prices
    lead: int = Field(1, ge=1, le=32)  # frames from an estimate to the one in which its beams are sent
    order: int = Field(24, ge=1, le=64)  # past frames in a prediction
    subbands: int = Field(4, ge=1, le=MOST_SUBBANDS)  # sets of prices, with `fairness = "band"`


class AirSettings(Table):
    """`[air]`: when the beams are sent."""

    delay_s: float | None = Field(None, ge=0, le=3600)  # after their channel; by default the measured time
