"""`admm` at a station: its part of the paper's Algorithms 2 and 3. Warm-up rounds are those of `price`."""

import numpy as np

from vhetnet.bs_agent.methods.admm_block2 import Block2
from vhetnet.bs_agent.methods.base import shaped
from vhetnet.bs_agent.methods.price import PriceStation
from vhetnet.bs_agent.site import Site
from vhetnet.common.errors import ProtocolError
from vhetnet.common.maths.batch import Array, Lanes, take, where
from vhetnet.common.maths.consensus import Consensus, StartingPoint
from vhetnet.common.wire.messages import ACTIVE, GROW, OUTER, Anchor, Message, Proposal, Report


class AdmmStation(PriceStation):
    """Lanes drop out as they converge. The variables cover those that still run, as a network of one station."""

    _variables: Consensus
    _block2: Block2

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._running = np.arange(0)

    def answer(self, request: Message) -> Message:
        if isinstance(request, Anchor):
            self._initialize(request)
            return self._inner_round(self._variables.local)
        if isinstance(request, Proposal) and len(self._running):
            flags = self._drop_finished_lanes(request)
            if np.count_nonzero(flags & OUTER):
                self._outer_step(where(flags & OUTER), flags & GROW > 0, request.interference)
            return self._inner_round(shaped(request.proposed, len(flags), 2, self.site.users)[:, None])
        return super().answer(request)

    def _inner_round(self, proposed: Array) -> Report:
        """One pass of Algorithm 2, from the coordinator's Block 1."""
        variables = self._variables
        targets = variables.block2_targets(proposed)
        answer = self._block2.solve(targets[:, 0], variables.inner_penalty[:, 0])  # Block 2
        report = self.report(self._lanes, *answer)
        variables.finish_block2(targets, self._reported())
        variables.block3(proposed)  # Block 3
        variables.update_inner_multipliers(proposed)
        return report

    def _outer_step(self, lanes: Lanes, penalty_grows: Array, interference: Array | None) -> None:
        """One pass of Algorithm 3, for the lanes whose inner loop the coordinator has ended."""
        variables, reported = self._variables, self._reported()[lanes]
        variables.update_outer_multipliers(lanes)
        variables.grow_penalty(penalty_grows, self.terms.growth)
        variables.refresh_weights(lanes, reported, shaped(interference, len(reported), self.site.users))
        variables.start_inner_loop(lanes)

    def _initialize(self, request: Anchor) -> None:
        flags, lanes, count = self.open_round(request.flags)
        anchor = shaped(request.anchor, count, 3, self.site.users)
        if not anchor.min() > 0:
            raise ProtocolError("an anchor must be positive")
        self._running, start = np.flatnonzero(flags & ACTIVE), StartingPoint(*anchor.swapaxes(0, 1))
        self._variables = Consensus(self._reported().copy(), start, self.terms.penalty, self.terms.delta)
        self._block2 = Block2(take(self.site.channel, lanes), start, self.latest[lanes], self.terms.solver)

    def _drop_finished_lanes(self, request: Proposal) -> Array:
        """Return the flags of the lanes that go on."""
        flags, _, count = self.open_round(request.flags)
        flags = flags[self._running]
        going = where(flags & ACTIVE)
        if len(flags[going]) != count:
            raise ProtocolError("a lane that had finished is active again")
        self._running = self._running[going]
        self._variables.keep_lanes(going)
        self._block2.keep_lanes(going)
        return flags[going]

    @property
    def _lanes(self) -> Lanes:
        return self._running if len(self._running) < self.site.lanes else slice(None)

    def _reported(self) -> Array:
        """The last report's s and I, as the coordinator got them."""
        return self.achieved[self._lanes][:, None]
