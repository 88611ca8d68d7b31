"""Where a station's channel comes from: a simulation, a file, a watched file or a plug-in."""

from pathlib import Path

from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import Scenario


def source_of(scenario: Scenario, name: str, folder: Path | None = None, check_users: bool = True) -> Source:
    """Open one station's channel, and no other. `folder` is the scenario's."""
    station = scenario.station(name)
    if station.csi is None:
        return Simulated(scenario, station)
    from vhetnet.bs_agent.sources.measured import open_source

    return open_source(name, station.csi, scenario.users if check_users else None, scenario.run.timeout_s, folder)
