"""`admm` at a station: its part of the paper's Algorithms 2 and 3. Warm-up rounds are those of `price`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.base import LaneFlags, shaped
from vhetnet.bs_agent.methods.price import PriceStation
from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.priced import first_guess, priced_beams
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.maths.batch import Lanes, put, take, where, within_budget
from vhetnet.common.maths.consensus import POWER_COLUMN, Consensus, StartingPoint
from vhetnet.common.maths.sinr import LEAKAGE, pair
from vhetnet.common.maths.steering import ScaledChannel, achieved_by
from vhetnet.common.wire.coded_changes import Changes
from vhetnet.common.wire.messages import Anchor, Message, Move, Moved, Proposal

if TYPE_CHECKING:
    from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2

GAP_IN_A_RUN = 1e-3
"""The relative duality gap that a round needs: ADMM's own tolerances are looser."""


class Block2Answer(NamedTuple):
    beams: Array
    achieved: Array  # their s and I
    fallbacks: int  # the lanes that the native solver left to the conic one


class Block2:
    """Block 2 of the lanes that still run: the native solver with its warm start, and the conic solver behind it.

    It starts from the prices at `start`, and takes `beams` as a hint at the power price.
    """

    def __init__(self, channel: ScaledChannel, start: StartingPoint, beams: Array, solver: str) -> None:
        self._channel, self._solver = channel, solver
        prices = pair(start.elasticity / start.signal, start.elasticity / start.interference)
        _, power_price = priced_beams(channel, prices, first_guess(channel, prices, beams))
        self._point = block2.point_at(channel, np.concatenate([prices[:, LEAKAGE], power_price], axis=1))
        self._conic: list[ConicBlock2 | None] = [None] * len(beams)

    def keep_lanes(self, lanes: Lanes) -> None:
        if not isinstance(lanes, slice):
            self._channel, self._point = take(self._channel, lanes), take(self._point, lanes)
            self._conic = [self._conic[row] for row in lanes]

    def solve(self, targets: Array, penalties: Array) -> Block2Answer:
        """Both arguments are (lanes, 2, users)."""
        if self._solver != "native":
            return self._by_cone_program(targets, penalties, None)._replace(fallbacks=0)
        try:
            with np.errstate(all="ignore"):
                solution, point = block2.solve(self._channel, targets, penalties, self._point, GAP_IN_A_RUN)
        except np.linalg.LinAlgError:
            return self._by_cone_program(targets, penalties, None)
        if solution.solved.all():
            self._point = point
            return Block2Answer(solution.beams, solution.achieved, 0)
        self._point = put(self._point, where(solution.solved), take(point, where(solution.solved)))
        return self._by_cone_program(targets, penalties, solution)

    def _by_cone_program(self, targets: Array, penalties: Array, native: block2.Solution | None) -> Block2Answer:
        """Solve the lanes that `native` has not."""
        from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2

        channel = self._channel
        beams = np.zeros_like(channel.matrix) if native is None else native.beams
        unsolved = range(len(beams)) if native is None else np.flatnonzero(~native.solved).tolist()
        for row in unsolved:
            program = self._conic[row] = self._conic[row] or ConicBlock2(channel.matrix[row], channel.error[row])
            beams[row] = program.solve(targets[row], penalties[row], self._solver)
        beams = within_budget(beams)
        return Block2Answer(beams, achieved_by(channel, beams), len(unsolved))


class AdmmStation(PriceStation):
    """Lanes drop out as they converge. The variables cover those that still run, as a network of one station."""

    consensus: type[Consensus] = Consensus
    _variables: Consensus
    _block2: Block2
    _proposals: Changes  # this and the next under `quantize`
    _reports: Changes

    def __init__(self, local_channel: LocalChannel) -> None:
        super().__init__(local_channel)
        self._running: LaneFlags | None = None  # of the last ADMM round
        self._proposal_kind = Proposal if self.quantizer.bits is None else Move
        self._has_far_users = self.terms.users_per_station is not None
        self._columns = local_channel.users + 1 if self._has_far_users else local_channel.users

    def answer(self, request: Message) -> Message:
        if isinstance(request, Anchor):
            flags = self._initialize(request)
            return self._inner_round(flags.active, self._variables.local)
        if isinstance(request, self._proposal_kind) and self._running is not None:
            flags = self._drop_finished_lanes(self._running, request)
            if flags.outer is not None:
                self._outer_step(flags.outer, flags.penalty_grows, self._reported(flags.active), request.interference)
            return self._inner_round(flags.active, self._proposed(request, flags)[:, None])
        return super().answer(request)

    def _inner_round(self, lanes: Lanes, proposed: Array) -> Message:
        """One pass of Algorithm 2, from the coordinator's Block 1."""
        variables = self._variables
        targets = variables.block2_targets(proposed)
        answer = self._block2.solve(targets[:, 0], variables.inner_penalty[:, 0])  # Block 2
        report = self._report(lanes, *(_without_power_column(answer) if self._has_far_users else answer))
        variables.finish_block2(targets, self._reported(lanes))
        variables.block3(proposed)  # Block 3
        variables.update_inner_multipliers(proposed)
        return report

    def _proposed(self, request: Proposal | Move, flags: LaneFlags) -> Array:
        if isinstance(request, Proposal):
            return shaped(request.proposed, flags.rows, 2, self._columns)
        changes = shaped(request.proposed_change, flags.rows, 2, self._columns).astype(np.int64)
        return self._proposals.receive(flags.active, changes)

    def _report(self, lanes: Lanes, beams: Array, achieved: Array, fallbacks: int) -> Message:
        if self._proposal_kind is Proposal:
            return self.priced.report(lanes, beams, achieved, fallbacks)
        achieved, changes = self._reports.send(lanes, achieved)
        return Moved(achieved_change=changes, fallbacks=fallbacks, power=self.priced.hold(lanes, beams, achieved))

    def _outer_step(self, lanes: Lanes, penalty_grows: Array, achieved: Array, interference: Array | None) -> None:
        """One pass of Algorithm 3, for the lanes whose inner loop the coordinator has ended."""
        variables, reported = self._variables, achieved[lanes]
        variables.update_outer_multipliers(lanes)
        variables.grow_penalty(penalty_grows, self.terms.growth)
        variables.refresh_weights(lanes, reported, shaped(interference, len(reported), self._columns))
        variables.start_inner_loop(lanes)

    def _initialize(self, request: Anchor) -> LaneFlags:
        flags = self.priced.open_round(request.flags)
        anchor, lanes = shaped(request.anchor, flags.rows, 3, self._columns), flags.active
        if not anchor.min() > 0:
            raise ProtocolError("an anchor must be positive")
        start = StartingPoint(*anchor.swapaxes(0, 1))
        self._variables = self.consensus(self._reported(lanes).copy(), start, self.terms.penalty, self.terms.delta)
        if (bits := self.quantizer.bits) is not None:
            self._proposals = Changes(bits, self.local_channel.lanes, lanes, start.signal)
            self._reports = Changes(bits, self.local_channel.lanes, lanes, start.signal[:, -self.local_channel.users :])
        channel, beams = take(self.priced.channel, lanes), self.priced.held.latest[lanes]
        if self._has_far_users:
            channel, beams = _with_power_column(channel), np.insert(beams, POWER_COLUMN, 0, axis=2)
        self._block2 = Block2(channel, start, beams, self.terms.solver)
        self._running = flags
        return flags

    def _drop_finished_lanes(self, before: LaneFlags, request: Proposal | Move) -> LaneFlags:
        flags = self.priced.open_round(request.flags)
        if flags.active_mask != before.active_mask:
            going = np.flatnonzero(np.frombuffer(flags.active_mask, bool)[before.active])
            if len(going) != flags.rows:
                raise ProtocolError("a subcarrier that had converged is active again")
            self._variables.keep_lanes(going)
            self._block2.keep_lanes(going)
            self._running = flags
        return flags

    def _reported(self, lanes: Lanes) -> Array:
        """The last report's s and I, as the coordinator got them."""
        achieved = self.priced.held.achieved[lanes]
        if self._has_far_users:
            achieved = np.insert(achieved, POWER_COLUMN, 0, axis=2)
            achieved[:, LEAKAGE, POWER_COLUMN] = self.priced.held.power[lanes]
        return achieved[:, None]


def _with_power_column(channel: ScaledChannel) -> ScaledChannel:
    """The channel for ADMM. One extra column stands for the power: it has no channel and an error of 1, so that its
    leakage is ‖V‖².
    """
    error = channel.error if channel.error.size else np.zeros(channel.matrix.shape[::2])
    return ScaledChannel(np.insert(channel.matrix, POWER_COLUMN, 0, axis=2), np.insert(error, POWER_COLUMN, 1, axis=1))


def _without_power_column(answer: Block2Answer) -> Block2Answer:
    beams, achieved = (np.delete(values, POWER_COLUMN, axis=2) for values in (answer.beams, answer.achieved))
    return Block2Answer(beams, achieved, answer.fallbacks)
