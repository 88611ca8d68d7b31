"""The agents of a run on this host, as child processes."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple, Self

from vhetnet.bs_agent.agent import Agent, AgentOptions
from vhetnet.bs_agent.output.delivery import SINK_PATIENCE_S
from vhetnet.bs_agent.process import FILES_PER_AGENT, INTERRUPTED, Host, Outcome
from vhetnet.bs_agent.station import Policy
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.methods.choice import check_method
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.feeds import is_feed
from vhetnet.common.settings.stations import Station
from vhetnet.common.system.open_files import most_files, reserve_files
from vhetnet.common.system.process import Notice, throttled
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.codec import prepare_validators

MOST_LONE_AGENTS = 32
"""A network of up to this many stations gets a process for each."""
FILES_PER_CHILD = 3
EXIT_WAIT_S = SINK_PATIENCE_S + 2


class Opened(NamedTuple):
    """A child's report that all of its channels and sinks are open."""


class Warned(NamedTuple):
    station: str
    text: str


class Ended(NamedTuple):
    station: str
    error: VhetnetError | None


@dataclass
class Child:
    process: BaseProcess
    pipe: Connection
    stations: list[str]  # whose agents are still running
    opened: bool = False


def share_out(scenario: Scenario, cores: int) -> list[list[str]]:
    """The agents of each process.

    Unless `run.agent_processes` gives their number, a large network has one for each core, or more if the limit on
    open files asks for it. A station with a plug-in keeps a process of its own, since a driver may hold its state in
    its module.
    """
    agents = scenario.cooperation.agents
    names = [agent.name for agent in agents]
    if scenario.run.agent_processes is not None:
        return _dealt(names, scenario.run.agent_processes)
    if len(names) <= MOST_LONE_AGENTS:
        return [[name] for name in names]
    alone = [[agent.name] for agent in agents if any(map(_has_plugin, agent.stations))]
    together = [agent.name for agent in agents if not any(map(_has_plugin, agent.stations))]
    most_in_one = max(most_files() / FILES_PER_AGENT - 1, 1)
    return alone + _dealt(together, cores * max(math.ceil(len(together) / (cores * most_in_one)), 1))


def _dealt(names: list[str], processes: int) -> list[list[str]]:
    return [names[first::processes] for first in range(min(processes, len(names)))]


def _has_plugin(station: Station) -> bool:
    has_sink = station.sink is not None and not is_feed(station.sink)
    return has_sink or (station.csi is not None and station.csi.plugin is not None)


def _cores(scenario: Scenario) -> int:
    """joblib's count heeds a container's quota. A small network has a process for each station, and needs no count."""
    if len(scenario.stations) <= MOST_LONE_AGENTS:
        return 1
    from joblib import cpu_count

    return int(cpu_count())


class LocalAgents:
    """Entering opens every channel and sink, and raises what is wrong with one. Nothing in `folder` is touched before
    `connect`. No agent outlives the block, or this process.

    On Linux the children are forked, before any socket or channel exists, which saves each of them its imports.
    """

    def __init__(
        self, scenario: Scenario, home: Path | None, folder: Path, notice: Notice, insecure: bool = False
    ) -> None:
        policy = Policy(share_channel=True, methods=frozenset({scenario.method}))
        self._options = AgentOptions(
            scenario, home, policy, folder, overwrite=True, insecure=insecure, inherits_beams=False
        )
        self._notice = notice
        self._children: list[Child] = []
        self._failures = 0

    def __enter__(self) -> Self:
        check_method(self._options.scenario, self._options.home)
        prepare_validators()
        try:
            self._start(share_out(self._options.scenario, _cores(self._options.scenario)))
            while not all(child.opened for child in self._children):
                self._hear(dispensable=False, wait_s=1)
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def connect(self, endpoint: str) -> None:
        for child in self._children:
            with suppress(OSError):
                child.pipe.send(endpoint)

    def supervise(self, dispensable: bool) -> None:
        """Raise what ended an agent, unless the run can go on without it."""
        self._hear(dispensable, wait_s=0)
        if self._failures == len(self._options.scenario.cooperation.agents):
            raise VhetnetError("no agent is left; mend what ended them, then run again")

    def finish(self) -> None:
        """After a run: pass on the agents' last notices. They have written their beams before they said goodbye."""
        self._hear(dispensable=True, wait_s=0)

    def _start(self, shares: Sequence[list[str]]) -> None:
        reserve_files(FILES_PER_CHILD * len(shares), f"starting {len(shares)} processes")
        forks = sys.platform == "linux"
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        for stations in shares:
            ours, theirs = context.Pipe()
            inherited = [ours, *(child.pipe for child in self._children)] if forks else []
            process = context.Process(target=_host_agents, args=(stations, self._options, theirs, inherited))
            try:
                process.start()
            except OSError as error:
                raise VhetnetError(
                    f"cannot start {len(shares)} processes: {error.strerror}; set run.agent_processes to fewer"
                ) from None
            theirs.close()
            self._children.append(Child(process, ours, list(stations)))

    def _running(self) -> list[Child]:
        return [child for child in self._children if child.stations]

    def _hear(self, dispensable: bool, wait_s: float) -> None:
        running = self._running()
        speaking = wait([child.pipe for child in running], wait_s)
        for child in running:
            # The pipe of a dead child stays open if a plug-in has started a process of its own.
            if child.pipe in speaking or child.process.exitcode is not None:
                self._hear_child(child, dispensable)

    def _hear_child(self, child: Child, dispensable: bool) -> None:
        has_died = child.process.exitcode is not None
        try:
            while child.stations and child.pipe.poll():
                self._take(child, child.pipe.recv(), dispensable)
        except (EOFError, OSError):
            has_died = True
        if has_died and child.stations:
            child.process.join(EXIT_WAIT_S)
            lost, child.stations = child.stations, []
            self._fail(lost, VhetnetError(_how_it_died(child.process.exitcode)), dispensable)

    def _take(self, child: Child, report: Opened | Warned | Ended | VhetnetError, dispensable: bool) -> None:
        if isinstance(report, VhetnetError):
            raise report
        if isinstance(report, Opened):
            child.opened = True
        elif isinstance(report, Warned):
            self._notice(f"station '{report.station}': {report.text}")
        else:
            child.stations.remove(report.station)
            if report.error is not None:
                self._fail([report.station], report.error, dispensable)

    def _fail(self, stations: list[str], error: VhetnetError, dispensable: bool) -> None:
        self._failures += len(stations)
        who = f"station '{stations[0]}'"
        if len(stations) > 1:
            who += f" and {len(stations) - 1} more"
        if not dispensable:
            raise (InputError if isinstance(error, InputError) else VhetnetError)(f"{who}: {error}")
        self._notice(f"{who}: {error}")

    def _stop(self) -> None:
        """An agent that is still running stops when its pipe closes, and tells its sink first."""
        for child in self._children:
            child.pipe.close()
        give_up = time.monotonic() + EXIT_WAIT_S
        for child in self._children:
            child.process.join(max(give_up - time.monotonic(), 0))
            child.process.kill()
            child.process.join()


def _how_it_died(exit_code: int | None) -> str:
    if exit_code is not None and exit_code < 0:
        how = f"was killed by {signal.Signals(-exit_code).name}"
    elif exit_code == INTERRUPTED:
        return "its agent was stopped by a signal"
    else:
        how = f"crashed with exit code {exit_code}"
    return f"its agent {how}; check the host's memory and any plug-in, then run again"


def _host_agents(stations: list[str], options: AgentOptions, pipe: Connection, inherited: list[Connection]) -> None:
    """A child process. The coordinator shows what happens to a connection, so the agents say only the rest."""
    for other in inherited:
        other.close()
    if sys.platform != "win32":
        os.setpgid(0, 0)  # Ctrl-C is for the launcher, which then stops its agents
    sender, endpoints = Worker(), SimpleQueue[str]()

    def report(news: Opened | Warned | Ended | VhetnetError) -> None:
        """No agent waits for the launcher to read, which it does not while it waits for them to say goodbye."""
        sender.submit(lambda: pipe.send(news))

    def await_reports() -> None:
        futures.wait([sender.submit(lambda: None)], EXIT_WAIT_S)

    def warner(station: str) -> Notice:
        return throttled(lambda text: report(Warned(station, text)))

    def find_coordinator() -> str:
        report(Opened())
        return endpoints.get()

    def on_end(agent: Agent, outcome: Outcome) -> None:
        report(Ended(agent.name, outcome if isinstance(outcome, VhetnetError) else None))

    def follow_launcher(host: Host) -> None:
        with suppress(EOFError, OSError):
            while True:
                endpoints.put(pipe.recv())
        host.stop("its launcher has ended")

    try:
        check_method(options.scenario, options.home)  # a child that is not forked has yet to load it
        agents = [Agent(name, options, None, lambda _: None, warner(name)) for name in stations]
        host = Host(agents, find_coordinator, on_end, before_exit=await_reports)
    except VhetnetError as error:
        report(error)
        await_reports()
        os._exit(error.exit_code)
    threading.Thread(target=follow_launcher, args=(host,), daemon=True).start()
    exit_code = host.run()
    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()  # a sink may have printed
    os._exit(exit_code)
