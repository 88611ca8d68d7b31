"""Scoring committed beams: the stations' parts of what the users receive, added up and decoded."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import joined, numbered, off_diagonal_power
from vhetnet.common.maths.sinr import spectral_efficiency
from vhetnet.common.radio.mcs import SCHEMES, delivered_se
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.radio import RadioSettings
from vhetnet.common.simulation.world import seeded_rng
from vhetnet.common.wire.messages import Evaluation, widened
from vhetnet.coordinator.records.epoch_record import SinrKind
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.roster.serving import ServingMap
from vhetnet.coordinator.scoring.receiver import Reception, layer_sinr, reception_of

PHASE_DRAWS = 200
AMPLITUDES_AT_ONCE = 1 << 14
"""Draws of the phases are scored together up to this many amplitudes, which stay in the cache."""
MOST_EXACT_AMPLITUDES = 1 << 22
"""The amplitudes of all stations and subcarriers that are scored exactly by default. That many take 64 MiB."""


class Throughput(NamedTuple):
    """What each layer carries, (subcarriers, layers). Under phase error, each array is a mean over the draws."""

    se: Array  # Shannon's
    delivered_se: Array  # that of the layer's MCS; 0 unless the radio has a bandwidth, as are the next two
    decoded: Array  # 1 where the layer meets the lowest MCS
    at_top_mcs: Array  # 1 where it meets the highest

    @classmethod
    def of(cls, sinr: Array, radio: RadioSettings) -> Self:
        se = spectral_efficiency(sinr)
        if radio.bandwidth_mhz is None:
            nothing = np.zeros(se.shape)
            return cls(se, nothing, nothing, nothing)
        delivered = delivered_se(sinr, radio.top_mcs)
        return cls(se, delivered, 1.0 * (delivered > 0), 1.0 * (delivered == SCHEMES[radio.top_mcs].se))


class Score(NamedTuple):
    """Arrays are (subcarriers, layers). With several frames, the first axis has each frame's subcarriers in turn."""

    throughput: Throughput
    surrogate_sinr: Array
    reached: Array
    power: Sequence[Array]  # for each station and each layer that it sends, in W
    serving: ServingMap
    kind: SinrKind
    frames: int

    @property
    def se(self) -> Array:
        return self.throughput.se

    @property
    def links_in_use(self) -> Array:
        """A mask of the links on which anything is sent."""
        return np.concatenate([own.any(0) for own in self.power])


def wants_far_power(scenario: Scenario, members: Sequence[Member]) -> bool:
    """Whether what a station leaks to the users that it does not serve is added as power, and not as amplitudes.

    Each station's own part stays exact. What is lost is the far stations' interference with each other, of mean 0.
    """
    if all(member.terms.users_per_station is None for member in members):
        return False
    if scenario.neighbours.evaluation != "auto":
        return scenario.neighbours.evaluation == "far-power"
    if any(member.draws_some_links(scenario.layers) for member in members):
        return True
    amplitudes = sum(member.hello.subcarriers * member.hello.users * member.served_users for member in members)
    return amplitudes > MOST_EXACT_AMPLITUDES and any(member.served_users < member.hello.users for member in members)


def score(
    scenario: Scenario, members: Sequence[Member], replies: Sequence[Evaluation], serving: ServingMap, frames: int = 1
) -> Score:
    """Add up the stations' evaluations, each of which covers `frames` frames."""
    antennas = scenario.user_antennas
    terms, impairment = _terms_of(replies, serving, antennas), _impairment(replies, serving, antennas)
    if (rotations := _phase_rotations(scenario, members)) is None:
        throughput = Throughput.of(layer_sinr(terms.received(), impairment), scenario.radio)
    else:
        throughput = _mean_over_phases(terms, rotations, impairment, scenario.radio)
    signal, leakage, reached = terms.summed_by_station()
    interference = 1 + leakage + impairment.diagonal(0, 2, 3).real.reshape(leakage.shape)
    power = [reply.power for reply in replies]
    return Score(throughput, signal**2 / interference, reached, power, serving, _sinr_kind(replies), frames)


def _terms_of(replies: Sequence[Evaluation], serving: ServingMap, antennas: int) -> "_Terms":
    if serving.dense:
        return _FullTerms(replies, antennas)
    everyone = np.arange(serving.users)
    if serving.links >= serving.users and all(np.array_equal(own, everyone) for own in _rows(replies, serving)):
        return _ColumnTerms(replies, serving, antennas)
    return _SparseTerms(replies, serving, antennas)


def _mean_over_phases(terms: "_Terms", rotations: Array, impairment: Array, radio: RadioSettings) -> Throughput:
    subcarriers, users, antennas, _ = impairment.shape
    together = max(AMPLITUDES_AT_ONCE // (subcarriers * (users * antennas) ** 2), 1)
    sums = np.zeros((len(Throughput._fields), subcarriers, users * antennas))
    for first in range(0, len(rotations), together):
        draws = rotations[first : first + together]
        sinr = layer_sinr(terms.received(draws), np.tile(impairment, (len(draws), 1, 1, 1)))
        for total, drawn in zip(sums, Throughput.of(sinr.reshape(len(draws), subcarriers, -1), radio), strict=True):
            total += drawn.sum(0)
    return Throughput(*(sums / len(rotations)))


def _impairment(replies: Sequence[Evaluation], serving: ServingMap, antennas: int) -> Array:
    """The covariance at each user of all that comes as power: CSI error, far stations' leakage, and distortion."""
    subcarriers, layers = len(replies[0].power), serving.users
    distorted = any(reply.distortion is not None for reply in replies)
    rows = np.zeros((subcarriers, layers, antennas), complex if distorted else float)
    for reply, own in zip(replies, serving.heard, strict=True):
        if reply.distortion is not None:
            rows[:, own] += reply.distortion
        for power in (reply.error_power, reply.far_power):
            if power is not None:
                rows[:, own, own % antennas] += power
    return rows.reshape(subcarriers, -1, antennas, antennas)


def _phase_rotations(scenario: Scenario, members: Sequence[Member]) -> Array | None:
    """(draws, agents): one Gaussian angle per site and draw, the same on all its antennas and subcarriers.

    It is None if no station has a phase error.
    """
    cooperation = scenario.cooperation
    spreads = np.radians([cooperation.agent(member.name).phase_error_deg for member in members])
    if not spreads.any():
        return None
    clocks = [cooperation.sites[cooperation.site_number(member.name)].stations[0].name for member in members]
    angles = [seeded_rng(scenario.seed, "phase", clock).standard_normal(PHASE_DRAWS) for clock in clocks]
    return np.exp(1j * spreads * np.transpose(angles))


def _sinr_kind(replies: Sequence[Evaluation]) -> SinrKind:
    if any(reply.far_power is not None for reply in replies):
        return "estimated"
    return "expected" if any(reply.error_power is not None for reply in replies) else "true"


class _FullTerms:
    """The stations' amplitudes where each sends every layer and knows what every user receives of it."""

    def __init__(self, replies: Sequence[Evaluation], user_antennas: int) -> None:
        self._amplitudes = [widened(reply.amplitudes) for reply in replies]
        self._user_antennas = user_antennas

    def received(self, rotations: Array | None = None) -> Reception:
        """Add the stations' terms coherently. With `rotations`, the result has each draw's subcarriers in turn."""
        total = _sum(self._amplitudes) if rotations is None else rotations @ self._row_for_each_station
        return reception_of(total.reshape(-1, *self._amplitudes[0].shape[1:]), self._user_antennas)

    def summed_by_station(self) -> tuple[Array, Array, Array]:
        """Σ_b s_b and Σ_b I_b, as the surrogate SINR has them, and a mask of the layers that arrive at all."""
        own = np.array([amplitudes.diagonal(0, 1, 2) for amplitudes in self._amplitudes])
        leakage = _sum([off_diagonal_power(amplitudes) for amplitudes in self._amplitudes])
        return np.add.reduce(own.real), leakage, np.logical_or.reduce(own != 0)

    @cached_property
    def _row_for_each_station(self) -> Array:
        return np.array(self._amplitudes).reshape(len(self._amplitudes), -1)


def _sum(arrays: Sequence[Array]) -> Array:
    total = arrays[0].copy()
    for array in arrays[1:]:
        total += array
    return total


def _rows(replies: Sequence[Evaluation], serving: ServingMap) -> list[Array]:
    """For each station, the user of each row of its amplitudes."""
    each = zip(replies, serving.heard, serving.served, strict=True)
    return [heard if reply.far_power is None else served for reply, heard, served in each]


class _PartialTerms:
    """The same for stations that send some layers each."""

    def __init__(self, replies: Sequence[Evaluation], serving: ServingMap, antennas: int) -> None:
        self._replies, self._layers, self._antennas = replies, serving.users, antennas
        self._served, self._rows = serving.served, _rows(replies, serving)

    def summed_by_station(self) -> tuple[Array, Array, Array]:
        signal, leakage = np.zeros((2, len(self._replies[0].power), self._layers))
        row_of_user = np.empty(self._layers, int)
        for reply, rows, served in zip(self._replies, self._rows, self._served, strict=True):
            row_of_user[rows], amplitudes = np.arange(len(rows)), widened(reply.amplitudes)
            among_served, leaked = amplitudes.take(row_of_user[served], 1), np.vecdot(amplitudes, amplitudes).real
            leaked[:, row_of_user[served]] = off_diagonal_power(among_served)
            signal[:, served] += among_served.diagonal(0, 1, 2).real
            leakage[:, rows] += leaked
        return signal, leakage, signal != 0


class _ColumnTerms(_PartialTerms):
    """Each station has a row for every user, in the run's order, so it adds whole columns to one matrix."""

    def received(self, rotations: Array | None = None) -> Reception:
        draws, subcarriers = 1 if rotations is None else len(rotations), len(self._replies[0].power)
        by_layer = np.zeros((draws, subcarriers, self._layers, self._layers), complex)
        for station, (reply, served) in enumerate(zip(self._replies, self._served, strict=True)):
            columns = reply.amplitudes.mT
            by_layer[:, :, served] += (
                columns if rotations is None else np.multiply.outer(rotations[:, station], columns)
            )
        return reception_of(np.ascontiguousarray(by_layer.reshape(-1, self._layers, self._layers).mT), self._antennas)


class _SparseTerms(_PartialTerms):
    """For any rows, in memory that does not grow with the users squared.

    Each amplitude is one station's term of what one antenna receives of one layer. Terms are added up by pair, which
    is a user and a layer that reaches it.
    """

    def __init__(self, replies: Sequence[Evaluation], serving: ServingMap, antennas: int) -> None:
        super().__init__(replies, serving, antennas)
        rows = self._rows
        key_type = np.min_scalar_type(self._layers**2 // antennas)
        keys = [
            ((own[:, None] // antennas) * self._layers + served).astype(key_type).ravel()
            for own, served in zip(rows, serving.served, strict=True)
        ]
        self._terms_of_station = [len(own) for own in keys]
        pairs, self._slot_of_term = numbered(np.concatenate(keys))
        if antennas > 1:
            antenna = [np.repeat(own % antennas, len(served)) for own, served in zip(rows, serving.served, strict=True)]
            self._slot_of_term = self._slot_of_term * antennas + np.concatenate(antenna)
        self._user, layer = np.divmod(pairs.astype(int), self._layers)
        self._own_pairs = np.flatnonzero(layer // antennas == self._user)
        self._own_user, self._own_layer = np.divmod(layer[self._own_pairs], antennas)

    def received(self, rotations: Array | None = None) -> Reception:
        if rotations is None:
            return self._received(None)
        return joined([self._received(draw) for draw in rotations])

    def _received(self, rotations: Array | None) -> Reception:
        antennas, users = self._antennas, self._layers // self._antennas
        own, interference = np.zeros((2, len(self._replies[0].power), users, antennas, antennas), complex)
        rotation_of_term, mine = (
            None if rotations is None else np.repeat(rotations, self._terms_of_station),
            self._own_pairs,
        )
        for subcarrier, terms in enumerate(self._by_subcarrier()):
            if rotation_of_term is not None:
                terms *= rotation_of_term
            real, imag = self._by_pair(terms.real), self._by_pair(terms.imag)
            own[subcarrier, self._own_user, :, self._own_layer] = real[mine] + 1j * imag[mine]
            real[mine] = imag[mine] = 0
            for a, b in np.ndindex(antennas, antennas):
                entry = interference[subcarrier, :, a, b]
                entry.real = self._by_user(real[:, a] * real[:, b] + imag[:, a] * imag[:, b])
                if a != b:
                    entry.imag = self._by_user(imag[:, a] * real[:, b] - real[:, a] * imag[:, b])
        return Reception(own, interference)

    def _by_user(self, pairs: Array) -> Array:
        return np.bincount(self._user, pairs, self._layers // self._antennas)

    def _by_subcarrier(self) -> Iterable[Array]:
        for subcarrier in range(len(self._replies[0].power)):
            yield np.concatenate([widened(reply.amplitudes[subcarrier]).ravel() for reply in self._replies])

    def _by_pair(self, terms: Array) -> Array:
        """(pairs, user antennas)."""
        return np.bincount(self._slot_of_term, terms, len(self._user) * self._antennas).reshape(-1, self._antennas)


_Terms = _FullTerms | _ColumnTerms | _SparseTerms
