"""The prices of `track`, and when they are next refreshed. They depend on the slow part of the channel alone."""

from collections import deque
from dataclasses import replace

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import SIGNAL
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.tracking import STARTUP_FRAMES, STARTUP_REFRESHES
from vhetnet.coordinator.pricing.elasticity import first_elasticity
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.pricing.rule import Feedback, PriceRule
from vhetnet.coordinator.pricing.tuning import IN_REFRESHES
from vhetnet.coordinator.roster.serving import ServingMap

LEAST_SIGNAL = 1e-12
"""A user whose mean S is lower counts as not reached."""
UPSET = 2.0
"""A `residual` past this means that the network has changed, and the prices settle again as at the start."""
HANDOVER_REFRESHES = 1, 1, 1, 1, 2, 2, 4, 4
"""The frames before each refresh, after a change of the serving map has at least doubled a user's interference."""
FRAMES_TO_JUDGE = 20
"""Means over fewer frames are too noisy to tell that, and their refreshes come soon anyway."""
BALANCING_SHARE = 0.3
"""The share of its step that max-min takes on settled prices. A whole step would follow the last period's fading."""
STARVED_SINR = 1.0
"""A utility that switches users off may be doing so to a user below this SINR."""
RECOVERY = 100.0
"""The prices of a user who is switched off are reset once its channel has become stronger by this factor, which fading
seldom gives.
"""


class StarvedUsers:
    """Notices when the channel of a user who has been switched off is good again.

    The prices cannot notice it. Nobody nulls such a user, so its interference rises as much as its channel does, and it
    stays off at a local optimum. But S/c, the signal that the stations return for a unit of price, follows its gain.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.mask, self._frames = np.zeros(shape, bool), 0
        self._response = self._lowest = np.zeros(shape)  # ln(S/c) without its fading, and its least while starved

    def recovered(self, sinr: Array, response: Array, frames: int) -> Array:
        """Take in a period's SINR and S/c, and return a mask of the users whose prices should be reset."""
        self._frames += frames
        share = (sinr > 0) * frames / min(self._frames, frames + FRAMES_TO_JUDGE)
        self._response = self._response + share * (np.log(response) - self._response)
        watched = self.mask & (self._frames > STARTUP_FRAMES)  # until then S/c moves with the other users' prices
        self._lowest = np.where(watched, np.minimum(self._lowest, self._response), self._response)
        recovered = (sinr > 0) & (self._response - self._lowest > np.log(RECOVERY))
        self.mask = (sinr > 0) & (sinr < STARVED_SINR) & ~recovered
        return np.asarray(recovered)


class SlowPrices:
    """The prices for all frames of a period: `prices` is (subbands, 2, layers), c and then μ.

    All subcarriers are one subband, unless fairness is taken over the band. Then each of a few has its own prices.

    A refresh takes the means of S and β since the last one, and moves to the geometric mean of the old prices and
    (e/S, e/β). After the start and after any change, refreshes follow `STARTUP_REFRESHES` for a while.
    """

    def __init__(self, scenario: Scenario, subcarriers: int) -> None:
        whole = scenario.objective_over(subcarriers, scenario.subcarrier_group)
        self.objective = replace(whole, band=whole.band.in_subbands(scenario.track.subbands))
        self.subbands = 1 if self.objective.band.shares is None else len(self.objective.band.shares)
        self._period = scenario.track.frames
        self._weights = scenario.layer_map.for_layers(
            np.ones((self.subbands, scenario.users)) * (scenario.weights or 1.0)
        )
        self._rule = PriceRule(Goal(self.objective), self.subbands, IN_REFRESHES)
        self._startup = deque(STARTUP_REFRESHES)
        self._starved = StarvedUsers(self._weights.shape) if scenario.utility.switches_off else None
        self._agents: list[bytes] = []
        self._unheard: set[int] = set()
        self._far_leakage = self._interference = np.zeros(())  # at full power, and β, as they last were
        self.prices: Array | None = None
        self.reached = np.zeros(self._weights.shape, bool)
        self.sinr = np.zeros_like(self._weights)
        """S²/β of the last refresh: what the stations expect of their beams."""
        self.residual = 0.0
        """The mean of ln²(gradient/price), weighted by e, at the last refresh."""

    @property
    def settling(self) -> bool:
        return bool(self._startup)

    @property
    def frames(self) -> int:
        """The number of frames from the last refresh to the next."""
        return self._startup[0] if self._startup else self._period

    @property
    def weights(self) -> Array:
        """(subbands, layers), with 0 for a user whom no station reaches."""
        return np.where(self.reached, self._weights, 0)

    def settle_again(self) -> None:
        self._startup = deque(STARTUP_REFRESHES)

    def use_network(self, agents: list[bytes], serving: ServingMap) -> None:
        """Settle again if the agents are others than before, or if one of the users whom none had heard has appeared.

        A user whom a station has ceased to protect would starve for a whole period, so that calls for a few quick
        refreshes too. The prices stay as the place to start from.
        """
        unheard, far_leakage = set(serving.unheard.tolist()), serving.far_leakage(np.ones((1, sum(serving.sectors))))
        if agents != self._agents or not self._unheard.issubset(unheard):
            self.settle_again()
        elif not self.settling and (far_leakage - self._far_leakage > self._interference).any():
            self._startup = deque(HANDOVER_REFRESHES)
        self._agents, self._unheard, self._far_leakage = agents, unheard, far_leakage

    def refresh(self, signal: Array, interference: Array, priced: bool = True) -> None:
        """Take in S and β, each (subbands, layers). Without `priced`, they are those of local zero-forcing.

        A coordinator that has restarted has no prices, although its stations do. It starts at their gradient.
        """
        frames = self.frames
        if self._startup:
            self._startup.popleft()
        self._interference = interference
        reached_before, self.reached = self.reached, signal > LEAST_SIGNAL
        signal = np.where(self.reached, signal, 1)
        self.sinr = np.where(self.reached, signal * signal / interference, 0)
        feedback = Feedback(np.ones((self.subbands, 2, signal.shape[1])), signal, interference)
        if self.prices is None:
            self._start(feedback if priced else feedback._replace(interference=np.ones_like(signal)))
            return
        feedback, users_changed = (
            feedback._replace(prices=self.prices),
            not np.array_equal(self.reached, reached_before),
        )
        if users_changed:
            self._rule = PriceRule(Goal(self.objective), self.subbands, IN_REFRESHES)
        self._rule.caution = 1 if self.settling else BALANCING_SHARE
        move = self._rule.move(slice(None), feedback, self.weights)
        self.residual = float(np.average(np.mean(move.distance**2, axis=1), weights=move.wanted))
        response, prices = signal / self.prices[:, SIGNAL], self.prices * np.exp(move.step)
        if self._starved is not None and (recovered := self._starved.recovered(self.sinr, response, frames)).any():
            prices = _with_typical(prices, recovered, like=self.reached & ~recovered & ~self._starved.mask)
            users_changed = True
        self.prices = self._with_room_for_newcomers(prices)
        if users_changed or (frames >= FRAMES_TO_JUDGE and self.residual > UPSET):
            self.settle_again()

    def _start(self, feedback: Feedback) -> None:
        elasticity = first_elasticity(Goal(self.objective), feedback.sinr, self.weights)
        self.prices = self._with_room_for_newcomers(feedback.gradient(elasticity))

    def _with_room_for_newcomers(self, prices: Array) -> Array:
        """Give unreached users the others' typical prices, so that one who appears is served in that very frame."""
        return _with_typical(prices, ~self.reached, like=self.reached) if self.reached.any() else np.ones_like(prices)


def _with_typical(prices: Array, users: Array, like: Array) -> Array:
    """Give the users of one mask the geometric mean of the prices of another's, if there are any."""
    if not like.any():
        return prices
    return np.where(users[:, None], np.exp(np.log(prices.swapaxes(0, 1)[:, like]).mean(1, keepdims=True)), prices)
