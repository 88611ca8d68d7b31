"""The model of a station's link to the coordinator: how long a message takes, and what TCP would send again.

An agent holds its real messages back by it, and the coordinator counts simulated time by it. Both make the same draws.

TCP repairs a lost packet after one round trip if enough packets follow it to show the gap (RFC 5681). Otherwise it
waits for a timer, which doubles with every further loss of that packet (RFC 6298, with the constants of Linux). The
congestion window and lost acknowledgements are left out.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.simulation.world import seeded_rng
from vhetnet.common.wire.framing import wire_bytes
from vhetnet.common.wire.messages import Welcome

PACKET_BYTES = 1448
"""What TCP puts into one Ethernet frame."""
PACKETS_TO_SHOW_A_GAP = 3
TIMER_MARGIN_S = 0.2
"""The timer runs for a round trip and this long."""
LONGEST_TIMER_S = 120.0
ASYNC = "letters"
"""Names the draws of the asynchronous messages. Each kind of request has draws of its own, which its replies share."""


class Transit(NamedTuple):
    """One message's way over the link."""

    sending_s: float
    """The link is busy for this long."""
    travelling_s: float
    """The delay, the jitter, and the wait for lost packets."""
    resent_bytes: int

    @property
    def seconds(self) -> float:
        return self.sending_s + self.travelling_s

    def arrival(self, sent: float, last_arrival: float, unit_s: float = 1) -> float:
        """When it arrives, behind the message before it. All three times are counted in `unit_s`."""
        return max(sent + self.travelling_s / unit_s, last_arrival) + self.sending_s / unit_s


class BackhaulLink:
    """The link of one agent, the same in both directions."""

    def __init__(self, station: str, terms: Welcome, encrypted: bool = False) -> None:
        self._station, self._terms, self._encrypted = station, terms, encrypted
        self._generators: dict[tuple[str, ...], np.random.Generator] = {}
        self.depends_on_size = bool(terms.rate_kbps or terms.loss)
        self.is_ideal = not (terms.delay_ms or terms.jitter_ms or self.depends_on_size)

    def carry(self, payload_bytes: int, kind: str = ASYNC) -> Transit:
        """Draw the fate of the next message. `kind` is that of the request, also for its reply."""
        terms, size = self._terms, wire_bytes(payload_bytes, self._encrypted)
        jitter_ms = terms.jitter_ms * self._rng(kind).random() if terms.jitter_ms else 0
        waited_s, resent = self._repairs(size, self._rng("loss", kind)) if terms.loss else (0.0, 0)
        sending_ms = 8 * (size + resent) / terms.rate_kbps if terms.rate_kbps else 0
        return Transit(sending_ms / 1000, (terms.delay_ms + jitter_ms) / 1000 + waited_s, resent)

    def _repairs(self, size: int, rng: np.random.Generator) -> tuple[float, int]:
        """Return the wait for the unluckiest packet, and the bytes of all repeats."""
        terms, packets = self._terms, -(-size // PACKET_BYTES)
        losses = (np.log1p(-rng.random(packets)) / np.log(terms.loss)).astype(int)  # a higher `loss` only adds to them
        round_trip_s = (2 * terms.delay_ms + terms.jitter_ms) / 1000
        waited_s, resent = 0.0, 0
        for packet in np.flatnonzero(losses).tolist():
            count, gap_shows = int(losses[packet]), packet + PACKETS_TO_SHOW_A_GAP < packets
            timers = ((round_trip_s + TIMER_MARGIN_S) * 2**before for before in range(count - gap_shows))
            waited_s = max(waited_s, gap_shows * round_trip_s + sum(min(each, LONGEST_TIMER_S) for each in timers))
            resent += count * min(PACKET_BYTES, size - packet * PACKET_BYTES)
        return waited_s, resent

    def _rng(self, *purpose: str) -> np.random.Generator:
        if purpose not in self._generators:
            self._generators[purpose] = seeded_rng(self._terms.seed, *purpose, self._station)
        return self._generators[purpose]
