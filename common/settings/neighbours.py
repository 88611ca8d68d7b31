"""`[neighbours]`: how `users_per_station` is carried out."""

from typing import Annotated, Literal

from pydantic import Field

from vhetnet.common.settings.table import Table, Word


class NeighbourSettings(Table):
    """`[neighbours]`."""

    renew_epochs: int = Field(1, ge=1, le=1_000_000)  # between two choices of each station's users
    evaluation: Annotated[Literal["auto", "exact", "far-power"], Word] = "auto"
