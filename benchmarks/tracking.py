"""`python -m benchmarks.tracking [PART ...]`: what beams deliver on the air, to users who walk at 1.4 m/s."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import vhetnet
from benchmarks.measure import as_processes, print_parts
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.basics.arrays import Array
from vhetnet.common.scenario import load_scenario
from vhetnet.common.simulation.world import complex_normal
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.tables import table

NETWORKS = 20
WALKING: dict[str, Any] = {"model.speed_mps": 1.4, "model.step_s": 0.001, "model.fading": "clarke", "csi_error_db": -30}
SETTLING_EPOCHS, SCORED_EPOCHS = 2, 4
OUTAGE = range(300, 1300)
"""The frames in which the coordinator is away."""


class WalkingNetwork:
    """One of the paper's networks, frame by frame, for a `Tracker`."""

    def __init__(self, seed: int, settings: dict[str, Any]) -> None:
        self._scenario = scenario = load_scenario(None, settings | {"seed": seed})
        self._sources = [Simulated(scenario, station) for station in scenario.stations]
        self.power_dbm = [station.power_dbm or 0 for station in scenario.stations]
        self.noise_dbm = scenario.noise_dbm

    def tracker(self, **settings: Any) -> vhetnet.Tracker:
        return vhetnet.Tracker(self.power_dbm, self.noise_dbm, "track", self._scenario.csi_error_db, settings)

    def first(self, count: int) -> Iterator[tuple[list[Array], list[Array]]]:
        """Each frame's estimates, and the true channels of the frame after it."""
        rng, error_db = np.random.default_rng(self._scenario.seed), self._scenario.csi_error_db
        share = 0 if error_db is None else 10 ** (error_db / 10)
        following = self._truth(0)
        for frame in range(count):
            now, following = following, self._truth(frame + 1)
            yield (
                [h + np.sqrt(share * (np.abs(h) ** 2).mean(0)) * complex_normal(rng, *h.shape) for h in now],
                following,
            )

    def _truth(self, frame: int) -> list[Array]:
        return [source.channel(self._scenario.seed, frame, "track")[0] for source in self._sources]


def _with_interval(per_network: list[float]) -> str:
    return f"{np.mean(per_network):.2f} ± {2.09 * np.std(per_network, ddof=1) / len(per_network) ** 0.5:.2f}"


def _designed_and_on_air(seed: int, settings: dict[str, Any]) -> tuple[float, float]:
    outcomes = MemoryNetwork(load_scenario(None, WALKING | settings | {"seed": seed})).epochs(
        SETTLING_EPOCHS + SCORED_EPOCHS
    )
    records = [outcome.record for outcome in outcomes][SETTLING_EPOCHS:]
    designed = [record["design"]["se"] for record in records if record["design"] is not None]
    return float(np.mean(designed)), float(np.mean([record["on_air"]["se"] for record in records]))


def on_air() -> str:
    late = {"air.delay_s": 0.014}
    cases: dict[str, dict[str, Any]] = {
        "track, 1 ms frames": {"method": "track"},
        "track, 5 ms frames": {"method": "track", "model.step_s": 0.005},
        "price, 14 ms late": {"method": "price"} | late,
        "compressed, 14 ms late": {"method": "compressed"} | late,
        "price, 14 ms late, exact estimates": {"method": "price", "csi_error_db": None} | late,
    }
    rows = []
    for name, settings in cases.items():
        designed, delivered = zip(*(_designed_and_on_air(seed, settings) for seed in range(NETWORKS)), strict=True)
        rows.append([name, _with_interval(list(designed)), _with_interval(list(delivered))])
    return table(["mean SE", "as designed", "on the air"], rows)


def impairments() -> str:
    """The same networks with the flaws of a real receiver's estimates, on the first five."""
    cases: dict[str, dict[str, float]] = {
        "none": {},
        "phase within 17 degrees": {"phase_deg": 17},
        "any phase": {"phase_deg": 180},
        "gain steps of 3 dB on 5% of frames": {"gain_step_db": 3},
        "gain jitter of 1 dB": {"gain_jitter_db": 1},
        "times within half a frame": {"time_jitter": 1},
    }
    rows = []
    for name, flaws in cases.items():
        settings = {"method": "track"} | {f"model.estimates.{key}": float(value) for key, value in flaws.items()}
        rows.append([name, f"{np.mean([_designed_and_on_air(seed, settings)[1] for seed in range(5)]):.2f}"])
    return table(["impairment", "mean SE on the air"], rows)


def outage() -> str:
    """The same frames with the coordinator throughout, and without it for 1,000 of them."""
    spans = {
        "200 frames before": slice(OUTAGE.start - 200, OUTAGE.start),
        "its first 200": slice(OUTAGE.start, OUTAGE.start + 200),
        "its last 200": slice(OUTAGE.stop - 200, OUTAGE.stop),
        "200 after": slice(OUTAGE.stop, OUTAGE.stop + 200),
    }
    se = np.zeros((5, OUTAGE.stop + 200, 2))
    for seed in range(len(se)):
        frames = WalkingNetwork(seed, WALKING)
        served, abandoned = frames.tracker(), frames.tracker()
        for frame, (estimates, following) in enumerate(frames.first(se.shape[1])):
            steps = served.step(estimates), abandoned.step(estimates, refresh=frame not in OUTAGE)
            se[seed, frame] = [
                vhetnet.evaluate(following, step.beamformers, frames.noise_dbm).se.mean() for step in steps
            ]
    rows = [[name, *(f"{mean:.2f}" for mean in se[:, span].mean((0, 1)))] for name, span in spans.items()]
    return table(["mean SE on the air", "no outage", "outage"], rows)


def traffic() -> str:
    """As real processes. Two runs differ by ten epochs after the start, so by ten refreshes."""
    rows = []
    for subcarriers in (1, 16):
        settings = WALKING | {"subcarriers": subcarriers, "evaluate": "false"}
        flags = [f"--set={key}={value}" for key, value in settings.items()]
        short, long = (as_processes("--method=track", f"--epochs={n}", *flags)["traffic"]["haps"] for n in (2, 12))
        counts = [
            sum(long[way][count] - short[way][count] for way in ("up", "down")) / 10
            for count in ("scalars", "wire_bytes")
        ]
        rows.append([subcarriers, *(f"{count:g}" for count in counts)])
    return table(["subcarriers", "scalars per station and refresh", "all its bytes"], rows)


if __name__ == "__main__":
    print_parts([on_air, impairments, outage, traffic], sys.argv[1:])
