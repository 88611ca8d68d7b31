"""`admm`: Blocks 2 and 3 of the paper's Algorithm 2. Warm-up rounds are those of `price`."""

from typing import TYPE_CHECKING

import numpy as np

from vhetnet.bs_agent.methods.base import shaped
from vhetnet.bs_agent.methods.price import PriceHalf, achieved_by
from vhetnet.bs_agent.site import Site
from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.priced import first_guess, priced_beams
from vhetnet.common.errors import ProtocolError
from vhetnet.common.maths import consensus
from vhetnet.common.maths.batch import Array, every, put, take, where, within_budget
from vhetnet.common.maths.utility import pair
from vhetnet.common.wire.messages import ACTIVE, GROW, OUTER, Anchor, Message, Proposal, Report

if TYPE_CHECKING:
    from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2

GAP_IN_A_RUN = 1e-3
"""The relative duality gap that a round needs: ADMM's own tolerances are looser."""


class AdmmHalf(PriceHalf):
    """Lanes drop out as they converge; the state covers those that are still running."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._running = np.arange(0)
        self._conic: dict[int, ConicBlock2] = {}

    def answer(self, request: Message) -> Message:
        if isinstance(request, Anchor):
            return self._begin(request)
        if isinstance(request, Proposal) and len(self._running):
            return self._resume(request)
        return super().answer(request)

    def _begin(self, request: Anchor) -> Report:
        flags, lanes, count = self.open_round(request.flags)
        anchor = shaped(request.anchor, count, 3, self.site.users)
        if not anchor.min() > 0:
            raise ProtocolError("an anchor must be positive")
        self._running, self._channel = np.flatnonzero(flags & ACTIVE), take(self.site.channel, lanes)
        achieved = self.achieved[lanes][:, None].copy()
        self._state = consensus.begin(achieved, anchor, self.terms.penalty, self.terms.delta)
        prices = pair(anchor[:, 2] / anchor[:, 0], anchor[:, 2] / anchor[:, 1])
        _, power_price = priced_beams(self._channel, prices, first_guess(self._channel, prices, self.latest[lanes]))
        self._point = block2.point_at(self._channel, np.concatenate([prices[:, 1], power_price], axis=1))
        return self._round(achieved)

    def _resume(self, request: Proposal) -> Report:
        flags, _, count = self.open_round(request.flags)
        flags = flags[self._running]
        going = where(flags & ACTIVE)
        if len(flags := flags[going]) != count:
            raise ProtocolError("a lane that had finished is active again")
        proposed = shaped(request.proposed, count, 2, self.site.users)[:, None]
        self._running = self._running[going]
        self._channel, self._state, self._point = (
            take(self._channel, going), take(self._state, going), take(self._point, going),
        )  # fmt: skip
        if renewing := int(np.count_nonzero(flags & OUTER)):
            outer = where(flags & OUTER)
            interference = shaped(request.interference, renewing, self.site.users)
            growth = np.where(flags[outer] & GROW, self.terms.growth, 1.0)
            achieved = self.achieved[self._running[outer]][:, None]
            renewed = consensus.next_outer(take(self._state, outer), achieved, interference, growth, self.terms.delta)
            self._state = put(self._state, outer, renewed)
        return self._round(proposed)

    def _round(self, proposed: Array) -> Report:
        targets = consensus.block2_targets(self._state, proposed)
        beams, achieved, fallbacks = self._block2(targets[:, 0], self._state.inner_penalty[:, 0])
        lanes = self._running if len(self._running) < self.site.lanes else slice(None)
        report = self.report(lanes, beams, achieved, fallbacks)
        self._state = consensus.advance(self._state, proposed, targets, self.achieved[lanes][:, None])
        return report

    def _block2(self, targets: Array, penalties: Array) -> tuple[Array, Array, int]:
        """The beams, their s and I, and the number of lanes that the native solver left to the conic one."""
        beams, solved = np.zeros_like(self._channel.matrix), np.zeros(len(targets), bool)
        native = self.terms.solver == "native"
        if native:
            try:
                with np.errstate(all="ignore"):
                    solution, point = block2.solve(self._channel, targets, penalties, self._point, GAP_IN_A_RUN)
            except np.linalg.LinAlgError:
                pass
            else:
                beams, achieved, solved = solution
                if every(solved):
                    self._point = point
                    return beams, achieved, 0
                self._point = put(self._point, where(solved), take(point, where(solved)))
        unsolved = np.flatnonzero(~solved).tolist()
        for row in unsolved:
            beams[row] = self._conic_block2(row).solve(targets[row], penalties[row], self.terms.solver)
        beams = within_budget(beams)
        return beams, achieved_by(self._channel, beams), len(unsolved) * native

    def _conic_block2(self, row: int) -> "ConicBlock2":
        from vhetnet.bs_agent.solvers.block2_conic import ConicBlock2

        lane = int(self._running[row])
        if lane not in self._conic:
            self._conic[lane] = ConicBlock2(self._channel.matrix[row], self._channel.error[row])
        return self._conic[lane]
