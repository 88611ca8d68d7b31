"""What a real transmitter costs, and how much of that a design for it wins back: a table of docs/results.md.

python benchmarks/transmitters.py
"""

from typing import Any

import numpy as np

import vhetnet

NETWORKS = 20
CHANNELS: dict[str, dict[str, Any]] = {
    "The paper's": {},
    "Standard urban, 1 km": {"model": {"area_m": 1000, "terrestrial": "uma", "aerial": "ntn-urban"}},
}
FLAWS: dict[str, dict[str, float]] = {
    "Ideal": {},
    "EVM 3.5%": {"evm_percent": 3.5},
    "1° at each antenna": {"calibration_error_deg": 1},
    "5° at each antenna": {"calibration_error_deg": 5},
    "Weights of 6 bits": {"weight_bits": 6},
}


def mean_se(networks: list[tuple[list[Any], list[float], float]], flaws: dict[str, float], robust: bool) -> str:
    """Shannon's SE and the delivered one, in b/s/Hz."""
    settings = {"radio": {"bandwidth_mhz": 1, "overhead": 0, **flaws}, "robust": robust}
    results = [vhetnet.solve(channels, power, noise, "price", settings=settings) for channels, power, noise in networks]
    return f"{np.mean([each.se for each in results]):.2f} | {np.mean([each.rate_mbps for each in results]):.2f}"


if __name__ == "__main__":
    for name, settings in CHANNELS.items():
        drawn = [vhetnet.draw_network(seed, settings=settings) for seed in range(NETWORKS)]
        for label, flaws in FLAWS.items():
            print(f"| {name} | {label} | {mean_se(drawn, flaws, False)} | {mean_se(drawn, flaws, True)} |")
