"""Showing a live run on standard error: one line that updates on a terminal, a line now and then elsewhere."""

import math
import shutil
import sys
import time
from collections.abc import Sequence

from vhetnet.common.system.process import throttled, timestamped, to_stderr
from vhetnet.coordinator.network.transport import ExchangeProgress
from vhetnet.coordinator.records.epoch_record import EpochRecord, RoundLine
from vhetnet.terminal.status import under_way

TERMINAL_EVERY_S = 0.05
LOG_EVERY_S = 0.5, 60.0
"""Away from a terminal, lines come at the first interval and thin out to the second, so a month's log stays small."""
MOST_NAMES = 6
MANY_STATIONS = 100
SLOW_EXCHANGE_S = 2.0


class Progress:
    def __init__(self, label: str = "") -> None:
        self._label, self._terminal, self._width = label, sys.stderr.isatty(), 0
        self._created, self._next_line, self._shown = time.monotonic(), -math.inf, ""
        self._working_since: float | None = None
        self.notice = throttled(self._say, most=40)

    def opening(self, stations: int) -> None:
        if stations >= MANY_STATIONS:
            self._show(f"opening the channels of {stations:,} stations")

    def exchange(self, progress: ExchangeProgress) -> None:
        steers_long = "frame" in progress.of_epoch and progress.of_epoch["seconds"] > SLOW_EXCHANGE_S
        if (progress.seconds > SLOW_EXCHANGE_S or steers_long) and self._is_due():
            awaited = f"; '{progress.kind}' awaits {progress.awaited:,} of {progress.asked:,} stations"
            self._show(under_way(progress.of_epoch) + (awaited if progress.seconds > SLOW_EXCHANGE_S else ""))

    def waiting(self, missing: Sequence[str]) -> None:
        if missing and (self._terminal or time.monotonic() - self._created > 1) and self._is_due():
            more = f" and {len(missing) - MOST_NAMES:,} more" if len(missing) > MOST_NAMES else ""
            self._show(f"waiting for {', '.join(missing[:MOST_NAMES])}{more}")

    def round(self, line: RoundLine) -> None:
        if self._is_lasting() and self._is_due() and line.get("objective") is not None:
            residual = f", residual {line['residual']:.1e}" if "residual" in line else ""
            self._show(f"round {line['round']} ({line['stage']}): objective {line['objective']:.3f}{residual}")

    def epoch(self, record: EpochRecord) -> None:
        if self._is_lasting() and self._is_due():
            quality = "" if record.get("pf") is None else f", PF {record['pf']:.3f}"
            if "median_mbps" in record:
                quality += f", median {record['median_mbps']:,.1f} Mbit/s"
            self._show(f"epoch {record['epoch']}: {record['status']}, rounds {record['rounds']}{quality}")

    def close(self) -> None:
        if self._width:
            sys.stderr.write(f"\r{'':{self._width}}\r")
            sys.stderr.flush()
        self._width = 0

    def _say(self, text: str) -> None:
        self.close()
        to_stderr(timestamped(self._label + text))

    def _is_lasting(self) -> bool:
        """Whether the work has gone on for long enough to show. A log gets no stray first line of a quick run."""
        self._working_since = self._working_since or time.monotonic()
        return self._terminal or time.monotonic() - self._working_since > SLOW_EXCHANGE_S

    def _is_due(self) -> bool:
        return time.monotonic() >= self._next_line

    def _show(self, text: str) -> None:
        if text == self._shown:
            return
        now, self._shown = time.monotonic(), text
        if not self._terminal:
            self._next_line = now + min(max(LOG_EVERY_S[0], (now - self._created) / 10), LOG_EVERY_S[1])
            to_stderr(self._label + text)
            return
        self._next_line = now + TERMINAL_EVERY_S
        text = (self._label + text)[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text:{self._width}}")
        sys.stderr.flush()
        self._width = len(text)
