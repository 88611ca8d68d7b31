"""What `quantize` costs in time, PF and bytes. `python -m benchmarks.few_bits [FOLDER]` prints the tables of the docs.

FOLDER may hold further networks as .npz files with `macro` (networks, 4, 16, users, subcarriers) and `haps`.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import vhetnet
from benchmarks.measure import Ratio, seconds
from benchmarks.outside_channels import Drawn, stored_networks
from vhetnet.common.basics.arrays import Array
from vhetnet.common.wire.coded_array import CodedArray, decoded
from vhetnet.coordinator.records.traffic import total
from vhetnet.terminal.tables import table

NETWORKS = 20
CODERS = (
    ("vhetnet.bs_agent.methods.centralized", "coded_factor"),
    ("vhetnet.coordinator.solvers.targets_reply", "coded_for_stations"),
    ("vhetnet.common.wire.coded_quantizer", "coded_logarithms"),
)
"""Where the methods call them. Each rounds and codes."""
CONDITIONS: dict[str, dict[str, Any]] = {
    "CSI error −25 dB": {"csi_error_db": -25},
    "EVM 3.5%": {"radio.evm_percent": 3.5},
    "phase_aware, 5°": {"phase_aware": True, "phase_error_deg": 5},
    "two antennas a user": {"user_antennas": 2},
    "sum rate": {"objective": "sum-rate"},
    "max-min": {"objective": "max-min"},
}


def _solved(network: Drawn, method: str, settings: dict[str, Any], details: bool = False) -> vhetnet.Result:
    settings = dict(settings)
    error_db = settings.pop("csi_error_db", None)
    return vhetnet.solve(*network, method, csi_error_db=error_db, settings=settings, details=details)


def _coding_of(solve: Callable[[], object]) -> Callable[[], None]:
    """All the rounding, coding and decoding of one solve, to be done again."""
    with ExitStack() as stack:
        modules = [(import_module(module), name) for module, name in CODERS]
        originals = [getattr(*place) for place in modules]
        spies = [stack.enter_context(patch.object(*place, wraps=getattr(*place))) for place in modules]
        solve()
    calls = [(coder, call.args) for coder, spy in zip(originals, spies, strict=True) for call in spy.call_args_list]

    def again() -> None:
        for coder, arguments in calls:
            sent = coder(*arguments)
            for array in [sent] if isinstance(sent, CodedArray) else sent:
                assert array.wire_form is not None
                code, shape, data = array.wire_form
                decoded(code, data, shape)

    return again


def coding() -> Iterator[Ratio]:
    """Every message of all five stations, both ways, against the rounds of the same solve without `quantize`."""
    for method, subcarriers in ("compressed", 1), ("compressed", 64), ("price", 1), ("price", 64):
        network = vhetnet.draw_network(settings={"subcarriers": subcarriers})
        again = _coding_of(partial(_solved, network, method, {"quantize": True}))
        pairs = [(seconds(again), _solved(network, method, {}).record["solve_seconds"]) for _ in range(21)]
        coded, solved = np.min(pairs, 0)
        yield Ratio(f"Coding and decoding / the solve of {method}, {subcarriers} subcarriers", coded, solved, most=0.5)


def _means(networks: list[Drawn], method: str, settings: dict[str, Any]) -> Array:
    """PF, the least and the mean SE, and the optimization's bytes."""
    results = [_solved(network, method, settings, details=True) for network in networks]
    rows = [(r.pf, r.se.min(), r.se.mean(), total(r.record["traffic"], "wire_bytes", "optimization")) for r in results]
    return np.asarray(np.mean(rows, 0))


def _row(name: str, networks: list[Drawn], settings: dict[str, Any], bits: int = 8) -> list[str]:
    row = [name, str(len(networks))]
    for method in "compressed", "price":
        if method == "price" and settings.get("phase_aware"):
            return [*row, "", "", ""]
        exact = _means(networks, method, settings)
        coded = _means(networks, method, settings | {"quantize": True, "quantize_bits": bits})
        figure = {"max-min": 1, "sum-rate": 2}.get(settings.get("objective", ""), 0)
        row += [f"{exact[figure] - coded[figure]:.3f}", f"{coded[3]:,.0f}", f"{coded[3] / exact[3]:.2f}"]
    return row


def _admm_row(name: str, networks: list[Drawn], settings: dict[str, Any], bits: int = 8) -> list[str]:
    exact = _means(networks, "admm", settings)
    coded = _means(networks, "admm", settings | {"quantize": True, "quantize_bits": bits})
    return [name, str(len(networks)), f"{exact[0] - coded[0]:.3f}", f"{coded[3]:,.0f}", f"{coded[3] / exact[3]:.2f}"]


def admm_table(folders: list[str]) -> str:
    paper = [vhetnet.draw_network(seed) for seed in range(NETWORKS)]
    rows = [_admm_row("paper", paper, {})]
    rows += [_admm_row(f"paper, 8 users a station, {n} bits", paper[:5], {"users_per_station": 8}, n) for n in (8, 12)]
    for path in (path for each in folders for path in sorted(Path(each).glob("*.npz"))):
        if (networks := stored_networks(path)[:10])[0][0][0].shape[1] == 16:  # users
            rows.append(_admm_row(path.stem, networks, {}))
            rows.append(_admm_row(f"{path.stem}, CSI error −25 dB", networks, {"csi_error_db": -25}))
    return table(["Networks", "Count", "admm: loss", "bytes", "share"], rows)


def main(folders: list[str]) -> None:
    paper = [vhetnet.draw_network(seed) for seed in range(NETWORKS)]
    rows = [_row(f"paper, {bits} bits", paper, {}, bits) for bits in range(6, 13)]
    rows += [
        _row(path.stem, stored_networks(path), {}) for each in folders for path in sorted(Path(each).glob("*.npz"))
    ]
    rows += [_row(f"paper, {name}", paper[:10], settings) for name, settings in CONDITIONS.items()]
    for name, drawn, settings in (
        ("32 users", {"users": 32}, {}),
        ("32 users, band of 4", {"users": 32, "subcarriers": 4}, {"fairness": "band"}),
    ):
        rows.append(_row(f"paper, {name}", [vhetnet.draw_network(n, settings=drawn) for n in range(5)], settings))
    print(table(["Networks", "Count", "compressed: loss", "bytes", "share", "price: loss", "bytes", "share"], rows))
    print(admm_table(folders))


if __name__ == "__main__":
    main(sys.argv[1:])
