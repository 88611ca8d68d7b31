"""One epoch's channel at a station, scaled so that the noise and the budget are both 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vhetnet.common.errors import InputError
from vhetnet.common.limits import MAX_SNR
from vhetnet.common.maths.batch import Array, adjoint, squared, within_budget
from vhetnet.common.maths.steering import Channel, error_variance, prepare
from vhetnet.common.wire.messages import Evaluation, Welcome

LEAST_SNR = 1e-25
"""A user whose SNR from this station is lower counts as not reached."""


class Snapshot(NamedTuple):
    """A channel (subcarriers, antennas, users) such that a user receives hᴴw."""

    estimate: Array
    truth: Array | None = None  # known only in simulation
    age_s: float | None = None  # since a live source last had news


def designed_subcarriers(subcarriers: int, group: int) -> list[int]:
    """The middle subcarrier of each group: the one whose beams the whole group uses."""
    return [(first + min(first + group, subcarriers) - 1) // 2 for first in range(0, subcarriers, group)]


class Site:
    """G = √(P/σ²)·H and V = W/√P, where P is one subcarrier's equal share of the station's power."""

    def __init__(self, snapshot: Snapshot, terms: Welcome) -> None:
        self.terms, self._snapshot = terms, snapshot
        self.subcarriers, self.antennas, self.users = snapshot.estimate.shape
        self._watts = 10 ** (terms.power_dbm / 10 - 3) / self.subcarriers
        self._scale = np.sqrt(self._watts / 10 ** (terms.noise_dbm / 10 - 3))
        designed = designed_subcarriers(self.subcarriers, terms.subcarrier_group)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = snapshot.estimate[designed] * self._scale
            snr = squared(matrix).sum(1, keepdims=True)
        if not snr.max() < MAX_SNR:
            raise InputError("the channel gives an SNR over 250 dB; check its units, power_dbm and noise_dbm")
        self.matrix = matrix * (snr > LEAST_SNR)
        self.lanes = len(designed)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """A thin QR of G. Optimal beams lie in the span of Q, so from here on no cost depends on the antennas."""
        return np.linalg.qr(self.matrix)

    @cached_property
    def channel(self) -> Channel:
        """What the local solvers work on: R, or G itself where that is no larger."""
        matrix = self.factors[1] if self.antennas > self.users else self.matrix
        robust = self.terms.robust and self.terms.csi_error_db is not None
        return prepare(matrix, error_variance(matrix, self.antennas, self.terms.csi_error_db) if robust else None)

    def at_antennas(self, beams: Array) -> Array:
        """Beams for `channel` as beams for G."""
        return self.factors[0] @ beams if self.antennas > self.users else beams

    def on_all_subcarriers(self, beams: Array) -> Array:
        """Repeat each lane over its group. Whatever the coordinator asked for, the budget is kept."""
        return within_budget(beams)[np.arange(self.subcarriers) // self.terms.subcarrier_group]

    def in_watts(self, beams: Array) -> Array:
        return beams * np.sqrt(self._watts)

    def evaluation(self, beams: Array) -> Evaluation:
        """What the users receive from this station: on the true channel if it is known, else in expectation."""
        estimate, truth = self._snapshot.estimate, self._snapshot.truth
        matrix = (estimate if truth is None else truth) * self._scale
        power, error_power = squared(beams).sum(1), None
        if truth is None and self.terms.csi_error_db is not None:
            error_power = error_variance(matrix, self.antennas, self.terms.csi_error_db) * power.sum(1, keepdims=True)
        return Evaluation(amplitudes=adjoint(matrix) @ beams, power=power * self._watts, error_power=error_power)
