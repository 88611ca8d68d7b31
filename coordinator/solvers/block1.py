"""ADMM Block 1, which separates by user and has a closed form once the elasticity is known."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, every
from vhetnet.common.maths.utility import elasticity, pair


class Problem(NamedTuple):
    """minimize −Σ_u weight_u·ln SE(S_u²/β_u) + Σ ρ/2·(x − target)², with β ≥ `least_interference` and the floor."""

    targets: Array  # (lanes, stations, 2, users)
    penalties: Array  # the same shape
    least_interference: Array  # (lanes, users); stands in for I ≥ 0 and keeps the nonconvex step from jumping
    weights: Array  # (lanes, users)
    floor: Array  # (lanes, users): the least SINR, or 0


def solve(problem: Problem, start: Array) -> tuple[Array, Array]:
    """Return the proposed s and I of every station, and the weighted elasticity, from a guess at the latter.

    With A = Σ_b a_b, D = 1 + Σ_b d_b and k = Σ_b 1/ρ, stationarity gives S² − A·S − 2e·k_s = 0 and
    β² − D·β + e·k_I = 0. The iteration on e contracts fast, since e hardly moves with the SINR.
    """
    give = 1 / problem.penalties
    total_give, summed = give.sum(1), problem.targets.sum(1)
    summed[:, 1] += 1
    half_signal, half_interference = 0.5 * summed[:, 0], 0.5 * summed[:, 1]
    signal_give, leakage_give = 2 * total_give[:, 0], total_give[:, 1]

    def stationary(pull: Array) -> tuple[Array, Array]:
        signal = half_signal + np.sqrt(half_signal * half_signal + pull * signal_give)
        square = half_interference * half_interference - pull * leakage_give
        root = (half_interference + np.sqrt(np.abs(square))) * (square > 0)
        return signal, np.maximum(root, problem.least_interference)

    pull = start
    for _ in range(50):
        signal, interference = stationary(pull)
        sinr = signal * signal / interference
        previous, pull = pull, problem.weights * elasticity(sinr)
        if every(np.abs(pull - previous) <= 1e-4 * pull):
            break
    below = sinr < problem.floor
    if below.any():
        floor = problem.floor[below]
        sums, gives = summed.swapaxes(0, 1)[:, below], total_give.swapaxes(0, 1)[:, below]
        signal[below] = on_floor = _signal_on_floor(sums, gives, floor, problem.least_interference[below])
        interference[below] = on_floor * on_floor / floor
    shift = (pair(signal, interference) - summed) / total_give
    return problem.targets + shift[:, None] * give, pull


def _signal_on_floor(sums: Array, gives: Array, floor: Array, least_interference: Array) -> Array:
    """The S that minimizes (S − A)²/k_s + (β − D)²/k_I along β = S²/floor, where the utility is constant.

    The slope is a convex cubic in S, so Newton's method from above falls straight to its largest root.
    """
    least = np.sqrt(floor * least_interference)
    signal = np.maximum(np.maximum(sums[0], least), np.sqrt(floor * np.maximum(sums[1], 0)))
    for _ in range(60):
        interference, stiffness = signal * signal / floor, 2 / (floor * gives[1])
        slope = (signal - sums[0]) / gives[0] + stiffness * signal * (interference - sums[1])
        bend = 1 / gives[0] + stiffness * (3 * interference - sums[1])
        previous, signal = signal, np.maximum(np.where(bend > 0, signal - slope / bend, 0), least)
        if (np.abs(previous - signal) <= 1e-9 * signal).all():
            break
    return signal
