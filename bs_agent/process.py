"""The agent's process: join a run, answer its requests, and join again whenever the connection is lost."""

import asyncio
import math
import time
from contextlib import nullcontext, suppress
from importlib import import_module

import zmq

from vhetnet.bs_agent.network.backhaul import Backhaul
from vhetnet.bs_agent.network.uplink import Disconnected, Uplink
from vhetnet.bs_agent.output import Output
from vhetnet.bs_agent.station import Station
from vhetnet.common.errors import InputError, ProtocolError, VhetnetError
from vhetnet.common.process import Notice, printable, run_until_stopped
from vhetnet.common.wire.codec import VersionError, decode, encode, prepare_validators
from vhetnet.common.wire.framing import wire_bytes
from vhetnet.common.wire.keys import AgentKeys
from vhetnet.common.wire.link import BEATS_PER_TIMEOUT, Heartbeat
from vhetnet.common.wire.messages import REVISION, Ack, Bye, Commit, Epoch, Fault, Message, Ping, Pong, Refuse, Welcome

RETRY_S = 0.2
HELLO_AGAIN_S = 30


class Agent:
    """It gives up after `patience_s` without a coordinator, unless it is `persistent` and in a continuous run."""

    def __init__(
        self,
        station: Station,
        output: Output,
        endpoint: str,
        keys: AgentKeys | None,
        patience_s: float,
        persistent: bool,
        notice: Notice,
    ) -> None:
        self._station, self._output, self._endpoint, self._keys = station, output, endpoint, keys
        self._patience_s, self._persistent, self._notice = patience_s, persistent, notice
        self._terms: Welcome | None = None
        self._revision = 0  # of the protocol, as the coordinator speaks it

    def run(self) -> Bye:
        prepare_validators()
        context = zmq.Context()
        try:
            return run_until_stopped(self._connect_again_and_again(context))
        except BaseException:
            with suppress(VhetnetError):
                self._output.mark_stale()
            raise
        finally:
            context.destroy()

    async def _connect_again_and_again(self, context: zmq.Context) -> Bye:
        give_up = time.monotonic() + self._patience_s
        while True:
            link, self._terms, linger_ms = Uplink(context, self._endpoint, self._keys), None, 1000
            try:
                await self._join(link, min(give_up - time.monotonic(), HELLO_AGAIN_S))
                return await self._serve(link)
            except Disconnected as loss:
                linger_ms = 0
                if self._terms is not None:
                    forever = self._persistent and self._terms.continuous
                    give_up = time.monotonic() + (math.inf if forever else self._patience_s)
                if time.monotonic() + RETRY_S >= give_up:
                    raise VhetnetError(
                        f"no run at {self._endpoint} after {self._patience_s:g} s: {printable(str(loss))}; start "
                        "`vhetnet coordinator` there, check the firewall, or raise --wait"
                    ) from None
                self._notice(f"{loss}; trying again")
                self._go_stale()
            except KeyboardInterrupt:
                linger_ms = 0
                raise
            finally:
                link.close(linger_ms if self._terms else 0)
            await asyncio.sleep(RETRY_S)

    def _go_stale(self) -> None:
        try:
            if self._output.mark_stale():
                self._notice("the last beams are now stale")
        except InputError as error:
            self._notice(str(error))

    async def _next(self, link: Uplink, patience_s: float) -> tuple[Message, int, int]:
        """A message, its number and its size. Nothing is built on a connection that has carried a bad one."""
        payload = await link.receive(patience_s)
        try:
            message, number = decode(payload, "down")
        except VersionError:
            raise
        except ProtocolError as error:
            raise Disconnected(f"refused a message from the coordinator: {error}") from None
        if isinstance(message, Refuse):
            raise (VhetnetError if message.final else Disconnected)(
                f"the coordinator refuses: {printable(message.reason)}"
            )
        return message, number, len(payload)

    async def _join(self, link: Uplink, patience_s: float) -> None:
        link.send(self._station.hello(), REVISION)
        welcome, self._revision, _ = await self._next(link, patience_s)
        if not isinstance(welcome, Welcome):
            raise Disconnected(f"the coordinator answered 'hello' with '{welcome.kind}'")
        self._terms = welcome

    async def _serve(self, link: Uplink) -> Bye:
        terms = self._terms
        assert terms is not None

        def beat() -> None:
            if time.monotonic() - link.last_active >= terms.timeout_s / BEATS_PER_TIMEOUT:
                link.send(Pong(busy=True))

        heartbeat = Heartbeat(beat, terms.timeout_s)
        try:
            self._station.accept(terms, self._revision)
            self._output.claim(terms.run)
            self._notice(f"joined run {terms.run} as '{self._station.name}', method {terms.method}")
            if terms.solver != "native" and terms.method == "admm":
                with heartbeat:
                    import_module("vhetnet.bs_agent.solvers.block2_conic")
            return await self._answer_requests(link, terms, heartbeat)
        except VhetnetError as error:
            link.send(Fault(reason=str(error)[:2000], final=True))
            raise
        finally:
            heartbeat.stop()

    async def _answer_requests(self, link: Uplink, terms: Welcome, heartbeat: Heartbeat) -> Bye:
        backhaul, encrypted, last_number = Backhaul(self._station.name, terms), self._keys is not None, 0
        while True:
            request, number, size = await self._next(link, terms.timeout_s)
            if isinstance(request, Ping):
                link.send(Pong(busy=False))
                continue
            if number <= last_number:
                raise Disconnected(f"refused '{request.kind}' number {number}: it is stale or replayed")
            last_number = number
            if isinstance(request, Bye):
                link.send(Ack(), number)
                return request
            if backhaul.emulated:
                with heartbeat:
                    backhaul.carry(wire_bytes(size, encrypted))
            # The user's source and sink run with no heartbeat, so that one that hangs counts as a lost station.
            with nullcontext() if isinstance(request, Epoch | Commit) else heartbeat:
                payload = encode(self._reply(request, terms), number)
            if backhaul.emulated:
                with heartbeat:
                    backhaul.carry(wire_bytes(len(payload), encrypted))
            link.send_payload(payload)

    def _reply(self, request: Message, terms: Welcome) -> Message:
        """In a continuous run, a bad snapshot or a failing sink costs one epoch and no more."""
        try:
            return self._station.answer(request)
        except (InputError, ProtocolError) as error:
            if not terms.continuous:
                raise
            self._notice(f"sitting out this epoch: {error}")
            self._go_stale()
            return Fault(reason=str(error)[:2000], final=False)
