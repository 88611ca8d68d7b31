"""From the channels that the stations disclose to the joint solvers' network, and from its beams back to theirs."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.steering import prepare, zero_forcing
from vhetnet.common.radio.transmitter import Transmitter, design_error_db
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Factor, FullChannel, RoundedFactor, widened
from vhetnet.common.wire.triangles import triangular
from vhetnet.coordinator.epoch.solve import EpochProblem
from vhetnet.coordinator.roster.member import Member
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.phase_error import Coherence, coherence_of
from vhetnet.coordinator.solvers.sparse_network import Cancellation, KnownChannel, SparseNetwork

ROWS_PER_USER_IN_C = 8
"""The compiled kernel takes a dense channel up to this tall in less time than NumPy would need to factor it."""

Disclosure = FullChannel | Factor | RoundedFactor


class Disclosed:
    """It also tells `problem` whom no station reaches. `rounding` is the NMSE that the wire adds, if any counts.

    With `reduce`, a station with more antennas than users enters by the R of its G = QR, since its optimal beams lie
    in the span of Q. With a limit per antenna they do not.
    """

    def __init__(self, problem: EpochProblem, replies: Sequence[Disclosure], reduce: bool, rounding: float = 0) -> None:
        scenario, serving = problem.scenario, problem.serving
        self._problem, self._per_antenna = problem, scenario.power_limit == "antenna"
        self._is_for_targets = isinstance(replies[0], RoundedFactor)
        is_quick = kernel.compiled() and scenario.solver == "native" and scenario.cooperation.is_full
        self._bases: list[Array | None] = []
        self._channels: list[KnownChannel] = []
        reached = np.zeros(problem.weights.shape, bool)
        for member, reply, users in zip(problem.members, replies, serving.served, strict=True):
            basis, matrix = None, _matrix(reply, len(users))
            if (
                reduce
                and not self._per_antenna
                and matrix.shape[1] > len(users) * (ROWS_PER_USER_IN_C if is_quick else 1)
            ):
                basis, matrix = np.linalg.qr(matrix)
            self._bases.append(basis)
            self._channels.append(_known_channel(member, matrix, reply.error, rounding))
            reached[:, users] |= matrix.any(1)
        problem.serve(reached)
        self._rows = [own.matrix.shape[1] for own in self._channels]
        self._sites = np.unique(
            [scenario.cooperation.site_number(each.name) for each in problem.members], return_inverse=True
        )[1]
        # With a limit per antenna each row of a dense network is a budget of its own, and is scaled so that this is 1.
        self._limit = np.repeat(self._rows, self._rows)[:, None] ** -0.5 if self._per_antenna else None

    @cached_property
    def dense(self) -> DenseNetwork:
        """For full cooperation. Leakage targets are agreed station by station, so they count on no common clock."""
        problem, stations = self._problem, np.arange(len(self._rows))
        matrix = np.concatenate([own.matrix for own in self._channels], axis=1)
        error, scatter = (np.stack(each, 1) for each in [*zip(*self._channels, strict=True)][1:])
        starts, owner = np.array([0, *accumulate(self._rows[:-1])]), stations.repeat(self._rows)
        clock_of_row = (clocks := stations if self._is_for_targets else self._sites)[owner]
        coherence = self._coherence(clocks, clock_of_row)
        if coherence is not None:
            matrix = matrix * coherence.signal_share[clock_of_row, None]
        if self._limit is not None:
            matrix, error, scatter = (
                matrix * self._limit,
                *(each[:, owner] * self._limit**2 for each in (error, scatter)),
            )
            starts = owner = np.arange(len(owner))
        band, antennas = problem.objective.band, problem.scenario.user_antennas
        return DenseNetwork(
            matrix, error, problem.weights, starts, owner, coherence, band, scatter if scatter.any() else None, antennas
        )

    @cached_property
    def sparse(self) -> SparseNetwork:
        problem, channels, sites = self._problem, self._channels, self._sites
        scenario, stations = problem.scenario, np.arange(len(channels))
        group = {"station": stations, "site": sites, "network": 0 * stations}[scenario.cooperation.cancel_within]
        cancellations = [Cancellation(group, np.ones(group.max() + 1))]
        if scenario.cooperation.cancel_within == "network" and (coherence := self._coherence(sites, sites)) is not None:
            cancellations = [
                Cancellation(group, np.array([coherence.coherent])),
                Cancellation(sites, coherence.incoherent),
            ]
            shares = coherence.signal_share[sites]
            channels = [own._replace(matrix=own.matrix * share) for own, share in zip(channels, shares, strict=True)]
        band, antennas = problem.objective.band, scenario.user_antennas
        return SparseNetwork(
            channels, problem.serving, cancellations, problem.weights, band, self._per_antenna, antennas
        )

    def local_zero_forcing(self) -> Array:
        """Each station's own regularized zero-forcing, for the dense network and before any scaling to its budgets."""
        return self._for_dense(np.concatenate([zero_forcing(prepare(own.matrix)) for own in self._channels], axis=1))

    def joint_zero_forcing(self) -> Array:
        """The same for regularized zero-forcing over all antennas, with equal power per user."""
        stacked = np.concatenate([own.matrix for own in self._channels], axis=1)
        return self._for_dense(zero_forcing(prepare(stacked), budget=len(self._channels)))

    def of_dense(self, beams: Array) -> list[Array]:
        """The dense network's beams as each station's, for the matrix that it disclosed."""
        beams = beams if self._limit is None else beams * self._limit
        return self._at_antennas([np.ascontiguousarray(own) for own in np.split(beams, np.cumsum(self._rows[:-1]), 1)])

    def of_sparse(self, beams: Array) -> list[Array]:
        return self._at_antennas(self.sparse.for_stations(beams))

    def _at_antennas(self, parts: list[Array]) -> list[Array]:
        return [own if basis is None else basis @ own for basis, own in zip(self._bases, parts, strict=True)]

    def _for_dense(self, beams: Array) -> Array:
        return beams if self._limit is None else beams / self._limit

    def _coherence(self, clock_of_station: Array, clock_of_row: Array) -> Coherence | None:
        scenario: Scenario = self._problem.scenario
        if not scenario.phase_aware:
            return None
        degrees = np.zeros(clock_of_station.max() + 1)
        of_stations = [scenario.cooperation.agent(member.name).phase_error_deg for member in self._problem.members]
        np.maximum.at(degrees, clock_of_station, of_stations)
        if not degrees.any() or len(degrees) == 1:
            return None
        rows = np.split(np.argsort(clock_of_row, kind="stable"), np.cumsum(np.bincount(clock_of_row))[:-1])
        return coherence_of(degrees, list(map(len, rows)))._replace(rows=rows)


def _matrix(reply: Disclosure, users: int) -> Array:
    if isinstance(reply, RoundedFactor):
        return widened(reply.transposed).mT
    return widened(reply.matrix) if isinstance(reply, FullChannel) else triangular(reply.diagonal, reply.upper, users)


def _known_channel(member: Member, matrix: Array, stated_error: Array | None, rounding: float) -> KnownChannel:
    """The errors are 0 where the design takes the estimate and the transmitter as exact."""
    gains, error_db = column_power(matrix) / member.hello.antenna_count, design_error_db(member.terms)
    scattered = Transmitter.of(member.terms).scattered_share if member.terms.robust else 0
    error = gains * (rounding + (0 if error_db is None else max(10 ** (error_db / 10) - scattered, 0)))
    return KnownChannel(matrix, error if stated_error is None else error + stated_error, scattered * gains)
