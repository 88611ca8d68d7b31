"""Where a station's channel comes from: a simulation, a file, a watched file, a plug-in or a feed."""

from pathlib import Path
from typing import TYPE_CHECKING

from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.live import LiveSource
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import Scenario
from vhetnet.common.system.process import Notice

if TYPE_CHECKING:
    from vhetnet.common.system.worker import Worker


def source_of(
    scenario: Scenario,
    name: str,
    folder: Path | None = None,
    check_users: bool = True,
    *,
    insecure: bool = False,
    wait_s: float = 0,
    notice: Notice = lambda _: None,
    worker: "Worker | None" = None,
) -> Source:
    """Open one station's channel, and no other. Each kind is imported only where it is used.

    `folder` is the scenario's. `insecure` allows a feed from another host. A watched file is waited for as long
    as `wait_s` or `run.timeout_s`, whichever is longer. A plug-in is called in the thread of `worker`.
    """
    station = scenario.station(name)
    csi, timeout_s = station.csi, scenario.run.timeout_s
    if csi is None and station.calibration is not None:
        raise InputError("`calibration` corrects measured estimates, and this channel is simulated; give a `csi`")
    if csi is None:
        return Simulated(scenario, station, folder)
    users = scenario.expected_users(station) if check_users else None
    source: Source
    if csi.stream is not None:
        from vhetnet.bs_agent.sources.feed import FeedSource

        source = FeedSource(csi, users, insecure, notice)
    elif csi.plugin is not None:
        from vhetnet.bs_agent.sources.plugin import PluginSource

        source = PluginSource(name, csi, users, folder, worker)
    elif csi.watch:
        from vhetnet.bs_agent.sources.watched import WatchedFile

        source = WatchedFile(csi, users, timeout_s / 2, max(wait_s, timeout_s), notice)
    else:
        from vhetnet.bs_agent.sources.stored import open_file

        source = open_file(csi, users)
    if isinstance(source, LiveSource):
        source.max_age_s, source.warn = station.max_age_s, notice
    if station.calibration is not None:
        from vhetnet.bs_agent.sources.calibration import calibrate

        calibrate(source, station.calibration, csi.convention)
    return source
