"""Finding the keys that a sweep varies to no effect: those of the simulation, where they change no channel."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.settings.stations import Mounting
from vhetnet.studies.study import Settings, origin, spelled

SIMULATED_STATION_KEYS = {"antennas", "position_m", "height_m", *Mounting.model_fields}


def idle_key_warnings(
    document: Mapping[str, Any], points: Sequence[Settings], varied: Sequence[str], home: Path | None
) -> Iterator[str]:
    """Each key is tried on the first network, so that the answer holds for any channel model, a user's own too."""
    for key in filter(_of_the_simulation, varied):
        groups = defaultdict(list)  # of the points that differ in this key alone
        for point in points:
            groups[tuple(spelled(point[other]) for other in varied if other != key)].append(point)
        if len(groups) == len(points) or any(_differ(document, group, home) for group in groups.values()):
            continue
        if any(station.csi is not None for station in build_scenario(document, points[0]).stations):
            why = "it belongs to the simulation, and has no effect on channel files"
        else:
            why = "the scenario's channel models and stations do not use it"
        yield f"'{key}' changes no channel, so its values will give the same rows: {why}."


def _of_the_simulation(key: str) -> bool:
    table, *rest = key.lower().split(".")
    if table in ("macro", "haps", "stations"):
        return "csi" not in rest and not SIMULATED_STATION_KEYS.isdisjoint(rest[-1:])
    return table == "model"


def _differ(document: Mapping[str, Any], points: Sequence[Settings], home: Path | None) -> bool:
    first, *others = points
    for other in others:
        one, two = (_estimates(build_scenario(document, point, origin(point)), home) for point in (first, other))
        if any(a != b for a, b in zip_longest(one, two)):
            return True
    return False


def _estimates(scenario: Scenario, home: Path | None) -> Iterator[bytes]:
    """The first two of each simulated station. They are drawn one by one, as the first difference is enough."""
    for station in scenario.stations:
        if station.csi is None:
            source = Simulated(scenario, station, home)
            packets = (source.packet(scenario.seed, epoch, scenario.method) for epoch in range(2))
            yield from (packet.estimate.real.tobytes() for packet in packets)  # a conjugate is the same channel
