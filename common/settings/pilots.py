"""`[pilots]`: the uplink pilots from which simulated stations estimate their channels."""

from typing import Annotated

from pydantic import Field

from vhetnet.common.basics.limits import MAX_USERS
from vhetnet.common.settings.table import Table, between


class PilotSettings(Table):
    """`[pilots]`, in place of `csi_error_db`."""

    count: int = Field(64, ge=1, le=MAX_USERS)
    """The number of orthogonal pilots, each that many symbols long. Each antenna of a user takes one, and users share
    them if they are too few."""
    power_dbm: Annotated[float, between(-50, 100, "a user's power in dBm")] = 23.0
    """A user's uplink power, over all its antennas and the whole band."""
    known_directions: bool = False
    """Under an `"ntn-…"` model, the HAPS knows each user's direction, and estimates only the gain along it."""

    def check(self, user_antennas: int) -> None:
        if self.count < user_antennas:
            raise ValueError(f"each of a user's {user_antennas} antennas needs a pilot; raise `pilots.count`")
