"""The bytes that ZeroMQ (ZMTP 3.1, DEALER to ROUTER, no routing id) adds above TCP, and their time on a link."""

import numpy as np

from vhetnet.common.wire.messages import Welcome


def wire_bytes(payload_bytes: int, encrypted: bool) -> int:
    """A frame has a header of 2 bytes, or 9 past 255 bytes. CURVE puts 33 more inside it."""
    body = payload_bytes + 33 if encrypted else payload_bytes
    return body + (2 if body <= 255 else 9)


def handshake_bytes(direction: str, encrypted: bool) -> int:
    """The greeting and the security handshake of one connection."""
    return {"up": 567, "down": 301}[direction] if encrypted else 107


def transit_s(terms: Welcome, payload_bytes: int, encrypted: bool, rng: np.random.Generator) -> tuple[float, float]:
    """On a station's emulated backhaul: the time to send the bytes, and the delay with a jitter uniform from 0."""
    sending_ms = 8 * wire_bytes(payload_bytes, encrypted) / terms.rate_kbps if terms.rate_kbps else 0
    return sending_ms / 1000, (terms.delay_ms + terms.jitter_ms * rng.random()) / 1000
