"""What happens to a run and its stations, for events.jsonl and for the terminal."""

import time
from collections.abc import Callable

from vhetnet.common.process import Notice, printable
from vhetnet.coordinator.records.lines import EventKind, EventLine
from vhetnet.coordinator.records.logs import Log

QUIET_S = 60
MOST_REFUSALS = 200
"""Within `QUIET_S`, each told once: anyone who can reach the port can cause refusals without end."""


class Events:
    def __init__(self, log: Log, epoch: Callable[[], int], notice: Notice) -> None:
        self._log, self._epoch, self._notice = log, epoch, notice
        self._refusals: set[str] = set()
        self._refusals_since = time.monotonic()
        self.count = 0

    def add(self, event: EventKind, station: str | None, text: str, shown: bool = True) -> EventLine:
        """`text` is a whole sentence, with the station's name in it."""
        line = EventLine(time=time.time(), epoch=self._epoch(), event=event, station=station, text=printable(text))
        if event != "refused" or self._is_news(text):
            self.count += 1
            self._log.add(line)
            if shown:
                self._notice(line["text"])
        return line

    def _is_news(self, refusal: str) -> bool:
        if time.monotonic() - self._refusals_since > QUIET_S:
            self._refusals, self._refusals_since = set(), time.monotonic()
        if refusal in self._refusals or len(self._refusals) >= MOST_REFUSALS:
            return False
        self._refusals.add(refusal)
        return True
