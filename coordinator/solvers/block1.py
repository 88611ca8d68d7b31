"""ADMM Block 1, which separates by user and has a closed form once the elasticity is known."""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import admm as in_c
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL, pair
from vhetnet.common.objectives import PF, Utility

TOLERANCE = 1e-4
"""The iteration ends when a step changes no elasticity by more than this share."""
MAX_STEPS = 50


class Block1Problem(NamedTuple):
    """minimize −utility(S²/β) + Σ ρ/2·(x − target)², with β ≥ `least_interference` and the floor."""

    targets: Array  # (lanes, stations, 2, users)
    penalties: Array  # the same shape
    least_interference: Array  # (lanes, users); stands in for I ≥ 0 and keeps the nonconvex step from jumping
    weights: Array  # (lanes, users)
    floor: Array  # (lanes, users): the least SINR, or 0
    utility: Utility = PF


def solve(problem: Block1Problem, start: Array) -> tuple[Array, Array]:
    """Return the proposed s and I of every station, and the weighted elasticity, from a guess at the latter."""
    inverse_penalty = 1 / problem.penalties
    compliances, sums = inverse_penalty.sum(1), problem.targets.sum(1)
    sums[:, LEAKAGE] += 1
    given, exponent = (sums, compliances, problem.least_interference, problem.weights, start), problem.utility.exponent
    if kernel.compiled() and exponent is not None:
        totals, elasticities = in_c.block1(*given, exponent, TOLERANCE, MAX_STEPS)
    else:
        totals, elasticities = _stationary_totals(*given, problem.utility)
    if np.count_nonzero(problem.floor):
        signal, interference = totals[:, SIGNAL], totals[:, LEAKAGE]
        below = signal * signal / interference < problem.floor
        floor, least_interference = problem.floor[below], problem.least_interference[below]
        their_sums, their_compliances = sums.swapaxes(0, 1)[:, below], compliances.swapaxes(0, 1)[:, below]
        signal[below] = on_floor = _signal_on_floor(their_sums, their_compliances, floor, least_interference)
        interference[below] = on_floor * on_floor / floor
    return problem.targets + ((totals - sums) / compliances)[:, None] * inverse_penalty, elasticities


def _stationary_totals(
    sums: Array, compliances: Array, least_interference: Array, weights: Array, start: Array, utility: Utility
) -> tuple[Array, Array]:
    """S and β without the floor, as (lanes, 2, users), and the weighted elasticity e.

    With `sums` A = Σ_b a_b and D = 1 + Σ_b d_b, and `compliances` k = Σ_b 1/ρ, stationarity gives
    S² − A·S − 2e·k_s = 0 and β² − D·β + e·k_I = 0. The iteration on e contracts fast, since e hardly moves with
    the SINR.
    """
    half_signal, half_interference = 0.5 * sums[:, SIGNAL], 0.5 * sums[:, LEAKAGE]
    signal_compliance, leakage_compliance = 2 * compliances[:, SIGNAL], compliances[:, LEAKAGE]
    elasticities = start
    for _ in range(MAX_STEPS):
        signal = half_signal + np.sqrt(half_signal * half_signal + elasticities * signal_compliance)
        square = half_interference * half_interference - elasticities * leakage_compliance
        root = np.where(square <= 0, 0, half_interference + np.sqrt(np.abs(square)))
        interference = np.maximum(root, least_interference)
        previous, elasticities = elasticities, weights * utility.elasticity(signal * signal / interference)
        if (np.abs(elasticities - previous) <= TOLERANCE * elasticities).all():
            break
    return pair(signal, interference), elasticities


def _signal_on_floor(sums: Array, compliances: Array, floor: Array, least_interference: Array) -> Array:
    """The S that minimizes (S − A)²/k_s + (β − D)²/k_I along β = S²/floor, where the utility is constant.

    The slope is a convex cubic in S, so Newton's method from above falls straight to its largest root.
    """
    least = np.sqrt(floor * least_interference)
    signal = np.maximum(np.maximum(sums[0], least), np.sqrt(floor * np.maximum(sums[1], 0)))
    for _ in range(60):
        interference, stiffness = signal * signal / floor, 2 / (floor * compliances[1])
        slope = (signal - sums[0]) / compliances[0] + stiffness * signal * (interference - sums[1])
        curvature = 1 / compliances[0] + stiffness * (3 * interference - sums[1])
        previous, signal = signal, np.maximum(np.where(curvature > 0, signal - slope / curvature, 0), least)
        if (np.abs(previous - signal) <= 1e-9 * signal).all():
            break
    return signal
