"""From the channels that the stations disclose to the joint solvers' network, and from its beams back to theirs."""

from collections.abc import Sequence

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.steering import error_variance, prepare, zero_forcing
from vhetnet.common.radio.transmitter import design_error_db
from vhetnet.common.wire.messages import Factor, FullChannel, RoundedFactor, widened
from vhetnet.common.wire.triangles import triangular
from vhetnet.coordinator.epoch.solve import EpochProblem
from vhetnet.coordinator.solvers.joint import JointNetwork
from vhetnet.coordinator.solvers.phase_error import Coherence, coherence_of

ROWS_PER_USER_IN_C = 8
"""The compiled kernel takes a channel up to this tall in less time than NumPy would need to factor it."""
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
        self._starts, station_of_row = np.cumsum([0, *rows[:-1]]), np.repeat(np.arange(len(rows)), rows)
        self._stacked = matrix = np.concatenate(self._matrices, axis=1)
        problem.serve(_reached(self._matrices))

        error, starts, owner = self._error(problem), self._starts, station_of_row
        self._limit: Array | None = None  # (rows, 1): the amplitude that each antenna may have
        if per_antenna:
            self._limit = np.repeat(rows, rows)[:, None] ** -0.5
            matrix, error = matrix * self._limit, error[:, station_of_row] * self._limit**2
            starts = owner = np.arange(sum(rows))
        if (coherence := _coherence(problem, rows)) is not None:
            matrix = matrix * coherence.signal_share[station_of_row, None]
        self.network = JointNetwork(
            matrix, error, problem.weights, problem.floor, starts, owner, coherence, problem.objective.band
        )

    def local_zero_forcing(self) -> Array:
        """Each station's own regularized zero-forcing, before any scaling to the network's budgets."""
        own = [zero_forcing(prepare(matrix)) for matrix in self._matrices]
        return self._for_network(np.concatenate(own, axis=1))

    def joint_zero_forcing(self) -> Array:
        """Regularized zero-forcing over all antennas with equal power per user, before any such scaling."""
        return self._for_network(zero_forcing(prepare(self._stacked), budget=len(self._matrices)))

    def for_stations(self, beams: Array) -> list[Array]:
        """The network's beams (lanes, rows, users) as each station's, for the matrix that it disclosed."""
        parts = np.split(beams if self._limit is None else beams * self._limit, self._starts[1:], axis=1)
        return [own if basis is None else basis @ own for basis, own in zip(self._bases, parts, strict=True)]

    def _for_network(self, beams: Array) -> Array:
        return beams if self._limit is None else beams / self._limit

    def _error(self, problem: EpochProblem) -> Array:
        """ε, (lanes, stations, users); 0 where the design takes the estimate as exact."""
        error = np.zeros((problem.lanes, len(problem.members), problem.streams))
        for station, (member, matrix) in enumerate(zip(problem.members, self._matrices, strict=True)):
            if (error_db := design_error_db(member.terms)) is not None:
                error[:, station] = error_variance(matrix, member.hello.antenna_count, error_db)
        return error


def _matrix(reply: Disclosure, users: int) -> Array:
    if isinstance(reply, RoundedFactor):
        return widened(reply.transposed).mT
    return widened(reply.matrix) if isinstance(reply, FullChannel) else triangular(reply.diagonal, reply.upper, users)


def _reached(matrices: Sequence[Array]) -> Array:
    """A mask (lanes, users) of the users that some station reaches. One row of one station usually shows them all."""
    reached = matrices[0][:, 0] != 0
    for matrix in matrices:
        if reached.all():
            break
        reached |= matrix.any(1)
    return reached


def _coherence(problem: EpochProblem, rows: list[int]) -> Coherence | None:
    scenario = problem.scenario
    if not scenario.phase_aware:
        return None
    degrees = np.array([scenario.station(member.name).phase_error_deg or 0 for member in problem.members], float)
    return coherence_of(degrees, rows) if degrees.any() and len(degrees) > 1 else None
