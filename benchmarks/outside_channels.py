"""`python -m benchmarks.outside_channels FOLDER`: the methods on channels that another simulator has made.

Each .npz file of the folder has `macro` (networks, 4 stations, antennas, users, subcarriers) and `haps` (networks,
antennas, users, subcarriers), with path loss, for hᴴw. Beams are designed on estimates of it.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import vhetnet
from vhetnet.common.basics.arrays import Array
from vhetnet.common.simulation.world import complex_normal
from vhetnet.terminal.tables import table

Drawn = tuple[list[Array], list[float], float]
CSI_ERROR_DB = -25
RADIO: dict[str, Any] = {"radio.bandwidth_mhz": 20, "radio.evm_percent": 3.5}
DESIGNS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("local-rzf", {}),
    ("price", {"sites_per_user": 1}),
    ("price", {"sites_per_user": 2}),
    ("price", {"users_per_station": "half"}),
    ("price", {}),
    ("price", {"fairness": "band"}),
    ("compressed", {"sites_per_user": 2}),
    ("compressed", {"users_per_station": "half"}),
    ("compressed", {}),
    ("compressed", {"fairness": "band"}),
)


def stored_networks(path: Path) -> list[Drawn]:
    with np.load(path) as stored:
        macro, haps = stored["macro"], stored["haps"]
    noise_dbm = -100 - 10 * np.log10(haps.shape[-1])
    return [([*macros, own], [43.0] * 4 + [52.0], noise_dbm) for macros, own in zip(macro, haps, strict=True)]


def rates(networks: list[Drawn], method: str, settings: dict[str, Any]) -> str:
    """The mean and the 5th percentile, in Mbit/s. On one subcarrier a median would move in steps of the MCS table."""
    if "fairness" in settings and networks[0][0][0].shape[2] == 1:
        return "one subcarrier"
    found, rng = [], np.random.default_rng(0)
    for truth, power_dbm, noise_dbm in networks:
        spreads = [np.sqrt(10 ** (CSI_ERROR_DB / 10) * np.mean(np.abs(h) ** 2, 0)) for h in truth]
        estimates = [h + spread * complex_normal(rng, *h.shape) for h, spread in zip(truth, spreads, strict=True)]
        half = {key: truth[0].shape[1] // 2 for key, value in settings.items() if value == "half"}
        keys = RADIO | settings | half | {"denoise": True}
        result = vhetnet.solve(estimates, power_dbm, noise_dbm, method, csi_error_db=CSI_ERROR_DB, settings=keys)
        found.append(vhetnet.evaluate(truth, result.beamformers, noise_dbm, settings=RADIO).rate_mbps)
    return f"{np.mean(np.array(found)):.1f} / {np.percentile(np.array(found), 5):.1f}"


def main(folder: str) -> None:
    files = {path.stem: stored_networks(path) for path in sorted(Path(folder).glob("*.npz"))}
    rows = []
    for method, settings in DESIGNS:
        name = " ".join([method, *(f"{key}={value}" for key, value in settings.items())])
        rows.append([name, *(rates(networks, method, settings) for networks in files.values())])
    print(table(["Mbit/s: mean / 5th percentile", *files], rows))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
