"""The coordinator's ROUTER socket, with its allow-list."""

import errno
from collections.abc import Iterator
from typing import NamedTuple

import zmq

from vhetnet.common.errors import VhetnetError
from vhetnet.common.process import Notice, allow_many_files
from vhetnet.common.wire.keys import CoordinatorKeys
from vhetnet.common.wire.link import MORE, NOW, Port
from vhetnet.common.wire.tcp_counter import TcpCounter


class Arrival(NamedTuple):
    route: bytes  # names the connection
    frame: zmq.Frame
    sizes: list[int]  # of all its frames; a well-formed message has one


class _AllowList:
    def __init__(self, allowed: dict[str, str], notice: Notice) -> None:
        self._allowed, self._notice = allowed, notice

    def callback(self, domain: str, key: bytes) -> bool:
        if key.decode() not in self._allowed:
            self._notice(f"refused a connection: its key {key.decode()} is not in the allow-list")
        return key.decode() in self._allowed


class Listener:
    def __init__(self, endpoint: str, keys: CoordinatorKeys | None, notice: Notice) -> None:
        self._context, self._keys, self._authenticator = zmq.Context(), keys, None
        allow_many_files()
        self.encrypted = keys is not None
        self.port = Port(self._context, zmq.ROUTER, endpoint)
        self._socket = socket = self.port.socket
        socket.router_mandatory, socket.backlog, socket.rcvhwm = True, 1024, 16
        if keys is not None:  # without an authenticator, and before it has started, CURVE admits anyone
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(credentials_provider=_AllowList(keys.allowed, notice))
            socket.curve_server, socket.curve_secretkey = True, keys.secret
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            taken = error.errno == errno.EADDRINUSE
            fix = "stop the program that uses the port, or --bind another" if taken else "use an address of this host"
            raise VhetnetError(
                f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0).lower()}; {fix}"
            ) from None
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, payload: bytes) -> bool:
        """False if the connection is gone, or has long stopped reading."""
        try:
            self._socket.send(route, NOW | MORE)
        except zmq.ZMQError:
            return False
        self._socket.send(payload, NOW)
        return True

    def arrivals(self, most: int) -> Iterator[Arrival]:
        for _ in range(most):
            if not self.port.ready():
                return
            route = self._socket.recv(NOW)
            frame = last = self._socket.recv(copy=False)
            sizes = [len(frame)]
            while last.more:
                last = self._socket.recv(copy=False)
                sizes.append(len(last))
            yield Arrival(route, frame, sizes)

    def key_holder(self, arrival: Arrival) -> str | None:
        """The station that the sender's key belongs to; None in a run without keys."""
        return self._keys and self._keys.allowed[str(arrival.frame.get("User-Id"))]

    def kernel_counter(self, arrival: Arrival) -> TcpCounter:
        port = int(self.endpoint.rpartition(":")[2]) if self.endpoint.startswith("tcp") else None
        return TcpCounter(arrival.frame.get(zmq.SRCFD), port)

    def close(self) -> None:
        self.port.close(200)
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()
