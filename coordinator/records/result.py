"""The record of a whole run, as stored in result.json."""

from collections.abc import Iterable
from typing import Any, Literal, NotRequired, TypedDict

from vhetnet.common.scenario import Scenario
from vhetnet.common.wire.messages import Status
from vhetnet.common.world import user_positions
from vhetnet.coordinator.member import Member
from vhetnet.coordinator.records.lines import EventLine
from vhetnet.coordinator.records.traffic import Traffic

FORMAT_VERSION = 1
EXIT_CODES = {"converged": 0, "deadline": 0, "failed": 1, "round_limit": 3, "infeasible": 4, "degraded": 5}

RunStatus = Status | Literal["running"]
"""That of the last epoch; `running` until the first has ended."""


class StationRecord(TypedDict):
    kind: str | None
    antennas: int
    subcarriers: int
    power_dbm: float
    csi_error_db: float | None
    simulated: bool
    position_m: list[float] | None
    csi_scalars: int  # shipping the CSI: the channel up and the beams down, per epoch, as bare numbers
    csi_bytes: int


class RunFields(TypedDict):
    """What result.json holds beside the record of the last epoch. A run in memory has none of the optional keys."""

    format_version: int
    run: str
    method: str
    solver: str
    stations: dict[str, StationRecord]  # those that have ever served
    user_positions_m: list[list[float]] | None
    traffic: Traffic
    settings: dict[str, Any]  # the scenario, as the release that wrote it knew it
    error: NotRequired[str]
    finished: NotRequired[bool]
    time: NotRequired[float]
    encrypted: NotRequired[bool]
    epochs: NotRequired[int]
    epochs_by_status: NotRequired[dict[str, int]]
    changes: NotRequired[list[EventLine]]  # stations added or revoked


def result_record(
    scenario: Scenario, run: str, members: Iterable[Member], last: dict[str, Any], traffic: Traffic
) -> dict[str, Any]:
    """`last` is the record of the last epoch, whose figures stand at the top level."""
    stations = {member.name: _station(scenario, member) for member in members}
    record = {"format_version": FORMAT_VERSION, "run": run, "method": scenario.method, "solver": scenario.solver}
    empty = {"rounds": 0, "solve_seconds": None, "se": None, "pf": None}
    positions: Any = scenario.model.user_positions_m
    if any(station["simulated"] for station in stations.values()):
        positions = user_positions(scenario.model, scenario.users, scenario.seed, last.get("epoch", 0)).tolist()
    details = {"stations": stations, "user_positions_m": positions, "traffic": traffic}
    return record | empty | last | details | {"settings": scenario.model_dump(mode="json")}


def _station(scenario: Scenario, member: Member) -> StationRecord:
    hello, station = member.hello, scenario.station(member.name)
    channel_scalars = 2 * member.lanes * hello.antenna_count * hello.users
    return {
        "kind": station.kind,
        "antennas": hello.antenna_count,
        "subcarriers": hello.subcarriers,
        "power_dbm": member.terms.power_dbm,
        "csi_error_db": member.terms.csi_error_db,
        "simulated": hello.world is not None,
        "position_m": None if station.position_m is None else list(station.position_m),
        "csi_scalars": 2 * channel_scalars,
        "csi_bytes": 2 * channel_scalars * (4 if scenario.float32 else 8),
    }
