"""Rayleigh fading in frequency and in time."""

import copy
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.propagation import LIGHT_MPS
from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.simulation.world import complex_normal

Process = Literal["clarke", "sinusoids"]

TAPS = 24
TAP_STEP = 0.25
"""Between taps, in units of the time in which their power falls by 1/e."""
SINUSOIDS = 16
FEWEST_PATHS, MOST_PATHS = 64, 256
EXACT_STEPS = 24
"""Paths are added until each link, on its own, has Clarke's correlation over this many steps."""
BLOCK_ENTRIES = 1 << 18
"""Path amplitudes are drawn for as many users at a time as have this many."""


def subcarrier_offsets_hz(model: ModelSettings, subcarriers: int) -> Array:
    """The subcarriers' frequencies, relative to the carrier."""
    return (np.arange(subcarriers) - (subcarriers - 1) / 2) * model.subcarrier_spacing_khz * 1e3


def tap_responses(model: ModelSettings, subcarriers: int) -> Array:
    """(subcarriers, taps): evenly spaced taps of exponentially falling power, with the model's RMS delay spread."""
    if subcarriers == 1:
        return np.ones((1, 1))
    steps = np.arange(TAPS) * TAP_STEP
    power = np.exp(-steps) / np.exp(-steps).sum()
    delays = steps * model.delay_spread_ns * 1e-9 / np.sqrt(power @ steps**2 - (power @ steps) ** 2)
    offsets_hz = subcarrier_offsets_hz(model, subcarriers)
    return np.sqrt(power) * np.exp(-2j * np.pi * offsets_hz[:, None] * delays)


def doppler_hz(model: ModelSettings) -> float:
    """f_D = v·f/c."""
    return model.speed_mps * model.carrier_ghz * 1e9 / LIGHT_MPS


def path_count(model: ModelSettings) -> int:
    """N evenly spaced directions give the correlation J₀(x) + O(J_N(x)); J_N(x) is under 1e-6 for N > 1.2·x + 16."""
    longest = 2 * math.pi * doppler_hz(model) * model.step_s * EXACT_STEPS
    return min(max(math.ceil(1.2 * longest) + 16, FEWEST_PATHS), MOST_PATHS)


class _Paths(NamedTuple):
    """Those of a block of users."""

    users: slice
    shifts_hz: Array  # (users, paths)
    amplitudes: Array  # (users, paths, taps·antennas)


class Fading:
    """Fading of unit power, (subcarriers, antennas, users), as a function of time alone.

    Each tap is Σ_n a_n·exp(j·2π·f_D·t·cos θ_n), with independent Gaussian amplitudes a_n and N directions θ_n that are
    drawn for each user. Over many users the correlation is Clarke's, J₀(2π·f_D·τ), at every lag τ, for both processes:

    - "clarke" has `path_count` evenly spaced directions, rotated by one random angle. Each single tap is then a
      Gaussian process with that same correlation until 2π·f_D·τ nears N, which is longer than a predictor remembers.
    - "sinusoids" has one random direction in each of 16 sectors. It is cheaper, but a predictor can learn so few.

    At time 0 the paths sum to the taps of users who stand still, which are `start` or else drawn. The paths' amplitudes
    are kept if they fit in `memory_bytes`, and are otherwise drawn again at each call, to the same values.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        model: ModelSettings,
        process: Process,
        shape: tuple[int, int, int],
        memory_bytes: float = math.inf,
        start: Array | None = None,
    ) -> None:
        subcarriers, antennas, users = shape
        self._responses = tap_responses(model, subcarriers)
        self._start = complex_normal(rng, self._responses.shape[1], antennas, users) if start is None else start
        self._rng, self._doppler_hz = rng, doppler_hz(model)
        self._count = path_count(model) if process == "clarke" else SINUSOIDS
        self._draw = self._evenly_spaced_paths if process == "clarke" else self._paths_in_sectors
        self._keeps = self._start.nbytes * self._count <= memory_bytes
        self._kept: list[_Paths] = []

    def at(self, seconds: float) -> Array:
        taps = self._start
        if self._doppler_hz and seconds:
            if self._keeps and not self._kept:
                self._kept = list(self._draw())
            taps = np.empty_like(self._start)
            for users, shifts_hz, amplitudes in self._kept or self._draw():
                sums = np.exp(2j * np.pi * seconds * shifts_hz)[:, None] @ amplitudes
                taps[..., users] = sums[:, 0].T.reshape(*taps.shape[:2], -1)
        return np.dot(self._responses, taps.reshape(len(taps), -1)).reshape(-1, *taps.shape[1:])

    def _evenly_spaced_paths(self) -> Iterator[_Paths]:
        rng, count = copy.deepcopy(self._rng), self._count
        *_, all_users = self._start.shape
        links = self._start.size // all_users
        fractions, block = rng.random((all_users, 1)), max(BLOCK_ENTRIES // (count * links), 1)
        for first in range(0, all_users, block):
            users = slice(first, first + block)
            yield self._paths(users, fractions[users], complex_normal(rng, len(fractions[users]), count, links))

    def _paths_in_sectors(self) -> Iterator[_Paths]:
        rng, count = copy.deepcopy(self._rng), self._count
        *_, users = self._start.shape
        gaussians = complex_normal(rng, count, self._start.size // users, users)
        yield self._paths(slice(None), rng.random((count, users)).T, gaussians.transpose(2, 0, 1))

    def _paths(self, users: slice, fractions: Array, gaussians: Array) -> _Paths:
        """`fractions` places each direction within its 1/N of the circle. `gaussians` have a variance of 1."""
        count, start = self._count, self._start.reshape(-1, self._start.shape[2]).T
        amplitudes = np.divide(gaussians, math.sqrt(count), order="C")
        amplitudes += start[users, None] / count - amplitudes.mean(1, keepdims=True)
        return _Paths(users, self._doppler_hz * np.cos(2 * np.pi * (np.arange(count) + fractions) / count), amplitudes)
