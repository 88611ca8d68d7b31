"""What both ends' sockets have in common: endpoints, waiting, and signs of life during a long computation."""

import ipaddress
import math
import re
import threading
from collections.abc import Callable

import zmq
import zmq.asyncio

from common.errors import InputError
from common.limits import MAX_MESSAGE_BYTES

BEATS_PER_TIMEOUT = 3
"""A peer hears something this often within the timeout."""
NOW, MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)


def checked_endpoint(text: str, protected: bool) -> str:
    """The endpoint in full. It must stay on this host unless there are keys, or the user has waived them."""
    if text.startswith("ipc://"):
        return text
    found = re.fullmatch(r"(?:tcp://)?(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5}|\*)", text.strip())
    if not found or (found[2] != "*" and int(found[2]) > 65535):
        raise InputError(f"'{text}' is not an endpoint; write tcp://HOST:PORT, such as tcp://127.0.0.1:5555")
    host = "127.0.0.1" if found[1].lower() == "localhost" else found[1]
    try:
        loopback = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        loopback = False
    if not loopback and not protected:
        raise InputError(
            f"{text} is not a loopback address, so anyone on the way could read or forge messages; "
            "give --keys DIR (see `vhetnet keygen`), or --insecure on a network that you trust"
        )
    return f"tcp://{host}:{found[2]}"


class Port:
    """A socket that one task awaits. Sends and receives never block, so they go through its synchronous twin."""

    def __init__(self, context: zmq.Context, kind: int, endpoint: str) -> None:
        self._awaited = zmq.asyncio.Socket(context, kind)
        self.socket: zmq.Socket[bytes] = zmq.Socket.shadow(self._awaited.underlying)
        self.socket.linger = 0
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES + 64
        self.socket.ipv6 = "[" in endpoint

    async def wait(self, seconds: float) -> bool:
        """Whether a message is there within this time."""
        return bool(await self._awaited.poll(math.ceil(max(seconds, 0) * 1000)))

    def close(self, linger_ms: int = 0) -> None:
        self._awaited.close(linger_ms)


class Heartbeat:
    """Inside `with heartbeat:` the caller leaves its socket alone, and a thread may call `beat` to use it.

    So a solve runs in place, at no cost to a short one, and a long one does not look like a dead process.
    """

    def __init__(self, beat: Callable[[], None], timeout_s: float) -> None:
        self._beat, self._period = beat, timeout_s / BEATS_PER_TIMEOUT / 2
        self._socket_free, self._stopped = threading.Lock(), threading.Event()
        self._socket_free.acquire()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> None:
        self._socket_free.release()

    def __exit__(self, *_: object) -> None:
        self._socket_free.acquire()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopped.wait(self._period):
            if self._socket_free.acquire(blocking=False):
                try:
                    self._beat()
                finally:
                    self._socket_free.release()
