"""A station's side of the protocol, with no socket: requests in, replies out."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol

from pydantic import ValidationError

from vhetnet.bs_agent import opening
from vhetnet.bs_agent.methods.base import StationMethod
from vhetnet.bs_agent.methods.flags import read_flags
from vhetnet.bs_agent.site.channel import Site, Snapshot
from vhetnet.bs_agent.site.neighbours import mean_gains
from vhetnet.bs_agent.site.release import Release as Release
from vhetnet.bs_agent.site.release import in_input_order
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.errors import InputError, ProtocolError
from vhetnet.common.maths.batch import Array
from vhetnet.common.methods import check_solver
from vhetnet.common.methods.registry import allowed_method, load_code
from vhetnet.common.process import printable
from vhetnet.common.wire.messages import (
    Ack,
    Arrange,
    Commit,
    Describe,
    Epoch,
    Evaluate,
    Exclude,
    Hello,
    Message,
    Survey,
    Welcome,
)


@dataclass(frozen=True)
class Policy:
    """What the station's owner decides. Power and error, where set, take precedence over the coordinator's."""

    power_dbm: float | None = None
    csi_error_db: float | None = None
    share_channel: bool = False
    evaluates: bool = True
    methods: frozenset[str] = frozenset()
    """Users' own methods, as module:Name, that this station may load beside those that are installed."""


class FrameMethod(Protocol):
    """A method that steers frame by frame. It is made from the station's name, source and release function, and
    outlives epochs and connections."""

    @property
    def steers_alone(self) -> bool: ...
    def accept(self, terms: Welcome) -> None: ...
    def snapshot(self, frame: int) -> Snapshot: ...
    def answer(self, request: Message, site: Site | None) -> Message: ...
    def disconnected(self) -> None: ...
    def close(self) -> None: ...


class Station:
    terms: Welcome
    revision: int
    """Of the protocol, as the coordinator speaks it."""

    def __init__(self, name: str, source: Source, policy: Policy, release: Callable[[Release], None]) -> None:
        self.name, self.source, self._policy, self._release = name, source, policy, release
        self._instance = os.urandom(8)
        self._description = opening.description(source)
        self._frames: FrameMethod | None = None
        self._site: Site | None = None  # the rest is of the current epoch
        self._method: StationMethod | None = None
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
        method = allowed_method(welcome.method, self._policy.methods)
        if method.needs_consent and not self._policy.share_channel:
            raise InputError(
                f"method '{welcome.method}' would disclose the {method.discloses} of station '{self.name}', and its "
                "agent refuses; start that agent with --share-channel, or use --method admm or price"
            )
        check_solver(welcome.solver)
        if welcome.solver != "native" and welcome.method == "admm":  # now, so that it is no part of the solve's time
            import_module("vhetnet.bs_agent.solvers.block2_conic")
        own = {key: getattr(self._policy, key) for key in ("power_dbm", "csi_error_db")}
        self.terms = welcome.model_copy(update={key: value for key, value in own.items() if value is not None})
        self.revision, self._method_class = revision, load_code(method.station_code)
        self._site = self._method = self._beams = None
        if method.frame_by_frame:
            self._frames = self._frames or self._method_class(self.name, self.source, self._release)
            self._frames.accept(self.terms)
        else:
            self.close()

    @property
    def steers_alone(self) -> bool:
        """Whether new beams keep coming without the coordinator."""
        return self._frames is not None and self._frames.steers_alone

    def disconnected(self) -> None:
        if self._frames is not None:
            self._frames.disconnected()

    def close(self) -> None:
        if self._frames is not None:
            self._frames.close()
            self._frames = None

    def answer(self, request: Message) -> Message:
        try:
            return self._answer(request)
        except ValidationError:
            raise ProtocolError(
                f"the values of '{request.kind}' are so far out of scale that they have no answer"
            ) from None

    def _answer(self, request: Message) -> Message:
        if request.phase == "optimization" and self._method is not None:
            return self._method.answer(request)
        if isinstance(request, Describe) and self._description is not None:
            return self._description
        if isinstance(request, Exclude):
            raise InputError(printable(request.reason))
        if request.phase == "evaluation" and not self._policy.evaluates:
            raise ProtocolError(f"'{request.kind}' needs an agent that has offered an evaluation")
        if isinstance(request, Epoch):
            return self._open_epoch(request.epoch)
        if self._frames is not None and not isinstance(request, Survey | Arrange):
            return self._frames.answer(request, self._site)
        if self._site is None:
            raise ProtocolError(f"'{request.kind}' came before any 'epoch'")
        if isinstance(request, Survey):
            return mean_gains(self._site)
        if isinstance(request, Arrange):
            return self._arrange(request, self._site)
        if self._method is None:
            raise ProtocolError(f"'{request.kind}' came before the station was told its users")
        if isinstance(request, Commit):
            return self._commit(request, self._method)
        if isinstance(request, Evaluate):
            return self._evaluate(request, self._site)
        return self._method.answer(request)

    def _open_epoch(self, epoch: int) -> Message:
        self._epoch = epoch
        self._site = self._method = self._beams = None
        snapshot = self.source.snapshot(epoch, self.terms) if self._frames is None else self._frames.snapshot(epoch)
        self._site = site = Site(snapshot, self.terms)
        if self._frames is None and self.terms.users_per_station is None:
            self._method = self._method_class(site)
        return opening.ready(self.source, site, self._description) if self.revision else Ack()

    def _arrange(self, request: Arrange, site: Site) -> Ack:
        arrangement = opening.read_arrangement(request, self.terms, site.subcarriers, self.source.shape.users)
        self._site, self._beams = Site(site.snapshot, self.terms, arrangement), None
        if self._frames is None:
            self._method = self._method_class(self._site)
        return Ack()

    def _commit(self, request: Commit, method: StationMethod) -> Ack:
        site = method.site
        self._beams = site.on_all_subcarriers(method.beams(read_flags(request.flags, site.lanes)))
        beams, users = in_input_order(site, site.in_watts(self._beams))
        as_input, frame = self.source.as_input(beams), self.source.frame_number()
        self._release(
            Release(self.name, self.terms.run, self._epoch, request.status, as_input, users=users, frame=frame)
        )
        return Ack()

    def _evaluate(self, request: Evaluate, site: Site) -> Message:
        """An `ack` says that the later channel is not known, as past the end of a recording."""
        if self._beams is None:
            raise ProtocolError("'evaluate' needs a 'commit' before it")
        if request.after_s is None:
            return site.evaluation(self._beams, None, request.far_power)
        later = self.source.later(self._epoch, self.terms, request.after_s)
        return Ack() if later is None else site.evaluation(self._beams, later, request.far_power)
