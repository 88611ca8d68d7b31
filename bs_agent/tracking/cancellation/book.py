"""A station's side of the agreement on cancellation targets. It has no socket, no clock and no mathematics.

A station that holds targets evaluates them, but transmits their beams only from the frame that the confirmation names,
and never past their end. A confirmation that comes late is followed from its arrival, since the other stations follow
it already. An invitation expires too, so a station that hears nothing more soon runs plain `track` again.

The network's thread calls `take`, and the thread that steers calls the rest. They share a queue, and no lock.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from vhetnet.common.settings.joint_tuning import TUNING
from vhetnet.common.settings.tracking import LONGEST_DELAY
from vhetnet.common.wire.cancellation import Command, CommandAck, Confirm, Invite, Targets

Kept = TypeVar("Kept")


@dataclass
class HeldTargets(Generic[Kept]):
    targets: Targets
    terms: Invite  # that they were made for
    forecast: Kept  # what the station has kept of the forecast that they rest on
    confirmed_from: float = math.inf

    def is_on_air(self, frame: int) -> bool:
        return frame in self.frames and frame >= self.confirmed_from

    @property
    def frames(self) -> range:
        start = self.targets.frame + self.targets.wait
        return range(start, start + self.terms.period)


class TargetBook(Generic[Kept]):
    def __init__(self) -> None:
        self.terms: Invite | None = None
        """The invitation that holds in the current frame."""
        self.report_is_due = self.forecast_is_due = False
        self._next_frame, self._lapses, self._late = 0, 0, 0
        self._waiting: deque[Command] = deque(maxlen=TUNING.most_waiting_commands)
        self._newest_invitation: int | None = None  # as the network's thread knows it
        self._forecasts: dict[int, Kept] = {}  # by frame
        self._held: list[HeldTargets[Kept]] = []  # the newest last

    def take(self, command: Command) -> CommandAck | None:
        """Note a command for the frames to come, and return the answer that it calls for."""
        if isinstance(command, Invite):
            self._newest_invitation = command.serial
        held = not isinstance(command, Targets) or (
            command.invitation == self._newest_invitation and command.frame in self._forecasts
        )
        if held:
            self._waiting.append(command)
        if isinstance(command, Confirm):
            return None
        return CommandAck(serial=command.serial, next_frame=max(self._next_frame, command.arrives or 0), held=held)

    def begin_frame(self, frame: int, numbered: bool) -> HeldTargets[Kept] | None:
        """Return this frame's targets, if it has any. The newest that are on the air come before any that are not."""
        last, self._next_frame = self._next_frame - 1, frame + 1
        if frame <= last:  # the radio has restarted its count, so the targets' frame numbers mean other frames now
            self.forget()
        while self._waiting and (self._waiting[0].arrives or 0) <= frame:
            self._read(self._waiting.popleft(), frame)
        if frame >= self._lapses:
            self.terms = None
        self._held = [held for held in self._held if frame < held.frames.stop]
        terms = self.terms
        every = TUNING.uninvited_frames if terms is None else terms.report_every
        self.report_is_due = frame // every != last // every
        self.forecast_is_due = numbered and terms is not None and self.takes_part and frame % terms.period == 0
        begun = [held for held in self._held if frame in held.frames]
        return next(reversed([held for held in begun if held.is_on_air(frame)] or begun), None)

    @property
    def takes_part(self) -> bool:
        return self.terms is not None and self.terms.prices is not None

    def keep_forecast(self, frame: int, forecast: Kept) -> None:
        """The station has sent its forecast of this frame, so targets may come for it."""
        recent = {own: kept for own, kept in self._forecasts.items() if frame - own <= 2 * LONGEST_DELAY}
        self._forecasts = recent | {frame: forecast}

    def late_frames(self) -> int:
        """Return how many frames have missed their targets since the last call, because a confirmation was late."""
        late, self._late = self._late, 0
        return late

    def forget(self) -> None:
        self.terms, self._forecasts, self._held = None, {}, []

    def _read(self, command: Command, frame: int) -> None:
        if isinstance(command, Invite):
            self.terms, self._lapses = command, frame + command.lasts
        elif isinstance(command, Targets):
            if self.terms is not None and self.terms.serial == command.invitation and command.frame in self._forecasts:
                self._held.append(HeldTargets(command, self.terms, self._forecasts[command.frame]))
        elif isinstance(command, Confirm):
            self._late += min(max(frame - command.first, 0), self.terms.period if self.terms else 1)
            for held in self._held:
                if held.targets.serial == command.serial:
                    held.confirmed_from = command.first
