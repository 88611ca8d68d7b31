"""What both ends' sockets have in common: endpoints, waiting, and signs of life during a long computation."""

import asyncio
import ipaddress
import math
import re
import socket
import threading
from collections.abc import Callable
from functools import partial
from typing import cast

import zmq
import zmq.backend

from vhetnet.common.errors import InputError
from vhetnet.common.limits import MAX_MESSAGE_BYTES

BEATS_PER_TIMEOUT = 3
"""A peer hears something this often within the timeout."""
LONGEST_BEAT_S = 0.5
NOW, MORE, EVENTS, READABLE = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)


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


def needs_ipv6(endpoint: str) -> bool:
    """Whether the host is an IPv6 address, or a name that has no other kind.

    ZeroMQ tries one address of a name, so a name that has both kinds stays with IPv4, as `--bind tcp://0.0.0.0` does.
    """
    host = endpoint.removeprefix("tcp://").rpartition(":")[0]
    if not endpoint.startswith("tcp://") or host == "*":
        return False
    try:
        addresses = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return host.startswith("[")
    return all(family == socket.AF_INET6 for family, *_ in addresses)


class Port:
    """A socket and two ways to wait for it: `receive` blocks, which is quickest, and `wait` lets other tasks run.

    For `wait` the loop watches the socket's descriptor itself: a poll of `zmq.asyncio` takes several turns of the
    loop, which lengthens every round.
    """

    def __init__(self, context: zmq.Context, kind: int, endpoint: str) -> None:
        self.socket: zmq.Socket[bytes] = context.socket(kind)
        self.socket.linger = 0
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES + 64
        self.socket.ipv6 = needs_ipv6(endpoint)
        self._receive_ms = -1
        # pyzmq's own `send` only adds options that we do not use, and takes three times as long as the call below it.
        self.send: Callable[[bytes, int], object] = partial(zmq.backend.Socket.send, self.socket)
        self._descriptor = self.socket.fileno()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._woken: asyncio.Future[None] | None = None

    def ready(self) -> bool:
        """Whether a message is there now. Asking also rearms the descriptor, which signals changes only."""
        return bool(cast(int, self.socket.get(EVENTS)) & READABLE)

    def receive(self, seconds: float) -> bytes | None:
        """The next frame, or None if none comes within this time, which is rounded up to a millisecond."""
        milliseconds = math.ceil(seconds * 1e3) if seconds > 0 else 0
        if milliseconds != self._receive_ms:
            self.socket.rcvtimeo = self._receive_ms = milliseconds
        try:
            return self.socket.recv()
        except zmq.Again:
            return None

    async def wait(self, seconds: float) -> bool:
        """Whether a message is there within this time."""
        if self._loop is None:
            self._loop = asyncio.get_running_loop()
            self._loop.add_reader(self._descriptor, self._wake)
        until = self._loop.time() + seconds
        while not self.ready():
            if self._loop.time() >= until:
                return False
            self._woken, timer = self._loop.create_future(), self._loop.call_at(until, self._wake)
            try:
                await self._woken
            finally:
                timer.cancel()
        return True

    def close(self, linger_ms: int = 0) -> None:
        if self._loop is not None and not self._loop.is_closed():
            self._loop.remove_reader(self._descriptor)
        self.socket.close(linger_ms)

    def _wake(self) -> None:
        if self._woken is not None and not self._woken.done():
            self._woken.set_result(None)


class Heartbeat:
    """Inside `with heartbeat:` the caller leaves its socket alone, and a thread may call `beat` to use it.

    So a solve runs in place, at no cost to a short one, and a long one does not look like a dead process.
    """

    def __init__(self, beat: Callable[[], None], timeout_s: float) -> None:
        self._beat, self._period = beat, min(timeout_s / BEATS_PER_TIMEOUT / 2, LONGEST_BEAT_S)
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
