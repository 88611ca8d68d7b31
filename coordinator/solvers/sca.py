"""The paper's successive convex approximation (Algorithm 1), for Block 1 and for the centralized problem."""

from collections.abc import Iterator
from itertools import pairwise

import cvxpy as cp
import numpy as np

from vhetnet.common.maths import conic
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import TINY_SINR
from vhetnet.common.settings.methods import Objective
from vhetnet.coordinator.solvers.block1 import Problem
from vhetnet.coordinator.solvers.joint import Network

FLOOR_PENALTY = 100
"""The price of a unit of ln(SINR) below the floor: exact where the floor can be met, and feasible where not."""


class Utility:
    """The objective of rates t with e^t ≤ 1 + α, and α ≤ S²/β linearized, all relative to the current S and β.

    Below an SINR of 0.01 the exponential cone loses its digits, so a tangent minorant of ln(1 + α) takes its place.
    """

    def __init__(self, users: int, objective: Objective = "pf") -> None:
        self._objective = objective
        self.signal, self.interference = cp.Variable(users), cp.Variable(users)
        sinr, rate, logarithm, shortfall = (cp.Variable(users) for _ in range(4))
        self._weights, self._share, self._exact, self._tangent = (cp.Parameter(users, nonneg=True) for _ in range(4))
        self._log_floor = cp.Parameter(users)
        self.constraints = [
            sinr <= 2 * self.signal - self.interference,
            logarithm <= cp.log(1 + cp.multiply(self._share, sinr - 1)),
            logarithm >= -30,
            rate + cp.multiply(self._tangent, cp.inv_pos(sinr))
            <= 1 + self._tangent + cp.multiply(self._exact, logarithm),
            shortfall >= cp.pos(self._log_floor - cp.log(sinr)),
        ]
        if objective == "pf":
            gain = self._weights @ cp.log(rate)
        elif objective == "sum-rate":
            gain = self._weights @ rate
        else:
            gain = cp.Variable()
            self.constraints.append(rate >= gain * self._weights)
        self.loss = FLOOR_PENALTY * cp.sum(shortfall) - gain

    def linearize(self, sinr: Array, weights: Array, floor: Array) -> None:
        sinr = np.maximum(sinr, TINY_SINR)
        share, rate, low = sinr / (1 + sinr), np.log1p(sinr), sinr < 0.01
        if self._objective == "sum-rate":
            weights = weights * rate / (weights * rate).max(initial=TINY_SINR)
        elif self._objective == "max-min":
            weights = weights / rate / (weights / rate).max(initial=TINY_SINR)
        self._weights.value, self._share.value = weights, np.where(low, 0.5, share)
        self._exact.value, self._tangent.value = np.where(low, 0, 1 / rate), np.where(low, share / rate, 0)
        self._log_floor.value = np.log(np.maximum(floor / sinr, 1e-4))


class ConicBlock1:
    """Compiled once for a number of stations and users. The variables are √ρ·(x − target)."""

    def __init__(self, stations: int, users: int) -> None:
        self._utility = utility = Utility(users)
        self._moves = [cp.Variable((stations, users)) for _ in range(2)]
        self._reach = [cp.Parameter((stations, users)) for _ in range(2)]
        self._base, self._least = cp.Parameter((2, users)), cp.Parameter(users)
        signal, interference = (
            self._base[n] + cp.sum(cp.multiply(self._reach[n], self._moves[n]), axis=0) for n in range(2)
        )
        constraints = [utility.signal == signal, utility.interference == interference, interference >= self._least]
        distance = sum(cp.sum_squares(move) for move in self._moves) / 2
        self.problem = cp.Problem(cp.Minimize(utility.loss + distance), utility.constraints + constraints)

    def solve(self, problem: Problem, lane: int, around: Array, solver: str) -> Array:
        """One lane's proposal (stations, 2, users), starting from S and β in `around` (2, users)."""
        targets, scale = problem.targets[lane], problem.penalties[lane] ** -0.5
        noise = np.array([[0.0], [1.0]])
        for _ in range(30):
            self._utility.linearize(around[0] ** 2 / around[1], problem.weights[lane], problem.floor[lane])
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


def joint_steps(network: Network, objective: Objective, beams: Array, solver: str) -> Iterator[Array]:
    """Ever better beams (1, rows, users) for the true problem of a network of one lane, from the given ones."""
    matrix, error, weights = network.matrix[0], network.error[0], network.weights[0]
    rows, users = matrix.shape
    utility, stacked, norms = Utility(users, objective), cp.Variable((2 * rows, users)), cp.Variable(len(error))
    signal_scale, leakage_scale, noise = (cp.Parameter(users) for _ in range(3))

    def beams_of(own: slice) -> cp.Expression:
        return cp.vstack([stacked[:rows][own], stacked[rows:][own]])

    signal, leaked = conic.received(matrix, stacked)
    if (coherence := network.coherence) is not None:
        leaked = [np.sqrt(coherence.coherent) * block for block in leaked]
        for own, share in zip(coherence.rows, coherence.incoherent, strict=True):
            leaked += conic.received(np.sqrt(share) * matrix[own], beams_of(own))[1]
    if error.any():
        leaked.append(np.sqrt(error.T) @ cp.diag(norms))
    constraints = [
        norms <= 1,
        utility.signal == cp.multiply(signal_scale, signal) + np.where(weights > 0, 0, 1),
        conic.rows_within(leaked, leakage_scale, utility.interference - noise),
    ]
    for budget, (first, last) in enumerate(pairwise([*network.starts, rows])):
        constraints.append(cp.norm(beams_of(slice(first, last)), "fro") <= norms[budget])
    problem = cp.Problem(cp.Minimize(utility.loss), utility.constraints + constraints)
    while True:
        received, leakage = network.received(beams, network.powers(beams))
        wanted, interference = np.where(weights > 0, received[0], 1), 1 + leakage[0]
        utility.linearize(wanted / interference, weights, network.floor[0])
        signal_scale.value, leakage_scale.value, noise.value = wanted**-0.5, interference**-0.5, 1 / interference
        conic.solve(problem, solver)
        beams = conic.complex_beams(stacked.value)[None]
        yield beams
