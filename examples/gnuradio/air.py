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

    No conjugate appears here, so the scenario's convention is "hx". `times_s` says when each frame is sent.
    """

    def __init__(self, fading: ClarkeFading, symbols: int, times_s: NDArray) -> None:
        antennas, users = fading.at(0).shape
        super().__init__("air", [(np.complex64, symbols * antennas), np.int32], [(np.complex64, symbols * users)])
        self._fading, self._symbols, self._times_s = fading, symbols, times_s

    def work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        for sent, number, received in zip(*inputs, outputs[0], strict=False):
            channel = self._fading.at(self._times_s[max(number, 0)]).astype(np.complex64)
            received[:] = (sent.reshape(self._symbols, -1) @ channel).ravel()
        return len(outputs[0])


class Amplifiers(gr.sync_block):
    """Frames of antenna samples in and out. Each antenna adds noise of its own, at EVM² times its power."""

    def __init__(self, antennas: int, pilots: int, data: int, evm_percent: float, rng: np.random.Generator) -> None:
        frame = np.complex64, (pilots + data) * antennas
        super().__init__("amplifiers", [frame], [frame])
        self._antennas, self._pilots, self._evm, self._rng = antennas, pilots, evm_percent / 100, rng

    def work(self, inputs: list[NDArray], outputs: list[NDArray]) -> int:
        for clean, distorted in zip(inputs[0], outputs[0], strict=False):
            distorted[:] = clean
            for part in np.split(distorted.reshape(-1, self._antennas), [self._pilots]):  # each has its own power
                noise = self._rng.standard_normal((*part.shape, 2)) @ np.array([1, 1j])
                part += self._evm * np.sqrt((np.abs(part) ** 2).mean(0) / 2) * noise
        return len(outputs[0])
