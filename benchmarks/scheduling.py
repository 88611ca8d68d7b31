"""`python -m benchmarks.scheduling [PART ...]`: what fairness over the band and a user's further antennas gain."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import print_parts
from vhetnet.common.scenario import load_scenario
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal.tables import table

SCENARIOS = Path(__file__).parent.parent / "deploy" / "scenarios"
NETWORKS, TRACKED_NETWORKS = 10, 3
WALKING = {"model.speed_mps": 1.4, "model.step_s": 0.001}
TRACKED_EPOCHS, SCORED_EPOCHS = 4, 2
LEAST_MBPS = 0.1
"""A user with a lower rate counts as having this in a geometric mean."""


def records(scenario: str, method: str, settings: dict[str, Any]) -> list[Any]:
    """One for each network; under `track`, which follows walking users, one for each of its last epochs."""
    tracks, found = method == "track", []
    for seed in range(TRACKED_NETWORKS if tracks else NETWORKS):
        keys = (WALKING if tracks else {}) | settings | {"method": method, "seed": seed}
        outcomes = MemoryNetwork(load_scenario(SCENARIOS / scenario, keys)).epochs(TRACKED_EPOCHS if tracks else 1)
        found += [outcome.record for outcome in outcomes][-SCORED_EPOCHS:]
    return found


def band() -> str:
    rows = []
    for method in ("price", "compressed", "track"):
        for fairness in ("subcarrier", "band"):
            found = records("scheduling.toml", method, {"fairness": fairness})
            rates = np.array([record["rate_mbps"] for record in found])
            typical, low = np.exp(np.log(np.maximum(rates, LEAST_MBPS)).mean()), np.percentile(rates, 5)
            served = np.mean([record.get("users_per_subcarrier", np.nan) for record in found])
            rounds = np.mean([record["rounds"] for record in found])
            rows.append([method, fairness, *(f"{figure:.1f}" for figure in (typical, low, served, rounds))])
    return table(
        ["method", "fairness", "geometric mean, Mbit/s", "5th percentile", "users a subcarrier", "rounds"], rows
    )


def antennas() -> str:
    counts, rows = (1, 2, 4), []
    for method in ("price", "compressed", "track"):
        cells = []
        for count in counts:
            found = records("two-antennas.toml", method, {"user_antennas": count})
            rate, layers = (np.mean([record.get(key, 1) for record in found]) for key in ("rate_mbps", "streams"))
            cells.append(f"{rate:.0f} on {layers:.1f}")
        rows.append([method, *cells])
    return table(["mean Mbit/s, on layers", *(f"{count} antennas" for count in counts)], rows)


if __name__ == "__main__":
    print_parts([band, antennas], sys.argv[1:])
