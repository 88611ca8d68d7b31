"""The true and the surrogate SINR, the signal and leakage that make them up, and the SE that they give."""

import math

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import off_diagonal_power

TINY_SINR = 1e-60
"""Stands in for 0 where a logarithm follows."""
SIGNAL, LEAKAGE = 0, 1
"""The paper's index l ∈ {s, I}: the two rows of an array (..., 2, users), as it travels on the wire."""


def spectral_efficiency(sinr: Array) -> Array:
    """log2(1 + SINR), in b/s/Hz."""
    return np.log1p(sinr) / math.log(2)


def decibels(ratio: Array) -> Array:
    return 10 * np.log10(np.maximum(ratio, TINY_SINR))


def contribution(amplitudes: Array, error_power: Array | float = 0) -> Array:
    """One station's signal s_u = Re(g_uᴴ v_u) and leakage I_u = Σ_{k≠u} |g_uᴴ v_k|², as (lanes, 2, users)."""
    return pair(amplitudes.diagonal(0, 1, 2).real, off_diagonal_power(amplitudes) + error_power)


def pair(signal: Array, leakage: Array) -> Array:
    """Stack two (..., users) arrays as (..., 2, users)."""
    both = np.empty((*signal.shape[:-1], 2, signal.shape[-1]))
    both[..., SIGNAL, :], both[..., LEAKAGE, :] = signal, leakage
    return both


def totals(contributions: Array) -> tuple[Array, Array]:
    """From (lanes, stations, 2, users): S = Σ_b s_b and β = 1 + Σ_b I_b. The surrogate SINR is S²/β."""
    summed = contributions.sum(1)
    return summed[:, SIGNAL], 1 + summed[:, LEAKAGE]
