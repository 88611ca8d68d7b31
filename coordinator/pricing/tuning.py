"""The tolerances and step limits of the price rule. Moves are natural logarithms of factors."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from vhetnet.common.maths.adaptive_step import StepRange


class Pace(NamedTuple):
    """The shares of their distance to the gradient that c and μ go in one move, under proportional fairness."""

    single: tuple[float, float] = 0.5, 0.5
    pooled: tuple[float, float] = 0.5, 0.5  # for users with several layers or subcarriers
    balancing: tuple[float, float] = 0.45, 0.7  # under max-min, with one layer for each user
    gains: tuple[float, float] = 1.0, 0.3
    """The share of its move that max-min's power control takes: for a user with one layer, and with several, which
    need some rounds to share out what their user gains."""
    remembers: tuple[bool, bool] = False, True
    """Likewise, whether it moves on from the e that it last asked for, and not from the one that has come about."""
    adapts: bool = True  # whether the steps of power control follow how the moves have gone
    moves_level: bool = False  # whether a common factor on all beams takes larger steps, under a utility's slope


IN_ROUNDS = Pace(moves_level=True)
IN_REFRESHES = Pace(balancing=(0.5, 0.5), gains=(0.7, 0.3), remembers=(True, True), adapts=False)
"""For `track`. The means of a period vary with the fading, so steps do not adapt to them, and e is smoothed."""
IN_JOINT_STEPS = Pace(pooled=(0.25, 1.0), remembers=(False, False))
"""The power prices move only once in a step, and layers that are switched off before they follow stay off."""


@dataclass(frozen=True)
class Tuning:
    least_weight: float = 1e-6
    """An unserved user is priced as if it had this weight."""
    least_share: float = 1e-9
    """Where users can be switched off, no e falls below this share of its lane's sum, so that they can come back."""
    least_share_of_user: float = 1e-4
    """Nor below this share of its user's e over all layers and subcarriers, so that a layer can come back."""
    returning_share: float = 0.05
    """A layer that asks to come back counts as unsettled as if it had at least this share of its user's e."""
    first_spread: float = 1.0
    """The standard deviation of ln e at the start, where layers compete. Equal ones would never split."""
    tie_breaking_spread: float = 0.05
    """A utility that switches users off gets this spread. A wider one would decide at random which users stay on."""

    longest_move: float = math.log(10)
    """The largest move of power control, toward a floor or toward the common level of max-min."""
    damping: StepRange = StepRange(first=1.0, least=0.1, most=1.0, growth=1.1, cut=0.7)  # noqa: RUF009
    """Under power control, a factor on the utility's step, which shrinks while the moves swing back and forth."""
    hastening: StepRange = StepRange(first=1, least=1, most=100, growth=1.5, cut=0.4, persistence=0.7)  # noqa: RUF009
    """A factor on the move of all μ together, which hardly changes an SINR where interference outweighs noise."""
    level_step: StepRange = StepRange(first=1, least=1, most=100, growth=2, cut=0.4, persistence=0.5)  # noqa: RUF009
    """The same under a utility's slope, for the move of the power of all beams together."""
    mild_interference: float = 6
    """Up to this mean of β that power takes plain steps, since larger ones would save only a round or two."""
    longest_hastened: float = 1.0
    pooled_level_slack: float = 5
    """Over several layers, max-min ends with its users within this multiple of the tolerance of one level."""

    floor_margin: float = 10 ** (0.03 / 10)
    """Methods aim this far above the floor, so that an iterate near the aim meets the floor itself."""
    floor_tolerance: float = 0.005
    """The tolerance on |ln(aim/SINR)| of a user whose floor binds."""
    floor_patience: int = 10
    floor_progress: float = 0.7
    """If that many moves leave this share of the way to the floor, max-min finds out whether it can be met."""
    most_for_a_floor: float = 1e6
    """A floor raises a user's e to at most this multiple of its weight."""
    at_rest: float = 0.03
    """A floor is out of reach when max-min is this much closer to rest than its users are to the floor."""
    cost_per_db_missed: float = 10
    """Among beams that miss the floor, each dB that a user lacks weighs this much against the objective."""

    stall_moves: int = 60
    """A search can oscillate, as when a subcarrier goes to one user whole.

    It ends when this many moves have gained less than its tolerance.
    """
    rounded_stall_moves: int = 8
    """The same for prices that are rounded so coarsely that they oscillate or stall before they reach the tolerance."""


TUNING = Tuning()
