"""A station's side of the protocol, with no socket: requests in, replies out."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Protocol, runtime_checkable

import numpy as np
from pydantic import ValidationError

from vhetnet.bs_agent.local.channel import LEAST_SNR, Arrangement, LocalChannel, Snapshot
from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.local.sectors import Sectors
from vhetnet.bs_agent.methods.base import StationMethod, read_flags
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, ProtocolError
from vhetnet.common.basics.words import plain
from vhetnet.common.maths.denoising import is_mostly_error
from vhetnet.common.methods import check_solver
from vhetnet.common.methods.registry import allowed_method, load_code
from vhetnet.common.wire.cancellation import AsyncMessage, Command
from vhetnet.common.wire.fields import unpack_carries, unpack_indices
from vhetnet.common.wire.messages import (
    Ack,
    Arrange,
    Commit,
    Describe,
    Description,
    Epoch,
    Evaluate,
    Exclude,
    Gains,
    Hello,
    Message,
    Ready,
    Survey,
    Welcome,
)
from vhetnet.common.wire.quantizer import quantizer_of

PLAUSIBLE_SNR_DB = -30, 80
"""Outside this range, a measured channel's median SNR suggests a mistake in its units."""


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
    def answer(self, request: Message, local_channel: LocalChannel | None) -> Message: ...
    def disconnected(self) -> None: ...
    def close(self) -> None: ...


@runtime_checkable
class AsyncStation(Protocol):
    """A `FrameMethod` that also exchanges asynchronous messages with the coordinator."""

    def send_reports_to(self, post: Callable[[AsyncMessage], None]) -> None: ...
    def take_command(self, command: Command) -> AsyncMessage | None: ...


class BaseStation:
    """It opens each epoch, passes the epoch's requests to the method, and releases the beams at the commit."""

    terms: Welcome
    revision: int
    """The revision of the protocol that the coordinator speaks."""

    def __init__(self, name: str, source: Source, policy: Policy, release: Callable[[Release], None]) -> None:
        self.name, self.source, self._policy, self._pass_on = name, source, policy, release
        self.is_live = isinstance(source, LiveSource)
        self._instance = os.urandom(8)
        self._description = _description_of(source)
        self._frames: FrameMethod | None = None
        self._local_channel: LocalChannel | None = None  # this and the next two belong to the current epoch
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
            sectors=list(self.source.sectors),
            sector_antennas=[own.antennas for own in self.source.sectors.values()],
        )

    def accept(self, welcome: Welcome, revision: int = 0) -> None:
        """Take the terms of a run, unless they ask for more than the owner allows."""
        method = allowed_method(welcome.method, self._policy.methods)
        if method.needs_consent and not self._policy.share_channel:
            private = "track" if method.frame_by_frame else "admm or price"
            raise InputError(
                f"method '{welcome.method}' would disclose the {method.discloses} of station '{self.name}', and its "
                f"agent refuses; start that agent with --share-channel, or use --method {private}"
            )
        counts = {len(welcome.sector_power_dbm), len(welcome.sector_csi_error_db)}
        if welcome.sector_antennas != self.hello().sector_antennas or counts != {len(self.source.sectors)}:
            raise ProtocolError(f"'welcome' does not describe the sectors of '{self.name}'")
        check_solver(welcome.solver)
        quantizer_of(welcome)  # so that one which is not installed here is refused before any epoch
        if welcome.solver != "native" and welcome.method == "admm":  # now, so that it is no part of the solve's time
            import_module("vhetnet.bs_agent.solvers.block2_conic")
        self.terms = self.own_terms(welcome)
        self._sectors = Sectors(self.terms, self.source.shape.subcarriers, self.source.shape.antennas)
        self.revision, self._method_class = revision, load_code(method.station_code)
        self._local_channel = self._method = self._beams = None
        self._few_modes: bool | None = None  # judged once, on the first estimate
        if type(self._frames) is not self._method_class:
            self.close()
        if method.frame_by_frame:
            self._frames = self._frames or self._method_class(self.name, self.source, self._release)
            self._frames.accept(self.terms)

    def own_terms(self, welcome: Welcome) -> Welcome:
        """The terms of a run, with the owner's power and error in place of the coordinator's."""
        own = {key: getattr(self._policy, key) for key in ("power_dbm", "csi_error_db")}
        own = {key: value for key, value in own.items() if value is not None}
        of_sectors = {f"sector_{key}": [value] * len(welcome.sector_antennas) for key, value in own.items()}
        return welcome.model_copy(update=own | of_sectors) if own else welcome

    @property
    def method(self) -> StationMethod | None:
        """Its side of the method, in this epoch."""
        return self._method

    @property
    def steers_frames(self) -> bool:
        """Whether the run's method steers frame by frame, and not once in an epoch."""
        return self._frames is not None

    @property
    def steers_alone(self) -> bool:
        """Whether new beams keep coming without the coordinator."""
        return self._frames is not None and self._frames.steers_alone

    @property
    def async_station(self) -> AsyncStation | None:
        """The run's method, if it has asynchronous messages and a radio sets their pace, so that they travel alone."""
        return self._frames if self.is_live and isinstance(self._frames, AsyncStation) else None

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
            raise InputError(plain(request.reason))
        if request.phase == "evaluation" and not self._policy.evaluates:
            raise ProtocolError(f"'{request.kind}' needs an agent that has offered an evaluation")
        if isinstance(request, Epoch):
            return self._open_epoch(request.epoch)
        if self._frames is not None and not isinstance(request, Survey | Arrange):
            return self._frames.answer(request, self._local_channel)
        if self._local_channel is None:
            raise ProtocolError(f"'{request.kind}' came before any 'epoch'")
        if isinstance(request, Survey):
            return Gains(gains=self._local_channel.mean_gains().astype(np.float32))
        if isinstance(request, Arrange):
            return self._arrange(request, self._local_channel)
        if self._method is None:
            raise ProtocolError(f"'{request.kind}' came before the station was told its users")
        if isinstance(request, Commit):
            return self._commit(request, self._method)
        if isinstance(request, Evaluate):
            return self._evaluate(request, self._local_channel)
        return self._method.answer(request)

    def _open_epoch(self, epoch: int) -> Message:
        self._epoch = epoch
        self._local_channel = self._method = self._beams = None
        if self.source.hears_anew(epoch, self.terms.seed):
            self._choose_links(epoch)
        snapshot = self.source.snapshot(epoch, self.terms) if self._frames is None else self._frames.snapshot(epoch)
        self._local_channel = local_channel = LocalChannel(snapshot, self.terms)
        if self._frames is None and self.terms.users_per_station is None:
            self._method = self._method_class(local_channel)
        if self._few_modes is None and not local_channel.empty.all():
            self._few_modes = self.revision >= 2 and self._frames is None and _has_few_modes(self.source, local_channel)
        return _ready(self.source, local_channel, self._description, bool(self._few_modes)) if self.revision else Ack()

    def _choose_links(self, epoch: int) -> None:
        """What a method has learnt from earlier frames belongs to the old columns, so it starts afresh."""
        self.close()
        self.source.choose_links(epoch, self.terms.seed)
        self.accept(self.terms, self.revision)
        self._description = _description_of(self.source)

    def _release(self, release: Release) -> None:
        """Nobody outside sees which links a simulation has drawn, so its beams name the network's users.

        Each sector of a site gets its own rows.
        """
        if (columns := self.source.network_columns) is not None and release.users is not None:
            release = replace(release, users=tuple(columns[list(release.users)].tolist()))
        if not self.source.sectors:
            self._pass_on(release)
        for name, sector in zip(self.source.sectors, self._sectors.all, strict=False):
            self._pass_on(replace(release, station=name, beams=release.beams[sector.rows] * sector.amplitude))

    def _arrange(self, request: Arrange, local_channel: LocalChannel) -> Ack:
        arrangement = _read_arrangement(request, self.terms, local_channel.subcarriers, self.source.shape.users)
        self._local_channel, self._beams = LocalChannel(local_channel.snapshot, self.terms, arrangement), None
        if self._frames is None:
            self._method = self._method_class(self._local_channel)
        return Ack()

    def _commit(self, request: Commit, method: StationMethod) -> Ack:
        local_channel = method.local_channel
        beams, carried = (
            method.beams(read_flags(request.flags, local_channel.lanes)),
            unpack_carries(request.carries, local_channel.users),
        )
        self._beams = local_channel.on_all_subcarriers(beams if carried is None else beams * carried)
        beams, users = _in_input_order(local_channel, self._beams)
        as_input, frame = self.source.as_input(beams, local_channel.root_watts), self.source.frame_number()
        self._release(
            Release(self.name, self.terms.run, self._epoch, request.status, as_input, users=users, frame=frame)
        )
        return Ack()

    def _evaluate(self, request: Evaluate, local_channel: LocalChannel) -> Message:
        """Evaluate the committed beams. The reply is `ack` if the later channel is not known."""
        if self._beams is None:
            raise ProtocolError("'evaluate' needs a 'commit' before it")
        if request.after_s is None:
            return local_channel.evaluation(self._beams, None, request.far_power)
        later = self.source.later(self._epoch, self.terms, request.after_s)
        return Ack() if later is None else local_channel.evaluation(self._beams, later, request.far_power)


def _description_of(source: Source) -> Description | None:
    """The users of the channel's columns, by name or by index, if the source gives them."""
    labels = source.user_names or source.user_indices
    return None if labels is None else Description(labels=json.dumps(list(labels), ensure_ascii=False).encode())


def _ready(source: Source, local_channel: LocalChannel, described: Description | None, few_modes: bool) -> Ready | Ack:
    """The reply to `epoch`. It is a plain `ack` if the station has nothing to say about its channel."""
    age_s, knows_later = local_channel.snapshot.age_s, source.step_s is not None
    labels = None if described is None else hashlib.sha256(described.labels).digest()[:8]
    empty = (
        np.packbits(local_channel.empty).tobytes()
        if local_channel.subcarriers > 1 and local_channel.empty.any()
        else b""
    )
    snr_db = _implausible_snr_db(local_channel) if source.world is None else None
    if age_s is None and snr_db is None and not (knows_later or labels or empty or few_modes):
        return Ack()
    return Ready(
        age_s=age_s, knows_later=knows_later, labels=labels, empty=empty, implausible_snr_db=snr_db, few_modes=few_modes
    )


def _has_few_modes(source: Source, local_channel: LocalChannel) -> bool:
    """Whether a measured estimate is used without denoising, although many of its spatial modes are only error."""
    error_db = local_channel.terms.csi_error_db
    if source.world is not None or error_db is None or local_channel.terms.denoise:
        return False
    return is_mostly_error(
        local_channel.snapshot.estimate[local_channel.snr.sum(1).argmax(), local_channel.sectors.all[0].rows], error_db
    )


def _implausible_snr_db(local_channel: LocalChannel) -> float | None:
    """The median SNR of the users that the station reaches and would serve, or None if that SNR is plausible."""
    snr, most = local_channel.snr, local_channel.terms.users_per_station
    if most is not None and most < snr.shape[1]:
        snr = np.partition(snr, -most, axis=1)[:, -most:]
    reached = snr[snr > LEAST_SNR]
    if not reached.size:
        return -250.0 if local_channel.snapshot.estimate.any() else None
    reached.partition(middle := len(reached) // 2)
    median_db = 10 * math.log10(reached[middle])
    return None if PLAUSIBLE_SNR_DB[0] <= median_db <= PLAUSIBLE_SNR_DB[1] else round(median_db, 0)


def _read_arrangement(request: Arrange, terms: Welcome, subcarriers: int, heard: int) -> Arrangement:
    columns = chosen = None
    if request.columns:
        served = min(heard, (terms.users_per_station or heard) * terms.user_antennas)
        columns = unpack_indices(request.columns, served, below=heard)
    if request.subcarriers:
        lanes = -(-subcarriers // terms.subcarrier_group)
        chosen = unpack_indices(request.subcarriers, lanes, below=subcarriers)
        if (chosen // terms.subcarrier_group != np.arange(lanes)).any():
            raise ProtocolError("'arrange' must name one subcarrier of each group")
    return Arrangement(columns, chosen)


def _in_input_order(local_channel: LocalChannel, beams: Array) -> tuple[Array, tuple[int, ...] | None]:
    """Beams (subcarriers, antennas, served users) with their columns in the channel's order, and `Release.users`."""
    if local_channel.columns is None:
        return beams, None
    order = np.argsort(local_channel.columns)
    serves_all = local_channel.users == local_channel.snapshot.estimate.shape[2]
    return beams[..., order], None if serves_all else tuple(local_channel.columns[order].tolist())
