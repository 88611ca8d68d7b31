"""The coordinator's side of the agreement on plans. It has no socket, no clock and no mathematics.

`PlanBroker.receive` is the one event. It is told the time, and returns the letters that follow from it.

*All or nothing.* A plan is made when every member's forecast of one frame has come. It is confirmed when every member
has said that it holds the plan, from the first frame that the confirmation should reach all of them before. No exchange
of messages can make that certain. So each frame that a station reports to have missed widens the margin, and counts
against the gain of plans. The harm of a confirmation that never comes ends with the plan.

*Expiry.* A plan lasts for `joint.frames` frames, and an invitation for a few reports. Neither is ever extended.

*Members.* After each round of reports, the stations are invited anew. Those that `links` finds too slow, or out of
step, stay out: they are `track`, and only report what they leak, which the joint prices allow for.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from vhetnet.common.arrays import Array
from vhetnet.common.settings.tracking import JointSettings
from vhetnet.common.wire.plans import Confirm, Invite, Letter, Order, Outlook, Plan, Receipt
from vhetnet.coordinator.methods.joint_track.links import MOST_MISSED, USUAL, LinkTable, quantile

Mail = list[tuple[str, Order]]
"""Letters, each with the station that it is for."""
LASTING_REPORTS = 3
"""An invitation lasts for this many reports, beside the longest delay."""
JUDGED_PLANS = 16
MARGIN_PER_LATE, MARGIN_PER_TIMELY = 2, 0.01
"""In frames. The margin then settles where each member misses one frame in two hundred plans."""
SPLIT_FORGETTING = 0.98
MOST_OPEN_INVITATIONS = 64


class Designer(Protocol):
    """What the broker needs of the mathematics."""

    @property
    def prices(self) -> Array | None:
        """The joint prices as they travel; None while no plans are wanted."""

    @property
    def gains(self) -> bool:
        """Whether the stations' reports show the plans to be better than `track`."""

    def report_every(self, delay: int) -> int: ...
    def coding(self) -> dict[str, Any]: ...
    def take_report(self, station: str, report: Outlook) -> None: ...
    def refresh(self, members: Sequence[str], split_share: float) -> None: ...
    def plan(self, forecasts: Mapping[str, Outlook], wait: int) -> dict[str, dict[str, Any]] | None: ...


@dataclass
class PlanRound:
    """The agreement on one plan."""

    forecasts: dict[str, Outlook] = field(default_factory=dict)
    arrived: dict[str, float] = field(default_factory=dict)  # when each forecast did
    serial: int | None = None  # of the plan, once it has been sent
    sent_at: float = 0
    wait: int = 0
    receipts: dict[str, Receipt] = field(default_factory=dict)


class PlanBroker:
    """It lasts as long as the stations are the same. Its serials go on from `serial`."""

    def __init__(self, links: LinkTable, designer: Designer, settings: JointSettings, lead: int, serial: int) -> None:
        self._links, self._designer, self._settings, self._lead = links, designer, settings, lead
        self.serial = serial
        self.members: list[str] = []
        self.reasons = links.reasons_to_stay_out([])
        """Why each of the other stations stays out."""
        self._least_wait = max(settings.delay - lead, 1)
        self._wait = self._least_wait  # frames from a forecast's estimate to the first estimate of its plan
        self._rounds: dict[int, PlanRound] = {}  # by the frame of their forecasts
        self._invitation = 0  # the serial of the newest
        self._invited_at: dict[int, float] = {}
        self._reported: set[str] = set()  # since then
        self._needed: deque[int] = deque(maxlen=JUDGED_PLANS)  # the waits that the last plans would have needed
        self._margin = 0.0
        self._split_share = 0.0  # of the recent plans' frames: those that some member has missed

    @property
    def delay(self) -> int:
        """Frames from an estimate to the first one on the air under its plan."""
        return self._wait + self._lead

    def receive(self, station: str, letter: Letter, now: float) -> Mail:
        if station not in self._links.timing:
            return []
        if isinstance(letter, Receipt):
            return self._take_receipt(station, letter, now)
        assert isinstance(letter, Outlook)
        self._links.timing[station].note_outlook(letter, now)
        late = min(letter.late, self._settings.frames)
        self._margin = min(self._margin + MARGIN_PER_LATE * late / max(len(self.members), 1), self._settings.max_delay)
        self._split_share += (1 - SPLIT_FORGETTING) * late / self._settings.frames
        self._close_old_rounds()
        must_invite = any(self._links.timing[name].missed >= MOST_MISSED for name in self.members)
        if letter.measured is not None:
            self._designer.take_report(station, letter)
            must_invite |= station in self._reported  # so the others' reports are overdue
            self._reported.add(station)
            must_invite |= self._reported.issuperset(self.members or self._links.timing)
        mail = self._invite(now) if must_invite else []
        if letter.factor is not None and station in self.members:
            mail += self._take_forecast(station, letter, now)
        return mail

    def _invite(self, now: float) -> Mail:
        designer, settings = self._designer, self._settings
        self.reasons = self._links.reasons_to_stay_out(self.members)
        able = [name for name in self._links.timing if name not in self.reasons]
        designer.refresh(able, self._split_share)
        if (members := able if designer.prices is not None else []) != self.members:
            self._regroup(members)
        elif self._needed:
            self._wait = self._within_limits(quantile(self._needed, USUAL))
        self._invitation = self.serial = self.serial + 1
        self._invited_at[self.serial], self._reported = now, set()
        if len(self._invited_at) > MOST_OPEN_INVITATIONS:
            del self._invited_at[min(self._invited_at)]
        every = designer.report_every(self.delay)
        shared: dict[str, Any] = {"serial": self.serial, "arrives": None, "report_every": every}
        shared["lasts"] = LASTING_REPORTS * every + settings.max_delay
        outsider = Invite(**shared)
        lead = self.delay + (settings.frames - 1) // 2
        member = Invite(**shared, prices=designer.prices, period=settings.frames, lead=lead, **designer.coding())
        return [(name, member if name in members else outsider) for name in self._links.timing]

    def _regroup(self, members: list[str]) -> None:
        self.members = members
        self._rounds.clear()
        self._needed.clear()
        if members and (frame_s := self._links.frame_s) is not None:
            self._wait = self._within_limits(max(self._links.delay_of(name, frame_s) for name in members) - self._lead)

    def _within_limits(self, wait: float) -> int:
        return max(int(min(wait, self._settings.max_delay - self._lead)), self._least_wait)

    def _take_forecast(self, station: str, forecast: Outlook, now: float) -> Mail:
        if forecast.frame <= self._newest_frame() - self._lifetime:
            return []
        round = self._rounds.setdefault(forecast.frame, PlanRound())
        if round.serial is not None:
            return []
        round.forecasts[station], round.arrived[station] = forecast, now
        if len(round.forecasts) < len(self.members):
            return []
        plans = self._designer.plan({name: round.forecasts[name] for name in self.members}, self._wait)
        if plans is None:
            del self._rounds[forecast.frame]
            return []
        round.serial = self.serial = self.serial + 1
        round.sent_at, round.wait = now, self._wait
        shared: dict[str, Any] = {"serial": self.serial, "invitation": self._invitation, "frame": forecast.frame}
        return [(name, Plan(arrives=None, wait=self._wait, **shared, **plans[name])) for name in self.members]

    def _take_receipt(self, station: str, receipt: Receipt, now: float) -> Mail:
        link = self._links.timing[station]
        if receipt.serial in self._invited_at:
            link.note_invited(receipt, self._invited_at[receipt.serial], now)
            return []
        frame = next((frame for frame, round in self._rounds.items() if round.serial == receipt.serial), None)
        if frame is None or station not in self.members or not receipt.held:
            return []
        round = self._rounds[frame]
        link.note_round_trip(round.sent_at, now)
        round.receipts[station], link.missed = receipt, 0
        if len(round.receipts) < len(self.members):
            return []
        del self._rounds[frame]
        return self._confirm(frame, round, now)

    def _confirm(self, frame: int, round: PlanRound, now: float) -> Mail:
        """A confirmation reaches a station one round trip after the time that its forecast has been here."""
        frame_s, reached = self._links.frame_s or math.inf, 0
        for name, receipt in round.receipts.items():
            elapsed_s = now - round.arrived[name] + self._links.timing[name].slow_round_trip_s
            reached = max(reached, receipt.next_frame, frame + math.floor(elapsed_s / frame_s + self._margin) + 1)
        self._needed.append(reached - frame)
        self._margin = max(self._margin - MARGIN_PER_TIMELY, 0)
        start = frame + round.wait
        self._split_share *= SPLIT_FORGETTING
        if reached >= start + self._settings.frames or not self._designer.gains:
            return []
        assert round.serial is not None
        confirmation = Confirm(serial=round.serial, arrives=None, first=max(start, reached))
        return [(name, confirmation) for name in self.members]

    @property
    def _lifetime(self) -> int:
        """Frames after which a round is given up. It is longer than its plan, so as to learn of a slower link."""
        return 2 * self._wait + self._settings.frames

    def _newest_frame(self) -> int:
        outlooks = (self._links.timing[name].outlooks for name in self.members)
        return max((own[-1][0] for own in outlooks if own), default=0)

    def _close_old_rounds(self) -> None:
        """Give up the rounds whose time has passed, and note who has kept each one waiting."""
        newest = self._newest_frame()
        for frame in [frame for frame in self._rounds if not 0 <= newest - frame < self._lifetime]:
            round = self._rounds.pop(frame)
            answered = round.forecasts if round.serial is None else round.receipts
            for name in self.members:
                self._links.timing[name].missed += name not in answered
