"""The paper's successive convex approximation (Algorithm 1), for Block 1 and for the centralized problem."""

from collections.abc import Iterator
from itertools import pairwise

import cvxpy as cp
import numpy as np

from vhetnet.common.maths import conic
from vhetnet.common.maths.batch import Array, squared
from vhetnet.common.maths.utility import TINY_SINR
from vhetnet.coordinator.solvers.block1 import Problem
from vhetnet.coordinator.solvers.joint import Network

FLOOR_PENALTY = 100
"""The price of a unit of ln(SINR) below the floor: exact where the floor can be met, and feasible where not."""


class Utility:
    """Σ_u weight_u·ln t_u with e^t ≤ 1 + α, and α ≤ S²/β linearized, all relative to the current S and β.

    Below an SINR of 0.01 the exponential cone loses its digits, so a tangent minorant of ln(1 + α) takes its place.
    """

    def __init__(self, users: int) -> None:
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
        self.loss = FLOOR_PENALTY * cp.sum(shortfall) - self._weights @ cp.log(rate)

    def linearize(self, sinr: Array, weights: Array, floor: Array) -> None:
        sinr = np.maximum(sinr, TINY_SINR)
        share, rate, low = sinr / (1 + sinr), np.log1p(sinr), sinr < 0.01
        self._weights.value, self._share.value = weights, np.where(low, 0.5, share)
        self._exact.value, self._tangent.value = ~low / rate, low * share / rate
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


def joint_steps(network: Network, lane: int, beams: Array, solver: str) -> Iterator[Array]:
    """Ever better beams (rows, users) for the true problem of one lane, from the given ones."""
    matrix, error = network.matrix[lane], network.error[lane]
    rows, users = matrix.shape
    utility, stacked, norms = Utility(users), cp.Variable((2 * rows, users)), cp.Variable(len(error))
    signal_scale, leakage_scale, noise = (cp.Parameter(users) for _ in range(3))
    signal, leaked = conic.received(matrix, stacked)
    if error.any():
        leaked.append(np.sqrt(error.T) @ cp.diag(norms))
    constraints = [
        norms <= 1,
        utility.signal == cp.multiply(signal_scale, signal) + (network.weights[lane] == 0),
        conic.rows_within(leaked, leakage_scale, utility.interference - noise),
    ]
    for station, (first, last) in enumerate(pairwise([*network.starts, rows])):
        own = cp.vstack([stacked[first:last], stacked[rows + first : rows + last]])
        constraints.append(cp.norm(own, "fro") <= norms[station])
    problem = cp.Problem(cp.Minimize(utility.loss), utility.constraints + constraints)
    while True:
        power = squared(matrix.conj().T @ beams)
        wanted = np.where(network.weights[lane] > 0, power.diagonal(), 1)
        np.fill_diagonal(power, 0)
        interference = 1 + power.sum(1) + np.add.reduceat(squared(beams).sum(1), network.starts) @ error
        utility.linearize(wanted / interference, network.weights[lane], network.floor[lane])
        signal_scale.value, leakage_scale.value, noise.value = wanted**-0.5, interference**-0.5, 1 / interference
        conic.solve(problem, solver)
        beams = conic.complex_beams(stacked.value)
        yield beams
