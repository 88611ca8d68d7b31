"""`python -m benchmarks.joint_track [PART ...]`: what `joint-track` gains over `track` on the air, and at what cost."""

import sys
from collections.abc import Iterator
from functools import partial
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, keep_freed_memory, middle, print_parts, seconds
from benchmarks.plain_numpy import regularized_inverse
from vhetnet.api.stepping import SteppedNetwork
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.bs_agent.tracking.fed import FedSource
from vhetnet.common.arrays import Array
from vhetnet.common.scenario import load_scenario
from vhetnet.common.world import complex_normal
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.tables import table

WALKING: dict[str, Any] = {"model.speed_mps": 1.4, "model.step_s": 0.001, "csi_error_db": -30}
URBAN: dict[str, Any] = {"model.terrestrial": "uma", "model.aerial": "ntn-urban", "radio.bandwidth_mhz": 20}
SETTLING_EPOCHS, SCORED_EPOCHS = 3, 2
CHOICE_NETWORKS = 3
FRAME_SETTLING, WINDOW, WINDOWS = 150, 40, 3
"""A window holds whole plans, and whole rounds of the frames that are measured."""


class Delivered(NamedTuple):
    """Means over networks and epochs."""

    se: float
    mbps: float  # of a user; 0 without a bandwidth
    share: float  # of the frames under a plan
    bits: float  # of a frame, at the station that has most


def delivered(settings: dict[str, Any], method: str, networks: int) -> Delivered:
    found = []
    for seed in range(networks):
        network = MemoryNetwork(
            load_scenario(None, WALKING | settings | {"method": method, "seed": seed}), metered=True
        )
        for outcome in list(network.epochs(SETTLING_EPOCHS + SCORED_EPOCHS))[SETTLING_EPOCHS:]:
            on_air, plans = outcome.record["on_air"], outcome.record.get("plans")
            load = (0, 0) if plans is None else (plans["share"], max(plans["bits_per_frame"].values()))
            found.append([np.mean(on_air["se"]), np.mean(on_air.get("rate_mbps", 0)), *load])
    return Delivered(*np.mean(found, 0))


def _against_track(cases: dict[str, dict[str, Any]], networks: int) -> str:
    rows = []
    for name, settings in cases.items():
        alone, joint = (delivered(settings, method, networks) for method in ("track", "joint-track"))
        rates = [f"{each.mbps:.1f}" if each.mbps else None for each in (alone, joint)]
        rows.append([name, f"{alone.se:.2f}", f"{joint.se:.2f}", *rates, f"{joint.share:.0%}", f"{joint.bits:,.0f}"])
    heads = ["case", "SE\ntrack", "SE\njoint", "Mbit/s\ntrack", "Mbit/s\njoint", "under\na plan", "bits a\nframe"]
    return table(heads, rows)


def paper() -> str:
    return _against_track({"16 users": {}, "32 users": {"users": 32}}, networks=6)


def urban() -> str:
    return _against_track({f"{side} km": URBAN | {"model.area_m": 1000 * side} for side in (1, 4)}, networks=3)


def flaws() -> str:
    cases: dict[str, dict[str, Any]] = {
        "none": {},
        "the HAPS 10 ms away": {"haps.backhaul.delay_ms": 10},
        "5 degrees between stations": {"phase_error_deg": 5},
        "estimates of any phase": {"model.estimates.phase_deg": 180},
        "gain steps of 3 dB": {"model.estimates.gain_step_db": 3},
        "gain jitter of 1 dB": {"model.estimates.gain_jitter_db": 1},
    }
    return _against_track(cases, networks=2)


def band() -> str:
    """20 MHz of the urban channel, as 51 resource blocks."""
    wide = URBAN | {"model.area_m": 1000, "subcarriers": 51}
    return _against_track({f"{count} subbands": wide | {"joint.subbands": count} for count in (51, 16, 4)}, networks=1)


def choice() -> str:
    """The mean SE on the air, from `vhetnet.sweep`. A solve's beams are sent one round trip and one frame late."""
    vary: dict[str, Any] = {"model.speed_mps": [0.1, 1.4, 10], "phase_error_deg": [0, 10]}
    columns: dict[str, dict[tuple[float, float], list[float]]] = {}

    def add(column: str, method: str, settings: dict[str, Any]) -> None:
        fixed = {key: value for key, value in (WALKING | settings).items() if key not in vary}
        for row in vhetnet.sweep(None, vary, method, CHOICE_NETWORKS, settings=fixed | {"model.fading": "clarke"}):
            case = row["model.speed_mps"], row["phase_error_deg"]
            columns.setdefault(column, {}).setdefault(case, []).append(row["on_air_mean_se"])

    add("track", "track", {})
    for delay_ms in (0.2, 2, 10):
        links = {f"{tier}.backhaul.delay_ms": delay_ms for tier in ("macro", "haps")}
        add(f"joint-track\n{delay_ms:g} ms", "joint-track", links)
        add(
            f"compressed\n{delay_ms:g} ms",
            "compressed",
            {"air.delay_s": (2 * delay_ms + 1) / 1000, "phase_aware": True},
        )
    rows = [[*case, *(f"{mean(column[case]):.1f}" for column in columns.values())] for case in columns["track"]]
    return table(["m/s", "phase error\ndegrees", *columns], rows)


class TimedSource(FedSource):
    """Notes how long its station takes over each frame."""

    last_s = 0.0

    def check(self, estimate: Array) -> None:
        self.last_s = seconds(partial(super().check, estimate))

    def steer(self, frame: int, time_s: float | None = None) -> None:
        self.last_s += seconds(partial(super().steer, frame, time_s))


def joint_frame() -> Iterator[Ratio]:
    """One of two stations with 16 antennas and 16 users. Its time includes the forecasts and their coding."""
    keep_freed_memory()
    settings = {
        "method": "joint-track",
        "subcarriers": 273,
        "macro.count": 2,
        "haps.count": 0,
        "model.delay_spread_ns": 30,
    }
    scenario, rng = load_scenario(None, WALKING | settings), np.random.default_rng(0)
    simulated = {station.name: Simulated(scenario, station) for station in scenario.stations}
    timed = scenario.stations[0]
    assert timed.power_dbm is not None
    scale = (10 ** ((timed.power_dbm - scenario.noise_dbm) / 10) / 273) ** 0.5

    def estimates(frame: int) -> dict[str, Array]:
        truths = {name: source.channel(0, frame, scenario.method) for name, source in simulated.items()}
        spreads = {name: np.sqrt(1e-3 * (np.abs(h) ** 2).mean(1, keepdims=True)) for name, h in truths.items()}
        return {name: h + spreads[name] * complex_normal(rng, *h.shape) for name, h in truths.items()}

    sources = {name: TimedSource(estimate, True) for name, estimate in estimates(0).items()}
    network, times = SteppedNetwork(scenario, sources), []
    for frame in range(FRAME_SETTLING + WINDOWS * WINDOW):
        network.step(now := estimates(frame), frame, refresh=True)
        if frame >= FRAME_SETTLING:
            times.append((sources[timed.name].last_s, seconds(partial(regularized_inverse, scale * now[timed.name]))))
    if network.record is None or network.record["plans"]["share"] < 1:
        sys.exit("the frames that were timed were not all under a plan")
    windows = [times[first : first + WINDOW] for first in range(0, len(times), WINDOW)]
    means = [(mean(ours for ours, _ in window), mean(theirs for _, theirs in window)) for window in windows]
    yield Ratio("joint-track, a station's frame of 16 x 16 x 273 / G @ inv(GᴴG + I) in NumPy", *middle(means), most=1)


if __name__ == "__main__":
    print_parts([paper, urban, flaws, band, choice], sys.argv[1:])
