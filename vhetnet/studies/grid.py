"""From the flags of `vhetnet sweep` to a study. Everything is checked here, before any work starts."""

import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import islice, product
from pathlib import Path
from typing import Any

from vhetnet.bs_agent.sources import source_of
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.methods import METHODS, check_method, method_name, refusal
from vhetnet.common.methods.idle_keys import idle_warnings
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.scenario_checks.layout_warnings import layout_warnings
from vhetnet.common.scenario_parts.documents import parse_value
from vhetnet.common.system.process import to_stderr
from vhetnet.memory import MemoryNetwork
from vhetnet.studies.idle_keys import idle_key_warnings
from vhetnet.studies.network_bound import NOT_FOR_TRACKING, check_bound
from vhetnet.studies.solve import snapshots_per_solve, sources
from vhetnet.studies.study import Case, OwnMethods, Settings, Study, origin, spelled

ALL = "all"
DEFAULT_NETWORKS = 100
MAX_CASES = 10_000
MAX_SOLVES = 10_000_000
MOST_WARNINGS = 5
NUMBER = r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?\s*"
NOT_VARIED = {
    "method": "list the methods with --method admm,price",
    "seed": "network n already uses seed + n; set --networks, and --seed for the first",
    "evaluate": "a study always evaluates the beams",
    "run": "a study solves one epoch per network, in memory; use `vhetnet run`",
}


def parse_vary(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """Read words such as `users=8,16,24` and `haps.power_dbm=40:58:6`."""
    pairs = []
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--vary {assignment}: write KEY=VALUES, such as users=8,16,24 or users=8:24:4")
        pairs.append((key, parse_values(key, text)))
    return checked_grid(pairs)


def parse_values(key: str, text: str) -> list[Any]:
    return [value for item in _items(text) for value in _values(key, item)]


def checked_grid(pairs: Iterable[tuple[str, list[Any]]]) -> dict[str, list[Any]]:
    """The values of each key, if the key can vary and they can be stored."""
    grid: dict[str, list[Any]] = {}
    for given, values in pairs:
        key = given if given.lower().startswith("stations.") else given.lower()
        parts = key.lower().split(".")
        if reason := NOT_VARIED.get(parts[0]):
            raise InputError(f"cannot vary '{key}': {reason}")
        if key in grid:
            raise InputError(f"'{key}' is varied twice; give all its values in one --vary")
        if not values:
            raise InputError(f"'{key}' is varied over no values; give at least one")
        for value in values:
            _check_storable(key, value)
        if len(set(map(spelled, values))) < len(values):
            raise InputError(f"'{key}' is given a value twice; remove one")
        grid[key] = values
    return grid


def _check_storable(key: str, value: object) -> None:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{key}: '{value!s:.40}' is no value of a setting; give a finite number or text") from None


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    items, depth = [""], 0
    for character in text:
        if character in "[{":
            depth += 1
        elif character in "]}":
            depth -= 1
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return items


def _values(key: str, item: str) -> list[Any]:
    if not item.strip():
        raise InputError(f"--vary {key} has an empty value; write values as 8,16,24 or a range as 8:24:4")
    parts = item.split(":")
    if len(parts) == 1 or "select" in key.split(".") or not re.fullmatch(NUMBER, parts[0]):
        return [parse_value(item)]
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
    """Names between commas, among which may be `ALL`."""
    names = [name for word in words for name in word.split(",")]
    try:
        return [ALL if name.strip().lower() == ALL else method_name(name) for name in names]
    except ValueError as error:
        raise InputError(str(error)) from None


def build_sweep(
    document: Mapping[str, Any],
    overrides: Mapping[str, Any],
    grid: Mapping[str, list[Any]],
    methods: Sequence[str],
    networks: int | None,
    home: Path | None = None,
    document_under: Callable[[Settings], Settings] | None = None,
    bound: bool = False,
) -> Study:
    """Every combination of the grid's values, under every method; with no method, under the scenario's.

    `home` is the scenario's folder, where a user's own method may lie. `document_under` gives the document as
    the channel files complete it under other overrides, for a sweep that varies what is read of them.
    """
    if both := {key.lower() for key in overrides} & {key.lower() for key in grid}:
        raise InputError(f"'{min(both)}' is both set and varied; remove one of the two")
    named = {*methods, *METHODS} - {ALL} if ALL in methods else {*methods}
    count = math.prod(map(len, grid.values())) * max(len(named), 1)
    if count > MAX_CASES:
        raise InputError(f"the sweep has {count:,} cases, over the limit of {MAX_CASES:,}; vary fewer values")
    for key, value in overrides.items():
        _check_storable(key, value)
    points = [dict(overrides) | dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    if document_under is not None and any("csi" in key.split(".") for key in grid):
        points = [_with_own_sizes(point, document, document_under(point)) for point in points]
    methods = _expanded(methods, document, points) or [build_scenario(document, points[0], origin(points[0])).method]
    cases = tuple(Case(method, point) for point in points for method in methods)
    start = os.urandom(8).hex()
    available = math.inf
    doubts: dict[str, None] = {}
    scenarios = [case.scenario(document) for case in cases]
    if bound and all(case.tracks for case in cases):
        raise InputError(NOT_FOR_TRACKING)
    for scenario in scenarios:
        if bound:
            check_bound(scenario)
        available = min(available, networks_available(scenario, home, start))
        doubts |= dict.fromkeys(layout_warnings(scenario))
    idle = idle_warnings(scenarios, "study")
    tried = idle_key_warnings(document, points, list(grid), home)
    for warning in [*islice(doubts, MOST_WARNINGS), *idle, *tried]:
        warnings.warn(warning, InputWarning, stacklevel=1)
    if networks is None:
        networks = DEFAULT_NETWORKS if available == math.inf else int(available)
    if networks > available:
        raise InputError(
            f"each network takes snapshots of its own from the channel files, which hold {available} such networks; "
            "lower --networks, or name a `snapshot` axis in `csi.axes`"
        )
    own = OwnMethods(None if home is None else str(home))
    return Study("sweep", dict(document), cases, networks, tuple(grid), own_methods=own, with_bounds=bound)


def _with_own_sizes(point: Settings, document: Mapping[str, Any], own_document: Settings) -> Settings:
    """The point, after the stations and users that its selection gives, where those are not the study's."""
    differing = [key for key in ("stations", "users") if own_document.get(key) != document.get(key)]
    return {key: own_document[key] for key in differing} | point


def _expanded(methods: Sequence[str], document: Mapping[str, Any], points: Sequence[Settings]) -> list[str]:
    """`ALL` stands for the built-in methods that solve one channel at a time, if they can serve every point."""
    every: list[str] = []
    if ALL in methods:
        scenarios = [build_scenario(document, point, origin(point)) for point in points]
        for name, method in METHODS.items():
            if unserved := next(filter(None, (refusal(method, scenario) for scenario in scenarios)), None):
                to_stderr(f"note: {name} is left out, as it cannot serve {unserved}")
            else:
                every.append(name)
        if not every:
            raise InputError("no built-in method serves all of these settings; drop one, or vary it apart")
    return list(dict.fromkeys(name for given in methods for name in (every if given == ALL else [given])))


def check_size(study: Study) -> None:
    if study.networks * len(study.cases) > MAX_SOLVES:
        raise InputError(f"the study has over {MAX_SOLVES:,} solves; lower --networks")
    if study.cases[0].scenario(study.document).seed + study.networks > 2**63:
        raise InputError("the last network's seed would pass 2^63; lower --seed")


def networks_available(scenario: Scenario, home: Path | None, start: str) -> float:
    """How many different networks the scenario gives. Its method, models and files are checked on the way."""
    if not scenario.evaluate:
        raise InputError("a study scores the beams by their true SINR; remove `evaluate = false`")
    method = check_method(scenario, home)
    simulated = {station.kind: station for station in scenario.stations if station.csi is None}
    for station in simulated.values():  # this loads its channel model
        source_of(scenario, station.name, home)
    files = [station for station in scenario.stations if station.csi is not None]
    if not files:
        return math.inf
    for station in files:
        if station.csi and station.csi.is_live:
            raise InputError(f"station '{station.name}' has a live channel, which a study cannot repeat; use a file")
    opened = sources(scenario, start)
    MemoryNetwork(scenario, opened)
    snapshots = min(opened[station.name].shape.snapshots or 1 for station in files)
    return max(1, snapshots // snapshots_per_solve(scenario, method))
