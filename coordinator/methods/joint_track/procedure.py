"""The epochs of `joint-track`: those of `track`, with the cancellation targets agreed beside them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import spectral_efficiency
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.cancellation import AskMeans, OpenPeriod
from vhetnet.common.wire.fields import Message
from vhetnet.common.wire.tracking import AskPace, Pace
from vhetnet.coordinator.epoch.clock import BackhaulClock
from vhetnet.coordinator.epoch.opening import Opening
from vhetnet.coordinator.methods.joint_track.backhaul import SimulatedBackhaul
from vhetnet.coordinator.methods.joint_track.broker import TargetBroker
from vhetnet.coordinator.methods.joint_track.design import TargetDesigner
from vhetnet.coordinator.methods.joint_track.links import LinkTable
from vhetnet.coordinator.methods.track import Tracking, frame_s
from vhetnet.coordinator.methods.track_prices import SlowPrices
from vhetnet.coordinator.records.epoch_record import CancellationFacts, EpochRecord
from vhetnet.coordinator.roster.member import Exchanges, ask_all

TARGET_SETTLING_EPOCHS = 2
"""The further epochs, after those of `track`, in which targets that are up to about 15 frames late reach the air."""


class Cancellation:
    """What the cancellation among one set of stations carries from epoch to epoch."""

    def __init__(
        self,
        scenario: Scenario,
        opening: Opening,
        paces: Sequence[Pace],
        tracked: SlowPrices,
        serial: int,
        clock: BackhaulClock,
    ) -> None:
        self.members = members = opening.members
        self.paces = paces
        paced_by = {pace.paced_by for pace in paces}
        self.paced_by = paced_by.pop() if len(paced_by) == 1 else "radio"
        settings, lead = scenario.joint, scenario.track.lead
        self.links = LinkTable([member.name for member in members], settings, lead, self.paced_by == "radio")
        self.designer = TargetDesigner(scenario, members, opening.serving, tracked)
        self.broker = TargetBroker(self.links, self.designer, settings, lead, serial)
        self.receive = self.broker.receive
        step_s = frame_s(scenario, members, paces) or scenario.model.step_s
        self.backhaul = SimulatedBackhaul(self.broker, members, step_s, clock)

    def is_of(self, opening: Opening) -> bool:
        """Whether these are the same stations, and each knows the same users."""
        is_same = [member.hello for member in opening.members] == [member.hello for member in self.members]
        return is_same and np.array_equal(opening.serving.user_of_link, self.designer.serving.user_of_link)


class JointTracking(Tracking):
    """Where radios set the pace, the stations' messages reach the broker through `CarryOver.async_receiver`."""

    _cancellation: Cancellation

    def next_requests(self) -> Exchanges[Sequence[Message]]:
        members, known = self.opening.members, self.carried.async_receiver
        if isinstance(known, Cancellation) and known.is_of(self.opening):
            self._cancellation = known
        else:
            paces = yield from ask_all(members, AskPace())
            serial = known.broker.serial if isinstance(known, Cancellation) else 0
            self.carried.async_receiver = self._cancellation = Cancellation(
                self.scenario, self.opening, paces, self._prices, serial, self.carried.clock
            )
        refreshes: Sequence[Any] = self.requests()
        self._cancellation.designer.use_links(self.opening.serving, self.links_in_use)
        if self._cancellation.paced_by != "coordinator" or len(members) == 1 or not self._has_targets_to_make:
            return refreshes
        yield from ask_all(members, [OpenPeriod(**vars(refresh)) for refresh in refreshes])
        first, period = refreshes[0].first_frame, self.scenario.joint.frames
        for frame in range(first + -first % period, first + refreshes[0].frames, period):
            yield from self._cancellation.backhaul.exchange(members, frame, period)
        return [AskMeans(subbands=refreshes[0].subbands, with_offered=self.links_in_use is not None)] * len(members)

    def after_frame(self, frame: int) -> Exchanges[None]:
        period = self.scenario.joint.frames
        if frame % period == 0 and len(self.opening.members) > 1 and self._has_targets_to_make:
            yield from self._cancellation.backhaul.exchange(self.opening.members, frame, period)

    def conclude(self, record: EpochRecord, started: float) -> Exchanges[None]:
        yield from super().conclude(record, started)
        cancellation, names = self._cancellation, [member.name for member in self.opening.members]
        broker, designer, before, cancellation.paces = (
            cancellation.broker, cancellation.designer, cancellation.paces, self._paces
        )  # fmt: skip
        steered = max(now.frames - then.frames for then, now in zip(before, self._paces, strict=True))
        facts = CancellationFacts(
            share=self._cancelled_share(before),
            frames=steered,
            delay_frames=broker.delay,
            stations=[name for name in names if name in broker.members],
            staying_out=broker.reasons,
        )
        if (
            step_s := frame_s(self.scenario, self.opening.members, self._paces) or cancellation.links.frame_s
        ) is not None:
            facts["seconds"] = steered * step_s
        if broker.members:
            facts["subbands"] = designer.subbands
        if len(broker.reasons) < len(names) and not designer.gains:
            facts["on_hold"] = designer.comparison.why_no_gain
        if (gain := designer.comparison.se_gain) is not None:
            facts["expected_gain"] = float(np.mean(self._prices.objective.rates(gain)))
        record["plans"] = facts

    @property
    def _has_targets_to_make(self) -> bool:
        """Cancellation waits until the prices of `track` have first settled, since the joint prices start from them."""
        return not self._settling or self._cancellation.designer.prices is not None

    def _cancelled_share(self, before: Sequence[Pace]) -> float:
        """The mean over the stations that have followed any targets in this epoch."""
        shares = [
            min(planned / max(now.frames - then.frames, 1), 1)
            for then, now in zip(before, self._paces, strict=True)
            if (planned := (now.planned_frames or 0) - (then.planned_frames or 0)) > 0
        ]
        return float(np.mean(shares)) if shares else 0.0

    def _expected_sinr(self) -> Array:
        return self._sinr_at(self._cancelled_share(self._cancellation.paces))

    def _coming_sinr(self) -> Array:
        return self._sinr_at(float(self._cancellation.designer.gains))

    def _sinr_at(self, cancelled_share: float) -> Array:
        sinr, gain = self._prices.sinr, self._cancellation.designer.comparison.se_gain
        if gain is None:
            return sinr
        return np.exp2(np.maximum(spectral_efficiency(sinr) + cancelled_share * gain, 0)) - 1
