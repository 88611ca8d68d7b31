"""The small steps of a round of `price` in C: c/price_round.c. Arrays are (lanes, users) unless said otherwise."""

import numpy as np

from vhetnet.common.arrays import Array, doubles
from vhetnet.common.kernel import native


def network_totals(achieved: Array, weights: Array, least_signal: float) -> tuple[Array, Array]:
    """S and β of a dense serving map, from (lanes, 2, links). The reference is `PriceIteration.totals`."""
    totals = np.empty(weights.shape), np.empty(weights.shape)
    native().network_totals(achieved, weights, least_signal, *totals)
    return totals


def proportional_fairness(sinr: Array, weights: Array) -> Array:
    """The utility of each lane. The reference is `Utility.of_sinr`."""
    value = np.empty(len(sinr))
    native().proportional_fairness(doubles(sinr), doubles(weights), value)
    return value


def toward_gradient(
    posted: Array,
    totals: tuple[Array, Array],
    weights: Array,
    multipliers: Array | None,
    least_weight: float,
    exponent: float,
    step: float,
) -> tuple[Array, Array]:
    """The next prices (lanes, 2, users) and each lane's error. The reference is `SlopeRule.move`."""
    results = np.empty(posted.shape), np.empty(len(posted))
    native().toward_gradient(doubles(posted), *totals, weights, multipliers, least_weight, exponent, step, *results)
    return results


def first_guess(matrix: Array, prices: Array, beams: Array) -> Array:
    """A station's first power price, (lanes, 1). The reference is `first_guess` in bs_agent/solvers/priced.py."""
    guess = np.empty((len(matrix), 1))
    native().first_guess(np.asarray(matrix, complex), doubles(prices), np.asarray(beams, complex), guess)
    return guess
