"""The coordinator's ROUTER socket, with its allow-list."""

import errno
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import zmq

from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.system.open_files import most_files, reserve_files
from vhetnet.common.wire.ipc import free_to_bind
from vhetnet.common.wire.keys import CoordinatorKeys
from vhetnet.common.wire.link import MORE, NOW, Port
from vhetnet.common.wire.tcp_counter import TcpCounter

LINGER_MS = 200


class ArrivedMessage(NamedTuple):
    route: bytes  # names the connection
    payload: bytes
    frame: zmq.Frame  # the same, with what ZeroMQ knows of the connection
    further_frames: tuple[int, ...]  # their sizes; a well-formed message has none


class _AllowList:
    """ZeroMQ's authenticator asks it, from a thread of its own."""

    def __init__(self, allowed: dict[str, str], refused: deque[str]) -> None:
        self._allowed, self._refused = allowed, refused

    def callback(self, domain: str, key: bytes) -> bool:
        if key.decode() not in self._allowed:
            self._refused.append(key.decode())
        return key.decode() in self._allowed


def reserve_connections(stations: int) -> bool:
    """Each station needs a file. Return whether there is room for a duplicate too, which keeps TCP's byte counters."""
    duplicates = not stations <= most_files() < 2 * stations  # an error asks for enough for both
    reserve_files(stations * (1 + duplicates), f"a coordinator of {stations} stations")
    return duplicates


class Listener:
    def __init__(self, endpoint: str, keys: CoordinatorKeys | None, stations: int) -> None:
        self._duplicates = reserve_connections(stations)
        self._context, self._keys, self._authenticator = zmq.Context(), keys, None
        self._refused: deque[str] = deque(maxlen=100)
        self.encrypted = keys is not None
        self._port = Port(self._context, zmq.ROUTER, endpoint)
        router = self._port.socket
        router.router_mandatory, router.backlog, router.rcvhwm = True, max(1024, stations), 16
        if keys is not None:  # without an authenticator, and before it has started, CURVE admits anyone
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(credentials_provider=_AllowList(keys.allowed, self._refused))
            router.curve_server, router.curve_secretkey = True, keys.secret
        try:
            with free_to_bind(endpoint):
                router.bind(endpoint)
        except InputError as error:
            self.close()
            raise VhetnetError(str(error)) from None  # as for a TCP port that is taken
        except zmq.ZMQError as error:
            self.close()
            raise _cannot_listen(endpoint, error.errno or 0) from None
        self.endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, payload: bytes) -> bool:
        """Return False if the connection is gone, or has long stopped reading."""
        try:
            self._port.send(route, NOW | MORE)
        except zmq.ZMQError:
            return False
        self._port.send(payload, NOW)
        return True

    def receive(self, seconds: float) -> ArrivedMessage | None:
        route = self._port.receive(seconds)
        if route is None:
            return None
        frame = last = self._port.socket.recv(0, False)
        further: list[int] = []
        while last.more:
            last = self._port.socket.recv(0, False)
            further.append(len(last))
        return ArrivedMessage(route, frame.bytes, frame, tuple(further))

    def check_authenticator(self) -> None:
        """Without its thread no agent could ever join again, and nothing would say why."""
        if self._authenticator is not None and not self._authenticator.is_alive():
            raise VhetnetError("the thread that checks the agents' keys has died; start the coordinator with --resume")

    def without_key(self, stations: Sequence[str]) -> list[str]:
        """Return the stations that cannot join, since the allow-list has no key for them."""
        holders = set(stations if self._keys is None else self._keys.allowed.values())
        return [station for station in stations if station not in holders]

    def refused_keys(self) -> Iterator[str]:
        """Yield the keys that the allow-list has refused since the last call."""
        while self._refused:
            yield self._refused.popleft()

    def key_holder(self, arrival: ArrivedMessage) -> str | None:
        """Return the station that the sender's key belongs to, or None in a run without keys."""
        return None if self._keys is None else self._keys.allowed[str(arrival.frame.get("User-Id"))]

    def tcp_counter(self, arrival: ArrivedMessage) -> TcpCounter:
        port = int(self.endpoint.rpartition(":")[2]) if self.endpoint.startswith("tcp") else 0
        return TcpCounter(arrival.frame.get(zmq.SRCFD), port, own=self._duplicates)

    def close(self) -> None:
        self._port.socket.close(LINGER_MS)
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()


def _cannot_listen(endpoint: str, code: int) -> VhetnetError:
    if code == errno.EADDRINUSE:
        fix = "stop the program that uses it, or --bind another"
    elif endpoint.startswith("ipc://"):
        fix = "use a short path in a folder that you can write"
    else:
        fix = "use an address of this host"
    return VhetnetError(f"cannot listen on {endpoint}: {zmq.strerror(code).lower()}; {fix}")
