"""Path loss, array response and fading: the pieces of a simulated channel."""

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.model import ChannelModel

LIGHT_MPS = 299_792_458
TAPS = 24
TAP_STEP = 0.25
SINUSOIDS = 16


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


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def tap_responses(model: ChannelModel, subcarriers: int) -> Array:
    """(subcarriers, taps): evenly spaced taps of exponentially falling power, with the model's RMS delay spread."""
    if subcarriers == 1:
        return np.ones((1, 1))
    steps = np.arange(TAPS) * TAP_STEP
    power = np.exp(-steps) / np.exp(-steps).sum()
    delays = steps * model.delay_spread_ns * 1e-9 / np.sqrt(power @ steps**2 - (power @ steps) ** 2)
    offsets_hz = (np.arange(subcarriers) - (subcarriers - 1) / 2) * model.subcarrier_spacing_khz * 1e3
    return np.sqrt(power) * np.exp(-2j * np.pi * offsets_hz[:, None] * delays)


class Fading:
    """Rayleigh fading of unit power, (subcarriers, antennas, users), at any time.

    For moving users each tap is a sum of sinusoids with Gaussian amplitudes (Clarke's model, correlation
    J0(2π·f_D·t)). It needs no state, so a restarted agent finds the same channel.
    """

    def __init__(self, rng: np.random.Generator, model: ChannelModel, subcarriers: int, antennas: int, users: int):
        self._responses = tap_responses(model, subcarriers)
        shape = self._responses.shape[1], antennas, users
        self._paths, self._doppler_hz = complex_normal(rng, 1, *shape), np.zeros((1, 1, 1, 1))
        if model.speed_mps:  # paths that sum to the still channel at time 0
            paths = complex_normal(rng, SINUSOIDS, *shape) / np.sqrt(SINUSOIDS)
            self._paths = paths - paths.mean(0) + self._paths / SINUSOIDS
            angles = 2 * np.pi * (np.arange(SINUSOIDS)[:, None] + rng.random((SINUSOIDS, users))) / SINUSOIDS
            self._doppler_hz = np.cos(angles)[:, None, None] * model.speed_mps * model.carrier_ghz * 1e9 / LIGHT_MPS

    def at(self, seconds: float) -> Array:
        taps = (self._paths * np.exp(2j * np.pi * self._doppler_hz * seconds)).sum(0)
        return np.tensordot(self._responses, taps, 1)
