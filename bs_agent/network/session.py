"""An agent's part in a run, for as long as one connection lasts: each request gets one reply, in order.

The station answers in the event loop where it only computes, and in another thread where it may wait for the radio.
So a source or a sink never holds up the process.
"""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypeVar

from vhetnet.bs_agent.network.addresses import Disconnected
from vhetnet.bs_agent.network.async_messages import AsyncExchange
from vhetnet.bs_agent.network.emulation import hold_back
from vhetnet.bs_agent.network.uplink import Uplink
from vhetnet.bs_agent.output.site import AgentOutput
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.basics.errors import InputError, ProtocolError, VhetnetError
from vhetnet.common.basics.words import plain
from vhetnet.common.simulation.backhaul import BackhaulLink
from vhetnet.common.system.process import Notice
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.codec import VersionError, decode, encode
from vhetnet.common.wire.messages import REVISION, Ack, Bye, Commit, Epoch, Fault, Message, Ping, Pong, Refuse, Welcome

Returned = TypeVar("Returned")
LONGEST_REASON = 2000
DISK_PATIENCE_S = 60
"""At the end of a run, the agent waits this long for its beams to be written."""


class Hung(InputError):
    """A source or a sink has not returned in time."""


class Refused(Disconnected):
    """The coordinator has said why it does not take this agent for now."""


class AgentWorkers(NamedTuple):
    """An agent's threads for calls that may wait. They outlive its connections, as a call that hangs does."""

    plugins: Worker  # calls the source and the sink
    frames: Worker  # waits for the frames of a period, which need `plugins` meanwhile


class AgentSession:
    """Joins a run over one uplink, and passes the coordinator's requests to the station.

    `on_sitting_out` gets the reason when the station misses an epoch, and None when it has made beams.
    """

    def __init__(
        self,
        link: Uplink,
        station: BaseStation,
        output: AgentOutput,
        workers: AgentWorkers,
        on_sitting_out: Callable[[str | None], None],
    ) -> None:
        self.link, self._station, self._output = link, station, output
        self._workers, self._on_sitting_out = workers, on_sitting_out
        self._revision = 0  # of the protocol, as the coordinator speaks it
        self.terms: Welcome | None = None
        self.last_number = 0  # of a request

    async def join(self) -> Welcome:
        self.link.send(encode(self._station.hello(), REVISION))
        welcome, self._revision = _read(await self.link.receive())
        if not isinstance(welcome, Welcome):
            raise Disconnected(f"the coordinator answered 'hello' with '{welcome.kind}'")
        self.link.expect_signs_of_life(welcome.timeout_s)
        self.terms = welcome
        return welcome

    async def serve(self, terms: Welcome, notice: Notice) -> Bye:
        """Answer requests, and return the coordinator's goodbye. If an error ends this agent, tell the coordinator."""
        try:
            self._output.accept(self._station.own_terms(terms), self._station.source)
            self._station.accept(terms, self._revision)
            notice(f"joined run {terms.run}, method {terms.method}")
            return await self._answer_requests(terms)
        except Hung:
            raise  # the run goes on without this station, as without one that has died
        except VhetnetError as error:
            self.link.send_last(encode(_fault(error, final=True), 0))
            raise

    def say_goodbye(self, reason: str) -> None:
        """Tell a continuous run not to wait for this agent. A run of one epoch waits, as the agent may restart."""
        if self.terms is not None and self.terms.continuous:
            self.link.send_last(encode(_fault(reason, final=True), 0))

    async def _answer_requests(self, terms: Welcome) -> Bye:
        link, backhaul = self.link, BackhaulLink(self._station.name, terms, self.link.encrypted)
        if (station := self._station.async_station) is not None:
            with closing(AsyncExchange(link, station, backhaul, _read)) as post:
                return await self._answer_each(post.next_request, backhaul)
        is_only_agent = self._workers.plugins.hosted
        return await self._answer_each(link.receive_soon if is_only_agent else link.receive, backhaul)

    async def _answer_each(self, receive: Callable[[], Awaitable[bytes]], backhaul: BackhaulLink) -> Bye:
        link = self.link
        while True:
            payload = await receive()
            request, number = _read(payload)
            if isinstance(request, Ping):
                link.send(encode(Pong(busy=False), 0))
                continue
            if number <= self.last_number:
                raise Disconnected(f"refused '{request.kind}' number {number}: it is stale or replayed")
            self.last_number = number
            if isinstance(request, Bye):
                await self._conclude(request)
                link.send_last(encode(Ack(), number))
                return request
            if not backhaul.is_ideal:
                await hold_back(backhaul.carry(len(payload), request.kind))
            reply = encode(await self._reply(request), number)
            if not backhaul.is_ideal:
                await hold_back(backhaul.carry(len(reply), request.kind))
            link.send(reply)

    async def _reply(self, request: Message) -> Message:
        """In a continuous run, a bad snapshot or a failing sink costs one epoch and no more."""
        try:
            if self._station.steers_frames:
                return await self._between_frames(request)
            if isinstance(request, Epoch):
                return await self._open_epoch(request)
            if isinstance(request, Commit):
                return await self._commit(request)
            return self._station.answer(request)
        except (InputError, ProtocolError) as error:
            if not self._station.terms.continuous:
                raise
            self._on_sitting_out(str(error))
            return _fault(error, final=False)

    async def _conclude(self, bye: Bye) -> None:
        """Write the beams to disk before the coordinator hears that the run has ended well."""
        stops_following_radio = self._station.is_live and self._station.steers_frames
        self._output.end(stale=bye.status == "failed" or stops_following_radio)
        if bye.status != "failed":
            try:
                await asyncio.wait_for(asyncio.wrap_future(self._output.flush()), DISK_PATIENCE_S)
            except TimeoutError:
                raise VhetnetError(f"the beams are not written after {DISK_PATIENCE_S} s; check the disk") from None
            self._output.check_files()

    async def _open_epoch(self, request: Epoch) -> Message:
        self._check_health()
        if not self._station.is_live:
            return self._station.answer(request)
        return await self._in_time(self._workers.plugins.submit(partial(self._station.answer, request)))

    async def _commit(self, request: Commit) -> Message:
        reply = self._station.answer(request)
        for delivery in self._output.deliveries:
            await self._in_time(delivery)
        self._on_sitting_out(None)
        return reply

    async def _between_frames(self, request: Message) -> Message:
        self._check_health()
        if self._station.is_live or self._output.sink_may_wait:
            reply = await self._in_time(self._workers.frames.submit(partial(self._station.answer, request)))
            self._output.check_sink()
        else:
            reply = self._station.answer(request)
        if request.phase == "optimization":
            self._on_sitting_out(None)
        return reply

    def _check_health(self) -> None:
        self._output.check_files(may_go_on=self._station.terms.continuous)
        if self._time_left_s() <= 0:
            raise self._hung()

    async def _in_time(self, call: Future[Returned]) -> Returned:
        result = asyncio.wrap_future(call)
        try:
            while not result.done():
                if (left_s := self._time_left_s()) <= 0:
                    raise self._hung()
                await asyncio.wait([result], timeout=left_s)
            return result.result()
        finally:
            result.cancel()

    def _time_left_s(self) -> float:
        """The time counts from the start of the plug-in's current call, which may be for an earlier request."""
        return self._station.terms.timeout_s - (self._workers.plugins.busy_s or 0)

    def _hung(self) -> Hung:
        culprit = "sink" if self._output.sink_is_busy else "channel source"
        timeout_s = self._station.terms.timeout_s
        return Hung(f"the {culprit} has not returned for {timeout_s:g} s (run.timeout_s); check the radio")


def _fault(reason: object, final: bool) -> Fault:
    return Fault(reason=str(reason)[:LONGEST_REASON], final=final)


def _read(payload: bytes) -> tuple[Message, int]:
    """Decode a message and its number. A bad message ends the connection."""
    try:
        message, number = decode(payload, "down")
    except VersionError:
        raise
    except ProtocolError as error:
        raise Disconnected(f"refused a message from the coordinator: {error}") from None
    if isinstance(message, Refuse):
        reason = f"the coordinator refuses: {plain(message.reason)}"
        raise VhetnetError(reason) if message.final else Refused(reason)
    return message, number
