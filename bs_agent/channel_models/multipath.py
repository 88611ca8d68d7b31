"""A direct ray and clusters of equal mean power, each with a delay of its own, as the standards' models share them.

The standards have unequal clusters of 20 rays each. Ours have one ray, with Gaussian angles and exponential delays of
the drawn spreads. A HAPS link needs only one direction, since its angles spread by about 0.005°.
"""

import numpy as np

from vhetnet.bs_agent.channel_models.fading import Fading
from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
from vhetnet.bs_agent.channel_models.panel import progression
from vhetnet.common.basics.arrays import Array

BLOCK_ENTRIES = 1 << 15
"""The paths are summed for as many users at a time as have this many paths × (antennas + subcarriers)."""


class Multipath:
    """Path 0 is the direct ray, with the share K/(1 + K) of a link's unit power, and the rest are the clusters.

    A cluster stands for many rays that arrive from all around the user. So its gain is Gaussian, is independent at
    each of the user's antennas, and fades in time as `Fading` does. The direct ray's phase follows the distance.
    """

    def __init__(self, links: RadioLinks, clusters: int, k_factor: Array, delay_spread_s: Array) -> None:
        self._links = links
        scattered = 1 / (1 + k_factor)
        self._direct, self._cluster = np.sqrt(1 - scattered), np.sqrt(scattered / clusters)
        # The delays are exponential, and so scaled that the whole profile, with the direct ray, has the spread.
        delays = np.zeros((links.users, 1 + clusters))
        delays[:, 1:] = -np.log1p(-links.own_uniform("delays", clusters).T)
        delays[:, 1:] -= delays[:, 1:].min(1, keepdims=True) * (k_factor == 0)[:, None]
        mean, mean_square = (scattered * (delays[:, 1:] ** n).mean(1) for n in (1, 2))
        self._delays_s = delays * (delay_spread_s / np.sqrt(mean_square - mean**2))[:, None]
        start = np.ascontiguousarray(links.own_gaussian("clusters", links.user_antennas * clusters))[None]
        self._fading = Fading(links.rng, links.settings, links.process, start.shape, links.memory_bytes / 2, start)
        self._keeps = links.settings.moves and 16 * delays.size * links.subcarriers <= links.memory_bytes / 2
        self._kept: dict[int, Array] = {}

    def channel(self, now: Geometry, distance_m: Array, amplitude: Array, directions: Array) -> Array:
        """The sum of the paths for y = Hx, in the links' shape. `directions` are (users, paths or 1, 3)."""
        links = self._links
        subcarriers, antennas, _ = links.shape
        gains = self._gains(now, distance_m) * amplitude[:, None, None]
        channel = np.empty((subcarriers, antennas, links.users, links.user_antennas), complex)
        block = max(BLOCK_ENTRIES // (gains.shape[2] * (antennas + subcarriers)), 1)
        for first in range(0, links.users, block):
            users = slice(first, first + block)
            tones, responses = self._tones(users), links.panel.response(directions[users])
            for antenna, own in enumerate(gains[users].swapaxes(0, 1)):
                if directions.shape[1] == 1:
                    channel[:, :, users, antenna] = (tones * own).sum(2)[:, None] * responses[..., 0]
                else:
                    summed = tones.swapaxes(0, 1) @ (responses * own).transpose(1, 2, 0)
                    channel[:, :, users, antenna] = summed.transpose(1, 2, 0)
        return channel.reshape(links.shape)

    def _gains(self, now: Geometry, distance_m: Array) -> Array:
        """(users, user antennas, paths)."""
        links = self._links
        clusters = self._fading.at(now.seconds)[0].T.reshape(links.users, links.user_antennas, -1)
        direct = self._direct * np.exp(-2j * np.pi * distance_m / links.wavelength_m)
        direct = direct[:, None] * links.at_handsets(now)
        return np.concatenate([direct[..., None], clusters * self._cluster[:, None, None]], axis=2)

    def _tones(self, users: slice) -> Array:
        """exp(−j·2π·f·τ), (subcarriers, users, paths)."""
        if (tones := self._kept.get(users.start)) is None:
            exponents, frequencies = -2j * np.pi * self._delays_s[users], self._links.frequencies_hz
            if len(frequencies) == 1:
                return np.ones((1, *exponents.shape), complex)
            lowest, spacing = frequencies[0], frequencies[1] - frequencies[0]
            tones = progression(np.exp(exponents * lowest), np.exp(exponents * spacing), len(frequencies))
            if self._keeps:
                self._kept[users.start] = tones
        return tones
