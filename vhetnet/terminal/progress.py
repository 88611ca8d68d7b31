"""Showing a live run on standard error: one line that updates on a terminal, a line now and then elsewhere."""

import math
import shutil
import sys
import time

from vhetnet.common.process import throttled, to_stderr
from vhetnet.coordinator.records.logs import Line


class Progress:
    def __init__(self, label: str = "") -> None:
        self._label, self._terminal, self._width = label, sys.stderr.isatty(), 0
        self._shown, self._shown_at, self._created = "", -math.inf, time.monotonic()
        self._notice = throttled(self._say)

    def notice(self, text: str) -> None:
        self._notice(text)

    def waiting(self, missing: list[str]) -> None:
        if missing and (self._terminal or time.monotonic() - self._created > 1):
            self._show(f"waiting for {', '.join(missing[:6])}" + f" and {len(missing) - 6} more" * (len(missing) > 6))

    def round(self, line: Line) -> None:
        if line["objective"] is not None:
            residual = f", residual {line['residual']:.1e}" if "residual" in line else ""
            self._show(f"round {line['round']} ({line['stage']}): objective {line['objective']:.3f}{residual}")

    def epoch(self, record: Line) -> None:
        quality = "" if record.get("pf") is None else f", PF {record['pf']:.3f}"
        self._show(f"epoch {record['epoch']}: {record['status']}, rounds {record['rounds']}{quality}")

    def close(self) -> None:
        if self._width:
            sys.stderr.write(f"\r{'':{self._width}}\r")
            sys.stderr.flush()
        self._width = 0

    def _say(self, text: str) -> None:
        self.close()
        to_stderr(self._label + text)

    def _show(self, text: str) -> None:
        now = time.monotonic()
        if text == self._shown or now - self._shown_at < (0.05 if self._terminal else 0.5):
            return
        self._shown, self._shown_at = text, now
        if not self._terminal:
            to_stderr(self._label + text)
            return
        text = (self._label + text)[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text:{self._width}}")
        sys.stderr.flush()
        self._width = len(text)
