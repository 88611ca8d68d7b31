"""The one form that every optimal beam has: v_k = c_k · B_k⁻¹ g_k, with B_k = λI + Σ_{u≠k} μ_u g_u g_uᴴ."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, adjoint, diagonal, every, put, squared, take, where

MAX_CONDITION = 1e7
"""Past this condition number of the scaled Gram system, the SVD takes over from the inverse."""


class Channel(NamedTuple):
    """A channel in units of noise and budget, with what `steer` needs of it again and again."""

    matrix: Array  # (lanes, rows, users); column u is g_u
    conjugate: Array  # (lanes, users, rows): the adjoint of `matrix`
    unit: Array  # `matrix` with columns of length 1, or 0
    correlation: Array  # (lanes, users, users): Gram matrix of `unit`; empty with fewer rows than users
    length: Array  # (lanes, users): ‖g_u‖, or 1 for a zero column
    error: Array  # (lanes, users): variance of the estimation error per antenna; empty if there is none


def prepare(matrix: Array, error: Array | None = None) -> Channel:
    lanes, rows, users = matrix.shape
    length = np.sqrt(squared(matrix).sum(1))
    length[length == 0] = 1
    unit = matrix / length[:, None]
    correlation = np.empty((lanes, 0, 0))
    if rows >= users:
        correlation = adjoint(unit) @ unit
        diagonal(correlation)[:] = 1
    return Channel(matrix, adjoint(matrix), unit, correlation, length, np.empty((lanes, 0)) if error is None else error)


def error_variance(matrix: Array, antennas: int, nmse_db: float | None) -> Array:
    """ε_u = NMSE · ‖g_u‖² / antennas, as (lanes, users). The triangular factor of a channel gives the same."""
    return squared(matrix).sum(1) * (0 if nmse_db is None else 10 ** (nmse_db / 10) / antennas)


def with_error(channel: Channel, leakage_price: Array, power_price: Array) -> Array:
    """λ + Σ_u μ_u·ε_u: under estimation errors all power leaks, whatever its direction."""
    return power_price + np.vecdot(leakage_price, channel.error)[:, None] if channel.error.size else power_price


class Steering(NamedTuple):
    """Beam directions w_k = B_k⁻¹ g_k, and what their derivatives need. B = B_k + μ_k g_k g_kᴴ."""

    directions: Array  # (lanes, rows, users)
    shrink: Array  # τ_k, with B⁻¹ g_k = τ_k w_k
    overlap: Array  # (lanes, users, users): w_uᴴ w_k
    bend: Array  # w_kᴴ B⁻¹ w_k


def steer(channel: Channel, leakage_price: Array, power_price: Array) -> Steering:
    """All the directions of each lane, for prices μ > 0 (lanes, users) and λ > 0 (lanes, 1)."""
    if not channel.correlation.size:
        return _by_svd(channel, leakage_price, power_price)
    length = channel.length
    ridge = power_price / (leakage_price * length * length)
    system = channel.correlation.copy()
    diagonal(system)[:] = scale = 1 + ridge
    try:
        inverse = np.linalg.inv(system)
    except np.linalg.LinAlgError:
        return _by_svd(channel, leakage_price, power_price)
    pivots = inverse.diagonal(0, 1, 2).real
    mix = inverse * (length / (power_price * pivots))[:, None]
    directions = channel.unit @ mix
    overlap = directions.conj().mT @ directions
    shrink = ridge * pivots
    bend = ((shrink / length)[:, None] @ (mix.conj() * overlap))[:, 0].real
    result = Steering(directions, shrink, overlap, bend)
    sound = np.abs(pivots * scale) < MAX_CONDITION
    if every(sound):
        return result
    hard = where(~sound.all(1))
    return put(result, hard, _by_svd(take(channel, hard), leakage_price[hard], power_price[hard]))


def _by_svd(channel: Channel, leakage_price: Array, power_price: Array) -> Steering:
    """`steer` from G·diag(√μ) = PΣYᴴ. Slower, and sound at any rank and as λ nears 0."""
    root = np.sqrt(leakage_price)[:, None]
    weighted = channel.matrix * root
    left, values, right = np.linalg.svd(weighted, full_matrices=False)
    rank, users = right.shape[1:]
    damping = 1 / (power_price + values**2)
    share = squared(right)
    shrink = ((power_price * damping)[:, None] @ share)[:, 0]
    if rank < users:
        outside = 1 - share.sum(1)
        if (shrink + outside).min() < 1e-7:  # the subtraction has cancelled: sum the null space itself
            outside = squared(np.linalg.svd(weighted)[2][:, rank:]).sum(1)
        shrink = shrink + outside
    # ΣYᴴ/√μ and PᴴG are equal; the first is accurate for strong users, the second for weak ones.
    weak = (leakage_price * channel.length**2 < power_price) | ~channel.unit.any(1)
    rotated = np.where(weak[:, None], adjoint(left) @ channel.matrix, values[..., None] * right / root)
    rotated *= damping[..., None] / shrink[:, None]
    bend = (damping[:, None] @ squared(rotated))[:, 0]
    return Steering(left @ rotated, shrink, adjoint(rotated) @ rotated, bend)


def equal_power(directions: Array) -> Array:
    """Beams along the directions, sharing a budget of 1 equally among the users that have a direction."""
    power = squared(directions).sum(1, keepdims=True)
    reached = power > 0
    return directions / np.sqrt(np.where(reached, power * reached.sum(2, keepdims=True), 1))


def zero_forcing(channel: Channel, budget: float = 1) -> Array:
    """Regularized zero-forcing, (G Gᴴ + U/budget·I)⁻¹ G, with equal power per user and a total of 1."""
    lanes, users = channel.length.shape
    return equal_power(steer(channel, np.ones((lanes, users)), np.full((lanes, 1), users / budget)).directions)
