"""Beam directions w_k = B_k⁻¹ g_k and their derivatives, in NumPy: the kernel's reference, and sound at any rank.

B_k = λI + Σ_{u≠k} μ_u g_u g_uᴴ, and B = B_k + μ_k g_k g_kᴴ is the same for all users.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import adjoint, diagonal, put, squared, take, where

MAX_CONDITION = 1e7
"""Past this condition number, of the scaled Gram system or of a direction's sum, the SVD takes over."""


class Normalized(NamedTuple):
    """A channel with what `find_directions` needs of it at every set of prices."""

    matrix: Array  # (lanes, rows, users); column u is g_u
    unit: Array  # `matrix` with columns of length 1, or 0
    correlation: Array  # (lanes, users, users): Gram matrix of `unit`; empty with fewer rows than users
    length: Array  # (lanes, users): ‖g_u‖, or 1 for a zero column


def normalize(matrix: Array) -> Normalized:
    lanes, rows, users = matrix.shape
    matrix = matrix.astype(complex, copy=False)
    length = np.sqrt(squared(matrix).sum(1))
    length[length == 0] = 1
    unit = matrix / length[:, None]
    correlation = adjoint(unit) @ unit if rows >= users else np.empty((lanes, 0, 0))
    return Normalized(matrix, unit, correlation, length)


class Directions(NamedTuple):
    directions: Array  # (lanes, rows, users): w_k
    shrink: Array  # (lanes, users): τ_k, with B⁻¹ g_k = τ_k w_k
    overlap: Array  # (lanes, users, users): w_uᴴ w_k
    curvature: Array  # (lanes, users): w_kᴴ B⁻¹ w_k


def find_directions(channel: Normalized, leakage_price: Array, power_price: Array) -> Directions:
    """All the directions of each lane, for prices μ > 0 (lanes, users) and λ > 0 (lanes, 1).

    With X = (GᴴG + diag(λ/μ))⁻¹, τ_k = X_kk·λ/μ_k and w_k = G·x_k / (λ·X_kk).
    """
    if not channel.correlation.size:
        return by_svd(channel, leakage_price, power_price)
    length = channel.length
    ridge = power_price / (leakage_price * length * length)
    system = channel.correlation.copy()
    system_diagonal = diagonal(system)
    system_diagonal += ridge
    try:
        inverse = np.linalg.inv(system)
    except np.linalg.LinAlgError:
        return by_svd(channel, leakage_price, power_price)
    pivots = inverse.diagonal(0, 1, 2).real
    mix = inverse * (length / (power_price * pivots))[:, None]
    directions = channel.unit @ mix
    overlap = adjoint(directions) @ directions
    shrink = ridge * pivots
    curvature = ((shrink / length)[:, None] @ (mix.conj() * overlap))[:, 0].real
    result = Directions(directions, shrink, overlap, curvature)
    # The sum that gives w_k has the term g_k/λ. It cancels where g_k lies in the span of users with higher prices.
    largest_term = length * channel.correlation.diagonal(0, 1, 2).real / power_price
    intact = largest_term <= MAX_CONDITION * np.sqrt(overlap.diagonal(0, 1, 2).real)
    sound = intact & (np.abs(pivots * system_diagonal.real) < MAX_CONDITION)
    if sound.all():
        return result
    hard = where(~sound.all(1))
    return put(result, hard, by_svd(take(channel, hard), leakage_price[hard], power_price[hard]))


def by_svd(channel: Normalized, leakage_price: Array, power_price: Array) -> Directions:
    """`find_directions` from G·diag(√μ) = PΣYᴴ. Slower, and sound at any rank and as λ nears 0."""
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
    curvature = (damping[:, None] @ squared(rotated))[:, 0]
    return Directions(left @ rotated, shrink, adjoint(rotated) @ rotated, curvature)
