"""The record of a whole run, as stored in result.json."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from vhetnet.common import kernel
from vhetnet.common.basics.errors import InputError
from vhetnet.common.methods import find_method
from vhetnet.common.methods.idle_keys import idle_warnings
from vhetnet.common.objectives import Utility, find_utility
from vhetnet.common.scenario import Scenario
from vhetnet.common.scenario_checks.layout_warnings import layout_warnings
from vhetnet.common.simulation.world import user_positions
from vhetnet.common.system.files import read_json
from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.coordinator.records.layout import RESULT, read_if_whole
from vhetnet.coordinator.records.logs import EventLine, Position
from vhetnet.coordinator.records.traffic import Traffic, total
from vhetnet.coordinator.roster.member import Member

FORMAT_VERSION = 1
EXIT_CODES = {"converged": 0, "deadline": 0, "failed": 1, "round_limit": 3, "infeasible": 4, "degraded": 5}

SWITCHED_OFF_DB = -30
"""Under an objective that switches users off, a user with a lower SINR on some subcarrier has been given up there."""


class StationRecord(TypedDict):
    kind: str | None
    """`macro` or `haps`."""
    antennas: int
    """The number of its antennas."""
    users: NotRequired[int]
    """The columns of its channel."""
    subcarriers: int
    """The subcarriers of its channel."""
    snapshots: NotRequired[int]
    """The snapshots of a recording that has several."""
    power_dbm: float
    """Its power budget."""
    csi_error_db: float | None
    """The NMSE of its estimates."""
    simulated: bool
    """Whether its channel is simulated."""
    position_m: list[float] | None
    """Its `[x, y, height]`, if that is known."""
    csi_scalars: int
    """The scalars that one epoch would take to send its channel up and its beams down."""
    csi_bytes: int
    """The bytes of those, as bare numbers."""
    site: NotRequired[str]
    """Its site, where that has another name."""
    sectors: NotRequired[list[str]]
    """The stations of a site that is one agent. Its antennas and power are those of all together."""


class BackhaulLoad(TypedDict):
    """What a station's backhaul carries, in bit/s. Each figure is None where the run has not measured it."""

    coordination_bps: float | None
    """The optimization's bits in both directions, at one epoch in every `epoch_s`; `null` if they were not counted."""
    user_data_bps: float | None
    """The rates of all the layers that it has a part in."""


class RunFields(TypedDict):
    """What result.json holds beside the record of the last epoch. A run in memory has none of the optional keys."""

    format_version: int
    """The version of the format, for this file and the logs."""
    run: str
    """The run's name."""
    method: str
    """The method that ran."""
    discloses: NotRequired[str]
    """What the method lets the coordinator learn, in words.

    Release 0.1.0 stored neither this nor `optimizes` nor `kernel`.
    """
    optimizes: NotRequired[str | None]
    """The kind of SINR that the method optimizes, if any."""
    solver: str
    """The solver that ran."""
    kernel: NotRequired[str]
    """The coordinator's numerical code: `avx512`, `avx2`, `portable` or `numpy`."""
    stations: dict[str, StationRecord]
    """Each station that has ever served."""
    user_positions_m: list[list[float]] | None
    """Each user's `[x, y]` in the last epoch, if that is known."""
    traffic: Traffic
    """Each station's messages, over all epochs."""
    settings: dict[str, Any]
    """The scenario with all its defaults, as the release that wrote it knew it."""
    backhaul: NotRequired[dict[str, BackhaulLoad]]
    """With a bandwidth: what each station's backhaul carries."""
    site_backhaul: NotRequired[dict[str, BackhaulLoad]]
    """The same for each site, which needs a user's data only once."""
    epoch_s: NotRequired[float]
    """The time between epochs that `backhaul` assumes: `run.interval_s`, or else the channel's `step_s`. For a method
    that tracks, it is `track.frames` frames."""
    error: NotRequired[str]
    """The cause of a failure."""
    finished: NotRequired[bool]
    """Whether the coordinator has ended."""
    time: NotRequired[float]
    """When the file was written."""
    encrypted: NotRequired[bool]
    """Whether the run used keys."""
    epochs: NotRequired[int]
    """The number of finished epochs."""
    epochs_by_status: NotRequired[dict[str, int]]
    """That number for each status."""
    changes: NotRequired[list[EventLine]]
    """The events by which stations were added or revoked."""
    code: NotRequired[dict[str, str]]
    """The digests of a method of your own, which a resumed run must match."""
    wire_position: NotRequired[Position]
    """How much of the byte log `traffic` covers."""


class RunResult(RunFields, EpochRecord):
    """result.json. Before the first epoch has ended, `status` is "running" and `solve_seconds` is None."""


def read_result(folder: Path) -> RunResult:
    path = folder / RESULT
    if not path.exists():
        raise InputError(f"{folder} has no {RESULT}; give the folder of a run")
    if read_if_whole(path) is None:
        raise InputError(f"{path} is damaged; `vhetnet coordinator --resume` rebuilds it from the logs")
    return cast(RunResult, read_json(path, FORMAT_VERSION))


def run_result(
    scenario: Scenario,
    settings: dict[str, Any],
    run: str,
    stations: dict[str, StationRecord],
    last: EpochRecord | None,
    traffic: Traffic,
    live: bool = True,
) -> RunResult:
    """`settings` are the scenario's keys. `last` is the last epoch's record, whose figures go on top.

    A run that is not `live` leaves the keys with no effect to its caller, who knows what else the scenario serves.
    """
    method = find_method(scenario.method)
    positions: Any = scenario.model.user_positions_m
    if any(station["simulated"] for station in stations.values()):
        epoch = 0 if last is None else last["epoch"]
        frame = epoch * method.frames_per_epoch(scenario)
        positions = user_positions(scenario.model, scenario.users, scenario.seed, frame).tolist()
    result = {
        "format_version": FORMAT_VERSION,
        "run": run,
        "method": scenario.method,
        "discloses": method.discloses_in(scenario),
        "optimizes": method.optimizes,
        "solver": scenario.solver,
        "kernel": kernel.path(),
        "status": "running",
        "rounds": 0,
        "solve_seconds": None,
        "se": None,
        "pf": None,
        **(last or {}),
        "stations": stations,
        "user_positions_m": positions,
        "traffic": traffic,
        "settings": settings,
    }
    idle = idle_warnings([scenario], "coordinator", stations) if live else []
    if doubts := [*idle, *layout_warnings(scenario)]:
        result["warnings"] = [*doubts, *(last.get("warnings", []) if last else [])]
    if last is not None and last["status"] != "failed" and scenario.radio.bandwidth_mhz is not None:
        result["epoch_s"] = _epoch_s(scenario, last)
        result["backhaul"] = backhaul_loads(cast(RunResult, result), last["epoch"] + 1)
        result["site_backhaul"] = site_loads(cast(RunResult, result), last["epoch"] + 1)
    return cast(RunResult, result)


def backhaul_loads(result: RunResult, epochs: int) -> dict[str, BackhaulLoad]:
    """Each station's load, where the result's traffic is that of this many `epochs`.

    A method that steers frame by frame has one round in each epoch once it has settled, so it counts its mean round.
    Under `joint-track`, it is the last epoch that counts.
    """
    loads = {}
    for name in result["stations"]:
        coordination = None
        if "plans" in result:
            coordination = result["plans"].get("backhaul_bps", {}).get(name)
        elif name in result["traffic"]:
            own = {name: result["traffic"][name]}
            periods = total(own, "messages", "optimization") / 2 if "frames" in result else epochs
            coordination = 8 * total(own, "wire_bytes", "optimization") / max(periods, 1) / result["epoch_s"]
        data_mbps = result.get("user_data_mbps", {}).get(name)
        data = None if data_mbps is None else 1e6 * data_mbps
        loads[name] = BackhaulLoad(coordination_bps=coordination, user_data_bps=data)
    return loads


def site_loads(result: RunResult, epochs: int) -> dict[str, BackhaulLoad]:
    """Each site's load: the coordination of all its agents, and the data of each user that any of them sends to."""
    coordination: dict[str, list[float | None]] = defaultdict(list)
    for name, load in backhaul_loads(result, epochs).items():
        coordination[result["stations"][name].get("site", name)].append(load["coordination_bps"])
    data_mbps = result.get("site_data_mbps", {})
    return {
        site: BackhaulLoad(
            coordination_bps=None if None in parts else sum(filter(None, parts)),
            user_data_bps=1e6 * data_mbps[site] if site in data_mbps else None,
        )
        for site, parts in coordination.items()
    }


def _epoch_s(scenario: Scenario, last: EpochRecord) -> float:
    """The time between epochs: the run's pace if it has one, and otherwise that of its channels."""
    steps = [station.csi.step_s for station in scenario.stations if station.csi and station.csi.step_s]
    step_s = max(steps, default=scenario.model.step_s)
    if "frames" not in last:
        return scenario.run.interval_s or step_s
    if "on_air" in last:
        step_s = last["on_air"]["age_s"] / scenario.track.lead
    elif paces := [pace for own in last.get("tracking", {}).values() if (pace := own.get("frames_per_second"))]:
        step_s = 1 / min(paces)
    return scenario.track.frames * step_s


def station_records(scenario: Scenario, members: Iterable[Member]) -> dict[str, StationRecord]:
    return {member.name: _station_record(scenario, member) for member in members}


def _station_record(scenario: Scenario, member: Member) -> StationRecord:
    hello, cooperation = member.hello, scenario.cooperation
    station, site = cooperation.agent(member.name).stations[0], cooperation.sites[cooperation.site_number(member.name)]
    channel_scalars = 2 * member.lanes * hello.antenna_count * hello.users
    record: StationRecord = {
        "kind": station.kind,
        "antennas": hello.antenna_count,
        "users": hello.users,
        "subcarriers": hello.subcarriers,
        "power_dbm": _summed_dbm(member.terms.sector_power_dbm) if hello.sectors else member.terms.power_dbm,
        "csi_error_db": member.terms.csi_error_db,
        "simulated": hello.world is not None,
        "position_m": None if station.position_m is None else list(station.position_m),
        "csi_scalars": 2 * channel_scalars,
        "csi_bytes": 2 * channel_scalars * (4 if scenario.float32 else 8),
    }
    if hello.snapshots is not None and hello.snapshots > 1:
        record["snapshots"] = hello.snapshots
    if site.name != member.name:
        record["site"] = site.name
    if hello.sectors:
        record["sectors"] = hello.sectors
    return record


def _summed_dbm(powers_dbm: list[float]) -> float:
    return 10 * math.log10(sum(10 ** (power / 10) for power in powers_dbm))


def utility_of(result: RunResult) -> Utility:
    return find_utility(result["settings"].get("objective"))


def meaningful_pf(result: RunResult) -> float | None:
    """None without an evaluation, and where a user is switched off: log₂ 0 would decide the sum."""
    if result["pf"] is None or result.get("switched_off"):
        return None
    if utility_of(result).switches_off and "pf_by_subcarrier" in result:
        unserved = set(result["unserved"])
        if any(db < SWITCHED_OFF_DB for user, db in enumerate(result["sinr_db"]) if user not in unserved):
            return None
    return result["pf"]
