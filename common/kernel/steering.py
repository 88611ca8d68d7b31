"""Steering in C: c/beams.c and c/priced.c. Shapes are those of `maths.steering`; `error` is empty if there is none.

`sound` (lanes,) is False where a lane is too ill-conditioned for a Cholesky factor, and its results mean nothing.
"""

import numpy as np

from vhetnet.common.kernel import native
from vhetnet.common.maths.batch import Array, doubles, doubles_or_none


def steer(matrix: Array, leakage_price: Array, power_price: Array) -> tuple[Array, Array, Array]:
    """The directions, τ and `sound`."""
    directions, shrink = np.empty(matrix.shape, complex), np.empty(leakage_price.shape)
    sound = np.empty(len(matrix), bool)
    native().steer(matrix, doubles(leakage_price), doubles(power_price), directions, shrink, sound)
    return directions, shrink, sound


def zero_forcing(matrix: Array, ridge: float) -> tuple[Array, Array]:
    """The beams and `sound`."""
    beams, sound = np.empty(matrix.shape, complex), np.empty(len(matrix), bool)
    native().zero_forcing(matrix, ridge, beams, sound)
    return beams, sound


def achieved(matrix: Array, error: Array, beams: Array) -> Array:
    """s and I, as (lanes, 2, users)."""
    result = np.empty((len(matrix), 2, matrix.shape[2]))
    native().achieved(matrix, doubles_or_none(error), np.ascontiguousarray(beams, complex), result)
    return result


def priced_beams(
    matrix: Array, error: Array, prices: Array, guess: Array, tolerance: float, negligible: float, steps: int
) -> tuple[Array, Array, Array]:
    """The beams, the power price (lanes, 1) and `sound`."""
    beams, power_price, sound = np.empty(matrix.shape, complex), np.empty((len(matrix), 1)), np.empty(len(matrix), bool)
    native().priced_beams(
        matrix,
        doubles_or_none(error),
        doubles(prices),
        doubles(guess),
        tolerance,
        negligible,
        steps,
        beams,
        power_price,
        sound,
    )
    return beams, power_price, sound


def power_demand(matrix: Array, error: Array, prices: Array, power_price: Array) -> tuple[Array, Array, Array]:
    """The unscaled beams at the power price (lanes, 1); their power, slope and value as (lanes, 3); and `sound`."""
    beams, demand, sound = np.empty(matrix.shape, complex), np.empty((len(matrix), 3)), np.empty(len(matrix), bool)
    native().power_demand(matrix, doubles_or_none(error), doubles(prices), doubles(power_price), beams, demand, sound)
    return beams, demand, sound
