"""`joint-track` at a station: all of `track`, and the messages in which cancellation targets are agreed."""

import math
from collections.abc import Callable

from vhetnet.bs_agent.local.channel import LocalChannel
from vhetnet.bs_agent.methods.base import shaped
from vhetnet.bs_agent.methods.track import TrackStation
from vhetnet.bs_agent.tracking.cancellation.steering import CancellationSteering
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.settings.tracking import TrackSettings
from vhetnet.common.wire.cancellation import Advance, AskMeans, AsyncMessage, Command, Invite, OpenPeriod, Targets
from vhetnet.common.wire.fields import Message
from vhetnet.common.wire.messages import Ack, Welcome
from vhetnet.common.wire.tracking import Pace


class JointTrackStation(TrackStation):
    _steering: CancellationSteering
    _subbands = 0  # of the newest invitation

    def accept(self, terms: Welcome) -> None:
        self._offered = terms
        super().accept(terms)

    def send_reports_to(self, post: Callable[[AsyncMessage], None]) -> None:
        """From now on the thread that steers hands each CSI report to `post`, and none is kept for `advance`."""
        self._steering.post = post

    def take_command(self, command: Command) -> AsyncMessage | None:
        """Return the answer that the command calls for. It may be called while another thread is in `answer`."""
        assert self._terms is not None
        heard, most = self._source.shape.users, self._terms.users_per_station
        users = min(heard, (most or heard) * self._terms.user_antennas)
        if isinstance(command, Invite):
            if command.prices is not None and not shaped(command.prices, command.price_sets, 2, users).min() > 0:
                raise ProtocolError("prices must be positive")
            if command.far_price is not None and shaped(command.far_price, command.price_sets).min() < 0:
                raise ProtocolError("a far price cannot be negative")
            subbands = max(command.subbands, command.price_sets)
            if subbands > math.ceil(self._source.shape.subcarriers / self._terms.subcarrier_group):
                raise ProtocolError(f"'invite' has {subbands} subbands, more than the solved subcarriers")
            self._subbands = command.subbands
        elif isinstance(command, Targets) and self._subbands:
            shaped(command.offsets, self._subbands, users, users)
            if command.slopes is not None:
                shaped(command.slopes, self._subbands, users)
        return self._steering.book.take(command)

    def answer(self, request: Message, local_channel: LocalChannel | None) -> Message:
        if not isinstance(request, Command | OpenPeriod | Advance | AskMeans):
            return super().answer(request, local_channel)
        self._frames.reconnected()
        if isinstance(request, Command):
            return self.take_command(request) or Ack()
        if local_channel is not None and isinstance(request, OpenPeriod):
            self._open_period(request, local_channel)
            return Ack()
        if local_channel is None or self._refresh is None or self._frames.period is None:
            raise ProtocolError(f"'{request.kind}' came before any period was opened")
        if isinstance(request, Advance):
            self._frames.advance(self._frames.period, self._refresh, request.frame)
            return self._steering.waiting_report() or Ack()
        return self._finish_period(local_channel)

    def _new_cancellation(self, settings: TrackSettings) -> CancellationSteering:
        self._steering = CancellationSteering(self._offered, self._source.shape.subcarriers, settings.lead)
        self._subbands = 0
        return self._steering

    def _pace(self) -> Pace:
        cancellation = {"planned_frames": self._steering.planned_frames, "paced_by": self._frames.paced_by}
        return super()._pace().model_copy(update=cancellation)
