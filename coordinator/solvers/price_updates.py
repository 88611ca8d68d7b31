"""How the joint design moves its prices toward the KKT conditions

    e = the objective's weighted elasticity,   μ = e/β,   and for each budget, power = 1 or λ = 0.

All rules move in the logarithm, and have the same fixed points.
"""

from typing import NamedTuple, Protocol

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import diagonal
from vhetnet.common.maths.sinr import TINY_SINR
from vhetnet.common.objectives import Objective, Utility
from vhetnet.coordinator.solvers.elasticities import MOST_POWER_CONTROL, Patience, imbalance, next_elasticity, unrest
from vhetnet.coordinator.solvers.joint import JointNetwork, JointPrices, Transmission

LEAST_POWER_PRICE = 1e-12
"""The price of a slack budget stays at this share of the sum of all λ, and does not fall to 0."""
MOST_FOR_A_FLOOR = 1e6
"""A floor raises a user's e to at most this multiple of its weight."""
COST_OF_EXCESS = 0.01
"""In the error of the pooled rule, a budget's excess counts with this weight beside its square."""
MIXING_STEPS, RESTING_STEPS = 100, 50
"""Mixing can hold a lane near a saddle point, which plain steps leave. So the general rule takes turns with both,
and each rest is twice as long as the one before."""


class Update(Protocol):
    def next(
        self, network: JointNetwork, logarithms: Array, prices: JointPrices, step: Transmission
    ) -> tuple[Array, Array]:
        """The logarithms of the next prices, and how far each lane's `prices` are from the KKT conditions."""

    def keep(self, lanes: Array) -> None:
        """Go on with these lanes alone."""


class AndersonMixing:
    """Step to the mix of the last `depth` values of F whose residuals F(x) − x cancel best.

    Mixing at every step is fastest near a solution. Mixing only once in `period` steps cycles far less often on
    interference-limited networks. No entry moves more than 1 beyond F(x), so x should be a logarithm.
    """

    def __init__(self, lanes: int, size: int, depth: int, period: int) -> None:
        self._steps, self._depth, self._period = 0, depth, period
        self._mapped, self._residual = np.zeros((2, lanes, size))  # F(x) and F(x) − x of the last step
        self._mapped_changes, self._residual_changes = np.zeros((2, lanes, depth, size))

    def keep(self, lanes: Array) -> None:
        """Go on with these lanes alone."""
        self._mapped, self._residual = self._mapped[lanes], self._residual[lanes]
        self._mapped_changes, self._residual_changes = self._mapped_changes[lanes], self._residual_changes[lanes]

    def next(self, point: Array, mapped: Array) -> Array:
        """The next x, from x and F(x); each has a row per lane."""
        self._steps += 1
        residual, last_mapped, last_residual = mapped - point, self._mapped, self._residual
        self._mapped, self._residual = mapped, residual
        if self._steps <= 2:  # the first step is far from the linear regime
            return mapped
        moves, differences = self._mapped_changes, self._residual_changes
        moves[:, self._steps % self._depth] = mapped - last_mapped
        differences[:, self._steps % self._depth] = residual - last_residual
        doubled = np.vecdot(residual, residual) > 4 * np.vecdot(last_residual, last_residual)
        moves[doubled] = differences[doubled] = 0
        if self._steps % self._period:
            return mapped
        gram = differences @ differences.mT
        diagonal(gram)[:] += 1e-8 * diagonal(gram).sum(1, keepdims=True) + 1e-100
        correction = (np.linalg.solve(gram, differences @ residual[..., None]).mT @ moves)[:, 0]
        return mapped - correction / np.maximum(np.abs(correction).max(1, keepdims=True), 1)


class PlainUpdate:
    """Move every price halfway to what the beams ask for. For proportional fairness and its kin, with no floor.

    It settles most networks in about ten steps. The compiled kernel runs the same rule.
    """

    def __init__(self, logarithms: Array, utility: Utility) -> None:
        self._utility = utility
        self._mixing = AndersonMixing(len(logarithms), logarithms.shape[1], depth=3, period=1)

    def keep(self, lanes: Array) -> None:
        self._mixing.keep(lanes)

    def next(
        self, network: JointNetwork, logarithms: Array, prices: JointPrices, step: Transmission
    ) -> tuple[Array, Array]:
        weights, interference = network.weights, 1 + step.interference
        wanted = np.where(
            weights > 0, weights * self._utility.elasticity(step.signal / interference), prices.elasticity
        )
        least = LEAST_POWER_PRICE * prices.power.sum(1, keepdims=True) + 1e-30
        asked = JointPrices(wanted, wanted / interference, np.maximum(prices.power * step.powers, least))
        move = asked.logarithms() - logarithms
        error = np.abs(move)
        # A slack budget is settled once its price no longer matters.
        share = prices.power / prices.elasticity.sum(1, keepdims=True)
        error[:, 2 * weights.shape[1] :] *= np.where(step.powers > 1, 1, share)
        return self._mixing.next(logarithms, logarithms + self._utility.step * move), error.max(1)


class GeneralUpdate:
    """The rule for every objective, for floors, and for the networks that the plain rule does not settle.

    Where interference outweighs the noise, a common factor on all beams or on all λ hardly changes an SINR, and the
    plain rule swings in it for thousands of steps. Here two identities of the optimum fix those factors: the beams are
    scaled to Σ λ·power = Σ λ, and the λ to Σ λ = Σ μ.
    """

    def __init__(self, logarithms: Array, objective: Objective, budgets: int) -> None:
        lanes, size = logarithms.shape
        self._objective, self._steps, self._resting_steps = objective, 0, RESTING_STEPS
        self._mixing = AndersonMixing(lanes, size, depth=8, period=4)
        self._power_shares = PowerShares(lanes, budgets)

    def keep(self, lanes: Array) -> None:
        self._mixing.keep(lanes)
        self._power_shares.keep(lanes)

    def next(
        self, network: JointNetwork, logarithms: Array, prices: JointPrices, step: Transmission
    ) -> tuple[Array, Array]:
        utility, shares = self._objective.utility, prices.power / prices.power.sum(1, keepdims=True)
        level = np.maximum(np.vecdot(shares, step.powers), 1e-200)[:, None]
        interference = 1 + step.interference / level
        sinrs = _Sinrs(step.signal / (level + step.interference), prices.leakage * step.signal / prices.elasticity)
        if utility.balances:
            wanted, leakage_price = _balancing(network, prices._replace(elasticity=prices.elasticity / level), sinrs)
        else:
            wanted, leakage_price = _by_slope(self._objective, network, prices, sinrs, interference)
        excess = np.log(np.maximum(step.powers / level, 1e-30))
        power_price = self._power_shares.next(shares, excess) * leakage_price.sum(1, keepdims=True)
        move = JointPrices(wanted, leakage_price, power_price).logarithms() - logarithms

        # A slack budget, or a user who is being switched off, is settled once its price no longer matters.
        users = wanted.shape[1]
        power_error = np.abs(excess) * np.where(excess > 0, 1, shares)
        user_error = np.maximum(np.abs(move[:, :users]), np.abs(move[:, users : 2 * users])) * (network.weights > 0)
        if utility.switches_off:
            significance = np.minimum(100 * prices.elasticity / prices.elasticity.sum(1, keepdims=True), 1)
            user_error *= np.where(wanted > prices.elasticity, 1, significance)
        serves_anyone = network.weights.any(1)  # an empty subcarrier has nothing to settle
        error = np.where(serves_anyone, np.maximum(power_error.max(1), user_error.max(1)), 0)

        # For a weak user the sum rate takes WMMSE's own, longer step. With half a step, e circles its optimum.
        move[:, :users] *= np.maximum(2 / (1 + sinrs.downlink), 0.5) if utility.switches_off else utility.step
        move[:, 2 * users :] /= 2
        mixed = self._mixing.next(logarithms, logarithms + move)
        resting, self._steps = self._steps >= MIXING_STEPS, self._steps + 1
        if self._steps == MIXING_STEPS + self._resting_steps:
            self._steps, self._resting_steps = 0, 2 * self._resting_steps
        return logarithms + move if resting else mixed, error


class PooledUpdate:
    """The rule for users with several streams or subcarriers. It is the general one, with budgets over the band.

    Streams go on fading for thousands of steps, to no effect. So a lane's error is the share of the rates that is left
    to gain, and no steps are mixed.
    """

    def __init__(self, logarithms: Array, objective: Objective, budgets: int) -> None:
        self._objective, self._power_shares = objective, PowerShares(len(logarithms), budgets)
        self._patience, self._lanes = Patience(objective, len(logarithms)), np.arange(len(logarithms))

    def keep(self, lanes: Array) -> None:
        self._lanes = self._lanes[lanes]
        self._power_shares.keep(lanes)

    def next(
        self, network: JointNetwork, logarithms: Array, prices: JointPrices, step: Transmission
    ) -> tuple[Array, Array]:
        objective, band, streams = self._objective, network.band, network.weights.shape[1]
        shares = prices.power / prices.power.sum(1, keepdims=True)
        level = np.maximum(np.vecdot(shares, step.powers), 1e-200)[:, None]
        sinr, interference = step.signal / (level + step.interference), 1 + step.interference / level
        wanted = next_elasticity(objective, sinr, network.weights, prices.elasticity)
        leakage_price = wanted / interference
        excess = np.log(np.maximum(step.powers / level, 1e-30))
        total = band.mean(np.sum(leakage_price, 1, keepdims=True, where=network.weights > 0, initial=1e-30))
        move = (
            JointPrices(wanted, leakage_price, self._power_shares.next(shares, excess) * total).logarithms()
            - logarithms
        )

        moves = move[:, : 2 * streams].reshape(-1, 2, streams)
        power_error = np.vecdot(shares, excess * excess) + np.maximum(excess.max(1), 0) * COST_OF_EXCESS
        error = unrest(objective, sinr, network.weights, wanted, moves) + power_error
        error = np.minimum(error, self._patience.recent_gain(self._lanes, step.feasible_sinr(), network.weights))
        error = band.most(np.where(band.most(network.weights.max(1)) > 0, error, 0))
        move[:, :streams] *= objective.utility.step
        move[:, 2 * streams :] /= 2
        return logarithms + move, error


class PowerShares:
    """Moves each budget's share of Σ λ.

    Where nulls fix a budget's power, that power hardly answers to its λ. So each λ has a gain, which grows while its
    power stays on one side of the budget.
    """

    def __init__(self, lanes: int, budgets: int) -> None:
        self._gain, self._last_excess = np.ones((lanes, budgets)), np.zeros((lanes, budgets))

    def keep(self, lanes: Array) -> None:
        self._gain, self._last_excess = self._gain[lanes], self._last_excess[lanes]

    def next(self, shares: Array, excess: Array) -> Array:
        """Each budget's next share of Σ λ, from its last share and the logarithm of its power."""
        same_side, self._last_excess = excess * self._last_excess > 0, excess
        self._gain = np.where(same_side, np.minimum(1.1 * self._gain, 30), np.maximum(self._gain / 2, 1))
        moved = shares * np.exp(np.clip(self._gain * excess, -4, 4))
        return np.maximum(moved / moved.sum(1, keepdims=True), LEAST_POWER_PRICE)


class _Sinrs(NamedTuple):
    """Each (lanes, users). They are equal where μ = e/β."""

    downlink: Array  # S²/β
    uplink: Array  # μ·gᴴB⁻¹g: in the dual network, where each user sends with the power μ


def _by_slope(
    objective: Objective, network: JointNetwork, prices: JointPrices, sinrs: _Sinrs, interference: Array
) -> tuple[Array, Array]:
    """The objective's e, and μ = e/β; or more of each, as in power control, for a user who needs it for the floor."""
    wanted = next_elasticity(objective, sinrs.downlink, network.weights, prices.elasticity)
    if not network.floor.any():
        return wanted, wanted / interference
    down, up = (np.minimum(network.floor / np.maximum(sinr, TINY_SINR), np.exp(MOST_POWER_CONTROL)) for sinr in sinrs)
    most = MOST_FOR_A_FLOOR * network.weights
    for_floor = np.minimum(prices.elasticity * down, most), np.minimum(prices.leakage * up, most / interference)
    return np.maximum(wanted, for_floor[0]), np.maximum(wanted / interference, for_floor[1])


def _balancing(network: JointNetwork, prices: JointPrices, sinrs: _Sinrs) -> tuple[Array, Array]:
    """Max-min's e and μ, by power control: e balances the downlink and μ the uplink. Then Σ e = Σ weight.

    μ = e/β would be unstable here, for a strong user who can be nulled but need not be.
    """
    down, up = (imbalance(sinr, network.weights, prices.elasticity, network.floor)[0] for sinr in sinrs)
    served = network.weights > 0
    wanted = np.where(served, prices.elasticity * np.exp(np.clip(down, -MOST_POWER_CONTROL, MOST_POWER_CONTROL)), 1e-30)
    leakage_price = np.where(
        served, prices.leakage * np.exp(np.clip(up, -MOST_POWER_CONTROL, MOST_POWER_CONTROL)), 1e-30
    )
    scale = np.maximum(network.weights.sum(1, keepdims=True), 1e-6) / wanted.sum(1, keepdims=True)
    return wanted * scale, leakage_price * scale
