"""A station's beams for given leakage targets, in C: c/targets.c. Shapes are those of `bs_agent.solvers.priced`.

`sound` is as in `steering`, and a `matrix` of complex64 is steered in single precision.
"""

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles, doubles_or_none
from vhetnet.common.kernel import native


def beams_for_targets(
    matrix: Array, error: Array, prices: Array, targets: Array, matrix_of_lane: Array, guess: Array, *limits: float
) -> tuple[Array, Array, Array]:
    """The beams, the power price and `sound`. `limits` are the tolerance, the negligible λ, the trim and the steps."""
    lanes = len(matrix)
    results = np.empty(matrix.shape, matrix.dtype), np.empty((lanes, 1)), np.empty(lanes, bool)
    problem = matrix, doubles_or_none(error), doubles(prices), np.asarray(targets, matrix.dtype), matrix_of_lane
    native().beams_for_targets(*problem, doubles(guess), *limits, *results)
    return results


def terms_for_targets(
    matrix: Array, error: Array, prices: Array, targets: Array, matrix_of_lane: Array, power_price: Array
) -> tuple[Array, Array, Array, Array]:
    """The three arrays of `Terms`, and `sound`."""
    following, priced = np.empty((2, *matrix.shape), matrix.dtype)
    results = following, priced, np.empty((len(matrix), 5)), np.empty(len(matrix), bool)
    problem = matrix, doubles_or_none(error), doubles(prices), np.asarray(targets, matrix.dtype), matrix_of_lane
    native().terms_for_targets(*problem, doubles(power_price), *results)
    return results


def missed(matrix: Array, error: Array, beams: Array, targets: Array, matrix_of_lane: Array) -> Array:
    result = np.empty((len(matrix), 2, matrix.shape[2]))
    beams, targets = np.asarray(beams, matrix.dtype), np.asarray(targets, matrix.dtype)
    native().missed(matrix, doubles_or_none(error), beams, targets, matrix_of_lane, result)
    return result
