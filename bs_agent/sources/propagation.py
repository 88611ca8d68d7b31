"""Path loss, shadowing and array response: the slow parts of a simulated channel."""

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.model import ChannelModel

LIGHT_MPS = 299_792_458


def free_space_loss_db(distance_m: Array, carrier_ghz: float) -> Array:
    """The paper's FSPL, (4π·f·d/c)²."""
    return 20 * np.log10(4 * np.pi * carrier_ghz * 1e9 * distance_m / LIGHT_MPS)


def urban_macro_loss_db(distance_m: Array, carrier_ghz: float, station_height_m: float, user_height_m: float) -> Array:
    """UMa NLOS of 3GPP TR 38.901, Table 7.4.1-1: the larger of the LOS and NLOS formulas, with h_E = 1 m."""
    rise = station_height_m - user_height_m
    breakpoint_m = 4 * (station_height_m - 1) * (user_height_m - 1) * carrier_ghz * 1e9 / LIGHT_MPS
    decades, carrier = np.log10(distance_m), 20 * np.log10(carrier_ghz)
    # The two LOS slopes meet at the breakpoint, so the larger one always applies.
    line_of_sight = 28 + carrier + np.maximum(22 * decades, 40 * decades - 9 * np.log10(breakpoint_m**2 + rise**2))
    return np.maximum(line_of_sight, 13.54 + 39.08 * decades + carrier - 0.6 * (user_height_m - 1.5))


def shadowing(model: ChannelModel, normal: Array) -> Array:
    """The factor on the amplitude. The paper applies 10^(ξ/10) to it; 3GPP applies that to the power."""
    paper = model.terrestrial == "free-space"
    spread_db = (8 if paper else 6) if model.shadowing_db is None else model.shadowing_db
    on_amplitude = paper if model.shadowing is None else model.shadowing == "amplitude"
    return 10 ** (spread_db * normal / (10 if on_amplitude else 20))


def planar_response(offsets: Array, size: tuple[int, int], spacing: float) -> Array:
    """The paper's a ⊗ b, (antennas, users), for users at `offsets` (users, 3) from a level array.

    With the azimuth φ measured from the y axis, cos θ·sin φ and cos θ·cos φ are the x and y direction cosines.
    """
    cosines = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    a, b = (np.exp(2j * np.pi * spacing * np.arange(size[n])[:, None] * cosines[:, n]) for n in range(2))
    return (a[:, None] * b).reshape(-1, len(offsets))
