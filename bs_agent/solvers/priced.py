"""A station's best beams at given prices."""

import numpy as np

from vhetnet.common.maths.batch import Array, every, squared, take, where
from vhetnet.common.maths.steering import Channel, steer, with_error

TOLERANCE = 0.02
"""Relative error of λ. The beams are scaled to the budget, so the loss is of second order in it."""
NEGLIGIBLE = 1e-9
"""λ counts as 0, and the budget as slack, below this share of the value of the signal."""


def priced_beams(channel: Channel, prices: Array, guess: Array, steps: int = 60) -> tuple[Array, Array]:
    """Maximize Σ_u 2·c_u·s_u − μ_u·I_u over ‖V‖_F ≤ 1; return V and the power price λ (lanes, 1).

    `prices` is (lanes, 2, users): c, then μ. Newton's method runs on 1/√power(λ), which is concave and nearly
    linear, from `guess`.
    """
    signal_price, leakage_price = prices[:, 0], prices[:, 1]
    steering = steer(channel, leakage_price, with_error(channel, leakage_price, guess))
    norms = steering.overlap.diagonal(0, 1, 2).real
    demand = signal_price * signal_price
    power = np.vecdot(demand, norms)[:, None] + 1e-100
    slope = np.vecdot(demand, steering.bend + leakage_price * steering.shrink * norms * norms)[:, None] + 1e-200
    root = np.sqrt(power)
    power_price = np.maximum(guess + (root - 1) * power / slope, 1e-3 * guess)
    beams = steering.directions * signal_price[:, None]
    tight = np.abs(power_price - guess) < TOLERANCE * guess
    if every(tight):
        return beams / root[..., None], power_price
    if steps and every(~tight & (power_price > 0.1 * guess)):  # the common case: no λ is heading for 0
        return priced_beams(channel, prices, power_price, steps - 1)
    value = (signal_price[:, None] * channel.matrix.conj() * beams).real.sum((1, 2))[:, None]
    slack = (power < 1) & ((guess < NEGLIGIBLE * value) | (value == 0))
    beams /= np.where(tight, root, np.maximum(root, 1))[..., None]
    power_price = np.where(slack, guess, power_price)
    unsettled = ~(tight | slack)[:, 0]
    if steps and unsettled.any():
        lanes = where(unsettled)
        beams[lanes], power_price[lanes] = priced_beams(
            take(channel, lanes), prices[lanes], power_price[lanes], steps - 1
        )
    return beams, power_price


def first_guess(channel: Channel, prices: Array, beams: Array) -> Array:
    """λ as it would be if the given beams' directions leaked nothing: √Σ_u (c_u·|g_uᴴ w_u|)², for unit w_u."""
    signal = squared((channel.matrix.conj() * beams).sum(1)) / (squared(beams).sum(1) + 1e-200)
    guess = np.sqrt((prices[:, 0] ** 2 * signal).sum(1, keepdims=True))
    return np.where(guess > 0, guess, 1)
