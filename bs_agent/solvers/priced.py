"""A station's best beams at given prices."""

import math

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.arrays import Array, every
from vhetnet.common.kernel import price_round
from vhetnet.common.kernel import steering as in_c
from vhetnet.common.maths.batch import Lanes, squared, take, where
from vhetnet.common.maths.directions import Normalized, find_directions, normalize
from vhetnet.common.maths.steering import ScaledChannel, with_error
from vhetnet.common.subcarriers import EACH_LANE_ALONE, Band

TOLERANCE = 0.02
"""The relative error of λ at which the search ends. The beams are scaled to the budget, so it costs little."""
NEGLIGIBLE = 1e-9
"""λ counts as 0, and the budget as slack, below this share of the value of the signal."""


def priced_beams(
    channel: ScaledChannel, prices: Array, guess: Array, steps: int = 60, band: Band = EACH_LANE_ALONE
) -> tuple[Array, Array]:
    """Maximize Σ_u 2·c_u·s_u − μ_u·I_u over ‖V‖_F ≤ 1; return V and the power price λ (lanes, 1).

    `prices` is (lanes, 2, users): c, then μ. Newton's method runs on 1/√power(λ), which is concave and nearly
    linear, from `guess`. Over a shared `band`, it is the mean of ‖V‖² that is at most 1, and all lanes have one λ.
    """
    if band.shares is not None:
        return _search_over_band(channel, prices, float(band.shares @ guess[:, 0]), steps, band.shares)
    matrix, error = channel
    if not kernel.compiled():
        return _search(normalize(matrix), error, prices, guess, steps)
    beams, power_price, sound = in_c.priced_beams(matrix, error, prices, guess, TOLERANCE, NEGLIGIBLE, steps)
    if not every(sound):
        hard = ~sound
        beams[hard], power_price[hard] = _search(normalize(matrix[hard]), error[hard], prices[hard], guess[hard], steps)
    return beams, power_price


def _search(channel: Normalized, error: Array, prices: Array, guess: Array, steps: int) -> tuple[Array, Array]:
    """`priced_beams` in NumPy: one Newton step, and then the same for the lanes that have not settled."""
    beams, power, slope = _unscaled_beams(channel, error, prices, guess)
    norm = np.sqrt(power)
    power_price = np.maximum(guess + (norm - 1) * power / slope, 1e-3 * guess)
    tight, falling = np.abs(power_price - guess) < TOLERANCE * guess, power_price <= 0.1 * guess
    if every(tight):
        return beams / norm[..., None], power_price
    if steps and every(~tight & ~falling):  # the common case: no λ is heading for 0
        return _search(channel, error, prices, power_price, steps - 1)
    value = _signal_value(channel.matrix, prices, beams)
    slack = (power < 1) & falling & ((guess < NEGLIGIBLE * value) | (value == 0))
    beams /= np.where(tight, norm, np.maximum(norm, 1))[..., None]
    power_price = np.where(slack, guess, power_price)
    unsettled = ~(tight | slack)[:, 0]
    if steps and unsettled.any():
        lanes = where(unsettled)
        beams[lanes], power_price[lanes] = _search(
            take(channel, lanes), error[lanes], prices[lanes], power_price[lanes], steps - 1
        )
    return beams, power_price


def _unscaled_beams(channel: Normalized, error: Array, prices: Array, power_price: Array) -> tuple[Array, Array, Array]:
    """The beams at this λ; their power; and minus half its derivative in λ. The last two are (lanes, 1)."""
    signal_price, leakage_price = prices[:, 0], prices[:, 1]
    found = find_directions(channel, leakage_price, with_error(error, leakage_price, power_price))
    norms = found.overlap.diagonal(0, 1, 2).real
    squared_price = signal_price * signal_price
    power = np.vecdot(squared_price, norms)[:, None] + 1e-100
    slope = np.vecdot(squared_price, found.curvature + leakage_price * found.shrink * norms * norms)[:, None] + 1e-200
    return found.directions * signal_price[:, None], power, slope


def _signal_value(matrix: Array, prices: Array, beams: Array) -> Array:
    """Σ_u c_u·s_u, as (lanes, 1)."""
    return (prices[:, 0, None] * matrix.conj() * beams).real.sum((1, 2))[:, None]


def _search_over_band(
    channel: ScaledChannel, prices: Array, guess: float, steps: int, shares: Array
) -> tuple[Array, Array]:
    """Search for the one λ of all lanes, by Newton's method on the mean power over the band."""
    for steps_left in range(steps, -1, -1):
        beams, demand = _power_demand(channel, prices, np.full((len(shares), 1), guess))
        power, slope, value = (shares @ demand).tolist()
        norm = math.sqrt(power)
        power_price = max(guess + (norm - 1) * power / slope, 1e-3 * guess)
        tight = abs(power_price - guess) < TOLERANCE * guess
        slack = power < 1 and power_price <= 0.1 * guess and (guess < NEGLIGIBLE * value or value == 0)
        if tight or slack or not steps_left or not math.isfinite(power_price):
            break
        guess = power_price
    beams *= 1 / (norm if tight else max(norm, 1))
    return beams, np.full((len(shares), 1), guess if slack else power_price)


def _power_demand(channel: ScaledChannel, prices: Array, power_price: Array) -> tuple[Array, Array]:
    """The beams of `_unscaled_beams`, and their power, slope and value as (lanes, 3)."""

    def in_numpy(lanes: Lanes) -> tuple[Array, Array]:
        matrix, error = take(channel, lanes)
        beams, power, slope = _unscaled_beams(normalize(matrix), error, prices[lanes], power_price[lanes])
        return beams, np.hstack([power, slope, _signal_value(matrix, prices[lanes], beams)])

    if not kernel.compiled():
        return in_numpy(slice(None))
    beams, demand, sound = in_c.power_demand(channel.matrix, channel.error, prices, power_price)
    if not every(sound):
        beams[~sound], demand[~sound] = in_numpy(~sound)
    return beams, demand


def first_guess(channel: ScaledChannel, prices: Array, beams: Array) -> Array:
    """λ as it would be if the given beams' directions leaked nothing: √Σ_u (c_u·|g_uᴴ w_u|)², for unit w_u."""
    if kernel.compiled():
        return price_round.first_guess(channel.matrix, prices, beams)
    signal = squared(np.vecdot(channel.matrix.mT, beams.mT)) / (np.vecdot(beams.mT, beams.mT).real + 1e-200)
    guess = np.sqrt(np.vecdot(prices[:, 0] ** 2, signal))[:, None]
    return np.where(guess > 0, guess, 1)
