"""Scoring committed beams from what the users would receive."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.utility import contribution, spectral_efficiency, totals, true_sinr
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Evaluation, widened
from vhetnet.common.world import stream
from vhetnet.coordinator.records.epoch_record import SinrKind
from vhetnet.coordinator.roster.member import Member

PHASE_DRAWS = 200


class Score(NamedTuple):
    """Arrays are (subcarriers, users)."""

    se: Array  # true; under phase error, the mean over the draws
    surrogate_sinr: Array
    reached: Array
    power: Sequence[Array]  # for each station and each user that it serves, in W over all subcarriers
    kind: SinrKind


def score(scenario: Scenario, members: Sequence[Member], replies: Sequence[Evaluation]) -> Score:
    """Where every station serves every user."""
    amplitudes = np.stack([widened(reply.amplitudes) for reply in replies])
    errors = [0.0 if reply.error_power is None else widened(reply.error_power) for reply in replies]
    signal, interference = totals(np.stack([contribution(*own) for own in zip(amplitudes, errors, strict=True)], 1))
    rotations = phase_rotations(scenario, members)
    error_power, flat = sum(errors), amplitudes.reshape(len(members), -1)
    received = ((rotation @ flat).reshape(amplitudes.shape[1:]) for rotation in rotations)
    se = sum(spectral_efficiency(true_sinr(total, error_power)) for total in received) / len(rotations)
    reached = np.asarray(amplitudes.diagonal(0, 2, 3).any(0))
    power = [reply.power.sum(0) for reply in replies]
    return Score(np.asarray(se), signal**2 / interference, reached, power, sinr_kind(replies))


def phase_rotations(scenario: Scenario, members: Sequence[Member]) -> Array:
    """(draws, stations): one Gaussian offset per station and draw, the same on all its antennas and subcarriers."""
    spreads = np.radians([scenario.station(member.name).phase_error_deg or 0 for member in members])
    if not spreads.any():
        return np.ones((1, len(members)))
    offsets = [stream(scenario.seed, "phase", member.name).standard_normal(PHASE_DRAWS) for member in members]
    return np.exp(1j * spreads * np.transpose(offsets))


def sinr_kind(replies: Sequence[Evaluation]) -> SinrKind:
    if any(reply.far_power is not None for reply in replies):
        return "estimated"
    return "expected" if any(reply.error_power is not None for reply in replies) else "true"
