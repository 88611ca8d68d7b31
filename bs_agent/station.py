"""A station's side of the protocol, with no socket: requests in, replies out."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from pydantic import ValidationError

from vhetnet.bs_agent.methods import HALVES
from vhetnet.bs_agent.methods.base import Half, read_flags
from vhetnet.bs_agent.site import Site
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.errors import InputError, ProtocolError
from vhetnet.common.maths.batch import Array
from vhetnet.common.methods import METHODS, check_solver
from vhetnet.common.wire.messages import Ack, Commit, Epoch, Evaluate, Hello, Message, Welcome


@dataclass(frozen=True)
class Release:
    """Beams that the coordinator has committed, as a sink receives them."""

    station: str
    run: str
    epoch: int
    status: str
    beams: Array
    """antennas × users (× subcarriers, if the input has that axis), in √W, in the convention of the input."""
    stale: bool = False
    """Set when the same beams come again as a warning: the agent is cut off, and the others may have moved on."""


@dataclass(frozen=True)
class Policy:
    """What the station's owner decides. Power and error, where set, take precedence over the coordinator's."""

    power_dbm: float | None = None
    csi_error_db: float | None = None
    share_channel: bool = False
    evaluates: bool = True


class Station:
    def __init__(self, name: str, source: Source, policy: Policy, release: Callable[[Release], None]) -> None:
        self.name, self.source, self._policy, self._release = name, source, policy, release
        self._instance = os.urandom(8)
        self._half: Half | None = None
        self._beams: Array | None = None

    def hello(self) -> Hello:
        shape = self.source.shape
        return Hello(
            name=self.name,
            instance=self._instance,
            users=shape.users,
            antennas=shape.antennas.to_bytes(4, "little"),
            subcarriers=shape.subcarriers,
            snapshots=shape.snapshots,
            power_dbm=self._policy.power_dbm,
            csi_error_db=self._policy.csi_error_db,
            world=self.source.world,
            evaluates=self._policy.evaluates,
        )

    def accept(self, welcome: Welcome, revision: int = 0) -> None:
        """Take the terms of a run, unless they ask for more than the owner allows."""
        method = METHODS[welcome.method]
        if method.needs_consent and not self._policy.share_channel:
            raise InputError(
                f"method '{welcome.method}' would disclose the {method.discloses} of station '{self.name}', and its "
                "agent refuses; start that agent with --share-channel, or use --method admm or price"
            )
        check_solver(welcome.solver)
        self.revision = revision
        own = {key: getattr(self._policy, key) for key in ("power_dbm", "csi_error_db")}
        self.terms = welcome.model_copy(update={key: value for key, value in own.items() if value is not None})
        self._half = self._beams = None

    def answer(self, request: Message) -> Message:
        if isinstance(request, Epoch):
            self._epoch, self._half, self._beams = request.epoch, None, None
            self._half = HALVES[self.terms.method](Site(self.source.snapshot(request.epoch, self.terms), self.terms))
            return Ack()
        if self._half is None:
            raise ProtocolError(f"'{request.kind}' came before any 'epoch'")
        site = self._half.site
        if isinstance(request, Commit):
            self._beams = site.on_all_subcarriers(self._half.beams(read_flags(request.flags, site.lanes)))
            beams = self.source.as_input(site.in_watts(self._beams))
            self._release(Release(self.name, self.terms.run, self._epoch, request.status, beams))
            return Ack()
        if isinstance(request, Evaluate):
            if self._beams is None or not self._policy.evaluates:
                raise ProtocolError("'evaluate' needs a 'commit' before it, and an agent that has offered it")
            return site.evaluation(self._beams)
        try:
            return self._half.answer(request)
        except ValidationError:
            raise ProtocolError(
                f"the values of '{request.kind}' are so far out of scale that they have no answer"
            ) from None
