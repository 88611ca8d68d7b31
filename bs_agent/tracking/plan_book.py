"""A station's side of the agreement on plans. It has no socket, no clock and no mathematics.

A station that holds a plan tries it, but sends its beams only from the frame that the confirmation names, and never
past the plan's end. A confirmation that comes late is followed from its arrival, since the others follow it already.
An invitation lapses too, so a station that hears nothing more is soon `track` again.

The network's thread calls `take`, and the thread that steers calls the rest. They share a queue, and no lock.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from vhetnet.common.settings.tracking import LONGEST_DELAY
from vhetnet.common.wire.plans import Confirm, Invite, Order, Plan, Receipt

Kept = TypeVar("Kept")
UNINVITED_REPORTS = 10
"""A station without an invitation makes itself known once in this many frames."""
MOST_WAITING = 256
"""Letters pile up while the radio is silent. The oldest then give way, and have expired in any case."""


@dataclass
class HeldPlan(Generic[Kept]):
    plan: Plan
    terms: Invite  # that it was made for
    forecast: Kept  # what the station has kept of the forecast that it rests on
    confirmed_from: float = math.inf

    def is_on_air(self, frame: int) -> bool:
        return frame in self.frames and frame >= self.confirmed_from

    @property
    def frames(self) -> range:
        start = self.plan.frame + self.plan.wait
        return range(start, start + self.terms.period)


class PlanBook(Generic[Kept]):
    def __init__(self) -> None:
        self.terms: Invite | None = None
        """The invitation that holds in the current frame."""
        self.report_is_due = self.forecast_is_due = False
        self._next_frame, self._lapses, self._late = 0, 0, 0
        self._waiting: deque[Order] = deque(maxlen=MOST_WAITING)
        self._newest_invitation: int | None = None  # as the network's thread knows it
        self._forecasts: dict[int, Kept] = {}  # by frame
        self._held: list[HeldPlan[Kept]] = []  # the newest last

    def take(self, letter: Order) -> Receipt | None:
        """Note a letter for the frames to come, and return the answer that it calls for."""
        if isinstance(letter, Invite):
            self._newest_invitation = letter.serial
        held = not isinstance(letter, Plan) or (
            letter.invitation == self._newest_invitation and letter.frame in self._forecasts
        )
        if held:
            self._waiting.append(letter)
        if isinstance(letter, Confirm):
            return None
        return Receipt(serial=letter.serial, next_frame=max(self._next_frame, letter.arrives or 0), held=held)

    def begin_frame(self, frame: int, numbered: bool) -> HeldPlan[Kept] | None:
        """Return this frame's plan, if it has one. The newest that is on the air comes before any that is not."""
        last, self._next_frame = self._next_frame - 1, frame + 1
        if frame <= last:  # the radio has restarted its count, so the numbers of the plans mean other frames now
            self.forget()
        while self._waiting and (self._waiting[0].arrives or 0) <= frame:
            self._read(self._waiting.popleft(), frame)
        if frame >= self._lapses:
            self.terms = None
        self._held = [held for held in self._held if frame < held.frames.stop]
        terms = self.terms
        every = UNINVITED_REPORTS if terms is None else terms.report_every
        self.report_is_due = frame // every != last // every
        self.forecast_is_due = numbered and terms is not None and self.takes_part and frame % terms.period == 0
        begun = [held for held in self._held if frame in held.frames]
        return next(reversed([held for held in begun if held.is_on_air(frame)] or begun), None)

    @property
    def takes_part(self) -> bool:
        return self.terms is not None and self.terms.prices is not None

    def keep_forecast(self, frame: int, forecast: Kept) -> None:
        """The station has sent its forecast of this frame, so a plan may come for it."""
        recent = {own: kept for own, kept in self._forecasts.items() if frame - own <= 2 * LONGEST_DELAY}
        self._forecasts = recent | {frame: forecast}

    def late_frames(self) -> int:
        """Return how many frames have missed their plan since the last call, because its confirmation was late."""
        late, self._late = self._late, 0
        return late

    def forget(self) -> None:
        self.terms, self._forecasts, self._held = None, {}, []

    def _read(self, letter: Order, frame: int) -> None:
        if isinstance(letter, Invite):
            self.terms, self._lapses = letter, frame + letter.lasts
        elif isinstance(letter, Plan):
            if self.terms is not None and self.terms.serial == letter.invitation and letter.frame in self._forecasts:
                self._held.append(HeldPlan(letter, self.terms, self._forecasts[letter.frame]))
        elif isinstance(letter, Confirm):
            self._late += min(max(frame - letter.first, 0), self.terms.period if self.terms else 1)
            for held in self._held:
                if held.plan.serial == letter.serial:
                    held.confirmed_from = letter.first
