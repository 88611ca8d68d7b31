"""The paper's successive convex approximation (Algorithm 1), for Block 1 and for the centralized problem."""

from collections.abc import Iterator
from itertools import pairwise

import cvxpy as cp
import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths import conic
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.sinr import TINY_SINR, spectral_efficiency
from vhetnet.common.objectives import PF, Objective, Utility
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.solvers.block1 import Block1Problem
from vhetnet.coordinator.solvers.dense_network import DenseNetwork

FLOOR_PENALTY = 100
"""The price of a unit of ln(SINR) below the floor: exact where the floor can be met, and feasible where not."""
FADED = 1e-3
"""A layer with less than this share of its user's rate is left out, before its cones lose their digits."""


class ConicUtility:
    """The objective of rates t with e^t ≤ 1 + α, and α ≤ S²/β linearized, all relative to the current S and β.

    Below an SINR of 0.01 the exponential cone loses its digits, so a tangent minorant of ln(1 + α) takes its place.
    """

    def __init__(self, objective: Objective, lanes: int = 1) -> None:
        """The variables hold the layers of `lanes` lanes, one lane after the other."""
        self._objective, layers = objective, lanes * objective.layers.layers
        self.signal, self.interference = cp.Variable(layers), cp.Variable(layers)
        sinr, rate, logarithm, shortfall = (cp.Variable(layers) for _ in range(4))
        self._share, self._exact, self._tangent, self._part = (cp.Parameter(layers, nonneg=True) for _ in range(4))
        self._weights, self._log_floor = cp.Parameter(objective.layers.users, nonneg=True), cp.Parameter(layers)
        self.constraints = [
            sinr <= 2 * self.signal - self.interference,
            logarithm <= cp.log(1 + cp.multiply(self._share, sinr - 1)),
            logarithm >= -30,
            rate + cp.multiply(self._tangent, cp.inv_pos(sinr))
            <= 1 + self._tangent + cp.multiply(self._exact, logarithm),
            shortfall >= cp.pos(self._log_floor - cp.log(sinr)),
        ]
        growth = rate
        if objective.pooled:  # a user's rate grows by the mean of its layers' growth, weighted by their parts in it
            growth, membership = (
                cp.Variable(objective.layers.users),
                np.tile(objective.layers.for_layers(np.eye(objective.layers.users)), lanes),
            )
            self.constraints.append(growth <= membership @ cp.multiply(self._part, rate))
        gain, constraints = objective.utility.conic_gain(growth, self._weights)
        self.constraints += constraints
        self.loss = FLOOR_PENALTY * cp.sum(shortfall) - gain

    def linearize(self, sinr: Array, weights: Array, floor: Array) -> None:
        """Around the SINRs of now. All arguments are (lanes, layers)."""
        objective, sinr = self._objective, np.maximum(sinr, TINY_SINR)
        se = spectral_efficiency(sinr)
        if objective.pooled:
            se = np.where(weights > 0, se, TINY_SINR)
        rates, lane_shares = objective.rates(se), np.ones(1) if objective.band.shares is None else objective.band.shares
        self._weights.value = objective.utility.conic_weights(rates[0], objective.user_weights(weights)[0])
        self._part.value = (lane_shares[:, None] * se / objective.layers.for_layers(rates)).ravel()
        sinr, floor = sinr.ravel(), floor.ravel()
        share, rate, low = sinr / (1 + sinr), np.log1p(sinr), sinr < 0.01
        self._share.value = np.where(low, 0.5, share)
        self._exact.value, self._tangent.value = np.where(low, 0, 1 / rate), np.where(low, share / rate, 0)
        self._log_floor.value = np.log(np.maximum(floor / sinr, 1e-4))


class ConicBlock1:
    """Compiled once for a number of stations and users. The variables are √ρ·(x − target)."""

    def __init__(self, stations: int, users: int, utility: Utility = PF) -> None:
        self._utility = conic_utility = ConicUtility(Objective(utility, LayerMap(users)))
        self._moves = [cp.Variable((stations, users)) for _ in range(2)]
        self._reach = [cp.Parameter((stations, users)) for _ in range(2)]
        self._base, self._least = cp.Parameter((2, users)), cp.Parameter(users)
        signal, interference = (
            self._base[n] + cp.sum(cp.multiply(self._reach[n], self._moves[n]), axis=0) for n in range(2)
        )
        constraints = [
            conic_utility.signal == signal,
            conic_utility.interference == interference,
            interference >= self._least,
        ]
        distance = sum(cp.sum_squares(move) for move in self._moves) / 2
        self.problem = cp.Problem(cp.Minimize(conic_utility.loss + distance), conic_utility.constraints + constraints)

    def solve(self, problem: Block1Problem, lane: int, around: Array, solver: str) -> Array:
        """One lane's proposal (stations, 2, users), starting from S and β in `around` (2, users)."""
        targets, scale = problem.targets[lane], problem.penalties[lane] ** -0.5
        noise = np.array([[0.0], [1.0]])
        for _ in range(30):
            self._utility.linearize(around[:1] ** 2 / around[1], problem.weights[[lane]], problem.floor[[lane]])
            self._base.value = (targets.sum(0) + noise) / around
            self._least.value = problem.least_interference[lane] / around[1]
            for n in range(2):
                self._reach[n].value = scale[:, n] / around[n]
            conic.solve(self.problem, solver)
            proposed = targets + scale * np.stack([move.value for move in self._moves], axis=1)
            previous, around = around, proposed.sum(0) + noise
            if np.abs(around / previous - 1).max() < 1e-3:
                break
        return proposed


def joint_steps(network: DenseNetwork, goal: Goal, beams: Array, solver: str) -> Iterator[Array]:
    """Ever better beams for the true problem, from the given ones. The network has one lane, or a shared band."""
    (lanes, rows, layers), objective = network.matrix.shape, goal.objective
    utility = ConicUtility(objective, lanes)
    stacked, norms = [cp.Variable((2 * rows, layers)) for _ in range(lanes)], cp.Variable((lanes, len(network.starts)))
    signal_scale, leakage_scale, noise, idle = (cp.Parameter((lanes, layers)) for _ in range(4))
    shares = network.band.shares
    constraints = [norms <= 1 if shares is None else shares @ cp.square(norms) <= 1]
    for lane, own in enumerate(stacked):
        signal, leaked, within_norms = _received(network, lane, own, norms[lane])
        place = slice(lane * layers, (lane + 1) * layers)
        constraints += [
            utility.signal[place] == cp.multiply(signal_scale[lane], signal) + idle[lane],
            conic.rows_within(leaked, leakage_scale[lane], utility.interference[place] - noise[lane]),
            *within_norms,
        ]
    problem = cp.Problem(cp.Minimize(utility.loss), utility.constraints + constraints)
    while True:
        received, leakage = network.received(beams, network.powers(beams))
        se = spectral_efficiency(received / (1 + leakage))
        served = (network.weights > 0) & (se >= FADED * objective.layers.for_layers(objective.rates(se)))
        wanted, interference = np.where(served, received, 1), np.where(served, 1 + leakage, 1)
        utility.linearize(wanted / interference, network.weights * served, goal.aim(network.weights))
        signal_scale.value, leakage_scale.value = served * wanted**-0.5, served * interference**-0.5
        noise.value, idle.value = 1 / interference, 1.0 * ~served
        conic.solve(problem, solver)
        beams = np.stack([conic.complex_beams(own.value) for own in stacked])
        yield beams


def _received(
    network: DenseNetwork, lane: int, stacked: cp.Variable, norms: cp.Expression
) -> tuple[cp.Expression, list[cp.Expression], list[cp.Constraint]]:
    """One lane's signals, the blocks of its interference amplitudes, and the bounds `norms` on each budget's beams."""
    matrix, error, rows = network.matrix[lane], network.error[lane], network.matrix.shape[1]
    if network.scatter is not None:  # as if each budget were shared out evenly
        error = error + network.scatter[lane] * (1 - network.user_antennas / matrix.shape[1])

    def beams_of(own: Lanes) -> cp.Expression:
        return cp.vstack([stacked[:rows][own], stacked[rows:][own]])

    signal, leaked = conic.received(matrix, stacked)
    if (coherence := network.coherence) is not None:
        leaked = [np.sqrt(coherence.coherent) * block for block in leaked]
        for own, share in zip(coherence.rows, coherence.incoherent, strict=True):
            leaked += conic.received(np.sqrt(share) * matrix[own], beams_of(own))[1]
    if error.any():
        leaked.append(np.sqrt(error.T) @ cp.diag(norms))
    bounds = enumerate(pairwise([*network.starts, rows]))
    return signal, leaked, [cp.norm(beams_of(slice(*own)), "fro") <= norms[budget] for budget, own in bounds]
