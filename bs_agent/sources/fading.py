"""Rayleigh fading in frequency and in time."""

import math
from collections.abc import Iterator

import numpy as np

from vhetnet.bs_agent.sources.propagation import LIGHT_MPS
from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.model import ChannelModel

TAPS = 24
TAP_STEP = 0.25
"""Between taps, in units of the time in which their power falls by 1/e."""
FEWEST_PATHS, MOST_PATHS = 64, 256
EXACT_STEPS = 24
"""Paths are added until each link, on its own, has Clarke's correlation over this many steps."""
BLOCK_ENTRIES = 1 << 18
"""Path amplitudes are drawn for as many users at a time as have this many."""


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Circular Gaussian entries of variance 1."""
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


def doppler_hz(model: ChannelModel) -> float:
    """f_D = v·f/c."""
    return model.speed_mps * model.carrier_ghz * 1e9 / LIGHT_MPS


def path_count(model: ChannelModel) -> int:
    """N evenly spaced directions give the correlation J₀(x) + O(J_N(x)); J_N(x) is under 1e-6 for N > 1.2·x + 16."""
    longest = 2 * math.pi * doppler_hz(model) * model.step_s * EXACT_STEPS
    return min(max(math.ceil(1.2 * longest) + 16, FEWEST_PATHS), MOST_PATHS)


class Fading:
    """Fading of unit power, (subcarriers, antennas, users), as a function of time alone.

    Each tap is Σ_n a_n·exp(j·2π·f_D·t·cos θ_n), with independent Gaussian amplitudes a_n and N evenly spaced directions
    θ_n, turned by a random angle for each user. Over those angles the correlation is Clarke's, J₀(2π·f_D·τ), at every
    lag τ. For any one angle the tap is a Gaussian process with that same correlation until 2π·f_D·τ nears N. So within
    a predictor's memory it cannot be told from true Clarke fading, as a short sum of sinusoids can.

    At time 0 the paths sum to the channel of users who stand still. Their amplitudes are kept if they fit in
    `memory_bytes`, and are otherwise drawn again at each call, to the same values.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        model: ChannelModel,
        subcarriers: int,
        antennas: int,
        users: int,
        memory_bytes: float = math.inf,
    ) -> None:
        self._responses = tap_responses(model, subcarriers)
        self._start = complex_normal(rng, self._responses.shape[1], antennas, users)
        self._moving = model.speed_mps > 0
        if not self._moving:
            return
        self._paths, self._seed = path_count(model), int(rng.integers(2**63))
        self._turn = rng.random((users, 1))
        self._doppler_hz = doppler_hz(model)
        self._keeps = self._start.nbytes * self._paths <= memory_bytes
        self._kept: list[tuple[slice, Array, Array]] = []

    def at(self, seconds: float) -> Array:
        taps = self._start
        if self._moving and seconds:
            if self._keeps and not self._kept:
                self._kept = list(self._draw_paths())
            taps = np.empty_like(self._start)
            for users, shifts_hz, amplitudes in self._kept or self._draw_paths():
                sums = np.exp(2j * np.pi * seconds * shifts_hz)[:, None] @ amplitudes
                taps[..., users] = sums[:, 0].T.reshape(*taps.shape[:2], -1)
        return np.tensordot(self._responses, taps, 1)

    def _draw_paths(self) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of users, each with its Doppler shifts (users, paths) and amplitudes (users, paths, taps·antennas)."""
        rng, paths = np.random.default_rng(self._seed), self._paths
        start = self._start.reshape(-1, self._start.shape[2]).T
        step = max(BLOCK_ENTRIES // (paths * start.shape[1]), 1)
        for first in range(0, len(start), step):
            users = slice(first, first + step)
            amplitudes = complex_normal(rng, len(start[users]), paths, start.shape[1]) / math.sqrt(paths)
            amplitudes += start[users, None] / paths - amplitudes.mean(1, keepdims=True)
            directions = 2 * np.pi * (np.arange(paths) + self._turn[users]) / paths
            yield users, self._doppler_hz * np.cos(directions), amplitudes
