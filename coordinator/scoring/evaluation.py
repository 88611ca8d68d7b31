"""The scorer under its former name, until the epoch passes a serving map."""

from collections.abc import Sequence

from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Evaluation
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.scoring import scorer
from vhetnet.coordinator.scoring.scorer import Score as Score


def score(scenario: Scenario, members: Sequence[Member], replies: Sequence[Evaluation]) -> Score:
    return scorer.score(scenario, members, replies, ServingMap.of_everyone(len(members), scenario.users))
