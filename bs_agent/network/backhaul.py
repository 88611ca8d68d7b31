"""An emulated link to the coordinator. The agent holds back the real messages, so it needs no privileges."""

import time

from vhetnet.common.wire.messages import Welcome
from vhetnet.common.world import stream


class Backhaul:
    def __init__(self, station: str, terms: Welcome) -> None:
        self._terms, self._random = terms, stream(terms.seed, "backhaul", station)
        self.emulated = bool(terms.delay_ms or terms.jitter_ms or terms.rate_kbps)

    def seconds(self, wire_bytes: int) -> float:
        """One way: the delay, a jitter that is uniform from 0, and the time to send the bytes."""
        terms = self._terms
        sending_ms = 8 * wire_bytes / terms.rate_kbps if terms.rate_kbps else 0
        return (terms.delay_ms + terms.jitter_ms * self._random.random() + sending_ms) / 1000

    def carry(self, wire_bytes: int) -> None:
        time.sleep(self.seconds(wire_bytes))
