"""ADMM's two subproblems in C: c/block1.c and c/block2.c."""

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles, doubles_or_none
from vhetnet.common.kernel import native


def block1(
    sums: Array,
    compliances: Array,
    least_interference: Array,
    weights: Array,
    start: Array,
    exponent: float,
    tolerance: float,
    steps: int,
) -> tuple[Array, Array]:
    """From the elasticity `start` (lanes, users): S and β as (lanes, 2, users), and the elasticity that they give."""
    totals, elasticity = np.empty(sums.shape), np.empty(start.shape)
    users = doubles(least_interference), doubles(weights), doubles(start)
    native().block1(sums, compliances, *users, exponent, tolerance, steps, totals, elasticity)
    return totals, elasticity


def block2(
    matrix: Array,
    error: Array,
    targets: Array,
    penalties: Array,
    start: Array,
    tolerance: float,
    barrier: float,
    steps: int,
) -> tuple[Array, Array, Array, Array, Array]:
    """From the prices `start` (lanes, users + 1): the beams, their s and I, the last prices, `solved` and `sound`.

    A lane that is not sound has met a system too ill-conditioned for a Cholesky factor, and its results mean nothing.
    """
    beams, achieved, prices = np.empty(matrix.shape, complex), np.empty(targets.shape), np.empty(start.shape)
    solved, sound = np.empty(len(matrix), bool), np.empty(len(matrix), bool)
    results = beams, achieved, prices, solved, sound
    native().block2(matrix, doubles_or_none(error), targets, penalties, start, tolerance, barrier, steps, *results)
    return results
