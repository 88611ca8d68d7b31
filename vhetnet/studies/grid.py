"""From the flags of `vhetnet sweep` to a study. Everything is checked here, before any work starts."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import product
from typing import Any

from vhetnet.common.errors import InputError, suggest
from vhetnet.common.methods import METHODS
from vhetnet.common.scenario import Scenario, build_scenario, parse_value
from vhetnet.memory import Network
from vhetnet.studies.solve import sources
from vhetnet.studies.study import Case, Study, spelled

DEFAULT_NETWORKS = 100
MAX_CASES = 10_000
MAX_SOLVES = 10_000_000
NUMBER = r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?\s*"
NOT_VARIED = {
    "method": "list the methods with --method admm,price",
    "seed": "network n already uses seed + n; set --networks, and --seed for the first",
    "evaluate": "a study always evaluates the beams",
    "backhaul": "a study sends no real messages; time the methods with `vhetnet compare`",
    "run": "a study solves one epoch per network, in memory; use `vhetnet run`",
}


def parse_vary(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """Read words such as `users=8,16,24` and `haps.power_dbm=40:58:6`."""
    grid: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--vary {assignment}: write KEY=VALUES, such as users=8,16,24 or users=8:24:4")
        key = key if key.lower().startswith("stations.") else key.lower()
        parts = key.lower().split(".")
        if reason := NOT_VARIED.get("backhaul" if "backhaul" in parts else parts[0]):
            raise InputError(f"cannot vary '{key}': {reason}")
        if key in grid:
            raise InputError(f"'{key}' is varied twice; give all its values in one --vary")
        grid[key] = [value for item in _items(text) for value in _values(key, item)]
        if len(set(map(spelled, grid[key]))) < len(grid[key]):
            raise InputError(f"--vary {assignment} has a value twice; remove one")
    return grid


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return items


def _values(key: str, item: str) -> list[Any]:
    if not item.strip():
        raise InputError(f"--vary {key} has an empty value; write values as 8,16,24 or a range as 8:24:4")
    parts = item.split(":")
    if len(parts) == 1 or not re.fullmatch(NUMBER, parts[0]):
        value = parse_value(item)
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise InputError(f"--vary {key}: '{item}' is no value of a setting; give a finite number or text") from None
        return [value]
    if len(parts) != 3 or not all(re.fullmatch(NUMBER, part) for part in parts):
        raise InputError(f"--vary {key}: '{item}' is no range; write FIRST:LAST:STEP, such as 8:24:4")
    first, last, step = (Decimal(part.strip()) for part in parts)
    if step == 0 or (last - first) / step < 0:
        raise InputError(f"--vary {key}: steps of {step} never lead from {first} to {last}; write FIRST:LAST:STEP")
    if (last - first) / step >= MAX_CASES:
        raise InputError(f"--vary {key}: '{item}' has over {MAX_CASES:,} values; take a larger step")
    numbers = (first + n * step for n in range(int((last - first) / step) + 1))
    return [int(number) if number == int(number) else float(number) for number in numbers]


def parse_methods(words: Sequence[str]) -> list[str]:
    names = [name.strip().lower() for word in words for name in word.split(",")]
    for name in names:
        if name not in (*METHODS, "all"):
            raise InputError(f"unknown method '{name}'; {suggest(name, [*METHODS, 'all'])}")
    return list(METHODS) if "all" in names else list(dict.fromkeys(names))


def plan_sweep(
    document: Mapping[str, Any],
    overrides: Mapping[str, Any],
    grid: Mapping[str, list[Any]],
    methods: Sequence[str],
    networks: int | None,
) -> Study:
    """Every combination of the grid's values, under every method; with no method, under the scenario's."""
    if both := {key.lower() for key in overrides} & {key.lower() for key in grid}:
        raise InputError(f"'{min(both)}' is both set and varied; remove one of the two")
    count = math.prod(map(len, grid.values())) * max(len(methods), 1)
    if count > MAX_CASES:
        raise InputError(f"the sweep has {count:,} cases, over the limit of {MAX_CASES:,}; vary fewer values")
    points = [dict(overrides) | dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    scenarios = [Case("admm", point).scenario(document) for point in points]
    snapshots = min(_snapshots(scenario) for scenario in scenarios)
    if networks is None:
        networks = DEFAULT_NETWORKS if snapshots == math.inf else int(snapshots)
    if networks > snapshots:
        raise InputError(
            f"each network takes one snapshot of the channel files, which hold {snapshots}; lower --networks, or "
            "name a `snapshot` axis in `csi.axes`"
        )
    methods = methods or [build_scenario(document, points[0]).method]
    cases = tuple(Case(method, point) for point in points for method in methods)
    return Study("sweep", dict(document), cases, networks, tuple(grid))


def check_size(study: Study) -> None:
    if study.networks * len(study.cases) > MAX_SOLVES:
        raise InputError(f"the study has over {MAX_SOLVES:,} solves; lower --networks")
    if study.cases[0].scenario(study.document).seed + study.networks > 2**63:
        raise InputError("the last network's seed would pass 2^63; lower --seed")


def _snapshots(scenario: Scenario) -> float:
    """How many different networks the scenario gives. Its channel files are opened and checked on the way."""
    if not scenario.evaluate:
        raise InputError("a study scores the beams by their true SINR; remove `evaluate = false`")
    files = [station for station in scenario.stations if station.csi is not None]
    if not files:
        return math.inf
    for station in files:
        if station.csi and (station.csi.plugin or station.csi.watch):
            raise InputError(f"station '{station.name}' has a live channel, which a study cannot repeat; use a file")
    opened = sources(scenario, "plan")
    Network(scenario, opened)
    return min(opened[station.name].shape.snapshots or 1 for station in files)
