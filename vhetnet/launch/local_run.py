"""A whole run on this host: the coordinator in this process, and the agents in its children."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from vhetnet.common import kernel
from vhetnet.common.scenario import Scenario
from vhetnet.coordinator.monitoring.health import serving_metrics
from vhetnet.coordinator.network.listener import Listener, reserve_connections
from vhetnet.coordinator.process import Coordinator, Ending, Observer
from vhetnet.coordinator.records.folder import Records
from vhetnet.launch.processes import LocalAgents


def run_locally(
    scenario: Scenario,
    home: Path | None,
    folder: Path,
    name: str,
    observer: Observer,
    make_room: Callable[[], None],
    insecure: bool = False,
) -> Ending:
    """`home` is the scenario's folder. `make_room` is called once every channel and sink has proved to open."""
    kernel.path()  # loaded once, for all processes
    reserve_connections(len(scenario.cooperation.agents))
    observer.opening(len(scenario.cooperation.agents))
    with ExitStack() as stack:
        agents = stack.enter_context(LocalAgents(scenario, home, folder, observer.notice, insecure))
        listener = stack.enter_context(closing(Listener("tcp://127.0.0.1:*", None, len(scenario.cooperation.agents))))
        metrics = stack.enter_context(serving_metrics(scenario.run.metrics))
        make_room()
        records = stack.enter_context(closing(Records(scenario, folder, name, False, observer.notice)))
        coordinator = Coordinator(listener, records, observer, metrics, agents.supervise)
        agents.connect(listener.endpoint)
        ending = coordinator.run()
        agents.finish()
        return ending
