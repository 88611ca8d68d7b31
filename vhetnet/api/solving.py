"""Solving in memory, from Python."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.bs_agent.readers import Channel, arrange
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.bs_agent.sources.stored import Stored
from vhetnet.common.errors import InputError
from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.settings.csi import Csi
from vhetnet.memory import Network

PerStation = float | Sequence[float | None] | Array


@dataclass(frozen=True)
class Result:
    """What `solve` found. Users are numbered from 0."""

    beamformers: list[Array] = field(repr=False)
    """For each station, in √W and in the shape and the convention of its channel."""
    se: Array
    """Each user's true spectral efficiency in b/s/Hz; the expected one with `csi_error_db`; a mean over subcarriers."""
    pf: float
    """Σ log2(SE) over the users that some station reaches; a mean over subcarriers."""
    rounds: int
    status: str
    """converged, round_limit, deadline or infeasible."""
    unserved: list[int]
    infeasible_users: list[int]
    record: dict[str, Any] = field(repr=False)
    """As result.json of a run. Its `traffic` is filled in with `details=True`."""
    history: list[dict[str, Any]] = field(repr=False)
    """As rounds.jsonl of a run, with `details=True`."""


def solve(
    channels: Sequence[ArrayLike] | Array,
    power_dbm: PerStation,
    noise_dbm: float,
    method: str = "admm",
    solver: str = "native",
    min_sinr_db: float | None = None,
    csi_error_db: PerStation | None = None,
    *,
    weights: ArrayLike | None = None,
    float32: bool = False,
    convention: str = "hermitian",
    settings: Mapping[str, Any] | None = None,
    details: bool = False,
) -> Result:
    """Design every station's beams in this process, with the same code and the same result as a live run.

    `channels` has one array per station, antennas × users or antennas × users × subcarriers. The user receives hᴴw,
    or h·w with `convention="hx"`. `power_dbm` (a station's total over all subcarriers) and `csi_error_db` (the NMSE
    of its estimate) are one number or one per station. `noise_dbm` is per user and subcarrier. `settings` holds
    further scenario keys, such as `{"price.tolerance": 1e-6}`. Bad input raises `InputError`, a `ValueError`.
    """
    if isinstance(channels, str | bytes) or not hasattr(channels, "__len__") or not len(channels):
        raise InputError("`channels` must be a list with one antennas x users array for each station")
    arranged = [_channel(array, f"channels[{index}]") for index, array in enumerate(channels)]
    sizes = [(channel.values.shape[3], channel.values.shape[1]) for channel in arranged]
    for index, size in enumerate(sizes):
        if size != sizes[0]:
            raise InputError(
                f"channels[{index}] has {size[0]} users and {size[1]} subcarriers, but channels[0] has {sizes[0][0]} "
                f"and {sizes[0][1]}; each must be antennas x users (x subcarriers)"
            )
    powers, errors = _each(power_dbm, len(sizes), "power_dbm"), _each(csi_error_db, len(sizes), "csi_error_db")
    if None in powers:
        raise InputError("`power_dbm` needs a number for every station")
    csi = {"file": "memory", "convention": convention}
    document = {
        "users": sizes[0][0],
        "noise_dbm": noise_dbm,
        "method": method,
        "solver": solver,
        "min_sinr_db": min_sinr_db,
        "weights": None if weights is None else np.asarray(weights, object).tolist(),
        "float32": float32,
        "stations": [
            {"name": f"station-{index}", "power_dbm": power, "csi_error_db": error, "csi": csi}
            for index, (power, error) in enumerate(zip(powers, errors, strict=True))
        ],
    }
    scenario = build_scenario(document, {**(settings or {}), "evaluate": True}, "solve")
    sources = {
        station.name: Stored(channel, station.csi.convention)
        for station, channel in zip(scenario.stations, arranged, strict=True)
        if station.csi is not None
    }
    outcome = Network(scenario, sources, metered=details).epoch(history=details)
    figures = {key: outcome.record[key] for key in ("pf", "rounds", "status", "unserved", "infeasible_users")}
    return Result(
        outcome.beams, np.array(outcome.record["se"]), **figures, record=outcome.record, history=outcome.history
    )


def _channel(array: Any, what: str) -> Channel:
    try:
        dimensions = np.ndim(array)
    except ValueError:
        dimensions = 0
    if dimensions not in (2, 3):
        raise InputError(
            f"{what} must be antennas x users (x subcarriers); pass a list with one such array per station"
        )
    axes = ("antenna", "user", "subcarrier")[:dimensions]
    return arrange(array, Csi(file="memory", axes=axes, allow_real=True), None, what)


def _each(value: Any, stations: int, name: str) -> list[Any]:
    values = np.asarray(value, object).tolist()
    if values is None or isinstance(values, numbers.Real):
        return [values] * stations
    if not isinstance(values, list) or len(values) != stations:
        raise InputError(f"`{name}` must be one number, or one for each of the {stations} stations")
    return values


def draw_network(
    seed: int = 0, scenario: str | PathLike[str] | None = None, settings: Mapping[str, Any] | None = None
) -> tuple[list[Array], list[float], float]:
    """The true channels, the powers and the noise of a simulated network: the first three arguments of `solve`.

    They are what `vhetnet run --seed` draws. Without `scenario` (a file) and `settings` it is the paper's 4+1 network.
    """
    loaded = load_scenario(None if scenario is None else Path(scenario), {**(settings or {}), "seed": seed})
    if measured := [station.name for station in loaded.stations if station.csi is not None]:
        raise InputError(f"station '{measured[0]}' has a `csi`, so there is nothing to draw; load its channel instead")
    sources = [Simulated(loaded, station) for station in loaded.stations]
    powers = [station.power_dbm for station in loaded.stations if station.power_dbm is not None]
    return [source.as_input(source.channel(loaded.seed)) for source in sources], powers, loaded.noise_dbm
