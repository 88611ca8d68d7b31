"""One solve as the coordinator's side of a method sees it. Arrays are (lanes, users) unless said otherwise."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.wire.messages import ACTIVE, KEEP, Message
from vhetnet.coordinator.records.epoch_record import Counters, RoundDetails, RoundLine
from vhetnet.coordinator.solve.best_beams import BestBeams
from vhetnet.coordinator.solve.floor import FloorMultiplier
from vhetnet.coordinator.solve.limits import Limits
from vhetnet.coordinator.solve.problem import Problem
from vhetnet.coordinator.solve.round_log import RoundLog
from vhetnet.coordinator.solve.warm_start import WarmStart

ALL_LANES = slice(None)
Exchange = Generator[Message | list[Message], list[Any], None]
"""A method yields one request for all stations, or one for each, and is sent their replies in order."""


class Solve:
    """The parts of one solve, and its counts."""

    def __init__(self, problem: Problem, warm_start: WarmStart, limits: Limits, log: RoundLog) -> None:
        self.problem, self.scenario, self.warm_start, self.limits = problem, problem.scenario, warm_start, limits
        self.best = BestBeams(problem)
        self.floor = FloorMultiplier(problem, self.best)
        self.round = 0
        self.fallbacks = 0  # how often a conic solver stood in for a native one
        self.counters: Counters = {}
        self._log = log

    def flags(self, active: Lanes | None = None, extra: Array | int = 0) -> bytes:
        """The flags of the next request. They tell the agents, once, which of the last beams to keep."""
        flags = self.best.take_news().view(np.uint8) * np.uint8(KEEP)
        if active is not None:
            flags[active] |= ACTIVE | extra
        return flags.tobytes()

    def log_round(self, stage: str, details: Callable[[], RoundDetails] | None = None) -> None:
        """Write the line of the round just finished. `details` runs only if someone is listening."""
        if self._log.listening:
            self._log.write(self.round, stage, self.best.mean_objective(), details() if details else {})


__all__ = ["ALL_LANES", "Exchange", "Limits", "Problem", "RoundLine", "RoundLog", "Solve", "WarmStart"]
