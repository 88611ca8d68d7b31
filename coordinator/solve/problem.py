"""What is to be solved in one epoch: for which stations and users, and to what end."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.solvers.objectives import objective_value

FLOOR_MARGIN = 10 ** (0.03 / 10)
"""Methods aim this far above the floor, so that an iterate near the aim meets the floor itself."""


class Problem:
    """`neighbourhoods` says which users each station serves, unless every station serves all."""

    weights: Array
    """(lanes, users); 0 for a user whom no station reaches."""
    floor: Array
    """(lanes, users): the SINR to aim for at least, or 0."""

    def __init__(
        self, scenario: Scenario, members: Sequence[Member], neighbourhoods: Neighbourhoods | None = None
    ) -> None:
        self.scenario, self.members, self.neighbourhoods = scenario, members, neighbourhoods
        self.lanes, self.users = members[0].lanes, scenario.users
        self.least_sinr = 0.0 if scenario.min_sinr_db is None else 10 ** (scenario.min_sinr_db / 10)
        self.serve(np.ones((self.lanes, self.users), bool))

    def serve(self, reached: Array) -> None:
        """Leave the users whom no station reaches out of the objective and the floor."""
        self.weights = np.where(reached, self.scenario.weights or 1.0, 0.0)
        self.floor = np.where(reached, self.least_sinr * FLOOR_MARGIN, 0.0)

    def objective(self, lanes: Lanes, sinr: Array) -> Array:
        """The value of these lanes' SINRs, (lanes,)."""
        return objective_value(self.scenario.objective, sinr, self.weights[lanes])
