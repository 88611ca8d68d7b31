"""`track` at a station: take each refresh of the prices, and answer with the means of the frames steered on them."""

import math
from collections.abc import Callable

import numpy as np
from pydantic import ValidationError

from vhetnet.bs_agent.local.channel import Arrangement, LocalChannel, Snapshot
from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.methods.base import checked_prices, shaped
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.bs_agent.tracking.cancellation.steering import CancellationSteering
from vhetnet.bs_agent.tracking.contest import ContestGoal
from vhetnet.bs_agent.tracking.fed import FedFrames, FedSource
from vhetnet.bs_agent.tracking.frames import FrameFeed, RecordedFrames
from vhetnet.bs_agent.tracking.live import LiveFrames
from vhetnet.bs_agent.tracking.period import HeldPrices, Period, SteeredLayout
from vhetnet.bs_agent.tracking.steerer import Steerer
from vhetnet.common.basics.errors import InputError, ProtocolError, first_problem
from vhetnet.common.objectives import find_utility
from vhetnet.common.settings.tracking import TrackSettings
from vhetnet.common.wire.fields import Message, unpack_carries
from vhetnet.common.wire.messages import Evaluation, Welcome
from vhetnet.common.wire.quantizer import quantizer_of
from vhetnet.common.wire.tracking import AskPace, EvaluateFrames, Means, Pace, Refresh, most_kept_frames


class TrackStation:
    """Answers the coordinator under `track`. It outlives epochs and connections, until the terms of the run change."""

    _frames: FrameFeed
    _steerer: Steerer

    def __init__(self, name: str, source: Source, release: Callable[[Release], None]) -> None:
        self._name, self._source, self._release = name, source, release
        self._terms: Welcome | None = None
        self._refresh: Refresh | None = None  # the last one

    def accept(self, terms: Welcome) -> None:
        if terms == self._terms:
            return
        try:
            settings = TrackSettings.model_validate_json(terms.options)
        except ValidationError as error:
            raise InputError(
                f"[track] of the run: {first_problem(error)}; install the same vhetnet release at both ends"
            ) from None
        self.close()
        source = self._source
        steerer = Steerer(self._name, source, terms, settings, self._release, self._new_cancellation(settings))
        if isinstance(source, LiveSource):
            self._frames = LiveFrames(steerer, source, self._release)
        elif isinstance(source, FedSource):
            self._frames = FedFrames(steerer, source)
        else:
            self._frames = RecordedFrames(steerer, source)
        self._terms, self._steerer, self._refresh = terms, steerer, None

    @property
    def steers_alone(self) -> bool:
        return self._terms is not None and self._frames.steers_alone

    def disconnected(self) -> None:
        if self._terms is not None:
            self._frames.disconnected()

    def close(self) -> None:
        if self._terms is not None:
            self._frames.close()
            self._terms = None

    def snapshot(self, frame: int) -> Snapshot:
        self._frames.reconnected()
        return self._frames.snapshot(frame)

    def answer(self, request: Message, local_channel: LocalChannel | None) -> Message:
        """`local_channel` is that on which the epoch opened, with the users and subcarriers that were arranged."""
        self._frames.reconnected()
        if isinstance(request, AskPace):
            return self._pace().model_copy(update=self._steerer.merits() if request.with_gain else {})
        if local_channel is None:
            raise ProtocolError(f"'{request.kind}' came before any 'epoch'")
        if isinstance(request, Refresh):
            self._open_period(request, local_channel)
            return self._finish_period(local_channel)
        if isinstance(request, EvaluateFrames):
            return self._evaluate(request, local_channel)
        raise ProtocolError(f"'{request.kind}' has no place in method {local_channel.terms.method}")

    def _new_cancellation(self, settings: TrackSettings) -> CancellationSteering | None:
        return None

    def _pace(self) -> Pace:
        return self._frames.pace()

    def _open_period(self, request: Refresh, local_channel: LocalChannel) -> None:
        frames, terms, shape = self._frames, local_channel.terms, self._source.shape
        if local_channel.users > (terms.users_per_station or local_channel.users) * terms.user_antennas:
            raise ProtocolError("'refresh' came before the station was told its users")
        if request.subbands > local_channel.lanes:
            raise ProtocolError(
                f"'refresh' has {request.subbands} subbands for {local_channel.lanes} solved subcarriers"
            )
        if request.keep > most_kept_frames(shape.subcarriers, shape.antennas, local_channel.users, shape.users):
            raise ProtocolError(f"'refresh' asks to keep {request.keep} frames, more than an evaluation can hold")
        if frames.period is None or self._refresh is None or not request.repeats(self._refresh):
            frames.period = _next_period(frames.period, request, local_channel, frames.time_of(request.first_frame))
        self._refresh = request

    def _finish_period(self, local_channel: LocalChannel) -> Means:
        frames, period, request, terms = self._frames, self._frames.period, self._refresh, local_channel.terms
        assert period is not None and request is not None
        frames.complete(period, request)
        count, achieved, power, offered = period.sums
        means = np.broadcast_to(achieved / max(count, 1), (request.subbands, 2, local_channel.users))[
            ..., period.layout.in_messages
        ]
        sectors, quantizer = (len(terms.sector_antennas),) * local_channel.budgets.is_site, quantizer_of(terms)
        mean_power = np.broadcast_to(power / max(count, 1), (request.subbands, *sectors)).copy()
        offered = np.broadcast_to(offered / max(count, 1), local_channel.users)[period.layout.in_messages]
        return Means(
            achieved=quantizer.achieved(means),
            priced=period.prices is not None,
            kept=len(frames.kept),
            power=None if terms.users_per_station is None else quantizer.rounded(mean_power),
            offered=quantizer.rounded(offered) if request.carries else None,
        )

    def _evaluate(self, request: EvaluateFrames, local_channel: LocalChannel) -> Evaluation:
        """Evaluate the kept frames together, as one channel with that many times the subcarriers and the power."""
        kept, period = self._frames.kept, self._frames.period
        if period is None or not 0 < request.frames == len(kept):
            raise ProtocolError(f"'{request.kind}' asks for {request.frames} frames, but {len(kept)} were kept")
        truths = [channel.truth for channel, _ in kept if channel.truth is not None]
        known = np.concatenate(truths or [channel.estimate for channel, _ in kept])
        terms = local_channel.terms.model_copy(
            update={"power_dbm": local_channel.terms.power_dbm + 10 * math.log10(len(kept))}
        )
        side_by_side = LocalChannel(
            Snapshot(known, known if truths else None), terms, Arrangement(local_channel.columns)
        )
        beams = np.concatenate([beams for _, beams in kept])[..., period.layout.in_messages]
        return side_by_side.evaluation(beams, None, request.far_power)


def _next_period(last: Period | None, request: Refresh, local_channel: LocalChannel, now: float) -> Period:
    """The period that a `refresh` opens. Without new prices, the old ones hold as long as the users are the same."""
    layout, prices, goal = SteeredLayout.of(local_channel), None, None
    own_order, carried = np.argsort(layout.in_messages), unpack_carries(request.carries, local_channel.users)
    if request.prices is not None:
        values, far = checked_prices(request.prices, request.far_price, local_channel, request.subbands)
        prices = HeldPrices(np.ascontiguousarray(values[..., own_order]), far, now)
    elif last is not None and np.array_equal(last.layout.columns, layout.columns):
        prices = last.prices
    if request.objective is not None:
        weights = (
            np.ones(local_channel.users)
            if request.weights is None
            else shaped(request.weights, 1, local_channel.users)[0, own_order]
        )
        goal = ContestGoal(find_utility(request.objective), weights)
    carried = None if carried is None else carried[own_order]
    return Period(layout, prices, request.epoch, request.status, request.frames, goal, request.subbands, carried)
