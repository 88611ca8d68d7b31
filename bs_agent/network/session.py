"""An agent's part in a run, for as long as one connection lasts: each request gets one reply, in order."""

from vhetnet.bs_agent.network.addresses import Disconnected
from vhetnet.bs_agent.network.backhaul import Backhaul
from vhetnet.bs_agent.network.responder import Hung, Responder, fault
from vhetnet.bs_agent.network.uplink import Uplink
from vhetnet.common.errors import ProtocolError, VhetnetError
from vhetnet.common.process import Notice, printable
from vhetnet.common.wire.codec import VersionError, decode, encode
from vhetnet.common.wire.framing import wire_bytes
from vhetnet.common.wire.messages import REVISION, Ack, Bye, Message, Ping, Pong, Refuse, Welcome


class Session:
    """`alone`: the event loop has no other agent to serve."""

    def __init__(self, link: Uplink, responder: Responder, alone: bool) -> None:
        self._receive = link.receive_soon if alone else link.receive
        self.link, self._responder = link, responder
        self._revision = 0  # of the protocol, as the coordinator speaks it
        self.terms: Welcome | None = None
        self.last_number = 0  # of a request

    async def join(self) -> Welcome:
        self.link.send(encode(self._responder.station.hello(), REVISION))
        welcome, self._revision = _read(await self.link.receive())
        if not isinstance(welcome, Welcome):
            raise Disconnected(f"the coordinator answered 'hello' with '{welcome.kind}'")
        self.link.expect_signs_of_life(welcome.timeout_s)
        self.terms = welcome
        return welcome

    async def serve(self, terms: Welcome, notice: Notice) -> Bye:
        """Return the coordinator's goodbye. The coordinator is told of an error that ends this agent."""
        try:
            self._responder.accept(terms, self._revision)
            notice(f"joined run {terms.run}, method {terms.method}")
            return await self._answer_requests(terms)
        except Hung:
            raise  # the run goes on without this station, as without one that has died
        except VhetnetError as error:
            self.link.send_last(encode(fault(error, final=True), 0))
            raise

    def say_goodbye(self, reason: str) -> None:
        """Spare a continuous run the wait for this agent. A run of one epoch keeps its place for a restart."""
        if self.terms is not None and self.terms.continuous:
            self.link.send_last(encode(fault(reason, final=True), 0))

    async def _answer_requests(self, terms: Welcome) -> Bye:
        link = self.link
        backhaul = Backhaul(self._responder.station.name, terms) if Backhaul.is_emulated(terms) else None
        while True:
            payload = await self._receive()
            request, number = _read(payload)
            if isinstance(request, Ping):
                link.send(encode(Pong(busy=False), 0))
                continue
            if number <= self.last_number:
                raise Disconnected(f"refused '{request.kind}' number {number}: it is stale or replayed")
            self.last_number = number
            if isinstance(request, Bye):
                await self._responder.conclude(request)
                link.send_last(encode(Ack(), number))
                return request
            if backhaul is not None:
                await backhaul.carry(wire_bytes(len(payload), link.encrypted))
            reply = encode(await self._responder.reply(request), number)
            if backhaul is not None:
                await backhaul.carry(wire_bytes(len(reply), link.encrypted))
            link.send(reply)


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
