"""One epoch's channel at a station, scaled so that the noise and the budget are both 1."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.local.sectors import Sector, Sectors
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_SNR
from vhetnet.common.maths.batch import adjoint_product, column_power, lanes_first, squared
from vhetnet.common.maths.denoising import denoised
from vhetnet.common.maths.steering import ScaledChannel, prepare
from vhetnet.common.maths.subcarriers import designed_subcarriers
from vhetnet.common.radio.transmitter import Transmitter, design_error_db
from vhetnet.common.wire.messages import Evaluation, Welcome

LEAST_SNR = 1e-25
"""A user whose SNR from this station is lower counts as not reached."""


class Snapshot(NamedTuple):
    """A channel (subcarriers, antennas, users) such that a user receives hᴴw."""

    estimate: Array
    truth: Array | None = None  # known only in simulation
    age_s: float | None = None  # since a live source last had news
    error: Array | None = None  # ([sectors,] users): the variance at one antenna of an MMSE estimate's error


class Arrangement(NamedTuple):
    """What the coordinator has chosen for an epoch."""

    columns: Array | None = None  # of the users to serve, in the order of the messages; None for all, as they stand
    subcarriers: Array | None = None  # the one to solve in each group; None for the middle one


def units(terms: Welcome, subcarriers: int) -> tuple[float, float]:
    """P, one subcarrier's equal share of the station's power in W, and √(P/σ²)."""
    watts = 10 ** (terms.power_dbm / 10 - 3) / subcarriers
    return watts, math.sqrt(watts / 10 ** (terms.noise_dbm / 10 - 3))


def as_trusted(estimate: Array, sectors: Sectors, most_error: Array | float = np.inf) -> Array:
    """The part of an estimate that a design may rely on, which is all of it unless the terms have `denoise`."""

    def trusted(sector: Sector) -> Array:
        own, error_db = estimate[:, sector.rows], sector.terms.csi_error_db
        return own if error_db is None else denoised(own, error_db, most_error)

    return sectors.by_rows(trusted) if sectors.all[0].terms.denoise else estimate


class LocalChannel:
    """G = √(P/σ²)·H and V = W/√P, where P is one subcarrier's equal share of the station's power.

    `users` counts those that the station serves, and the last axis of `matrix` and of all beams is theirs.
    """

    def __init__(self, snapshot: Snapshot, terms: Welcome, arrangement: Arrangement | None = None) -> None:
        self.terms, self.snapshot = terms, snapshot
        self.columns, self._chosen = arrangement or Arrangement()
        self.subcarriers, self.antennas, heard = snapshot.estimate.shape
        self.users = heard if self.columns is None else len(self.columns)
        self.lanes = -(-self.subcarriers // terms.subcarrier_group)
        self.sectors = Sectors(terms, self.subcarriers, self.antennas)
        self.budgets, self.band = self.sectors.budgets, self.sectors.budgets.band
        self._watts, self._scale = units(terms, self.subcarriers)
        self.root_watts = math.sqrt(self._watts)
        """√P, which turns V into W."""
        # Their product is G, for all users that the station hears.
        self._estimate, self._factor = self.sectors.at_own_power(snapshot.estimate), self._scale
        if not self._estimate.flags.c_contiguous:  # a view of a caller's array, which one pass transposes and scales
            self._estimate, self._factor = lanes_first(self._estimate.transpose(1, 2, 0), self._scale), 1.0
        self.snr = column_power(self._estimate, self._factor**2)
        """‖g_u‖², (subcarriers, every user that the station hears)."""
        self._link_error = None if snapshot.error is None else self.sectors.link_error(snapshot.error) * self._scale**2
        if self._link_error is not None:  # an MMSE estimate lacks the power of its error
            self.snr = self.snr + np.dot(self.budgets.sector_antennas, np.atleast_2d(self._link_error))
        if not self.snr.max() < MAX_SNR:
            raise InputError("the channel gives an SNR over 250 dB; check its units, power_dbm and noise_dbm")
        self._reached = self.snr > LEAST_SNR
        self.empty: Array = (
            np.zeros(self.subcarriers, bool) if self._reached.all() else ~np.logical_or.reduce(self._reached, 1)
        )
        """A mask of the subcarriers that reach nobody, such as guard bands and DC."""
        # Several limits take the optimal beams out of the span of the channel.
        self._reduced = self.antennas > self.users and self.budgets.is_single

    @cached_property
    def designed(self) -> Array:
        """The subcarrier that each lane solves."""
        if self._chosen is None:
            return designed_subcarriers(self.subcarriers, self.terms.subcarrier_group)
        return self._chosen

    @cached_property
    def matrix(self) -> Array:
        """G, (lanes, antennas, users). Do not write to it."""
        estimate, reached = self._served(self._estimate), self._served(self._reached)
        if self.lanes < self.subcarriers:
            estimate, reached = estimate[self.designed], reached[self.designed]
        if not reached.all():
            return as_trusted(estimate * np.where(reached, self._factor, 0)[:, None], self.sectors)
        return as_trusted(estimate * self._factor, self.sectors)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """A thin QR of G. Optimal beams lie in the span of Q, so from here on no cost depends on the antennas."""
        return np.linalg.qr(self.matrix)

    @cached_property
    def channel(self) -> ScaledChannel:
        """What the local solvers work on: R, or G itself where that is no larger."""
        matrix = self.factors[1] if self._reduced else self.matrix
        error = self.sectors.error(matrix, design_error_db)
        if self.link_error is not None:
            of_links = self.link_error[None].repeat(self.lanes, 0)
            error = of_links if error is None else error + of_links
        return prepare(matrix, error)

    @property
    def link_error(self) -> Array | None:
        """The error that the source states for the served users' estimates, as a robust design allows for it."""
        return self._served(self._link_error) if self.terms.robust and self._link_error is not None else None

    def mean_gains(self) -> Array:
        """f_u: each sector's gain per antenna to each user that it hears, as a mean over the subcarriers in use."""
        in_use = max(1, int(np.count_nonzero(~self.empty)))
        gains = self.sectors.mean_gains(self._estimate).sum(0) * (self._factor**2 / in_use)
        return gains if self._link_error is None else gains + self._link_error

    def at_antennas(self, beams: Array) -> Array:
        """Beams for `channel` as beams for G."""
        return self.factors[0] @ beams if self._reduced else beams

    def on_all_subcarriers(self, beams: Array) -> Array:
        """Repeat each lane over its group, but for the empty subcarriers, on which nothing is sent.

        Whatever the coordinator asked for, the power limit is kept, and the weights are such as the radio can hold.
        """
        spread = self.sectors.as_loaded(self.budgets.within(beams), self.root_watts)
        if self.lanes < self.subcarriers:
            spread = spread[np.arange(self.subcarriers) // self.terms.subcarrier_group]
        return np.where(self.empty[:, None, None], 0, spread) if self.empty.any() else spread

    def evaluation(self, beams: Array, later: Array | None = None, far_power: bool = False) -> Evaluation:
        """What the users receive from this station: on the true channel if it is known, else in expectation.

        `later` stands in for the epoch's channel. With `users_per_station` there is a row for every user that the
        station hears, in its own order. With `far_power` as well, only those that it serves get a row of amplitudes.
        """
        truth = self.snapshot.truth
        other = truth if later is None else later
        channel, factor = (
            (self._estimate, self._factor) if other is None else (self.sectors.at_own_power(other), self._scale)
        )
        row_of_layer = np.arange(self.users)
        if self.terms.users_per_station is None:
            channel = self._served(channel)
        elif self.columns is not None:
            row_of_layer = self.columns
        transmitter, amplitude = Transmitter.of(self.terms), factor
        distortion = error_power = leaked = None
        if not transmitter.is_ideal:
            distortion = transmitter.distortion(channel * amplitude, beams, row_of_layer, self.terms.user_antennas)
            amplitude *= transmitter.coherent_gain
        amplitudes, watts = (
            adjoint_product(channel, beams, amplitude),
            column_power(self.sectors.at_own_power(beams), self._watts),
        )
        if truth is None and (error := self.sectors.error(channel, lambda terms: terms.csi_error_db)) is not None:
            error_power = self.budgets.error_power(error, beams) * factor**2
        if far_power and self.terms.users_per_station is not None:
            leaked, amplitudes = squared(amplitudes).sum(2).astype(np.float32), amplitudes[:, row_of_layer]
            leaked[:, row_of_layer] = 0
        return Evaluation(
            amplitudes=amplitudes, power=watts, error_power=error_power, far_power=leaked, distortion=distortion
        )

    def _served(self, values: Array) -> Array:
        return values if self.columns is None else values.take(self.columns, -1)
