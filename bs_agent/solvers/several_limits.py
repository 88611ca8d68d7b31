"""An agent's best beams at given prices, under several power limits: one for each sector, or for each antenna.

With a limit per antenna the optimum leaves the span of the channel, so the channel here is never a triangular factor.
"""

import numpy as np

from vhetnet.bs_agent.solvers.budgets import Budgets
from vhetnet.bs_agent.solvers.priced import MOST_STEPS, NEGLIGIBLE
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.adaptive_step import AdaptiveStep, StepRange
from vhetnet.common.maths.steering import prepare, steer

TOLERANCE = 3e-3
"""The duality gap, relative to the value of the beams. It costs about 0.01 dB of signal."""
PRICE_RANGE = 1e4
"""No limit's price falls further than this below the highest, which keeps the steering well conditioned."""
STEP = StepRange(first=0.5, least=0.5, most=np.inf, growth=1.3)
LONGEST_MOVE = 2.0


def beams_within(
    budgets: Budgets, matrix: Array, prices: Array, diffuse_price: Array, guess: Array, steps: int = MOST_STEPS
) -> tuple[Array, Array]:
    """Maximize Σ_u 2·c_u·s_u − μ_u·I_u within every limit; return V and the power prices (lanes, limits).

    `prices` is (lanes, 2, users): c, then μ. `diffuse_price` (lanes, sectors) is what a unit of power costs in any
    direction. `guess` holds the power prices λ > 0 to start from, or one for all limits. The beams are

        v_k = c_k · (diag(λ + diffuse price) + Σ_{u≠k} μ_u g_u g_uᴴ)⁻¹ g_k,   with λ ← λ · load^step.

    Each lane stops when its duality gap is closed, and the beams keep the limits after any number of `steps`. Over a
    shared band all lanes have the same power prices, and stop together.
    """
    band, shape = budgets.band, (len(matrix), len(budgets.shares))
    signal_price, leakage_price, diffuse_price = prices[:, 0], prices[:, 1], budgets.for_rows(diffuse_price)
    beams, power_price = np.zeros(matrix.shape, complex), np.broadcast_to(band.mean(guess), shape).copy()
    running, step = np.arange(len(matrix)), AdaptiveStep(STEP, shape)
    for _ in range(steps):
        lanes = slice(None) if len(running) == len(matrix) else running  # a slice copies nothing
        own, current = matrix[lanes], power_price[running]
        scale = (budgets.for_rows(current) + diffuse_price[running])[..., None] ** -0.5
        free = steer(prepare(own * scale), leakage_price[running], np.ones((len(running), 1))).directions
        free *= scale * signal_price[running, None]
        load = budgets.load(free)
        signal_value = band.mean(np.vecdot(signal_price[running], np.vecdot(own.mT, free.mT).real))
        factor, closed = _certify(signal_value, current * budgets.shares, load)
        free *= factor[:, None, None]
        beams[lanes] = free
        running, current, load, signal_value = (each[~closed] for each in (running, current, load, signal_value))
        if not len(running):
            break
        move = step.scaled(running, np.log(np.maximum(load, 1e-30)))
        moved = current * np.exp(np.clip(move, -LONGEST_MOVE, LONGEST_MOVE))
        least = np.maximum(moved.max(1) / PRICE_RANGE, NEGLIGIBLE * signal_value)
        power_price[running] = np.maximum(moved, least[:, None])
    return beams, power_price


def _certify(signal_value: Array, limit_value: Array, load: Array) -> tuple[Array, Array]:
    """The best factor for the beams that keeps the limits, and whether the duality gap is then closed.

    `signal_value` is Σ c·s of the unscaled beams. At their stationary point it equals Σ μ·I + Σ λ·power.
    `limit_value` is each λ times its limit.
    """
    leakage_cost = np.maximum(signal_value - np.vecdot(limit_value, load), 1e-200)
    factor = np.minimum(np.maximum(load.max(1), 1e-200) ** -0.5, np.maximum(signal_value / leakage_cost, 1))
    primal = factor * (2 * signal_value - factor * leakage_cost)
    dual = signal_value + limit_value.sum(1)
    return factor, (dual - primal <= TOLERANCE * primal) | (signal_value <= 0)
