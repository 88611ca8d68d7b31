"""The lines of rounds.jsonl."""

import time
from collections.abc import Callable

from vhetnet.coordinator.records.epoch_record import RoundDetails, RoundLine


class RoundLog:
    """`earlier_rounds` are those of attempts at this epoch that lost a station."""

    def __init__(self, listener: Callable[[RoundLine], None] | None, earlier_rounds: int = 0) -> None:
        self._listener, self._earlier_rounds = listener, earlier_rounds
        self.listening = listener is not None
        self._started = self._last_written = time.perf_counter()

    def write(self, number: int, stage: str, best_objective: float | None, details: RoundDetails) -> None:
        if self._listener is None:
            return
        now = time.perf_counter()
        self._listener(
            {
                "round": self._earlier_rounds + number,
                "stage": stage,
                "objective": best_objective,
                "best_objective": best_objective,
                **details,
                "seconds": now - self._last_written,
                "elapsed": now - self._started,
            }
        )
        self._last_written = now
