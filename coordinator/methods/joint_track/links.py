"""What the messages show of each station's link and frame numbers, and so which stations can take part in cancellation.

Times are seconds on the coordinator's clock. The length of a frame is learnt from the messages too.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable
from statistics import median, median_low

from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.settings.tracking import JointSettings
from vhetnet.common.wire.cancellation import CommandAck, CsiReport


def quantile(values: Iterable[float], share: float) -> float:
    ordered = sorted(values)
    return ordered[min(int(share * len(ordered)), len(ordered) - 1)]


class LinkTiming:
    def __init__(self) -> None:
        self.reports: deque[tuple[int, float]] = deque(maxlen=TUNING.timed_messages)  # each frame, and its arrival
        self.round_trips_s: deque[float] = deque(maxlen=TUNING.timed_messages)
        self.numbered, self.missed, self._timed_until = False, 0, -math.inf
        self.invited_at: dict[int, tuple[int, float]] = {}  # by serial: its `next_frame`, and that round trip

    @property
    def round_trip_s(self) -> float:
        return quantile(self.round_trips_s, TUNING.usual_quantile)

    @property
    def slow_round_trip_s(self) -> float:
        return quantile(self.round_trips_s, TUNING.slow_quantile)

    @property
    def frame_s(self) -> float | None:
        if len(self.reports) < 2:
            return None
        (first, then), (last, now) = self.reports[0], self.reports[-1]
        return (now - then) / (last - first) if now > then else None

    def note_report(self, report: CsiReport, now: float) -> None:
        if self.reports and report.frame <= self.reports[-1][0]:  # the radio has restarted its count
            self.reports.clear()
            self.invited_at.clear()
        self.reports.append((report.frame, now))
        self.numbered = report.numbered

    def note_round_trip(self, sent_at: float, now: float) -> bool:
        """Return whether the round trip is recorded.

        Of messages that overlap in time only one is, so that one stall of the link is not counted several times.
        """
        if counts := sent_at >= self._timed_until:
            self.round_trips_s.append(now - sent_at)
            self._timed_until = now
        return counts

    def note_invited(self, ack: CommandAck, sent_at: float, now: float) -> None:
        if not self.note_round_trip(sent_at, now):
            return
        self.invited_at[ack.serial] = ack.next_frame, now - sent_at
        if len(self.invited_at) > TUNING.compared_invitations:
            del self.invited_at[min(self.invited_at)]
        if self.missed >= TUNING.most_missed:
            self.missed = 0


class LinkTable:
    """With `checks_numbers`, the frame numbers are the radios', and may turn out not to be common."""

    def __init__(self, names: Iterable[str], settings: JointSettings, lead: int, checks_numbers: bool) -> None:
        self.timing = {name: LinkTiming() for name in names}
        self._settings, self._lead, self._checks_numbers = settings, lead, checks_numbers

    @property
    def frame_s(self) -> float | None:
        known = [own for link in self.timing.values() if link.numbered and (own := link.frame_s) is not None]
        return median(known) if known else None

    def delay_of(self, name: str, frame_s: float) -> int:
        """The frames from an estimate to the air that targets need on this link: two round trips, and the lead."""
        return math.floor(2 * self.timing[name].round_trip_s / frame_s) + 1 + self._lead

    def reasons_to_stay_out(self, members: Collection[str]) -> dict[str, str]:
        """For each station that cannot take part now, the reason in words."""
        frame_s, reasons = self.frame_s, {}
        for name, link in self.timing.items():
            if link.reports and not link.numbered:
                reasons[name] = "its radio does not number its frames"
            elif frame_s is None or not link.round_trips_s:
                reasons[name] = "its link has yet to be timed"
            elif link.missed >= TUNING.most_missed:
                reasons[name] = "its forecasts or acknowledgements do not come"
        if frame_s is None:
            return reasons
        delays = {name: self.delay_of(name, frame_s) for name in self.timing if name not in reasons}
        ordered = sorted(delays.values())
        usual = max([self._settings.delay, *ordered[: max((len(ordered) + 1) // 2, 2)]])  # of half of them, or two
        for name, delay in delays.items():
            slower = TUNING.slower * (TUNING.patience if name in members else 1)
            limit = min(int(slower * usual), self._settings.max_delay)
            if delay > limit:
                reasons[name] = f"its link would delay the targets by {delay} frames, and the limit is {limit}"
        if self._checks_numbers:
            reasons |= self._out_of_step([name for name in self.timing if name not in reasons], frame_s)
        if len(left := [name for name in self.timing if name not in reasons]) == 1:
            reasons[left[0]] = "no other station takes part"
        return reasons

    def _out_of_step(self, names: list[str], frame_s: float) -> dict[str, str]:
        """An invitation leaves for all stations at once, so their acknowledgements must name about the same frame."""
        at_sending = {
            name: {serial: frame - trip_s / 2 / frame_s for serial, (frame, trip_s) in link.invited_at.items()}
            for name in names
            for link in [self.timing[name]]
        }
        serials = {serial for own in at_sending.values() for serial in own}
        usual = {serial: median_low(own[serial] for own in at_sending.values() if serial in own) for serial in serials}
        reasons = {}
        for name, own in at_sending.items():
            if not own:
                reasons[name] = "its radio has restarted its count"
                continue
            ahead = median(frame - usual[serial] for serial, frame in own.items())
            if abs(ahead) > TUNING.numbering_tolerance + self.timing[name].round_trip_s / 2 / frame_s:
                reasons[name] = f"its frame numbers differ from the others' by {ahead:+.0f}"
        return reasons
