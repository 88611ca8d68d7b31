"""The losses that several channel models share, in dB. Lengths are in metres."""

import math

import numpy as np

from vhetnet.common.basics.arrays import Array

LIGHT_MPS = 299_792_458
NLOS_EXPONENT = 3.908
"""The path-loss exponent of urban macro without a line of sight.

Its LOS loss grows faster still, beyond the breakpoint.
"""


def free_space_loss_db(distance_m: Array, carrier_ghz: float) -> Array:
    """The paper's FSPL, (4π·f·d/c)²."""
    return 20 * np.log10(4 * np.pi * carrier_ghz * 1e9 * distance_m / LIGHT_MPS)


def urban_macro_loss_db(
    distance_m: Array,
    carrier_ghz: float,
    station_height_m: float,
    user_height_m: Array | float,
    line_of_sight: Array | bool = False,
    clutter_height_m: Array | float = 1,
) -> Array:
    """UMa of TR 38.901, Table 7.4.1-1, with the clutter's height as h_E. NLOS is the larger of two formulas."""
    rise = station_height_m - user_height_m
    above_clutter = 4 * (station_height_m - clutter_height_m) * (user_height_m - clutter_height_m)
    breakpoint_m = above_clutter * carrier_ghz * 1e9 / LIGHT_MPS
    decades, carrier = np.log10(distance_m), 20 * np.log10(carrier_ghz)
    # The two LOS slopes meet at the breakpoint, so the larger one always applies.
    direct = 28 + carrier + np.maximum(22 * decades, 40 * decades - 9 * np.log10(breakpoint_m**2 + rise**2))
    blocked = np.maximum(direct, 13.54 + 10 * NLOS_EXPONENT * decades + carrier - 0.6 * (user_height_m - 1.5))
    return np.where(line_of_sight, direct, blocked)


def wall_loss_db(carrier_ghz: float, high_loss: Array, depth_m: Array, normal: Array) -> Array:
    """Outdoor to indoor, by TR 38.901 V19.2, table 7.4.3-2: the outer wall, the way inside, and a random part."""

    def wall_db(glass_share: float, glass_db: float) -> float:
        concrete_db = 5 + 4 * carrier_ghz
        return 5 - 10 * math.log10(glass_share * 10 ** (-glass_db / 10) + (1 - glass_share) * 10 ** (-concrete_db / 10))

    low = wall_db(0.3, 2 + 0.2 * carrier_ghz) + 4.4 * normal
    high = wall_db(0.7, 25.4 + 0.11 * carrier_ghz) + 6.5 * normal
    return np.where(high_loss, high, low) + 0.5 * depth_m


def entry_loss_db(carrier_ghz: float, high_loss: Array, elevation_deg: Array, normal: Array) -> Array:
    """Building entry loss by ITU-R P.2109, which TR 38.811 adopts. High loss is its thermally efficient building."""
    traditional = 12.64, 3.72, 0.96, 9.6, 2.0, 9.1, -3.0, 4.5, -2.0
    efficient = 28.19, -3.0, 8.48, 13.5, 3.8, 27.8, -2.9, 9.4, -2.1
    r, s, t, u, v, w, x, y, z = np.where(high_loss[:, None], efficient, traditional).T
    decades = math.log10(carrier_ghz)
    first = r + s * decades + t * decades**2 + 0.212 * np.abs(elevation_deg) + (u + v * decades) * normal
    second = w + x * decades + (y + z * decades) * normal
    return 10 * np.log10(10 ** (first / 10) + 10 ** (second / 10) + 10**-0.3)
