"""From the channels that the stations disclose to the joint solvers' network, and from its beams back to theirs."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.arrays import Array, every
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.steering import error_variance, prepare, zero_forcing
from vhetnet.common.radio.transmitter import design_error_db
from vhetnet.common.wire.messages import Factor, FullChannel, RoundedFactor, widened
from vhetnet.common.wire.triangles import triangular
from vhetnet.coordinator.epoch.solve import ALL_LANES, EpochProblem
from vhetnet.coordinator.solvers.joint import JointNetwork
from vhetnet.coordinator.solvers.phase_error import Coherence, coherence_of

ROWS_PER_USER_IN_C = 8
"""The compiled kernel takes a channel up to this tall in less time than NumPy would need to factor it."""
ENTRIES_AT_ONCE = 1 << 16
"""Joint zero-forcing takes the lanes in runs of this many entries, so that its steps find them in the cache."""
Disclosure = FullChannel | Factor | RoundedFactor


class Disclosed:
    """`network` is the problem. It also tells `problem` whom no station reaches.

    With `reduce`, a station with more antennas than users enters by the R of its G = QR, since its optimal beams lie
    in the span of Q. With a limit per antenna they do not. Each row is then a budget of its own, and is scaled so that
    this budget is 1.
    """

    def __init__(self, problem: EpochProblem, replies: Sequence[Disclosure], reduce: bool) -> None:
        scenario, users = problem.scenario, problem.streams
        per_antenna = scenario.power_limit == "antenna"
        most_rows = ROWS_PER_USER_IN_C * users if kernel.compiled() and scenario.solver == "native" else users
        self._bases: list[Array | None] = []
        self._matrices: list[Array] = []
        for reply in replies:
            basis, matrix = None, _matrix(reply, users)
            if reduce and not per_antenna and matrix.shape[1] > most_rows:
                basis, matrix = np.linalg.qr(matrix)
            self._bases.append(basis)
            self._matrices.append(matrix)
        rows = [matrix.shape[1] for matrix in self._matrices]
        self._bounds, self._station_of_row = [0, *accumulate(rows)], np.arange(len(rows)).repeat(rows)
        self._problem, self._coherence = problem, _coherence(problem, rows)
        self._limit = np.repeat(rows, rows)[:, None] ** -0.5 if per_antenna else None  # each antenna's amplitude
        problem.serve(_reached(self._matrices))

    @cached_property
    def network(self) -> JointNetwork:
        return self._network_of(ALL_LANES, self._stacked(ALL_LANES))

    def local_zero_forcing(self) -> Array:
        """Each station's own regularized zero-forcing, before any scaling to the network's budgets."""
        own = [zero_forcing(prepare(matrix)) for matrix in self._matrices]
        return self._for_network(np.concatenate(own, axis=1))

    def joint_zero_forcing(self) -> Array:
        """Regularized zero-forcing over all antennas with equal power per user, before any such scaling."""
        return self._zero_forcing_on(self._stacked(ALL_LANES))

    def feasible_zero_forcing(self) -> tuple[list[Array], Array]:
        """Those beams within the budgets, as each station's, and their SINR."""
        lanes, users = self._problem.weights.shape
        together = (
            lanes if self._problem.objective.band.shared else max(ENTRIES_AT_ONCE // (self._bounds[-1] * users), 1)
        )
        parts, sinr = [np.empty(matrix.shape, complex) for matrix in self._matrices], np.empty((lanes, users))
        for first in range(0, lanes, together):
            stacked = self._stacked(some := slice(first, first + together))
            beams, sinr[some] = self._network_of(some, stacked).feasible(self._zero_forcing_on(stacked))
            for part, own in zip(parts, self._split(beams), strict=True):
                part[some] = own
        return self._at_antennas(parts), sinr

    def for_stations(self, beams: Array) -> list[Array]:
        """The network's beams (lanes, rows, users) as each station's, for the matrix that it disclosed."""
        return self._at_antennas([np.ascontiguousarray(own) for own in self._split(beams)])

    def _stacked(self, lanes: Lanes) -> Array:
        return np.concatenate([matrix[lanes] for matrix in self._matrices], axis=1)

    def _network_of(self, lanes: Lanes, matrix: Array) -> JointNetwork:
        problem, error = self._problem, self._error(lanes, len(matrix))
        starts, owner = np.array(self._bounds[:-1]), self._station_of_row
        if self._limit is not None:
            matrix, error = matrix * self._limit, error[:, owner] * self._limit**2
            starts = owner = np.arange(len(owner))
        if self._coherence is not None:
            matrix = matrix * self._coherence.signal_share[self._station_of_row, None]
        weights, floor = problem.weights[lanes], problem.floor[lanes]
        return JointNetwork(matrix, error, weights, floor, starts, owner, self._coherence, problem.objective.band)

    def _zero_forcing_on(self, stacked: Array) -> Array:
        return self._for_network(zero_forcing(prepare(stacked), budget=len(self._matrices)))

    def _split(self, beams: Array) -> list[Array]:
        beams = beams if self._limit is None else beams * self._limit
        return [beams[:, first:end] for first, end in pairwise(self._bounds)]

    def _at_antennas(self, parts: list[Array]) -> list[Array]:
        return [own if basis is None else basis @ own for basis, own in zip(self._bases, parts, strict=True)]

    def _for_network(self, beams: Array) -> Array:
        return beams if self._limit is None else beams / self._limit

    def _error(self, lanes: Lanes, count: int) -> Array:
        """ε, (lanes, stations, users); 0 where the design takes the estimate as exact."""
        problem = self._problem
        error = np.zeros((count, len(problem.members), problem.streams))
        for station, (member, matrix) in enumerate(zip(problem.members, self._matrices, strict=True)):
            if (error_db := design_error_db(member.terms)) is not None:
                error[:, station] = error_variance(matrix[lanes], member.hello.antenna_count, error_db)
        return error


def _matrix(reply: Disclosure, users: int) -> Array:
    if isinstance(reply, RoundedFactor):
        return widened(reply.transposed).mT
    return widened(reply.matrix) if isinstance(reply, FullChannel) else triangular(reply.diagonal, reply.upper, users)


def _reached(matrices: Sequence[Array]) -> Array:
    """A mask (lanes, users) of the users that some station reaches. One row of one station usually shows them all."""
    reached = matrices[0][:, 0] != 0
    for matrix in matrices:
        if every(reached):
            break
        reached |= matrix.any(1)
    return reached


def _coherence(problem: EpochProblem, rows: list[int]) -> Coherence | None:
    scenario = problem.scenario
    if not scenario.phase_aware:
        return None
    degrees = np.array([scenario.station(member.name).phase_error_deg or 0 for member in problem.members], float)
    return coherence_of(degrees, rows) if degrees.any() and len(degrees) > 1 else None
