"""The record of a whole run, as stored in result.json."""

from collections.abc import Iterable
from typing import Any

from vhetnet.common.scenario import Scenario
from vhetnet.common.world import user_positions
from vhetnet.coordinator.member import Member

FORMAT_VERSION = 1
EXIT_CODES = {"converged": 0, "deadline": 0, "failed": 1, "round_limit": 3, "infeasible": 4, "degraded": 5}


def result_record(
    scenario: Scenario, run: str, members: Iterable[Member], last: dict[str, Any], traffic: dict[str, Any]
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


def _station(scenario: Scenario, member: Member) -> dict[str, Any]:
    hello, station = member.hello, scenario.station(member.name)
    channel_scalars = 2 * member.lanes * hello.antenna_count * hello.users
    return {
        "kind": station.kind,
        "antennas": hello.antenna_count,
        "subcarriers": hello.subcarriers,
        "power_dbm": member.terms.power_dbm,
        "csi_error_db": member.terms.csi_error_db,
        "simulated": hello.world is not None,
        "position_m": station.position_m and list(station.position_m),
        # Shipping the CSI: the channel up and the beams down, per epoch, as bare numbers.
        "csi_scalars": 2 * channel_scalars,
        "csi_bytes": 2 * channel_scalars * (4 if scenario.float32 else 8),
    }
