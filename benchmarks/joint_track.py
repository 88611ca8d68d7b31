"""`python -m benchmarks.joint_track [PART ...]`: what `joint-track` gains over `track` on the air, and at what cost."""

import sys
from collections.abc import Iterator
from functools import partial
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, cpu_seconds, keep_freed_memory, middle, print_parts
from benchmarks.plain_numpy import regularized_inverse
from vhetnet.api.stepping import SteppedNetwork
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.bs_agent.tracking.fed import FedSource
from vhetnet.common.basics.arrays import Array
from vhetnet.common.scenario import load_scenario
from vhetnet.common.simulation.world import complex_normal
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.tables import table

WALKING: dict[str, Any] = {"model.speed_mps": 1.4, "model.step_s": 0.001, "csi_error_db": -30}
URBAN: dict[str, Any] = {"model.terrestrial": "uma", "model.aerial": "ntn-urban", "radio.bandwidth_mhz": 20}
URBAN |= {"model.area_m": 1000}
SETTLING_EPOCHS, SCORED_EPOCHS = 3, 2
NETWORKS = 3
FRAME_SETTLING, WINDOW, WINDOWS = 150, 40, 3
"""A window holds whole periods of the targets, and whole rounds of the frames that are measured."""


class Delivered(NamedTuple):
    """Means over networks and epochs."""

    se: float
    geometric_se: float  # the geometric mean over the users, which proportional fairness maximizes
    share: float  # of the frames with cancellation
    bits: float  # of a frame, at the station that has most


def delivered(settings: dict[str, Any], method: str, networks: int) -> Delivered:
    found = []
    for seed in range(networks):
        network = MemoryNetwork(
            load_scenario(None, WALKING | settings | {"method": method, "seed": seed}), metered=True
        )
        for outcome in list(network.epochs(SETTLING_EPOCHS + SCORED_EPOCHS))[SETTLING_EPOCHS:]:
            on_air, cancellation = outcome.record["on_air"], outcome.record.get("plans")
            load = (
                (0, 0)
                if cancellation is None
                else (cancellation["share"], max(cancellation["bits_per_frame"].values()))
            )
            found.append([np.mean(on_air["se"]), np.exp(np.mean(np.log(on_air["se"]))), *load])
    return Delivered(*np.mean(found, 0))


def _against_track(cases: dict[str, dict[str, Any]], networks: int = NETWORKS) -> str:
    rows = []
    for name, settings in cases.items():
        alone, joint = (delivered(settings, method, networks) for method in ("track", "joint-track"))
        se = (f"{value:.2f}" for value in (alone.se, joint.se, alone.geometric_se, joint.geometric_se))
        rows.append([name, *se, f"{joint.share:.0%}", f"{joint.bits:,.0f}"])
    heads = [f"{kind} SE\n{method}" for kind in ("mean", "geometric") for method in ("track", "joint")]
    return table(["case", *heads, "frames\ncancelled", "bits a\nframe"], rows)


def paper() -> str:
    cases: dict[str, dict[str, Any]] = {
        "16 users": {},
        "32 users": {"users": 32},
        "two antennas for each user": {"user_antennas": 2},
        "the HAPS 10 ms away": {"haps.backhaul.delay_ms": 10},
        "estimates of any phase": {"model.estimates.phase_deg": 180},
    }
    return _against_track(cases)


def urban() -> str:
    cases: dict[str, dict[str, Any]] = {
        "one subcarrier": {},
        "two antennas for each user": {"user_antennas": 2},
        "a limit for each antenna": {"power_limit": "antenna"},
        "32 users, fairness over 4 subcarriers": {"users": 32, "subcarriers": 4, "fairness": "band"},
    }
    return _against_track({name: URBAN | settings for name, settings in cases.items()})


def band() -> str:
    """20 MHz of the urban channel, as 51 resource blocks."""
    wide = URBAN | {"subcarriers": 51}
    return _against_track({"by default": wide, "16 subbands": wide | {"joint.subbands": 16}}, networks=1)


def choice() -> str:
    """The mean SE on the air, from `vhetnet.sweep`. A solve's beams are sent one round trip and one frame late."""
    vary: dict[str, Any] = {"model.speed_mps": [1.4, 10], "phase_error_deg": [0, 10]}
    columns: dict[str, dict[tuple[float, float], list[float]]] = {}

    def add(column: str, method: str, settings: dict[str, Any]) -> None:
        fixed = {key: value for key, value in (WALKING | settings).items() if key not in vary}
        for row in vhetnet.sweep(None, vary, method, NETWORKS, settings=fixed | {"model.fading": "clarke"}):
            case = row["model.speed_mps"], row["phase_error_deg"]
            columns.setdefault(column, {}).setdefault(case, []).append(row["on_air_mean_se"])

    add("track", "track", {})
    for delay_ms in (0.2, 2):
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
        self.last_s = cpu_seconds(partial(super().check, estimate))

    def steer(self, frame: int, time_s: float | None = None) -> None:
        self.last_s += cpu_seconds(partial(super().steer, frame, time_s))


def joint_frame() -> Iterator[Ratio]:
    """One of two stations with 16 antennas and 16 users. Its time includes the forecasts and their coding."""
    keep_freed_memory()
    settings = {
        "method": "joint-track",
        "subcarriers": 273,
        "joint.subbands": 16,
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
            times.append(
                (sources[timed.name].last_s, cpu_seconds(partial(regularized_inverse, scale * now[timed.name])))
            )
    if network.record is None or network.record["plans"]["share"] < 1:
        sys.exit("the frames that were timed did not all have cancellation")
    windows = [times[first : first + WINDOW] for first in range(0, len(times), WINDOW)]
    means = [(mean(ours for ours, _ in window), mean(theirs for _, theirs in window)) for window in windows]
    yield Ratio("joint-track, a station's frame of 16 x 16 x 273 / G @ inv(GᴴG + I) in NumPy", *middle(means), most=1)


if __name__ == "__main__":
    print_parts([paper, urban, band, choice], sys.argv[1:])
