"""ADMM Block 1, which separates by user and has a closed form once the elasticity is known."""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.kernel import admm as in_c
from vhetnet.common.maths.batch import Array, every
from vhetnet.common.maths.utility import LEAKAGE, SIGNAL, elasticity, pair

TOLERANCE = 1e-4
"""Of the elasticity's relative change in a step."""
MAX_STEPS = 50


class Problem(NamedTuple):
    """minimize −Σ_u weight_u·ln SE(S_u²/β_u) + Σ ρ/2·(x − target)², with β ≥ `least_interference` and the floor."""

    targets: Array  # (lanes, stations, 2, users)
    penalties: Array  # the same shape
    least_interference: Array  # (lanes, users); stands in for I ≥ 0 and keeps the nonconvex step from jumping
    weights: Array  # (lanes, users)
    floor: Array  # (lanes, users): the least SINR, or 0


def solve(problem: Problem, start: Array) -> tuple[Array, Array]:
    """Return the proposed s and I of every station, and the weighted elasticity, from a guess at the latter."""
    give = 1 / problem.penalties
    gives, sums = give.sum(1), problem.targets.sum(1)
    sums[:, LEAKAGE] += 1
    find_totals = in_c.block1 if kernel.compiled() else _stationary_totals
    totals, elasticities = find_totals(
        sums, gives, problem.least_interference, problem.weights, start, TOLERANCE, MAX_STEPS
    )
    if np.count_nonzero(problem.floor):
        signal, interference = totals[:, SIGNAL], totals[:, LEAKAGE]
        below = signal * signal / interference < problem.floor
        floor, least_interference = problem.floor[below], problem.least_interference[below]
        their_sums, their_gives = sums.swapaxes(0, 1)[:, below], gives.swapaxes(0, 1)[:, below]
        signal[below] = on_floor = _signal_on_floor(their_sums, their_gives, floor, least_interference)
        interference[below] = on_floor * on_floor / floor
    return problem.targets + ((totals - sums) / gives)[:, None] * give, elasticities


def _stationary_totals(
    sums: Array, gives: Array, least_interference: Array, weights: Array, start: Array, tolerance: float, steps: int
) -> tuple[Array, Array]:
    """S and β without the floor, as (lanes, 2, users), and the weighted elasticity e.

    With `sums` A = Σ_b a_b and D = 1 + Σ_b d_b, and `gives` k = Σ_b 1/ρ, stationarity gives S² − A·S − 2e·k_s = 0 and
    β² − D·β + e·k_I = 0. The iteration on e contracts fast, since e hardly moves with the SINR.
    """
    half_signal, half_interference = 0.5 * sums[:, SIGNAL], 0.5 * sums[:, LEAKAGE]
    signal_give, leakage_give = 2 * gives[:, SIGNAL], gives[:, LEAKAGE]
    elasticities = start
    for _ in range(steps):
        signal = half_signal + np.sqrt(half_signal * half_signal + elasticities * signal_give)
        square = half_interference * half_interference - elasticities * leakage_give
        root = np.where(square <= 0, 0, half_interference + np.sqrt(np.abs(square)))
        interference = np.maximum(root, least_interference)
        previous, elasticities = elasticities, weights * elasticity(signal * signal / interference)
        if every(np.abs(elasticities - previous) <= tolerance * elasticities):
            break
    return pair(signal, interference), elasticities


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
