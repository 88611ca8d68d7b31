"""Scoring the beams of stations that serve some users each, in memory that does not grow with users squared."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common.maths.batch import Array, squared
from vhetnet.common.maths.utility import spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Evaluation, widened
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.neighbourhoods import Neighbourhoods
from vhetnet.coordinator.scoring.evaluation import Score, phase_rotations, sinr_kind

MOST_EXACT_AMPLITUDES = 1 << 22
"""Over all stations and subcarriers. That many take 64 MiB."""


def wants_far_power(scenario: Scenario, members: Sequence[Member]) -> bool:
    """Whether what a station leaks to the users that it does not serve is added as power, and not as amplitudes.

    Each station's own part stays exact. What is lost is the far stations' interference with each other, of mean 0.
    """
    if scenario.users_per_station is None or scenario.neighbours.evaluation != "auto":
        return scenario.users_per_station is not None and scenario.neighbours.evaluation == "far-power"
    amplitudes = sum(member.hello.subcarriers * member.hello.users * member.served_users for member in members)
    return amplitudes > MOST_EXACT_AMPLITUDES and any(member.served_users < member.hello.users for member in members)


def score_neighbourhoods(
    scenario: Scenario, members: Sequence[Member], replies: Sequence[Evaluation], neighbourhoods: Neighbourhoods
) -> Score:
    pairs = _Pairs(replies, neighbourhoods, scenario.users)
    noise_and_more = np.ones((len(replies[0].amplitudes), scenario.users))
    for reply, heard in zip(replies, neighbourhoods.heard, strict=True):
        for power in (reply.error_power, reply.far_power):
            if power is not None:
                noise_and_more[:, heard] += power
    rotations = phase_rotations(scenario, members)
    se, surrogate = np.zeros_like(noise_and_more), np.zeros_like(noise_and_more)
    reached = np.zeros(se.shape, bool)
    for subcarrier, noise in enumerate(noise_and_more):
        amplitudes = np.concatenate([widened(reply.amplitudes[subcarrier]).ravel() for reply in replies])
        signal, leakage = pairs.summed_by_station(amplitudes)
        surrogate[subcarrier], reached[subcarrier] = signal**2 / (noise + leakage), signal != 0
        for rotation in rotations:
            wanted, unwanted = pairs.received(amplitudes * np.repeat(rotation, pairs.terms_of_station))
            se[subcarrier] += spectral_efficiency(wanted / (noise + unwanted)) / len(rotations)
    return Score(se, surrogate, reached, [reply.power.sum(0) for reply in replies], sinr_kind(replies))


class _Pairs:
    """Each amplitude in the replies is one station's term of what a user receives of a stream: of one pair."""

    def __init__(self, replies: Sequence[Evaluation], neighbourhoods: Neighbourhoods, users: int) -> None:
        keys = [
            ((heard if reply.far_power is None else served)[:, None] * users + served).astype(np.int32).ravel()
            for reply, heard, served in zip(replies, neighbourhoods.heard, neighbourhoods.users, strict=True)
        ]
        self._users, self.terms_of_station = users, [len(own) for own in keys]
        pairs, self._pair_of_term = np.unique(np.concatenate(keys), return_inverse=True)
        self._receiver, stream = np.divmod(pairs, users)
        self._wanted = self._receiver == stream

    def received(self, amplitudes: Array) -> tuple[Array, Array]:
        """Each user's power of its own stream and of the others', with the stations' terms added coherently."""
        power = self._by_pair(amplitudes.real) ** 2 + self._by_pair(amplitudes.imag) ** 2
        return self._by_user(power, self._wanted), self._by_user(power, ~self._wanted)

    def summed_by_station(self, amplitudes: Array) -> tuple[Array, Array]:
        """Σ_b s_b and Σ_b I_b, as the surrogate SINR has them."""
        signal, power = self._by_pair(amplitudes.real), self._by_pair(squared(amplitudes))
        return self._by_user(signal, self._wanted), self._by_user(power, ~self._wanted)

    def _by_pair(self, terms: Array) -> Array:
        return np.bincount(self._pair_of_term, terms)

    def _by_user(self, values: Array, pairs: Array) -> Array:
        return np.bincount(self._receiver[pairs], values[pairs], self._users)
