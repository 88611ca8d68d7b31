"""What the letters show of each station's link and frame numbers, and so which stations can take part in plans.

Times are seconds on the coordinator's clock. The length of a frame is learnt from the letters too.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable
from statistics import median, median_low

from vhetnet.common.settings.tracking import JointSettings
from vhetnet.common.wire.plans import Outlook, Receipt

TIMED_LETTERS = 16
COMPARED_INVITATIONS = 7
USUAL, SLOW = 0.75, 0.9
"""The quantiles of its round trips by which a link is judged, and by which a confirmation is timed."""
MOST_MISSED = 4
"""A station that has missed this many plans in a row stays out until it answers an invitation again."""
SLOWER = 2
"""A station stays out if plans would have to be this many times as late with it as the others need them."""
PATIENCE = 1.5
"""A member may become this much slower still before it leaves, so that one near the limit does not come and go."""
NUMBERING_TOLERANCE = 0.6
"""In frames, beside half of the round trip, within which the time of a letter's arrival is not known."""


def quantile(values: Iterable[float], share: float) -> float:
    ordered = sorted(values)
    return ordered[min(int(share * len(ordered)), len(ordered) - 1)]


class LinkTiming:
    def __init__(self) -> None:
        self.outlooks: deque[tuple[int, float]] = deque(maxlen=TIMED_LETTERS)  # the frame of each, and its arrival
        self.round_trips_s: deque[float] = deque(maxlen=TIMED_LETTERS)
        self.numbered, self.missed, self._timed_until = False, 0, -math.inf
        self.invited_at: dict[int, tuple[int, float]] = {}  # by serial: its `next_frame`, and that round trip

    @property
    def round_trip_s(self) -> float:
        return quantile(self.round_trips_s, USUAL)

    @property
    def slow_round_trip_s(self) -> float:
        return quantile(self.round_trips_s, SLOW)

    @property
    def frame_s(self) -> float | None:
        if len(self.outlooks) < 2:
            return None
        (first, then), (last, now) = self.outlooks[0], self.outlooks[-1]
        return (now - then) / (last - first) if now > then else None

    def note_outlook(self, outlook: Outlook, now: float) -> None:
        if self.outlooks and outlook.frame <= self.outlooks[-1][0]:  # the radio has restarted its count
            self.outlooks.clear()
            self.invited_at.clear()
        self.outlooks.append((outlook.frame, now))
        self.numbered = outlook.numbered

    def note_round_trip(self, sent_at: float, now: float) -> bool:
        """Return whether it counts. Of the letters that were under way together one does, so a stall counts once."""
        if counts := sent_at >= self._timed_until:
            self.round_trips_s.append(now - sent_at)
            self._timed_until = now
        return counts

    def note_invited(self, receipt: Receipt, sent_at: float, now: float) -> None:
        if not self.note_round_trip(sent_at, now):
            return
        self.invited_at[receipt.serial] = receipt.next_frame, now - sent_at
        if len(self.invited_at) > COMPARED_INVITATIONS:
            del self.invited_at[min(self.invited_at)]
        if self.missed >= MOST_MISSED:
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
        """The frames from an estimate to the air that a plan needs on this link: two round trips, and the lead."""
        return math.floor(2 * self.timing[name].round_trip_s / frame_s) + 1 + self._lead

    def reasons_to_stay_out(self, members: Collection[str]) -> dict[str, str]:
        """In words, for each station that cannot take part now."""
        frame_s, reasons = self.frame_s, {}
        for name, link in self.timing.items():
            if link.outlooks and not link.numbered:
                reasons[name] = "its radio does not number its frames"
            elif frame_s is None or not link.round_trips_s:
                reasons[name] = "its link has yet to be timed"
            elif link.missed >= MOST_MISSED:
                reasons[name] = "its forecasts or receipts do not come"
        if frame_s is None:
            return reasons
        delays = {name: self.delay_of(name, frame_s) for name in self.timing if name not in reasons}
        ordered = sorted(delays.values())
        usual = max([self._settings.delay, *ordered[: max((len(ordered) + 1) // 2, 2)]])  # of half of them, or two
        for name, delay in delays.items():
            limit = min(int(SLOWER * usual * (PATIENCE if name in members else 1)), self._settings.max_delay)
            if delay > limit:
                reasons[name] = f"its link would delay a plan by {delay} frames, and the limit is {limit}"
        if self._checks_numbers:
            reasons |= self._out_of_step([name for name in self.timing if name not in reasons], frame_s)
        if len(left := [name for name in self.timing if name not in reasons]) == 1:
            reasons[left[0]] = "no other station takes part"
        return reasons

    def _out_of_step(self, names: list[str], frame_s: float) -> dict[str, str]:
        """An invitation leaves for all stations at once, so their receipts must name about the same frame."""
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
            if abs(ahead) > NUMBERING_TOLERANCE + self.timing[name].round_trip_s / 2 / frame_s:
                reasons[name] = f"its frame numbers differ from the others' by {ahead:+.0f}"
        return reasons
