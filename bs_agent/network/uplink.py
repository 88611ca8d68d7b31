"""One connection from an agent to the coordinator: a DEALER socket that is never reused."""

import os
import time

import zmq
from zmq.utils.monitor import parse_monitor_message

from vhetnet.common.errors import InputError, VhetnetError
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.keys import AgentKeys
from vhetnet.common.wire.link import NOW, Port
from vhetnet.common.wire.messages import Message

CHECK_S = 0.25
FAILURES = (
    zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
MISMATCH = "the handshake failed; both ends need --keys or neither, and coordinator.pub must be this coordinator's"


class Disconnected(Exception):
    """This connection is of no more use, but a new one may be."""


class Uplink:
    def __init__(self, context: zmq.Context, endpoint: str, keys: AgentKeys | None) -> None:
        self._port = Port(context, zmq.DEALER, endpoint)
        self._socket = socket = self._port.socket
        socket.connect_timeout, socket.reconnect_ivl = 3000, 50
        if keys is not None:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
        socket.monitor(address := f"inproc://events-{os.urandom(8).hex()}", FAILURES)
        self._events = context.socket(zmq.PAIR)
        self._events.connect(address)
        self.last_active = time.monotonic()
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {endpoint}: {error.strerror}; name the coordinator's host and port"
            ) from None

    def send(self, message: Message, number: int = 0) -> None:
        self.send_payload(encode(message, number))

    def send_payload(self, payload: bytes) -> None:
        self.last_active = time.monotonic()
        try:
            self._socket.send(payload, NOW)
        except zmq.Again:
            return  # the connection has broken, which `receive` will report

    async def receive(self, patience_s: float) -> bytes:
        """The next message. One that comes too late is dropped: the process may have been stopped meanwhile."""
        until = self.last_active + patience_s
        while True:
            arrived = await self._port.wait(min(CHECK_S, until - time.monotonic()))
            if time.monotonic() >= until:
                raise Disconnected("the coordinator does not answer")
            if arrived:
                self.last_active = time.monotonic()
                return self._socket.recv()
            if self._events.poll(0) and not self._port.ready():
                self._explain(parse_monitor_message(self._events.recv_multipart())["event"])

    def close(self, linger_ms: int = 0) -> None:
        self._socket.monitor(None, 0)
        self._events.close(0)
        self._port.close(linger_ms)

    @staticmethod
    def _explain(event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise VhetnetError(
                "the coordinator refuses this agent's key; copy the .pub file into its --keys folder and restart it"
            )
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            raise VhetnetError(MISMATCH)
        raise Disconnected("the connection has closed" if event == zmq.EVENT_DISCONNECTED else MISMATCH)
