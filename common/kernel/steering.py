"""Steering in C: c/beams.c and c/priced.c. Shapes are those of `maths.steering`; `error` is empty if there is none.

`sound` (lanes,) is False where a lane is too ill-conditioned for a Cholesky factor, and its results mean nothing.
A `matrix` of complex64 is steered in single precision, and gets beams of that type.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from vhetnet.common.basics.arrays import Array, doubles, doubles_or_none
from vhetnet.common.kernel import native

Steers = TypeVar("Steers", bound=Callable[..., tuple[Array, ...]])


def in_double_where_needed(steers: Steers) -> Steers:
    """Give the lanes that are not sound in single precision a second try in double.

    The function takes the matrix first and returns `sound` last, and the first axis of all its arrays is the lane.
    """

    @wraps(steers)
    def with_second_try(matrix: Array, *arguments: Any) -> tuple[Array, ...]:
        results = steers(matrix, *arguments)
        if matrix.dtype == np.complex64 and not results[-1].all():
            hard = ~results[-1]
            own = [argument[hard] if isinstance(argument, np.ndarray) else argument for argument in arguments]
            with np.errstate(over="ignore"):
                for whole, part in zip(results, steers(matrix[hard].astype(complex), *own), strict=True):
                    whole[hard] = part
        return results

    return cast(Steers, with_second_try)


@in_double_where_needed
def steer(matrix: Array, leakage_price: Array, power_price: Array) -> tuple[Array, Array, Array]:
    """The directions, τ and `sound`."""
    directions, shrink = np.empty(matrix.shape, matrix.dtype), np.empty(leakage_price.shape)
    sound = np.empty(len(matrix), bool)
    native().steer(matrix, doubles(leakage_price), doubles(power_price), directions, shrink, sound)
    return directions, shrink, sound


@in_double_where_needed
def zero_forcing(matrix: Array, ridge: float) -> tuple[Array, Array]:
    """The beams and `sound`."""
    beams, sound = np.empty(matrix.shape, matrix.dtype), np.empty(len(matrix), bool)
    native().zero_forcing(matrix, ridge, beams, sound)
    return beams, sound


def achieved(matrix: Array, error: Array, beams: Array) -> Array:
    """s and I, as (lanes, 2, users)."""
    result = np.empty((len(matrix), 2, matrix.shape[2]))
    native().achieved(matrix, doubles_or_none(error), np.ascontiguousarray(beams, matrix.dtype), result)
    return result


@in_double_where_needed
def priced_beams(
    matrix: Array, error: Array, prices: Array, guess: Array, tolerance: float, negligible: float, steps: int
) -> tuple[Array, Array, Array]:
    """The beams, the power price (lanes, 1) and `sound`."""
    lanes = len(matrix)
    results = np.empty(matrix.shape, matrix.dtype), np.empty((lanes, 1)), np.empty(lanes, bool)
    problem = matrix, doubles_or_none(error), doubles(prices)
    native().priced_beams(*problem, doubles(guess), tolerance, negligible, steps, *results)
    return results


@in_double_where_needed
def power_demand(matrix: Array, error: Array, prices: Array, power_price: Array) -> tuple[Array, Array, Array]:
    """The unscaled beams at the power price (lanes, 1); their power, slope and value as (lanes, 3); and `sound`."""
    lanes = len(matrix)
    results = np.empty(matrix.shape, matrix.dtype), np.empty((lanes, 3)), np.empty(lanes, bool)
    native().power_demand(matrix, doubles_or_none(error), doubles(prices), doubles(power_price), *results)
    return results
