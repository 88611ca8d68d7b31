"""A station's Block 2 from round to round: the native solver's warm start, and the conic solver behind it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.priced import first_guess, priced_beams
from vhetnet.common.maths.batch import Array, Lanes, every, put, take, where, within_budget
from vhetnet.common.maths.consensus import StartingPoint
from vhetnet.common.maths.steering import Channel, achieved_by
from vhetnet.common.maths.utility import LEAKAGE, pair

if TYPE_CHECKING:
    from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2

GAP_IN_A_RUN = 1e-3
"""The relative duality gap that a round needs: ADMM's own tolerances are looser."""


class Answer(NamedTuple):
    beams: Array
    achieved: Array  # their s and I
    fallbacks: int  # the lanes that the native solver left to the conic one


class Block2:
    """For the lanes that still run. It starts from the prices at `start`, with `beams` as a hint at the power price."""

    def __init__(self, channel: Channel, start: StartingPoint, beams: Array, solver: str) -> None:
        self._channel, self._solver = channel, solver
        prices = pair(start.elasticity / start.signal, start.elasticity / start.interference)
        _, power_price = priced_beams(channel, prices, first_guess(channel, prices, beams))
        self._point = block2.point_at(channel, np.concatenate([prices[:, LEAKAGE], power_price], axis=1))
        self._conic: list[ConicBlock2 | None] = [None] * len(beams)

    def keep_lanes(self, lanes: Lanes) -> None:
        if not isinstance(lanes, slice):
            self._channel, self._point = take(self._channel, lanes), take(self._point, lanes)
            self._conic = [self._conic[row] for row in lanes]

    def solve(self, targets: Array, penalties: Array) -> Answer:
        """Both arguments are (lanes, 2, users)."""
        if self._solver != "native":
            return self._by_cone_program(targets, penalties, None)._replace(fallbacks=0)
        try:
            with np.errstate(all="ignore"):
                solution, point = block2.solve(self._channel, targets, penalties, self._point, GAP_IN_A_RUN)
        except np.linalg.LinAlgError:
            return self._by_cone_program(targets, penalties, None)
        if every(solution.solved):
            self._point = point
            return Answer(solution.beams, solution.achieved, 0)
        self._point = put(self._point, where(solution.solved), take(point, where(solution.solved)))
        return self._by_cone_program(targets, penalties, solution)

    def _by_cone_program(self, targets: Array, penalties: Array, native: block2.Solution | None) -> Answer:
        """Solve the lanes that `native` has not."""
        from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2

        channel = self._channel
        beams = np.zeros_like(channel.matrix) if native is None else native.beams
        unsolved = range(len(beams)) if native is None else np.flatnonzero(~native.solved).tolist()
        for row in unsolved:
            program = self._conic[row] = self._conic[row] or ConicBlock2(channel.matrix[row], channel.error[row])
            beams[row] = program.solve(targets[row], penalties[row], self._solver)
        beams = within_budget(beams)
        return Answer(beams, achieved_by(channel, beams), len(unsolved))
