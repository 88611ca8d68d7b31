"""`python -m benchmarks.designs [PART ...]`: what each optional design gains or costs, on the paper's networks."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import vhetnet
from benchmarks.local_search import best_pf
from benchmarks.measure import print_parts
from benchmarks.tracking import WALKING, WalkingNetwork
from vhetnet.bs_agent.solvers.budgets import Budgets
from vhetnet.common.basics.arrays import Array
from vhetnet.common.scenario import load_scenario
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.tables import table

NETWORKS, TRACKED_NETWORKS = 20, 5
PHASE_ERRORS_DEG = 0, 0.25, 0.5, 1, 2, 5, 10, 20
OVERLOADED = [(2, 1, 3), (2, 1, 4), (2, 2, 6), (3, 1, 4), (3, 2, 8)]
"""Stations, the antennas of each, and users."""
FRESH_SEEDS, SEARCH_STARTS = range(100, 110), 20


def se(method: str, **settings: Any) -> Array:
    """(networks, users). `track` follows walking users, and its SE is the mean of a second on the air."""
    tracks = method == "track"
    rows = []
    for seed in range(TRACKED_NETWORKS if tracks else NETWORKS):
        scenario = load_scenario(None, (WALKING if tracks else {}) | settings | {"method": method, "seed": seed})
        epochs = np.array([outcome.record["se"] for outcome in MemoryNetwork(scenario).epochs(22 if tracks else 1)])
        rows.append(epochs[-20:].mean(0))
    return np.array(rows)


def phase_error() -> str:
    designs = {"price": ("price", False), "compressed": ("compressed", False), "phase_aware": ("compressed", True)}
    cases: dict[str, dict[str, Any]] = {"": {}, ", 32 users": {"users": 32}, ", CSI at -30 dB": {"csi_error_db": -30}}
    rows = []
    for case, settings in cases.items():
        for name, (method, aware) in designs.items():
            means = [se(method, phase_aware=aware, phase_error_deg=deg, **settings).mean() for deg in PHASE_ERRORS_DEG]
            rows.append([name + case, *(f"{mean:.2f}" for mean in means)])
    return table(["mean SE", *(f"{degrees:g}°" for degrees in PHASE_ERRORS_DEG)], rows)


def _backed_off(beams: list[Array], power_dbm: list[float], together: bool) -> list[Array]:
    """Scaled down until the hottest antenna fits: each station by itself, or all by one factor to keep joint nulls."""
    units = [own / np.sqrt(10 ** (power / 10 - 3)) for own, power in zip(beams, power_dbm, strict=True)]
    factors = [
        np.linalg.norm(Budgets((len(own),), per_antenna=True).within(own[None])) / np.linalg.norm(own) for own in units
    ]
    return [own * (min(factors) if together else factor) for own, factor in zip(beams, factors, strict=True)]


def _solved_three_ways(method: str, seed: int) -> list[float]:
    """The mean SE under the station's limit, backed off to the antennas' limit, and designed for that."""
    channels, power_dbm, noise_dbm = vhetnet.draw_network(seed)
    free = vhetnet.solve(channels, power_dbm, noise_dbm, method).beamformers
    designed = vhetnet.solve(channels, power_dbm, noise_dbm, method, settings={"power_limit": "antenna"}).beamformers
    candidates = free, _backed_off(free, power_dbm, together=method == "centralized"), designed
    return [vhetnet.evaluate(channels, beams, noise_dbm).se.mean() for beams in candidates]


def _tracked_three_ways(seed: int, error_db: float | None) -> list[float]:
    """The same for `track`, on the true channel one frame later."""
    frames = WalkingNetwork(seed, WALKING | {"csi_error_db": error_db})
    free, designed = frames.tracker(), frames.tracker(power_limit="antenna")
    means = []
    for number, (estimates, following) in enumerate(frames.first(200)):
        beams = free.step(estimates).beamformers
        candidates = beams, _backed_off(beams, frames.power_dbm, together=False), designed.step(estimates).beamformers
        if number >= 100:
            means.append([vhetnet.evaluate(following, each, frames.noise_dbm).se.mean() for each in candidates])
    return list(np.mean(means, 0))


def antenna_limit() -> str:
    cases: dict[str, tuple[Callable[[int], list[float]], int]] = {
        "centralized": (lambda seed: _solved_three_ways("centralized", seed), NETWORKS),
        "price": (lambda seed: _solved_three_ways("price", seed), NETWORKS),
        "track, exact estimates": (lambda seed: _tracked_three_ways(seed, None), TRACKED_NETWORKS),
        "track, estimates at -30 dB": (lambda seed: _tracked_three_ways(seed, -30), TRACKED_NETWORKS),
    }
    rows = []
    for name, (measure, networks) in cases.items():
        free, backed_off, designed = np.mean([measure(seed) for seed in range(networks)], 0)
        won_back = (designed - backed_off) / (free - backed_off)
        rows.append([name, *(f"{mean:.2f}" for mean in (free, backed_off, designed)), f"{won_back:.0%}"])
    return table(["mean SE", "station limit", "backed off", "antenna limit", "won back"], rows)


def objectives() -> str:
    rows = []
    for method in ("price", "centralized", "track"):
        for users in (16, 32):
            found = [se(method, objective=objective, users=users) for objective in ("pf", "sum-rate", "max-min")]
            rows.append([method, users, *(f"{each.mean():.2f} / {each.min(1).mean():.2f}" for each in found)])
    return table(["mean / least SE", "users", "pf", "sum-rate", "max-min"], rows)


def overloaded() -> str:
    """The best known PF is the highest of ours and of L-BFGS from random beams."""
    gaps = []
    for stations, antennas, users in OVERLOADED:
        settings = {"users": users, "macro.count": stations - 1, "macro.antennas": antennas, "haps.antennas": antennas}
        for seed in FRESH_SEEDS:
            network = vhetnet.draw_network(seed, settings=settings)
            first = vhetnet.solve(*network, "centralized", settings={"centralized.starts": 1})
            found = [first.pf, vhetnet.solve(*network, "centralized").pf, best_pf(*network, SEARCH_STARTS)]
            gaps.append(max(found) - np.array(found))
    names = "centralized, one start", "centralized", f"L-BFGS, {SEARCH_STARTS} starts"
    rows = [
        [name, f"{gap.mean():.3f}", f"{gap.max():.3f}"] for name, gap in zip(names, np.transpose(gaps), strict=True)
    ]
    return table([f"PF below the best known, {len(gaps)} networks", "mean", "worst"], rows)


if __name__ == "__main__":
    print_parts([phase_error, antenna_limit, objectives, overloaded], sys.argv[1:])
