"""The one form that every optimal beam has: v_k = c_k · B_k⁻¹ g_k, with B_k = λI + Σ_{u≠k} μ_u g_u g_uᴴ.

Each function runs in the C kernel where that is built, and in NumPy for the lanes that the kernel cannot take.
The kernel steers a channel of complex64 in single precision. NumPy always takes double precision.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.kernel import steering as in_c
from vhetnet.common.maths.batch import adjoint, column_power, total_power
from vhetnet.common.maths.directions import find_directions, normalize
from vhetnet.common.maths.sinr import contribution


class ScaledChannel(NamedTuple):
    """A channel in units of noise and budget."""

    matrix: Array  # (lanes, rows, users); column u is g_u
    error: Array  # (lanes, users): variance of the estimation error per antenna; (lanes, 0) if there is none

    @property
    def conjugate(self) -> Array:
        """Gᴴ, (lanes, users, rows)."""
        return adjoint(self.matrix)


def prepare(matrix: Array, error: Array | None = None, precision: type = complex) -> ScaledChannel:
    return ScaledChannel(
        np.ascontiguousarray(matrix, precision), np.empty((len(matrix), 0)) if error is None else error
    )


def error_variance(matrix: Array, antennas: int, nmse_db: float | None) -> Array:
    """ε_u = NMSE · ‖g_u‖² / antennas, as (lanes, users). The triangular factor of a channel gives the same."""
    if nmse_db is None:
        return np.zeros((len(matrix), matrix.shape[2]))
    return column_power(matrix) * (10 ** (nmse_db / 10) / antennas)


def with_error(error: Array, leakage_price: Array, power_price: Array) -> Array:
    """λ + Σ_u μ_u·ε_u: under estimation errors all power leaks, whatever its direction."""
    return power_price + np.vecdot(leakage_price, error)[:, None] if error.size else power_price


def with_far_price(error: Array, leakage_price: Array, far_price: Array) -> Array:
    """Steering adds Σ μ·ε to λ, so a far price (lanes,) enters as that much more error."""
    return (far_price / leakage_price.sum(1))[:, None] + (error if error.size else np.zeros_like(leakage_price))


class Steering(NamedTuple):
    directions: Array  # (lanes, rows, users): w_k = B_k⁻¹ g_k
    shrink: Array  # (lanes, users): τ_k, with (B_k + μ_k g_k g_kᴴ)⁻¹ g_k = τ_k w_k


def steer(channel: ScaledChannel, leakage_price: Array, power_price: Array) -> Steering:
    """All the directions of each lane, for prices μ > 0 (lanes, users) and λ > 0 (lanes, 1)."""
    if not kernel.compiled():
        return _steer_in_numpy(channel.matrix, leakage_price, power_price)
    directions, shrink, sound = in_c.steer(channel.matrix, leakage_price, power_price)
    if not sound.all():
        hard = ~sound
        directions[hard], shrink[hard] = _steer_in_numpy(channel.matrix[hard], leakage_price[hard], power_price[hard])
    return Steering(directions, shrink)


def _steer_in_numpy(matrix: Array, leakage_price: Array, power_price: Array) -> Steering:
    found = find_directions(normalize(matrix), leakage_price, power_price)
    return Steering(found.directions, found.shrink)


def equal_power(directions: Array) -> Array:
    """Beams along the directions, sharing a budget of 1 equally among the users that have a direction."""
    power = column_power(directions)[:, None]
    reached = power > 0
    return directions / np.sqrt(np.where(reached, power * reached.sum(2, keepdims=True), 1))


def zero_forcing(channel: ScaledChannel, budget: float = 1) -> Array:
    """Regularized zero-forcing, (G Gᴴ + U/budget·I)⁻¹ G, with equal power per user and a total of 1."""
    ridge = channel.matrix.shape[2] / budget
    if not kernel.compiled():
        return _zero_force_in_numpy(channel.matrix, ridge)
    beams, sound = in_c.zero_forcing(channel.matrix, ridge)
    if not sound.all():
        beams[~sound] = _zero_force_in_numpy(channel.matrix[~sound], ridge)
    return beams


def _zero_force_in_numpy(matrix: Array, ridge: float) -> Array:
    lanes, _, users = matrix.shape
    return equal_power(_steer_in_numpy(matrix, np.ones((lanes, users)), np.full((lanes, 1), ridge)).directions)


def achieved_by(channel: ScaledChannel, beams: Array) -> Array:
    """The signal s_u = Re(g_uᴴ v_u) and the leakage I_u = Σ_{k≠u} |g_uᴴ v_k|² + ε_u·‖V‖², as (lanes, 2, users)."""
    if kernel.compiled():
        return in_c.achieved(channel.matrix, channel.error, beams)
    error_power = channel.error * total_power(beams)[:, None] if channel.error.size else 0
    return contribution(channel.conjugate @ beams, error_power)
