"""An emulated link to the coordinator. The agent holds back the real messages, so it needs no privileges."""

import asyncio
import time

from vhetnet.common.wire.messages import Welcome
from vhetnet.common.world import stream

TIMER_STEP_S = 0.001
"""The event loop's timers are late by up to this much."""


class Backhaul:
    def __init__(self, station: str, terms: Welcome) -> None:
        self._terms = terms
        self._random = stream(terms.seed, "backhaul", station)

    @staticmethod
    def is_emulated(terms: Welcome) -> bool:
        return bool(terms.delay_ms or terms.jitter_ms or terms.rate_kbps)

    def seconds(self, wire_bytes: int) -> float:
        """One way: the delay, a jitter that is uniform from 0, and the time to send the bytes."""
        terms = self._terms
        sending_ms = 8 * wire_bytes / terms.rate_kbps if terms.rate_kbps else 0
        return (terms.delay_ms + terms.jitter_ms * self._random.random() + sending_ms) / 1000

    async def carry(self, wire_bytes: int) -> None:
        """The process's other agents go on meanwhile, except in the last millisecond."""
        arrival = time.monotonic() + self.seconds(wire_bytes)
        await asyncio.sleep(arrival - time.monotonic() - TIMER_STEP_S)
        time.sleep(max(arrival - time.monotonic(), 0))
