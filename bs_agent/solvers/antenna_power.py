"""A station's beams under a power limit per antenna: each of its N antennas may use 1/N of the budget.

The optimum leaves the span of the channel, so the channel here is G itself and never its triangular factor.
"""

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import squared
from vhetnet.common.maths.steering import ScaledChannel, prepare, steer
from vhetnet.common.subcarriers import EACH_LANE_ALONE, Band

TOLERANCE = 3e-3
"""The duality gap, relative to the value of the beams. It costs about 0.01 dB of signal."""
MAX_STEPS = 60
PRICE_RANGE = 1e4
"""No antenna's price falls further than this below the highest, which keeps the steering well conditioned."""
NEGLIGIBLE = 1e-9
"""Nor below this share of the value of the signal. There the limits no longer bind."""
FIRST_STEP, STEP_GROWTH, LONGEST_MOVE = 0.5, 1.3, 2.0


def antenna_load(beams: Array) -> Array:
    """Each antenna's power over its limit, (lanes, antennas), for beams (lanes, antennas, users) with a budget of 1."""
    return squared(beams).sum(2) * beams.shape[1]


def within_antenna_limit(beams: Array, band: Band = EACH_LANE_ALONE) -> Array:
    """Back each lane off until its hottest antenna keeps the limit. One factor for all antennas keeps the nulls."""
    return beams / np.sqrt(np.maximum(band.mean(antenna_load(beams)).max(1), 1))[:, None, None]


def antenna_priced_beams(
    channel: ScaledChannel, prices: Array, guess: Array, steps: int = MAX_STEPS, band: Band = EACH_LANE_ALONE
) -> tuple[Array, Array]:
    """Maximize Σ_u 2·c_u·s_u − μ_u·I_u with no antenna over its limit; return V and the antennas' power prices.

    `prices` is (lanes, 2, users): c, then μ. `guess` holds the power prices λ_n > 0 to start from: those that the last
    call returned, (lanes, antennas), or the station's one λ, (lanes, 1). The beams are

        v_k = c_k · (diag(λ_n) + Σ_{u≠k} μ_u g_u g_uᴴ)⁻¹ g_k,   with λ_n ← λ_n · load_n^step_n.

    An antenna's step starts at 1/2 and grows while its load stays on one side of the limit. Each lane stops when its
    duality gap is closed. The beams keep the limits after any number of `steps`. Over a shared `band`, the limits hold
    for the mean, and all lanes have the same power prices and stop together.
    """
    lanes, antennas, _ = channel.matrix.shape
    signal_price, leakage_price = prices[:, 0], prices[:, 1]
    error_price = np.vecdot(leakage_price, channel.error)[:, None] if channel.error.size else np.zeros((lanes, 1))
    beams, power_price = np.zeros_like(channel.matrix), np.broadcast_to(band.mean(guess), (lanes, antennas)).copy()
    step, last_excess = np.full((lanes, antennas), FIRST_STEP), np.zeros((lanes, antennas))
    running = np.arange(lanes)
    for _ in range(steps):
        matrix, current = channel.matrix[running], power_price[running]
        scale = (current + error_price[running])[..., None] ** -0.5
        directions = steer(prepare(matrix * scale), leakage_price[running], np.ones((len(running), 1))).directions
        free = directions * scale * signal_price[running, None]
        load = band.mean(antenna_load(free))
        signal_value = band.mean(np.vecdot(signal_price[running], np.vecdot(matrix.mT, free.mT).real))
        factor, closed = _certify(signal_value, current, load)
        beams[running] = free * factor[:, None, None]
        running, current, load, signal_value = (each[~closed] for each in (running, current, load, signal_value))
        if not len(running):
            break
        excess = np.log(np.maximum(load, 1e-30))
        same_side = excess * last_excess[running] > 0
        step[running] = np.where(same_side, STEP_GROWTH * step[running], np.maximum(step[running] / 2, FIRST_STEP))
        last_excess[running] = excess
        moved = current * np.exp(np.clip(step[running] * excess, -LONGEST_MOVE, LONGEST_MOVE))
        power_price[running] = np.maximum(
            moved, np.maximum(moved.max(1) / PRICE_RANGE, NEGLIGIBLE * signal_value)[:, None]
        )
    return beams, power_price


def _certify(signal_value: Array, power_price: Array, load: Array) -> tuple[Array, Array]:
    """The best factor for the beams that keeps the limits, and whether the duality gap is then closed.

    `signal_value` is Σ c·s of the unscaled beams. At their stationary point it equals Σ μ·I + Σ λ·power.
    """
    leakage_cost = np.maximum(signal_value - (power_price * load).mean(1), 1e-200)
    factor = np.minimum(np.maximum(load.max(1), 1e-200) ** -0.5, np.maximum(signal_value / leakage_cost, 1))
    primal = factor * (2 * signal_value - factor * leakage_cost)
    dual = signal_value + power_price.mean(1)
    return factor, (dual - primal <= TOLERANCE * primal) | (signal_value <= 0)
