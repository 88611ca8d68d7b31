"""What the coordinator carries from one epoch to the next."""

from collections.abc import Sequence
from typing import Any

from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.roster.users import UserDirectory, unnamed
from vhetnet.coordinator.solve import WarmStart


class Session:
    """`user_names` are those of the run's last epoch, if it is being resumed: they keep the users in their order."""

    def __init__(self, scenario: Scenario, user_names: Sequence[str] | None = None) -> None:
        given = list(user_names or ())
        while given and given[-1] == unnamed(len(given) - 1):
            given.pop()
        self.users = UserDirectory(scenario.users, scenario.user_names or given)
        self.warm_start = WarmStart()
        self.neighbourhoods: Neighbourhoods | None = None
        self.neighbourhoods_epoch = 0  # in which they were chosen
        self.method_state: Any = None  # of a method that owns its whole epoch
        self._members: Sequence[Member] = ()

    def use_stations(self, members: Sequence[Member]) -> None:
        """Forget what holds only for the stations of the last epoch, if these are others."""
        pairs = zip(members, self._members, strict=False)
        if len(members) != len(self._members) or not all(now.same_as(before) for now, before in pairs):
            self.warm_start.clear()
            self.neighbourhoods = None
        self._members = members
