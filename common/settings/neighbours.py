"""`[neighbours]`: how `users_per_station` is carried out."""

from typing import Annotated, Literal

from pydantic import Field

from vhetnet.common.settings.table import Table, Word

LARGE_NETWORK_USERS = 2000
"""From this many users on, a simulated macro station draws only some of its links."""
HEARD_FOR_EACH_SERVED, FEWEST_HEARD = 6, 256
SITES_FOR_EACH_USER = 48
"""The least number that hear a user, in the mean."""


class NeighbourSettings(Table):
    """`[neighbours]`."""

    renew_epochs: int = Field(1, ge=1, le=1_000_000)
    """The epochs from one choice of each station's users to the next; at least 20 under `joint-track`."""
    evaluation: Annotated[Literal["auto", "exact", "far-power"], Word] = "auto"
    """`"exact"` adds all stations' leakage as amplitudes; `"far-power"` adds that of far stations as power, which is
    cheaper. `"auto"` is exact up to 4 million amplitudes, if every link is drawn."""

    def heard_by_default(self, users: int, sites: int, served: int) -> int:
        """How many `users` a simulated macro station hears, if it is one of these `sites` and serves this many."""
        enough = max(HEARD_FOR_EACH_SERVED * served, FEWEST_HEARD, SITES_FOR_EACH_USER * users // sites)
        return enough if users >= max(LARGE_NETWORK_USERS, 2 * enough) and self.evaluation != "exact" else users
