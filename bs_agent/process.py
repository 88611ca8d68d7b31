"""The process that hosts one agent or many.

Its threads do not grow with the agents, except for those that have a live source or a plug-in:

- The *network* thread runs one event loop, in which every agent answers its requests.
- The *guard* thread sends signs of life while that loop computes, and acts on a signal whatever else is stuck.
- The main thread runs a lone agent's plug-ins, since many drivers work in no other.
- One more writes the beams to disk.

If any thread that runs our code dies, the process marks its beams as stale and ends as failed.
"""

import asyncio
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import NoReturn

import zmq

from vhetnet.bs_agent.agent import LINGER_MS, Agent
from vhetnet.bs_agent.network.addresses import Resolver
from vhetnet.bs_agent.output.beam_files import DiskWriter
from vhetnet.bs_agent.output.delivery import SINK_PATIENCE_S
from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.basics.words import plain
from vhetnet.common.system import start_up
from vhetnet.common.system.open_files import reserve_files
from vhetnet.common.system.service import Service
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.codec import prepare_validators
from vhetnet.common.wire.messages import Bye

FILES_PER_AGENT = 6
"""A TCP connection, three ZeroMQ sockets (one for messages and a pair for its events), its folder and a spare."""
FILES_PER_FEED = 10
"""A ZeroMQ context of its own, with its sockets and the radio's connection."""
SOCKETS_PER_AGENT = 12
"""An agent uses three ZeroMQ sockets at a time. The rest is room for those that are still closing."""
TICK_S, TICK_PER_AGENT_S, LONGEST_TICK_S, TICKS_PER_TIMEOUT = 0.25, 0.001, 2.0, 12
"""The guard looks at every agent in each tick, so a process with thousands has fewer."""
DISK_PATIENCE_S = 3.0
GRACE_S = 0.3
"""At its end, the process waits this long for a computation or a plug-in's call to return."""
INTERRUPTED = 130

Outcome = Bye | VhetnetError


class Host:
    """Runs agents until all of them have ended, or the process is stopped.

    `find_coordinator` returns the endpoint. It is called once every agent has opened its source and sink, and
    may wait. `on_end` gets each agent's outcome, unless the process is stopped first.
    """

    def __init__(
        self,
        agents: Sequence[Agent],
        find_coordinator: Callable[[], str],
        on_end: Callable[[Agent, Outcome], None],
        before_exit: Callable[[], None] = lambda: None,
        service: Service | None = None,
    ) -> None:
        files = sum(FILES_PER_AGENT + FILES_PER_FEED * agent.feeds for agent in agents)
        reserve_files(files, f"hosting {len(agents)} agents")
        self._agents, self._find_coordinator, self._on_end = agents, find_coordinator, on_end
        self._before_exit, self._service = before_exit, service
        self._tick_s = min(max(TICK_S, TICK_PER_AGENT_S * len(agents)), LONGEST_TICK_S)
        self._writer = DiskWriter()
        self._main_worker = Worker(hosted=True)
        if len(agents) == 1:
            agents[0].worker = self._main_worker
        # The selector loop is the only kind that can watch ZeroMQ's descriptors.
        self._loop = asyncio.SelectorEventLoop()
        self._serving: asyncio.Task[None] | None = None
        self._wakeups, self._wake_guard = socket.socketpair()
        self._loop_ended, self._main_returned = threading.Event(), threading.Event()
        self._loop_ran = time.monotonic()
        self._stop_reason: str | None = None
        self._exit_code, self._stop_code = 0, INTERRUPTED
        self._unreported = set(agents)
        self._guard_thread = threading.Thread(target=self._guard, name="guard", daemon=True)

    def run(self) -> int:
        """Return the exit code, unless a plug-in hangs: then the process ends from another thread."""
        prepare_validators()
        start_up.end()
        self._serving = self._loop.create_task(self._serve())
        with self._signals_to_guard(), self._failing_with_its_threads():
            self._guard_thread.start()
            threading.Thread(target=self._run_loop, name="network", daemon=True).start()
            if self._service is not None:
                self._service.ready()
            self._main_worker.serve()
            self._main_returned.set()
            self._loop_ended.wait()
        self._before_exit()
        return self._exit_code

    def stop(self, reason: str) -> None:
        """End the process as a signal would. Any thread may call this."""
        self._stop_reason = reason
        self._wake_guard.send(b"\0")

    # The network thread

    def _run_loop(self) -> None:
        assert self._serving is not None
        try:
            with suppress(asyncio.CancelledError):
                self._loop.run_until_complete(self._serving)
        except BaseException:
            traceback.print_exc()
            self._exit_code = 1
        self._flush_files()
        self._main_worker.close()
        while not self._main_returned.wait(GRACE_S):
            if self._main_worker.busy_s is not None:
                self._exit_now()
        self._loop_ended.set()

    async def _serve(self) -> None:
        context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, min(SOCKETS_PER_AGENT * len(self._agents), context.get(zmq.SOCKET_LIMIT)))
        try:
            if await self._open_all():
                resolver = Resolver(await Worker().run(self._find_coordinator))
                async with asyncio.TaskGroup() as group:
                    for agent in self._agents:
                        group.create_task(self._live(agent, context, resolver))
        finally:
            await asyncio.shield(asyncio.gather(*(agent.close() for agent in self._agents)))
            context.destroy()

    async def _open_all(self) -> bool:
        """Open every agent. If one fails, most likely by the operator's mistake, return False so that none starts."""
        opening = {asyncio.create_task(agent.open(self._writer)): agent for agent in self._agents}
        try:
            await asyncio.wait(opening, return_when=asyncio.FIRST_EXCEPTION)
            failures = [(agent, task.exception()) for task, agent in opening.items() if task.done()]
        finally:
            for task in opening:
                task.cancel()
        for agent, error in failures:
            if error is not None:
                self._end(agent, _as_outcome(error))
                return False
        return True

    async def _live(self, agent: Agent, context: zmq.Context, resolver: Resolver) -> None:
        """The end of one agent, however it comes, leaves the others running."""
        outcome: Outcome
        try:
            outcome = await agent.run(context, resolver)
            if outcome.status == "failed":
                outcome = VhetnetError(f"the run has failed: {plain(outcome.reason) or 'no station was left'}")
        except Exception as error:
            outcome = _as_outcome(error)
        await agent.close()
        self._end(agent, outcome)

    def _end(self, agent: Agent, outcome: Outcome) -> None:
        if self._stop_reason is None and agent in self._unreported:
            self._unreported.discard(agent)
            if isinstance(outcome, VhetnetError):
                self._exit_code = max(self._exit_code, outcome.exit_code)
            self._on_end(agent, outcome)

    def _note_loop_ran(self) -> None:
        self._loop_ran = time.monotonic()

    # The guard thread

    def _guard(self) -> None:
        cpu_s = time.process_time()
        while self._stop_reason is None:
            if self._loop_ended.is_set():
                return
            tick_s = min(self._tick_s, *(agent.timeout_s / TICKS_PER_TIMEOUT for agent in self._agents))
            self._wakeups.settimeout(tick_s)
            with suppress(TimeoutError):
                self._note_signal(self._wakeups.recv(1)[0])
            now = time.monotonic()
            for agent in self._agents:
                agent.watch(now)
            if self._service is not None:
                cpu_before_s, cpu_s = cpu_s, time.process_time()
                self._tell_service(self._service, now, computing=cpu_s - cpu_before_s > tick_s / 10)
        self._stop(self._stop_reason)

    def _note_signal(self, number: int) -> None:
        if number in _stop_signals():  # a plug-in may handle others
            self._stop_reason = f"its agent was stopped by {signal.Signals(number).name}"

    def _tell_service(self, service: Service, now: float, computing: bool) -> None:
        """Feed the watchdog, unless the loop is stuck or the plug-ins of every agent are, where a restart may help."""
        self._loop.call_soon_threadsafe(self._note_loop_ran)
        loop_is_alive = computing or now - self._loop_ran < 4 * self._tick_s
        if loop_is_alive and not all(agent.is_hung for agent in self._agents):
            service.alive()
        statuses = {agent.status for agent in self._agents}
        service.status("; ".join(sorted(statuses)[:3]))

    def _stop(self, reason: str) -> None:
        assert self._serving is not None
        self._exit_code = self._stop_code
        deliveries = [delivery for agent in self._agents for delivery in agent.leave(reason)]
        if self._service is not None:
            self._service.stopping()
        self._loop.call_soon_threadsafe(self._serving.cancel)
        futures.wait(deliveries, SINK_PATIENCE_S)
        self._flush_files()
        if not self._loop_ended.wait(GRACE_S + LINGER_MS / 1000):
            self._exit_now()

    # Any thread

    def _flush_files(self) -> None:
        with suppress(TimeoutError):
            self._writer.flush().result(DISK_PATIENCE_S)

    def _exit_now(self) -> NoReturn:
        """End the process without waiting for a thread that is stuck."""
        with suppress(OSError, ValueError, AttributeError):
            self._before_exit()
            sys.stdout.flush()
        os._exit(self._exit_code)

    @contextmanager
    def _failing_with_its_threads(self) -> Iterator[None]:
        """Stop as failed when one of our threads dies. The threads that a plug-in starts are not watched."""

        def on_crash(crash: threading.ExceptHookArgs) -> None:
            report(crash)
            if crash.thread is None or not _is_ours(crash.exc_traceback) or self._stop_reason is not None:
                return
            reason = f"the agent's thread '{crash.thread.name}' has crashed with {crash.exc_value!r}"
            for agent in self._agents:
                self._end(agent, VhetnetError(reason))
            self._stop_code = VhetnetError.exit_code
            self.stop(reason)
            if crash.thread is self._guard_thread:
                self._stop(reason)

        report, threading.excepthook = threading.excepthook, on_crash
        try:
            yield
        finally:
            threading.excepthook = report

    @contextmanager
    def _signals_to_guard(self) -> Iterator[None]:
        """Python handles a signal only in the main thread, which a plug-in may hold. The guard hears it by a socket."""
        first_signal = True

        def interrupt_plugin(*_: object) -> None:
            nonlocal first_signal
            interrupts, first_signal = first_signal and self._main_worker.busy_s is not None, False
            if interrupts:
                raise KeyboardInterrupt

        self._wake_guard.setblocking(False)
        signal.set_wakeup_fd(self._wake_guard.fileno(), warn_on_full_buffer=False)
        previous = {number: signal.signal(number, interrupt_plugin) for number in _stop_signals()}
        try:
            yield
        finally:
            signal.set_wakeup_fd(-1)
            for number, handler in previous.items():
                signal.signal(number, handler)


def _is_ours(trace: TracebackType | None) -> bool:
    """Whether the function that a thread was started on is part of this package."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_tb(trace))
    return next((name for name in modules if name != "threading"), "").startswith("vhetnet.")


def _stop_signals() -> list[int]:
    numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(signal.SIGHUP)
    return numbers


def _as_outcome(error: BaseException) -> VhetnetError:
    if isinstance(error, VhetnetError):
        return error
    if isinstance(error, MemoryError):
        return VhetnetError("the agent has run out of memory; use fewer subcarriers or users, or a larger host")
    traceback.print_exception(error)
    return VhetnetError(f"the agent has crashed with {type(error).__name__}: {error}")
