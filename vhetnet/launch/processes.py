"""A whole run on this host: the coordinator in this process, and a child process for each agent."""

import multiprocessing
import os
import signal
import sys
import threading
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from vhetnet.bs_agent.output import Output
from vhetnet.bs_agent.process import Agent
from vhetnet.bs_agent.sources import source_of
from vhetnet.bs_agent.station import Policy, Station
from vhetnet.common.errors import InputError, VhetnetError
from vhetnet.common.methods import check_solver
from vhetnet.common.plugins import load_plugin
from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.codec import prepare_validators
from vhetnet.coordinator.network.listener import Listener, allow_many_files
from vhetnet.coordinator.process import Coordinator, Observer
from vhetnet.coordinator.records.folder import Records

EXIT_WAIT_S = 2


def run_locally(scenario: Scenario, home: Path | None, folder: Path, run: str, observer: Observer) -> dict[str, Any]:
    """Return the run's record. `home` is the scenario's folder. No agent outlives this call, or this process."""
    check_solver(scenario.solver)
    prepare_validators()
    allow_many_files()
    with ExitStack() as stack:
        agents = stack.enter_context(closing(_Agents(observer)))
        agents.start(scenario, home, folder)
        listener = stack.enter_context(closing(Listener("tcp://127.0.0.1:*", None, observer.notice)))
        agents.direct(listener.endpoint)
        records = stack.enter_context(closing(Records(scenario, folder, run, encrypted=False)))
        return Coordinator(scenario, listener, records, observer, agents.supervise).run()


class _Agents:
    """On Linux they are forked, before any socket or channel exists, which saves each of them its imports."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._children: dict[str, tuple[Any, Connection]] = {}

    def start(self, scenario: Scenario, home: Path | None, folder: Path) -> None:
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        for station in scenario.stations:
            ours, theirs = context.Pipe()
            inherited = [ours, *(pipe for _, pipe in self._children.values())] if sys.platform == "linux" else []
            process = context.Process(target=_agent, args=(scenario, station.name, home, folder, theirs, inherited))
            process.start()
            theirs.close()
            self._children[station.name] = process, ours

    def direct(self, endpoint: str) -> None:
        for _, pipe in self._children.values():
            with suppress(OSError):
                pipe.send(endpoint)

    def supervise(self, dispensable: bool) -> None:
        """Raise what ended an agent, unless the run can go on without it."""
        for name, (process, pipe) in list(self._children.items()):
            if not process.exitcode:
                continue
            code = process.exitcode
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"crashed with exit code {code}"
            error = VhetnetError(f"its agent {how}; check the host's memory and any plug-in, then run again")
            with suppress(EOFError, OSError):
                error = pipe.recv()
            del self._children[name]
            pipe.close()
            if not dispensable:
                raise (InputError if isinstance(error, InputError) else VhetnetError)(f"station '{name}': {error}")
            self._observer.notice(f"station '{name}': {error}")

    def close(self) -> None:
        """An agent that is still running stops when its pipe closes, and tells its sink first."""
        for _, pipe in self._children.values():
            pipe.close()
        for process, _ in self._children.values():
            process.join(EXIT_WAIT_S)
            process.kill()
            process.join()


def _agent(
    scenario: Scenario, name: str, home: Path | None, folder: Path, pipe: Connection, inherited: list[Connection]
) -> None:
    for other in inherited:
        other.close()
    if sys.platform != "win32":
        os.setpgid(0, 0)  # Ctrl-C is for the launcher, which then stops its agents
    try:
        endpoint = pipe.recv()
        threading.Thread(target=_stop_with_parent, args=(pipe,), daemon=True).start()
        entry = scenario.station(name)
        output = Output(name, folder, True, entry.beam_format, load_plugin(entry.sink, home) if entry.sink else None)
        station = Station(name, source_of(scenario, name, home), Policy(share_channel=True), output.release)
        Agent(station, output, endpoint, None, scenario.run.join_timeout_s, True, lambda _: None).run()
    except VhetnetError as error:
        with suppress(OSError):
            pipe.send(error)
        sys.exit(error.exit_code)
    except (KeyboardInterrupt, EOFError):
        os._exit(1)
    os._exit(0)


def _stop_with_parent(pipe: Connection) -> None:
    with suppress(EOFError, OSError):
        pipe.recv()
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait(EXIT_WAIT_S)
    os._exit(1)
