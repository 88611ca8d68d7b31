"""The check that keeps a network's only station from doing worse than zero-forcing on its last estimate.

One set of slow prices suits the mean subcarrier and a Gaussian error. A capture with deep fades or rare wild frames
fits neither. Among several stations that is the cost of working together, but a lone station needs no prices, and its
later estimates tell it every user's SINR. So it measures what each kind of beam would have delivered, and sends
the best.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint_product, column_power, off_diagonal_power, squared, total_power
from vhetnet.common.objectives import Utility

KINDS = PRICED, ON_FORECAST, ON_ESTIMATE = range(3)
"""The kinds of beams: those at the coordinator's prices, and local zero-forcing on the forecast or on the estimate."""
TRIAL_INTERVAL, CALM_TRIAL_INTERVAL = 4, 8
"""The kinds are tried in one of this many frames, and less often where no user's estimates jump."""
TRIAL_ENTRIES = 2048
"""A trial takes evenly spaced subcarriers with about this many entries of the channel in all."""
FORGETTING = 0.97
"""The share of the past trials' weight that is kept at each new one."""
LEAST_TRIALS = 5
MARGIN = 0.005
"""Another kind replaces the priced beams only if it would still win with this share less SE."""


class ContestGoal(NamedTuple):
    """The objective by which the kinds of beams are compared."""

    utility: Utility
    weights: Array  # (users,)


class _Trial(NamedTuple):
    due: int  # the frame in which the beams would be sent
    subcarriers: slice
    beams: Array  # (kinds, subcarriers, antennas, users)


class BeamContest:
    """`scale` turns an estimate into units of noise and budget, and `flaws` is the transmitter's share of error."""

    def __init__(self, lead: int, scale: float, flaws: float) -> None:
        self._lead, self._scale, self._flaws = lead, scale, flaws
        self._waiting: deque[_Trial] = deque(maxlen=lead)
        self._trials = 0
        self._se, self._weight = np.zeros(()), np.zeros(())  # discounted sums, (kinds, users) and (users,)
        self._winner = PRICED

    def enter(self, frame: int, estimate: Array, beams_of: Callable[[int, slice], Array]) -> None:
        """Try each kind of beams for this frame's estimate.

        Successive trials use other subcarriers, to cover the band.
        """
        stride = min(estimate.size // TRIAL_ENTRIES + 1, len(estimate))
        part = slice(self._trials % stride, None, stride)
        self._waiting.append(_Trial(frame + self._lead, part, np.array([beams_of(kind, part) for kind in KINDS])))

    def judge(self, frame: int, estimate: Array, goal: ContestGoal) -> int:
        """Score the trial that is due on this frame's estimate, if any, and return the kind that has done best."""
        if self._waiting and frame < self._waiting[-1].due - self._lead:  # the radio has restarted its count
            self._waiting.clear()
        if not self._waiting or frame < self._waiting[0].due:
            return self._winner
        trial = self._waiting.popleft()  # after lost frames, the next estimate stands in for the one that was due
        channel = np.multiply(estimate[trial.subcarriers], self._scale, order="C")
        kinds, subcarriers, antennas, users = trial.beams.shape
        beams, gain = trial.beams.reshape(-1, antennas, users), column_power(channel)
        received = adjoint_product(np.concatenate([channel] * kinds), beams)
        signal, leakage = squared(received.diagonal(0, 1, 2)), off_diagonal_power(received)
        if self._flaws:
            leakage += self._flaws / antennas * np.tile(gain, (kinds, 1)) * total_power(beams)[:, None]
        se = np.log2(1 + signal / (1 + leakage)).reshape(kinds, subcarriers, users)
        self._se = FORGETTING * self._se + se.sum(1)
        self._weight = FORGETTING * self._weight + (reached := (gain > 0).sum(0))
        self._trials += 1
        if self._trials >= LEAST_TRIALS and (present := reached > 0).any():
            mean_se = self._se[:, present] / self._weight[present]
            mean_se[PRICED] *= 1 + MARGIN
            self._winner = int(goal.utility.value(mean_se, goal.weights[None, present].repeat(kinds, 0)).argmax())
        return self._winner
