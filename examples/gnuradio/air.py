"""The channel between all antennas and all users: flat Rayleigh fading, constant within a frame."""

import numpy as np
from gnuradio import gr  # type: ignore[attr-defined]
from numpy.typing import NDArray

CARRIER_HZ, LIGHT_MPS = 2.545e9, 299_792_458
WAVES = 512
"""With Gaussian weights, so many plane waves make a Gaussian process, and not a sum that is easy to predict."""


class ClarkeFading:
    """Independent links whose correlation after t seconds is J₀(2π·f_D·t)."""

    def __init__(self, gains: NDArray, speed_mps: float, rng: np.random.Generator) -> None:
        """`gains` (antennas, users) are the links' mean power gains."""
        angles = np.pi * (np.arange(WAVES) + 0.5) / WAVES
        self._doppler_hz = speed_mps * CARRIER_HZ / LIGHT_MPS * np.cos(angles)
        weights = rng.standard_normal((*gains.shape, WAVES, 2)) @ np.array([1, 1j])
        self._weights = weights * np.sqrt(gains / (2 * WAVES))[..., None]

    def at(self, seconds: float) -> NDArray:
        """H (antennas, users)."""
        return (self._weights * np.exp(2j * np.pi * self._doppler_hz * seconds)).sum(-1)


class Air(gr.sync_block):
    """A frame of antenna samples x and its number in; what the users receive out: y_u = Σ_n H[n, u]·x_n.

    No conjugate appears here, so the scenario's convention is "hx".
    """

    def __init__(self, fading: ClarkeFading, symbols: int, frame_s: float) -> None:
        antennas, users = fading.at(0).shape
        super().__init__("air", [(np.complex64, symbols * antennas), np.int32], [(np.complex64, symbols * users)])
        self._fading, self._symbols, self._frame_s = fading, symbols, frame_s

    def work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        for sent, number, received in zip(*inputs, outputs[0], strict=False):
            channel = self._fading.at(max(number, 0) * self._frame_s).astype(np.complex64)
            received[:] = (sent.reshape(self._symbols, -1) @ channel).ravel()
        return len(outputs[0])
