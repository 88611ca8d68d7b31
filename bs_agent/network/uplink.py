"""One connection from an agent to the coordinator: a DEALER socket that is never reused."""

import asyncio
import math
import os
import struct
import threading
import time
from contextlib import suppress
from typing import cast

import zmq
import zmq.backend

from vhetnet.bs_agent.network.addresses import Address, Disconnected
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.basics.limits import MAX_MESSAGE_BYTES
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.keys import AgentKeys
from vhetnet.common.wire.link import BEATS_PER_TIMEOUT
from vhetnet.common.wire.messages import Pong
from vhetnet.common.wire.tcp_counter import TcpCounter

CONNECT_TIMEOUT_MS = 3000
NEVER_MS = 24 * 3600 * 1000
BLOCKING_MS = 10
"""How long `receive_soon` waits, and how long it may block the event loop."""
CHECKS_PER_TIMEOUT = 2 * BEATS_PER_TIMEOUT
NOW, EVENTS, READABLE = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
WATCHED_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_CONNECT_RETRIED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
SILENCE = "the coordinator does not answer"


class NeverOpened(Disconnected):
    """The connection failed before it could carry a message."""


class Uplink:
    """One task of the event loop sends and receives. `keep_alive` and `send_last` are for other threads."""

    def __init__(self, context: zmq.Context, address: Address, keys: AgentKeys | None) -> None:
        self.encrypted = keys is not None
        self.connected = False  # by TCP
        self.opened = False  # by ZeroMQ's handshake
        self.is_answering = False  # set during a request, by a session that goes on receiving meanwhile
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()  # around every use of the socket
        self._usable = True
        self._loss: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._counter: TcpCounter | None = None
        self._timeout_s = self._next_check = math.inf
        self._last_message = self._last_progress = self._loop_ran = time.monotonic()

        self._socket: zmq.Socket[bytes] = context.socket(zmq.DEALER)
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES + 64
        self._socket.rcvtimeo = BLOCKING_MS
        self._socket.ipv6 = address.is_ipv6
        self._socket.connect_timeout = CONNECT_TIMEOUT_MS
        self._socket.reconnect_ivl = NEVER_MS  # the agent retries by itself, with a new socket
        if keys is not None:
            self._socket.curve_publickey, self._socket.curve_secretkey, self._socket.curve_serverkey = keys
        events_at = f"inproc://events-{os.urandom(8).hex()}"
        self._socket.monitor(events_at, WATCHED_EVENTS)
        self._events = context.socket(zmq.PAIR)
        self._events.connect(events_at)
        self._descriptors = self._socket.fileno(), self._events.fileno()
        self._loop.add_reader(self._descriptors[0], self._wake)
        self._loop.add_reader(self._descriptors[1], self._read_events)
        try:
            self._socket.connect(address.endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {address.endpoint}: {error.strerror}; name the coordinator's host and port"
            ) from None
        self._read_events()

    def expect_signs_of_life(self, timeout_s: float) -> None:
        """From now on, this much silence ends the connection, and the coordinator hears from us more often."""
        self._timeout_s, self._next_check = timeout_s, time.monotonic()

    def send(self, payload: bytes) -> None:
        with self._lock:
            self._send(payload)

    def send_aside(self, payload: bytes) -> None:
        """Send an asynchronous message. It calls for no answer, so the coordinator gets no more time to show life."""
        with self._lock:
            clocks = self._last_message, self._last_progress
            self._send(payload)
            self._last_message, self._last_progress = clocks
            if self._usable and self._has_message():  # the send may have cleared the signal that the loop waits for
                self._loop.call_soon(self._wake)

    def send_last(self, payload: bytes) -> None:
        with self._lock:
            self._send(payload)
            self._usable = False

    async def receive(self) -> bytes:
        """The next message. One that comes too late is dropped: the process may have been paused meanwhile."""
        while True:
            with self._lock:
                if self._has_message():
                    return self._in_time(self._socket.recv())
            if self._loss is not None:
                raise self._loss
            self._waiter = self._loop.create_future()
            try:
                await self._waiter
            finally:
                self._waiter = None

    async def receive_soon(self) -> bytes:
        """As `receive`, for the only agent of a process: a socket that blocks wakes sooner than the event loop."""
        if self._last_message - self._loop_ran > BLOCKING_MS / 1000:
            self._loop_ran = self._last_message
            await asyncio.sleep(0)
        with self._lock:
            try:
                return self._in_time(self._socket.recv())
            except zmq.Again:
                pass
        return await self.receive()

    def keep_alive(self, now: float) -> None:
        """Notice a silent coordinator, and send a sign of life if the agent is busy or a long message is coming in."""
        if now < self._next_check:
            return
        self._next_check = now + self._timeout_s / CHECKS_PER_TIMEOUT
        with self._lock:
            if not self._usable or self._loss is not None:
                return
            answering = self._waiter is None or self.is_answering
            if not answering and now - self._last_progress > self._timeout_s:
                self._loss = Disconnected(SILENCE)
            else:
                downloading = self._counter is not None and self._counter.receiving()
                if downloading:
                    self._last_progress = now
                overdue = now - self._last_message >= self._timeout_s / BEATS_PER_TIMEOUT
                if overdue and (answering or downloading or self._has_message()):
                    self._send(encode(Pong(busy=True), 0))
            # Using the socket here may have cleared the signal that the event loop waits for.
            if self._loss is not None or self._has_message():
                self._loop.call_soon_threadsafe(self._wake)

    def close(self, linger_ms: int = 0) -> None:
        for descriptor in self._descriptors:
            self._loop.remove_reader(descriptor)
        with self._lock:
            self._usable = False
            if self._counter is not None:
                self._counter.close()
            self._socket.monitor(None, 0)
            self._events.close(0)
            self._socket.close(linger_ms if self._loss is None else 0)

    def _in_time(self, payload: bytes) -> bytes:
        now = time.monotonic()
        if now - self._last_progress > self._timeout_s:
            raise Disconnected(SILENCE)
        self._last_message = self._last_progress = now
        if self._counter is not None:
            self._counter.message_arrived()
        return payload

    def _has_message(self) -> bool:
        """Whether a message is waiting. The query also rearms the socket's descriptor, which signals changes only."""
        return bool(cast(int, self._socket.get(EVENTS)) & READABLE)

    def _send(self, payload: bytes) -> None:
        if self._usable:
            self._last_message = self._last_progress = time.monotonic()
            try:
                zmq.backend.Socket.send(self._socket, payload, NOW)  # without pyzmq's options, which take longer
            except zmq.Again:
                return  # the connection has broken, which `receive` will report

    def _wake(self) -> None:
        if self._waiter is None:
            with self._lock:
                if not self._socket.closed:
                    self._has_message()  # or the loop would spin until the next `receive`
        elif not self._waiter.done():
            self._waiter.set_result(None)

    def _read_events(self) -> None:
        with suppress(zmq.Again):
            while True:
                event, value = struct.unpack("=HI", self._events.recv_multipart(NOW)[0])
                self._note(event, value)

    def _note(self, event: int, value: int) -> None:
        if event == zmq.EVENT_CONNECTED:
            self.connected = True
            with self._lock, suppress(OSError):  # it may have closed already
                self._counter = TcpCounter(value, own=False)
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.opened = True
        elif self._loss is None:
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._loss = VhetnetError(
                    "the coordinator refuses this agent's key; copy the .pub file into its --keys folder and restart it"
                )
            else:
                self._loss = Disconnected("the connection has closed") if self.opened else NeverOpened()
            self._wake()
