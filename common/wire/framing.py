"""The bytes that ZeroMQ (ZMTP 3.1, DEALER to ROUTER, no routing id) adds above TCP."""


def wire_bytes(payload_bytes: int, encrypted: bool) -> int:
    """A frame has a header of 2 bytes, or 9 past 255 bytes. CURVE puts 33 more inside it."""
    body = payload_bytes + 33 if encrypted else payload_bytes
    return body + (2 if body <= 255 else 9)


def handshake_bytes(direction: str, encrypted: bool) -> int:
    """The greeting and the security handshake of one connection."""
    return {"up": 567, "down": 301}[direction] if encrypted else 107
