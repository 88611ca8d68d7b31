"""A station's best beams at given prices, where its leakage is measured from offsets C.

The coordinator asks for the leakage C_uk of stream k at user u, since other stations cancel just that. The station
maximizes Σ_k 2·c_k·s_k − Σ_{u≠k} μ_u·|g_uᴴ v_k − C_uk|² on its own exact channel, and so

    v_k = B_k⁻¹ (Σ_{u≠k} μ_u C_uk g_u + c_k g_k),   with B_k as in `maths.steering`.

The first term follows the offsets, and the second is the beam of `price`.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.solvers.priced import NEGLIGIBLE, TOLERANCE
from vhetnet.common import kernel
from vhetnet.common.arrays import Array, every
from vhetnet.common.kernel import offsets as in_c
from vhetnet.common.maths.batch import adjoint, diagonal, put, squared, take, total_power
from vhetnet.common.maths.directions import by_svd, normalize
from vhetnet.common.maths.sinr import contribution
from vhetnet.common.maths.steering import ScaledChannel, with_error
from vhetnet.common.subcarriers import EACH_LANE_ALONE, Band

MOST_TRIM = 0.1
"""The share by which the second term alone may be scaled to meet the budget. Scaling both would miss the offsets."""


class Response(NamedTuple):
    """The two terms of the beams at one λ, each (lanes, rows, users)."""

    following: Array  # F
    priced: Array  # P
    sums: Array  # (lanes, 5): ‖F‖², Re⟨F, P⟩, ‖P‖², minus half the derivative of ‖F + P‖² in λ, and Σ c·s of P


def offset_beams(
    channel: ScaledChannel,
    prices: Array,
    offsets: Array,
    guess: Array,
    steps: int = 60,
    band: Band = EACH_LANE_ALONE,
    plan_of_lane: Array | None = None,
    tolerance: float = TOLERANCE,
) -> tuple[Array, Array]:
    """Return V and the power price λ (lanes, 1), as `priced_beams` does, which is the case C = 0.

    `offsets` is (lanes, users, users), and its diagonals are not read. Lanes may share offsets: `plan_of_lane` then
    gives each lane's index into them. `tolerance` is the relative error of λ.
    """
    plans = np.arange(len(prices)) if plan_of_lane is None else plan_of_lane
    if band.shared or not kernel.compiled():
        return _search(channel, prices, offsets, plans, band.mean(guess), steps, band, tolerance)
    limits = tolerance, NEGLIGIBLE, MOST_TRIM, steps
    beams, power_price, sound = in_c.offset_beams(*channel, prices, offsets, plans, guess, *limits)
    if not every(sound):
        hard = ~sound
        beams[hard], power_price[hard] = _search(
            take(channel, hard), prices[hard], offsets, plans[hard], guess[hard], steps, band, tolerance
        )
    return beams, power_price


def _search(
    channel: ScaledChannel,
    prices: Array,
    offsets: Array,
    plans: Array,
    guess: Array,
    steps: int,
    band: Band,
    tolerance: float,
) -> tuple[Array, Array]:
    """Newton's method on 1/√power(λ), in double precision. A lane that has settled keeps its λ."""
    precision, channel = channel.matrix.dtype, channel._replace(matrix=np.asarray(channel.matrix, complex))
    for steps_left in range(steps, -1, -1):
        following, priced, sums = _response(channel, prices, offsets, plans, guess)
        of_following, crossed, of_priced, slope, value = band.mean(sums).T[..., None]
        power = of_following + 2 * crossed + of_priced + 1e-100
        power_price = np.maximum(guess + (np.sqrt(power) - 1) * power / (slope + 1e-200), 1e-3 * guess)
        tight = np.abs(power_price - guess) < tolerance * guess
        slack = (power < 1) & (power_price <= 0.1 * guess) & ((guess < NEGLIGIBLE * value) | (value == 0))
        if every(tight | slack) or not steps_left:
            break
        guess = np.where(tight | slack, guess, power_price)
    with np.errstate(invalid="ignore", divide="ignore"):
        trim = (np.sqrt(crossed**2 + of_priced * (1 - of_following)) - crossed) / of_priced
    trimmed = ~slack & (np.abs(trim - 1) < MOST_TRIM)
    beams = following + priced * np.where(trimmed, trim, 1)[..., None]
    beams /= np.where(trimmed, 1, np.sqrt(np.maximum(power, 1)))[..., None]
    return beams.astype(precision, copy=False), np.where(slack, guess, power_price)


def _response(channel: ScaledChannel, prices: Array, offsets: Array, plans: Array, power_price: Array) -> Response:
    if not kernel.compiled():
        return _response_by_svd(channel, prices, offsets[plans], power_price)
    *parts, sound = in_c.offset_response(*channel, prices, offsets, plans, power_price)
    if every(sound):
        return Response(*parts)
    hard = np.flatnonzero(~sound)
    redone = _response_by_svd(take(channel, hard), prices[hard], offsets[plans[hard]], power_price[hard])
    return put(Response(*parts), hard, redone)


def _response_by_svd(channel: ScaledChannel, prices: Array, offsets: Array, power_price: Array) -> Response:
    """The directions w give all of it, as B⁻¹ g_k = τ_k w_k and B_k⁻¹ = B⁻¹ + μ_k τ_k w_k w_kᴴ."""
    matrix, signal_price, leakage_price = channel.matrix, prices[:, 0], prices[:, 1]
    whole_price = with_error(channel.error, leakage_price, power_price)
    directions, shrink, _, _ = by_svd(normalize(matrix), leakage_price, whole_price)
    mix = np.array(offsets * (shrink * leakage_price)[..., None], complex, order="C")
    diagonal(mix)[:] = 0
    common = directions @ mix
    following = common + directions * (leakage_price * np.vecdot(matrix.mT, common.mT))[:, None]
    priced = directions * signal_price[:, None]
    beams = following + priced

    left, values, _ = np.linalg.svd(matrix * np.sqrt(leakage_price)[:, None], full_matrices=False)
    slope = (squared(adjoint(left) @ beams).sum(2) / (whole_price + values**2)).sum(1)
    slope += np.vecdot(leakage_price * shrink, squared(np.vecdot(directions.mT, beams.mT)))
    crossed = np.vecdot(following.mT, priced.mT).real.sum(1)
    value = np.vecdot(signal_price, np.vecdot(matrix.mT, priced.mT).real)
    return Response(
        following, priced, np.stack([total_power(following), crossed, total_power(priced), slope, value], 1)
    )


def missed_by(channel: ScaledChannel, beams: Array, offsets: Array, plan_of_lane: Array | None = None) -> Array:
    """The signal s_u, and Σ_{k≠u} |g_uᴴ v_k − C_uk|² + ε_u·‖V‖² in place of the leakage, as (lanes, 2, users)."""
    plans = np.arange(len(beams)) if plan_of_lane is None else plan_of_lane
    if kernel.compiled():
        return in_c.missed(*channel, beams, offsets, plans)
    error_power = channel.error * total_power(beams)[:, None] if channel.error.size else 0
    hollow = np.asarray(offsets) * (1 - np.eye(offsets.shape[1]))
    return contribution(channel.conjugate @ beams - hollow[plans], error_power)
