"""Solving in memory, from Python."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.api.arguments import FilePath, Matrices, MethodArgument, PerStation, plain_settings, station_arrays
from vhetnet.api.call import Call, DrawnChannels
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.bs_agent.sources.stored import Stored
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.scenario import load_scenario
from vhetnet.common.scenario_checks.layout_warnings import layout_warnings
from vhetnet.coordinator.records.epoch_record import RoundLine
from vhetnet.coordinator.records.result import RunResult
from vhetnet.memory import MemoryNetwork, agents_sources
from vhetnet.studies.records import Curve


@dataclass(frozen=True)
class Result:
    """What `solve` found. Users are numbered from 0."""

    beamformers: list[Array] = field(repr=False)
    """For each station, in √W and in the shape and the convention of its channel. Users whom it does not serve have
    zeros."""
    se: Array
    """Each user's true spectral efficiency in b/s/Hz; the expected one with `csi_error_db`; a mean over subcarriers."""
    pf: float
    """Σ log2(SE) over the users that some station reaches; a mean over subcarriers."""
    rounds: int
    """The rounds of the solve, the warm-up included."""
    status: str
    """converged, round_limit, deadline or infeasible."""
    unserved: list[int]
    """The users that no station reaches."""
    infeasible_users: list[int]
    """The users whose floor is out of reach."""
    record: RunResult = field(repr=False)
    """As result.json of a run. Its `traffic` is filled in with `details=True`."""
    history: list[RoundLine] = field(repr=False)
    """As rounds.jsonl of a run, with `details=True`."""
    curve: Curve | None = field(default=None, repr=False)
    """With `curves=True`, the lists `round`, `bytes`, `seconds` and `pf`: the true PF after each round."""

    @property
    def rate_mbps(self) -> Array | None:
        """Each user's delivered rate in Mbit/s. It is None without `radio.bandwidth_mhz`."""
        return np.array(self.record["rate_mbps"]) if "rate_mbps" in self.record else None

    @property
    def median_mbps(self) -> float | None:
        """The median of the users' rates."""
        return self.record.get("median_mbps")

    @property
    def p5_mbps(self) -> float | None:
        """The 5th percentile of the users' rates."""
        return self.record.get("p5_mbps")

    @property
    def top_mcs_users(self) -> list[int] | None:
        """The users at the highest MCS, on whom more SINR would be wasted."""
        return self.record.get("top_mcs_users")

    @property
    def backhaul_seconds(self) -> float | None:
        """The simulated time to beams. It is None unless some station has a `backhaul`."""
        return self.record.get("backhaul_seconds")

    @property
    def user_names(self) -> list[str] | None:
        """In the order of `se`, where the channels name their users."""
        return self.record.get("user_names")

    @property
    def switched_off(self) -> list[int]:
        """Users that the sum rate has left without power. With any, `pf` means nothing."""
        return self.record.get("switched_off", [])

    @property
    def warnings(self) -> list[str]:
        """Doubts about the input, such as a key with no effect, and users under the floor."""
        return self.record.get("warnings", [])


def solve(
    channels: Matrices,
    power_dbm: PerStation | None = None,
    noise_dbm: float | None = None,
    method: MethodArgument | None = None,
    solver: str | None = None,
    min_sinr_db: float | None = None,
    csi_error_db: PerStation | None = None,
    *,
    weights: ArrayLike | None = None,
    float32: bool | None = None,
    convention: str | None = None,
    site_of: Sequence[str] | None = None,
    scenario: FilePath | None = None,
    settings: Mapping[str, Any] | None = None,
    details: bool = False,
    curves: bool = False,
) -> Result:
    """Design every station's beams in this process, with the same code and the same result as a live run.

    `channels` has one array per station, antennas × users or antennas × users × subcarriers. The user receives hᴴw,
    or h·w with `convention="hx"`. `power_dbm` (a station's total over all subcarriers) and `csi_error_db` (the NMSE
    of its estimate) are one number or one per station. `noise_dbm` is per user and subcarrier; it is not used, and
    may be None, with `radio.noise_figure_db`. `settings` holds further scenario keys, such as
    `{"objective": "max-min"}`. `method` is a name, or a class that extends `Method`; by default it is "admm".
    `site_of` names each station's site. The stations of a site share a clock and a backhaul.

    `scenario` is a file, whose stations are those of `channels`, in their order. It gives whatever the arguments and
    `settings` leave out, the method, powers and noise too. Its channel files are not opened, and if it lists no
    stations it serves any number. `settings` go over both the file and the arguments.

    `details` also counts the bytes and keeps the history, and `curves` scores every round. Bad input raises
    `InputError`, a `ValueError`.
    """
    arranged = station_arrays(channels, "channels")
    keys = {"method": method, "solver": solver, "min_sinr_db": min_sinr_db, "weights": weights, "float32": float32}
    settings = {**plain_settings(settings), "evaluate": True}
    call = Call("solve", scenario, keys, settings, power_dbm, noise_dbm, csi_error_db, convention, site_of)
    loaded = call.scenario_for(channels, arranged)
    sources = {
        station.name: Stored(channel.in_time_slots(loaded.time_slots), station.csi.convention)
        for station, channel in zip(loaded.stations, arranged, strict=True)
        if station.csi is not None
    }
    outcome = MemoryNetwork(loaded, agents_sources(loaded, sources), metered=details).epoch(history=details)
    record = outcome.record
    if doubts := call.warn(channels, loaded, record["stations"]):
        record["warnings"] = [*doubts, *record.get("warnings", [])]
    assert record["pf"] is not None  # as the beams were evaluated
    curve = None
    if curves:
        from vhetnet.studies.curves import curve_of  # which loads SciPy

        curve = curve_of(loaded, sources, record)
    return Result(
        beamformers=outcome.beams,
        se=np.array(record["se"]),
        pf=record["pf"],
        rounds=record["rounds"],
        status=record["status"],
        unserved=record["unserved"],
        infeasible_users=record["infeasible_users"],
        record=record,
        history=outcome.history,
        curve=curve,
    )


def draw_network(
    seed: int = 0, scenario: FilePath | None = None, settings: Mapping[str, Any] | None = None
) -> tuple[list[Array], list[float], float]:
    """The true channels, the powers and the noise of a simulated network: the first three arguments of `solve`.

    They are what `vhetnet run --seed` draws. Without `scenario` (a file) and `settings` it is the paper's 4+1 network.
    Pass the same two on to `solve`, for the keys of the radio and the design; it warns if they are missing.
    """
    loaded = load_scenario(None if scenario is None else Path(scenario), {**plain_settings(settings), "seed": seed})
    if measured := [station.name for station in loaded.stations if station.csi is not None]:
        raise InputError(f"station '{measured[0]}' has a `csi`, so there is nothing to draw; load its channel instead")
    for warning in layout_warnings(loaded):
        warnings.warn(warning, InputWarning, stacklevel=2)
    home = None if scenario is None else Path(scenario).parent
    sources = [Simulated(loaded, station, home, whole=True) for station in loaded.stations]
    powers = [station.power_dbm for station in loaded.stations if station.power_dbm is not None]
    noise_dbm = loaded.radio.noise_dbm(loaded.subcarriers or 1, loaded.noise_dbm)
    channels = DrawnChannels(source.as_input(source.channel(loaded.seed)) for source in sources)
    channels.scenario = loaded
    return channels, powers, noise_dbm
