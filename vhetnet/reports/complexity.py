"""The paper's table of complexity and signalling beside what was measured, and its index of efficiency, LPEI."""

from collections.abc import Callable
from functools import partial

import numpy as np

from vhetnet.coordinator.records.traffic import CountName
from vhetnet.reports.curves import cdf
from vhetnet.reports.page import ABSENT, Chart, PageTable
from vhetnet.reports.style import GREY, legend_below, look, panels
from vhetnet.studies import paper as setup
from vhetnet.studies.records import SolveRecord, metric_of
from vhetnet.studies.results import Measure, Results, estimate

EXPONENT = 3.5
KINDS = {"macro": "a macro station", "haps": "the HAPS"}


def cone_size(record: SolveRecord, distributed: bool) -> int:
    """n of the paper's O(n^3.5): U² + N·U, of the largest station or summed over all."""
    users = len(record["se"])
    sizes = [users * (users + station["antennas"]) for station in record["stations"].values()]
    return max(sizes) if distributed else sum(sizes)


def formula_scalars(record: SolveRecord, distributed: bool, kind: str | None = None) -> int:
    """The paper's signalling, 3U or 2·N·U per station: of one station of a kind, or summed over all."""
    users, stations = len(record["se"]), record["stations"].values()
    counts = [3 * users if distributed else 2 * s["antennas"] * users for s in stations if kind in (None, s["kind"])]
    return counts[0] if kind else sum(counts)


def lpei(record: SolveRecord, distributed: bool, measured: bool) -> float:
    """PF / log10(complexity × signalling). The formulas count one iteration; `measured` counts all of a distributed
    method's, and the scalars that crossed the wire. The centralized solver is charged one iteration either way."""
    complexity = cone_size(record, distributed) ** EXPONENT * (record["rounds"] if measured else 1)
    signalling = record["scalars"] if measured else formula_scalars(record, distributed)
    return float(metric_of(record, "pf") / np.log10(complexity * signalling))


def parts(results: Results) -> list[Chart | PageTable]:
    return [_signalling(results), *_efficiency(results)]


def _per_station(kind: str, count: CountName, per_round: bool, record: SolveRecord) -> float:
    own = [s["up"][count] + s["down"][count] for s in record["stations"].values() if s["kind"] == kind]
    return float(np.mean(own)) / (record["rounds"] if per_round else 1)


def _signalling(results: Results) -> PageTable:
    samples = {method: results[setup.case(method)] for method in setup.TRAFFIC_METHODS}

    def formula(name: str, value: Callable[..., int], pattern: str = "{:.0f}") -> list[str]:
        cells = {
            "admm": samples["admm"].estimate(partial(value, distributed=True)).mean,
            "centralized": samples["centralized"].estimate(partial(value, distributed=False)).mean,
        }
        return [name, *(pattern.format(cells[method]) if method in cells else ABSENT for method in samples)]

    def measured(name: str, metric: Measure, digits: int = 0) -> list[str]:
        return [name, *(f"{sample.estimate(metric).mean:,.{digits}f}" for sample in samples.values())]

    rows = [formula("Formula: complexity of an iteration", cone_size, f"O({{:.0f}}^{EXPONENT})")]
    rows += [formula(f"Formula: scalars, {name}", partial(formula_scalars, kind=kind)) for kind, name in KINDS.items()]
    rows += [measured("Rounds", "rounds", 1)]
    rows += [measured("Scalars per round, a macro station", partial(_per_station, "macro", "scalars", True))]
    units: dict[CountName, str] = {"scalars": "Scalars", "wire_bytes": "Bytes"}
    for count, unit in units.items():
        rows += [measured(f"{unit}, {name}", partial(_per_station, kind, count, False)) for kind, name in KINDS.items()]
    rows += [measured("Scalars, all stations", "scalars"), measured("Bytes, all stations", "optimization_bytes")]
    rows += [measured("CPU time, all stations (ms)", lambda record: 1000 * record["cpu_seconds"], 1)]
    caption = (
        "The paper's formulas count one way, and one iteration. The other rows are measured means over the whole "
        "optimization, both ways. CPU time is of this program's own solvers, with the simulation and the encoding."
    )
    return PageTable("signalling", caption, ["", *samples], rows)


def _efficiency(results: Results) -> list[Chart | PageTable]:
    figure, (axes,) = panels()
    rows = []
    for method, measured in (("admm", False), ("admm", True), ("price", True)):
        own, central = results[setup.case(method)].paired(results[setup.case("centralized")])
        if not own.solved:
            continue
        ratios = own.values(partial(lpei, distributed=True, measured=measured))
        ratios /= central.values(partial(lpei, distributed=False, measured=measured))
        label = f"{method}, {'whole run' if measured else 'by the formulas'}"
        cdf(axes, ratios, **look(method, label=label, linestyle="--" if measured else "-"))
        rows.append([label, estimate(ratios).text(3), f"{ratios.min():.3f}", f"{(ratios > 1).mean():.1%}"])
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.set(xlabel="LPEI relative to centralized")
    legend_below(figure, 2)
    caption = (
        "Relative LPEI. A whole run multiplies the formula's complexity by the rounds, and takes the measured scalars "
        "of all stations, both ways."
    )
    columns = "Relative LPEI", "Mean", "Least", "Networks above 1"
    return [
        Chart("lpei", caption, figure),
        PageTable("lpei", "Above 1, the method is the more efficient.", columns, rows),
    ]
