"""One station's agent: it opens its source and sink, joins a run, and joins again whenever the connection is lost."""

import asyncio
import math
import random
import time
from collections.abc import Iterator
from concurrent import futures
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import zmq

from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.network.addresses import Absent, Address, Disconnected, Resolver
from vhetnet.bs_agent.network.diagnosis import NO_ANSWER, SILENT, explain_failure
from vhetnet.bs_agent.network.session import AgentSession, AgentWorkers, Refused
from vhetnet.bs_agent.network.uplink import SILENCE, NeverOpened, Uplink
from vhetnet.bs_agent.output.beam_files import BeamFiles, DiskWriter
from vhetnet.bs_agent.output.delivery import Output, open_sink
from vhetnet.bs_agent.output.site import AgentOutput
from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.bs_agent.sources.site import agents_source
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.basics.words import plain
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.feeds import is_feed
from vhetnet.common.settings.stations import Station
from vhetnet.common.system.process import Notice
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.keys import AgentKeys
from vhetnet.common.wire.messages import Bye, Welcome

FIRST_RETRY_S, RETRY_GROWTH, LONGEST_RETRY_S = 0.1, 1.5, 2.0
SHORTEST_ATTEMPT_S, LONGEST_ATTEMPT_S = 1.0, 30.0
"""How long a hello waits for its welcome."""
QUIET_S = 2.0
"""The agent says what it is waiting for once a wait has lasted this long."""
LINGER_MS = 500
"""How long the last message of a connection may take to leave."""


@dataclass(frozen=True)
class AgentOptions:
    """What the operator has chosen for the agents of a process."""

    scenario: Scenario
    home: Path | None  # the scenario's folder, where plug-ins are looked for
    policy: Policy
    out: Path | None
    overwrite: bool
    insecure: bool = False  # feeds may leave this host
    wait_s: float | None = None  # for a coordinator; by default `run.join_timeout_s`, and for ever within a long run
    knows_users: bool = True  # the scenario's number of users is meant, and is no mere default
    inherits_beams: bool = True  # `out` may hold what a killed agent of the same station left


class Agent:
    """The agent of a station or a site.

    Its coroutines run in the event loop of a `Host`, whose guard calls `watch` and `leave`.
    `notice` gets what the coordinator also knows, such as a lost connection, and `warn` what only this agent does.
    """

    def __init__(self, name: str, options: AgentOptions, keys: AgentKeys | None, notice: Notice, warn: Notice) -> None:
        self.name, self._options, self._keys, self._notice, self._warn = name, options, keys, notice, warn
        self.worker, self._frame_waiter = Worker(), Worker()
        self.status = "opening its channel"
        self._group = options.scenario.cooperation.agent(name)
        self._output: AgentOutput | None = None
        self._station: BaseStation | None = None
        self._session: AgentSession | None = None
        self.timeout_s = options.scenario.run.timeout_s
        self._lost_at = -math.inf  # when the last connection ended
        self._is_sitting_out = self._closed = False

    @property
    def beams_folder(self) -> Path | None:
        """Where the last beams are, if there are any."""
        return None if self._output is None else self._output.folder

    @property
    def _is_live(self) -> bool:
        return self._station is not None and self._station.is_live

    @property
    def is_hung(self) -> bool:
        return self._station is not None and (self.worker.busy_s or 0) > self.timeout_s

    @property
    def feeds(self) -> int:
        """How many ZeroMQ feeds lead to and from its radio."""
        return sum(
            is_feed(entry.sink or "") + (entry.csi is not None and entry.csi.stream is not None)
            for entry in self._group.stations
        )

    async def open(self, writer: DiskWriter) -> None:
        """Load the sinks and open the channels. The user's code runs on the worker, from its import on."""
        entries = self._group.stations
        self._output = AgentOutput({entry.name: await self._open_output(entry, writer) for entry in entries})
        if self._options.inherits_beams and self._output.warn_of_abandoned_beams():
            self._notice("the beams that this station's last agent left are stale")
        source = agents_source(self._group, {entry.name: await self._open_source(entry) for entry in entries})
        self._station = BaseStation(self.name, source, self._options.policy, self._release)
        self._output.check_shapes(source)

    async def _open_output(self, entry: Station, writer: DiskWriter) -> Output:
        options, sink = self._options, None
        if (sink_name := entry.sink) is not None:
            with self._warning_if_slow(f"waiting for the sink {sink_name} to load"):
                sink = await self.worker.run(
                    lambda: open_sink(sink_name, options.home, options.insecure, self.worker, self._warn)
                )
        return Output(entry, BeamFiles(entry, options.out, options.overwrite), writer, sink, self._warn)

    async def _open_source(self, entry: Station) -> Source:
        options = self._options
        open_source = partial(
            source_of,
            options.scenario,
            entry.name,
            options.home,
            options.knows_users,
            insecure=options.insecure,
            wait_s=options.wait_s or 0,
            notice=self._warn,
            worker=self.worker,
        )
        if entry.csi is not None and entry.csi.plugin is not None:
            with self._warning_if_slow(f"waiting for the first channel from {entry.csi.plugin}"):
                return await self.worker.run(open_source)
        return await self.worker.run(open_source) if entry.csi is not None and entry.csi.watch else open_source()

    async def run(self, context: zmq.Context, resolver: Resolver) -> Bye:
        """Serve until the coordinator ends the run."""
        assert self._station is not None
        wait_s = self._options.wait_s
        patience_s = self._options.scenario.run.join_timeout_s if wait_s is None else wait_s
        give_up, retry_s = time.monotonic() + patience_s, FIRST_RETRY_S
        last_heard = ""  # of a coordinator, which explains its absence better than the network can
        while True:
            session = None
            try:
                session, terms = await self._join(context, resolver, give_up)
                return await self._serve(session, terms)
            except Disconnected as loss:
                cause = last_heard if last_heard and isinstance(loss, Absent) else plain(str(loss))
                if isinstance(loss, Refused):
                    last_heard = cause
                elif session is not None:
                    last_heard = f"run {terms.run} has broken off, as {cause}; see the coordinator's log"
            if session is not None:
                self._station.disconnected()
                give_up = time.monotonic() + (math.inf if wait_s is None and terms.continuous else patience_s)
                if session.last_number > 0:
                    retry_s = FIRST_RETRY_S
            if time.monotonic() >= give_up:
                raise VhetnetError(
                    f"no run at {resolver.endpoint} after {patience_s:g} s (--wait 0 waits for ever): {cause}"
                )
            self._report(f"waiting for the coordinator at {resolver.endpoint}: {cause}")
            if not self._station.steers_alone:
                self._go_stale()
            # The jitter keeps many agents from returning at the same instant.
            await asyncio.sleep(min(retry_s * random.uniform(0.8, 1), give_up - time.monotonic()))
            retry_s = min(retry_s * RETRY_GROWTH, LONGEST_RETRY_S)

    def watch(self, now: float) -> None:
        """Keep the connection alive, and notice that the frames of a station that steers alone have stopped."""
        session, station, output = self._session, self._station, self._output
        if session is not None:
            session.link.keep_alive(now)
        if station is None or output is None or not station.steers_alone:
            return
        if session is None:
            if now - max(output.last_at, self._lost_at) > self.timeout_s:
                self._go_stale()
            try:
                output.check_sink()
                output.check_files(may_go_on=True)
            except Exception as error:  # no request will come that could report it
                self._warn(str(error))
        if isinstance(station.source, LiveSource):
            try:
                station.source.check_age(station.terms)  # the thread that steers may be stuck in the source
            except InputError:
                self._go_stale()

    def leave(self, reason: str) -> list[Future[None]]:
        """Say goodbye to the coordinator, and mark the beams as stale. The futures are done when the sinks know."""
        session = self._session
        if session is not None:
            session.say_goodbye(reason)
        return [] if self._output is None else self._output.close()

    async def close(self) -> None:
        """Unless the run has ended well, the beams go stale. A sink or source that hangs is left behind."""
        if self._closed:
            return
        for sink_closed in [] if self._output is None else self._output.close():
            await asyncio.wrap_future(sink_closed)
        if all(entry.sink is None for entry in self._group.stations) and not self._is_live:
            self._close_station()
        else:
            await Worker().run(self._close_station)  # which waits for threads and sockets
        self._closed = True

    def _close_station(self) -> None:
        if self._station is not None:
            self._station.close()
            if self.worker.busy_s is None:
                self._station.source.close()

    async def _join(self, context: zmq.Context, resolver: Resolver, give_up: float) -> tuple[AgentSession, Welcome]:
        """Try each of the coordinator's addresses. If all fail, the first one's cause is given."""

        def patience_s() -> float:
            return min(max(give_up - time.monotonic(), SHORTEST_ATTEMPT_S), LONGEST_ATTEMPT_S)

        try:
            addresses = await asyncio.wait_for(resolver.addresses(), patience_s())
        except TimeoutError:
            raise Absent("no name server answers; check this host's DNS, or give the address") from None
        losses = []
        for address in addresses:
            try:
                return await self._join_at(context, address, resolver.endpoint, patience_s())
            except Disconnected as loss:
                losses.append(loss)
        raise losses[0]

    async def _join_at(
        self, context: zmq.Context, address: Address, endpoint: str, patience_s: float
    ) -> tuple[AgentSession, Welcome]:
        assert self._station is not None and self._output is not None
        link = Uplink(context, address, self._keys)
        workers = AgentWorkers(self.worker, self._frame_waiter)
        session = AgentSession(link, self._station, self._output, workers, self._note_sitting_out)

        def why_silent() -> str:
            if not link.connected:
                return NO_ANSWER
            return SILENCE if link.opened else SILENT

        reminder = asyncio.get_running_loop().call_later(
            QUIET_S, lambda: self._report(f"waiting for the coordinator at {endpoint}: {why_silent()}")
        )
        try:
            async with asyncio.timeout(patience_s):
                return session, await session.join()
        except TimeoutError:
            raise (Disconnected if link.connected else Absent)(why_silent()) from None
        except NeverOpened:
            pass
        finally:
            reminder.cancel()
            if session.terms is None:
                link.close()
        await explain_failure(address, self._keys is not None, during_handshake=link.connected)

    async def _serve(self, session: AgentSession, terms: Welcome) -> Bye:
        def remind() -> None:
            if session.last_number == 0:
                self._report("waiting for the first epoch; the coordinator may be waiting for other stations")

        self._session, self.timeout_s = session, terms.timeout_s
        reminder = asyncio.get_running_loop().call_later(QUIET_S, remind)
        linger_ms = LINGER_MS
        try:
            return await session.serve(terms, self._report)
        except Disconnected:
            linger_ms = 0
            raise
        except Exception as error:
            session.say_goodbye(f"its agent has failed: {error}")
            raise
        finally:
            reminder.cancel()
            self._lost_at, self._session = time.monotonic(), None
            session.link.close(linger_ms)

    def _release(self, release: Release) -> None:
        """Pass beams on. Only simulated frames wait for the sink, so that it gets every one of them."""
        assert self._output is not None
        if release.stale:
            self._go_stale()
            return
        self._output.release(release)
        if release.frame is not None and not self._is_live and (deliveries := self._output.deliveries):
            futures.wait(deliveries, max(self.timeout_s - (self.worker.busy_s or 0), 0))

    def _report(self, status: str) -> None:
        """Say what the agent is doing, when that changes."""
        if status != self.status:
            self.status = status
            self._notice(status)

    @contextmanager
    def _warning_if_slow(self, text: str) -> Iterator[None]:
        reminder = asyncio.get_running_loop().call_later(QUIET_S, self._warn, text)
        try:
            yield
        finally:
            reminder.cancel()

    def _note_sitting_out(self, reason: str | None) -> None:
        if reason is not None:
            self._report(f"sitting out: {reason}")
            self._go_stale()
        elif self._is_sitting_out:
            self._report("taking part again")
        else:
            self.status = "taking part"
        self._is_sitting_out = reason is not None

    def _go_stale(self) -> None:
        if self._output is not None and self._output.mark_stale():
            self._notice("the last beams are now stale")
