"""Asynchronous messages on an agent's connection: they pass in both directions while a request waits for its frames."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from vhetnet.bs_agent.network.addresses import Disconnected
from vhetnet.bs_agent.network.uplink import Uplink
from vhetnet.bs_agent.station import AsyncStation
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.simulation.backhaul import BackhaulLink
from vhetnet.common.wire.cancellation import AsyncMessage, Command
from vhetnet.common.wire.codec import encode
from vhetnet.common.wire.fields import Message

MOST_QUEUED = 1024
"""Requests come one at a time, so only pings can queue up. With this many, the connection is given up."""
LONGEST_QUEUE_S = 10.0
"""An emulated link that has fallen this far behind drops messages, as they have long expired."""
LEAST_GAP_S = 1e-6


class AsyncExchange:
    """It does all receiving on the connection, hands commands to the station at once, and queues the requests.

    `read` decodes a payload. The thread that steers only schedules a call in the event loop, and so never waits.
    """

    def __init__(
        self,
        link: Uplink,
        station: AsyncStation,
        backhaul: BackhaulLink,
        read: Callable[[bytes], tuple[Message, int]],
    ) -> None:
        self._link, self._station, self._backhaul, self._read = link, station, backhaul, read
        self._loop, self._is_open = asyncio.get_running_loop(), True
        self._requests: asyncio.Queue[bytes | Exception] = asyncio.Queue()
        self._last_arrival = {"up": 0.0, "down": 0.0}
        self._receiving = self._loop.create_task(self._receive())
        station.send_reports_to(self._post)

    async def next_request(self) -> bytes:
        self._link.is_answering = False
        request = await self._requests.get()
        if isinstance(request, Exception):
            raise request
        self._link.is_answering = True
        return request

    def close(self) -> None:
        self._is_open = False
        self._receiving.cancel()

    async def _receive(self) -> None:
        try:
            while self._requests.qsize() < MOST_QUEUED:
                payload = await self._link.receive()
                message, number = self._read(payload)
                if isinstance(message, Command) and not number:
                    self._carry("down", payload, partial(self._hand_over, message))
                else:
                    self._requests.put_nowait(payload)
            raise Disconnected("the coordinator sends requests without waiting for their replies")
        except Exception as error:  # the session meets it in place of its next request
            self._requests.put_nowait(error)

    def _hand_over(self, command: Command) -> None:
        try:
            if self._is_open and (answer := self._station.take_command(command)) is not None:
                self._send(answer)
        except ProtocolError as error:
            self._requests.put_nowait(Disconnected(f"refused '{command.kind}' from the coordinator: {error}"))

    def _post(self, message: AsyncMessage) -> None:
        if self._is_open:
            with suppress(RuntimeError):  # the loop has closed just now
                self._loop.call_soon_threadsafe(self._send, message)

    def _send(self, message: AsyncMessage) -> None:
        payload = encode(message, 0)
        self._carry("up", payload, partial(self._link.send_aside, payload))

    def _carry(self, direction: str, payload: bytes, arrive: Callable[[], None]) -> None:
        """On an emulated backhaul, messages queue up behind each other, and none overtakes another."""
        if self._backhaul.is_ideal:
            arrive()
            return
        now, last = self._loop.time(), self._last_arrival[direction]
        transit = self._backhaul.carry(len(payload))
        if last < now + transit.travelling_s + LONGEST_QUEUE_S:
            self._last_arrival[direction] = transit.arrival(now, last + LEAST_GAP_S)
            self._loop.call_at(self._last_arrival[direction], arrive)
