"""What both ends' sockets have in common: endpoints, waiting, and signs of life during a long computation."""

import ipaddress
import math
import re
import socket
import threading
from collections.abc import Callable
from functools import partial

import zmq
import zmq.backend

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_MESSAGE_BYTES

BEATS_PER_TIMEOUT = 3
"""A peer hears something this often within the timeout."""
LONGEST_BEAT_S = 0.5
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
    """A socket with the quickest calls that pyzmq has. Its own `send` adds options that we do not use."""

    def __init__(self, context: zmq.Context, kind: int, endpoint: str) -> None:
        self.socket: zmq.Socket[bytes] = context.socket(kind)
        self.socket.linger = 0
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES + 64
        self.socket.ipv6 = needs_ipv6(endpoint)
        self.send: Callable[[bytes, int], object] = partial(zmq.backend.Socket.send, self.socket)
        self._receive_ms = -1

    def receive(self, seconds: float) -> bytes | None:
        """The next frame, or None if none comes within this time, which is rounded up to a millisecond."""
        milliseconds = math.ceil(seconds * 1e3) if seconds > 0 else 0
        if milliseconds != self._receive_ms:
            self.socket.rcvtimeo = self._receive_ms = milliseconds
        try:
            return self.socket.recv()
        except zmq.Again:
            return None


class Heartbeat:
    """Inside `with heartbeat:` the caller leaves its socket alone, and a thread may call `beat` to use it.

    So a solve runs in place, at no cost to a short one, and a long one does not look like a dead process. If `beat`
    raises, the end of the block raises that error.
    """

    def __init__(self, beat: Callable[[], None], timeout_s: float) -> None:
        self._beat, self._period = beat, min(timeout_s / BEATS_PER_TIMEOUT / 2, LONGEST_BEAT_S)
        self._socket_free, self._stopped = threading.Lock(), threading.Event()
        self._socket_free.acquire()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> None:
        self._socket_free.release()

    def __exit__(self, *_: object) -> None:
        self._socket_free.acquire()
        if self._failure is not None:
            failure, self._failure = self._failure, None
            raise failure

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopped.wait(self._period):
            if self._socket_free.acquire(blocking=False):
                try:
                    self._beat()
                except Exception as error:
                    self._failure = self._failure or error
                finally:
                    self._socket_free.release()
