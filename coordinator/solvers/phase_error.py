"""The joint design for stations whose phases err.

Station b rotates all its beams by a Gaussian angle with standard deviation σ_b, so on average it keeps the share
a_b = exp(−σ_b²/2) of each amplitude. With x_b = g_buᴴ v_bk, the interference of layer k at user u is on average

    E|Σ_b e^(jθ_b)·x_b|² = |Σ_b a_b·x_b|² + Σ_b (1 − a_b²)·|x_b|².

The first term can be cancelled across stations, and the second only by each station for itself. With every a = 1 this
is the true SINR's interference, and with every a = 0 that of the paper's surrogate. The signal counts as
|Σ_b t_b·x_b|², where t_b = a_b / max a: a user follows the phase of the steadiest station.

Everything here takes each station's channel times its t_b, as `Coherence.signal_share` gives it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes, adjoint, diagonal, off_diagonal_power
from vhetnet.common.maths.steering import prepare, steer

LEAST_INCOHERENT = 1e-30
"""Stands in for a station with an exact phase, since `steer` needs positive prices."""


class Coherence(NamedTuple):
    signal_share: Array  # (stations,): t_b
    coherent: float  # κ = (max a)²
    incoherent: Array  # (stations,): (1 − a_b²)/t_b²
    rows: Sequence[Lanes]  # of each station in the stacked channel, or of each site if its stations share a clock


def coherence_of(phase_error_deg: Array, rows: list[int]) -> Coherence:
    """From each station's σ in degrees, and its number of rows in the stacked channel."""
    variance = np.radians(phase_error_deg) ** 2
    signal_share = np.exp((variance.min() - variance) / 2)
    incoherent = np.maximum(-np.expm1(-variance) / signal_share**2, LEAST_INCOHERENT)
    bounds = pairwise(np.cumsum([0, *rows]).tolist())
    return Coherence(signal_share, float(np.exp(-variance.min())), incoherent, [slice(*pair) for pair in bounds])


def expected_interference(coherence: Coherence, matrix: Array, beams: Array, in_phase: Array) -> Array:
    """κ·(the interference with exact phases) + Σ_b incoherent_b·I_bu, as (lanes, users)."""
    total = coherence.coherent * in_phase
    for rows, share in zip(coherence.rows, coherence.incoherent, strict=True):
        total += share * off_diagonal_power(adjoint(matrix[:, rows]) @ beams[:, rows])
    return total


def aware_directions(coherence: Coherence, matrix: Array, leakage_price: Array) -> Array:
    """B_k⁻¹ g_k for every user k, as (lanes, rows, users), where

        B_k = blockdiag_b(D_bk) + κ·Σ_{u≠k} μ_u g_u g_uᴴ   and   D_bk = I + incoherent_b·Σ_{u≠k} μ_u g_bu g_buᴴ.

    Let D_b be D_bk with user k counted in, and w_bk = D_bk⁻¹ g_bk. Then D_bk⁻¹ = D_b⁻¹ + r_bk²·w_bk w_bkᴴ for a
    number r_bk, so one `steer` per station gives every D_bk⁻¹. By Woodbury's identity, station b's part of the answer
    is D_bk⁻¹ G_b y_k, with one mix of users y_k for all stations. No step subtracts user k's large term from a sum.
    """
    lanes, _, users = matrix.shape
    system = np.zeros((lanes, users, users), complex)  # Σ_b G_bᴴ D_b⁻¹ G_b + diag(1/(κ·μ))
    updates = np.empty((lanes, users, users, len(coherence.rows)), complex)  # [k, u, b] is r_bk·g_buᴴ w_bk
    own_parts = []
    for station, (rows, share) in enumerate(zip(coherence.rows, coherence.incoherent, strict=True)):
        own_price = share * leakage_price
        steering = steer(prepare(matrix[:, rows]), own_price, np.ones((lanes, 1)))
        common = steering.directions * steering.shrink[:, None]  # D_b⁻¹ G_b
        update = steering.directions * np.sqrt(own_price * steering.shrink)[:, None]  # r_bk·w_bk
        conjugate = adjoint(matrix[:, rows])
        system += conjugate @ common
        updates[..., station] = (conjugate @ update).mT
        own_parts.append((common, update))
    diagonal(system)[:] += 1 / (coherence.coherent * leakage_price)
    mixes = _mixes(system, updates)
    along_updates = (adjoint(updates) @ mixes[..., None])[..., 0]  # (lanes, k, b)
    directions = np.empty_like(matrix)
    for station, (rows, (common, update)) in enumerate(zip(coherence.rows, own_parts, strict=True)):
        directions[:, rows] = common @ mixes.mT + update * along_updates[:, None, :, station]
    return directions


def _mixes(system: Array, updates: Array) -> Array:
    """Row k is the y that minimizes yᴴ·system·y + ‖X_kᴴ y‖² with y_k = 1, where X_k = updates[:, k].

    Without X_k, that is column k of the inverse over its diagonal entry. X_k has a column per station, so it enters
    through a system with a row per station, or per user if those are fewer.
    """
    _, users, _, stations = updates.shape
    scale = system.diagonal(0, 1, 2).real ** -0.5
    scales = scale[:, None] * scale[..., None]
    inverse = np.linalg.inv(system * scales) * scales
    plain = (inverse / inverse.diagonal(0, 1, 2)[:, None]).mT[..., None]  # (lanes, k, u, 1)
    # With y_k held, the other entries answer to the inverse of `system` without its row and column k.
    free = updates * (1 - np.eye(users))[..., None]
    response = inverse[:, None] @ free
    response -= plain * (inverse[:, :, None] @ free)
    if stations < users:
        coupling = np.eye(stations) + adjoint(free) @ response
        return (plain - response @ np.linalg.solve(coupling, adjoint(updates) @ plain))[..., 0]
    coupling = np.eye(users) + response @ adjoint(free)
    return (plain - np.linalg.solve(coupling, response @ (adjoint(updates) @ plain)))[..., 0]
