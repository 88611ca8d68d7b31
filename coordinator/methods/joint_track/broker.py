"""The coordinator's side of the agreement on cancellation targets. It has no socket, no clock and no mathematics.

`TargetBroker.receive` is the one event. It is told the time, and returns the commands that follow from it.

*All or nothing.* Targets are computed when every member's forecast of one frame has come. When every member has
acknowledged them, the coordinator confirms them with a start frame, late enough for that message to reach all members.
A confirmation can still be late. So each frame that a station reports to have missed widens the margin, and counts
against the gain of cancellation. A confirmation that is lost does harm only until its targets expire.

*Expiry.* Targets last for `joint.frames` frames, and an invitation for a few reports. Neither is ever extended.

*Members.* After each round of reports, the stations are invited anew. Those that `links` finds too slow, or out of
step, take no part. They run `track` and report what they leak, which the joint prices allow for.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.settings.tracking import JointSettings
from vhetnet.common.wire.cancellation import AsyncMessage, Command, CommandAck, Confirm, CsiReport, Invite, Targets
from vhetnet.coordinator.methods.joint_track.links import LinkTable, quantile

Outgoing = list[tuple[str, Command]]
"""Commands, each with the station that it is for."""


class Designer(Protocol):
    """What the broker needs of the mathematics."""

    @property
    def prices(self) -> Array | None:
        """The joint prices as they travel; None while no targets are wanted."""

    @property
    def gains(self) -> bool:
        """Whether the stations' reports show cancellation to be better than `track`."""

    def report_every(self, delay: int) -> int: ...
    def invitation(self, station: str) -> dict[str, Any]: ...
    def take_report(self, station: str, report: CsiReport) -> None: ...
    def refresh(self, members: Sequence[str], split_share: float) -> None: ...
    def targets(self, forecasts: Mapping[str, CsiReport], wait: int) -> dict[str, dict[str, Any]] | None: ...


@dataclass
class Handshake:
    """The agreement on the targets of one period."""

    forecasts: dict[str, CsiReport] = field(default_factory=dict)
    arrived: dict[str, float] = field(default_factory=dict)  # when each forecast did
    serial: int | None = None  # of the targets, once they have been sent
    sent_at: float = 0
    wait: int = 0
    acks: dict[str, CommandAck] = field(default_factory=dict)


class TargetBroker:
    """It lasts as long as the stations are the same. Its serials go on from `serial`."""

    def __init__(self, links: LinkTable, designer: Designer, settings: JointSettings, lead: int, serial: int) -> None:
        self._links, self._designer, self._settings, self._lead = links, designer, settings, lead
        self.serial = serial
        self.members: list[str] = []
        self.reasons = links.reasons_to_stay_out([])
        """Why each of the other stations takes no part."""
        self._least_wait = max(settings.delay - lead, 1)
        self._wait = self._least_wait  # frames from a forecast's estimate to the first estimate under its targets
        self._handshakes: dict[int, Handshake] = {}  # by the frame of their forecasts
        self._invitation = 0  # the serial of the newest
        self._invited_at: dict[int, float] = {}
        self._reported: set[str] = set()  # since then
        self._needed: deque[int] = deque(maxlen=TUNING.timed_messages)  # the waits that the last periods needed
        self._margin = 0.0
        self._split_share = 0.0  # of the recent periods' frames: those that some member has missed

    @property
    def delay(self) -> int:
        """Frames from an estimate to the first one on the air under its targets."""
        return self._wait + self._lead

    def receive(self, station: str, message: AsyncMessage, now: float) -> Outgoing:
        if station not in self._links.timing:
            return []
        if isinstance(message, CommandAck):
            return self._take_ack(station, message, now)
        assert isinstance(message, CsiReport)
        self._links.timing[station].note_report(message, now)
        late = min(message.late, self._settings.frames)
        widening = TUNING.margin_per_late * late / max(len(self.members), 1)
        self._margin = min(self._margin + widening, self._settings.max_delay)
        self._split_share += (1 - TUNING.split_forgetting) * late / self._settings.frames
        self._close_old_handshakes()
        must_invite = any(self._links.timing[name].missed >= TUNING.most_missed for name in self.members)
        if message.measured is not None:
            self._designer.take_report(station, message)
            must_invite |= station in self._reported  # so the others' reports are overdue
            self._reported.add(station)
            must_invite |= self._reported.issuperset(self.members or self._links.timing)
        outgoing = self._invite(now) if must_invite else []
        if message.factor is not None and station in self.members:
            outgoing += self._take_forecast(station, message, now)
        return outgoing

    def _invite(self, now: float) -> Outgoing:
        designer, settings = self._designer, self._settings
        self.reasons = self._links.reasons_to_stay_out(self.members)
        able = [name for name in self._links.timing if name not in self.reasons]
        designer.refresh(able, self._split_share)
        if (members := able if designer.prices is not None else []) != self.members:
            self._regroup(members)
        elif self._needed:
            self._wait = self._within_limits(quantile(self._needed, TUNING.usual_quantile))
        self._invitation = self.serial = self.serial + 1
        self._invited_at[self.serial], self._reported = now, set()
        if len(self._invited_at) > TUNING.most_open_invitations:
            del self._invited_at[min(self._invited_at)]
        every = designer.report_every(self.delay)
        shared: dict[str, Any] = {"serial": self.serial, "arrives": None, "report_every": every}
        shared["lasts"] = TUNING.lasting_reports * every + settings.max_delay
        lead = self.delay + (settings.frames - 1) // 2
        of_member = shared | {"prices": designer.prices, "period": settings.frames, "lead": lead}
        return [
            (name, Invite(**(of_member if name in members else shared) | designer.invitation(name)))
            for name in self._links.timing
        ]

    def _regroup(self, members: list[str]) -> None:
        self.members = members
        self._handshakes.clear()
        self._needed.clear()
        if members and (frame_s := self._links.frame_s) is not None:
            self._wait = self._within_limits(max(self._links.delay_of(name, frame_s) for name in members) - self._lead)

    def _within_limits(self, wait: float) -> int:
        return max(int(min(wait, self._settings.max_delay - self._lead)), self._least_wait)

    def _take_forecast(self, station: str, forecast: CsiReport, now: float) -> Outgoing:
        if forecast.frame <= self._newest_frame() - self._lifetime:
            return []
        handshake = self._handshakes.setdefault(forecast.frame, Handshake())
        if handshake.serial is not None:
            return []
        handshake.forecasts[station], handshake.arrived[station] = forecast, now
        if len(handshake.forecasts) < len(self.members):
            return []
        targets = self._designer.targets({name: handshake.forecasts[name] for name in self.members}, self._wait)
        if targets is None:
            del self._handshakes[forecast.frame]
            return []
        handshake.serial = self.serial = self.serial + 1
        handshake.sent_at, handshake.wait = now, self._wait
        shared: dict[str, Any] = {"serial": self.serial, "invitation": self._invitation, "frame": forecast.frame}
        return [(name, Targets(arrives=None, wait=self._wait, **shared, **targets[name])) for name in self.members]

    def _take_ack(self, station: str, ack: CommandAck, now: float) -> Outgoing:
        link = self._links.timing[station]
        if ack.serial in self._invited_at:
            link.note_invited(ack, self._invited_at[ack.serial], now)
            return []
        frame = next((frame for frame, handshake in self._handshakes.items() if handshake.serial == ack.serial), None)
        if frame is None or station not in self.members or not ack.held:
            return []
        handshake = self._handshakes[frame]
        link.note_round_trip(handshake.sent_at, now)
        handshake.acks[station], link.missed = ack, 0
        if len(handshake.acks) < len(self.members):
            return []
        del self._handshakes[frame]
        return self._confirm(frame, handshake, now)

    def _confirm(self, frame: int, handshake: Handshake, now: float) -> Outgoing:
        """Choose a start frame that allows each station the time that its forecast has waited, plus a round trip."""
        frame_s, reached = self._links.frame_s or math.inf, 0
        for name, ack in handshake.acks.items():
            elapsed_s = now - handshake.arrived[name] + self._links.timing[name].slow_round_trip_s
            reached = max(reached, ack.next_frame, frame + math.floor(elapsed_s / frame_s + self._margin) + 1)
        self._needed.append(reached - frame)
        self._margin = max(self._margin - TUNING.margin_per_timely, 0)
        start = frame + handshake.wait
        self._split_share *= TUNING.split_forgetting
        if reached >= start + self._settings.frames or not self._designer.gains:
            return []
        assert handshake.serial is not None
        confirmation = Confirm(serial=handshake.serial, arrives=None, first=max(start, reached))
        return [(name, confirmation) for name in self.members]

    @property
    def _lifetime(self) -> int:
        """Frames after which a handshake is given up.

        That is after its targets expire, so that a link that has become slower is still measured.
        """
        return 2 * self._wait + self._settings.frames

    def _newest_frame(self) -> int:
        reports = (self._links.timing[name].reports for name in self.members)
        return max((own[-1][0] for own in reports if own), default=0)

    def _close_old_handshakes(self) -> None:
        """Give up the handshakes whose time has passed, and note who has kept each one waiting."""
        newest = self._newest_frame()
        for frame in [frame for frame in self._handshakes if not 0 <= newest - frame < self._lifetime]:
            handshake = self._handshakes.pop(frame)
            answered = handshake.forecasts if handshake.serial is None else handshake.acks
            for name in self.members:
                self._links.timing[name].missed += name not in answered
