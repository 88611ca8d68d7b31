"""An agent's part in a run, for as long as one connection lasts: each request gets one reply, in order."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from importlib import import_module
from typing import TypeVar

from vhetnet.bs_agent.network.addresses import Disconnected
from vhetnet.bs_agent.network.backhaul import Backhaul
from vhetnet.bs_agent.network.uplink import Uplink
from vhetnet.bs_agent.output import Output
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.bs_agent.station import Station
from vhetnet.bs_agent.worker import Worker
from vhetnet.common.errors import InputError, ProtocolError, VhetnetError
from vhetnet.common.process import Notice, printable
from vhetnet.common.wire.codec import VersionError, decode, encode
from vhetnet.common.wire.framing import wire_bytes
from vhetnet.common.wire.messages import REVISION, Ack, Bye, Commit, Epoch, Fault, Message, Ping, Pong, Refuse, Welcome

Returned = TypeVar("Returned")
LONGEST_REASON = 2000
DISK_PATIENCE_S = 60
"""At the end of a run, for the beams to be written."""


class Hung(InputError):
    """A source or a sink has not returned in time."""


class Session:
    """`on_sitting_out` gets the reason when the station misses an epoch, and None when it has finished one."""

    def __init__(
        self,
        link: Uplink,
        station: Station,
        output: Output,
        worker: Worker,
        on_sitting_out: Callable[[str | None], None],
    ) -> None:
        self.link = link
        self._station, self._output, self._worker, self._on_sitting_out = station, output, worker, on_sitting_out
        self._source_may_wait = isinstance(station.source, LiveSource)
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
        """Return the coordinator's goodbye. The coordinator is told of an error that ends this agent."""
        try:
            self._station.accept(terms, self._revision)
            self._output.files.claim(terms.run)
            notice(f"joined run {terms.run}, method {terms.method}")
            if terms.solver != "native" and terms.method == "admm":
                import_module("vhetnet.bs_agent.solvers.block2_conic")
            return await self._answer_requests(terms)
        except Hung:
            raise  # the run goes on without this station, as without one that has died
        except VhetnetError as error:
            self.link.send_last(encode(Fault(reason=str(error)[:LONGEST_REASON], final=True), 0))
            raise

    def say_goodbye(self, reason: str) -> None:
        """Spare a continuous run the wait for this agent. A run of one epoch keeps its place for a restart."""
        if self.terms is not None and self.terms.continuous:
            self.link.send_last(encode(Fault(reason=reason[:LONGEST_REASON], final=True), 0))

    async def _answer_requests(self, terms: Welcome) -> Bye:
        link = self.link
        backhaul = Backhaul(self._station.name, terms) if Backhaul.is_emulated(terms) else None
        while True:
            payload = await link.receive()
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
            if backhaul is not None:
                await backhaul.carry(wire_bytes(len(payload), link.encrypted))
            reply = encode(await self._reply(request, terms), number)
            if backhaul is not None:
                await backhaul.carry(wire_bytes(len(reply), link.encrypted))
            link.send(reply)

    async def _reply(self, request: Message, terms: Welcome) -> Message:
        """In a continuous run, a bad snapshot or a failing sink costs one epoch and no more."""
        try:
            if isinstance(request, Epoch):
                return await self._open_epoch(request, terms)
            if isinstance(request, Commit):
                return await self._commit(request, terms)
            return self._station.answer(request)
        except (InputError, ProtocolError) as error:
            if not terms.continuous:
                raise
            self._on_sitting_out(str(error))
            return Fault(reason=str(error)[:LONGEST_REASON], final=False)

    async def _open_epoch(self, request: Epoch, terms: Welcome) -> Message:
        self._output.check_files()
        if (self._worker.busy_s or 0) >= terms.timeout_s:
            raise self._hung(terms)
        if not self._source_may_wait:
            return self._station.answer(request)
        return await self._in_time(self._worker.submit(partial(self._station.answer, request)), terms)

    async def _commit(self, request: Commit, terms: Welcome) -> Message:
        reply = self._station.answer(request)
        if self._output.delivery is not None:
            await self._in_time(self._output.delivery, terms)
        self._on_sitting_out(None)
        return reply

    async def _conclude(self, bye: Bye) -> None:
        """When the coordinator hears that a run has ended well, the beams are on disk."""
        stops_steering = getattr(self._station, "steers_alone", False)
        self._output.end(stale=bye.status == "failed" or stops_steering)
        if bye.status != "failed":
            try:
                await asyncio.wait_for(asyncio.wrap_future(self._output.flush()), DISK_PATIENCE_S)
            except TimeoutError:
                raise VhetnetError(f"the beams are not written after {DISK_PATIENCE_S} s; check the disk") from None
            self._output.check_files()

    async def _in_time(self, call: Future[Returned], terms: Welcome) -> Returned:
        """The time counts from when the worker began the call that it is in, which may be an earlier one."""
        result = asyncio.wrap_future(call)
        try:
            while not result.done():
                left_s = terms.timeout_s - (self._worker.busy_s or 0)
                if left_s <= 0:
                    raise self._hung(terms)
                await asyncio.wait([result], timeout=left_s)
            return result.result()
        finally:
            result.cancel()

    def _hung(self, terms: Welcome) -> Hung:
        culprit = "sink" if self._output.sink_is_busy else "channel source"
        return Hung(f"the {culprit} has not returned for {terms.timeout_s:g} s (run.timeout_s); check the radio")


def _read(payload: bytes) -> tuple[Message, int]:
    """A message and its number. Nothing is built on a connection that has carried a bad one."""
    try:
        message, number = decode(payload, "down")
    except VersionError:
        raise
    except ProtocolError as error:
        raise Disconnected(f"refused a message from the coordinator: {error}") from None
    if isinstance(message, Refuse):
        reason = f"the coordinator refuses: {printable(message.reason)}"
        raise VhetnetError(reason) if message.final else Disconnected(reason)
    return message, number
