"""Foreseeing that the logs will fill the disk."""

import math
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from vhetnet.common.settings.run import RunSettings

WEEK_S = 7 * 86_400
FIRST_LOOK_S, LOOK_EVERY_S = 3.0, 60.0


class DiskForecast:
    """Extrapolates each log's growth since the first epoch, up to its bound and to the run's end."""

    def __init__(self, folder: Path, settings: RunSettings) -> None:
        self._folder = folder
        self._bound_bytes = (settings.keep_logs + 1) * settings.log_mb * 1e6 if settings.keep_logs else math.inf
        self._start: tuple[float, int, Sequence[int]] | None = None
        self._next_look = math.inf
        self.warning: str | None = None

    def update(self, epochs: int, epochs_left: float, written: Sequence[int]) -> None:
        """Call it after each epoch, with the bytes that this process has written to each log."""
        now = time.monotonic()
        if self._start is None:
            self._start, self._next_look = (now, epochs, written), now + FIRST_LOOK_S
        if now < self._next_look:
            return
        started_at, epochs_then, written_then = self._start
        elapsed = now - started_at
        self._next_look = now + min(elapsed, LOOK_EVERY_S)
        horizon_s = min(WEEK_S, epochs_left * elapsed / (epochs - epochs_then))
        rates = [(size - then) / elapsed for size, then in zip(written, written_then, strict=True)]
        rooms = [max(0, self._bound_bytes - size) for size in written]
        needed = sum(min(rate * horizon_s, room) for rate, room in zip(rates, rooms, strict=True))
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError:  # the folder was deleted just now
            return
        self.warning = None
        if needed > free:
            self.warning = (
                f"the logs grow by {sum(rates) * 86_400 / 1e9:.3g} GB a day, and will fill the disk in "
                f"{_rough_duration(free / sum(rates))}; bound them with run.keep_logs and run.log_mb, or raise "
                "run.interval_s"
            )


def _rough_duration(seconds: float) -> str:
    if seconds < 7200:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.0f} hours" if seconds < 2 * 86_400 else f"{seconds / 86_400:.0f} days"
