"""`joint-track` at a station: all of `track`, and the letters in which plans are agreed."""

from collections.abc import Callable

from vhetnet.bs_agent.methods.base import shaped
from vhetnet.bs_agent.methods.track import TrackStation
from vhetnet.bs_agent.site.channel import Site
from vhetnet.bs_agent.tracking.plan_steering import PlanSteering
from vhetnet.common.errors import ProtocolError
from vhetnet.common.settings.tracking import TrackSettings
from vhetnet.common.wire.fields import Message
from vhetnet.common.wire.messages import Ack
from vhetnet.common.wire.plans import Advance, AskMeans, Invite, Letter, OpenPeriod, Order, Plan
from vhetnet.common.wire.tracking import Pace


class JointTrackStation(TrackStation):
    _plans: PlanSteering
    _subbands = 0  # of the newest invitation

    def send_letters_to(self, post: Callable[[Letter], None]) -> None:
        """From now on the thread that steers hands each outlook to `post`, and none is kept for `advance`."""
        self._plans.post = post

    def take_letter(self, letter: Order) -> Letter | None:
        """Return the answer that the letter calls for. It may be called while another thread is in `answer`."""
        assert self._terms is not None
        users = self._source.shape.users
        if isinstance(letter, Invite):
            if letter.prices is not None and not shaped(letter.prices, 1, 2, users).min() > 0:
                raise ProtocolError("prices must be positive")
            if letter.subbands > -(-self._source.shape.subcarriers // self._terms.subcarrier_group):
                raise ProtocolError(f"'invite' has {letter.subbands} subbands, more than the solved subcarriers")
            self._subbands = letter.subbands
        elif isinstance(letter, Plan) and self._subbands:
            shaped(letter.offsets, self._subbands, users, users)
            if letter.slopes is not None:
                shaped(letter.slopes, self._subbands, users)
        return self._plans.book.take(letter)

    def answer(self, request: Message, site: Site | None) -> Message:
        if not isinstance(request, Order | OpenPeriod | Advance | AskMeans):
            return super().answer(request, site)
        self._frames.reconnected()
        if isinstance(request, Order):
            return self.take_letter(request) or Ack()
        if site is not None and isinstance(request, OpenPeriod):
            self._open_period(request, site)
            return Ack()
        if site is None or self._refresh is None or self._frames.period is None:
            raise ProtocolError(f"'{request.kind}' came before any period was opened")
        if isinstance(request, Advance):
            self._frames.advance(self._frames.period, self._refresh, request.frame)
            return self._plans.waiting_outlook() or Ack()
        return self._finish_period(site)

    def _new_plans(self, settings: TrackSettings) -> PlanSteering:
        self._plans, self._subbands = PlanSteering(settings.lead), 0
        return self._plans

    def _pace(self) -> Pace:
        plans = {"planned_frames": self._plans.planned_frames, "paced_by": self._frames.paced_by}
        return super()._pace().model_copy(update=plans)
