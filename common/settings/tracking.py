"""`[track]` and `[air]`: the tables for a channel that moves."""

from pydantic import Field

from vhetnet.common.settings.table import Table


class TrackSettings(Table):
    """`[track]`."""

    frames: int = Field(50, ge=1, le=100_000)  # between refreshes of the prices


class AirSettings(Table):
    """`[air]`: when the beams are sent."""

    delay_s: float | None = Field(None, ge=0, le=3600)  # after their channel; by default the measured time
