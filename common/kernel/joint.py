"""The joint problem in C: c/joint.c.

`matrix` (lanes, rows, users) holds the stations' channels one above the other, and `starts` (stations,) each one's
first row. `error` (lanes, stations, users) is the variance of the estimation error per antenna.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles, doubles_or_none
from vhetnet.common.kernel import native


class FixedPoint(NamedTuple):
    """A lane with no step has zeros for its best beams and SINR, and its first prices as the best."""

    prices: Array  # (lanes, 2·users + stations): to go on from
    best_prices: Array  # those of the step with the highest utility
    best_beams: Array  # (lanes, rows, users), with the busiest station at its budget
    best_sinr: Array  # (lanes, users)
    steps: Array  # (lanes,)
    settled: Array  # (lanes,)


def joint_fixed_point(
    matrix: Array,
    starts: Array,
    error: Array,
    weights: Array,
    prices: Array,
    exponent: float,
    tolerance: float,
    max_steps: int,
) -> FixedPoint:
    """Iterate on the KKT conditions of the utility with this exponent, from the logarithms of e, μ and λ in `prices`.

    Each lane stops when it has settled, after `max_steps`, or before a step that is too ill-conditioned for the kernel.
    """
    lanes = len(matrix)
    result = FixedPoint(
        np.array(prices, float, order="C"),
        np.array(prices, float, order="C"),
        np.zeros(matrix.shape, complex),
        np.zeros(weights.shape),
        np.empty(lanes, np.int64),
        np.empty(lanes, bool),
    )
    network = np.ascontiguousarray(matrix, complex), np.asarray(starts, np.int64), doubles_or_none(error)
    native().joint_fixed_point(*network, doubles(weights), exponent, tolerance, max_steps, *result)
    return result


def feasible(matrix: Array, starts: Array, error: Array, beams: Array) -> tuple[Array, Array]:
    """The beams, scaled so that the busiest station is at its budget, and their SINR (lanes, users)."""
    scaled, sinr = np.empty(matrix.shape, complex), np.empty((len(matrix), matrix.shape[2]))
    network = np.ascontiguousarray(matrix, complex), np.asarray(starts, np.int64), doubles_or_none(error)
    native().feasible(*network, np.ascontiguousarray(beams, complex), scaled, sinr)
    return scaled, sinr
