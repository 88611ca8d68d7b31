"""The requests of an epoch, kept so that an agent that restarts can be brought to the same state again."""

import zlib
from dataclasses import dataclass

from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.messages import Message, Phase, Ready

REQUEST_OVERHEAD_BYTES = 200
"""About what Python needs for a `Request` beside its payload."""


@dataclass(slots=True)
class Request:
    message: Message | None  # until its first reply has been checked; later ones must match `checksum`
    payload: bytes
    kind: str
    phase: Phase
    scalars: int
    number: int
    round: int | None
    asked_at: float  # on the monotonic clock
    checksum: int | None = None
    sent: bool = False


class ReplayLog:
    """One station's requests in this attempt at the epoch. Its connection has been sent the first `position`."""

    def __init__(self) -> None:
        self.requests: list[Request] = []
        self.position = 0
        self.complete = True  # whether it reaches back to the epoch's start

    def clear(self) -> None:
        self.requests, self.position, self.complete = [], 0, True

    def forget_sent(self) -> None:
        """Free the memory. The station can then no longer be restored in this epoch."""
        del self.requests[: self.position]
        self.position, self.complete = 0, False


def reply_checksum(reply: Message, payload: bytes) -> int:
    """The same for a reply and its repetition. The channel has aged in between, so its age is left out."""
    if type(reply) is Ready:
        payload = encode(reply.model_copy(update={"age_s": None}), 0)
    return zlib.crc32(payload)
