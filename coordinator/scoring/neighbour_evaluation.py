"""The scorer under its former name, until the epoch passes a serving map."""

from collections.abc import Sequence

from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Evaluation
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.scoring.scorer import Score, score
from vhetnet.coordinator.scoring.scorer import wants_far_power as wants_far_power


def score_neighbourhoods(
    scenario: Scenario, members: Sequence[Member], replies: Sequence[Evaluation], neighbourhoods: Neighbourhoods
) -> Score:
    serving = ServingMap(scenario.users, neighbourhoods.heard, neighbourhoods.users)
    serving.dense = False
    return score(scenario, members, replies, serving)
